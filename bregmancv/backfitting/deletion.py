"""Leaving out each group of rows from a model on nodes."""

import numpy as np

from ..arrays import Floats
from ..model.covariance import predictor_rows
from ..model.deletion import group_members, group_shifts, shifts_by_gram
from ..model.sparse import SparseRows
from .system import System


def shifts_without_groups(system: System, score: Floats, information: Floats) -> Floats:
    """Return how far each row's linear predictor moves, to first order, without its group."""
    design, operator = system.absorbed.design, system.responsive
    problem = design.problem
    assert problem.groups is not None
    grids = tuple(block.grid for block in design.blocks)
    by_slot = predictor_rows(grids, problem, slice(0, problem.count))
    # No fitted row lies beyond the ends, so the slots for those are not used.
    kept = [np.tile(np.arange(b.grid.slots) < b.grid.size, b.term.width) for b in design.blocks]
    places = np.cumsum(np.concatenate([*kept, np.ones(len(problem.constants.names))])) - 1
    rows = SparseRows(places.astype(np.intp)[by_slot.places], by_slot.values, len(operator))
    if not problem.randoms:
        return group_shifts(rows, operator, score, information, problem.groups)
    from scipy.linalg import block_diag

    absorbed, levels = system.absorbed, design.level_rows
    shifts, fixed, random = np.zeros(problem.count), rows.matrix(), levels.matrix()
    for members in (own for same in group_members(problem.groups) for own in same):
        met, own = np.unique(levels.places[members]), random[members]
        picked = np.zeros((levels.size, len(met)))
        picked[met, np.arange(len(met))] = 1.0
        joint = block_diag(operator, absorbed.inverse.solve(picked)[met])
        local = np.hstack([fixed[members].toarray() - own @ absorbed.loading, own @ picked])
        shifts[members] = shifts_by_gram(local, joint, score[members], information[members])
    return shifts
