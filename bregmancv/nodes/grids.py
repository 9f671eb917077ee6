"""How many nodes a term needs under local polynomials, whose windows they follow."""

import numpy as np

from ..arrays import Floats
from ..kernels.grid import Grid
from ..model.estimates import Smoothing
from ..model.terms import Term
from ..terms.spacing import DISCRETE, even_nodes, graded, spaced_nodes

# Nodes to a bandwidth in a final fit, along a curve and across a surface.
DENSITY = {1: 7.0, 2: 3.0}
# Fewer than these would show as corners in a plot of even the smoothest fit.
FEWEST_NODES = {1: 20, 2: 10}
# The solver is cubic in the node values of all terms. Past this many, nodes are spaced more widely.
AFFORDABLE = 1600
# No window is noisier than those of an evenly spread curve with this many degrees of freedom.
MOST_EDF = 1500


def even_grid(term: Term, counts: tuple[int, ...]) -> Grid:
    """Lay a grid for a search, with about `counts` nodes in each direction."""
    return term.kind.grid(even_nodes(term.summaries, counts))


def first_counts(term: Term, size: float, aspect: float, priors: bool) -> tuple[int, ...]:
    """Count the nodes that a search starts with: enough for usual curves, and for `size`."""
    rows, dims = len(term.index), len(term.indexes)
    # Priors spend fewer degrees of freedom than local lines do on the same curve.
    along = min(6.3 * rows**0.2, 40) if priors else min(7 * rows**0.2, 64)
    usual = along if dims == 1 else min(3.6 * rows**0.15, 20)
    reaches = (size * term.kernel.breadth, size * aspect * term.kernel.breadth)
    needed = (
        2.5 * summary.length / reach
        for summary, reach in zip(term.summaries, reaches, strict=False)
    )
    most = most_nodes(term)
    return tuple(int(min(max(usual, count, FEWEST_NODES[dims]), most)) for count in needed)


def most_nodes(term: Term) -> int:
    """Return the most nodes that a term may have in one direction."""
    dims = len(term.indexes)
    return max(int((0.75 * AFFORDABLE / term.width) ** (1 / dims)), FEWEST_NODES[dims] // 2)


def _holding(values: Floats, ranks: Floats, share: float) -> Floats:
    """Return about the half-width, at each value, of a window that holds a share of the rows."""
    low = (ranks - share / 2).clip(0.0, max(1 - share, 0.0))
    return (np.interp(low + share, ranks, values) - np.interp(low, ranks, values)) / 2


def _window_steps(term: Term, axis: int, smoothing: Smoothing) -> Floats:
    """Return the steps between an index's values, in windows."""
    dims, rows = len(term.indexes), len(term.index)
    values, ranks = term.summaries[axis].closed
    widths = np.full(len(values), smoothing.size * smoothing.aspect**axis * term.kernel.breadth)
    if smoothing.nearest:
        widths = _holding(values, ranks, smoothing.size ** (1 / dims))
    thinnest = max(2 * term.width / rows, 0.75 / MOST_EDF) ** (1 / dims)
    widths = np.maximum(widths, _holding(values, ranks, thinnest))
    return np.minimum(np.diff(values) / (np.minimum(widths[:-1], widths[1:]) + 1e-300), 2.0)


def fitted_grids(terms: list[Term], smoothings: list[Smoothing], spare: int) -> list[Grid]:
    """Lay grids that follow the terms' windows, with as many nodes as `spare` allows."""
    steps = [
        [_window_steps(term, axis, smoothing) for axis in range(len(term.indexes))]
        for term, smoothing in zip(terms, smoothings, strict=True)
    ]
    for share in 0.85 ** np.arange(60):
        grids = [_fitted_grid(term, own, share) for term, own in zip(terms, steps, strict=True)]
        size = sum(grid.size * term.width for grid, term in zip(grids, terms, strict=True))
        # Coarser nodes than these would change the answer, so more time is spent instead.
        if size <= spare * (1 if share > 0.5 else 2):
            break
    return grids


def _fitted_grid(term: Term, steps: list[Floats], share: float) -> Grid:
    dims, nodes = len(steps), []
    for summary, windows in zip(term.summaries, steps, strict=True):
        floor = summary.steps * (FEWEST_NODES[dims] * min(2 * share, 1.0) / summary.length)
        counted = np.maximum(windows * (DENSITY[dims] * share), floor)
        count = max(int(counted.sum() + 1.5), 4)
        # Nodes at the values are exact, which is worth a few more of them.
        if len(summary.values) <= min(2 * share, 1.0) * max(DISCRETE[dims], (3 - dims) * count):
            count = len(summary.values) if count < 4 * DISCRETE[dims] else count
        nodes.append(graded(spaced_nodes(summary, counted, count), summary.values))
    return term.kind.grid(tuple(nodes))
