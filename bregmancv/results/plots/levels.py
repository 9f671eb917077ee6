"""What differs from level to level: random effects, random curves, areas and departures."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...arrays import Floats
from ...formula.tables.axis import Axis
from ...inference.bands import curve_band
from ..record import Fitted
from ..summary.numerals import brief
from ..terms import randoms
from ..terms.levels import shown_levels
from ..terms.support import lattice
from ..terms.tables import band_frame
from .curves import quantity
from .effects import COLOURS, DASHES
from .panels import ACCENT, GREY, INK, label
from .scales import mark_index, placed
from .slices import numeric_axes

# Up to this many levels are named, up to this many drawn, and up to this many drawn as curves.
NAMED_LEVELS, DRAWN_LEVELS, DRAWN_CURVES = 20, 300, 60
# Up to this many curves have their own colours and bands.
BANDED_CURVES = 6
POINTS = 80


def draw_random(ax: Axes, state: Fitted, number: int, level: float) -> None:
    """Draw the effects of a random term."""
    term, table = state.randoms[number], randoms.effects(state)
    if term.curve is not None:
        _draw_random_curves(ax, state, number, level)
        return
    spread = float(np.sqrt(randoms.variances(state)[term.label]))
    across = _draw_in_order(ax, table[table["term"] == term.label], level) or term.variable
    label(ax, f"{term.label}, sd {brief(spread, 3)}", across, f"effect\n{100 * level:g}% intervals")


def _draw_in_order(ax: Axes, table: pd.DataFrame, level: float) -> str:
    """Draw effects in order. If they are too many to name, return what they are set against."""
    from scipy.special import ndtri

    table, count = table.sort_values("estimate", kind="stable"), len(table)
    named = count <= NAMED_LEVELS
    across = np.arange(count) if named else ndtri((np.arange(count) + 0.5) / count)
    rows = np.unique(across.searchsorted(np.linspace(across[0], across[-1], DRAWN_LEVELS)))
    rows = np.arange(count) if count <= DRAWN_LEVELS else rows
    estimate, se = table[["estimate", "se"]].to_numpy()[rows].T
    margin = ndtri(0.5 + level / 2) * se
    ax.vlines(across[rows], estimate - margin, estimate + margin, INK, alpha=0.4, linewidth=0.9)
    ax.plot(across[rows], estimate, "o", color=INK, markersize=4 if named else 2.5)
    ax.axhline(0.0, color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    if named:
        names = [str(name) for name in table["level"]]
        upright = sum(len(name) + 1 for name in names) > 36
        ax.set_xticks(across, names, rotation=90 * upright, fontsize="small", parse_math=False)
    return "" if named else "normal quantile"


def _draw_random_curves(ax: Axes, state: Fitted, number: int, level: float) -> None:
    """Draw the shared curve, some levels' own, and the range that holds most levels."""
    from scipy.special import ndtri

    term = state.randoms[number]
    curve, own = term.curve, next(one for one in randoms.reported_terms(state) if number in one)
    assert curve is not None
    shared, axis, points = _shared_curve(state, number)
    effects = np.array([state.estimates.effects[n] for n in own]).T
    some = effects[np.random.default_rng(0).permutation(len(effects))[:DRAWN_CURVES]]
    across, centre = placed(axis, points), np.zeros(len(points)) if shared is None else shared
    margin = ndtri(0.5 + level / 2) * np.sqrt(randoms.variances_along(state, own))
    ax.fill_between(across, centre - margin, centre + margin, color=INK, alpha=0.12, linewidth=0)
    lines = (centre + some @ randoms.level_functions(state, own)).T
    ax.plot(across, lines, color=INK, alpha=0.4, linewidth=0.6)
    ax.plot(across, centre, color=ACCENT, linewidth=2.0)
    what = "departures" if shared is None else "shared curve and levels' own"
    title = (
        f"{term.label}, {len(some)} of {len(effects):,}" if len(some) < len(effects) else term.label
    )
    up = f"{what}\nshaded: {100 * level:g}% of levels"
    label(ax, title, mark_index(ax.xaxis, axis, curve.variable), up)


def _shared_curve(state: Fitted, number: int) -> tuple[Floats | None, Axis, Floats]:
    """Return the plain curve along the same index, if there is one, with the axis and points."""
    random, model = state.randoms[number], state.model
    curve = random.curve
    assert curve is not None
    parts = next(one for one in model.predictors if number in one.randoms)
    for n in parts.terms if "by=" not in random.label else ():
        axis = state.terms[n].axis
        if state.terms[n].variables == (curve.variable,) and state.is_lone_curve(n):
            points = curve.points - axis.origin / 86_400
            found = curve_band(
                state.inference, n, (points,), 0, 0.95, "pointwise", shown_levels(state, n)
            )
            return found.estimate[:, 0], axis, points
    return None, Axis("datetime" if curve.dated else "number"), curve.points


def draw_by_level(state: Fitted, number: int, axes: dict[int, list[Axes]], level: float) -> None:
    """Draw a term over factors: an effect for each level, or a curve along its one other index."""
    term, numeric = state.terms[number], numeric_axes(state, number)
    points = lattice(state, number, POINTS)
    factors = [axis for axis in range(len(term.axes)) if axis not in numeric]
    order = np.lexsort([points[axis] for axis in (*numeric, *factors[::-1])])
    order = order.reshape(-1, POINTS if numeric else 1)
    if numeric and len(order) > DRAWN_CURVES:
        order = np.random.default_rng(0).permutation(order)[:DRAWN_CURVES]
    points = tuple(index[order.ravel()] for index in points)
    found = curve_band(
        state.inference, number, points, 0, level, "pointwise", shown_levels(state, number)
    )
    each = (term.axes[axis].from_numbers(points[axis][:: order.shape[1]]) for axis in factors)
    names = [", ".join(map(str, cell)) for cell in zip(*each, strict=True)]
    for column, (ax,) in axes.items():
        up = f"{quantity(state, number, 0)}\n{100 * level:g}% intervals"
        if numeric:
            axis, name = term.axes[numeric[0]], term.variables[numeric[0]]
            table = band_frame(found, column)[["estimate", "lower", "upper"]].to_numpy()
            bands = table.T.reshape(3, *order.shape)
            _draw_lines(ax, placed(axis, points[numeric[0]][:POINTS]), names, *bands)
            across = mark_index(ax.xaxis, axis, name)
            up = up if len(names) <= BANDED_CURVES else quantity(state, number, 0)
        else:
            across = (
                _draw_in_order(ax, band_frame(found, column, level=names), level) or term.variable
            )
        label(ax, state.short_name(number, column), across, up)


def _draw_lines(
    ax: Axes, across: Floats, names: list[str], estimates: Floats, lowers: Floats, uppers: Floats
) -> None:
    if len(names) > BANDED_CURVES:
        ax.plot(across, estimates.T, color=INK, alpha=0.4, linewidth=0.7)
        return
    marks = []
    for estimate, lower, upper, colour, dash in zip(
        estimates, lowers, uppers, COLOURS, cycle(DASHES), strict=False
    ):
        ax.fill_between(across, lower, upper, color=colour, alpha=0.15, linewidth=0)
        marks += ax.plot(across, estimate, dash, color=colour, linewidth=1.6)
    for text in ax.legend(marks, names, frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)
