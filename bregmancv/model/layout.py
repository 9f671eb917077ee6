"""A term's rows sorted along its index, with ties pooled where that loses nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, is_uniform, ones, take
from ..families import ModelFamily
from .basis import Basis


@dataclass(frozen=True)
class Rows:
    """What the window sums run over. `columns` is (columns, rows)."""

    index: Floats
    columns: Floats
    response: Floats
    weights: Floats
    offset: Floats | None = None


@dataclass(frozen=True)
class Layout:
    """The part of a sorted term that does not depend on the response."""

    # None if the rows were in order already.
    order: Ints | None
    index: Floats
    distinct: Floats
    # The values with more rows than there are columns, so that they can spare one.
    repeated: Floats
    columns: Floats
    weights: Floats
    intercept: bool
    # Rows that share an index value and all their columns form a cell.
    cell_of_row: Ints | None
    row_of_cell: Ints | None

    def sort(self, values: Floats) -> Floats:
        """Put per-row values (rows last) in the order of the index."""
        if self.order is None:
            return values
        return take(values, self.order) if values.ndim == 1 else values.take(self.order, axis=-1)

    def unsort(self, values: Floats) -> Floats:
        """Put sorted per-row values back in the order of the data."""
        if self.order is None:
            return values
        restored = np.empty_like(values)
        restored[..., self.order] = values
        return restored


def lay_out(index: Floats, columns: Sequence[Floats], basis: Basis, weights: Floats) -> Layout:
    """Sort a term's rows and find its ties."""
    order, ordered = _sort(index)
    white = basis.apply(columns, len(index), order)
    fresh = np.concatenate([[True], ordered[1:] != ordered[:-1]])
    distinct = ordered if fresh.all() else ordered[fresh]
    cells = _cells(fresh, white) if 2 * len(distinct) <= len(index) else (None, None)
    repeated = distinct[:0]
    if len(distinct) < len(index):
        repeated = distinct[np.diff(np.flatnonzero(fresh), append=len(index)) > len(white)]
    weights = take(weights, order)
    return Layout(order, ordered, distinct, repeated, white, weights, basis.intercept, *cells)


def _sort(index: Floats) -> tuple[Ints, Floats]:
    """Sort stably. Packing the row number under the value lets a plain, vectorised sort do it."""
    count, low = len(index), index.min()
    if count < 50000:
        order = np.argsort(index, kind="stable")
        return order, index[order]
    bits = count.bit_length()
    order = ((index - low) * (2.0 ** (62 - bits) / ((index.max() - low) or 1.0))).astype(np.int64)
    order <<= bits
    order |= np.arange(count)
    order.sort()
    order &= (1 << bits) - 1
    ordered = index.take(order)
    if (ordered[1:] < ordered[:-1]).any():
        mend = np.argsort(ordered, kind="stable")
        order, ordered = order.take(mend), ordered.take(mend)
    return order, ordered


def _cells(fresh: Floats, columns: Floats) -> tuple[Ints | None, Ints | None]:
    count = len(fresh)
    if len(np.unique(columns[-1, :: count // 2000 + 1])) > min(count // 4, 500):
        return None, None
    key = np.cumsum(fresh) - 1
    size = int(key[-1]) + 1
    for column in columns:
        values = np.unique(column)
        if len(values) == 1:
            continue
        if size * len(values) > 8 * count:
            return None, None
        key = key * len(values) + np.searchsorted(values, column)
        present = np.bincount(key) > 0
        key, size = (np.cumsum(present) - 1)[key], int(present.sum())
    if 2 * size > count:
        return None, None
    row_of_cell = np.empty(size, dtype=np.intp)
    row_of_cell[key] = np.arange(count)
    return key, row_of_cell


def absorb_offset(rows: Rows, family: ModelFamily) -> Rows:
    """Fold the offset into the response and weights, for the two families that allow it."""
    if rows.offset is None or family.form not in ("linear", "poisson"):
        return rows
    if family.form == "linear":
        return Rows(rows.index, rows.columns, rows.response - rows.offset, rows.weights)
    exposure = family.mean(rows.offset)
    weights = exposure * rows.weights[0] if is_uniform(rows.weights) else exposure * rows.weights
    return Rows(rows.index, rows.columns, rows.response / exposure, weights)


def pool_runs(rows: Rows, starts: Ints) -> Rows:
    """Replace each run of rows by one at their mean. The only column must be the intercept."""

    def total(values: Floats) -> Floats:
        if is_uniform(rows.weights):
            return np.add.reduceat(values, starts) * rows.weights[0]
        return np.add.reduceat(values * rows.weights, starts)

    counts = np.diff(starts, append=len(rows.index))
    weights = counts * rows.weights[0] if is_uniform(rows.weights) else total(ones(len(rows.index)))
    index = (total(rows.index) / weights).clip(rows.index[starts], rows.index[starts + counts - 1])
    return Rows(index, np.ones((1, len(starts))), total(rows.response) / weights, weights)


def pool_ties(
    layout: Layout, rows: Rows, extra: Floats | None = None
) -> tuple[Rows, Floats | None]:
    """Replace each cell by one row at its mean, which changes a Bregman loss by a constant.

    `extra` columns are averaged in the same way.
    """
    cell, first = layout.cell_of_row, layout.row_of_cell
    if cell is None or first is None or rows.offset is not None:
        return rows, extra
    weights = np.bincount(cell, rows.weights)

    def mean(values: Floats) -> Floats:
        return np.bincount(cell, rows.weights * values) / weights

    pooled = Rows(rows.index[first], rows.columns.take(first, axis=1), mean(rows.response), weights)
    return pooled, None if extra is None else np.array([mean(column) for column in extra])
