"""What a kind of smooth term must say of itself.

A term is ``f(x) = sum_k B_k(x) theta_k``, with a Gaussian prior on theta. By default theta_k is the
value of f at a node, so the basis functions B_k add up to 1, and the first and last nodes span the
data. A grid whose coefficients are something else overrides what rests on that. A kind says

    its basis          `grid_type`, `first_grid`
    its priors         `priors`
    how it grows       `nodes_wanted`, `finer`, `split`; `needs_bands`, `banded_grid`, `coarser`
    its constraints    `shape`, `constraints`
    its hypotheses     `lines`, `alternatives`; `null_shapes`, `beyond`, `degrees`
    where it is drawn  `box`, `lattice`
    what is saved      `name`, `periods`, `isotropic`, `pin`, `shape`

Only `name`, `grid_type`, `first_grid` and `priors` have no default. A kind holds no rows: it knows
them by the `summaries` of its indexes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import ClassVar, Protocol

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..kernels.grid import Grid, crossed
from .priors import Priors
from .quantiles import QuantileSummary, Summaries, wrap

# Up to this many rows, each lies exactly where it is.
EXACT_ROWS = 1200
# Cells along a curve. Tables of two terms' cells then stay in cache.
CELLS = 256
# Within a cell a term is read as straight, so there are at least so many to an interval.
CELLS_PER_INTERVAL = 2


class NodeFit(Protocol):
    """The present fit of the curves on one grid. Each array is (curves, nodes)."""

    def edfs(self) -> Floats:
        """Return each node's share of the degrees of freedom."""

    def rows(self) -> float:
        """Return the number of rows."""

    def totals(self) -> list[float]:
        """Return each curve's degrees of freedom."""

    def values(self) -> Floats:
        """Return the estimates."""

    def errors(self) -> Floats:
        """Return their standard errors."""

    def priors(self) -> list[Priors]:
        """Return each curve's priors, with any parameters that were estimated for it."""


@dataclass(frozen=True)
class Kind(ABC):
    """A kind of smooth term."""

    # For each index, the length of its cycle, if it has one.
    periods: tuple[float | None, ...] = (None,)
    # Whether all indexes are in one unit, and so share one length of correlation.
    isotropic: bool = False
    # The point at which the term is zero. Without one, it averages zero over the rows.
    pin: tuple[float, ...] | None = None
    # Whether the indexes are matrices, and the term is the sum over their columns.
    summed: bool = False
    # The names of the shapes that its curves must have.
    shape: tuple[str, ...] = ()

    # By which a file finds the kind again, and a formula asks for it: ``s(x, bs="name")``.
    name: ClassVar[str]
    # The basis: a grid reads node values at any points.
    grid_type: ClassVar[type[Grid]]
    # The number of indexes, and whether they may have periods.
    dimension: ClassVar[int] = 1
    takes_periods: ClassVar[bool] = False
    # Rows are summed in about this many cells along each index, unless there are as few as this.
    cells: ClassVar[int] = CELLS
    unbinned_rows: ClassVar[int] = 0
    # Whether there are no cells, and the basis is worked out at each row when it is needed.
    by_rows: ClassVar[bool] = False
    # More nodes than this for each value of an index would add nothing.
    nodes_per_value: ClassVar[int] = 1
    # The highest degree among the alternatives of a test.
    highest_degree: ClassVar[int] = 8

    @property
    def directions(self) -> int:
        """The number of indexes along which the term is drawn."""
        return len(self.periods)

    @property
    def is_curve(self) -> bool:
        """Whether the term is drawn along one index of numbers."""
        return self.directions == 1

    @property
    def can_be_constant(self) -> bool:
        """Whether a constant is among the term's shapes, and is the same in every row."""
        return True

    @property
    def has_level(self) -> bool:
        """Whether the term brings its columns to the constants, which carry its level."""
        return self.can_be_constant and self.pin is None

    # The basis.

    def most_edf(self, size: float) -> float:
        """Return the limit that a basis of some `size` puts on the degrees of freedom."""
        return size - 1.0

    def grid(self, nodes: tuple[Floats, ...], straight: bool = False) -> Grid:
        """Return the basis on some nodes."""
        return self.grid_type(nodes, self.periods, straight)

    @abstractmethod
    def first_grid(self, summaries: Summaries, rows: float) -> Grid:
        """Lay enough nodes for a usual curve, if it rests on so many rows."""

    def wrapped(self, indexes: tuple[Floats, ...]) -> tuple[Floats, ...]:
        """Give one value of each index to all rows that are in the same place."""
        return tuple(map(wrap, indexes, self.periods))

    def cell_edges(
        self, grid: Grid, axis: int, summary: QuantileSummary, rows: int
    ) -> tuple[Floats, bool]:
        """Return where the cells of one index begin, and whether each holds one value alone."""
        breaks, values = grid.breaks(axis), summary.values
        # A table of two curves' cells should cost less than the rows that fill it.
        cells = min(self.cells, max(int(0.4 * rows**0.5), CELLS // 2))
        parts = max(cells // len(breaks), CELLS_PER_INTERVAL)
        most = max(self.cells, parts * len(breaks))
        if summary.complete and (len(values) <= most or rows <= EXACT_ROWS):
            return np.append(values[0], values[:-1] + np.diff(values) / 2), True
        if (period := self.periods[axis]) is not None:
            breaks = np.concatenate([breaks[-1:] - period, breaks, breaks[:1] + period])
        steps = np.arange((len(breaks) - 1) * parts) / parts
        edges = np.interp(steps, np.arange(len(breaks)), breaks)
        return np.unique(edges.clip(*summary.ends)), False

    def split_cells(self, edges: Floats, summary: QuantileSummary, parts: int) -> Floats:
        """Cut each cell into `parts`, for very many rows, if the kind can afford that."""
        return edges

    def taylor(self, grid: Grid, values: Floats) -> list[Floats]:
        """Return (nodes, curves) values and, along one index, their further Taylor coefficients."""
        powers = [values]
        for power in range(1, 4) if self.is_curve else ():
            powers.append(grid.slopes @ powers[-1] / power)
        return powers

    def reading_error(self, grid: Grid, values: Floats) -> Floats:
        """Bound what nodes and cells miss of smooth curves, beside each (curves, nodes) value."""
        return np.zeros(values.shape)

    def degree_beyond(self, grid: Grid, taylor: list[Floats]) -> int:
        """Return the degree of the polynomial that goes on from the grid's `end_nodes`."""
        return min(len(taylor) - 1, 1)

    # The priors.

    @abstractmethod
    def priors(self, grid: Grid, summaries: Summaries) -> Priors:
        """Return the candidate priors of the node values."""

    def constraints(self, grid: Grid) -> Floats:
        """Return D, where a curve has the kind's `shape` if ``D theta >= 0``."""
        return np.zeros((0, grid.size))

    # Growth. By default the first nodes are kept. None always means that a grid stays as it is.

    def is_resolved(self, grid: Grid, summaries: Summaries) -> bool:
        """Tell whether every value of the index is a node, or there are nodes enough for that."""
        pairs = zip(grid.nodes, summaries, strict=True)
        return all(
            index.complete and self.nodes_per_value * len(index.values) <= len(nodes)
            for nodes, index in pairs
        )

    def nodes_wanted(self, grid: Grid, edfs: Floats) -> Floats:
        """Return the nodes on a side that each curve's degrees of freedom call for, or 0."""
        return np.zeros(len(edfs))

    def residual_edges(self, summaries: Summaries, rows: int) -> Floats | None:
        """Return where the cells begin in which residuals are searched for finer structure."""
        return None

    def finer(self, grid: Grid, summaries: Summaries, wanted: Floats) -> Grid | None:
        """Return a finer grid for some curves, each of which has `wanted` nodes on a side."""
        return None

    def split(self, grid: Grid, summaries: Summaries, fit: NodeFit) -> Grid | None:
        """Return a grid with further nodes just where the curves are sharp."""
        return None

    def is_outgrown(self, grid: Grid, summaries: Summaries, fit: NodeFit) -> bool:
        """Tell whether a grid that cannot be `split` is too coarse for its curves."""
        return False

    def needs_bands(self, summaries: Summaries, wanted: Floats) -> Flags:
        """Flag the curves that want so many nodes that they should take a banded prior."""
        return np.zeros(len(wanted), dtype=bool)

    def banded_grid(self, grid: Grid | None, summaries: Summaries, wanted: Floats) -> Grid | None:
        """Do as `finer` does for curves with banded priors, which may have no such `grid` yet."""
        return None

    def coarser(self, summaries: Summaries, count: int) -> Grid | None:
        """Lay about `count` nodes, for curves that took a `banded_grid` and do not need it."""
        return None

    # The hypotheses: that the term is zero, constant, or a sum of its `lines`.

    def lines(self, points: tuple[Floats, ...]) -> list[Floats]:
        """Return, at some points, the indexes along which the term can be a straight line."""
        return [at for at, period in zip(points, self.periods, strict=True) if period is None]

    def null_shapes(self, grid: Grid, null: str) -> list[Floats]:
        """Return the node values of the shapes that a null leaves free, besides any level."""
        return self.lines(grid.points) if null == "linear" else []

    def beyond(self, grid: Grid, summaries: Summaries, degree: int, null: str) -> Floats:
        """Return the `alternatives` to a null."""
        return self.alternatives(grid, summaries, degree, null == "linear")

    def alternatives(self, grid: Grid, summaries: Summaries, degree: int, linear: bool) -> Floats:
        """Return the (nodes, shapes) that a test looks for, the smoothest first.

        The null is a constant or, if `linear`, the lines. What it all but holds is left out.
        """
        degree = min(degree, self.highest_degree)
        sides = [_waves(*pair, degree) for pair in zip(summaries, grid.nodes, strict=True)]
        shapes = []
        for powers in sorted(product(range(degree + 1), repeat=len(sides)), key=sum):
            straight = sum(powers) == 1 and self.periods[powers.index(1)] is None
            if 0 < sum(powers) <= degree and not (linear and straight):
                along = [side[power] for side, power in zip(sides, powers, strict=True)]
                shapes.append(reduce(np.outer, along).ravel())
        return np.array(shapes).T

    def degrees(self, grid: Grid, degree: int) -> Ints:
        """Return the degrees of the `alternatives` to a constant."""
        degree = min(degree, self.highest_degree)
        totals = np.indices((degree + 1,) * self.directions).sum(axis=0).ravel()
        return np.sort(totals[(totals > 0) & (totals <= degree)])

    # Drawing.

    def box(self, grid: Grid) -> Floats:
        """Return the ends of each index: those of the data, or of one whole period."""
        pairs = zip(grid.nodes, grid.periods, strict=True)
        return np.array([(0.0, period) if period else nodes[[0, -1]] for nodes, period in pairs])

    def lattice(self, grid: Grid, side: int) -> tuple[Floats, ...]:
        """Return the points at which to draw, about `side` of them along each index."""
        return crossed([np.linspace(low, high, side) for low, high in self.box(grid)])


def _waves(summary: QuantileSummary, nodes: Floats, degree: int) -> Floats:
    """Return (shapes, nodes) that grow rougher from the constant."""
    if summary.period is None:
        ranks = np.interp(nodes, summary.values, summary.ranks)
        return np.polynomial.legendre.legvander(2 * ranks - 1, degree).T
    steps = np.arange(degree + 1)[:, None]
    return np.cos(2 * np.pi * ((steps + 1) // 2 * nodes / summary.period - steps % 2 / 4))
