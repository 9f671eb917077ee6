"""Surfaces as filled contours under those of their errors, blank where there are no data."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from ...arrays import Floats
from ...inference.bands import curve_band
from ..record import Fitted
from ..terms.levels import shown_levels
from ..terms.regions import CELLS
from ..terms.support import lattice, support
from .curves import quantity
from .panels import label, padded, some_rows
from .scales import in_cycle, mark_index, placed

CONTOURS, ERROR_CONTOURS = 14, 3
# More points than this would hide the surface.
MOST_POSITIONS = 800
# A map keeps its shape, unless that would make it thinner than this.
THINNEST = 4.0


def draw_surfaces(state: Fitted, number: int, axes: dict[int, Axes]) -> None:
    """Draw some coefficients of one term, each on the panel of its column."""
    shown, term = state.terms[number], state.model.terms[number]
    points, area = lattice(state, number, CELLS), support(state, number)
    found = curve_band(
        state.inference, number, points, 0, 0.95, "pointwise", shown_levels(state, number)
    )
    x, y = (placed(*pair).reshape(CELLS, CELLS) for pair in zip(shown.axes, points, strict=True))
    near = area.holds(points)
    for column, ax in axes.items():
        heights, errors = (
            np.ma.masked_array(values[:, column], ~near).reshape(CELLS, CELLS)
            for values in (found.estimate, found.se)
        )
        # The surfaces of a factor's levels share their colours.
        scaled = found.estimate[near] if term.by_level else found.estimate[near, column]
        steps, norm = _colours(scaled, state.holds_level(number, column))
        filled = ax.contourf(x, y, heights, levels=steps, cmap="RdBu_r", norm=norm)
        if state.has_rows:
            _draw_positions(ax, state, number)
        _draw_errors(ax, x, y, errors)
        bar = ax.figure.colorbar(filled, ax=ax)
        bar.set_label(f"{quantity(state, number, 0)}\ndashed: standard error", parse_math=False)
        sides = np.ptp(area.box, axis=1)
        if term.isotropic and sides.max() <= THINNEST * sides.min():
            ax.set_aspect("equal")
        names = map(mark_index, (ax.xaxis, ax.yaxis), shown.axes, shown.variables)
        label(ax, state.short_name(number, column), *names)


def _colours(values: Floats, holds_level: bool) -> tuple[Floats, Normalize]:
    """Return the contours, and colours that are white at no effect: zero, or else the mean."""
    ends, centre = (values.min(), values.max()), values.mean() * holds_level
    flat = np.isclose(*ends, rtol=1e-8, atol=0.0)
    steps = np.asarray(ticker.MaxNLocator(CONTOURS).tick_values(*padded(*ends) if flat else ends))
    # The darkest colours would hide what is drawn on them.
    reach = 1.15 * np.abs(steps - centre).max()
    return steps, Normalize(centre - reach, centre + reach)


def _draw_errors(ax: Axes, x: Floats, y: Floats, errors: Any) -> None:
    """Draw a few contours among the usual errors, so that a far corner does not take them all."""
    low, high = np.quantile(errors.compressed(), [0.1, 0.97])
    steps = np.asarray(
        ticker.MaxNLocator(ERROR_CONTOURS, steps=[1, 2, 2.5, 5]).tick_values(low, high)
    )
    steps = steps[(steps > max(low, errors.min())) & (steps < errors.max())]
    if len(steps) and high > (1 + 1e-6) * low:
        style: Any = {"colors": "0.15", "linewidths": 0.7, "linestyles": "--"}
        ax.clabel(ax.contour(x, y, errors, levels=steps, **style), fmt="%g", fontsize="x-small")


def _draw_positions(ax: Axes, state: Fitted, number: int) -> None:
    rows = np.random.default_rng(0).permutation(some_rows(state.count))[:MOST_POSITIONS]
    pairs = zip(state.terms[number].axes, state.problem.terms[number].indexes, strict=True)
    across, up = (placed(axis, in_cycle(index[rows], axis.period)) for axis, index in pairs)
    ax.scatter(
        across, up, s=3.0 if len(rows) < 200 else 1.2, color="black", alpha=0.3, linewidths=0
    )
