"""Curves that average several smoothers, fitted by local scoring.

An average of local likelihoods has no single window to maximise over. So each round smooths
the working response instead, as iteratively reweighted least squares does.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, chunks
from .backfit import damped, fixed_part
from .fit import Blends, Curves, ModelFit
from .grids import Grid, lay_grids
from .linear import Linearised, linearise, taylor_map
from .mesh import interpolate
from .problem import Problem
from .sparse import SparseRows

ROUNDS = 50
# In standard errors.
FINEST_TOL = 1e-3
# The change in any row's information that calls for new smoothers.
STALE = 0.02


def predictor_of(problem: Problem, grids: Sequence[Grid], values: Floats) -> Floats:
    """Return the linear predictor of all node values and constants, read by cubics."""
    predictor = fixed_part(problem, values[len(values) - len(problem.constants.columns) :])
    for grid in grids:
        layout, reader = grid.term.layout, interpolate(grid.nodes, values[grid.places])
        part = np.empty(problem.count)
        for rows in chunks(problem.count):
            part[rows] = np.einsum("dn,dn->n", reader(layout.index[rows]), layout.columns[:, rows])
        predictor += layout.unsort(part)
    return predictor


def working_sums(
    problem: Problem,
    design: SparseRows,
    predictor: Floats,
    values: Floats | None,
    held: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Return the rows' information, and the working response summed onto the nodes.

    The information `held` from an earlier round is kept while it is still nearly right.
    """
    score, information = problem.score_and_information(predictor)
    if held is not None and np.allclose(information, held, rtol=STALE, atol=0.0):
        information = held
    matrix = design.matrix()
    if values is None:
        linear = predictor if problem.offset is None else predictor - problem.offset
    else:
        # What cubics add to straight lines is left in the offset, so it is not smoothed as noise.
        linear = matrix @ values
    return information, matrix.T @ (score + information * linear)


def fit_blended(problem: Problem, plans: Sequence[Blends], predictor: Floats | None) -> ModelFit:
    """Fit blended curves, starting from a linear predictor or from the GLM."""
    laid = grids, design = lay_grids(problem, [plan.nodes for plan in plans])
    if predictor is None:
        predictor = fixed_part(problem, problem.pilot.coefficients[0])
    tol, values, previous, pace = max(problem.settings.tol, FINEST_TOL), None, np.inf, 1.0
    system, held = None, None
    for _ in range(problem.settings.max_iter or ROUNDS):
        information, sums = working_sums(problem, design, predictor, values, held)
        if system is None or information is not held:
            system, held = linearise(problem, plans, (), information, laid), information
        target = system.operator @ sums
        reached = predictor_of(problem, grids, target)
        moved = float(np.sqrt(information @ (reached - predictor) ** 2 / problem.units.noise))
        if moved <= tol:
            break
        pace = pace / 2 if moved > previous else pace
        share, previous = pace * damped(problem, predictor, reached), moved
        predictor = predictor + share * (reached - predictor)
        if values is not None:
            values = values + share * (target - values)
        elif share == 1:
            values = target
    assert system is not None
    curves = tuple(
        _curves(problem, system, number, plan, sums) for number, plan in enumerate(plans)
    )
    leverage = information * design.forms(system.operator)
    constants = target[len(target) - len(problem.constants.columns) :]
    converged = moved <= (tol if problem.settings.max_iter else max(tol, 0.05))
    return ModelFit(tuple(plans), constants, (), curves, reached, leverage, converged)


def _curves(
    problem: Problem, system: Linearised, number: int, plan: Blends, sums: Floats
) -> Curves:
    taylor = [system.operator[system.grids[number].places.ravel()] @ sums]
    for power in range(1, plan.degree + 1):
        taylor.append(taylor_map(problem, system, number, plan, None, power)[0] @ sums)
    return Curves(
        plan.nodes, np.stack([part.reshape(len(plan.nodes), -1) for part in taylor], axis=1)
    )
