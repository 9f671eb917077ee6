"""The design of rows whose linear predictor changes with time, with no row repeated.

In cell m of time, row i has the predictor ``x_i'a + z_i'b_m``. The coefficients `a` are some of
the whole vector, and `b_m` reads the curves in time at the cell's centre.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..kernels.grid import Grid
from ..model.covariance import grid_rows
from ..model.levels import level_rows
from ..model.sparse import SparseRows
from ..model.terms import Term
from .problem import SurvivalProblem
from .risk_sets import Block, RiskSets, as_matrix

# Up to this many rows, time has several cells for each node. Beyond, it has one.
FEW_ROWS, CELLS_PER_NODE = 50_000, 2
# Up to this many entries, one dense design is quicker than several sparse ones.
DENSE_ENTRIES = 60_000
# The risk sets' mean rows are held for one cell at a time, in about this many numbers.
MEANS_AT_ONCE = 6_000_000


@dataclass(frozen=True)
class TimeCells:
    """The times that end all cells but the last, and each cell's mean time of an event."""

    edges: Floats
    centres: Floats


def cut_time(problem: SurvivalProblem, grids: Sequence[Grid]) -> TimeCells:
    """Lay cells about the nodes in time, so that they grow finer as the curves do."""
    sets, axes = problem.follow_up.risk_sets, list(map(problem.time_axis, problem.terms))
    sides = [grid.nodes[axis] for grid, axis in zip(grids, axes, strict=True) if axis is not None]
    if sides:
        nodes, parts = max(sides, key=len), CELLS_PER_NODE if problem.count <= FEW_ROWS else 1
        steps = (np.arange(parts * (len(nodes) - 1)) + 0.5) / parts
        edges = np.interp(steps, np.arange(len(nodes)), nodes)
        edges = sets.times if len(sets.times) <= len(edges) + 1 else edges
    else:
        size = sum(grid.size * term.width for grid, term in zip(grids, problem.terms, strict=True))
        at_once = MEANS_AT_ONCE // (size + len(problem.constants.names) + 1)
        edges = np.sort(sets.times[sets.ranks])[at_once::at_once]
    return _occupied(sets, edges)


def _occupied(sets: RiskSets, edges: Floats) -> TimeCells:
    """Merge each cell that has no event into the one before."""
    members = edges.searchsorted(sets.times)[sets.ranks]
    counts = np.bincount(members)
    used = np.flatnonzero(counts)
    centres = np.bincount(members, sets.times[sets.ranks])[used] / counts[used]
    return TimeCells(edges[used[1:] - 1], centres)


@dataclass(frozen=True, eq=False)
class TimeDesign:
    """Coefficients are in one vector: each smooth term's, the constants, the random effects."""

    count: int
    # The columns x, block after block, with the places of their coefficients.
    blocks: list[tuple[Ints, Block]]
    # The columns z as (columns, rows), and the (cells, columns, coefficients) map to each b_m.
    varying: Floats
    to_cells: Floats

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.to_cells.shape[2]

    @property
    def steady_places(self) -> Ints:
        """The places of the coefficients of all the columns x."""
        return np.concatenate([np.zeros(0, dtype=np.intp), *(at for at, _ in self.blocks)])

    def steady(self, coefficients: Floats) -> Floats:
        """Return ``x'a`` for each row: for one vector of coefficients, or columns of them."""
        total = np.zeros((self.count, *coefficients.shape[1:]))
        for places, block in self.blocks:
            total += as_matrix(block) @ coefficients[places]
        return total

    def steady_sums(self, values: Floats) -> Floats:
        """Multiply a vector over the rows, or columns of them, by the transpose of `steady`."""
        total = np.zeros((self.size, *values.shape[1:]))
        for places, block in self.blocks:
            total[places] = as_matrix(block).T @ values
        return total


def lay_rows(
    problem: SurvivalProblem, grids: Sequence[Grid], centres: Floats, extended: bool = False
) -> TimeDesign:
    """Place rows on the grids' nodes, or on the `extended` bases that reach beyond the ends."""
    count, everyone = problem.count, slice(0, problem.count)
    blocks: list[tuple[Ints, Block]] = []
    varying, maps, start = [np.zeros((0, count))], [], 0
    for term, grid in zip(problem.terms, grids, strict=True):
        columns, size = term.block.whitened(everyone), grid.extended_size if extended else grid.size
        places, start = start + np.arange(term.width * size), start + term.width * size
        if (axis := problem.time_axis(term)) is None:
            blocks.append((places, _steady_block(term, grid, columns, size)))
            continue
        own, to_cells = _varying_block(term, grid, axis, columns, centres, size)
        varying.append(own)
        maps.append((places, to_cells))
    if width := len(problem.constants.names):
        blocks.append((start + np.arange(width), problem.constants.whitened(everyone).T.copy()))
    start += width
    if len(blocks) > 1 and count * sum(len(places) for places, _ in blocks) < DENSE_ENTRIES:
        whole = [b.matrix().toarray() if isinstance(b, SparseRows) else b for _, b in blocks]
        blocks = [(np.concatenate([places for places, _ in blocks]), np.hstack(whole))]
    if problem.randoms:
        effects = level_rows(problem.randoms)
        blocks.append((start + np.arange(effects.size), effects))
        start += effects.size
    to_cells, first = np.zeros((len(centres), sum(map(len, varying)), start)), 0
    for places, own in maps:
        to_cells[:, first : first + own.shape[1], places] = own
        first += own.shape[1]
    return TimeDesign(count, blocks, np.vstack(varying), to_cells)


def _steady_block(term: Term, grid: Grid, columns: Floats, size: int) -> Block:
    points = term.indexes
    if term.kind.by_rows:
        return grid_rows(grid, points, columns).values
    if size < grid.extended_size:
        points = (points[0].clip(*grid.nodes[0][[0, -1]]),)
    rows = grid_rows(grid, points, columns)
    column, place = np.divmod(rows.places.astype(np.int32), np.int32(grid.extended_size))
    return SparseRows(column * np.int32(size) + place, rows.values, size * term.width)


def _varying_block(
    term: Term, grid: Grid, axis: int, columns: Floats, centres: Floats, size: int
) -> tuple[Floats, Floats]:
    """Return a term's columns z, and the map from its coefficients to theirs in each cell.

    A term in time and other indexes has a column for each basis function of those others.
    """
    basis, reading = grid.split_at(axis, centres, term.indexes)
    reading = np.pad(reading, ((0, 0), (0, 0), (0, size - grid.size)))
    columns = (columns[:, None] * basis).reshape(-1, columns.shape[1])
    return columns, np.array([np.kron(np.eye(term.width), one) for one in reading])
