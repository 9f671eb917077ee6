"""Deviances, likelihoods and Akaike's criterion."""

from typing import cast

import numpy as np

from ...arrays import Floats, ones, thinned
from ...engines import null_fit
from ...errors import BregmanCVError, needs_rows
from ...families import distributions
from ...families.checks import is_binary
from ...families.conditional import Scatter
from ...families.discrete import is_whole
from ...model.null import glm_null_deviance
from ...model.problem import Problem
from ...model.serial import SerialPrecision
from ..record import Fitted
from ..survival.model import cox_influence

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
        each = np.array([cause.at.row_scores for cause in cox_influence(state).causes])
        return (each if state.family.outputs else each[0]) / state.problem.weights
    return state.problem.response - state.means()


def deviance_residuals(state: Fitted) -> Floats:
    """Return the signed roots of `deviances`: in Cox's model, those of the events as counts."""
    residuals, squares = response_residuals(state), deviances(state)
    if state.family.has_baseline:
        each = [cause.response for cause in cox_influence(state).likelihood.problem.causes]
        events = np.reshape(each, residuals.shape)
        squares = (-2 * (residuals + np.log(np.where(events > 0, events - residuals, 1.0)))).clip(
            0.0
        )
    return np.sign(residuals) * np.sqrt(squares)


def explained(deviance: float, null: float) -> float:
    """Return the share of the null deviance that a model removes. It is 0 if there is none."""
    return 1 - deviance / null if null > 0 else 0.0


def draws_per_row(state: Fitted) -> Floats | None:
    """Return how many counts or trials each response averages, or None if it is not discrete."""
    return _draws(state, state.problem.weights)


def _draws(state: Fitted, weights: Floats) -> Floats | None:
    family, response, trials = state.model.glm, state.problem.response, state.all_rows().trials
    draws = ones(len(response)) if _is_one_draw(state) else weights if trials is None else trials
    return draws if distributions.is_discrete(family, response, draws) else None


def _is_one_draw(state: Fitted) -> bool:
    """Tell whether each response is one count or trial, whose weight says how often it counts."""
    family, response = state.model.glm, state.problem.response
    if family.means[1] == 1:
        return not state.has_trials and is_binary(response)
    return family.fixed_scale and is_whole(response)


def scatter(state: Fitted) -> Scatter:
    """Return what the distribution of a new response takes from the fitted rows."""
    if not state.family.is_glm:
        return Scatter(1.0, state.family.discrete, True, 1.0)
    if state.tables is None:
        return state.once("scatter", lambda: scatter_of_rows(state, state.problem.weights))
    if state.tables.scatter is not None:
        return state.tables.scatter
    weighted, counted = state.recipe.weights_column, state.family.discrete
    # An earlier file does not tell whether the weights of counts are trials, or repeats.
    if weighted and counted and not state.has_trials:
        raise needs_rows()
    common = np.nan if weighted or state.has_trials else 1.0
    return Scatter(state.inference.scale, counted, False, common)


def scatter_of_rows(state: Fitted, weights: Floats) -> Scatter:
    """Work that out from rows with these prior `weights`, which may be a sample."""
    draws, dispersion = _draws(state, weights), state.inference.scale
    if state.model.glm.is_compound and not state.model.serial:
        # The dispersion sets the chance of a zero, and a few large amounts rule Pearson's.
        dispersion = _best_scale(state, state.fit.predictor, weights)
    shared = weights if draws is None else draws
    common = float(shared[0]) if np.ptp(shared) == 0 else np.nan
    return Scatter(dispersion, draws is not None, draws is not None and _is_one_draw(state), common)


def _log_density(
    state: Fitted, predictor: Floats, scale: float, rows: slice, weights: Floats | None = None
) -> Floats | None:
    problem, trials = state.problem, state.all_rows().trials
    trials = None if trials is None else trials[rows]
    weights = problem.weights if weights is None else weights
    arrays = (problem.response[rows], problem.glm.mean(predictor[rows]), weights[rows])
    return distributions.log_density(problem.glm, *arrays, scale, trials)


def kind(state: Fitted) -> str | None:
    """Say what a fit's likelihood is made of, if it has one. Only like kinds can be compared."""
    problem = state.problem
    # A GLM's likelihood would read a sampling weight as a precision.
    if state.family.has_baseline or (state.cov_type == "survey" and state.family.is_glm):
        return None
    if not state.family.is_glm:
        # In a GLM, a weight divides the variance instead.
        densities = "densities" if (problem.weights == 1).all() else "densities counted by weight"
        if state.family.has_atom and not state.family.discrete and densities == "densities":
            return "a probability at zero"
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


def _best_scale(state: Fitted, predictor: Floats, weights: Floats | None = None) -> float:
    """Return the likeliest dispersion. Pearson's would handicap skewed families.

    A sample's rows have their own prior `weights`, and the fit's say how many each stands for.
    """
    from scipy.optimize import minimize_scalar

    if state.family.fixed_scale:
        return 1.0
    some = thinned(state.problem.count, SCALE_ROWS)
    stands_for = 1.0 if weights is None else (state.problem.weights / weights)[some]

    def loss(log_scale: float) -> float:
        logs = cast(Floats, _log_density(state, predictor, np.exp(log_scale), some, weights))
        return -float(np.sum(stands_for * logs))

    pearson = np.log(max(state.inference.scale, 1e-300))
    return float(np.exp(minimize_scalar(loss, bounds=pearson + SCALE_REACH * np.array([-1, 1])).x))


def at_best_scale(state: Fitted, predictor: Floats) -> Floats:
    """Return each row's log-likelihood, at the likeliest dispersion."""
    return cast(Floats, _log_density(state, predictor, _best_scale(state, predictor), slice(None)))


def akaike(state: Fitted) -> float:
    """Return ``-2 log-likelihood + 2 edf``, or NaN without a likelihood."""
    if state.cov_type == "survey" or state.family.is_quantile:
        return np.nan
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
            f"With {problem.serial.label}, this {problem.family.name} fit gives only means and "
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
