"""The check that every variance goes through on its way to the user."""

import numpy as np

from ..arrays import Floats
from ..errors import warn

# Rounding takes a zero this far below zero: as a share of the largest variance that was asked for,
# and of the largest in the covariance that they were read from.
OF_ANSWERS, OF_MATRIX = 1e-9, 1e-15


def checked_variances(variances: Floats, matrix: Floats) -> Floats:
    """Return variances that were read from `matrix`. Any that cannot be one is NaN, and warns."""
    valid = np.isfinite(variances)
    if valid.all() and variances.min(initial=0.0) >= 0:
        return variances
    sizes = (np.abs(one[np.isfinite(one)]).max(initial=0.0) for one in (variances, np.diag(matrix)))
    valid &= variances >= -np.dot([*sizes], [OF_ANSWERS, OF_MATRIX])
    if not valid.all():
        warn(
            f"{np.count_nonzero(~valid)} of {valid.size} variances came out negative or infinite, "
            "so those standard errors are NaN, and the others cannot be trusted. That happens "
            "when terms can stand in for one another: drop one, or use gam() in place of "
            "smooth_glm()."
        )
    return np.where(valid, variances.clip(0.0), np.nan)
