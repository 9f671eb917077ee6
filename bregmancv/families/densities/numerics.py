"""Arithmetic that several densities share."""

from collections.abc import Callable

import numpy as np

from ...arrays import Floats, thinned
from ..base import Pairs

# A value that this share of the rows have, and more than a few, is a heap.
HEAPED, FEW = 0.05, 3
# Past this shape, differences from Stirling's formula cancel, and their series are exact.
LARGE = 1e3
# Earlier predictors may explain at most this share of a row's information on a later one.
MOST_SHARED = 0.99


def moments(values: Floats, weights: Floats) -> tuple[float, float]:
    """Return a weighted mean and standard deviation."""
    mean = float(np.average(values, weights=weights))
    return mean, float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))


def resolution(values: Floats) -> float:
    """Return a standard deviation far below any that these values could show.

    A likelihood rises without limit as a scale closes in on one row, or on tied ones. A heap of
    ties is stopped sooner, since its rows would outweigh all others beyond what arithmetic holds.
    """
    distinct, counts = np.unique(values[thinned(len(values))], return_counts=True)
    if len(distinct) < 2:
        distinct, counts = np.unique(values, return_counts=True)
    low, high = np.quantile(distinct, [0.25, 0.75])
    heaped = counts.max() > max(HEAPED * counts.sum(), FEW)
    share = 1e-3 if heaped else 1e-7
    finest = np.diff(distinct).min() / 20 if counts.max() > 1 else 0.0
    return float(max(finest, share * (high - low)))


def trigamma(x: Floats) -> Floats:
    """Return it by six steps of its recurrence and its asymptotic series: SciPy's is far slower."""
    total = sum(1 / (x + step) ** 2 for step in range(6))
    inverse = 1 / (x + 6)
    series = np.polyval([5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6], inverse**2)
    return total + inverse * (1 + inverse * (0.5 + inverse * series))


def gamma_peak(shape: Floats) -> Floats:
    """Return ``s log s - s - log Gamma(s)``: the log density at its mean of a gamma with mean 1."""
    from scipy.special import gammaln

    series = np.log(shape / (2 * np.pi)) / 2 - 1 / (12 * np.maximum(shape, LARGE))
    return np.where(shape > LARGE, series, shape * (np.log(shape) - 1) - gammaln(shape))


def gamma_peak_slope(shape: Floats) -> Floats:
    """Return the slope of `gamma_peak` in the log of the shape."""
    from scipy.special import digamma

    series = 0.5 + 1 / (12 * np.maximum(shape, LARGE))
    return np.where(shape > LARGE, series, shape * (np.log(shape) - digamma(shape)))


def gamma_information(shape: Floats) -> Floats:
    """Return a gamma's expected information in the log of its shape."""
    series = 0.5 + 1 / (6 * np.maximum(shape, LARGE))
    return np.where(shape > LARGE, series, shape * (shape * trigamma(shape) - 1))


def at_counts(function: Callable[[Floats], Floats], counts: Floats, shift: Floats) -> Floats:
    """Return ``function(counts + shift)``, from a table if the shift is one number."""
    if np.size(shift) > 1 or not counts.size or (most := counts.max()) > counts.size / 2:
        return function(counts + shift)
    return function(np.arange(most + 1) + shift)[counts.astype(np.intp)]


def logistic(x: Floats) -> Floats:
    """Return ``1 / (1 + exp(-x))``."""
    return 1 / (1 + np.exp(-np.maximum(x, -700.0)))


def softplus(x: Floats) -> Floats:
    """Return ``log(1 + exp(x))``."""
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def made_positive(pairs: Pairs) -> Pairs:
    """Make each row's matrix positive definite, and leave alone those that are safely so.

    A negative diagonal becomes small and positive. Then, as Cholesky's factor is built, the rest of
    each column is shrunk until its pivot is positive.
    """
    found, factor = dict(pairs), dict[int, list[Floats]]()
    for b in range(max(map(max, pairs)) + 1):
        found[b, b] = np.maximum(pairs[b, b], -0.1 * pairs[b, b]) + 1e-300
        row: list[Floats] = []
        for a in range(b):
            row.append((pairs[a, b] - sum(map(np.multiply, factor[a], row))) / factor[a][a])
        shared = sum((part**2 for part in row), np.full(1, 1e-300))
        kept = np.sqrt(np.minimum(MOST_SHARED * found[b, b], shared) / shared)
        found |= {(a, b): pairs[a, b] * kept for a in range(b)}
        factor[b] = [*(part * kept for part in row), np.sqrt(found[b, b] - shared * kept**2)]
    return found
