"""The design of the random effects, predictor by predictor.

Z_a takes all the effects to the rows' predictor a. It is zero for the other predictors' terms.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ..families.base import Pairs
from ..model.levels import LevelInverse
from ..model.sparse import SparseRows
from .design import NodeDesign


def effect_rows(design: NodeDesign, numbers: Sequence[int], rows: slice) -> SparseRows:
    """Return some rows of the sum of Z_a over some predictors."""
    levels, predictors = design.level_rows, design.problem.predictors
    kept = np.zeros(levels.values.shape[1])
    kept[[term for number in numbers for term in predictors[number].randoms]] = 1.0
    return SparseRows(levels.places[rows], levels.values[rows] * kept, levels.size)


def effect_products(design: NodeDesign, weights: Pairs) -> Any:
    """Return ``Z'WZ``: the sum of ``Z_a' W_ab Z_b`` over the predictors."""
    mixed = design.problem.mixed_predictors
    if len(mixed) == 1:
        return design.level_products(weights[mixed[0], mixed[0]])
    rows, total = {a: effect_rows(design, [a], slice(None)) for a in mixed}, 0
    for (a, b), values in weights.items():
        if a in mixed and b in mixed:
            block = rows[a].matrix(values).T @ rows[b].matrix()
            total = total + (block if a == b else block + block.T)
    return total.tocsr()  # type: ignore[attr-defined]


def effect_covariances(design: NodeDesign, inverse: LevelInverse, rows: slice) -> Pairs:
    """Return the diagonal of ``Z_a inverse Z_b'``, for the predictors that have effects."""
    mixed = design.problem.mixed_predictors
    pairs = {(a, a): inverse.forms(effect_rows(design, [a], rows)) for a in mixed}
    for a, b in combinations(mixed, 2):
        of_sum = inverse.forms(effect_rows(design, [a, b], rows))
        pairs[a, b] = (of_sum - pairs[a, a] - pairs[b, b]) / 2
    return pairs
