"""Does a term need more nodes? And how a fit moves to them."""

import numpy as np

from ..arrays import Floats
from ..kernels.grid import Grid
from ..model.estimates import Plan
from ..model.quantiles import wrap
from ..nodes.blocks import NodeBlock, cells_of
from ..nodes.design import lay_design
from ..nodes.grids import blended_nodes, even_grid, most_nodes
from ..nodes.placement import Placement
from .candidates import moved
from .pieces import Piece
from .scoring import Position

# A curve has outgrown its nodes when it spends this many degrees of freedom for each.
CROWDED = {1: 0.36, 2: 0.3}
GROWTH = {1: 1.7, 2: 1.35}
# In standard errors: what reading a curve between its nodes may miss.
TOLERATED = 0.1
# The finest cells in which residuals are searched for what the nodes cannot show.
FINEST_CELLS = 4096
# The squared score, in standard errors, by which one cell alone shows a spike.
SPIKE = 30.0
# Cells with fewer groups than this would show the rows' dependence as much as the curve.
GROUPS_IN_CELL = 4


def hidden_cells(position: Position, block: NodeBlock) -> int:
    """Return how many cells a step function would want for what a curve leaves, or 0 for none."""
    term, (score, information) = block.term, position.rows
    groups, most = position.design.problem.groups, most_nodes(term)
    if groups is not None:
        most = min(most, (int(groups.max()) + 1) // GROUPS_IN_CELL)
    if len(term.indexes) > 1 or block.exact or most < block.grid.size:
        return 0
    count = min(FINEST_CELLS, len(score) // 2)
    edges = blended_nodes(term.summaries[0], count)
    cells = cells_of(edges, wrap(term.index, term.periods[0]))
    fine = Placement(len(score), cells, len(edges), None, term.columns)
    tables = fine.tally(score), fine.tally(position.squares, 2), fine.tally(information, 2)
    running = np.pad(np.cumsum(tables, axis=2), ((0, 0), (0, 0), (1, 0)))
    best, wanted, count = 0.0, 0, block.grid.size
    while count <= min(len(edges), most):
        sums, squares, expected = np.diff(
            running[..., np.linspace(0, len(edges), count + 1).astype(int)]
        )
        gains = sums**2 / (np.maximum(squares / 2, expected * position.scale) + 1e-300)
        gain = max((gains.sum(axis=1) - 2 * count).max(), gains.max() - SPIKE)
        best, wanted, count = max(best, gain), count if gain > best else wanted, 2 * count
    return wanted


def is_crowded(block: NodeBlock, edf: float) -> bool:
    """Tell whether a curve with so many degrees of freedom has outgrown its nodes."""
    return not block.exact and edf >= CROWDED[len(block.grid.nodes)] * block.grid.size


def finer_grid(block: NodeBlock, edf: float, hidden: int) -> Grid:
    """Return the block's grid, or a finer one if its curves or the residuals call for it."""
    grid, dims = block.grid, len(block.grid.nodes)
    if not (hidden or is_crowded(block, edf)):
        return grid
    wanted = (max(int(GROWTH[dims] * count), int(1.5 * hidden)) for count in grid.shape)
    finer = even_grid(block.term, tuple(min(count, most_nodes(block.term)) for count in wanted))
    return finer if finer.size > 1.1 * grid.size else grid


def split_grid(position: Position, pieces: list[Piece], edfs: Floats) -> Grid:
    """Return a curve's grid, split wherever its cubics may be off. `edfs` are by node."""
    block = pieces[0].site.block
    grid, nodes = block.grid, block.grid.nodes[0]
    if block.exact or not grid.is_open or grid.size > most_nodes(block.term):
        return grid
    if (edfs[:, 1:-2] + edfs[:, 2:-1]).max(initial=0.0) < 2 * CROWDED[1]:
        return grid
    values = np.array([position.coefficients[piece.site.places] for piece in pieces])
    variances = [np.diag(one.operator) * max(one.smoother.inflation, 1.0) for one in pieces]
    errors = np.sqrt(np.abs(variances) * position.scale)
    missed = np.zeros(values.shape)
    for first in (1, 2):
        kept = np.unique(np.r_[0, first : grid.size : 2, grid.size - 1])
        # A cubic's error on every other node is 16 times its error on all.
        missed += np.abs(values - values[:, kept] @ Grid((nodes[kept],)).matrix((nodes,)).T) / 16
    by_node = (missed / (errors + 1e-300)).max(axis=0)
    excess = np.maximum(by_node[1:], by_node[:-1]) / TOLERATED
    # Where nodes are as many as the values, more would show nothing.
    excess *= np.diff(block.term.summaries[0].values.searchsorted(nodes)) > 2
    if excess.max() < 1:
        return grid
    parts = np.ceil((4 * excess) ** 0.25).clip(1, 3).astype(int)
    split = np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), nodes)
    return Grid((split,), grid.periods)


def move(
    position: Position, plans: tuple[Plan, ...], grids: list[Grid]
) -> tuple[Position, tuple[Plan, ...]]:
    """Carry a position and its smoothers to other grids."""
    design, coefficients = position.design, position.coefficients
    if all(block.grid is grid for block, grid in zip(design.blocks, grids, strict=True)):
        return position, plans
    parts: list[Floats] = []
    carried = []
    for block, grid, plan, at in zip(design.blocks, grids, plans, design.places, strict=False):
        reading = np.eye(grid.size) if block.grid is grid else block.grid.matrix(grid.points)
        parts.append((coefficients[at].reshape(block.term.width, -1) @ reading.T).ravel())
        carried.append(tuple(moved(smoother, reading) for smoother in plan))
    coefficients = np.concatenate([*parts, coefficients[design.constants.start :]])
    position.forget_rows()
    new = Position(lay_design(design.problem, grids, design), coefficients, position.penalties)
    return new, tuple(carried)
