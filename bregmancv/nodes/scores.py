"""The summed scores' covariance: from the model, or from the residuals of rows or groups."""

import numpy as np

from ..arrays import Floats
from ..model.covariance import Noise
from .absorbed import Absorbed
from .design import Gram
from .placement import Placement


def group_scores(absorbed: Absorbed, scores: Floats, groups: Floats, count: int) -> Floats:
    """Sum the rows' scores within groups, once the random effects have answered them."""
    from scipy.sparse import csc_array

    rows = len(scores)
    sums = absorbed.design.by_cell(Placement(rows, groups, count), scores)
    if absorbed.penalties:
        members = csc_array((scores, groups, np.arange(rows + 1)), shape=(count, rows))
        sums -= (members @ absorbed.design.level_rows.matrix()) @ absorbed.loading
    return sums


def score_covariance(absorbed: Absorbed, noise: Noise) -> Floats:
    """Return the covariance of the summed scores, once the random effects have answered them."""
    if noise.from_information:
        return noise.scale * absorbed.gram
    if noise.clusters is None:
        return sandwich_filling(absorbed, absorbed.design.gram(noise.rows**2), noise.scale)
    sums = group_scores(absorbed, noise.rows, noise.clusters, int(noise.dof) + 1)
    return sandwich_filling(absorbed, sums, noise.scale)


def sandwich_filling(absorbed: Absorbed, residuals: Gram | Floats, scale: float) -> Floats:
    """Return it from the cross-products of the rows' scores, or from `group_scores`."""
    loading = absorbed.loading
    covariance = residuals.dense if isinstance(residuals, Gram) else residuals.T @ residuals
    if not absorbed.penalties:
        return covariance
    if isinstance(residuals, Gram):
        half = loading.T @ (residuals.levels @ loading / 2 - residuals.mixed)
        covariance = covariance + half + half.T
    # Residuals do not show the effects' own variation.
    return covariance + scale * loading.T @ absorbed.inverse.penalise(loading)
