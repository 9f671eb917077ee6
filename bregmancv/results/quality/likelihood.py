"""Deviances, likelihoods and Akaike's criterion."""

from typing import cast

import numpy as np

from ...arrays import Floats, ones
from ...engines import null_fit
from ...errors import BregmanCVError
from ...families import distributions
from ...families.checks import is_binary
from ...families.discrete import is_whole
from ...model.null import glm_null_deviance
from ...model.problem import Problem
from ...model.serial import SerialPrecision
from ...penalised.fit import PenalisedFit
from ..record import Fitted

# The dispersion is tuned on at most about this many rows, within this many logs of Pearson's.
SCALE_ROWS, SCALE_REACH = 20_000, 6.0


def deviances(state: Fitted) -> Floats:
    """Return each row's share of the deviance."""
    return state.fit.losses(state.family.loss)


def deviance(state: Fitted) -> float:
    """Return the deviance. For a density, that is minus twice the log-likelihood."""
    known = state.tables or state.fit.whole_data
    return state.fit.deviance() if known is None else known.deviance


def null_deviance(state: Fitted) -> float:
    """Return that of the model with its intercepts and offsets alone."""
    if known := state.tables or state.fit.whole_data:
        return known.null_deviance
    if state.family.is_glm:
        return glm_null_deviance(state.problem)
    return state.once("null", lambda: null_fit(state.problem).deviance())


def response_residuals(state: Fitted) -> Floats:
    """Return the responses less their means: in Cox's model, the martingale residuals."""
    if state.family.has_baseline:
        return cast(PenalisedFit, state.fit).influence.at.row_scores / state.problem.weights
    return state.problem.response - state.means()


def deviance_residuals(state: Fitted) -> Floats:
    """Return the signed roots of `deviances`: in Cox's model, those of the events as counts."""
    residuals, squares = response_residuals(state), deviances(state)
    if state.family.has_baseline:
        events = state.problem.response
        squares = (-2 * (residuals + np.log(np.where(events > 0, events - residuals, 1.0)))).clip(
            0.0
        )
    return np.sign(residuals) * np.sqrt(squares)


def explained(deviance: float, null: float) -> float:
    """Return the share of the null deviance that a model removes. It is 0 if there is none."""
    return 1 - deviance / null if null > 0 else 0.0


def draws_per_row(state: Fitted) -> Floats | None:
    """Return how many counts or trials each response averages, or None if it is not discrete."""
    problem, family, trials = state.problem, state.model.glm, state.all_rows().trials
    response = problem.response
    draws = problem.weights if trials is None else trials
    single = is_binary(response) if family.means[1] == 1 else is_whole(response)
    if single and trials is None and (family.fixed_scale or family.means[1] == 1):
        # Each is one draw, so its weight says only how often it counts.
        draws = ones(problem.count)
    return draws if distributions.is_discrete(family, response, draws) else None


def _log_density(state: Fitted, predictor: Floats, scale: float, rows: slice) -> Floats | None:
    problem, trials = state.problem, state.all_rows().trials
    trials = None if trials is None else trials[rows]
    arrays = (problem.response[rows], problem.glm.mean(predictor[rows]), problem.weights[rows])
    return distributions.log_density(problem.glm, *arrays, scale, trials)


def kind(state: Fitted) -> str | None:
    """Say what a fit's likelihood is made of, if it has one. Only like kinds can be compared."""
    problem = state.problem
    if state.family.has_baseline:
        return None
    if not state.family.is_glm:
        # In a GLM, a weight divides the variance instead.
        densities = "densities" if (problem.weights == 1).all() else "densities counted by weight"
        return "probabilities" if state.family.has_events else densities
    if _log_density(state, state.fit.predictor, 1.0, slice(1)) is None:
        return None
    if problem.family.fixed_scale:
        counts = draws_per_row(state) if problem.glm.means[1] == 1 else 1.0
        return (
            "probabilities" if counts is not None and is_whole(problem.response * counts) else None
        )
    has_atom = problem.glm.has_atom and not problem.response.all()
    return "a probability at zero" if has_atom else "densities"


def _log_likelihoods(state: Fitted, predictor: Floats, scale: float, rows: slice) -> Floats:
    found = _log_density(state, predictor, scale, rows)
    assert found is not None
    return found


def _best_scale(state: Fitted, predictor: Floats) -> float:
    """Return the likeliest dispersion. Pearson's would handicap skewed families."""
    from scipy.optimize import minimize_scalar

    if state.family.fixed_scale:
        return 1.0
    some = slice(None, None, state.count // SCALE_ROWS + 1)
    found = minimize_scalar(
        lambda at: -_log_likelihoods(state, predictor, np.exp(at), some).sum(),
        bounds=np.log(max(state.inference.scale, 1e-300)) + SCALE_REACH * np.array([-1, 1]),
    )
    return float(np.exp(found.x))


def at_best_scale(state: Fitted, predictor: Floats) -> Floats:
    """Return each row's log-likelihood, at the likeliest dispersion."""
    return _log_likelihoods(state, predictor, _best_scale(state, predictor), slice(None))


def akaike(state: Fitted) -> float:
    """Return ``-2 log-likelihood + 2 edf``, or NaN without a likelihood."""
    if state.tables is not None:
        return state.tables.aic
    problem = state.problem
    if (whole := state.fit.whole_data) is not None:
        return 2 * (state.edf + problem.family.estimated - whole.log_likelihood)
    if problem.serial and problem.serial.share is not None:
        return np.nan
    if not problem.family.is_glm:
        return deviance(state) + 2 * (state.edf + bool(problem.serial))
    if problem.serial:
        return _serial_akaike(state)
    arrays = (problem.response, state.means(), problem.weights, state.all_rows().trials)
    # A shape is estimated together with the dispersion, and is poor at any other.
    estimated = problem.family.estimated
    scale = _best_scale(state, state.fit.predictor) if estimated else state.inference.scale
    return distributions.akaike(problem.glm, *arrays, deviance(state), scale, state.edf)


def _serial_akaike(state: Fitted) -> float:
    """Return that of a normal series, with its correlation counted as a parameter."""
    problem = state.problem
    assert problem.serial is not None
    precision = SerialPrecision(problem.serial, problem.weights)
    squares = np.mean(precision.innovations(problem.response - state.fit.predictor) ** 2)
    deviance = problem.count * (np.log(2 * np.pi * squares) + 1) + precision.log_determinant
    return float(deviance + 2 * (state.edf + 1))


def check_distribution(problem: Problem) -> None:
    """Refuse a model that does not say how its response is distributed."""
    if problem.serial and problem.serial.share is not None and problem.family.is_glm:
        raise BregmanCVError(
            f"With {problem.serial.label}, a {problem.family.name} fit gives only means and "
            "covariances, so it has no likelihood or quantiles. For the range of a new response, "
            "use predict_frame(interval='prediction')."
        )
    problem.family.check_distribution()


def log_likelihood(state: Fitted) -> float:
    """Return the log-likelihood that `akaike` takes, or refuse a model that has none."""
    if np.isnan(aic := akaike(state)):
        check_distribution(state.model)
        if serial := state.model.serial:
            raise BregmanCVError(
                f"With {serial.label}, a {state.family.name} fit describes each row but not the "
                "whole series, so it has no likelihood. To rank such fits, use compare()."
            )
    return state.edf + state.family.estimated + bool(state.model.serial) - aic / 2


def family_params(state: Fitted) -> dict[str, float]:
    """Return the parameters that cannot have terms, in their natural units."""
    model = state.model
    values = state.estimates.constants @ model.constants.basis.matrix
    return state.family.shapes | {
        parameter.name: float(parameter.natural(values[parts.constants])[0])
        for parameter, parts in zip(state.family.parameters, model.predictors, strict=True)
        if not parameter.takes_terms
    }
