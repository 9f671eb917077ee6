"""Do the residuals hold structure that is finer than a curve's nodes?"""

import numpy as np

from ..arrays import Floats
from ..model.terms import Term
from .blocks import NodeBlock
from .placement import Placement
from .tables import cells_of

# The squared score, in standard errors, by which one cell alone shows a spike.
SPIKE = 30.0
# Cells with fewer groups than this would show the rows' dependence as much as the curve.
GROUPS_IN_CELL = 4
# A few rows are at most this many, and one in this many. They dominate with this share of a sum of
# squares, which is over twice what they hold under normal noise.
FEW_ROWS, ONE_IN, DOMINANT = 5, 50, 1 / 3


def cells_wanted(
    block: NodeBlock, score: Floats, information: Floats, scale: float | Floats, most: int
) -> Floats:
    """Return for each column the cells that a step function of its residuals wants, or 0."""
    term = block.term
    edges = None if most < block.grid.size else term.kind.residual_edges(term.summaries, len(score))
    if edges is None:
        return np.zeros(term.width, dtype=int)
    tables = residual_tables(term, edges, score, information)
    return best_cells(tables, block.grid.size, scale, most)


def residual_tables(term: Term, edges: Floats, score: Floats, information: Floats) -> Floats:
    """Sum the scores, their squares and the information, as (3, columns, cells)."""
    cells = cells_of(edges, term.kind.wrapped(term.indexes)[0])
    fine = Placement(len(score), cells, len(edges), None, term.columns)
    return np.array([fine.tally(score), fine.tally(score**2, 2), fine.tally(information, 2)])


def best_cells(tables: Floats, count: int, scale: float | Floats, most: int) -> Floats:
    """Double the number of cells from `count` to `most`, and let Akaike's criterion choose."""
    width, finest = tables.shape[1:]
    if count > min(finest, most):
        return np.zeros(width, dtype=int)
    counts = count * 2 ** np.arange((int(min(finest, most) // count)).bit_length())
    running = np.zeros((3, width, finest + 1))
    running[..., 1:] = np.cumsum(tables, axis=2)
    # The cells of every count lie one after another.
    firsts, own = counts.cumsum() - counts, counts.repeat(counts)
    places = np.arange(len(own)) - firsts.repeat(counts)
    sums, squares, expected = (
        running[..., (places + 1) * finest // own] - running[..., places * finest // own]
    )
    gains = sums**2 / (np.maximum(squares / 2, expected * scale) + 1e-300)
    total, largest = (join.reduceat(gains, firsts, axis=1) for join in (np.add, np.maximum))
    gain = np.maximum(total - 2 * counts, largest - SPIKE)
    return np.where(gain.max(axis=1) > 0, counts[gain.argmax(axis=1)], 0)


def has_isolated_outliers(term: Term, score: Floats) -> bool:
    """Tell whether a few rows, whose neighbours along a curve are ordinary, dominate the scores.

    In the order of the index, a row's excess is ``s_i^2 - 2 max(s_{i-1}^2, s_{i+1}^2)``. The rows
    dominate if the largest few excesses add up to the `DOMINANT` share of ``sum s^2``.
    """
    few, dominant = min(FEW_ROWS, len(score) // ONE_IN), DOMINANT * (score @ score)
    if not term.is_plain_curve or few * max(score.max(), -score.min()) ** 2 <= dominant:
        return False
    levels = [column != 0 for column in term.block.columns if term.by_level]
    squares = np.concatenate([[0.0], score[np.lexsort([term.index, *levels])] ** 2, [0.0]])
    excesses = squares[1:-1] - 2 * np.maximum(squares[:-2], squares[2:])
    return bool(np.sort(excesses)[-few:].clip(0.0).sum() > dominant)
