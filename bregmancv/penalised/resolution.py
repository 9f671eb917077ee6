"""Where the curves' nodes lie, and when they need more."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..kernels.grid import Grid
from ..model.basis import Basis
from ..model.terms import ColumnBlock, Term
from ..nodes.blocks import NodeBlock
from ..nodes.grids import FEWEST_NODES, blended_nodes, even_grid
from .kernels import distances, toward_ranks

# A curve has outgrown its nodes when it spends this many degrees of freedom for each.
CROWDED = {1: 0.36, 2: 0.3}
GROWTH = {1: 1.7, 2: 1.35}
# Each candidate kernel costs a dense eigendecomposition, so past this many nodes a curve takes a
# banded prior if it can. These are the most nodes without one, on a surface, and with one.
BANDED_FROM, MOST_DENSE, MOST_ON_SURFACE, MOST_BANDED = 150, 600, 676, 4000
# A stretch without nodes is at most this many times the mean spacing, so that a band grows in it.
WIDEST_GAP = {1: 2.5, 2: 3.5}
# An index is too skewed for evenly spaced nodes if most rows lie in this share of its range.
SKEWED = 1 / 3
# In standard errors: what reading a curve between its nodes may miss.
TOLERATED = 0.1


@dataclass(frozen=True)
class Part:
    """Some columns of a term, on one grid."""

    number: int
    columns: tuple[int, ...]
    grid: Grid
    banded: bool = False

    def of(self, term: Term) -> Term:
        """Return the term with these columns alone. Its whitening must not mix them."""
        if len(self.columns) == term.width:
            return term
        block, at = term.block, list(self.columns)
        intercept = block.basis.intercept and at[0] == 0
        basis = Basis(block.basis.shift[at], block.basis.matrix[np.ix_(at, at)], intercept)
        names, columns = tuple(block.names[n] for n in at), tuple(block.columns[n] for n in at)
        found = replace(term, block=ColumnBlock(names, columns, basis))
        vars(found)["summaries"] = term.summaries
        return found


def kernel_grid(term: Term, counts: tuple[int, ...]) -> Grid:
    """Lay about `counts` nodes half by distance and half by rank, and some in any gap."""
    grid, sides = even_grid(term, counts), []
    for nodes, summary, count in zip(grid.nodes, term.summaries, counts, strict=True):
        closed = nodes if summary.period is None else np.append(nodes, nodes[0] + summary.period)
        spacing = (summary.period or summary.length) / count
        lengths = np.minimum(np.diff(closed), summary.period or summary.bulk)
        parts = np.ceil(lengths / (WIDEST_GAP[len(counts)] * spacing)).clip(1, count // 3)
        if parts.max() > 1:
            steps = np.concatenate([[0], parts.cumsum()])
            nodes = np.interp(np.arange(steps[-1] + (summary.period is None)), steps, closed)
        sides.append(nodes)
    return Grid(tuple(sides), grid.periods)


def first_grid(term: Term, share: float = 1.0) -> Grid:
    """Lay enough nodes for usual curves, if the term's rows are this `share` of all."""
    rows, dims = len(term.index) / share / (term.width if term.by_level else 1), len(term.indexes)
    usual = min(6.3 * rows**0.2, 40) if dims == 1 else min(3.2 * rows**0.15, 20)
    return kernel_grid(term, (max(int(usual), {1: FEWEST_NODES[1], 2: 9}[dims]),) * dims)


def banded_grid(term: Term, count: int) -> Grid:
    """Space nodes evenly, or for a skewed index in a smooth coordinate near its ranks."""
    summary = term.summaries[0]
    points = blended_nodes(summary, 40)
    along, gaps = distances(summary, points)
    if summary.bulk < SKEWED * summary.length:
        from scipy.interpolate import PchipInterpolator

        along = toward_ranks(along, np.interp(points, summary.values, summary.ranks)) + gaps
        nodes = PchipInterpolator(along, points)(np.linspace(0, along[-1], count))
    else:
        along = np.add(*distances(summary, summary.values))
        nodes = np.interp(np.linspace(0, along[-1], count), along, summary.values)
    nodes[[0, -1]] = summary.ends
    return Grid((nodes,))


def is_resolved(block: NodeBlock) -> bool:
    """Tell whether every value of the index is a node, or there are nodes enough for that."""
    pairs = zip(block.grid.nodes, block.term.summaries, strict=True)
    return all(summary.complete and len(summary.values) <= len(nodes) for nodes, summary in pairs)


def is_crowded(block: NodeBlock, edfs: Floats) -> Floats:
    """Tell which curves, with so many degrees of freedom, have outgrown their nodes."""
    return (edfs >= CROWDED[len(block.grid.nodes)] * block.grid.size) & (not is_resolved(block))


def finer_parts(part: Part, term: Term, wanted: Floats, may_band: Floats) -> list[Part]:
    """Give a part's columns the `wanted` nodes on a side, as far as they can have them."""
    grid, columns = part.grid, np.array(part.columns)
    if len(grid.nodes) > 1:
        growth = min(wanted.max() / max(grid.shape), (MOST_ON_SURFACE / grid.size) ** 0.5)
        counts = tuple(int(growth * count) for count in grid.shape)
        finer = kernel_grid(term, counts) if growth > 1.1 else grid
        return [
            replace(part, grid=finer) if 1.1 < finer.size / grid.size < 1.5 * growth**2 else part
        ]
    summary = term.summaries[0]
    wanted = np.minimum(wanted, len(summary.values) if summary.complete else np.inf)
    long = np.full(len(columns), True) if part.banded else may_band & (wanted > BANDED_FROM)
    parts = []
    for banded, most, lay in ((False, MOST_DENSE, _curve_grid), (True, MOST_BANDED, banded_grid)):
        if (own := long == banded).any():
            count = int(min(wanted[own].max(), max(most // own.sum(), BANDED_FROM)))
            grows = count > 1.1 * grid.size or banded != part.banded
            finer = lay(term, count) if grows else grid
            finer = finer if finer.size > grid.size or banded != part.banded else grid
            parts.append(Part(part.number, tuple(columns[own].tolist()), finer, banded))
    return [part] if len(parts) == 1 and parts[0].grid is grid else parts


def _curve_grid(term: Term, count: int) -> Grid:
    return kernel_grid(term, (count,))


def split_grid(block: NodeBlock, values: Floats, errors: Floats) -> Grid:
    """Split a curve's intervals wherever its cubics may be off, given (columns, nodes) values."""
    grid, nodes = block.grid, block.grid.nodes[0]
    if grid.size < 5:
        return grid
    differences, along = values, (nodes - nodes[0]) / (nodes[-1] - nodes[0])
    for order in range(1, 5):
        differences = np.diff(differences) / (along[order:] - along[:-order])
    # Midway between nodes h apart, a cubic misses 9 h^4 / 16 times the fourth divided difference.
    nearest = np.arange(-2, grid.size - 2).clip(0, grid.size - 5)
    missed = 9 / 16 * np.gradient(along) ** 4 * np.abs(differences[:, nearest])
    by_node = (missed / (errors + 1e-300)).max(axis=0)
    excess = np.maximum(by_node[1:], by_node[:-1]) / TOLERATED
    # Where nodes are as many as the values, more would show nothing.
    excess *= np.diff(block.term.summaries[0].values.searchsorted(nodes)) > 2
    if excess.max() < 1:
        return grid
    parts = np.ceil((4 * excess) ** 0.25).clip(1, 3).astype(int)
    split = np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), nodes)
    return Grid((split,), grid.periods)


def carry(values: Floats, old: Grid, new: Grid) -> Floats:
    """Read node values, or the columns of a matrix of them, on another grid."""
    return values if old is new else old.sparse_matrix(new.points) @ values
