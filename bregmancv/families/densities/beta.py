"""The beta distribution, by its mean. Its precision, the sum of its two shapes, is 1 / scale^2."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats
from ..base import Distribution, Pairs, Parameter
from ..links import LOG, LOGIT
from .base import Density
from .numerics import logistic, moments, resolution, trigamma

# Far below this scale, the logs of the gamma functions have lost the digits that matter.
LEAST_SCALE = 1e-3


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
        return max(resolution(y), LEAST_SCALE)

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        from scipy.special import digamma, gammaln

        (a, b, precision), low, high = _shapes(predictors), np.log(y), np.log1p(-y)
        density = gammaln(precision) - gammaln(a) - gammaln(b) + (a - 1) * low + (b - 1) * high
        whole = digamma(precision)
        in_a, in_b = low - digamma(a) + whole, high - digamma(b) + whole
        return density, [a * b / precision * (in_a - in_b), -2 * (a * in_a + b * in_b)]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        a, b, precision = _shapes(predictors)
        of_a, of_b, slope = trigamma(a), trigamma(b), a * b / precision
        found = {
            (0, 0): slope**2 * (of_a + of_b),
            (0, 1): -2 * slope * (a * of_a - b * of_b),
            (1, 1): 4 * (a * a * of_a + b * b * of_b - precision**2 * trigamma(precision)),
        }
        if not observed:
            return found
        in_mean, in_scale = self.derivatives(y, predictors)[1]
        added = ((a - b) / precision * in_mean, 2 * in_mean, 2 * in_scale)
        return {pair: found[pair] + more for pair, more in zip(found, added, strict=True)}

    def distribution(self, predictors: Sequence[Floats]) -> Distribution:
        from scipy.stats import beta

        return beta(*_shapes(predictors)[:2])
