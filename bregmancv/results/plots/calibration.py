"""What was observed against what was predicted: in bins, and as a smooth curve with a band."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...arrays import Floats
from ...errors import warn
from ...families.catalogue import resolve_family
from ...inference.recalibration import regress
from ..record import Fitted
from ..validation.censored_table import censored_times
from ..validation.held_out import Units, held_out
from ..validation.held_out_times import held_out_times
from ..validation.measures import LEVEL, Estimate
from ..validation.survival_table import horizons
from ..validation.table import as_trials, classes_of, refuse_times
from .bins import BIN_ROWS, MOST_BINS, bins_of
from .effects import COLOURS, shown
from .panels import GREY, INK, label, padded, panels
from .shares_below import plot_shares

# The curve has at most so many knots, and one for every so many events.
MOST_KNOTS, EVENTS_PER_KNOT = 5, 10
# It is drawn between these quantiles of the predictions.
DRAWN = (0.005, 0.995)


@dataclass(frozen=True, eq=False)
class Series:
    """Some outcomes, with their predictions and weights."""

    name: str
    seen: Floats
    predicted: Floats
    weights: Floats
    # What allows in an estimate for the weights' own error.
    corrected: Callable[[Estimate], Estimate] = lambda estimate: estimate


def plot_calibration(state: Fitted, data: Any, times: Any, ax: Any) -> Figure:
    """Draw a curve for the response, for each of its levels, or for each time."""
    if state.family.is_quantile:
        refuse_times(times)
        return plot_shares(state, data, ax)
    each, units, what, legend = _series(state, data, times)
    figure, (panel,) = panels(ax, 1, "all curves share it")
    for series, colour in zip(each, cycle(COLOURS if len(each) > 1 else [INK])):
        _draw(panel, series, units, colour, is_chance=what in ("probability", "risk"))
    ends = padded(min(panel.dataLim.min), max(panel.dataLim.max))
    panel.axline((ends[0],) * 2, slope=1.0, color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    panel.set(xlim=ends, ylim=ends)
    title = f"Calibration {'of left-out predictions' if data is None else 'on new rows'}"
    if len(each) > 1:
        for text in panel.legend(title=legend, frameon=False, loc="upper left").get_texts():
            text.set_parse_math(False)
    elif each[0].name:
        title += f", {legend} {each[0].name}"
    label(panel, title, f"predicted {what}", f"observed\n{LEVEL:.0%} pointwise band")
    return figure


def _series(state: Fitted, data: Any, times: Any) -> tuple[list[Series], Units, str, str]:
    """Return the series, their units, what is predicted, and what tells the series apart."""
    if state.family.has_times:
        timed = (censored_times if state.family.is_censored else held_out_times)(state, data)
        outcomes, when = horizons(state, timed, times, (0.5,))
        causes = [f"{cause}, " for cause in state.family.outputs] or [""]
        names = [cause + shown(time) for cause in causes for time in when]
        pairs = zip(names, outcomes, strict=True)
        each = [Series(name, h.seen, h.risks, h.weights, h.corrected) for name, h in pairs]
        return each, timed.units, "risk", "cause, " * bool(state.family.outputs) + "by time"
    refuse_times(times)
    found = held_out(state, data)
    if (trials := as_trials(state, found)) is None and not state.family.levels:
        means, rows = state.family.expectation(found.predictors), found.rows
        return (
            [Series("", rows.response, means, rows.weights)],
            found.units,
            state.response_name,
            "",
        )
    found = trials or found
    names = list(map(str, state.family.levels)) or [""]
    triples = zip(names, *classes_of(state, found), strict=True)
    each = [Series(*triple, found.rows.weights) for triple in triples]
    return each, found.units, "probability", state.response_name


def _draw(ax: Axes, series: Series, units: Units, colour: str, is_chance: bool) -> None:
    known = series.weights > 0
    seen, predicted, weights = (
        one[known] for one in (series.seen, series.predicted, series.weights)
    )
    bins = bins_of(predicted, int(np.clip(units.copies[known].sum() // BIN_ROWS, 1, MOST_BINS)))
    means = [
        np.bincount(bins, weights * one) / np.bincount(bins, weights) for one in (predicted, seen)
    ]
    ax.plot(*means, "o", color=colour, markersize=4, label=series.name)
    if (curve := _curve(series, units, is_chance)) is None:
        warn(
            f"Only bins are drawn{series.name and ' for ' + series.name}: the outcomes or the "
            "predictions of these rows vary too little for a curve."
        )
        return
    across, estimate, lower, upper = curve
    ax.fill_between(across, lower, upper, color=colour, alpha=0.18, linewidth=0)
    ax.plot(across, estimate, color=colour, linewidth=1.6)


def _curve(series: Series, units: Units, is_chance: bool) -> Floats | None:
    """Regress the outcomes on a natural spline in the predictions, with robust errors.

    Return the predictions at which it is drawn, its values and its limits.
    """
    from scipy.interpolate import CubicSpline

    is_size = series.seen.min() >= 0 and series.predicted.min() > 0
    family = resolve_family("binomial" if is_chance else "poisson" if is_size else "gaussian", None)
    predicted = series.predicted.clip(1e-9, 1 - 1e-9) if is_chance else series.predicted
    position, events = family.link.forward(predicted), units.copies @ (series.weights > 0)
    if is_chance:
        events = min(units.copies @ series.seen, events - units.copies @ series.seen)
    most = int(np.clip(min(float(events), units.dof * 3) // EVENTS_PER_KNOT, 2, MOST_KNOTS))
    if not (np.ptp(series.seen) and np.ptp(position) > 1e-9 * np.abs(position).max()):
        return None
    ends = np.quantile(position, DRAWN)
    for count in range(most, 1, -1):
        knots = np.unique(np.quantile(position, np.linspace(0, 1, count), method="nearest"))
        basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        fit = regress(family, series.seen, series.weights, [position], {0: basis(position)})
        if fit is not None:
            grid = np.linspace(ends[0], ends[1], 60)
            each = (series.corrected(Estimate(0.0, fit[1] @ row)) for row in basis(grid))
            margins = np.array([np.append(0.0, one.margin(units, units.dof)) for one in each]).T
            return family.mean(np.vstack([grid, grid + basis(grid) @ fit[0] + margins]))
    return None
