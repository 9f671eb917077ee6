"""The negative binomial. Its variance is ``mean + scale mean^2``: the scale is 1 / theta."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from ...arrays import Floats
from ..base import Distribution, Pairs, Parameter
from ..links import LOG
from .base import VAGUE
from .numerics import at_counts, moments, trigamma
from .poisson import RATE, Counts

# The logs of the scale, and of the scale times the mean, at which an information is tabulated.
STEP = 0.25
LOG_SCALES, LOG_EXCESSES = np.arange(-5.0, 6.1, STEP), np.arange(-7.0, 14.1, STEP)


class NegativeBinomial(Counts):
    name = "negative_binomial"
    parameters = (RATE, Parameter("scale", LOG, prior_sd=VAGUE))

    def start(self, y: Floats, weights: Floats) -> list[float]:
        mean, sd = moments(y, weights)
        return [np.log(mean), np.log(np.clip((sd**2 - mean) / mean**2, 0.05, 5.0))]

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        from scipy.special import digamma, gammaln

        mean, size = np.exp(predictors[0]), np.exp(-predictors[1])
        logs = np.log1p(mean / size)
        orderings = at_counts(gammaln, y, size) - gammaln(size) - at_counts(gammaln, y, np.ones(1))
        density = orderings + y * (predictors[0] + predictors[1]) - (y + size) * logs
        in_mean = (y - mean) / (1 + mean / size)
        in_scale = in_mean - size * (at_counts(digamma, y, size) - digamma(size) - logs)
        return density, [in_mean, in_scale]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        mean, size = np.exp(predictors[0]), np.exp(-predictors[1])
        share = mean / (mean + size)
        if not observed:
            return {(0, 0): size * share, (1, 1): share**2 * _tabulated(*predictors)}
        in_mean, in_scale = self.derivatives(y, predictors)[1]
        bend = size**2 * (trigamma(size) - at_counts(trigamma, y, size))
        return {
            (0, 0): share * (size + in_mean),
            (0, 1): share * in_mean,
            (1, 1): bend + in_scale - in_mean + share * (in_mean - size),
        }

    def distribution(self, predictors: Sequence[Floats]) -> Distribution:
        from scipy.stats import nbinom

        size = np.exp(-predictors[1])
        return nbinom(size, size / (size + self.parameters[0].natural(predictors[0])))


def _tabulated(log_mean: Floats, log_scale: Floats) -> Floats:
    from scipy.ndimage import map_coordinates

    places = np.broadcast_arrays(log_scale - LOG_SCALES[0], log_scale + log_mean - LOG_EXCESSES[0])
    return np.exp(map_coordinates(_table(), np.array(places) / STEP, order=1, mode="nearest"))


@cache
def _table() -> Floats:
    """Tabulate the log of the scale's expected information, over ``(mean / (mean + size))^2``.

    It has no closed form. With G the generating function of the count Y,
    ``E[trigamma(size) - trigamma(size + Y)] = int t exp(-size t) (1 - G(e^-t)) / (1 - e^-t) dt``.
    """
    size, excess, step = np.exp(-LOG_SCALES)[:, None], np.exp(LOG_EXCESSES), 0.3
    t = np.exp(np.arange(-36.0, 10.0, step))
    rise = -np.expm1(-t)
    left = -np.expm1(-size[..., None] * np.log1p(excess[:, None] * rise))
    integral = step * np.einsum("set,st->se", left, t * t * np.exp(-size * t) / rise)
    share = excess / (1 + excess)
    return np.log(size * (size * integral - share) / share**2)
