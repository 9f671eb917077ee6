"""Deviances and Akaike's criterion."""

import warnings

import numpy as np

from ..arrays import Floats, ones
from ..model.glm import fit_glm
from ..model.problem import Problem
from ..model.settings import Settings
from ..families.catalogue import STATSMODELS_NAMES
from ..selection.criteria import row_losses
from .state import FitState


def deviances(state: FitState) -> Floats:
    """Return each row's share of the deviance."""
    problem, family = state.problem, state.problem.family
    return problem.weights * row_losses(family, family.loss, problem.response, state.fit.predictor)


def deviance_residuals(state: FitState) -> Floats:
    """Return the signed roots of `deviances`."""
    return np.sign(state.problem.response - state.means()) * np.sqrt(deviances(state))


def null_deviance(problem: Problem) -> float:
    """Return the deviance of the model with an intercept and the offset alone."""
    family, predictor = problem.family, np.array([problem.units.level])
    if problem.offset is not None:
        arrays = (ones(problem.count)[None], problem.response, problem.weights, problem.offset)
        predictor = (
            fit_glm(*arrays, family, problem.units, Settings()).coefficients[0] + problem.offset
        )
    return float((problem.weights * family.loss(problem.response, family.mean(predictor))).sum())


def akaike(state: FitState, scale: float, deviance: float) -> float:
    """Return ``-2 log-likelihood + 2 edf`` as statsmodels does, or NaN without a likelihood."""
    from statsmodels.genmod import families

    problem, family = state.problem, state.problem.family
    kind = {ours: theirs for theirs, ours in STATSMODELS_NAMES.items()}.get(family.name)
    if kind is None:
        return float("nan")
    shape = {"negative_binomial": {"alpha": family.shape}, "tweedie": {"var_power": family.shape}}
    theirs = getattr(families, kind)(**shape.get(family.name, {}))
    mean, weights = state.means(), np.asarray(problem.weights)
    if family.form == "linear":
        scale = deviance / problem.count
    if family.name == "binomial" and (state.trials is not None or _counts_of_trials(problem)):
        theirs.n = weights if state.trials is None else state.trials
        weights = weights / theirs.n
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        likelihood = theirs.loglike(
            problem.response, mean, var_weights=weights, scale=max(scale, 1e-300)
        )
    return float(-2 * likelihood + 2 * state.fit.leverage.sum())


def _counts_of_trials(problem: Problem) -> bool:
    """Tell whether the weights turn the proportions into whole numbers of successes."""
    successes = problem.response * problem.weights
    return all(np.allclose(values, np.rint(values)) for values in (successes, problem.weights))
