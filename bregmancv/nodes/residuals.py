"""Do the residuals hold structure that is finer than a curve's nodes?"""

import numpy as np

from ..arrays import Floats
from ..model.quantiles import wrap
from .blocks import NodeBlock, cells_of
from .grids import blended_nodes
from .placement import Placement

# The finest cells in which residuals are summed.
FINEST_CELLS = 4096
# The squared score, in standard errors, by which one cell alone shows a spike.
SPIKE = 30.0
# Cells with fewer groups than this would show the rows' dependence as much as the curve.
GROUPS_IN_CELL = 4


def cells_wanted(
    block: NodeBlock, score: Floats, information: Floats, scale: float, most: int
) -> Floats:
    """Return for each column the cells that a step function of its residuals wants, or 0 for none.

    The number of cells doubles from that of the nodes to `most`, and Akaike's criterion chooses.
    """
    term, wanted = block.term, np.zeros(block.term.width, dtype=int)
    if len(term.indexes) > 1 or most < block.grid.size:
        return wanted
    edges = blended_nodes(term.summaries[0], min(FINEST_CELLS, max(len(score) // 2, 2)))
    cells = cells_of(edges, wrap(term.index, term.periods[0]))
    fine = Placement(len(score), cells, len(edges), None, term.columns)
    tables = fine.tally(score), fine.tally(score**2, 2), fine.tally(information, 2)
    running = np.zeros((3, term.width, len(edges) + 1))
    running[..., 1:] = np.cumsum(tables, axis=2)
    best, count = np.zeros(term.width), block.grid.size
    while count <= min(len(edges), most):
        cuts = np.arange(count + 1) * len(edges) // count
        sums, squares, expected = running[..., cuts[1:]] - running[..., cuts[:-1]]
        gains = sums**2 / (np.maximum(squares / 2, expected * scale) + 1e-300)
        gain = np.maximum(gains.sum(axis=1) - 2 * count, gains.max(axis=1) - SPIKE)
        wanted[gain > best] = count
        best, count = np.maximum(best, gain), 2 * count
    return wanted
