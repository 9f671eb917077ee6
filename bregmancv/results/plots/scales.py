"""Axes for what is not a plain number: dates, cycles and logarithms."""

import calendar
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates, ticker

from ...arrays import Floats
from ...formula import Axis
from ...terms.quantiles import wrap
from ..summary.numerals import brief

# Where each cycle's ticks stand, in days from its start, and what they say.
_MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]) * 365.25 / 365
CYCLE_TICKS = {
    "day": (np.arange(5) / 4, [f"{hour:02}:00" for hour in range(0, 25, 6)]),
    "week": (np.arange(8), [*calendar.day_abbr, calendar.day_abbr[0]]),
    "year": (_MONTH_STARTS[::2], [*calendar.month_abbr[1::2], calendar.month_abbr[1]]),
}


def in_cycle(index: Floats, period: float | None) -> Floats:
    """Bring rows onto the one cycle that is drawn. Months that count from 1 keep December at 12."""
    as_given = period is None or (index.min() > 0 and index.max() <= period)
    return index if as_given else wrap(index, period)


def placed(axis: Axis, points: Floats) -> Any:
    """Convert to what matplotlib plots: numbers, and for dates its own count of days."""
    if axis.kind != "datetime" or axis.period is not None:
        return points
    times = axis.from_numbers(points)
    return dates.date2num((times.tz_convert(None) if times.tz else times).to_numpy())


def mark_index(side: Any, axis: Axis, name: str) -> str:
    """Put an index's ticks on the x or y `side` of a panel, and return its label."""
    if axis.cycle:
        side.set_ticks(*CYCLE_TICKS[axis.cycle])
        return f"{name} (time of {axis.cycle})"
    if axis.period is not None:
        parts = next((n for n in (4, 6, 7, 5) if axis.period % n == 0), 4)
        ticks = np.linspace(0, axis.period, parts + 1)
        side.set_ticks(ticks, [brief(tick) for tick in ticks])
    elif axis.kind == "datetime":
        mark_dates(side, axis.from_numbers(np.zeros(1)).tz)
        return name
    return name if axis.kind == "number" else f"{name} (days)"


def mark_dates(side: Any, zone: Any) -> None:
    """Show matplotlib's count of days as dates in a time zone."""
    locator = dates.AutoDateLocator(tz=zone, minticks=3, maxticks=7)
    side.axis_date(zone)
    side.set_major_locator(locator)
    side.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))


def round_ticks(low: float, high: float) -> Floats:
    """Return round numbers for a log axis."""
    decades = np.log10(high / low)
    steps: Sequence[float] = (
        (1.0,) if decades > 2.6 else (1.0, 2.0, 5.0) if decades > 0.9 else (1, 1.5, 2, 3, 5, 7)
    )
    ticks = np.asarray(ticker.LogLocator(subs=steps, numticks=9).tick_values(low, high))
    return ticks[(ticks >= low) & (ticks <= high)]


def mark_logs(side: Any, ticks: Floats) -> None:
    """Label a log axis with plain numbers."""
    side.set_ticks(ticks, [brief(tick) for tick in ticks])
    side.set_minor_locator(ticker.NullLocator())
