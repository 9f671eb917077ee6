"""How rows lie on a block's nodes, and the sums over rows that the solver is made of.

Rows fall into cells, and a basis takes the nodes to the cells. So a sum over rows is a table of
cells, which adds over chunks, and the basis meets that table and never the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, ClassVar

import numpy as np

from ..arrays import Floats, Ints, chunks, dense
from ..model.problem import Problem
from ..model.sparse import sum_by_group
from ..model.stack import Stack
from .tables import CELL, ROWS_AT_ONCE, add_read, tabulate

# Entries of a dense design that are held at once.
DENSE_ENTRIES = 1_000_000
# The most entries in a table of two sparse placements' cells.
MOST_TABLED = 20_000_000
# With fewer columns than this, it does not pay to ask which of them share rows.
FEW_COLUMNS = 4
# Costs, in the time to copy a number: of adding a row to a table, and of a product in BLAS.
TALLY_COST, PRODUCT_COST = 3.0, 0.04


@dataclass(frozen=True, eq=False)
class Placement:
    """A design whose row is its `columns` times its cell's row of `basis`, column after column."""

    rows: int
    # None puts every row in one cell.
    cells: Ints | None
    count: int
    # As (cells, nodes), and sparse if there are many nodes. None makes each cell a node.
    basis: Floats | None = None
    # None is one column of ones.
    columns: Floats | None = None
    # Linear corrections within cells. For each index: the rows' distances from the centres of
    # their cells, and the basis's slope.
    corrections: tuple[tuple[Floats, Floats], ...] = ()

    # Whether sums over the rows can go through a table of cells.
    has_cells: ClassVar[bool] = True

    @property
    def width(self) -> int:
        """The number of columns."""
        return 1 if self.columns is None else len(self.columns)

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return self.count if self.basis is None else self.basis.shape[1]

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.width * self.nodes

    def times(self, column: int, values: Floats, rows: slice) -> Floats:
        """Multiply the values of some rows by one column."""
        return values if self.columns is None else values * self.columns[column, rows]

    def factors(self, *columns: int) -> list[Floats]:
        """Return some of the columns, or none if there is only the one of ones."""
        return [] if self.columns is None else [self.columns[column] for column in columns]

    @property
    def codes(self) -> Ints:
        """Each row's cell."""
        return np.broadcast_to(CELL(0), self.rows) if self.cells is None else self.cells

    def keys(self, rows: slice) -> Ints:
        """Return the cells of some rows, as indexes."""
        return self.codes[rows].astype(np.intp, copy=False)

    def to_nodes(self, table: Floats) -> Floats:
        """Carry the last axis of a table from the cells to the nodes."""
        return table if self.basis is None else table @ self.basis

    def to_cells(self, values: Floats) -> Floats:
        """Carry the last axis of node values to the cells."""
        return values if self.basis is None else values @ self.basis.T

    def dense(self, rows: slice) -> Floats:
        """Return some rows of the design."""
        return self._whole if rows.stop - rows.start == self.rows else self._dense(rows)

    @cached_property
    def _whole(self) -> Floats:
        return self._dense(slice(0, self.rows))

    def _dense(self, rows: slice) -> Floats:
        if self.cells is None and self.columns is not None:
            return self.columns[:, rows].T
        shares = dense((np.eye(self.count) if self.basis is None else self.basis)[self.keys(rows)])
        if self.columns is None:
            return shares
        return (self.columns[:, rows].T[:, :, None] * shares[:, None]).reshape(len(shares), -1)

    def sparse(self) -> Any:
        """Return the whole design as a sparse matrix, with its corrections."""
        from scipy.sparse import csr_array, hstack

        if self.basis is None:
            return csr_array(self.dense(slice(0, self.rows)))
        keys = self.keys(slice(0, self.rows))
        shares = csr_array(self.basis)[keys]
        for away, slope in self.corrections:
            shares = shares + csr_array(slope)[keys].multiply(away[:, None])
        if self.columns is None:
            return shares
        return hstack([shares.multiply(column[:, None]) for column in self.columns], format="csr")

    def tally(self, values: Floats, power: int = 1, away: Floats | None = None) -> Floats:
        """Sum `values`, times a power of each column and any distance, within each cell."""
        correction, codes = None if away is None else (away, 1), self.codes
        each = ([values, *self.factors(*[column] * power)] for column in range(self.width))
        return np.array(
            [tabulate(self.count, codes, factors, correction=correction) for factors in each]
        )

    def sums(self, values: Floats) -> Floats:
        """Multiply a vector over the rows by the transposed design."""
        if self.cells is None and self.columns is not None:
            return np.einsum("kn,n->k", self.columns, values)
        corrected = (self.tally(values, away=away) @ slope for away, slope in self.corrections)
        return (self.to_nodes(self.tally(values)) + sum(corrected)).ravel()

    def within_cells(self, weights: Floats) -> Floats:
        """Return the information in the rows' `corrections`, which `cross` leaves out.

        Without it, two rows of one cell could show a slope about which nothing seemed known.
        """
        total = np.zeros((self.width, self.nodes, self.width, self.nodes))
        pairs = [(one, other) for one, other in _column_pairs(self, self) if one <= other]
        for (away, slope), (one, other) in product(self.corrections, pairs):
            factors = [weights, *self.factors(one, other)]
            table = tabulate(self.count, self.codes, factors, correction=(away, 2))
            total[one, :, other] += dense((slope.T * table) @ slope)
            total[other, :, one] = total[one, :, other]
        return total.reshape(self.size, self.size)

    def tables(self, coefficients: Floats) -> list[Floats]:
        """Return what `add_to` reads: the value in each cell, and the slope in each index."""
        values = coefficients.reshape(self.width, self.nodes)
        return [self.to_cells(values), *(values @ slope.T for _, slope in self.corrections)]

    def add_to(self, total: Floats, tables: list[Floats], rows: slice) -> None:
        """Add to `total` some rows of the design, times the coefficients behind `tables`."""
        if self.cells is None and self.columns is not None:
            total[rows] += np.einsum("kn,k->n", self.columns[:, rows], tables[0][:, 0])
            return
        for column, (levels, *slopes) in enumerate(zip(*tables, strict=True)):
            corrections = [
                (away, slope) for (away, _), slope in zip(self.corrections, slopes, strict=True)
            ]
            factor = None if self.columns is None else self.columns[column]
            add_read(total, rows, self.codes, levels, corrections, factor)


@dataclass(frozen=True, eq=False, kw_only=True)
class SparsePlacement(Placement):
    """Constant columns that are held sparse. In a pair of placements, it is on the right."""

    stack: Stack

    has_cells = False

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.stack)

    def _dense(self, rows: slice) -> Floats:
        return self.stack[rows].parts.T @ self.stack.mixed(np.eye(self.width + 1)).T

    def sums(self, values: Floats) -> Floats:
        """Multiply a vector over the rows by the transposed design."""
        return self.stack.sums(values)

    def add_to(self, total: Floats, tables: list[Floats], rows: slice) -> None:
        """Add to `total` some rows of the design, times the coefficients behind `tables`."""
        total[rows] += self.stack[rows].combine(tables[0][:, 0])

    def crossed_with(self, left: Placement, weights: Floats) -> Floats:
        """Return ``left' diag(weights) self``."""
        if left is self:
            return self.stack.gram(weights)
        if not left.has_cells:
            return _dense_cross(left, self, weights)
        from scipy.sparse import csr_array

        rows, parts = slice(0, self.rows), []
        for column in range(left.width):
            loaded = np.array(left.times(column, weights, rows))
            members = csr_array(
                (loaded, left.keys(rows), np.arange(self.rows + 1)), (self.rows, left.count)
            )
            parts.append(self.stack.mixed(left.to_nodes((self.stack.parts @ members).toarray())).T)
        return np.vstack(parts)


def place_constants(problem: Problem) -> Placement:
    """Put every row in one cell, with the constant columns."""
    if stack := problem.sparse_constants:
        return SparsePlacement(problem.count, None, 1, stack=stack)
    return Placement(problem.count, None, 1, None, problem.constant_columns)


def _column_pairs(left: Placement, right: Placement) -> list[tuple[int, int]]:
    """List the pairs of columns that share a row. Those of two levels of a factor never do."""
    if min(left.width, right.width) < FEW_COLUMNS or not (left.has_cells and right.has_cells):
        return list(product(range(left.width), range(right.width)))
    assert left.columns is not None and right.columns is not None
    shared = np.zeros((left.width, right.width))
    for rows in chunks(left.rows):
        one, other = (
            (part[:, rows] != 0).astype(np.float32) for part in (left.columns, right.columns)
        )
        shared += one @ other.T
    return [(one, other) for one, other in np.argwhere(shared).tolist()]


def _is_tabled(left: Placement, right: Placement, pairs: int) -> bool:
    """Tell whether tables of cells are quicker than the dense designs."""
    if not (left.has_cells and right.has_cells):
        return False
    if any(not isinstance(part.basis, np.ndarray | None) for part in (left, right)):
        return left.cells is right.cells or left.count * right.count < MOST_TABLED
    rows, cells = left.rows, left.count * (1 if left.cells is right.cells else right.count)
    products = left.nodes * right.nodes if left.cells is right.cells else right.nodes
    by_table = TALLY_COST * rows + cells * (2 + PRODUCT_COST * products) + 5000
    by_rows = float(rows * (right.size + min(left.size, right.size)))
    if left.basis is not None or left.cells is None:
        by_rows += rows * left.size * (0.5 + PRODUCT_COST * right.size)
    return pairs * by_table < by_rows


def _cell_pairs(left: Placement, right: Placement) -> Iterator[tuple[slice, Ints]]:
    """Yield chunks of rows, each with its places in the table of both placements' cells."""
    for rows in chunks(left.rows, ROWS_AT_ONCE):
        keys = left.keys(rows)
        yield rows, keys if left.cells is right.cells else keys * right.count + right.keys(rows)


def _dense_chunks(left: Placement, right: Placement) -> Iterator[slice]:
    widest = right.size if left.basis is None and left.cells is not None else left.size
    return chunks(left.rows, max(DENSE_ENTRIES // max(widest, right.size, 1), 2048))


def cross(left: Placement, right: Placement, weights: Floats) -> Floats:
    """Return ``left' diag(weights) right``. Only `left` may be a factor with very many levels."""
    if isinstance(right, SparsePlacement):
        return right.crossed_with(left, weights)
    if not _is_tabled(left, right, len(pairs := _column_pairs(left, right))):
        return _dense_cross(left, right, weights)
    same = left.cells is right.cells
    total = np.zeros((left.width, left.nodes, right.width, right.nodes))
    for one, other in pairs:
        if left is right and other < one:
            total[one, :, other] = total[other, :, one].T
            continue
        factors = [weights, *left.factors(one), *right.factors(other)]
        inner = None if same or right.cells is None else (right.cells, right.count)
        table = tabulate(left.count, left.codes, factors, inner)
        if same:
            half = np.diag(table) if right.basis is None else right.basis * table[:, None]
        else:
            half = right.to_nodes(table.reshape(left.count, right.count))
        total[one, :, other] = dense(left.to_nodes(half.T)).T
    return total.reshape(left.size, right.size)


def _dense_cross(left: Placement, right: Placement, weights: Floats) -> Floats:
    total = np.zeros((left.size, right.size))
    for rows in _dense_chunks(left, right):
        if left.basis is None and left.cells is not None:
            loaded = right.dense(rows).T * left.times(0, weights[rows], rows)
            total += sum_by_group(loaded, left.keys(rows), left.count).T
        elif left is right and weights[rows].min(initial=0.0) >= 0:
            # A matrix times its own transpose takes half the work.
            roots = left.dense(rows) * np.sqrt(weights[rows, None])
            total += roots.T @ roots
        else:
            one, other = sorted((left.dense(rows), right.dense(rows)), key=np.size)
            part = (one.T * weights[rows]) @ other
            total += part if left.size <= right.size else part.T
    return total


def forms(left: Placement, right: Placement, matrix: Floats) -> Floats:
    """Return ``left row @ matrix @ right row`` for each row."""
    found = np.zeros(left.rows)
    if not _is_tabled(left, right, len(pairs := _column_pairs(left, right))):
        for rows in _dense_chunks(left, right):
            own = left.dense(rows)
            second = own if left is right else right.dense(rows)
            found[rows] = np.einsum("nk,nk->n", own @ matrix, second)
        return found
    by_column = matrix.reshape(left.width, left.nodes, right.width, right.nodes)
    for one, other in pairs:
        half = left.to_cells(by_column[one, :, other].T).T
        if left.cells is not right.cells:
            table = right.to_cells(half).ravel()
        else:
            table = np.diag(half) if right.basis is None else (right.basis * half).sum(axis=1)
        for rows, keys in _cell_pairs(left, right):
            found[rows] += right.times(other, left.times(one, table.take(keys), rows), rows)
    return found
