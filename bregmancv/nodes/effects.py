"""The design of the random effects, predictor by predictor.

Z_a takes all the effects to the rows' predictor a. It is zero for the other predictors' terms.
"""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ..families.base import Pairs
from ..model.levels import LevelInverse
from ..model.sparse import SparseRows
from .design import NodeDesign


def effect_rows(design: NodeDesign, number: int, rows: slice) -> SparseRows:
    """Return some rows of one Z_a."""
    levels, own = design.level_rows, list(design.problem.predictors[number].randoms)
    return SparseRows(levels.places[rows][:, own], levels.values[rows][:, own], levels.size)


def effect_products(design: NodeDesign, weights: Pairs) -> Any:
    """Return ``Z'WZ``: the sum of ``Z_a' W_ab Z_b`` over the predictors."""
    mixed = design.problem.mixed_predictors
    if len(mixed) == 1:
        return design.level_products(weights[mixed[0], mixed[0]])
    levels, owners, total = design.level_rows, _owners(design), 0
    for a in mixed:
        # The sum of W_ab Z_b over b has the same entries as Z, each times one weight.
        loaded = np.empty(levels.values.shape)
        for term, b in enumerate(owners):
            loaded[:, term] = levels.values[:, term] * weights.get((min(a, b), max(a, b)), 0.0)
        own = effect_rows(design, a, slice(None)).matrix()
        total = total + own.T @ SparseRows(levels.places, loaded, levels.size).matrix()
    return total.tocsr()  # type: ignore[attr-defined]


def effect_covariances(design: NodeDesign, inverse: LevelInverse, rows: slice) -> Pairs:
    """Return the diagonal of ``Z_a inverse Z_b'``, for the predictors that have effects."""
    mixed = design.problem.mixed_predictors
    if len(mixed) == 1 and rows == slice(None):
        return {(mixed[0], mixed[0]): design.level_forms(inverse)}
    terms, owners, pairs = design.problem.randoms, _owners(design), dict[Any, Any]()
    codes, loads = [term.codes[rows] for term in terms], design.level_rows.values[rows].T
    for one, other in combinations_with_replacement(range(len(terms)), 2):
        a, b = sorted((owners[one], owners[other]))
        entries = inverse.entries(one, other, codes[one], codes[other]) * loads[one] * loads[other]
        pairs[a, b] = pairs.get((a, b), 0.0) + (2 if a == b and one != other else 1) * entries
    return pairs


def _owners(design: NodeDesign) -> list[int]:
    """List the predictor that has each random term."""
    each = enumerate(design.problem.predictors)
    owners = {term: number for number, predictor in each for term in predictor.randoms}
    return [owners[term] for term in range(len(owners))]
