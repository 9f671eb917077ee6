"""The smoothers that the accurate preset averages, and the nodes on which they act."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, Ints
from ..engine.fit import Adaptation
from ..engine.grids import Grid
from ..engine.mesh import place_nodes
from ..engine.problem import Term
from ..engine.windows import Smoothing, asked_widths, neighbour_distance
from .tuning import Request

SIZE_RATIO = 1.4
# Local lines only help where a curve is nearly straight, so only this many sizes have them.
LINEAR_SIZES = 3
NODES = 48
MOST_NODE_VALUES = 1500
MOST_STRETCH = 10.0


def bulk_ends(term: Term, isolated: Ints) -> Floats:
    """Return the ends of the index, leaving out rows that are far from all others."""
    index = term.layout.index
    ends = np.delete(index, isolated)[[0, -1]] if len(isolated) else index[[0, -1]]
    return ends if ends[0] < ends[1] else index[[0, -1]]


def candidate_nodes(
    terms: Sequence[Term], pilots: Sequence[Smoothing], ends: Sequence[Floats]
) -> list[Floats]:
    """Give each term as many nodes as it needs, or as the system can afford."""
    widths = [len(term.block.columns) for term in terms]
    for coarseness in 1.5 ** np.arange(40):
        nodes = [_nodes(*each, coarseness) for each in zip(terms, pilots, ends, strict=True)]
        if np.dot([len(at) for at in nodes], widths) <= MOST_NODE_VALUES:
            break
    return nodes


def _nodes(term: Term, pilot: Smoothing, ends: Floats, coarseness: float) -> Floats:
    """Resolve the pilot's windows, the whole range, and wherever the rows are dense."""
    layout = term.layout
    if len(layout.distinct) <= NODES:
        return layout.distinct

    def spacing(centres: Floats) -> Floats:
        crowd = neighbour_distance(layout.index, centres, len(layout.index) // 16 + 1)
        crowd = np.maximum(crowd, neighbour_distance(layout.distinct, centres, 2))
        wide = asked_widths(layout, centres, pilot, term.kernel) * term.kernel.breadth
        return coarseness * np.minimum(np.minimum(wide / 3, np.ptp(ends) / NODES), crowd)

    return layout.distinct[place_nodes(layout.distinct, spacing)]


def candidate_smoothings(grid: Grid, request: Request, ends: Floats) -> list[Smoothing]:
    """List smoothers from global polynomials, the constant included, down to a few nodes wide."""
    nodes, kernel, nearest = grid.nodes, grid.term.kernel, request.nearest
    degrees = [degree for degree in request.degrees if degree < len(nodes)]
    if request.sizes is not None:
        return [Smoothing(size, degree, nearest) for size in request.sizes for degree in degrees]
    if nearest:
        largest, smallest = 1.0, 4 / len(nodes)
    else:
        largest = float(np.ptp(ends)) * 1.07 / kernel.breadth
        smallest = max(float(np.median(np.diff(nodes))) * 1.2 / kernel.breadth, 1e-4 * largest)
    found = [Smoothing(np.inf, degree) for degree in degrees]
    for step in range(max(int(np.log(largest / smallest) / np.log(SIZE_RATIO) + 1), 1)):
        lowest = min(1 if step < LINEAR_SIZES else 2, max(degrees))
        size = largest / SIZE_RATIO**step
        found += [Smoothing(size, degree, nearest) for degree in degrees if degree >= lowest]
    return found


def adapt(grid: Grid, request: Request, ends: Floats, information: Floats) -> Adaptation | None:
    """Make searched windows follow the `information` at the nodes, as a smoothing spline's do.

    Silverman (1984) showed that a spline's bandwidth goes as the density to the power -1/4.
    """
    if request.sizes is not None or request.nearest:
        return None
    nodes, index = grid.nodes, grid.term.layout.index
    central = index[-1 - len(index) // 20] - index[len(index) // 20] or np.ptp(ends)
    blur = np.maximum(central / 9, neighbour_distance(index, nodes, 10))
    density = np.exp(-0.5 * ((nodes[:, None] - nodes) / blur[:, None]) ** 2) @ information / blur
    relative = density / max(float(grid.shares @ density), 1e-300)
    stretch = np.maximum(relative, MOST_STRETCH**-4) ** -0.25
    to_end = np.maximum(np.minimum(nodes - ends[0], ends[1] - nodes), 0.0)
    return Adaptation(stretch, to_end, len(request.degrees) > 1)
