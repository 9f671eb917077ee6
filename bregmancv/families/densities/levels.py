"""What the distributions of levels share. A response is coded 0, 1, ..."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...arrays import Floats
from .base import Density, Distribution


@dataclass(frozen=True)
class Categorical:
    """The distribution of a level's code, given the levels' probabilities along a first axis."""

    chances: Floats

    def cdf(self, values: Floats) -> Floats:
        return np.sum([chance * (code <= values) for code, chance in enumerate(self.chances)], 0)

    def sf(self, values: Floats) -> Floats:
        return np.sum([chance * (code > values) for code, chance in enumerate(self.chances)], 0)

    def ppf(self, probabilities: Floats) -> Floats:
        return np.sum([upto < probabilities for upto in self.chances.cumsum(0)[:-1]], 0, float)

    def var(self) -> Floats:
        codes = np.arange(len(self.chances))
        return np.tensordot(codes**2, self.chances, 1) - np.tensordot(codes, self.chances, 1) ** 2


class Levels(Density):
    """A distribution over some levels."""

    discrete, located_at_mean = True, False
    ordered: ClassVar[bool]

    def __init__(self, levels: Sequence[Any]) -> None:
        self.levels = tuple(levels)

    def shares(self, y: Floats, weights: Floats) -> Floats:
        """Return each level's share of the rows."""
        totals = np.bincount(y.astype(np.intp), weights, len(self.levels))
        return totals / totals.sum()

    def distribution(self, predictors: Sequence[Floats]) -> Distribution:
        return Categorical(self.mean(predictors))
