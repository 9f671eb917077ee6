"""Rows that are in the same level of every random term, and so read the same effects.

Where each row reads many effects, as under random curves, its cell's sums are small dense products.
Those are far quicker than sparse ones.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..model.deletion import group_members
from ..model.levels import LevelInverse
from ..model.patterns import numbered
from ..model.sparse import SparseRows

# Cells pay from this many random terms, and this many rows in a typical cell.
FEWEST_TERMS, FEWEST_ROWS = 5, 4


@dataclass(frozen=True)
class LevelCells:
    """Sets of cells of one size: their (cells, rows) members, and (cells, rows, terms) loads."""

    members: list[Ints]
    loads: list[Floats]
    # As (cells, terms), set after set: the effects that each reads, among `size`.
    places: Ints
    size: int

    @classmethod
    def of(cls, rows: SparseRows) -> "LevelCells | None":
        """Find the cells of a design from `level_rows`, unless they would not pay."""
        count, terms = rows.places.shape
        if terms < FEWEST_TERMS:
            return None
        cells = numbered(list(rows.places.T), count)
        if count < FEWEST_ROWS * (cells.max() + 1):
            return None
        members = list(group_members(cells))
        places = np.concatenate([rows.places[same[:, 0]] for same in members])
        return cls(members, [rows.values[same] for same in members], places, rows.size)

    def products(self, weights: Floats) -> Any:
        """Return the sparse matrix ``Z' diag(weights) Z``."""
        from scipy.sparse import csr_array

        each = zip(self.members, self.loads, strict=True)
        blocks = np.concatenate([(z.swapaxes(1, 2) * weights[at][:, None]) @ z for at, z in each])
        terms = self.places.shape[1]
        at = self.places.repeat(terms, axis=1).ravel(), np.tile(self.places, terms).ravel()
        return csr_array((blocks.ravel(), at), (self.size, self.size))

    def forms(self, inverse: LevelInverse) -> Floats:
        """Return ``z' inverse z`` for each row z of the design."""
        levels = (self.places - [at.start for at in inverse.places]).T
        blocks = np.empty((len(self.places), len(levels), len(levels)))
        for a, b in combinations_with_replacement(range(len(levels)), 2):
            blocks[:, a, b] = blocks[:, b, a] = inverse.entries(a, b, levels[a], levels[b])
        forms, first = np.empty(sum(at.size for at in self.members)), 0
        for at, z in zip(self.members, self.loads, strict=True):
            forms[at] = np.einsum("cnk,cnk->cn", z @ blocks[first : first + len(at)], z)
            first += len(at)
        return forms
