"""How much more the rows' scores vary than the likelihood says.

The marginal likelihood trusts that a score's variance is the dispersion times its information. Skew
or heavy tails break that for a scale, and so do weights of the wrong kind for any predictor. The
excess would be read as signal. So each predictor's curves are chosen as if the dispersion were

    sum s^2 / sum w

over the rows' scores s and information w, wherever that is clearly the larger.
"""

import numpy as np

from ..arrays import Floats, is_uniform
from ..model.patterns import covariate_patterns
from ..model.problem import Problem

# An excess counts only beyond this many of the standard errors that normal scores would give it.
BEYOND_CHANCE = 2.0


def score_moments(problem: Problem, scores: Floats, information: Floats) -> Floats:
    """Return the sums of s^2, w and w^2.

    Where a weight counts copies, the rows of a table that differ only in their response are one
    sample of it. So their scores are added first.
    """
    if not (problem.family.is_glm or (is_uniform(problem.weights) and problem.weights[0] == 1)):
        cells = covariate_patterns(problem)
        scores, information = np.bincount(cells, scores), np.bincount(cells, information)
    return np.array([scores @ scores, information.sum(), information @ information])


def excess_of(moments: Floats, dispersion: float) -> float:
    """Return the factor, of 1 or more, by which the scores' variance exceeds the model's."""
    squares, information, information_squares = moments
    chance = BEYOND_CHANCE * np.sqrt(2 * information_squares)
    return max(float(squares / dispersion - chance) / max(information, 1e-300), 1.0)
