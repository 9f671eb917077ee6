"""Surfaces as filled contours, blank where there are no data."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from ..record import Fitted
from ..terms.levels import shown_levels
from ..terms.regions import CELLS
from ..terms.support import lattice, support
from .curves import quantity
from .panels import label, padded, some_rows
from .scales import in_cycle, mark_index, placed

CONTOURS = 12
# A map keeps its shape, unless that would make it thinner than this.
THINNEST = 4.0


def draw_surfaces(state: Fitted, number: int, named: list[tuple[Axes, str]]) -> None:
    """Draw each coefficient of one term on its own panel."""
    shown, term, fit = state.terms[number], state.model.terms[number], state.equation
    points, moved = lattice(state, number, CELLS), shown_levels(state, number)
    levels = (state.readout.levels[number] if moved is None else moved) @ fit.estimates.constants
    values = term.block.basis.to_raw() @ fit.curves_at(number, points) + levels[:, None]
    area = support(state, number)
    x, y = (placed(*pair).reshape(CELLS, CELLS) for pair in zip(shown.axes, points, strict=True))
    near = area.holds(points)
    for (ax, name), own in zip(named, values, strict=True):
        heights = np.ma.masked_array(own, ~near).reshape(CELLS, CELLS)
        # The surfaces of a factor's levels share their colours.
        scaled = values[:, near] if term.by_level else own[near]
        ends = scaled.min(), scaled.max()
        flat = np.isclose(*ends, rtol=1e-8, atol=0.0)
        steps = ticker.MaxNLocator(CONTOURS).tick_values(*padded(*ends) if flat else ends)
        filled = ax.contourf(x, y, heights, levels=steps, cmap="viridis")
        if state.has_rows:
            _draw_positions(ax, state, number)
        bar = ax.figure.colorbar(filled, ax=ax)
        bar.set_label(quantity(state, number, 0), parse_math=False)
        sides = np.ptp(area.box, axis=1)
        if term.isotropic and sides.max() <= THINNEST * sides.min():
            ax.set_aspect("equal")
        label(ax, name, *map(mark_index, (ax.xaxis, ax.yaxis), shown.axes, shown.variables))


def _draw_positions(ax: Axes, state: Fitted, number: int) -> None:
    rows = some_rows(state.count)
    pairs = zip(state.terms[number].axes, state.problem.terms[number].indexes, strict=True)
    across, up = (placed(axis, in_cycle(index[rows], axis.period)) for axis, index in pairs)
    size = 4.0 if len(rows) < 500 else 1.2
    ax.scatter(across, up, s=size, color="black", alpha=0.45, linewidths=0)
