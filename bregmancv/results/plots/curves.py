"""Each varying coefficient, with its band."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...arrays import Floats
from ...errors import BregmanCVError
from ...formula import Axis
from ..state import FitState
from ..tables import points_by_term
from .panels import GREY, INK, label, padded, panels

if TYPE_CHECKING:
    from ..result import SmoothGLMResult

# More marks than this are closer together than a printer can show.
RUG_MARKS = 1500
DERIVATIVES = ("", "first derivative", "second derivative", "third derivative")


def plot_curves(result: "SmoothGLMResult", ax: Any, deriv: int, level: float, band: str) -> Figure:
    """Draw one panel for each varying coefficient."""
    state = result._state
    if not state.terms:
        raise BregmanCVError(
            f"{state.formula!r} has no smooth term, so there is no curve to plot. See params or "
            "plot_diagnostics(), or add a term such as s(x)."
        )
    table, points = result.curves(deriv=deriv, level=level, band=band), points_by_term(state, None)
    curves = state.curve_names()
    figure, axes = panels(ax, len(curves), "one for each varying coefficient")
    start = 0
    for panel, (number, name) in zip(axes, curves, strict=True):
        rows = table.iloc[start : (start := start + len(points[number]))]
        term, index = state.terms[number], np.sort(state.problem.terms[number].index)
        _draw_curve(panel, _placed(term.axis, points[number]), rows)
        _draw_rug(panel, term.axis, index)
        panel.set_ylim(*_limits(rows, points[number], index))
        if term.axis.kind == "datetime":
            _show_dates(panel, term.axis)
        across = term.variable + (" (days)" if term.axis.kind == "timedelta" else "")
        up = f"{_quantity(state, number, deriv)}\n{100 * level:g}% {band} band"
        label(panel, name, across, up)
    return figure


def _quantity(state: FitState, number: int, deriv: int) -> str:
    """Say what a curve measures, and on which scale."""
    problem, link = state.problem, state.problem.family.link.name
    alone = len(state.terms) == 1 and not state.readout.names and problem.offset is None
    what = "effect" if state.is_lone_curve(number) else "coefficient"
    if alone and state.is_lone_curve(number):
        what = f"mean of {state.response_name}" if link == "identity" else "linear predictor"
    return (DERIVATIVES[deriv] or what) + ("" if link == "identity" else f" ({link} scale)")


def _placed(axis: Axis, points: Floats) -> Any:
    """Convert to what matplotlib plots: dates in UTC, or else numbers."""
    if axis.kind != "datetime":
        return points
    times = axis.from_numbers(points)
    return (times.tz_convert(None) if times.tz else times).to_numpy()


def _show_dates(ax: Axes, axis: Axis) -> None:
    zone = axis.from_numbers(np.zeros(1)).tz
    locator = dates.AutoDateLocator(tz=zone, minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))


def _draw_curve(ax: Axes, across: Any, rows: pd.DataFrame) -> None:
    estimate, lower, upper = rows[["estimate", "lower", "upper"]].to_numpy().T
    ax.fill_between(across, lower, upper, color=INK, alpha=0.18, linewidth=0)
    turns = np.count_nonzero(np.diff(np.sign(np.diff(estimate))))
    ax.plot(across, estimate, color=INK, linewidth=1.6 if turns < 50 else 0.7)
    ax.axhline(0.0, color=GREY, linewidth=0.8, linestyle="--", zorder=1)


def _draw_rug(ax: Axes, axis: Axis, index: Floats) -> None:
    firsts = index.searchsorted(np.linspace(index[0], index[-1], RUG_MARKS))
    marks = _placed(axis, np.unique(index if len(index) <= RUG_MARKS else index[firsts]))
    width = 0.7 if len(marks) < 200 else 0.3
    ax.vlines(marks, 0.0, 0.03, transform=ax.get_xaxis_transform(), color="0.25", linewidth=width)


def _limits(rows: pd.DataFrame, points: Floats, index: Floats) -> tuple[float, float]:
    """Frame the curve and its band, and zero too unless that would flatten them."""
    low, high = rows["lower"].min(), rows["upper"].max()
    outer = len(index) // 100
    bulk = rows[(points >= index[outer]) & (points <= index[-1 - outer])]
    if len(bulk):
        # Over a few outlying rows the band may leave the frame, and so may a vague estimate.
        inner = np.concatenate([bulk["lower"], bulk["upper"]])
        known = rows["upper"] - rows["lower"] <= 2 * np.ptp(inner)
        inner = np.concatenate([inner, rows["estimate"][known]])
        room = np.ptp(inner)
        low, high = max(low, inner.min() - room), min(high, inner.max() + room)
    if max(low, -high) < high - low:
        low, high = min(low, 0.0), max(high, 0.0)
    return padded(low, high)
