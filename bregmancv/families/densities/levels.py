"""What the distributions of levels share. A response is coded 0, 1, ..."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...arrays import Floats
from ...errors import BregmanCVError
from ..base import Distribution
from ..links import LOGIT, Link
from ..losses import NAMED_LOSSES, QUADRATIC, Loss, loss_name
from .base import Density

MISCLASSIFICATION = NAMED_LOSSES["misclassification"]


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

    @property
    def support(self) -> tuple[float, float]:
        """The first code and the last."""
        return 0.0, len(self.levels) - 1.0

    def __init__(self, levels: Sequence[Any]) -> None:
        self.levels = tuple(levels)

    def shares(self, y: Floats, weights: Floats) -> Floats:
        """Return each level's share of the rows."""
        totals = np.bincount(y.astype(np.intp), weights, len(self.levels))
        return totals / totals.sum()

    def link_of(self, number: int) -> Link:
        """Coefficients are log odds ratios."""
        return LOGIT

    def distribution(self, predictors: Sequence[Floats]) -> Distribution:
        return Categorical(self.expectation(predictors))

    def losses(self, loss: Loss, y: Floats, predictors: Sequence[Floats]) -> Floats:
        """The quadratic loss is half the Brier score, so that for two it is the binomial's."""
        if loss is self.loss:
            return super().losses(loss, y, predictors)
        chances = self.expectation(predictors)
        if loss is MISCLASSIFICATION:
            return (chances.argmax(axis=0) != y).astype(float)
        return ((chances - (np.arange(len(chances))[:, None] == y)) ** 2).sum(axis=0) / 2

    def checked_loss(self, loss: Loss, name: str, y: Floats) -> Loss:
        """Refuse all but the two losses that are defined for any number of levels."""
        if loss not in (self.loss, QUADRATIC, MISCLASSIFICATION):
            raise BregmanCVError(
                f"The {loss_name(loss)} loss is not defined for the levels of {name!r}. Use "
                "loss='deviance', 'quadratic' or 'misclassification'."
            )
        return loss
