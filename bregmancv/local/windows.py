"""Where each local fit looks: its width, widened only if it holds too little to fit."""

from dataclasses import dataclass, fields

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..kernels.kernels import EDGE, Kernel
from ..model.estimates import Smoothing
from ..model.layout import Layout

# A widened window reaches this far past the last row that it needs, so that row has weight.
MARGIN = 1.1
# With ties, any weight on the neighbouring values fixes the slope, and more would only blur.
TIED_MARGIN = 1.005
# Inside a gap, the rows must not all sit on the window's rim.
GAP_MARGIN = 2.0


@dataclass(frozen=True)
class Windows:
    """A batch of windows. Polynomials are in ``(index - centre) / scale``."""

    centres: Floats
    widths: Floats
    scales: Floats
    widened: Flags

    def __getitem__(self, chosen: Ints | slice) -> "Windows":
        return Windows(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def __len__(self) -> int:
        return len(self.centres)

    def bounds(self, index: Floats, kernel: Kernel) -> tuple[Ints, Ints]:
        """Return the first row of each window in a sorted index, and one past its last."""
        return _within(index, self.centres, self.widths * (kernel.support * EDGE))


def _within(index: Floats, centres: Floats, radius: Floats) -> tuple[Ints, Ints]:
    return index.searchsorted(centres - radius), index.searchsorted(centres + radius, "right")


def neighbour_distance(index: Floats, centres: Floats, rank: int) -> Floats:
    """Return the distance from each centre to its `rank`-th nearest value of a sorted index."""
    rank = min(rank, len(index))
    position = index.searchsorted(centres)
    low = np.clip(position - rank, 0, len(index) - rank)
    high = np.minimum(position, len(index) - rank)
    # The nearest values are a run. Bisect for where it starts.
    for _ in range(rank.bit_length()):
        middle = (low + high) // 2
        entering = index[np.minimum(middle + rank, len(index) - 1)]
        move = (centres - index[middle] > entering - centres) & (low < high)
        low, high = np.where(move, middle + 1, low), np.where(move, high, middle)
    return np.maximum(centres - index[low], index[low + rank - 1] - centres)


def asked_widths(layout: Layout, centres: Floats, smoothing: Smoothing, kernel: Kernel) -> Floats:
    """Return the width that the bandwidth or span asks for at each centre."""
    if not smoothing.nearest:
        return np.full(len(centres), float(smoothing.size))
    rank = max(int(smoothing.size * len(layout.index) + 1e-9), 1)
    widths = neighbour_distance(layout.index, centres, rank)
    if not widths.all():
        # Every neighbour is tied with the centre, so the window holds that value alone.
        apart = neighbour_distance(layout.distinct, centres, 2)
        widths = np.where(widths > 0, widths, 0.5 * apart / kernel.support)
    return widths / kernel.breadth if kernel.support > 1 else widths


def place_windows(layout: Layout, centres: Floats, smoothing: Smoothing, kernel: Kernel) -> Windows:
    """Size a window at each centre, at least as wide as asked and continuous in the centre."""
    asked = asked_widths(layout, centres, smoothing, kernel)
    terms, widths = smoothing.degree + 1, asked.copy()
    # With barely more rows than coefficients, a fit interpolates and its neighbours are wild.
    rows = 3 * len(layout.columns) * terms // 2 + 1
    first, stop = _within(layout.distinct, centres, widths * (kernel.reach / GAP_MARGIN))
    thin = np.flatnonzero(stop - first < rows)
    if len(thin):
        needed = _needed_reach(layout, centres[thin], terms, rows) / kernel.reach
        widths[thin] = np.maximum(widths[thin], needed)
    return with_scales(layout.index, centres, widths, widths > asked * EDGE, kernel)


def _needed_reach(layout: Layout, centres: Floats, terms: int, rows: int) -> Floats:
    """Return how far each window must reach to be fitted, even without one of its rows."""
    for_values = MARGIN * neighbour_distance(layout.distinct, centres, terms + 1)
    if len(layout.repeated) >= terms:
        for_ties = TIED_MARGIN * neighbour_distance(layout.repeated, centres, terms)
        for_values = np.minimum(for_values, for_ties)
    for_rows = MARGIN * neighbour_distance(layout.index, centres, rows)
    for_gaps = GAP_MARGIN * neighbour_distance(layout.distinct, centres, 1)
    return np.maximum.reduce([for_values, for_rows, for_gaps])


def with_scales(
    index: Floats, centres: Floats, widths: Floats, widened: Flags, kernel: Kernel
) -> Windows:
    """Complete windows with a scale that keeps their polynomials well conditioned."""
    first, stop = _within(index, centres, widths * kernel.support)
    extent = np.maximum(
        centres - index[np.minimum(first, len(index) - 1)], index[stop - 1] - centres
    )
    return Windows(
        centres, widths, np.where(extent > 0, np.minimum(extent, widths), widths), widened
    )
