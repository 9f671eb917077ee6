"""The inverse of the random effects' information, which is too large to hold whole.

The term with most levels has a diagonal block, so it is eliminated first. What is left falls
into sets of levels that share rows: small ones where factors are nested, one where they cross.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from .problem import RandomTerm
from .sparse import SparseRows, side_by_side

# Up to this many remaining levels, one dense inverse is quicker than looking for separate sets.
DENSE_LEVELS = 200


def level_rows(terms: Sequence[RandomTerm]) -> SparseRows:
    """Return the design that takes the effects of all levels to the rows."""
    return side_by_side(
        [SparseRows(t.codes.clip(0)[:, None], t.loads[:, None], t.levels) for t in terms]
    )


@dataclass(frozen=True)
class LevelInverse:
    """The inverse of a sparse `information` plus a ridge. `sizes` counts each term's levels."""

    information: Any
    ridge: Floats
    sizes: tuple[int, ...]

    @cached_property
    def _split(self) -> tuple[slice, Ints]:
        """The levels of the largest term, and all the others."""
        largest = int(np.argmax(self.sizes))
        first = slice(start := sum(self.sizes[:largest]), start + self.sizes[largest])
        return first, np.delete(np.arange(len(self.ridge)), first)

    @cached_property
    def _pivots(self) -> Floats:
        return (self.information.diagonal() + self.ridge)[self._split[0]]

    @cached_property
    def _rest(self) -> tuple[Any, Any, Any]:
        """How the largest term answers the others, their inverse, and the product of those."""
        from scipy.sparse import diags_array

        first, rest = self._split
        columns = self.information[:, rest]
        answer = (diags_array(1 / self._pivots) @ columns[first]).tocsr()
        left = columns[rest] + diags_array(self.ridge[rest]) - columns[first].T @ answer
        inverse = _invert_by_sets(left.tocsr())
        return answer, inverse, answer @ inverse

    def solve(self, right: Floats) -> Floats:
        """Multiply a vector, or the columns of a matrix, by the inverse."""
        first, rest = self._split
        solution = np.empty(right.shape)
        solution[first] = (right[first].T / self._pivots).T
        if len(rest):
            answer, inverse, _ = self._rest
            solution[rest] = inverse @ (right[rest] - answer.T @ right[first])
            solution[first] -= answer @ solution[rest]
        return solution

    @cached_property
    def diagonal(self) -> Floats:
        """The diagonal of the inverse."""
        first, rest = self._split
        diagonal = np.empty(len(self.ridge))
        diagonal[first] = 1 / self._pivots
        if len(rest):
            answer, inverse, product = self._rest
            diagonal[rest] = inverse.diagonal()
            diagonal[first] += np.asarray(answer.multiply(product).sum(axis=1)).ravel()
        return diagonal

    def forms(self, rows: SparseRows) -> Floats:
        """Return ``row @ inverse @ row`` for each row of a design from `level_rows`."""
        forms = np.einsum("nk,nk->n", rows.values**2, self.diagonal[rows.places])
        first, largest = self._split[0], int(np.argmax(self.sizes))
        # Each level's place among the largest term's, or among the others'.
        places = rows.places - (rows.places >= first.stop) * self.sizes[largest]
        places[:, largest] -= first.start
        for one, other in zip(*np.triu_indices(len(self.sizes), 1), strict=True):
            if other == largest:
                one, other = other, one
            table, sign = (self._rest[2], -2.0) if one == largest else (self._rest[1], 2.0)
            entries = np.asarray(table[places[:, one], places[:, other]]).ravel()
            forms += sign * rows.values[:, one] * rows.values[:, other] * entries
        return forms


def _invert_by_sets(matrix: Any) -> Any:
    """Invert a sparse matrix, all of its connected sets of one size at once."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    if matrix.shape[0] <= DENSE_LEVELS:
        return np.linalg.inv(matrix.toarray())
    labels = connected_components(matrix, directed=False)[1]
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    if 2 * sizes.max() > len(labels):
        return np.linalg.inv(matrix.toarray())
    starts, parts = np.cumsum(sizes) - sizes, []
    for size in np.unique(sizes):
        members = order[starts[sizes == size, None] + np.arange(size)]
        rows, columns = members.repeat(size, axis=1).ravel(), np.tile(members, size).ravel()
        blocks = np.asarray(matrix[rows, columns]).reshape(-1, size, size)
        parts.append((np.linalg.inv(blocks).ravel(), rows, columns))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return coo_array((values, (rows, columns)), matrix.shape).tocsr()
