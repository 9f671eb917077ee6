"""What a family says beyond its mean and variance: densities, quantiles and its shape.

Everything takes plain arrays. Weights are prior weights, as in R's ``glm``: a row's variance is
``scale * variance(mean) / weight``.
"""

import numpy as np

from ..arrays import Floats
from . import tweedie
from .densities.numerics import gamma_peak
from .discrete import cdf, is_discrete, is_whole, quantile
from .quasi import QuasiLikelihood

__all__ = [
    "akaike",
    "cdf",
    "family_params",
    "is_discrete",
    "log_density",
    "quantile",
    "variance_power",
]

# The continuous families, by the power of the mean in their variance.
_POWERS = {"gaussian": 0.0, "gamma": 2.0, "inverse_gaussian": 3.0}


def family_params(family: QuasiLikelihood) -> dict[str, float]:
    """Return the family's shape under the name, and on the scale, that R gives it."""
    if family.shape is None:
        return {}
    return {"power": family.shape} if family.name == "tweedie" else {"theta": 1 / family.shape}


def variance_power(family: QuasiLikelihood) -> float | None:
    """Return the power of the mean in the variance of a continuous family that has a density."""
    power = family.shape if family.name == "tweedie" else _POWERS.get(family.name)
    return power if power is not None and (power in (0, 3) or 1 < power <= 2) else None


def log_density(
    family: QuasiLikelihood,
    response: Floats,
    mean: Floats,
    weights: Floats,
    scale: float,
    trials: Floats | None = None,
) -> Floats | None:
    """Return each row's log-likelihood, or None for a family that has none.

    A weight divides a continuous family's `scale`, and multiplies the log-likelihood of a count.
    Binomial weights include the `trials`. Without those, the weights are the trials if they make
    whole numbers of successes. A Tweedie family has a density here for powers 0, 3 and in (1, 2].
    """
    from scipy.special import betaln, gammaln, xlog1py, xlogy

    if family.name == "binomial":
        if trials is None:
            counted = is_whole(weights) and is_whole(response * weights)
            trials = weights if counted else np.ones_like(response)
        yes, no = response * trials, (1 - response) * trials
        orderings = gammaln(trials + 1) - gammaln(yes + 1) - gammaln(no + 1)
        return weights / trials * (orderings + xlogy(yes, mean) + xlog1py(no, -mean))
    if family.name == "poisson":
        return weights * (xlogy(response, mean) - mean - gammaln(response + 1))
    if family.name == "negative_binomial" and family.shape:
        size, excess = 1 / family.shape, family.shape * mean
        orderings = -betaln(size, response + 1) - np.log(response + size)
        return weights * (orderings + xlogy(response, excess) - xlog1py(response + size, excess))
    if (power := variance_power(family)) is None:
        return None
    # The floor keeps a perfect fit finite.
    precision = weights / max(scale, 1e-300)
    return _saturated(response, precision, power) - precision * family.loss(response, mean) / 2


def _saturated(response: Floats, precision: Floats, power: float) -> Floats:
    """Return the log density at a mean that equals the response."""
    from scipy.special import xlogy

    if power in (0, 3):
        return 0.5 * (np.log(precision / (2 * np.pi)) - xlogy(power, response))
    if power == 2:
        return gamma_peak(precision) - np.log(response)
    positive, found = response > 0, np.zeros(response.shape)
    logs = np.log(response[positive])
    log_peak = (2 - power) * logs + np.log(precision[positive]) - np.log(2 - power)
    found[positive] = tweedie.remainder(log_peak, power)[0] - logs
    return found


def akaike(
    family: QuasiLikelihood,
    response: Floats,
    mean: Floats,
    weights: Floats,
    trials: Floats | None,
    deviance: float,
    pearson_scale: float,
    edf: float,
) -> float:
    """Return ``-2 log-likelihood + 2 edf`` as statsmodels does, or NaN without a likelihood.

    An estimated shape adds one parameter. Counts and proportions agree with R. The rest differ:

    - R counts the dispersion as a parameter, which adds 2 to every model's value.
    - R puts the mean deviance for the dispersion. Here it is Pearson's estimate, as in the
      standard errors, except in a linear model.
    - R's gamma and inverse Gaussian AIC takes a weight as that many copies of the row, though its
      standard errors do not, so doubling every weight about doubles it. Here a weight divides the
      dispersion throughout, as in R's Gaussian AIC, and the weights' unit does not matter.
    """
    scale = deviance / len(response) if family.form == "linear" else pearson_scale
    rows = log_density(family, response, mean, weights, scale, trials)
    return float("nan") if rows is None else float(2 * (edf + family.estimated - rows.sum()))
