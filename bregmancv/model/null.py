"""The GLM that has no terms."""

import numpy as np

from ..arrays import ones
from .glm import fit_glm
from .problem import Problem
from .settings import Settings


def glm_null_deviance(problem: Problem) -> float:
    """Return the deviance of the GLM with an intercept and the offset alone."""
    family, predictor = problem.glm, np.array([problem.units.level])
    if problem.offset is not None:
        arrays = (ones(problem.count)[None], problem.response, problem.weights, problem.offset)
        predictor = (
            fit_glm(*arrays, family, problem.units, Settings()).coefficients[0] + problem.offset
        )
    return float((problem.weights * family.loss(problem.response, family.mean(predictor))).sum())
