"""Deviances and Akaike's criterion."""

import numpy as np

from ..arrays import Floats, ones
from ..families import distributions
from ..model.glm import fit_glm
from ..model.problem import Problem
from ..model.settings import Settings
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


def akaike(state: FitState) -> float:
    """Return ``-2 log-likelihood + 2 edf``, or NaN without a likelihood."""
    problem, deviance = state.problem, float(deviances(state).sum())
    arrays = (problem.response, state.means(), problem.weights, state.trials)
    return distributions.akaike(
        problem.family, *arrays, deviance, state.inference.scale, state.fit.edf
    )
