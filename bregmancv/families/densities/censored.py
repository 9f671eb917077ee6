"""Any density, for responses that are known only to lie in intervals.

A response is a row ``(low, high, entry)``. Its likelihood is

    P(low < Y <= high) / P(Y > entry),

with the density in place of the first factor where low equals high. An open end is infinite, and
so is the entry of a row that was observed from the start.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from ...arrays import Flags, Floats, Ints, predictors_at
from ...errors import BregmanCVError
from ..base import LogProbability, Pairs
from ..losses import Loss, loss_name
from ..ranges import Linked
from .base import VAGUE, VERY_VAGUE, Density
from .numerics import made_positive
from .wrapped import Wrapped

UNBOUNDED = (
    "The likelihood has no finite maximum in '{}': in some level or range, all rows are censored "
    "on one side, or their intervals all overlap. A weak penalty keeps the estimates finite; trust "
    "their signs, not their sizes. If that is a rare level, merge it with another."
)


class Censored(Wrapped):
    is_censored = True

    def __init__(self, density: Density) -> None:
        super().__init__(density)
        self.loss, self.has_time_ratios = density.loss, density.has_time_ratios
        # Censoring lets any likelihood level off.
        self.parameters = tuple(
            replace(one, prior_sd=VAGUE if n else VERY_VAGUE, at_edge=UNBOUNDED.format(one.name))
            if np.isinf(one.prior_sd)
            else one
            for n, one in enumerate(density.parameters)
        )

    @property
    def takes_serial_noise(self) -> bool:
        """It has no residuals to correlate."""
        return False

    def range_of(self, number: int) -> Linked:
        return self.density.range_of(number)

    def typical(self, y: Floats) -> Floats:
        """Return the middle of each interval, or its one end that lies inside the support."""
        if y.ndim == 1:
            return y
        low, high = y[:, 0], y[:, 1]
        low = np.where(self.is_inside(low) | np.isinf(high), low, high)
        middle = (low + np.where(np.isfinite(high), high, low)) / 2
        return np.ceil(middle) if self.discrete else middle

    def open_ends(self, y: Floats) -> Flags:
        """Flag, as (rows, 2), the rows that are censored on the left, and those on the right."""
        is_interval = y[:, 0] < y[:, 1]
        return ~self.is_inside(y[:, :2]) & is_interval[:, None]

    def count_one_sided(self, y: Floats) -> int:
        return int(self.open_ends(y).sum(axis=0).max())

    def impossible(self, y: Floats) -> Flags:
        """Flag the rows that have no chance, or an end that the response cannot have."""
        (least, most), low, high = self.support, y[:, 0], y[:, 1]
        if self.discrete:
            return (high < least) | (y != np.rint(y)).any(axis=1) | ((low < least) & np.isinf(high))
        at_atom = self.has_atom & (self.typical(y) == least)
        beyond = np.isfinite(y) & ((y < least) | (y > most))
        return beyond.any(axis=1) | ~(self.is_inside(self.typical(y)) | at_atom)

    def _factors(
        self, y: Floats, predictors: Sequence[Floats], curvature: bool
    ) -> Iterator[tuple[Ints, float, LogProbability]]:
        """Yield the factors of the likelihood: their rows, their powers and their logs."""
        density, (low, high, entry) = self.density, y.T
        at = partial(predictors_at, predictors)
        if len(rows := np.flatnonzero(low == high)):
            given = low[rows], at(rows)
            pairs = density.information(*given, True) if curvature else {}
            yield rows, 1.0, LogProbability(*density.derivatives(*given), pairs)
        if len(rows := np.flatnonzero(low < high)):
            yield rows, 1.0, density.between(low[rows], high[rows], at(rows), curvature)
        if len(rows := np.flatnonzero(np.isfinite(entry))):
            ends = entry[rows], np.full(len(rows), np.inf)
            yield rows, -1.0, density.between(*ends, at(rows), curvature)

    def _log_likelihood(
        self, y: Floats, predictors: Sequence[Floats], curvature: bool
    ) -> LogProbability:
        logs, *scores = np.zeros((1 + len(predictors), len(y)))
        numbers = range(len(predictors) if curvature else 0)
        pairs = {pair: np.zeros(len(y)) for pair in combinations_with_replacement(numbers, 2)}
        for rows, power, factor in self._factors(y, predictors, curvature):
            totals = logs, *scores, *(pairs[pair] for pair in factor.information)
            parts = factor.logs, *factor.scores, *factor.information.values()
            for total, part in zip(totals, parts, strict=True):
                total[rows] += power * part
        return LogProbability(logs, scores, pairs)

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        return self._log_likelihood(y, predictors, False)[:2]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        """The expectation would need a model of the censoring, so the stand-in is the observed.

        Its part that is linear in the scores has the mean zero, and is taken off. What is left is
        positive already in a family of location and scale whose density is log-concave.
        """
        _, scores, pairs = self._log_likelihood(y, predictors, True)
        if observed:
            return pairs
        if (scale := self.place("scale")) is not None and not self.discrete:
            pairs[0, scale] -= scores[0]
            pairs[scale, scale] -= scores[scale]
        return made_positive(pairs)

    def checked_loss(self, loss: Loss, name: str, y: Floats) -> Loss:
        if loss is not self.loss:
            raise BregmanCVError(
                f"The {loss_name(loss)} loss needs each row's value, and {name} is censored. "
                "Leave out loss=, and the likelihood is used."
            )
        return loss

    def between(
        self, low: Floats, high: Floats, predictors: Sequence[Floats], curvature: bool
    ) -> LogProbability:
        return self.density.between(low, high, predictors, curvature)

    def log_density_at(
        self, y: Floats, predictors: Sequence[Floats], weights: Floats, dispersion: float
    ) -> Floats:
        return self.density.log_density_at(y, predictors, weights, dispersion)
