"""The least move that meets some linear constraints."""

import numpy as np

from ..arrays import Floats

# A share of the longest normal, or of the worst violation, that is only rounding.
ROUNDING = 1e-13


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


def least_move(matrix: Floats, values: Floats) -> Floats:
    """Return the shortest u that has ``matrix @ (values + u) >= 0``."""
    return multipliers(matrix, matrix @ values) @ matrix
