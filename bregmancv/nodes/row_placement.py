"""Rows that share no cells. Their design is dense, and on many rows is never held whole."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, chunks
from ..kernels.grid import Grid
from ..model.terms import Term
from ..terms.product_grid import ProductGrid
from .placement import DENSE_ENTRIES, Placement

# A basis with up to this many entries is worked out once.
HELD_ENTRIES = 25_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class RowPlacement(Placement):
    """A design whose row is its `columns` times a grid's basis at its own `indexes`."""

    grid: Grid
    indexes: tuple[Floats, ...]
    # The basis at every row, if it is small enough.
    held: Floats | None

    has_cells = False

    @property
    def nodes(self) -> int:
        """The number of basis functions."""
        return self.grid.size

    def _basis(self, rows: slice) -> Floats:
        if self.held is not None:
            return self.held[rows]
        return self.grid.matrix(tuple(index[rows] for index in self.indexes))

    def _chunks(self, rows: slice) -> Iterator[slice]:
        for part in chunks(rows.stop - rows.start, DENSE_ENTRIES // self.nodes):
            yield slice(rows.start + part.start, rows.start + part.stop)

    def _dense(self, rows: slice) -> Floats:
        basis = self._basis(rows)
        if self.columns is None:
            return basis
        return (self.columns[:, rows].T[:, :, None] * basis[:, None]).reshape(len(basis), -1)

    def sparse(self) -> Any:
        """Return the whole design as a sparse matrix."""
        from scipy.sparse import csr_array

        return csr_array(self._dense(slice(0, self.rows)))

    def sums(self, values: Floats) -> Floats:
        """Multiply a vector over the rows by the transposed design."""
        total = np.zeros((self.width, self.nodes))
        for rows in self._chunks(slice(0, self.rows)):
            loaded = values[rows] if self.columns is None else self.columns[:, rows] * values[rows]
            total += loaded @ self._basis(rows)
        return total.ravel()

    def tables(self, coefficients: Floats) -> list[Floats]:
        """Return what `add_to` reads: the coefficients of each column."""
        return [coefficients.reshape(self.width, self.nodes)]

    def add_to(self, total: Floats, tables: list[Floats], rows: slice) -> None:
        """Add to `total` some rows of the design, times the coefficients in `tables`."""
        for part in self._chunks(rows):
            read = tables[0] @ self._basis(part).T
            total[part] += (
                read[0] if self.columns is None else (read * self.columns[:, part]).sum(0)
            )


def place_by_rows(term: Term, grid: Grid) -> Placement:
    """Place the rows of a term that has no cells, unless they are the levels of its one factor."""
    count, indexes = len(term.index), term.indexes
    if isinstance(grid, ProductGrid) and grid.is_factor and term.index.ndim == 1:
        basis = grid.matrix(grid.nodes)
        return Placement(count, term.index.astype(np.intp), len(basis), basis, term.columns)
    held = grid.matrix(indexes) if count * grid.size <= HELD_ENTRIES else None
    return RowPlacement(count, None, 1, None, term.columns, grid=grid, indexes=indexes, held=held)
