"""The normal distribution. Its scale is the standard deviation."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats
from ..base import Distribution, Pairs, Parameter
from ..links import IDENTITY, LOG
from .base import LOG_ROOT_TWO_PI
from .latent import LATENTS
from .location_scale import LocationScale
from .numerics import moments, resolution


class Gaussian(LocationScale):
    name, latent = "gaussian", LATENTS["probit"]
    parameters = (Parameter("location", IDENTITY, has_units=True), Parameter("scale", LOG))

    def start(self, y: Floats, weights: Floats) -> list[float]:
        mean, sd = moments(y, weights)
        return [mean, np.log(sd)]

    def least_scale(self, y: Floats) -> float:
        return resolution(y)

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        mean, log_sd = predictors
        inverse = np.exp(-log_sd)
        z = (y - mean) * inverse
        squares = z * z
        return -0.5 * squares - log_sd - LOG_ROOT_TWO_PI, [z * inverse, squares - 1]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        mean, log_sd = predictors
        precision = np.exp(-2 * log_sd)
        if not observed:
            return {(0, 0): precision, (1, 1): np.full(1, 2.0)}
        crossed = 2 * (y - mean) * precision
        return {(0, 0): precision, (0, 1): crossed, (1, 1): crossed * (y - mean)}

    def distribution(self, predictors: Sequence[Floats]) -> Distribution:
        from scipy.stats import norm

        return norm(predictors[0], np.exp(predictors[1]))
