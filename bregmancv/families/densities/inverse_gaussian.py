"""The inverse Gaussian distribution. Its variance is ``scale mean^3``, as in the GLM."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats
from .. import conditional
from ..base import Distribution, Pairs, Parameter
from ..links import LOG
from .base import LOG_ROOT_TWO_PI, Density
from .numerics import moments, resolution


class InverseGaussian(Density):
    name = "inverse_gaussian"
    parameters = (Parameter("location", LOG), Parameter("scale", LOG))

    def check_values(self, name: str, y: Floats) -> None:
        self.check_positive(name, y)

    def start(self, y: Floats, weights: Floats) -> list[float]:
        mean = moments(y, weights)[0]
        return [np.log(mean), np.log(np.average((y / mean - 1) ** 2 / y, weights=weights))]

    def least_scale(self, y: Floats) -> float:
        return resolution(2 / np.sqrt(y)) ** 2

    def log_sharpness(self, predictors: Sequence[Floats]) -> tuple[Floats, dict[int, Floats]]:
        return -predictors[1] / 2, {1: np.full(1, -0.5)}

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        excess, precision = y * np.exp(-predictors[0]) - 1, np.exp(-predictors[1])
        distance = precision * excess**2 / (2 * y)
        density = -distance - (predictors[1] + 3 * np.log(y)) / 2 - LOG_ROOT_TWO_PI
        return density, [precision * excess * (1 + excess) / y, distance - 0.5]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        expected = {(0, 0): np.exp(-predictors[0] - predictors[1]), (1, 1): np.full(1, 0.5)}
        if not observed:
            return expected
        in_mean, in_scale = self.derivatives(y, predictors)[1]
        return {(0, 0): expected[0, 0] + 2 * in_mean, (0, 1): in_mean, (1, 1): 0.5 + in_scale}

    def distribution(self, predictors: Sequence[Floats]) -> Distribution:
        return conditional.InverseGaussian(self.expectation(predictors), np.exp(predictors[1]))
