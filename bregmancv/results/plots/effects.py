"""Adjusted means and contrasts, as lines with bands or as points with bars."""

from collections.abc import Callable, Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...arrays import Floats
from ...formula.tables.variables import tidy
from ..predictions.answers import Answer, Options
from ..predictions.columns import Column, data_columns
from ..predictions.populations import populations
from ..record import Fitted
from ..summary.numerals import brief
from .panels import GREY, INK, framed, label, padded, panels
from .scales import mark_dates, mark_index, mark_logs, round_ticks

# Okabe and Ito's colours, which survive colour blindness. Dashes and shapes survive grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES, SHAPES = ("-", "--", "-.", ":"), "os^Dv"
# More levels than this cannot be told apart, so they are thin lines with no bands.
MOST_LEVELS = 12
# The share of the gap between two levels over which their points are spread.
DODGE = 0.4


def plot_effect(answer: Answer, ax: Any, options: Options) -> Figure:
    """Draw adjusted means, or whatever else was averaged."""
    figure, panel = _draw(answer, ax, "", options)
    panel.set_ylim(*_limits(answer, np.asarray).clip(*answer.bounds))
    return figure


def plot_contrast(
    answer: Answer, ax: Any, sides: tuple[Mapping[str, Any], ...], options: Options
) -> Figure:
    """Draw contrasts about their line of no difference."""
    varied = {column.name for column in answer.varied}
    change, reference = (
        ", ".join(
            name
            if number == 0 and name in varied
            else f"{name} = {shown(np.ravel(np.array(value, dtype=object))[0])}"
            for name, value in side.items()
        )
        for number, side in enumerate(sides)
    )
    title = f"{change} against {reference or 'the data as they are'}"
    figure, panel = _draw(answer, ax, title, options)
    panel.axhline(
        float(options.type == "ratio"), color=GREY, linewidth=0.8, linestyle="--", zorder=1
    )
    if options.type == "ratio":
        _ratio_axis(panel, answer)
    else:
        panel.set_ylim(*_limits(answer, np.asarray, 0.0))
    return figure


def plot_slopes(state: Fitted, answer: Answer, ax: Any, variable: str, options: Options) -> Figure:
    """Draw average marginal effects about a line at zero."""
    column = data_columns(state)[variable]
    title = f"for each {'unit' if column.variable.is_numeric else 'day'} of {variable}"
    if column.is_factor:
        first = next(populations(state, options.data, None)).columns[variable].distinct()
        title = f"{variable} against {shown(first.series().iloc[0])}"
    figure, panel = _draw(answer, ax, title, options)
    panel.axhline(0.0, color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    panel.set_ylim(*_limits(answer, np.asarray, 0.0))
    return figure


def _as_points(answer: Answer) -> bool:
    along = answer.varied[-1] if answer.varied else None
    return along is None or along.is_factor or answer.table[along.name].nunique() <= 2


def _runs(answer: Answer) -> list[tuple[Any, pd.DataFrame]]:
    """Part the table by every column that varies but the last."""
    table, names = answer.table, [column.name for column in answer.varied[:-1]]
    return list(table.groupby(names, sort=False, observed=True)) if names else [((), table)]


def _limits(answer: Answer, scale: Callable[[Floats], Floats], *marks: float) -> Floats:
    """Frame the answers on some `scale`, and any `marks` on it. Bars are never cut."""
    known = answer.table[["estimate", "lower", "upper"]].dropna()
    if known.empty:
        return np.array(padded(0.0, 0.0))
    estimate, lower, upper = scale(known.to_numpy()).T
    if len(_runs(answer)) > MOST_LEVELS:
        lower = upper = estimate
    usual = np.quantile(upper - lower, 1.0 if _as_points(answer) else 0.5)
    ends = [*framed(estimate, lower, upper, usual), *marks]
    return np.array(padded(min(ends), max(ends)))


def _ratio_axis(ax: Axes, answer: Answer) -> None:
    ends = np.exp(_limits(answer, lambda ratios: np.log(ratios.clip(1e-100, 1e100)), 0.0))
    ax.set_yscale("log")
    ax.set_ylim(*ends)
    if ends[1] > 4 * ends[0]:
        ticks = round_ticks(*ends)
    else:
        ticks = np.asarray(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(*ends))
    mark_logs(ax.yaxis, ticks[(ticks >= ends[0]) & (ticks <= ends[1])])


def shown(value: Any) -> str:
    """Show the value of a column."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return brief(value) if isinstance(tidy(value), float) else str(tidy(value))


def _draw(answer: Answer, given: Any, title: str, options: Options) -> tuple[Figure, Axes]:
    names, runs = [column.name for column in answer.varied[:-1]], _runs(answer)
    many = len(runs) > MOST_LEVELS
    figure, (ax,) = panels(given, 1, "all levels share it")
    along, first = answer.varied[-1] if answer.varied else None, runs[0][1]
    as_points = _as_points(answer)
    if along is not None and not as_points:
        across, name = positions_along(ax, along, first[along.name])
    else:
        across, name = np.arange(len(first), dtype=float), along.name if along else ""
        ticks = [shown(value) for value in first[name]] if along else [""]
        upright = sum(len(tick) + 1 for tick in ticks) > 50
        ax.set_xticks(across, ticks, rotation=90 * upright, parse_math=False)
        ax.set_xlim(-0.5, len(across) - 0.5)
    styles = zip(cycle(COLOURS if names else [INK]), cycle(DASHES), cycle(SHAPES))
    order, marks = np.argsort(across), []
    for number, ((_, rows), (colour, dash, shape)) in enumerate(zip(runs, styles, strict=False)):
        estimate, lower, upper = rows[["estimate", "lower", "upper"]].to_numpy()[order].T
        if many:
            ax.plot(
                across[order],
                estimate,
                ".-" if as_points else "-",
                color=INK,
                alpha=0.5,
                linewidth=0.7,
            )
        elif as_points:
            x = across + DODGE * (number - (len(runs) - 1) / 2) / len(runs)
            ax.vlines(x, lower, upper, colour, linewidth=1.4)
            marks += ax.plot(x, estimate, shape, color=colour, markersize=5)
        else:
            ax.fill_between(across[order], lower, upper, color=colour, alpha=0.18, linewidth=0)
            marks += ax.plot(across[order], estimate, dash, color=colour, linewidth=1.6)
    if names and not many:
        keys = [", ".join(map(shown, key)) for key, _ in runs]
        # Matplotlib's search for room does not see bands. Only a new figure has room beside it.
        beside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if given is None else {}
        legend = ax.legend(marks, keys, title=", ".join(names), frameon=False, **beside)
        for text in (*legend.get_texts(), legend.get_title()):
            text.set_parse_math(False)
    kind = "intervals" if as_points else "band"
    below = f"{100 * options.level:g}% {options.band} {kind}"
    below = f"a line for each {', '.join(names)}" if many else below
    label(ax, title, name, f"{answer.label}\n{below}")
    return figure, ax


def positions_along(ax: Axes, column: Column, values: pd.Series) -> tuple[Floats, str]:
    """Place a column's values along the x axis, and return them with its label."""
    kind, axis = column.variable.kind, column.cycle
    if axis and axis.period:
        across = axis.to_numbers(values, column.name)
        if kind != "number" and not across[-1] > across[-2] and across[0] == 0:
            # The end of a cycle is read as its start.
            across[-1] = axis.period
        if across.min() >= 0 and across.max() <= axis.period:
            ax.set_xlim(0.0, axis.period)
            return across, mark_index(ax.xaxis, axis, column.name)
    if kind == "timedelta":
        return (values / pd.Timedelta(days=1)).to_numpy(), f"{column.name} (days)"
    if kind != "datetime":
        return values.to_numpy(float), column.name
    times = values.dt.to_timestamp() if column.variable.frequency else values
    mark_dates(ax.xaxis, zone := times.dt.tz)
    return dates.date2num((times.dt.tz_convert(None) if zone else times).to_numpy()), column.name
