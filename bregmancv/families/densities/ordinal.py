"""Ordered levels: ``P(Y <= level) = F(threshold - location)``, where F is the link's inverse.

A level's chance is ``P = F(upper) - F(lower)``, where upper and lower are the thresholds on either
side of it, less the location. With the logit link the odds are proportional.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ...arrays import Floats
from ..base import Pairs, Parameter
from ..links import IDENTITY, Link
from .base import SEPARATED, VERY_VAGUE
from .latent import LATENTS
from .levels import Levels
from .numerics import logistic

Three = tuple[Floats, Floats, Floats]


def _edges(y: Floats, predictors: Sequence[Floats]) -> Three:
    """Return upper and lower for each row, and ``1 / expm1`` of its level's width."""
    location, *thresholds = predictors
    edges, codes = np.array(np.broadcast_arrays(-np.inf, *thresholds, np.inf)), y.astype(np.intp)
    rows = 0 if edges.shape[1] == 1 else np.arange(len(y))
    narrow = 1 / np.expm1(np.diff(edges, axis=0))
    return edges[codes + 1, rows] - location, edges[codes, rows] - location, narrow[codes, rows]


class Ordinal(Levels):
    name = "ordinal"
    ordered = has_thresholds = True

    def __init__(self, levels: Sequence[Any]) -> None:
        super().__init__(levels)
        location = Parameter("location", IDENTITY, prior_sd=VERY_VAGUE, at_edge=SEPARATED)
        names = (f"{low}|{high}" for low, high in pairwise(levels))
        self.parameters = (location, *(Parameter(name, IDENTITY, False) for name in names))

    def start(self, y: Floats, weights: Floats) -> list[float]:
        return [0.0, *self.link_of(0).forward(self.shares(y, weights).cumsum()[:-1])]

    def _chance(self, lower: Floats, upper: Floats) -> Floats:
        return logistic(upper) * logistic(-lower) * -np.expm1(lower - upper)

    def _slopes(self, y: Floats, predictors: Sequence[Floats]) -> Three:
        """Return log P, and its slopes in upper and in minus lower."""
        upper, lower, narrow = _edges(y, predictors)
        higher, under = np.exp(-upper), np.exp(lower)
        # This product cannot cancel. Thresholds that are out of order give no density.
        density = -np.log((1 + higher) * (1 + under) * (1 + narrow))
        return density, higher / (1 + higher) + narrow, under / (1 + under) + narrow

    def _curvatures(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Three:
        """Return the information in upper alone, in lower alone, and in their difference."""
        upper, lower, narrow = _edges(y, predictors)
        higher, under = np.exp(-upper), np.exp(lower)
        return higher / (1 + higher) ** 2, under / (1 + under) ** 2, narrow * (1 + narrow)

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        density, up, down = self._slopes(y, predictors)
        thresholds = (up * (y == n) - down * (y == n + 1) for n in range(len(predictors) - 1))
        return density, [down - up, *thresholds]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        above, below, shared = self._curvatures(y, predictors, observed)
        pairs = {(0, 0): above + below}
        for n in range(1, len(predictors)):
            under, over = y == n - 1, y == n
            pairs[0, n] = -above * under - below * over
            pairs[n, n] = shared * (under | over) - pairs[0, n]
            if n > 1:
                pairs[n - 1, n] = -shared * under
        return pairs

    def expectation(self, predictors: Sequence[Floats]) -> Floats:
        far = np.full(1, np.inf)
        edges = [-far, *(threshold - predictors[0] for threshold in predictors[1:]), far]
        return np.array([self._chance(lower, upper) for lower, upper in pairwise(edges)])


class LinkedOrdinal(Ordinal):
    """With another link than the logit, for which no closed forms cancel."""

    def __init__(self, levels: Sequence[Any], link: Link) -> None:
        super().__init__(levels)
        self.cumulative_link = link

    def link_of(self, number: int) -> Link:
        return self.cumulative_link

    def _chance(self, lower: Floats, upper: Floats) -> Floats:
        return np.exp(LATENTS[self.cumulative_link.name].log_between(lower, upper))

    def _slopes(self, y: Floats, predictors: Sequence[Floats]) -> Three:
        latent, (upper, lower, _) = LATENTS[self.cumulative_link.name], _edges(y, predictors)
        density = latent.log_between(lower, upper)
        with np.errstate(all="ignore"):
            up, down = (
                np.where(np.isinf(edge), 0.0, np.exp(latent.log_pdf(edge) - density))
                for edge in (upper, lower)
            )
        return density, up, down

    def _curvatures(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Three:
        latent, (upper, lower, _) = LATENTS[self.cumulative_link.name], _edges(y, predictors)
        _, up, down = self._slopes(y, predictors)
        above, below = up * (up - down), down * (down - up)
        # Otherwise the product of the scores stands in, which has the same expectation.
        if observed or latent.log_concave:
            with np.errstate(all="ignore"):
                above = above - np.where(up > 0, up * latent.log_slope(upper), 0.0)
                below = below + np.where(down > 0, down * latent.log_slope(lower), 0.0)
        return above, below, up * down
