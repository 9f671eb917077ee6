"""Each varying coefficient, with its band and its partial residuals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...arrays import Floats
from ...formula import Axis
from ...inference.bands import curve_band
from ...inference.errors import Errors
from ..record import Fitted
from ..terms.levels import shown_levels
from ..terms.tables import band_frame, default_points
from .panels import GREY, INK, framed, label, padded, some_rows
from .scales import in_cycle, mark_index, placed

# More marks than this are closer together than a printer can show.
RUG_MARKS = 1500
DERIVATIVES = ("", "first derivative", "second derivative", "third derivative")
# The frame holds all but this share of the partial residuals' weight, on each side.
UNFRAMED = 0.005


def draw_curves(
    state: Fitted,
    inference: Errors,
    number: int,
    axes: dict[int, Axes],
    deriv: int,
    level: float,
    band: str,
    residuals: bool,
) -> None:
    """Draw some coefficients of one term, each on the panel of its column."""
    term, points = state.terms[number], default_points(state, number)
    levels = None if deriv else shown_levels(state, number)
    found = curve_band(inference, number, (points,), deriv, level, band, levels)
    has_rows = state.has_rows
    up = f"{quantity(state, number, deriv)}\n{100 * level:g}% {band} band"
    for column, ax in axes.items():
        rows = band_frame(found, column)
        _draw_curve(ax, placed(term.axis, points), rows)
        index = _rows_behind(state, number, column) if has_rows else points
        # Zero is no reference for a curve that holds its level.
        at_zero = bool(deriv) or not state.holds_level(number, column)
        if at_zero:
            ax.axhline(0.0, color=GREY, linewidth=0.8, linestyle="--", zorder=1)
        limits = _limits(rows, points, index, at_zero)
        if has_rows:
            _draw_rug(ax, term.axis, index)
        if residuals:
            ends = _draw_residuals(ax, state, number, column, levels)
            limits = min(limits[0], ends[0]), max(limits[1], ends[1])
        ax.set_ylim(*limits)
        across = mark_index(ax.xaxis, term.axis, term.variable)
        if term.axis.period is not None:
            ax.set_xlim(0.0, term.axis.period)
        label(ax, state.short_name(number, column), across, up)
    if state.model.terms[number].by_level:
        # The levels' curves are there to be compared.
        frames = np.array([ax.get_ylim() for ax in axes.values()])
        for ax in axes.values():
            ax.set_ylim(frames.min(), frames.max())


def _rows_behind(state: Fitted, number: int, column: int) -> Floats:
    """Return the sorted index of the rows that one curve rests on: for a level, its own."""
    term = state.problem.terms[number]
    index = in_cycle(term.index, term.periods[0])
    return np.sort(index[term.block.columns[column] != 0] if term.by_level else index, axis=None)


def quantity(state: Fitted, number: int, deriv: int) -> str:
    """Say what a curve measures, and on which scale."""
    problem, link = state.model, state.link_name(number)
    alone = len(state.terms) == 1 and not state.readout.names and problem.offset is None
    is_effect = state.is_lone_curve(number) or problem.terms[number].by_level
    what = "effect" if is_effect else "coefficient"
    if alone and state.is_lone_curve(number):
        what = f"mean of {state.response_name}" if link == "identity" else "linear predictor"
    text = (DERIVATIVES[deriv] or what) + ("" if link == "identity" else f" ({link} scale)")
    moved = not deriv and shown_levels(state, number) is not None
    return text + "\nat the means of the constant terms" * moved


def _draw_residuals(
    ax: Axes, state: Fitted, number: int, column: int, levels: Floats | None
) -> tuple[float, float]:
    """Draw the coefficient that each row alone would ask for, and return limits for those.

    That is the curve plus the working residual over the row's value of the column. A mark's area
    follows its information, so rows where the column is near zero fade away.
    """
    problem, fit, axis = state.problem, state.fit, state.terms[number].axis
    term, family = problem.terms[number], problem.family
    rows = np.flatnonzero(term.block.columns[column])
    rows = rows[some_rows(len(rows))]
    index, values = term.index[rows], term.block.columns[column][rows]
    predictors = [np.broadcast_to(eta, problem.count)[rows] for eta in fit.predictors]
    levels = state.readout.levels[number] if levels is None else levels
    curve = term.block.basis.to_raw()[column] @ fit.curves_at(number, (index,))
    residuals, precisions = family.working_residuals(
        problem.response[rows], predictors, problem.owner(term)
    )
    heights = curve + levels[column] @ fit.estimates.constants
    heights += residuals / values
    weights = problem.weights[rows] * precisions * values**2
    areas = (8.0 if len(rows) < 1000 else 3.0) * (weights / weights.mean()).clip(max=3.0)
    across = placed(axis, in_cycle(index, axis.period))
    ax.scatter(across, heights, s=areas, color="0.35", alpha=0.5, linewidths=0, zorder=0.5)
    order = np.argsort(heights)
    shares = np.cumsum(weights[order]) / weights.sum()
    return padded(*heights[order][shares.searchsorted([UNFRAMED, 1 - UNFRAMED])])


def _draw_curve(ax: Axes, across: Any, rows: pd.DataFrame) -> None:
    estimate, lower, upper = rows[["estimate", "lower", "upper"]].to_numpy().T
    ax.fill_between(across, lower, upper, color=INK, alpha=0.18, linewidth=0)
    turns = np.count_nonzero(np.diff(np.sign(np.diff(estimate))))
    ax.plot(across, estimate, color=INK, linewidth=1.6 if turns < 50 else 0.7)


def _draw_rug(ax: Axes, axis: Axis, index: Floats) -> None:
    firsts = index.searchsorted(np.linspace(index[0], index[-1], RUG_MARKS))
    marks = placed(axis, np.unique(index if len(index) <= RUG_MARKS else index[firsts]))
    width = 0.7 if len(marks) < 200 else 0.3
    ax.vlines(marks, 0.0, 0.03, transform=ax.get_xaxis_transform(), color="0.25", linewidth=width)


def _limits(
    rows: pd.DataFrame, points: Floats, index: Floats, with_zero: bool
) -> tuple[float, float]:
    """Frame the curve and its band, and perhaps zero too, unless that would flatten them."""
    estimate, lower, upper = rows[["estimate", "lower", "upper"]].to_numpy().T
    at_rows = np.interp(index[:: len(index) // RUG_MARKS + 1], points, upper - lower)
    low, high = framed(estimate, lower, upper, np.quantile(at_rows, 0.8))
    if with_zero and max(low, -high) < high - low:
        low, high = min(low, 0.0), max(high, 0.0)
    return padded(low, high)
