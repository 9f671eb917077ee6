"""Linear quantile regression, as a linear programme.

The coefficients b that minimise ``sum w pinball(y - x'b)`` are the multipliers of the dual problem:

    maximise y'a,  where X'a = 0 and w (p - 1) <= a <= w p.

A row that ends above the fit has its a at the upper bound, and one below at the lower. So, as
Portnoy and Koenker (1997) do, only the rows near a first fit are left free.
"""

import numpy as np

from ..arrays import Floats
from ..errors import BregmanCVError

# At first, so many rows are free for each root of (rows x columns).
FREE_ROWS = 4.0


def least_pinball(
    columns: Floats, residuals: Floats, weights: Floats, probability: float
) -> Floats:
    """Return the b that fits the `residuals` of a good first fit, given the (columns, rows)."""
    from scipy.optimize import linprog
    from scipy.sparse import csr_array

    weights, count = weights / weights.mean(), len(residuals)
    held = weights * (probability - (residuals < 0))
    nearest, size = np.argsort(np.abs(residuals)), int(FREE_ROWS * np.sqrt(columns.size)) + 1
    is_free = np.zeros(count, dtype=bool)
    while True:
        is_free[nearest[:size]] = True
        bounds = np.outer(weights[is_free], [probability - 1, probability])
        sums = -columns @ np.where(is_free, 0.0, held)
        found = linprog(
            -residuals[is_free], A_eq=csr_array(columns[:, is_free]), b_eq=sums, bounds=bounds
        )
        if found.success:
            step = -found.eqlin.marginals
            crossed = ~is_free & ((residuals - step @ columns) * held < 0)
            if not crossed.any():
                return step
            is_free |= crossed
        elif size >= count:
            raise BregmanCVError(
                f"The {probability} quantile could not be fitted: {found.message} Check the "
                "response for codes of missing values, or use fewer terms."
            )
        size *= 2
