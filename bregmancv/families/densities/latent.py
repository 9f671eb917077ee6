"""Fixed distributions F: of the variable that ordered levels cut up, or of standardised noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from .base import LOG_ROOT_TWO_PI
from .numerics import softplus

Function = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Latent:
    """The logs of F, 1 - F and the density, which hold far into the tails, and the last's slope."""

    log_cdf: Function
    log_sf: Function
    log_pdf: Function
    log_slope: Function
    log_concave: bool = True

    def log_between(self, lower: Floats, upper: Floats) -> Floats:
        """Return ``log(F(upper) - F(lower))``, from the nearer tail."""
        with np.errstate(all="ignore"):
            if np.isposinf(upper).all():
                return self.log_sf(lower)
            if np.isneginf(lower).all():
                return self.log_cdf(upper)
            larger = np.where(lower > 0, self.log_sf(lower), self.log_cdf(upper))
            smaller = np.where(lower > 0, self.log_sf(upper), self.log_cdf(lower))
            return np.where(np.isinf(larger), larger, larger + np.log(-np.expm1(smaller - larger)))


def _log_normal_cdf(x: Floats) -> Floats:
    from scipy.special import log_ndtr

    return log_ndtr(x)


def _log_gumbel_cdf(x: Floats) -> Floats:
    return np.log(-np.expm1(-np.exp(np.maximum(x, -40.0)))) + np.minimum(x + 40.0, 0.0)


LOGISTIC = Latent(
    lambda x: -softplus(-x),
    lambda x: -softplus(x),
    lambda x: -softplus(x) - softplus(-x),
    lambda x: -np.tanh(x / 2),
)
# By the name of the link whose inverse is F.
LATENTS = {
    "probit": Latent(
        _log_normal_cdf,
        lambda x: _log_normal_cdf(-x),
        lambda x: -x * x / 2 - LOG_ROOT_TWO_PI,
        np.negative,
    ),
    "cloglog": Latent(
        _log_gumbel_cdf, lambda x: -np.exp(x), lambda x: x - np.exp(x), lambda x: -np.expm1(x)
    ),
    "loglog": Latent(
        lambda x: -np.exp(-x),
        lambda x: _log_gumbel_cdf(-x),
        lambda x: -x - np.exp(-x),
        lambda x: np.expm1(-x),
    ),
    "cauchy": Latent(
        lambda x: np.log(np.arctan2(1, -x) / np.pi),
        lambda x: np.log(np.arctan2(1, x) / np.pi),
        lambda x: -np.log(np.pi * (1 + x * x)),
        lambda x: -2 * x / (1 + x * x),
        log_concave=False,
    ),
}
