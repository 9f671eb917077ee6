"""Open curves, cycles and surfaces: local cubics through node values, under stationary kernels."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from ..arrays import Flags, Floats
from ..kernels.grid import Grid
from .kernels import Kernels, StretchedKernels
from .kind import CELLS_PER_INTERVAL, EXACT_ROWS, Kind, NodeFit
from .quantiles import QuantileSummary, Summaries
from .spacing import blended_nodes, even_nodes, regular_nodes, with_nodes_in_gaps

# Each candidate kernel costs a dense eigendecomposition, so past this many nodes a curve takes a
# banded prior if it can. These are the most nodes without one, on a surface, and with one.
BANDED_FROM, MOST_DENSE, MOST_ON_SURFACE, MOST_BANDED = 150, 600, 676, 4000
# The fewest and most nodes that a curve begins with.
FIRST_NODES = (20, 40)
# New nodes are worth laying only if there are this many times as many.
LEAST_GROWTH = 1.1
# The finest cells in which residuals are summed.
FINEST_CELLS = 4096
# In standard errors: what reading a curve between its nodes may miss.
TOLERATED = 0.1
# A slope at an end that is this many times the curve's height over its length is a passing wiggle.
STEEPEST = 15.0


class _Cubics(Kind):
    """What the three kinds share."""

    grid_type = Grid
    takes_periods = True
    kernels: ClassVar[type[Kernels]] = Kernels
    # With this many degrees of freedom for each node, a side needs `growth` times its nodes.
    crowded: ClassVar[float]
    growth: ClassVar[float]
    # A stretch without nodes is at most this many times the mean spacing, so a band grows in it.
    widest_gap: ClassVar[float]

    def priors(self, grid: Grid, summaries: Summaries) -> Kernels:
        return self.kernels(grid, summaries, self.isotropic)

    def nodes_wanted(self, grid: Grid, edfs: Floats) -> Floats:
        return np.where(edfs >= self.crowded * grid.size, self.growth * max(grid.shape), 0.0)

    def _laid(self, summaries: Summaries, counts: tuple[int, ...]) -> Grid:
        """Lay about `counts` nodes half by distance and half by rank, and some in any gap."""
        sides = zip(even_nodes(summaries, counts), summaries, counts, strict=True)
        return self.grid(tuple(with_nodes_in_gaps(*side, self.widest_gap) for side in sides))


class _Curve(_Cubics):
    """A term with one index."""

    crowded, growth, widest_gap = 0.36, 1.7, 2.5
    most_dense: ClassVar[int] = MOST_DENSE

    def first_grid(self, summaries: Summaries, rows: float) -> Grid:
        return self._laid(summaries, (int(np.clip(6.3 * rows**0.2, *FIRST_NODES)),))

    def split_cells(self, edges: Floats, summary: QuantileSummary, parts: int) -> Floats:
        closed = np.append(edges, max(summary.period or summary.ends[1], edges[-1]))
        steps = np.arange(len(edges) * parts) / parts
        return np.unique(np.interp(steps, np.arange(len(closed)), closed))

    def residual_edges(self, summaries: Summaries, rows: int) -> Floats:
        return blended_nodes(summaries[0], min(FINEST_CELLS, max(rows // 2, 2)))

    def reading_error(self, grid: Grid, values: Floats) -> Floats:
        """A cell of width w reads a curve as straight, and misses about ``f'' w^2 / 27``."""
        nodes, bends = grid.nodes[0], grid.slopes @ (grid.slopes @ values.T)
        in_cells = np.abs(bends.T) * (np.gradient(nodes) / CELLS_PER_INTERVAL) ** 2 / 27
        return in_cells + _missed_by_cubics(nodes, values)

    def finer(self, grid: Grid, summaries: Summaries, wanted: Floats) -> Grid | None:
        count = self._affordable(summaries[0], wanted, self.most_dense)
        return _grown(grid, count, lambda: self._laid(summaries, (count,)))

    def _useful(self, summary: QuantileSummary, wanted: Floats) -> Floats:
        """Limit the nodes that curves want by the number of values that their index has."""
        values = len(summary.values) if summary.complete else np.inf
        return np.minimum(wanted, self.nodes_per_value * values)

    def _affordable(self, summary: QuantileSummary, wanted: Floats, most: int) -> int:
        """Count the nodes of a grid for some curves, which may have `most` values among them."""
        return int(min(self._useful(summary, wanted).max(), max(most // len(wanted), BANDED_FROM)))


class Cycle(_Curve):
    """A curve whose ends meet."""

    name = "cycle"


class OpenCurve(_Curve):
    """A curve with two ends."""

    name = "curve"
    kernels = StretchedKernels

    def _through(self, breaks: Floats) -> Grid:
        """Return the basis whose cubics join at some values of the index."""
        return self.grid((breaks,))

    def degree_beyond(self, grid: Grid, taylor: list[Floats]) -> int:
        """Go on straight beyond the ends, unless a curve is so steep there that it is held."""
        rises = np.abs(taylor[1][[0, -1]]).max(axis=0) * np.ptp(grid.nodes[0])
        return int((rises <= STEEPEST * np.ptp(taylor[0], axis=0)).all())

    def needs_bands(self, summaries: Summaries, wanted: Floats) -> Flags:
        return self._useful(summaries[0], wanted) > BANDED_FROM

    def banded_grid(self, grid: Grid | None, summaries: Summaries, wanted: Floats) -> Grid | None:
        count = self._affordable(summaries[0], wanted, MOST_BANDED)

        def lay() -> Grid:
            return self.grid((regular_nodes(summaries[0], count),))

        return lay() if grid is None else _grown(grid, count, lay)

    def coarser(self, summaries: Summaries, count: int) -> Grid:
        return self._laid(summaries, (count,))

    def split(self, grid: Grid, summaries: Summaries, fit: NodeFit) -> Grid | None:
        """Split the intervals in which cubics may be off, if two inner nodes are crowded."""
        if not 5 <= grid.size <= BANDED_FROM:
            return None
        nodes, edfs = grid.nodes[0], fit.edfs()
        if (edfs[:, 1:-2] + edfs[:, 2:-1]).max(initial=0.0) < 2 * self.crowded:
            return None
        by_node = (_missed_by_cubics(nodes, fit.values()) / (fit.errors() + 1e-300)).max(axis=0)
        excess = np.maximum(by_node[1:], by_node[:-1]) / TOLERATED
        # Where nodes are as many as the values, more would show nothing.
        excess *= self.nodes_per_value * np.diff(summaries[0].values.searchsorted(nodes)) > 2
        if excess.max() < 1:
            return None
        parts = np.ceil((4 * excess) ** 0.25).clip(1, 3).astype(int)
        steps = np.append(0, parts.cumsum())
        return self._through(np.interp(np.arange(parts.sum() + 1), steps, nodes))


class Surface(_Cubics):
    """A term with two indexes, either of which may be a cycle."""

    name = "surface"
    dimension, highest_degree = 2, 3
    cells, unbinned_rows = 48, 2 * EXACT_ROWS
    crowded, growth, widest_gap = 0.3, 1.35, 3.5

    def first_grid(self, summaries: Summaries, rows: float) -> Grid:
        return self._laid(summaries, (int(min(max(3.2 * rows**0.15, 9), 20)),) * 2)

    def finer(self, grid: Grid, summaries: Summaries, wanted: Floats) -> Grid | None:
        growth = min(wanted.max() / max(grid.shape), (MOST_ON_SURFACE / grid.size) ** 0.5)
        if growth <= LEAST_GROWTH:
            return None
        finer = self._laid(summaries, tuple(int(growth * count) for count in grid.shape))
        return finer if LEAST_GROWTH < finer.size / grid.size < 1.5 * growth**2 else None


def _grown(grid: Grid, count: int, lay: Callable[[], Grid]) -> Grid | None:
    """Lay a grid of about `count` nodes, if that is a gain on the present one."""
    if count <= LEAST_GROWTH * grid.size:
        return None
    finer = lay()
    return finer if finer.size > grid.size else None


def _missed_by_cubics(nodes: Floats, values: Floats) -> Floats:
    """Estimate the error of interpolation beside each of (curves, nodes) values.

    Midway between nodes h apart, a cubic misses 9 h^4 / 16 times the fourth divided difference.
    """
    differences, along = values, (nodes - nodes[0]) / (nodes[-1] - nodes[0])
    for order in range(1, 5):
        differences = np.diff(differences) / (along[order:] - along[:-order])
    nearest = np.arange(-2, len(nodes) - 2).clip(0, len(nodes) - 5)
    return 9 / 16 * np.gradient(along) ** 4 * np.abs(differences[:, nearest])
