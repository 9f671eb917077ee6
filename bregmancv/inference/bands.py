"""Curves with their bands: pointwise, corrected for bias, or simultaneous."""

from dataclasses import dataclass
from math import factorial

import numpy as np

from ..arrays import Floats
from ..engine.fit import ModelFit
from ..local.fit import curves_at, fit_model, one_degree_up
from ..model.problem import Problem
from .additive import AdditiveInference
from .base import Inference, Readout
from .single import SingleInference

BANDS = ("pointwise", "corrected", "simultaneous")
# Stands in for infinite degrees of freedom, where the t distribution is the normal.
MANY = 1e12


@dataclass(frozen=True)
class Band:
    """(points, columns) estimates, their standard errors, and how many of them the band spans."""

    estimate: Floats
    se: Floats
    critical: Floats


def infer(problem: Problem, fit: ModelFit, readout: Readout, cov_type: str) -> Inference:
    """Pick the inference that suits the model."""
    kind = AdditiveInference if problem.additive else SingleInference
    return kind(problem, fit, readout, cov_type)


def bias_corrected(inference: Inference) -> Inference:
    """Refit one degree higher at the same bandwidths.

    That equals subtracting an estimate of the bias and adding that estimate's variance: the
    robust bias correction of Calonico, Cattaneo and Farrell.
    """
    problem = inference.problem
    fit = fit_model(problem, one_degree_up(problem, inference.fit.plans), inference.fit)
    return infer(problem, fit, inference.readout, inference.cov_type)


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


def _turning(inference: Inference, number: int, deriv: int) -> Floats:
    """Sum the angles between the errors at neighbouring points, over the whole curve."""
    errors = inference.curve_errors(number, inference.band_points(number), deriv)
    spread = np.sqrt(np.abs(errors.variance[:-1] * errors.variance[1:]))
    correlation = np.divide(errors.with_next, spread, out=np.ones_like(spread), where=spread > 0)
    return np.arccos(correlation.clip(-1.0, 1.0)).sum(axis=0)


def curve_band(
    inference: Inference, number: int, points: Floats, deriv: int, level: float, band: str
) -> Band:
    """Estimate one term's curves at any points. For the two wider bands, pass a corrected fit."""
    problem, fit = inference.problem, inference.fit
    distinct, position = np.unique(points, return_inverse=True)
    mix = problem.terms[number].block.basis.to_raw()
    estimate = curves_at(problem, fit, number, distinct)[:, deriv] @ mix.T
    if deriv == 0:
        estimate += inference.readout.levels[number] @ fit.constants
    errors = inference.curve_errors(number, distinct, deriv)
    if band == "simultaneous":
        critical = tube_quantile(level, _turning(inference, number, deriv), errors.dof)
    elif band == "corrected" or inference.clusters is not None:
        critical = quantile(level, errors.dof)
    else:
        critical = np.full(estimate.shape, quantile(level, np.inf))
    se = factorial(deriv) * np.sqrt(np.maximum(errors.variance, 0.0))
    return Band(factorial(deriv) * estimate[position], se[position], critical[position])
