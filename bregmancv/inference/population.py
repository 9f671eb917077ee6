"""Means over a population of levels: the random effects are integrated out, not set to zero."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..model.problem import Problem

# Gauss-Hermite points. A logistic mean is within 0.002 up to a standard deviation of 5.
POINTS = 40
# Of a difference, on a link with no units.
STEP = 1e-4
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(POINTS)
_USED = _WEIGHTS > 1e-13


def integrated(function: Callable[[Floats], Floats], predictor: Floats, variance: Floats) -> Floats:
    """Return the mean of ``function(predictor + e)``, for normal e with mean 0 and `variance`."""
    if not np.any(variance):
        return function(predictor)
    spread, total = np.sqrt(variance), np.zeros(predictor.shape)
    for node, weight in zip(_NODES[_USED], _WEIGHTS[_USED] / _WEIGHTS.sum(), strict=True):
        total += weight * function(predictor + node * spread)
    return total


def unseen(problem: Problem, terms: Sequence[int]) -> Problem:
    """Give every row a new level of some random terms, whose effect is then not predicted."""
    if not terms:
        return problem
    codes = np.broadcast_to(-1, problem.count)
    randoms = (
        replace(one, codes=codes) if n in terms else one for n, one in enumerate(problem.randoms)
    )
    return replace(problem, randoms=tuple(randoms))


def effect_variance(covariance: Floats, columns: Mapping[int, Floats | None]) -> Floats:
    """Return ``z' D z``, given the columns of some random terms. None is a column of ones."""
    loads = {term: 1.0 if column is None else column for term, column in columns.items()}
    products = (covariance[a, b] * loads[a] * loads[b] for a in loads for b in loads)
    return sum(products, np.zeros(1))


def by_variance(slope: Callable[[Floats], Floats], predictor: Floats, variance: Floats) -> Floats:
    """Return the derivative of `integrated` in the variance, from the function's `slope`."""
    change = integrated(slope, predictor + STEP, variance) - integrated(slope, predictor, variance)
    return change / (2 * STEP)
