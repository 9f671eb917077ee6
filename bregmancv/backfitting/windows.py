"""Windows on a grid: how wide each is asked to be, and how wide it must be to say something."""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import numpy as np

from ..arrays import Floats, chunks
from ..model.estimates import Smoothing
from ..nodes.blocks import NodeBlock
from ..nodes.grids import MOST_EDF

# A window is widened until a typical row at its centre has no more leverage than this, over the
# root of the number of terms, since their leverages add up;
MOST_LEVERAGE = 0.6
# and, on a scale with no units, until the linear predictor there has no more variance than this.
MOST_VARIANCE = 2.0
# But only until it holds, for each of the polynomial's terms, so many times what a level alone
# would need. Past that it would give a far row the trend of the bulk, with a narrow band.
AMPLE = 4.0
# The widths tried, up to twice the distance to the furthest node.
WIDENINGS = 12
# With nodes at the values, any weight on the next ones fixes the slopes, and more would only blur.
TIED_MARGIN = 1.005


def offsets(points: Floats, centres: Floats, period: float | None) -> tuple[Floats, Floats]:
    """Return (centres, points) signed distances, and squared ones. On a cycle, as on a circle."""
    apart = points - centres[:, None]
    if period is None:
        return apart, apart * apart
    radius = period / (2 * np.pi)
    return radius * np.sin(apart / radius), (2 * radius * np.sin(apart / (2 * radius))) ** 2


def is_covering(block: NodeBlock, axis: int) -> bool:
    """Tell whether a surface's nodes are some of an index's values, as a covering grid's are."""
    nodes, values = block.grid.nodes[axis], block.term.summaries[axis].values
    on_surface = len(block.grid.nodes) > 1
    return on_surface and len(nodes) < len(values) and bool(np.isin(nodes, values).all())


@dataclass(frozen=True, eq=False)
class Geometry:
    """The nodes of a block as a local polynomial of one degree sees them."""

    block: NodeBlock
    degree: int
    aspect: float

    @cached_property
    def _offsets(self) -> list[tuple[Floats, Floats]]:
        points = self.block.grid.points
        return list(map(offsets, points, points, self.block.grid.periods))

    def length(self, by_axis: list[tuple[Floats, Floats]]) -> Floats:
        """Return the distances that offsets in each index make, in the units of the first."""
        squares = (square / self.aspect ** (2 * n) for n, (_, square) in enumerate(by_axis))
        return np.sqrt(sum(squares))

    @cached_property
    def distances(self) -> Floats:
        """Between the nodes, in the units of the first index."""
        return self.length(self._offsets)

    @cached_property
    def extents(self) -> list[float]:
        """The unit in which each index enters the polynomials."""
        return [float(np.ptp(nodes)) for nodes in self.block.grid.nodes]

    def monomials(self, by_axis: list[tuple[Floats, Floats]]) -> Floats:
        """Return the polynomial's terms at offsets, lowest first, as (centres, terms, points)."""
        ranges = (range(min(self.degree + 1, count)) for count in self.block.grid.shape)
        exponents = sorted((one for one in product(*ranges) if sum(one) <= self.degree), key=sum)
        centres, points = by_axis[0][0].shape
        powers = np.ones((centres, len(exponents), points))
        for place, each in enumerate(exponents):
            for power, (line, square), unit in zip(each, by_axis, self.extents, strict=True):
                if power % 2:
                    powers[:, place] *= line / unit
                if power > 1:
                    powers[:, place] *= (square / unit**2) ** (power // 2)
        return powers

    @cached_property
    def powers(self) -> Floats:
        """The polynomial's terms about each node, at every node."""
        return self.monomials(self._offsets)

    @cached_property
    def floor(self) -> Floats:
        """The narrowest window at each node that the nodes can describe."""
        grid, kernel = self.block.grid, self.block.term.kernel
        if self.block.exact:
            rank = min(self.powers.shape[1], grid.size) - 1
            return TIED_MARGIN / kernel.reach * np.partition(self.distances, rank)[:, rank]
        spacings = []
        for axis, nodes in enumerate(grid.nodes):
            steps = np.diff(nodes) / self.aspect**axis
            if is_covering(self.block, axis):
                # It skips gaps, in which there is nothing to describe.
                empty = np.diff(self.block.term.summaries[axis].values.searchsorted(nodes)) == 1
                steps[empty] = np.minimum(steps[empty], np.median(steps))
            spacings.append(np.maximum(np.append(steps, 0.0), np.append(0.0, steps)))
        widest = reduce(np.maximum.outer, spacings).ravel()
        return (max(self.degree, 1) + 0.5) * widest / kernel.breadth

    @cached_property
    def widest(self) -> Floats:
        """The width at each node past which widening would add little."""
        return 2 * self.distances.max(axis=1) / self.block.term.kernel.breadth

    @cached_property
    def _neighbours(self) -> tuple[Floats, Floats]:
        """From each node, the sorted distances to the cells, and the rows within each distance."""
        block = self.block
        distances = self.length(
            list(map(offsets, block.centres, block.grid.points, block.grid.periods))
        )
        order = np.argsort(distances, axis=1)
        return np.take_along_axis(distances, order, 1), np.cumsum(block.cell_rows[order], axis=1)

    def asked(self, smoothing: Smoothing) -> Floats:
        """Return the width that a bandwidth or span asks for at each node."""
        if not smoothing.nearest:
            return np.full(self.block.grid.size, float(smoothing.size))
        (distances, within), kernel = self._neighbours, self.block.term.kernel
        rank = max(int(smoothing.size * within[0, -1] + 1e-9), 1)
        widths = distances[np.arange(len(within)), (within < rank).sum(axis=1)]
        widths = np.maximum(widths, 1e-9 * self.extents[0])
        return widths / kernel.breadth if kernel.support > 1 else widths

    def kernel(self, widths: Floats, centres: Floats | slice = slice(None)) -> Floats:
        """Return (centres, windows, nodes) weights, for (centres, windows) widths."""
        return self.block.term.kernel(self.distances[centres, None] / widths[:, :, None])

    def _variances(self, widths: Floats, mass: Floats, centres: Floats | slice) -> Floats:
        powers = self.powers[centres]
        tests = (self.kernel(widths, centres) * mass)[:, :, None] * powers[:, None]
        moments = tests @ powers.swapaxes(1, 2)[:, None]
        sizes = np.sqrt(np.einsum("...ii->...i", moments)) + 1e-150
        moments = moments / sizes[..., None] / sizes[..., None, :] + 1e-9 * np.eye(sizes.shape[-1])
        inflation = np.linalg.inv(moments)[..., 0, 0]
        return np.minimum(inflation, AMPLE * powers.shape[1]) / sizes[..., 0] ** 2

    def least(self, asked: Floats, mass: Floats) -> Floats:
        """Widen windows until, were `mass` each node's information, no variance passed 1."""
        widest = self.widest
        least = np.minimum(np.maximum(asked, self.floor), widest)
        first = self._variances(least[:, None], mass, slice(None))[:, 0]
        thin, widened = np.flatnonzero((first > 1) & (least < widest)), np.zeros(len(least))
        if not len(thin):
            return self.floor
        for part in chunks(len(thin), 2**19 // (WIDENINGS * self.powers[0].size)):
            nodes = thin[part]
            ratio = (widest / least)[nodes] ** (1 / WIDENINGS)
            tried = least[nodes, None] * ratio[:, None] ** np.arange(1, WIDENINGS + 1)
            excess = np.log(np.column_stack([first[nodes], self._variances(tried, mass, nodes)]))
            excess[:, -1] = np.minimum(excess[:, -1], 0.0)
            step = np.argmax(excess <= 0, axis=1)
            before, after = (excess[np.arange(len(nodes)), at] for at in (step - 1, step))
            widened[nodes] = least[nodes] * ratio ** (step - 1 + before / (before - after))
        # A window reaches as far as those inside it do, so that the curve has no jumps.
        distances = self.distances[:, thin]
        inside = (2 - distances / np.maximum(least, widened)[:, None]).clip(0.0, 1.0)
        reached = (inside * (widened[thin] - distances)).max(axis=1)
        return np.maximum(reached, self.floor)


def geometry_of(block: NodeBlock, degree: int, aspect: float) -> Geometry:
    """Return a block's geometry, which is built once."""
    return block.derive((degree, aspect), lambda own: Geometry(own, degree, aspect))


def usable_mass(
    block: NodeBlock, gram: Floats, columns: slice, scale: float | None, terms: int
) -> Floats:
    """Return each node's information, in units of the least that a window needs.

    `scale` is the dispersion if the linear predictor has no units, and otherwise None.
    """
    width, size = columns.stop - columns.start, block.grid.size
    by_column = gram.reshape(width, size, width, size)
    information = np.einsum("cicj->ci", by_column).clip(0.0)
    intercept = block.term.block.basis.intercept and columns.start == 0
    information = information[0] if intercept else information.mean(axis=0)
    rows = block.node_rows
    if width < block.term.width and not intercept:
        rows = np.minimum(rows, information * (rows.sum() / information.sum()))
    mass = rows * min(MOST_LEVERAGE / terms**0.5, MOST_EDF / rows.sum())
    if scale is not None:
        mass = np.minimum(mass, MOST_VARIANCE * information / scale)
    return mass / width + 1e-12
