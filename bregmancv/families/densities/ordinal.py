"""Proportional odds: ``P(Y <= level) = logistic(threshold - location)``."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ...arrays import Floats
from ..base import Pairs, Parameter
from ..links import IDENTITY
from .base import SEPARATED, VERY_VAGUE
from .levels import Levels
from .numerics import logistic


def _around(y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, Floats, Floats]:
    """Return the odds of a higher level and of a lower, and ``1 / expm1`` of the level's width.

    The level's own chance is ``1 / ((1 + higher) (1 + lower) (1 + narrow))``, which cannot cancel.
    """
    location, *thresholds = predictors
    edges, codes = np.array(np.broadcast_arrays(-np.inf, *thresholds, np.inf)), y.astype(np.intp)
    rows = 0 if edges.shape[1] == 1 else np.arange(len(y))
    widths = 1 / np.expm1(np.diff(edges, axis=0))
    upper, lower = edges[codes + 1, rows] - location, edges[codes, rows] - location
    return np.exp(-upper), np.exp(lower), widths[codes, rows]


class Ordinal(Levels):
    name = "ordinal"
    ordered = has_thresholds = True

    def __init__(self, levels: Sequence[Any]) -> None:
        super().__init__(levels)
        location = Parameter("location", IDENTITY, prior_sd=VERY_VAGUE, at_edge=SEPARATED)
        names = (f"{low}|{high}" for low, high in pairwise(levels))
        self.parameters = (location, *(Parameter(name, IDENTITY, False) for name in names))

    def start(self, y: Floats, weights: Floats) -> list[float]:
        upto = self.shares(y, weights).cumsum()[:-1]
        return [0.0, *np.log(upto / (1 - upto))]

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        higher, lower, narrow = _around(y, predictors)
        # Thresholds that are out of order give no density.
        density = -np.log((1 + higher) * (1 + lower) * (1 + narrow))
        above, below = higher / (1 + higher), lower / (1 + lower)
        up, down = above + narrow, below + narrow
        own = (up * (y == n) - down * (y == n + 1) for n in range(len(predictors) - 1))
        return density, [below - above, *own]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        higher, lower, narrow = _around(y, predictors)
        above, below = higher / (1 + higher) ** 2, lower / (1 + lower) ** 2
        found, shared = {(0, 0): above + below}, narrow * (1 + narrow)
        for n in range(1, len(predictors)):
            under, over = y == n - 1, y == n
            found[0, n] = -above * under - below * over
            found[n, n] = shared * (under | over) - found[0, n]
            if n > 1:
                found[n - 1, n] = -shared * under
        return found

    def expectation(self, predictors: Sequence[Floats]) -> Floats:
        edges: list[Any] = [
            -np.inf,
            *(threshold - predictors[0] for threshold in predictors[1:]),
            np.inf,
        ]
        return np.array(
            [logistic(up) * logistic(-low) * -np.expm1(low - up) for low, up in pairwise(edges)]
        )
