"""Choose a quantile's smoothed loss from its residuals, in the symbols of `likelihood`.

A fit leans toward its rows, so each residual r is first moved to about what it would be without its
row: ``e = r + a (Phi(r / h) - 1 + p) / f``, with ``a = edf / (n - edf)``. Then

    h  is the slope of the normal Q-Q plot of e at the quantile, times ``WIDTH (edf / n)^(1/3)``
    p  is the mean of ``Phi((q - r) / h)``, where q is the quantile of e. Under it, the share of
       left-out rows below the fit is the nominal one, so smoothing does not bias the fit
    c  makes the scores' variance equal their information, as a marginal likelihood assumes
"""

import numpy as np

from ..arrays import Floats, is_uniform, thinned
from .problem import SmoothedLoss

# Wider is more accurate where the noise changes only in spread, and biased where its shape does.
WIDTH = 1.7
# The slope of the Q-Q plot is taken over this many standard deviations on each side.
REACH = 0.6
# Where ties flatten that plot, its slope is taken to be this share of the residuals' mean size.
LEAST_SLOPE = 0.1
# Normal noise has an information of 1 over the squared slope. Only ties have far more.
MOST_INFORMATION = 2.0
# The most that edf / n is taken to be.
MOST_SHARE = 0.95


def normal_density(values: Floats) -> Floats:
    """Return the standard one."""
    return np.exp(-np.minimum(values * values, 1400.0) / 2) / np.sqrt(2 * np.pi)


def weighted_quantiles(values: Floats, weights: Floats, probabilities: Floats) -> Floats:
    """Interpolate between the middles of the values' weights."""
    if is_uniform(weights):
        ordered, shares = np.sort(values), (np.arange(len(values)) + 0.5) / len(values)
    else:
        order = np.argsort(values)
        ordered, weights = values[order], weights[order]
        shares = (weights.cumsum() - weights / 2) / weights.sum()
    return np.interp(probabilities, shares, ordered)


def effective_count(weights: Floats) -> float:
    """Return Kish's number of equal rows that would be as precise."""
    return float(weights.sum() ** 2 / (weights @ weights))


def calibrated(
    probability: float,
    residuals: Floats,
    spreads: Floats,
    pulls: Floats,
    edf: float,
    least_scale: float,
    last: SmoothedLoss | None,
) -> tuple[SmoothedLoss, float]:
    """Return the loss, and q. A row's score is c times its `pulls` times a number from -1 to 1."""
    from scipy.special import ndtr, ndtri

    count, fitted = effective_count(pulls), residuals / spreads
    share, left_out = min(max(edf, 1.0) / len(fitted), MOST_SHARE), fitted
    if last is not None:
        scores = ndtr(fitted / last.width) - 1 + last.level
        # In a thin tail the step would be longer than the residuals' whole range.
        steps = (scores / last.density).clip(-np.ptp(fitted), np.ptp(fitted))
        left_out = fitted + share / (1 - share) * steps

    # The plot is known only as far out as the rows reach.
    edge = -ndtri(0.5 / max(count, 4.0))
    ends = np.clip(ndtri(probability), REACH - edge, edge - REACH) + np.array([-REACH, REACH])
    low, high, centre = weighted_quantiles(left_out, pulls, np.append(ndtr(ends), probability))
    away = np.abs(left_out - centre)
    size = np.average(
        away.clip(max=np.quantile(away[thinned(len(away))], 0.9) + 1.0), weights=pulls
    )
    slope = max(
        (high - low) / (2 * REACH),
        LEAST_SLOPE * size,
        least_scale / np.average(spreads, weights=pulls),
    )
    width = WIDTH * slope * (max(edf, 1.0) / count) ** (1 / 3)

    level = float(np.average(ndtr((centre - fitted) / width), weights=pulls))
    away = (left_out - centre) / width
    kernel, informing = normal_density(away) / width, pulls / spreads
    # A quantile beyond all rows, or in a gap between them, still has one row beside it.
    density = max(float(np.average(kernel, weights=informing)), 0.25 / (count * width))
    variance = max(float(np.average((ndtr(away) - 1 + level) ** 2, weights=pulls**2)), 0.1 / count)
    variance = max(variance, (density * slope) ** 2 / MOST_INFORMATION)
    multiple = density * informing.sum() / (variance * (pulls @ pulls))
    dof = max(effective_count(kernel * informing + 1e-100 * informing) / 2, 2.0)
    unsmoothed = probability * (1 - probability) * (slope / normal_density(ndtri(probability))) ** 2
    gain = max(unsmoothed * density**2 / variance, 1.0)
    numbers = width, level, multiple, density, variance, gain, dof
    return SmoothedLoss(*map(float, numbers)), float(centre)
