"""Check fitted quantiles: each should have its own share of the rows below it, everywhere."""

from itertools import cycle
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...arrays import Floats
from ...families.quantile import Quantiles
from ..record import Fitted
from ..validation.held_out import HeldOut, held_out
from .bins import BIN_ROWS, MOST_BINS, bins_of, shares_with_limits
from .effects import COLOURS
from .panels import INK, label, panels

# A bin is expected to have at least so many rows on each side of a quantile.
FEWEST_BEYOND = 4


def draw_shares(ax: Axes, state: Fitted, found: HeldOut, along: Floats | None = None) -> None:
    """Draw the shares in bins of each predicted quantile, or else of the values `along`."""
    family, rows = cast(Quantiles, state.family), found.rows
    colours = cycle(COLOURS if len(family.parameters) > 1 else [INK])
    each = family.probabilities, family.in_order(found.predictors), colours
    for p, quantile, colour in zip(*each, strict=False):
        across = quantile if along is None else along
        size = max(BIN_ROWS, FEWEST_BEYOND / min(p, 1 - p))
        bins = bins_of(across, int(np.clip(rows.count // size, 1, MOST_BINS)))
        middles = np.bincount(bins, across) / np.bincount(bins)
        seen, lower, upper = shares_with_limits(bins, rows.response < quantile, rows.weights)
        ax.vlines(middles, lower, upper, colour, linewidth=1.0)
        ax.plot(middles, seen, "o", color=colour, markersize=4)
        ax.axhline(p, color=colour, linewidth=0.8, linestyle="--")


def plot_shares(state: Fitted, data: Any, ax: Any) -> Figure:
    """Draw them for left-out predictions, or for new rows."""
    found, (figure, (panel,)) = held_out(state, data), panels(ax, 1, "all quantiles share it")
    draw_shares(panel, state, found)
    title = f"Calibration {'of left-out predictions' if data is None else 'on new rows'}"
    label(
        panel, title, f"predicted quantile of {state.response_name}", "share below\n95% intervals"
    )
    return figure
