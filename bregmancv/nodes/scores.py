"""The summed scores' covariance: from the model, or from the residuals of rows or groups."""

import numpy as np

from ..arrays import Floats
from ..model.covariance import Noise
from .absorbed import Absorbed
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
    family = absorbed.design.problem.family
    if not noise.robust and not family.bernoulli:
        return noise.scale * absorbed.gram
    loading = absorbed.loading
    if noise.clusters is not None:
        sums = group_scores(absorbed, noise.rows, noise.clusters, int(noise.dof) + 1)
        covariance = sums.T @ sums
    else:
        squares = absorbed.design.gram(noise.rows**2)
        covariance = squares.dense
        if absorbed.penalties:
            half = loading.T @ (squares.levels @ loading / 2 - squares.mixed)
            covariance = covariance + half + half.T
    if absorbed.penalties:
        # Residuals do not show the effects' own variation.
        covariance = covariance + noise.scale * loading.T @ absorbed.inverse.penalise(loading)
    return covariance
