"""How rows and groups move a fit whose coefficients are an `operator` times the summed scores."""

import numpy as np

from ..arrays import Floats, chunks
from ..model.covariance import predictor_rows
from ..model.deletion import group_members, group_shifts, shifts_by_gram
from ..model.sparse import SparseRows
from .absorbed import Absorbed
from .placement import DENSE_ENTRIES

# Below this leverage, a row's pull on the weights of an average is taken to be linear.
TIPPING = 0.5


def row_forms(absorbed: Absorbed, operator: Floats) -> Floats:
    """Return the derivative of each row's linear predictor in its own score."""
    design = absorbed.design
    forms = design.forms(operator)
    if design.random:
        pulled, levels = absorbed.loading @ (operator + operator.T), design.level_rows.matrix()
        for rows in chunks(len(forms), DENSE_ENTRIES // max(len(operator), 1)):
            own = levels[rows] @ absorbed.loading / 2 - design.dense(rows)
            forms[rows] += np.einsum("nk,nk->n", levels[rows] @ pulled, own)
        forms += design.level_forms(absorbed.inverse)
    return forms


def averaged_forms(
    absorbed: Absorbed, held: Floats, responsive: Floats, information: Floats
) -> Floats:
    """Return `row_forms` of an average, given its operator with the weights `held` and free."""
    forms = row_forms(absorbed, responsive)
    if responsive is held or (forms * information).max() < TIPPING:
        return forms
    # A row can tip an average's weights steeply, but only so far: the added pull levels off.
    least = row_forms(absorbed, held)
    room = (1 - least * information).clip(1e-12)
    return least + (forms - least) / np.hypot(1.0, (forms - least) * information / room)


def shifts_without_groups(
    absorbed: Absorbed, operator: Floats, score: Floats, information: Floats
) -> Floats:
    """Return how far each row's linear predictor moves, to first order, without its group."""
    design, problem = absorbed.design, absorbed.design.problem
    assert problem.groups is not None
    grids = tuple(block.grid for block in design.blocks)
    extended = predictor_rows(grids, problem, slice(0, problem.count))
    # No fitted row lies beyond the ends, so the entries for those are not used.
    kept = [
        np.tile(np.arange(b.grid.extended_size) < b.grid.size, b.term.width) for b in design.blocks
    ]
    places = np.cumsum(np.concatenate([*kept, np.ones(len(problem.constants.names))])) - 1
    rows = SparseRows(places.astype(np.intp)[extended.places], extended.values, len(operator))
    if not problem.randoms:
        return group_shifts(rows, operator, score, information, problem.groups)
    from scipy.linalg import block_diag

    levels = design.level_rows
    shifts, fixed, random = np.zeros(problem.count), rows.matrix(), levels.matrix()
    for members in (own for same in group_members(problem.groups) for own in same):
        met, own = np.unique(levels.places[members]), random[members]
        picked = np.zeros((levels.size, len(met)))
        picked[met, np.arange(len(met))] = 1.0
        joint = block_diag(operator, absorbed.inverse.solve(picked)[met])
        local = np.hstack([fixed[members].toarray() - own @ absorbed.loading, own @ picked])
        shifts[members] = shifts_by_gram(local, joint, score[members], information[members])
    return shifts
