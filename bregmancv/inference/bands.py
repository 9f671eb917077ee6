"""Curves with their bands: pointwise, corrected for bias, or simultaneous."""

from dataclasses import dataclass
from math import factorial

import numpy as np

from ..arrays import Floats
from .errors import Errors
from .variances import checked_variances

BANDS = ("pointwise", "corrected", "simultaneous")
# Stands in for infinite degrees of freedom, where the t distribution is the normal.
MANY = 1e12


@dataclass(frozen=True)
class Band:
    """(points, columns) estimates, their standard errors, and how many of them the band spans."""

    estimate: Floats
    se: Floats
    critical: Floats


def quantile(level: float, dof: Floats | float) -> Floats:
    """Return the two-sided critical value of a t distribution."""
    from scipy.special import ndtri, stdtrit

    tail = 0.5 + level / 2
    return np.where(np.isinf(dof), ndtri(tail), stdtrit(np.minimum(dof, MANY), tail))


def tube_quantile(level: float, length: Floats, dof: Floats) -> Floats:
    """Solve Hotelling's tube formula for a curve whose error turns through `length` radians."""
    from scipy.special import stdtr

    dof = np.minimum(dof, MANY)
    low, high = np.zeros(dof.shape), np.full(dof.shape, 12.0)
    for _ in range(45):
        middle = (low + high) / 2
        critical = np.expm1(middle)
        crossings = length / np.pi * np.exp(-0.5 * dof * np.log1p(critical**2 / dof))
        too_low = 2 * stdtr(dof, -critical) + crossings > 1 - level
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    return np.expm1(high)


def turning(variance: Floats, with_next: Floats) -> float:
    """Sum the angles between neighbouring errors, from their variances and covariances."""
    spread = np.sqrt(np.abs(variance[:-1] * variance[1:]))
    correlation = np.divide(with_next, spread, out=np.ones_like(spread), where=spread > 0)
    return float(np.arccos(correlation.clip(-1.0, 1.0)).sum())


def joint_quantile(level: float, covariance: Floats, dof: Floats) -> Floats:
    """Return critical values that hold a run of estimates at once: the tube's, or Sidak's."""
    varies = np.flatnonzero(np.diag(covariance) > 0)
    with_next = np.abs(covariance[varies[:-1], varies[1:]])
    tube = tube_quantile(level, np.array(turning(np.diag(covariance)[varies], with_next)), dof)
    return np.minimum(tube, quantile(level ** (1 / max(len(varies), 1)), dof))


def _whole_turning(inference: Errors, number: int, deriv: int, levels: Floats) -> Floats:
    """Return how far the error of each curve turns over the whole range."""
    covariance = inference.covariance(deriv=deriv)
    nodes, period = covariance.grids[number].nodes[0], covariance.grids[number].periods[0]
    points = (nodes if period is None else np.append(nodes, nodes[0] + period),)
    pairs = zip(inference.problem.terms[number].block.basis.to_raw(), levels, strict=True)
    each, matrix = (
        (covariance.curve_rows(number, points, *pair) for pair in pairs),
        covariance.matrix,
    )
    return np.array([turning(rows.forms(matrix), rows.forms(matrix, lag=1)) for rows in each])


def curve_band(
    inference: Errors,
    number: int,
    points: tuple[Floats, ...],
    deriv: int,
    level: float,
    band: str,
    levels: Floats | None = None,
) -> Band:
    """Estimate one term's curves at any points. For the two wider bands, pass a corrected fit.

    `levels` takes the fitted constants to what they add to each curve, if not as reported.
    """
    fit, terms = inference.fit, inference.problem.terms
    levels = (inference.readout.levels[number] if levels is None else levels) * (deriv == 0)
    mix = terms[number].block.basis.to_raw()
    estimate = (mix @ fit.curves_at(number, points, deriv)).T + levels @ fit.estimates.constants
    wanted = tuple(points if other == number else None for other in range(len(terms)))
    covariance = inference.covariance(wanted, deriv)
    each = (covariance.curve_rows(number, points, *pair) for pair in zip(mix, levels, strict=True))
    variance = np.column_stack([rows.forms(covariance.matrix) for rows in each])
    dof = covariance.dof_at(number, points)
    if band == "simultaneous":
        critical = tube_quantile(level, _whole_turning(inference, number, deriv, levels), dof)
    elif band == "corrected" or inference.by_t:
        critical = quantile(level, dof)
    else:
        critical = np.full(estimate.shape, quantile(level, np.inf))
    se = np.sqrt(checked_variances(variance, covariance.matrix))
    return Band(factorial(deriv) * estimate, factorial(deriv) * se, critical)
