"""Leaving out a group of rows from a fit that is linear in their scores."""

import numpy as np

from ..arrays import Floats, Ints, chunks
from .sparse import SparseRows

# Keeps the step finite for a group that all but determines its own fit.
SLACK = 1e-7


def group_members(groups: Ints) -> list[Ints]:
    """List the rows of all groups of each size, as (groups, size) arrays."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    starts = np.cumsum(sizes) - sizes
    return [order[starts[sizes == n, None] + np.arange(n)] for n in np.unique(sizes[sizes > 0])]


def shifts_by_hat(hat: Floats, score: Floats, information: Floats) -> Floats:
    """Return how far rows move without their group, given (groups, rows, rows) sensitivities."""
    kept = (1 + SLACK) * np.eye(hat.shape[-1]) - hat * information[..., None, :]
    return -np.linalg.solve(kept, hat @ score[..., None])[..., 0]


def shifts_by_gram(design: Floats, operator: Floats, score: Floats, information: Floats) -> Floats:
    """Return the same for one group, in the space of the coefficients if that is smaller."""
    if len(design) <= len(operator):
        return shifts_by_hat(design @ operator @ design.T, score, information)
    kept = (1 + SLACK) * np.eye(len(operator)) - operator @ ((design.T * information) @ design)
    return -design @ np.linalg.solve(kept, operator @ (score @ design))


def group_shifts(
    design: SparseRows, operator: Floats, score: Floats, information: Floats, groups: Ints
) -> Floats:
    """Apply the block deletion formula of a linear smoother, to all groups of a size at once."""
    shifts, matrix = np.zeros(len(groups)), design.matrix()
    for members in group_members(groups):
        size = members.shape[1]
        if size > design.size:
            for rows in members:
                own = matrix[rows].toarray()
                shifts[rows] = shifts_by_gram(own, operator, score[rows], information[rows])
            continue
        for part in chunks(len(members), 2**20 // (size * design.size)):
            rows = members[part]
            own = matrix[rows.ravel()]
            left = (own @ operator).reshape(*rows.shape, -1)
            hat = left @ own.toarray().reshape(left.shape).transpose(0, 2, 1)
            shifts[rows] = shifts_by_hat(hat, score[rows], information[rows])
    return shifts
