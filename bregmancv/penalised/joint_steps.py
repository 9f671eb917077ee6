"""Leave each row out of a fit with several linear predictors, by one Newton step.

With s a row's scores, W its information, and V the answer of its predictors to its own scores,
leaving it out moves those predictors by ``-(I - V W)^-1 V s``. Its leverage is ``tr(V W)``.
Where a row stands for several copies, s and W are those of one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, predictors_at
from ..families.base import Pairs
from ..model.joint import JointProblem
from ..model.left_out import STRONG_LEVERAGE, is_possible
from ..nodes.absorbed import Absorbed
from ..nodes.joint import JointDesign
from ..nodes.joint_influence import row_covariances, stacked
from .joint import JointExpansion
from .newton import HALVINGS, LONGEST_STEP


class RowSteps(NamedTuple):
    """What leaving out each row does."""

    leverage: Floats
    # As (rows, predictors).
    shifts: Floats
    # In the row's own standard deviations. Infinite where the step cannot be trusted.
    squared_lengths: Floats


def one_step(
    joint: JointDesign, absorbed: Absorbed, operator: Floats, at: JointExpansion, pairs: Pairs
) -> RowSteps:
    """Take the step for every row. `pairs` holds W."""
    problem, size = joint.problem, len(joint.parts)
    leverage, squared_lengths = np.empty((2, problem.count))
    shifts, copies = np.empty((problem.count, size)), problem.copies
    for rows in joint.pieces():
        answers = row_covariances(joint, absorbed, operator, rows, size)
        scores = np.stack(predictors_at(at.scores, rows), axis=1)[:, :, None]
        information = stacked(pairs, size, rows)
        hat, answered = answers @ information, answers @ scores
        leverage[rows] = np.einsum("nkk->n", hat)
        hat, answered = (whole / copies[rows, None, None] for whole in (hat, answered))
        steps = np.linalg.solve((1 + 1e-9) * np.eye(size) - hat, answered)
        # Past a leverage of 1 the step turns round, and would reward the row.
        turned = (scores * steps).sum(axis=(1, 2)) < 0
        steps[turned] = answered[turned] / (1 - STRONG_LEVERAGE)
        shifts[rows] = -steps[..., 0]
        squares = np.abs((steps * (information @ steps)).sum(axis=(1, 2))) / problem.weights[rows]
        squared_lengths[rows] = np.where(turned, np.inf, squares)
    return RowSteps(leverage, shifts, squared_lengths)


def shifted(problem: JointProblem, predictors: Sequence[Floats], shifts: Floats) -> list[Floats]:
    """Move the rows' predictors, but no further than one step can be trusted."""
    shifts = shifts.copy()
    unitless = [not parameter.has_units for parameter in problem.family.parameters]
    longest = np.abs(shifts[:, unitless]).max(axis=1, initial=0.0, keepdims=True)
    shifts /= np.maximum(longest / LONGEST_STEP, 1.0)
    for _ in range(HALVINGS):
        moved = [values + shift for values, shift in zip(predictors, shifts.T, strict=True)]
        if not (impossible := ~is_possible(problem, moved, slice(None))).any():
            break
        shifts[impossible] /= 2
    return moved
