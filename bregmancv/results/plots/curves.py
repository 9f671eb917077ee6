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
    curves = [(n, name) for n, term in enumerate(state.problem.terms) for name in term.block.names]
    figure, axes = panels(ax, len(curves), "one for each varying coefficient")
    start = 0
    for panel, (number, name) in zip(axes, curves, strict=True):
        rows = table.iloc[start : (start := start + len(points[number]))]
        term, index = state.terms[number], state.problem.terms[number].layout.index
        _draw_curve(panel, _placed(term.axis, points[number]), rows)
        _draw_rug(panel, term.axis, index)
        panel.set_ylim(*_limits(rows, points[number], index))
        if term.axis.kind == "datetime":
            _show_dates(panel, term.axis)
        across = term.variable + (" (days)" if term.axis.kind == "timedelta" else "")
        up = f"{DERIVATIVES[deriv] or 'coefficient'}, {100 * level:g}% {band} band"
        label(panel, _title(state, number, name), across, up)
    return figure


def _title(state: FitState, number: int, name: str) -> str:
    term = state.terms[number].label
    if state.problem.terms[number].block.names == ("Intercept",):
        return term
    return name if len(state.terms) == 1 else f"{name} in {term}"


def _placed(axis: Axis, points: Floats) -> Any:
    """Convert to what matplotlib plots: dates in UTC, or else numbers."""
    return axis.from_numbers(points).values if axis.kind == "datetime" else points


def _show_dates(ax: Axes, axis: Axis) -> None:
    zone = axis.from_numbers(np.zeros(1)).tz
    locator = dates.AutoDateLocator(tz=zone, minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))


def _draw_curve(ax: Axes, across: Any, rows: pd.DataFrame) -> None:
    estimate, lower, upper = rows[["estimate", "lower", "upper"]].to_numpy().T
    ax.fill_between(across, lower, upper, color=INK, alpha=0.18, linewidth=0)
    ax.plot(across, estimate, color=INK, linewidth=1.6 if len(rows) < 500 else 0.7)
    ax.axhline(0.0, color=GREY, linewidth=0.8, linestyle="--", zorder=1)


def _draw_rug(ax: Axes, axis: Axis, index: Floats) -> None:
    firsts = index.searchsorted(np.linspace(index[0], index[-1], RUG_MARKS))
    marks = _placed(axis, np.unique(index if len(index) <= RUG_MARKS else index[firsts]))
    ax.vlines(marks, 0.0, 0.03, transform=ax.get_xaxis_transform(), color="0.25", linewidth=0.4)


def _limits(rows: pd.DataFrame, points: Floats, index: Floats) -> tuple[float, float]:
    """Frame the curve and its band, and zero too unless that would flatten them."""
    low, high = rows["lower"].min(), rows["upper"].max()
    outer = len(index) // 100
    bulk = rows[(points >= index[outer]) & (points <= index[-1 - outer])]
    if len(bulk):
        # A band that flares over a few outlying rows may leave the frame.
        inner = np.concatenate([bulk["lower"], bulk["upper"], rows["estimate"]])
        room = np.ptp(inner)
        low, high = max(low, inner.min() - room), min(high, inner.max() + room)
    if max(low, -high) < high - low:
        low, high = min(low, 0.0), max(high, 0.0)
    return padded(low, high)
