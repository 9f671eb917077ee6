"""The rows' scores near a mean that the family cannot have, where the link does not prevent it."""

import numpy as np

from ..arrays import Floats
from .problem import Problem

# Where the link lets a mean leave its range, the variance is held at that of a mean this share of
# the way from the edge to the average response. The scores then stay finite.
BOUND_MARGIN = 0.01


def inside_bounds(problem: Problem, predictor: Floats) -> Floats:
    """Keep linear predictors a margin away from means that the family cannot have."""
    if not (problem.terms or problem.randoms) or np.isinf(problem.glm.bounds).all():
        return predictor
    level = problem.units.level
    low, high = (w if np.isinf(w) else w + BOUND_MARGIN * (level - w) for w in problem.glm.bounds)
    return predictor.clip(low, high)


def working_rows(problem: Problem, predictor: Floats, observed: bool = False) -> tuple[Floats, ...]:
    """Return each row's score and information, carried on straight near an impossible mean."""
    inside = inside_bounds(problem, predictor)
    score, information = problem.score_and_information(inside, observed)
    return score if inside is predictor else score - information * (predictor - inside), information
