"""Each row's linear predictors in the fit without it, by one Newton step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Flags, Floats, Ints, chunks, predictors_at
from ..families.losses import Loss
from .problem import Problem

# A row with more leverage than this is fitted by itself, and its residual is rounding error.
FULL_LEVERAGE = 1 - 1e-8

# One step is not enough for a row that it moves further than this, on a scale with no units, or
# that has more leverage than this.
LONG_STEP, STRONG_LEVERAGE = 0.25, 0.5


@dataclass(frozen=True)
class Deletion:
    """What leaving out each row, or its group, does to that row."""

    predictors: list[Floats]
    # The rows for which one step may not be enough, the worst first.
    doubtful: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    # The rise in each row's deviance, where that is no function of its own predictors.
    penalty: Floats | None = None
    # The number of rows for which the whole model was fitted again, its search included.
    searches: int = 0


def weighted_losses(problem: Problem, loss: Loss, predictors: Sequence[Floats]) -> Floats:
    """Return each row's loss at some linear predictors, times its weight."""
    losses = np.empty(problem.count)
    for rows in chunks(problem.count):
        losses[rows] = problem.family.losses(
            loss, problem.response[rows], predictors_at(predictors, rows)
        )
    losses *= problem.weights
    return losses


def without_row(problem: Problem, row: int) -> Problem:
    """Return the model without one row, or without one of its copies."""
    rows, weights = np.arange(problem.count), problem.weights.copy()
    if problem.copies[row] == 1:
        return problem.take(np.delete(rows, row))
    weights[row] -= 1
    return replace(problem, weights=weights).take(rows)


def step_from_rows(
    problem: Problem, predictor: Floats, leverage: Floats, sensitivity: Callable[[bool], Floats]
) -> Deletion:
    """Step a GLM's predictor to ``eta - g s / (1 - g w)``.

    Here s is the row's score, w its observed information, and g the `sensitivity` of eta to s.
    """
    family = problem.glm
    score, information = problem.score_and_information(predictor, observed=True)
    if family.form == "general" or problem.serial:
        response = sensitivity(True)
    else:
        response = leverage / np.maximum(information, 1e-300)
    leverage = response * information
    step = response * score / (1 - np.minimum(leverage, FULL_LEVERAGE))
    # A refit without one row of a series would keep that row's noise in its neighbours.
    if family.least_squares or problem.serial:
        return Deletion([predictor - step])
    unit = 1.0 if family.link.unitless else np.abs(predictor)
    rows = np.flatnonzero((np.abs(step) > LONG_STEP * unit) | (leverage > STRONG_LEVERAGE))
    at_stake = np.abs(score * step)[rows] * np.abs(step / unit)[rows]
    return Deletion([predictor - step], rows[np.argsort(-at_stake, kind="stable")])


def is_possible(problem: Problem, predictors: Sequence[Floats], rows: slice | Ints) -> Flags:
    """Flag the rows whose predictors give them a distribution and a finite loss."""
    family, y = problem.family, problem.response[rows]
    if family.is_glm:
        return np.ones(len(y), dtype=bool)
    with np.errstate(all="ignore"):
        possible = np.isfinite(family.losses(family.loss, y, predictors))
        return (
            possible & (family.expectation(predictors) >= 0).all(0) if family.levels else possible
        )


def hc3_multiples(problem: Problem, leverage: Floats) -> Floats:
    """Return ``1 / (1 - leverage)``. Each score has lost only its own predictor's share of that."""
    least = 1e-4 if problem.family.is_glm else 0.01
    return 1 / (1 - leverage / len(problem.predictors)).clip(least, 1.0)
