"""What fitting the location takes from the scale: the correction that REML makes.

Integrating the location's coefficients out adds half the log determinant of their information to
the loss. With w a row's information on its location, and v the posterior variance of that location,
the sum changes with the row's log scale at the rate

    v (dw / d log scale) / 2.

The loss takes the term as ``h g``, with h held at the value that gives that rate. Here g is the
density's `log_sharpness`. For normal data g is minus the log scale, and h is ``v w``, the row's
leverage. Without the term, a scale is too small beside rough curves or random effects, and a
Box-Cox power too large.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from ..arrays import Floats, chunks, predictors_at
from ..model.joint import JointProblem
from ..nodes.effects import effect_covariances
from ..nodes.joint import JointDesign
from ..nodes.joint_influence import row_covariances
from .likelihood import Solved

# A row that fits its own location keeps the rest of its say in the scale.
MOST_LEVERAGE = 0.95
# The step of a forward difference in a predictor, as a share of that predictor's unit.
STEP = 1e-6


def location_leverage(
    joint: JointDesign, predictors: Sequence[Floats], model: Solved, with_effects: bool
) -> Floats:
    """Return each row's h. Unless `with_effects`, leave out the random effects' determinant."""
    problem, variances = joint.problem, _location_variances(joint, model)
    if joint.parts[0].random and not with_effects:
        variances -= effect_covariances(joint.whole, model.absorbed.inverse, slice(None))[0, 0]
    return leverage_from(variances, problem, predictors)


def leverage_from(variances: Floats, problem: JointProblem, predictors: Sequence[Floats]) -> Floats:
    """Return each row's h, given its v."""
    scale, leverage = problem.family.place("scale"), np.empty(problem.count)
    for rows in chunks(problem.count):
        y, here = problem.response[rows], predictors_at(predictors, rows)
        wider = [values + STEP * (number == scale) for number, values in enumerate(here)]
        before, after = (problem.family.information(y, at, False)[0, 0] for at in (here, wider))
        rise = problem.weight_unit * variances[rows] * (after - before) / (2 * STEP)
        leverage[rows] = rise / problem.family.log_sharpness(here)[1][cast(int, scale)]
    return leverage.clip(0.0, MOST_LEVERAGE, out=leverage)


def _location_variances(joint: JointDesign, model: Solved) -> Floats:
    operator = model.operator
    if not joint.parts[0].random:
        return joint.variances(0, operator)
    pieces = [row_covariances(joint, model.absorbed, operator, rows, 1) for rows in joint.pieces()]
    return np.concatenate(pieces)[:, 0, 0]
