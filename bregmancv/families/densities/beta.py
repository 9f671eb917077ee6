"""The beta distribution, by its mean. Its precision, the sum of its two shapes, is 1 / scale^2.

The density is written as those of two gammas with these shapes, at ``y / mean`` and
``(1 - y) / (1 - mean)``, over that of their sum. In that form nothing cancels at a large precision.
"""

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats
from ..base import Distribution, Pairs, Parameter
from ..links import LOG, LOGIT
from .base import Density
from .numerics import (
    gamma_information,
    gamma_peak,
    gamma_peak_slope,
    logistic,
    moments,
    resolution,
    softplus,
)


def _shapes(predictors: Sequence[Floats]) -> tuple[Floats, Floats, Floats]:
    precision = np.exp(-2 * predictors[1])
    return logistic(predictors[0]) * precision, logistic(-predictors[0]) * precision, precision


class Beta(Density):
    name = "beta"
    parameters = (Parameter("location", LOGIT), Parameter("scale", LOG))

    def check_values(self, name: str, y: Floats) -> None:
        if (wrong := (y <= 0) | (y >= 1)).any():
            cure = (
                "With the numbers of trials, use family='binomial'. Without, "
                "family='quasibinomial' takes 0 and 1 too. Divide a percentage by 100."
            )
            self.refuse(name, y[wrong][0], "values strictly between 0 and 1", cure)

    def start(self, y: Floats, weights: Floats) -> list[float]:
        mean, sd = moments(y, weights)
        precision = max(mean * (1 - mean) / sd**2 - 1, 0.1)
        return [np.log(mean / (1 - mean)), -np.log(precision) / 2]

    def least_scale(self, y: Floats) -> float:
        # After this transformation the standard deviation is about the scale, at any mean.
        return resolution(2 * np.arcsin(np.sqrt(y)))

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        (a, b, precision), low, high = _shapes(predictors), np.log(y), np.log1p(-y)
        log_a, log_b = low + softplus(-predictors[0]), high + softplus(predictors[0])
        distance = a * (np.expm1(log_a) - log_a) + b * (np.expm1(log_b) - log_b)
        density = gamma_peak(a) + gamma_peak(b) - gamma_peak(precision) - distance - low - high
        of_a, of_b = gamma_peak_slope(a), gamma_peak_slope(b)
        in_mean = (a * b * (log_a - log_b) + b * of_a - a * of_b) / precision
        return density, [in_mean, 2 * (distance - of_a - of_b + gamma_peak_slope(precision))]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        a, b, precision = _shapes(predictors)
        of_a, of_b, mean, rest = *map(gamma_information, (a, b)), a / precision, b / precision
        expected = {
            (0, 0): a * rest + rest**2 * of_a + mean**2 * of_b,
            (0, 1): 2 * (mean * of_b - rest * of_a),
            (1, 1): 4 * (of_a + of_b - gamma_information(precision)),
        }
        if not observed:
            return expected
        in_mean, in_scale = self.derivatives(y, predictors)[1]
        added = ((mean - rest) * in_mean, 2 * in_mean, 2 * in_scale)
        return {pair: expected[pair] + more for pair, more in zip(expected, added, strict=True)}

    def distribution(self, predictors: Sequence[Floats]) -> Distribution:
        from scipy.stats import beta

        return beta(*_shapes(predictors)[:2])
