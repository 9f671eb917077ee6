"""The loops over the rows: find their cells, add them into a table, and read them back out."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import CHUNK, Floats, Ints, chunks, is_uniform
from ..kernels.mesh import LOOKUP_CELLS, locate

ROWS_AT_ONCE = 4 * CHUNK
# From so many rows a fit saves about the second that loading numba costs.
COMPILED_ROWS = 1_000_000
# The compiled loops take these types alone, so that each is compiled once.
CELL, AWAY = np.uint16, np.float32


def _compiles(rows: int, cells: Sequence[Ints | None], away: Floats | None) -> bool:
    small = all(one is None or one.dtype == CELL for one in cells)
    return rows >= COMPILED_ROWS and small and (away is None or away.dtype == AWAY)


def _plain(values: Floats | None, kind: Any = float) -> Floats:
    """Return a contiguous, read-only vector, which to numba is always the same type."""
    view = np.ascontiguousarray(() if values is None else values, kind).view()
    view.flags.writeable = False
    return view


def cells_of(edges: Floats, index: Floats) -> Ints:
    """Find each row's cell, in as little memory as the cells allow."""
    if len(index) <= ROWS_AT_ONCE:
        return locate(edges, index)
    cells = np.empty(len(index), dtype=np.promote_types(np.min_scalar_type(len(edges)), CELL))
    if len(edges) > 1 and _compiles(len(index), [cells], None):
        from .compiled import find_cells

        scale = LOOKUP_CELLS / (edges[-1] - edges[0])
        steps = np.minimum((edges[1:] - edges[0]) * scale, LOOKUP_CELLS).astype(np.intp)
        firsts = steps.searchsorted(np.arange(LOOKUP_CELLS + 2))
        find_cells(cells, _plain(edges), _plain(firsts, np.int32), float(scale), _plain(index))
        return cells
    for rows in chunks(len(index), 2 * ROWS_AT_ONCE):
        cells[rows] = locate(edges, index[rows])
    return cells


def tabulate(
    count: int,
    cells: Ints,
    factors: Sequence[Floats],
    inner: tuple[Ints, int] | None = None,
    correction: tuple[Floats, int] | None = None,
) -> Floats:
    """Sum the product of up to three `factors` within each of `count` cells.

    `inner` is a second set of cells with their number, which divides each of the first.
    `correction` is a distance with its power, by which the rows are multiplied too.
    """
    (within, stride), (away, power) = inner or (None, 1), correction or (None, 0)
    scale = math.prod(one[0] for one in factors if is_uniform(one))
    varying, table = [one for one in factors if not is_uniform(one)], np.zeros(count * stride)
    if _compiles(len(cells), (cells, within), away):
        from .compiled import add_rows

        three = tuple(map(_plain, [*varying, None, None, None][:3]))
        keys = _plain(cells, CELL), _plain(within, CELL)
        add_rows(table, *keys, int(stride), three, _plain(away, AWAY), power)
        return scale * table
    for rows in chunks(len(cells), max(ROWS_AT_ONCE, 2 * len(table))):
        places, loaded = cells[rows].astype(np.intp, copy=False), None
        for one in varying if away is None else varying + [away] * power:
            loaded = one[rows] if loaded is None else loaded * one[rows]
        places = places if within is None else places * stride + within[rows]
        table += np.bincount(places, loaded, len(table))
    return scale * table


def add_read(
    total: Floats,
    rows: slice,
    cells: Ints,
    levels: Floats,
    corrections: Sequence[tuple[Floats, Floats]],
    factor: Floats | None,
) -> None:
    """Add to some rows their cell's level plus each distance times its slope, times `factor`."""
    away, slopes = corrections[0] if corrections else (None, None)
    if len(corrections) < 2 and _compiles(len(cells), (cells,), away):
        from .compiled import add_cells

        away, factor = (None if one is None else one[rows] for one in (away, factor))
        tables = _plain(cells[rows], CELL), _plain(levels), _plain(slopes)
        add_cells(total[rows], *tables, _plain(away, AWAY), _plain(factor))
        return
    places = cells[rows].astype(np.intp, copy=False)
    part = levels.take(places)
    for away, slopes in corrections:
        part += slopes.take(places) * away[rows]
    total[rows] += part if factor is None else part * factor[rows]
