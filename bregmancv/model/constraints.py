"""The linear constraints that keep curves in their shapes, and the least move that meets them."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from ..kernels.grid import Grid
from .terms import Term

# As shares of the worst violation: what is only rounding, and what may be left of any.
ROUNDING = 1e-13


def constraint_rows(
    terms: Sequence[Term], grids: Sequence[Grid], strides: Sequence[int], size: int
) -> tuple[Floats, list[tuple[int, int]]]:
    """Return A, where ``A theta >= 0`` keeps every shape, and the term and column of each row.

    Theta has `size` values. It begins with the whitened curves, each as long as its term's stride.
    """
    blocks, owners, start = [np.zeros((0, size))], [], 0
    for number, (term, grid, stride) in enumerate(zip(terms, grids, strides, strict=True)):
        stop = start + term.width * stride
        if len(own := term.kind.constraints(grid)):
            own = np.kron(term.block.basis.to_raw(), np.pad(own, [(0, 0), (0, stride - grid.size)]))
            blocks.append(np.pad(own, [(0, 0), (start, size - stop)]))
            owners += [(number, row * term.width // len(own)) for row in range(len(own))]
        start = stop
    return np.vstack(blocks), owners


def multipliers(normals: Floats, slack: Floats) -> Floats:
    """Return Lagrange's multipliers m for the shortest u that has ``normals @ u + slack >= 0``.

    That u is ``normals.T @ m``. This is Lawson and Hanson's least distance problem, which is one of
    non-negative least squares.
    """
    from scipy.optimize import nnls

    lengths = np.linalg.norm(normals, axis=1)
    # A constraint that nothing can move holds already, but for rounding.
    used = lengths > ROUNDING * lengths.max(initial=0.0)
    found, distances = np.zeros(len(slack)), slack[used] / lengths[used]
    if (worst := -distances.min(initial=0.0)) <= 0:
        return found
    matrix = np.vstack([normals[used].T / lengths[used], -distances / worst - ROUNDING])
    target = np.append(np.zeros(len(matrix) - 1), 1.0)
    weights = nnls(matrix, target, maxiter=50 * sum(matrix.shape))[0]
    found[used] = worst * weights / (1 - matrix[-1] @ weights) / lengths[used]
    return found
