"""Does a term need more nodes? And how a fit moves to them."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..kernels.grid import Grid
from ..model.estimates import Blend, Plan
from ..nodes.blocks import NodeBlock
from ..nodes.design import lay_design
from ..nodes.grids import even_grid, most_nodes
from ..nodes.residuals import GROUPS_IN_CELL, cells_wanted
from .scoring import Iterate
from .surfaces import covering_grid, neighbours_are_alike, typical_cell

# A curve has outgrown its nodes when it spends this many degrees of freedom for each.
CROWDED = {1: 0.36, 2: 0.3}
GROWTH = {1: 1.7, 2: 1.35}
# A search moves to a covering grid, with this share of the most nodes in each direction, if its
# cells are so many times smaller. Only clusters make them so, and such a search takes seconds.
COVERING_SHARE, COVERING_GAIN = 0.72, 7.0
# A search on twice as many nodes as this takes many seconds, and a warning names `gam` instead.
QUICK_SURFACE = 350


def hidden_cells(iterate: Iterate, block: NodeBlock) -> int:
    """Return how many cells a step function would want for what a curve leaves, or 0 for none."""
    groups, most = iterate.design.problem.groups, most_nodes(block.term)
    if block.exact:
        return 0
    if groups is not None:
        most = min(most, (int(groups.max()) + 1) // GROUPS_IN_CELL)
    score, information = iterate.rows
    return int(cells_wanted(block, score, information, iterate.scale, most).max())


def is_crowded(block: NodeBlock, edf: float) -> bool:
    """Tell whether a curve with so many degrees of freedom has outgrown its nodes."""
    return not block.exact and edf >= CROWDED[len(block.grid.nodes)] * block.grid.size


def finer_grid(block: NodeBlock, hidden: int) -> Grid:
    """Return a finer grid, with room for `hidden` cells, or the block's own if none is afforded."""
    grid, most = block.grid, most_nodes(block.term)
    wanted = (max(GROWTH[len(grid.nodes)] * count, 1.5 * hidden) for count in grid.shape)
    finer = even_grid(block.term, tuple(min(int(count), most) for count in wanted))
    return finer if finer.size > 1.1 * grid.size else grid


def surface_grid(iterate: Iterate, block: NodeBlock, unresolved: bool) -> Grid:
    """Return a surface's grid or, if that hides structure, a finer one or one over its clusters."""
    term = block.term
    covering = covering_grid(term, int(COVERING_SHARE * most_nodes(term)))
    clustered = typical_cell(term, block.grid) > COVERING_GAIN * typical_cell(term, covering)
    if clustered and (unresolved or neighbours_are_alike(block, *iterate.rows)):
        return covering
    return finer_grid(block, 0) if unresolved and block.grid.size < QUICK_SURFACE else block.grid


def _carried(blend: Blend, reading: Floats) -> Blend:
    """Carry a smoother to other nodes, where `reading` takes the old nodes' values."""
    spread = None if blend.spread is None else reading @ blend.spread @ reading.T
    return replace(blend, widths=None, spread=spread)


def move(
    iterate: Iterate, plans: tuple[Plan, ...], grids: list[Grid]
) -> tuple[Iterate, tuple[Plan, ...]]:
    """Carry an iterate and its smoothers to other grids."""
    design, coefficients = iterate.design, iterate.coefficients
    if all(block.grid is grid for block, grid in zip(design.blocks, grids, strict=True)):
        return iterate, plans
    parts: list[Floats] = []
    carried: list[Plan] = []
    for block, grid, plan, at in zip(design.blocks, grids, plans, design.places, strict=False):
        reading = np.eye(grid.size) if block.grid is grid else block.grid.matrix(grid.points)
        parts.append((coefficients[at].reshape(block.term.width, -1) @ reading.T).ravel())
        carried.append(tuple(_carried(one, reading) for one in plan if isinstance(one, Blend)))
    coefficients = np.concatenate([*parts, coefficients[design.constants.start :]])
    iterate.forget_rows()
    moved = Iterate(lay_design(design.problem, grids, design), coefficients, iterate.penalties)
    return moved, tuple(carried)
