"""Leave each row out of a fit with several linear predictors, by one Newton step."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from ..families.base import Pairs
from ..model.joint import JointProblem
from ..model.left_out import STRONG_LEVERAGE, is_possible, predictors_at
from ..nodes.absorbed import Absorbed
from ..nodes.joint import JointDesign
from ..nodes.joint_influence import row_covariances, stacked
from .joint import JointExpansion
from .newton import HALVINGS, LONGEST_STEP


def one_step(
    joint: JointDesign, absorbed: Absorbed, operator: Floats, at: JointExpansion, pairs: Pairs
) -> tuple[Floats, Floats, Floats]:
    """Each row's leverage, its shift when it is left out, and that shift's squared length.

    With s its scores, W its information and V its predictors' answer to its scores, one Newton
    step moves them by ``-(I - V W)^-1 V s``.
    """
    problem, size = joint.problem, len(joint.parts)
    leverage, lengths = np.empty((2, problem.count))
    shifts = np.empty((problem.count, size))
    for rows in joint.pieces():
        answers = row_covariances(joint, absorbed, operator, rows, size)
        scores = np.stack(predictors_at(at.scores, rows), axis=1)[:, :, None]
        hat, first = answers @ (weights := stacked(pairs, size, rows)), answers @ scores
        leverage[rows] = np.einsum("nkk->n", hat)
        steps = np.linalg.solve((1 + 1e-9) * np.eye(size) - hat, first)
        # Past a leverage of 1 the step turns round, and would reward the row.
        turned = (scores * steps).sum(axis=(1, 2)) < 0
        steps[turned] = first[turned] / (1 - STRONG_LEVERAGE)
        shifts[rows] = -steps[..., 0]
        length = np.abs((steps * (weights @ steps)).sum(axis=(1, 2))) / problem.weights[rows]
        lengths[rows] = np.where(turned, np.inf, length)
    return leverage, shifts, lengths


def shifted(problem: JointProblem, predictors: Sequence[Floats], shifts: Floats) -> list[Floats]:
    """Move the rows' predictors, but no further than one step can be trusted."""
    shifts = shifts.copy()
    unitless = [not one.has_units for one in problem.family.parameters]
    shifts /= np.maximum(np.abs(shifts[:, unitless]).max(axis=1) / LONGEST_STEP, 1.0)[:, None]
    for _ in range(HALVINGS):
        found = [one + shift for one, shift in zip(predictors, shifts.T, strict=True)]
        if not (lost := ~is_possible(problem, found, slice(None))).any():
            break
        shifts[lost] /= 2
    return found
