"""The gamma distribution. Its scale is the coefficient of variation: the shape is 1 / scale^2."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats
from ..base import Distribution, Pairs, Parameter
from ..links import LOG
from .base import Density
from .numerics import gamma_information, gamma_peak, gamma_peak_slope, moments, resolution


class Gamma(Density):
    name = "gamma"
    parameters = (Parameter("location", LOG), Parameter("scale", LOG))

    def check_values(self, name: str, y: Floats) -> None:
        cure = "For data with zeros use family='tweedie', with one formula."
        self.check_positive(name, y, cure)

    def start(self, y: Floats, weights: Floats) -> list[float]:
        mean, sd = moments(y, weights)
        return [np.log(mean), np.log(sd / mean)]

    def least_scale(self, y: Floats) -> float:
        return resolution(np.log(y))

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        shape, logs = np.exp(-2 * predictors[1]), np.log(y)
        excess = np.expm1(logs - predictors[0])
        distance = shape * (excess - (logs - predictors[0]))
        in_scale = 2 * (distance - gamma_peak_slope(shape))
        return gamma_peak(shape) - distance - logs, [shape * excess, in_scale]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        shape = np.exp(-2 * predictors[1])
        own = 4 * gamma_information(shape)
        if not observed:
            return {(0, 0): shape, (1, 1): own}
        in_mean, in_scale = self.derivatives(y, predictors)[1]
        return {(0, 0): shape + in_mean, (0, 1): 2 * in_mean, (1, 1): own + 2 * in_scale}

    def distribution(self, predictors: Sequence[Floats]) -> Distribution:
        from scipy.stats import gamma

        shape = np.exp(-2 * predictors[1])
        return gamma(shape, scale=self.expectation(predictors) / shape)
