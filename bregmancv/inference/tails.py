"""Tail probabilities that SciPy lacks, or computes too slowly for a table of them."""

from functools import cache
from typing import Any

import numpy as np

from ..arrays import Floats
from .bands import MANY

# The weight of the k-th direction in a test of a curve is k to the minus this.
DECAY = 1.5
# The range of normal values is tabulated up to here, where its tail is under 1e-150.
LONGEST_RANGE = 40.0


def falling_weights(count: int) -> Floats:
    """Return the weights of some directions, the smoothest first."""
    return np.arange(1.0, count + 1) ** -DECAY


def weighted_squares(
    scores: Floats, dof: float = np.inf, weights: Floats | None = None
) -> tuple[float, float]:
    """Return ``T = sum w z^2`` and its p-value, for normal scores z over one estimated scale.

    That is the chance that ``sum w z^2 - T chi2 / dof`` is positive, by the saddlepoint
    approximation (Kuonen, 1999).
    """
    from scipy.optimize import brentq
    from scipy.special import fdtrc, ndtr

    weights = falling_weights(len(scores)) if weights is None else weights
    if (statistic := float(weights @ scores**2)) < 1e-12:
        return statistic, 1.0
    mean, squares, dof = weights.sum(), weights @ weights, min(dof, MANY)
    if not np.ptp(weights) or abs(statistic / mean - 1) < 1e-3:
        # The saddlepoint's formula is 0 / 0 at the mean, where matching two moments does well.
        return statistic, float(fdtrc(mean**2 / squares, dof, statistic / mean))

    def slope(t: float) -> float:
        return (weights / (1 - 2 * weights * t)).sum() - statistic / (1 + 2 * t * statistic / dof)

    lowest = max(-len(scores) / statistic, -0.5 * (1 - 1e-12) * dof / statistic)
    point = brentq(slope, lowest, 0.5 * (1 - 1e-15) / weights.max(), xtol=1e-300)
    left, of_scale = 1 - 2 * weights * point, 2 * point * statistic / dof
    signed = np.sign(point) * np.sqrt(dof * np.log1p(of_scale) + np.log(left).sum())
    curvature = ((weights / left) ** 2).sum() + (statistic / (1 + of_scale)) ** 2 / dof
    scaled = point * np.sqrt(2 * curvature)
    return statistic, float(ndtr(-signed - np.log(scaled / signed) / signed))


def at_boundary(statistic: float, free: int, bounded: int) -> float:
    """Return the p-value of a likelihood ratio, where some parameters are 0 at their bound.

    It is a mixture of chi-squares, with binomial weights. That is exact for independent variances,
    and for one further effect beside those that it is correlated with (Stram and Lee, 1994).
    """
    from scipy.special import binom, chdtrc

    if statistic < 1e-6:
        return 1.0
    inside = np.arange(bounded + 1)
    tails = np.where(free + inside > 0, chdtrc(np.maximum(free + inside, 1), statistic), 0.0)
    return float(binom(bounded, inside) @ tails / 2**bounded)


@cache
def _log_range_tail(count: int) -> Any:
    """Return as a spline the log chance that `count` standard normals range over more than w."""
    from scipy.interpolate import CubicSpline
    from scipy.special import log_ndtr

    widths, step = np.linspace(0, LONGEST_RANGE, 801)[:, None], 0.1
    largest = widths / 2 + np.arange(-10, 10, step)
    below = log_ndtr(largest)
    with np.errstate(divide="ignore"):
        none_far = (count - 1) * np.log1p(-np.exp(log_ndtr(largest - widths) - below))
    density = count * np.exp((count - 1) * below - largest**2 / 2) / np.sqrt(2 * np.pi)
    return CubicSpline(widths[:, 0], np.log(step * (density * -np.expm1(none_far)).sum(axis=1)))


def tukey_tail(ratios: Floats, count: int, dof: Floats) -> Floats:
    """Return the chance that the largest t among all pairs of `count` means exceeds some ratios."""
    dof = np.minimum(dof, MANY)[:, None]
    # The log of the estimated standard deviation, on a grid that reaches far into its left tail.
    reach = 8 / np.sqrt(2 * dof)
    logs = np.linspace(-(reach + 30 / dof), reach, 400, axis=1)[..., 0]
    masses = np.exp(dof * (logs - np.expm1(2 * logs) / 2))
    widths = np.sqrt(2) * np.abs(ratios)[:, None] * np.exp(logs)
    tails = np.exp(_log_range_tail(count)(widths.clip(max=LONGEST_RANGE)))
    return ((masses * tails).sum(axis=1) / masses.sum(axis=1)).clip(max=1.0)


def tukey_quantile(level: float, count: int, dof: Floats) -> Floats:
    """Return the t that holds all pairs of `count` means at once."""
    distinct, places = np.unique(dof, return_inverse=True)
    low, high = np.zeros(len(distinct)), np.full(len(distinct), 12.0)
    for _ in range(36):
        middle = (low + high) / 2
        too_low = tukey_tail(np.expm1(middle), count, distinct) > 1 - level
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    return np.expm1(high)[places]
