"""The gamma distribution. Its scale is the coefficient of variation: the shape is 1 / scale^2."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats
from ..base import Distribution, Pairs, Parameter
from ..links import LOG
from .base import LOG_ROOT_TWO_PI, Density
from .numerics import moments, resolution, trigamma

# Past this shape, differences from Stirling's formula cancel, and their series are exact.
LARGE = 1e3


class Gamma(Density):
    name = "gamma"
    parameters = (Parameter("location", LOG), Parameter("scale", LOG))

    def check_values(self, name: str, y: Floats) -> None:
        if (y <= 0).any():
            cure = "For data with zeros use family='tweedie', with one formula."
            self.refuse(name, y.min(), "positive values only", cure)

    def start(self, y: Floats, weights: Floats) -> list[float]:
        mean, sd = moments(y, weights)
        return [np.log(mean), np.log(sd / mean)]

    def least_scale(self, y: Floats) -> float:
        return resolution(np.log(y))

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        from scipy.special import digamma, gammaln

        log_shape, logs = -2 * predictors[1], np.log(y)
        shape, excess = np.exp(log_shape), np.expm1(logs - predictors[0])
        distance = shape * (excess - (logs - predictors[0]))
        # The log density at a mean of 1, and twice its slope in the log shape.
        peak, rate = (
            shape * (log_shape - 1) - gammaln(shape),
            2 * shape * (log_shape - digamma(shape)),
        )
        if (large := shape > LARGE).any():
            peak = np.where(large, log_shape / 2 - LOG_ROOT_TWO_PI - 1 / (12 * shape), peak)
            rate = np.where(large, 1 + 1 / (6 * shape), rate)
        return peak - distance - logs, [shape * excess, 2 * distance - rate]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        shape = np.exp(-2 * predictors[1])
        own = np.where(
            shape > LARGE, 2 + 2 / (3 * shape), 4 * shape * (shape * trigamma(shape) - 1)
        )
        if not observed:
            return {(0, 0): shape, (1, 1): own}
        in_mean, in_scale = self.derivatives(y, predictors)[1]
        return {(0, 0): shape + in_mean, (0, 1): 2 * in_mean, (1, 1): own + 2 * in_scale}

    def distribution(self, predictors: Sequence[Floats]) -> Distribution:
        from scipy.stats import gamma

        shape = np.exp(-2 * predictors[1])
        return gamma(shape, scale=self.expectation(predictors) / shape)
