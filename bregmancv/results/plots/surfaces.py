"""Surfaces as filled contours under those of their errors, blank where there are no data."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from ...arrays import Floats
from ...inference.bands import curve_band
from ...kernels.grid import crossed
from ..record import Fitted
from ..terms.levels import shown_levels
from ..terms.regions import CELLS
from ..terms.support import support
from .curves import quantity
from .panels import label, padded, some_rows
from .scales import in_cycle, mark_index, placed
from .slices import drawn_pair, share_a_length, slice_title, slices

CONTOURS, ERROR_CONTOURS = 14, 3
# More points than this would hide the surface.
MOST_POSITIONS = 800
# A map keeps its shape, unless that would make it thinner than this.
THINNEST = 4.0
# A contour's label needs this share of the panel's side to itself, on a piece of so many points.
LABEL_ROOM, SHORTEST = 0.14, 8


def draw_surfaces(state: Fitted, number: int, axes: dict[int, list[Axes]]) -> None:
    """Draw some coefficients of one term, each on the panels of its column: one for each slice."""
    shown, term, area = state.terms[number], state.model.terms[number], support(state, number)
    pair, held = drawn_pair(state, number), slices(state, number)
    plane = crossed([np.linspace(low, high, CELLS) for low, high in area.box[list(pair)]])
    each: list[dict[int, Any]] = [{**dict(zip(pair, plane, strict=True)), **one} for one in held]
    points = tuple(
        np.concatenate([np.broadcast_to(one[axis], CELLS**2) for one in each])
        for axis in range(len(shown.axes))
    )
    found = curve_band(
        state.inference, number, points, 0, 0.95, "pointwise", shown_levels(state, number)
    )
    scales, names = [shown.axes[axis] for axis in pair], [shown.variables[axis] for axis in pair]
    x, y = (placed(*side).reshape(CELLS, CELLS) for side in zip(scales, plane, strict=True))
    near = area.holds(points)
    for column, panels in axes.items():
        heights, errors = (
            np.ma.masked_array(values[:, column], ~near).reshape(-1, CELLS, CELLS)
            for values in (found.estimate, found.se)
        )
        # Slices share their colours, and so do the surfaces of a factor's levels.
        scaled = found.estimate[near] if term.by_level else found.estimate[near, column]
        if term.kind.summed:
            # One corner, such as great heat at lag 0, would take all the colours.
            scaled = np.quantile(scaled, [0.02, 0.98])
        steps, norm = _colours(scaled, state.holds_level(number, column))
        for ax, height, error, where in zip(panels, heights, errors, held, strict=True):
            filled = ax.contourf(
                x,
                y,
                height,
                levels=steps,
                cmap="RdBu_r",
                norm=norm,
                extend="both" if term.kind.summed else "neither",
            )
            if state.has_rows and not (where or term.kind.summed):
                _draw_positions(ax, state, number)
            _draw_errors(ax, x, y, error)
            bar = ax.figure.colorbar(filled, ax=ax)
            bar.set_label(f"{quantity(state, number, 0)}\ndashed: standard error", parse_math=False)
            sides = np.ptp(area.box[list(pair)], axis=1)
            if share_a_length(state, number, pair) and sides.max() <= THINNEST * sides.min():
                ax.set_aspect("equal")
            title = state.short_name(number, column) + slice_title(state, number, where)
            label(ax, title, *map(mark_index, (ax.xaxis, ax.yaxis), scales, names))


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
    if not errors.count():
        return
    low, high = np.quantile(errors.compressed(), [0.1, 0.97])
    steps = np.asarray(
        ticker.MaxNLocator(ERROR_CONTOURS, steps=[1, 2, 2.5, 5]).tick_values(low, high)
    )
    steps = steps[(steps > max(low, errors.min())) & (steps < errors.max())]
    if len(steps) and high > (1 + 1e-6) * low:
        style: Any = {"colors": "0.15", "linewidths": 0.7, "linestyles": "--"}
        lines = ax.contour(x, y, errors, levels=steps, **style)
        if places := _label_places(ax, lines.allsegs):
            ax.clabel(lines, fmt="%g", fontsize="x-small", manual=places)


def _label_places(ax: Axes, contours: list[list[Floats]]) -> list[Floats]:
    """Choose a point on each piece of a contour, clear of the frame and of the earlier points.

    Matplotlib's own places overlap where the errors rise steeply, as at the edge of the data.
    """
    to_panel = ax.transData + ax.transAxes.inverted()
    places, taken = list[Floats](), list[Floats]()
    for piece in (piece for pieces in contours for piece in pieces if len(piece) >= SHORTEST):
        points = to_panel.transform(piece)
        room = 2 * np.minimum(points, 1 - points).min(axis=1)
        for other in taken:
            room = np.minimum(room, np.linalg.norm(points - other, axis=1))
        if room.max() >= LABEL_ROOM:
            places.append(piece[room.argmax()])
            taken.append(points[room.argmax()])
    return places


def _draw_positions(ax: Axes, state: Fitted, number: int) -> None:
    rows = np.random.default_rng(0).permutation(some_rows(state.count))[:MOST_POSITIONS]
    axes, indexes = state.terms[number].axes, state.problem.terms[number].indexes
    pairs = ((axes[axis], indexes[axis]) for axis in drawn_pair(state, number))
    across, up = (placed(axis, in_cycle(index[rows], axis.period)) for axis, index in pairs)
    ax.scatter(
        across, up, s=3.0 if len(rows) < 200 else 1.2, color="black", alpha=0.3, linewidths=0
    )
