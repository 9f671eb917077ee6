"""Nodes that follow the data, and interpolation between them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints

# A neighbour closer than this share of an interval would magnify noise, so it is not used.
CROWDED = 0.1
# A table of this many cells stays in the processor's cache.
LOOKUP_CELLS = 16384


def split(values: Floats, low: Ints, high: Ints, parts: Ints) -> Ints:
    """Cut each interval of a sorted, distinct index into about equal parts, at its own values."""
    cuts = np.where(high - low > 1, parts - 1, 0)
    owner = np.repeat(np.arange(len(low)), cuts)
    step = np.arange(len(owner)) - np.repeat(np.cumsum(cuts) - cuts, cuts) + 1
    low, high = low[owner], high[owner]
    targets = values[low] + (values[high] - values[low]) * (step / parts[owner])
    above = values.searchsorted(targets).clip(1, len(values) - 1)
    # The slack settles a target midway between two values the same way in any units.
    nearest = above - (targets - values[above - 1] < 1.001 * (values[above] - targets))
    return np.unique(nearest.clip(low + 1, high - 1))


def place_nodes(values: Floats, spacing: Callable[[Floats], Floats]) -> Ints:
    """Choose positions in a sorted, distinct index, no further apart than `spacing` asks.

    Nodes are data values, so a gap gets one at each end and a sparse tail gets one per row.
    """
    nodes = np.unique([0, len(values) - 1])
    while True:
        wanted = spacing(values[nodes])
        ratio = np.diff(values[nodes]) / np.minimum(wanted[:-1], wanted[1:])
        long = (ratio > 1.3) & (np.diff(nodes) > 1)
        if not long.any():
            return nodes
        # Where the spacing varies, go a little at a time and ask again.
        most = np.where(np.isclose(wanted[:-1], wanted[1:], rtol=0.3, atol=0), 512, 4)
        parts = np.minimum(np.ceil(ratio - 1e-6), most)[long].astype(int)
        nodes = np.union1d(nodes, split(values, nodes[:-1][long], nodes[1:][long], parts))


@dataclass(frozen=True)
class Interpolant:
    """Piecewise cubics through node values. `pieces` is (4 powers, quantities, nodes)."""

    nodes: Floats
    pieces: Floats

    def __call__(self, points: Floats) -> Floats:
        """Evaluate every quantity at sorted points within the nodes, as (quantities, points)."""
        first, last = self.nodes.searchsorted(points[[0, -1]], "right") - 1
        met = slice(first, last + 1)
        counts = np.diff(points.searchsorted(self.nodes[met]), append=len(points))
        distance = points - self.nodes[met].repeat(counts)
        values = self.pieces[-1][:, met].repeat(counts, axis=1)
        for piece in self.pieces[-2::-1]:
            values *= distance
            values += piece[:, met].repeat(counts, axis=1)
        return values


def interpolate(nodes: Floats, values: Floats, between: bool = True) -> Interpolant:
    """Fit a local cubic to each interval of (nodes, ...) values.

    If nothing will be asked `between` the nodes, the values alone are kept.
    """
    values = values.reshape(len(nodes), -1).T
    count = len(nodes)
    if not between or count == 1:
        return Interpolant(nodes, values[None])
    low = np.arange(count - 1)
    places = np.column_stack([low, low + 1, *neighbours(nodes)])
    pieces = np.zeros((4, *values.shape))
    pieces[:, :, :-1] = cubic_pieces(nodes, places, [values[:, place] for place in places.T])
    pieces[0] = values
    return Interpolant(nodes, pieces)


def cubic_pieces(nodes: Floats, places: Ints, values: Sequence[Floats] | Floats) -> Floats:
    """Return (4 powers, quantities, intervals) cubics through the values at four `places` each."""
    low, high, near, far = places.T
    length = nodes[high] - nodes[low]
    slope = (values[1] - values[0]) / length

    def bend(other: Ints, value: Floats) -> Floats:
        # An unusable neighbour is given as the interval's own end.
        usable = other != low
        chord = (value - values[0]) / np.where(usable, nodes[other] - nodes[low], 1.0)
        return usable * (chord - slope) / (nodes[other] - nodes[high])

    second, away = bend(near, values[2]), nodes[near] - nodes[low]
    apart = np.where(far != low, nodes[far] - nodes[near], 1.0)
    third = (far != low) * (bend(far, values[3]) - second) / apart
    line, square = slope - length * (second - third * away), second - third * (length + away)
    return np.array([values[0] + 0 * line, line, square, third])


def locate(edges: Floats, points: Floats) -> Ints:
    """Return the last of the sorted `edges` at or below each point, or else the first."""
    if len(points) < LOOKUP_CELLS or len(edges) < 3:
        return np.maximum(edges.searchsorted(points, "right") - 1, 0)
    # Most even cells hold one edge at most, so a table and a comparison answer with no search.
    scale = (LOOKUP_CELLS - 1) / (edges[-1] - edges[0])
    held = np.bincount(((edges[1:] - edges[0]) * scale).astype(np.intp), minlength=LOOKUP_CELLS)
    table = np.where(held > 1, -1, np.cumsum(held) - held)
    steps = points - edges[0]
    steps *= scale
    found = table.take(steps.clip(0, LOOKUP_CELLS - 1, out=steps).astype(np.intp))
    unsure = np.flatnonzero(found < 0) if held.max() > 1 else found[:0]
    found += points >= np.append(edges[1:], np.nan).take(found)
    found[unsure] = np.maximum(edges.searchsorted(points[unsure], "right") - 1, 0)
    return found


def neighbours(nodes: Floats) -> tuple[Ints, Ints]:
    """Pick two more nodes for each interval: one on each side if both sides have one."""
    count = len(nodes)
    low = np.arange(count - 1)
    room = CROWDED * np.diff(nodes)

    def before(position: Ints) -> Ints:
        return nodes.searchsorted(nodes[position.clip(0, count - 1)] - room) - 1

    def after(position: Ints) -> Ints:
        return nodes.searchsorted(nodes[position.clip(0, count - 1)] + room, "right")

    left, right = before(low), after(low + 1)
    near = np.where(left >= 0, left, right)
    far = np.where(left < 0, after(right), np.where(right < count, right, before(left)))
    near = np.where(near < count, near, low)
    return near, np.where((far >= 0) & (far < count) & (near != low), far, low)
