"""The gamma distribution. Its scale is the coefficient of variation: the shape is 1 / scale^2."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats
from .base import Density, Distribution, Pairs, Parameter
from .numerics import moments, resolution, trigamma

# Below this scale the log of the gamma function has lost the digits that matter.
LEAST_SCALE = 1e-4


class Gamma(Density):
    name = "gamma"
    parameters = (Parameter("location", "log"), Parameter("scale", "log"))

    def check_values(self, name: str, y: Floats) -> None:
        if (y <= 0).any():
            cure = "For data with zeros use family='tweedie', with one formula."
            self.refuse(name, y.min(), "positive values only", cure)

    def start(self, y: Floats, weights: Floats) -> list[float]:
        mean, sd = moments(y, weights)
        return [np.log(mean), np.log(sd / mean)]

    def least_scale(self, y: Floats) -> float:
        return max(resolution(np.log(y)), LEAST_SCALE)

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        from scipy.special import digamma, gammaln

        log_mean, log_shape, logs = predictors[0], -2 * predictors[1], np.log(y)
        shape, ratio = np.exp(log_shape), y * np.exp(-log_mean)
        kernel = log_shape + logs - log_mean - ratio
        in_scale = -2 * shape * (kernel + 1 - digamma(shape))
        return shape * kernel - gammaln(shape) - logs, [shape * (ratio - 1), in_scale]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        shape = np.exp(-2 * predictors[1])
        own = 4 * shape * (shape * trigamma(shape) - 1)
        if not observed:
            return {(0, 0): shape, (1, 1): own}
        in_mean, in_scale = self.derivatives(y, predictors)[1]
        return {(0, 0): shape + in_mean, (0, 1): 2 * in_mean, (1, 1): own + 2 * in_scale}

    def distribution(self, predictors: Sequence[Floats]) -> Distribution:
        from scipy.stats import gamma

        shape = np.exp(-2 * predictors[1])
        return gamma(shape, scale=self.mean(predictors) / shape)
