"""Deviances, likelihoods and Akaike's criterion."""

from functools import singledispatch

import numpy as np

from ...arrays import Floats, ones
from ...errors import BregmanCVError
from ...families import distributions
from ...families.checks import is_binary
from ...families.conditional import check_has_distribution
from ...families.discrete import is_whole
from ...model.glm import fit_glm
from ...model.problem import Problem
from ...model.serial import SerialPrecision
from ...model.settings import Settings
from ...selection.criteria import row_losses
from ..state import FitState

# The dispersion is tuned on at most about this many rows, within this many logs of Pearson's.
SCALE_ROWS, SCALE_REACH = 20_000, 6.0


@singledispatch
def deviances(state: FitState) -> Floats:
    """Return each row's share of the deviance."""
    problem, family = state.problem, state.problem.family
    return problem.weights * row_losses(family, family.loss, problem.response, state.fit.predictor)


def deviance_residuals(state: FitState) -> Floats:
    """Return the signed roots of `deviances`."""
    return np.sign(state.problem.response - state.means()) * np.sqrt(deviances(state))


@singledispatch
def null_deviance(problem: Problem) -> float:
    """Return the deviance of the model with an intercept and the offset alone."""
    family, predictor = problem.family, np.array([problem.units.level])
    if problem.offset is not None:
        arrays = (ones(problem.count)[None], problem.response, problem.weights, problem.offset)
        predictor = (
            fit_glm(*arrays, family, problem.units, Settings()).coefficients[0] + problem.offset
        )
    return float((problem.weights * family.loss(problem.response, family.mean(predictor))).sum())


def explained(deviance: float, null: float) -> float:
    """Return the share of the null deviance that a model removes. It is 0 if there is none."""
    return 1 - deviance / null if null > 0 else 0.0


def draws_per_row(state: FitState) -> Floats | None:
    """Return how many counts or trials each response averages, or None if it is not discrete."""
    problem, family = state.problem, state.problem.family
    response = problem.response
    draws = problem.weights if state.trials is None else state.trials
    single = is_binary(response) if family.means[1] == 1 else is_whole(response)
    if single and state.trials is None and (family.fixed_scale or family.means[1] == 1):
        # Each is one draw, so its weight says only how often it counts.
        draws = ones(problem.count)
    return draws if distributions.is_discrete(family, response, draws) else None


def _log_density(state: FitState, predictor: Floats, scale: float, rows: slice) -> Floats | None:
    problem, trials = state.problem, None if state.trials is None else state.trials[rows]
    arrays = (problem.response[rows], problem.family.mean(predictor[rows]), problem.weights[rows])
    return distributions.log_density(problem.family, *arrays, scale, trials)


@singledispatch
def kind(state: FitState) -> str | None:
    """Say what a fit's likelihood is made of, if it has one. Only like kinds can be compared."""
    problem = state.problem
    if _log_density(state, state.fit.predictor, 1.0, slice(1)) is None:
        return None
    if problem.family.fixed_scale:
        counts = draws_per_row(state) if problem.family.means[1] == 1 else 1.0
        return (
            "probabilities" if counts is not None and is_whole(problem.response * counts) else None
        )
    has_atom = problem.family.has_atom and not problem.response.all()
    return "a probability at zero" if has_atom else "densities"


def _log_likelihoods(state: FitState, predictor: Floats, scale: float, rows: slice) -> Floats:
    found = _log_density(state, predictor, scale, rows)
    assert found is not None
    return found


def _best_scale(state: FitState, predictor: Floats) -> float:
    """Return the likeliest dispersion. Pearson's would handicap skewed families."""
    from scipy.optimize import minimize_scalar

    if state.problem.family.fixed_scale:
        return 1.0
    some = slice(None, None, state.problem.count // SCALE_ROWS + 1)
    found = minimize_scalar(
        lambda at: -_log_likelihoods(state, predictor, np.exp(at), some).sum(),
        bounds=np.log(max(state.inference.scale, 1e-300)) + SCALE_REACH * np.array([-1, 1]),
    )
    return float(np.exp(found.x))


def at_best_scale(state: FitState, predictor: Floats) -> Floats:
    """Return each row's log-likelihood, at the likeliest dispersion."""
    return _log_likelihoods(state, predictor, _best_scale(state, predictor), slice(None))


@singledispatch
def akaike(state: FitState) -> float:
    """Return ``-2 log-likelihood + 2 edf``, or NaN without a likelihood."""
    problem, deviance = state.problem, float(deviances(state).sum())
    if problem.serial:
        return _serial_akaike(state)
    arrays = (problem.response, state.means(), problem.weights, state.trials)
    # A shape is estimated together with the dispersion, and is poor at any other.
    estimated = problem.family.estimated
    scale = _best_scale(state, state.fit.predictor) if estimated else state.inference.scale
    return distributions.akaike(problem.family, *arrays, deviance, scale, state.fit.edf)


def _serial_akaike(state: FitState) -> float:
    """Count the correlation as a parameter. Only Gaussian series have a likelihood."""
    problem = state.problem
    assert problem.serial is not None
    if problem.serial.share is not None:
        return np.nan
    precision = SerialPrecision(problem.serial, problem.weights)
    squares = np.mean(precision.innovations(problem.response - state.fit.predictor) ** 2)
    deviance = problem.count * (np.log(2 * np.pi * squares) + 1) + precision.log_determinant
    return float(deviance + 2 * (state.fit.edf + 1))


def check_distribution(problem: Problem) -> None:
    """Refuse a model that does not say how its response is distributed."""
    if problem.serial and problem.serial.share is not None:
        raise BregmanCVError(
            f"With {problem.serial.label}, a {problem.family.name} fit gives only means and "
            "covariances, so it has no likelihood or quantiles. For the range of a new response, "
            "use predict_frame(interval='prediction')."
        )
    check_has_distribution(problem.family)
