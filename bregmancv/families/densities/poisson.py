"""The Poisson distribution."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats
from ..base import Distribution, Pairs, Parameter
from ..links import LOG
from .base import SEPARATED, VERY_VAGUE, Density
from .numerics import at_counts, moments

RATE = Parameter("location", LOG, prior_sd=VERY_VAGUE, at_edge=SEPARATED)


class Counts(Density):
    """What the distributions of counts share."""

    discrete = True

    def check_values(self, name: str, y: Floats) -> None:
        if (wrong := (y < 0) | (y != np.rint(y))).any():
            cure = "For a rate, give the count, and add offset(log(exposure))."
            self.refuse(name, y[wrong][0], "counts: whole numbers from 0", cure)


class Poisson(Counts):
    name = "poisson"
    parameters = (RATE,)

    def start(self, y: Floats, weights: Floats) -> list[float]:
        return [np.log(moments(y, weights)[0])]

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        from scipy.special import gammaln

        mean = np.exp(predictors[0])
        return y * predictors[0] - mean - at_counts(gammaln, y, np.ones(1)), [y - mean]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        return {(0, 0): np.exp(predictors[0])}

    def distribution(self, predictors: Sequence[Floats]) -> Distribution:
        from scipy.stats import poisson

        return poisson(self.parameters[0].natural(predictors[0]))
