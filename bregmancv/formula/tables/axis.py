"""The scale of an index: plain numbers, or dates and durations counted in days."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...errors import BregmanCVError, is_number
from .coercion import as_numbers, as_times, listing
from .cycles import CYCLES, DAY, cycle_bounds, local_seconds, phases, reference_start
from .sources import vector_length
from .variables import Variable, read_variable, tidy

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# Rounding must leave this many steps across the data, so that points on a curve stay apart.
_FEWEST_STEPS = 10**5
# What a 64-bit time can count.
_MOST_TICKS = 9.22e18


@dataclass(frozen=True)
class Axis:
    """Converts between an index as the user has it and the numbers that the engine sees.

    For dates, `origin` is the first one, in seconds since 1970 (UTC, if there is a zone `tz`).
    `unit` is what `from_numbers` rounds to.

    With a `period`, times become phases in [0, period), and numbers stay as they are. A `cycle`
    ("day", "week" or "year") follows the local clock and calendar, and `origin` is then the start
    of one such cycle on that clock.
    """

    kind: str = "number"
    origin: int = 0
    tz: str | None = None
    unit: str = "s"
    period: float | None = None
    cycle: str | None = None
    # Those of a factor, whose numbers are its places among them.
    levels: tuple[Any, ...] = ()

    def to_numbers(self, values: Any, name: str) -> Floats:
        """Convert one value or many to a vector. Missing values become NaN."""
        if vector_length(values) is None:
            values = [values[()] if isinstance(values, np.ndarray) else values]
        return self.measure(read_variable(values, name))

    def measure(self, variable: Variable) -> Floats:
        """Convert a column that has been read already."""
        if self.levels:
            return self._places(variable)
        if self.kind == "number":
            return as_numbers(variable).values
        missing = variable.missing()
        if missing.all():
            return np.full(len(missing), np.nan)
        times = as_times(variable, self.kind, self.tz).values
        # Subtracting in integers keeps the digits that a float count since 1970 would lose.
        seconds, ticks = np.divmod(times.view(np.int64), _per_second(times))
        seconds[missing] = self.origin
        days = self._days(seconds, ticks / _per_second(times))
        days[missing] = np.nan
        return days

    def _places(self, variable: Variable) -> Floats:
        known = {str(level): float(place) for place, level in enumerate(self.levels)}
        places, rows = np.full(len(variable.values), np.nan), np.flatnonzero(~variable.missing())
        codes, found = variable.take(rows).coded()
        if unknown := [level for level in found if str(level) not in known]:
            raise BregmanCVError(
                f"{variable.name!r} has {listing(unknown[:9])}, which its smooth term does not "
                f"know. It knows {listing([*self.levels[:9]])}. For an area, add it to the "
                "neighbours, with an empty list if it is an island."
            )
        places[rows] = np.array([known[str(level)] for level in found])[codes]
        return places

    def _days(self, seconds: Ints, fractions: Floats) -> Floats:
        if self.period is None:
            return (seconds - self.origin + fractions) / DAY
        if self.cycle:
            days = phases(local_seconds(seconds, self.tz), fractions, self.cycle)
        else:
            # Wrapping in seconds keeps equal phases exactly equal.
            length = float(f"{self.period * DAY:.15g}")
            days = ((seconds - self.origin) % length + fractions) % length / DAY
        # Rounding can carry a cycle's last instant to its end.
        return np.where(days < self.period, days, 0.0)

    def wrap(self, numbers: Floats) -> Floats:
        """Bring numbers into one period, if there is one."""
        return numbers if self.period is None else numbers % self.period

    def from_numbers(self, numbers: Floats) -> Any:
        """Convert back: to a DatetimeIndex or TimedeltaIndex, unless the axis is plain."""
        if self.levels:
            return pd.Index(self.levels)[np.rint(np.atleast_1d(numbers)).astype(np.intp)]
        if self.kind == "number":
            return numbers
        per_second = _PER_SECOND[self.unit]
        day = cycle_bounds(self.origin, self.cycle)[1] / CYCLES[self.cycle] if self.cycle else DAY
        steps = np.rint(np.atleast_1d(numbers) * float(day * per_second))
        known = np.abs(steps + float(self.origin * per_second)) < _MOST_TICKS
        ticks = np.where(known, steps, 0).astype(np.int64) + self.origin * per_second
        ticks[~known] = np.iinfo(np.int64).min
        if self.kind == "timedelta":
            return pd.TimedeltaIndex(ticks.view(f"m8[{self.unit}]"))
        dates = pd.DatetimeIndex(ticks.view(f"M8[{self.unit}]"))
        if self.cycle and self.tz:
            summer = np.ones(len(dates), dtype=bool)
            return dates.tz_localize(self.tz, ambiguous=summer, nonexistent="shift_forward")
        return dates.tz_localize("UTC").tz_convert(self.tz) if self.tz else dates

    def length(self, value: Any, what: str = "bandwidth") -> float:
        """Convert a bandwidth or a period to the axis's numbers. Its sign is not checked."""
        is_duration = isinstance(value, str | datetime.timedelta | np.timedelta64)
        if is_number(value) and not is_duration:
            return float(value)
        if self.kind == "number":
            hint = " A duration needs an index of dates or durations." if is_duration else ""
            raise BregmanCVError(f"The {what} {value!r} is not a number.{hint}")
        days = _days(value) if is_duration else np.nan
        if np.isnan(days):
            raise BregmanCVError(
                f"The {what} {value!r} is not a fixed length of time. Give a number of days, "
                "a Timedelta, or text such as '30D' or '12h'; months and years vary in length."
            )
        return days


def axis_of(variable: Variable, period: Any = None) -> Axis:
    """Choose the axis for a complete column of numbers, dates or durations."""
    axis = _with_period(Axis() if variable.is_numeric else Axis(variable.kind), period, variable)
    if variable.is_numeric:
        return axis
    ticks, per_second = variable.values.view(np.int64), _per_second(variable.values)
    first, last = int(ticks.min()), int(ticks.max())
    extent = last - first if axis.period is None else axis.period * DAY * per_second

    def suits(steps: int) -> bool:
        fine_enough = extent * steps >= _FEWEST_STEPS * per_second
        return fine_enough and (steps >= per_second or not (ticks % (per_second // steps)).any())

    unit = next((unit for unit, steps in _PER_SECOND.items() if suits(steps)), "ns")
    if max(abs(first), abs(last)) * _PER_SECOND[unit] >= _MOST_TICKS * per_second:
        unit = np.datetime_data(variable.values.dtype)[0]
    origin = first // per_second if variable.kind == "datetime" else 0
    if axis.cycle:
        origin = reference_start(origin, axis.cycle, variable.zone)
    return replace(axis, origin=origin, tz=variable.zone, unit=unit)


def factor_axis(levels: Iterable[Any]) -> Axis:
    """Make the axis of a factor. Labels that are not plain numbers are held as their text."""
    each = (tidy(level.item() if isinstance(level, np.generic) else level) for level in levels)
    return Axis(levels=tuple(one if isinstance(one, int | float) else str(one) for one in each))


def days_since_1970(variable: Variable, per_day: float = 1) -> Floats:
    """Count dates or durations in days, or in units of which a day has `per_day`."""
    per_second = _per_second(variable.values)
    seconds, ticks = np.divmod(variable.values.view(np.int64), per_second)
    return np.where(variable.missing(), np.nan, (seconds + ticks / per_second) / (DAY / per_day))


def _with_period(axis: Axis, period: Any, variable: Variable) -> Axis:
    if period is None:
        return axis
    if isinstance(period, str) and period in CYCLES:
        if axis.kind == "number":
            raise BregmanCVError(
                f"period={period!r} needs dates, but {variable.name!r} holds numbers. Give the "
                "cycle's length in their units, as in period=24 for hours."
            )
        cycle = period if axis.kind == "datetime" else None
        return replace(axis, period=CYCLES[period], cycle=cycle)
    if isinstance(period, str) and axis.kind != "number" and np.isnan(_days(period)):
        raise BregmanCVError(
            f"period={period!r} is not 'day', 'week', 'year', or a fixed length of time such as "
            "'12h' or '28D'."
        )
    length = axis.length(period, "period")
    if not 0 < length < np.inf:
        raise BregmanCVError(
            f"The period of {variable.name!r} must be positive and finite, not {period!r}. Give "
            "the length of one cycle, as in period=24 for hours."
        )
    return replace(axis, period=length)


def _per_second(times: Any) -> int:
    return _PER_SECOND[np.datetime_data(times.dtype)[0]]


def _days(duration: Any) -> float:
    # pandas would read "30" as 30 nanoseconds.
    if isinstance(duration, str) and not any(letter.isalpha() for letter in duration):
        return np.nan
    try:
        if isinstance(duration, str) and duration.endswith("d") and duration[-2:-1].isdigit():
            duration = duration.upper()
        return float(pd.Timedelta(duration) / pd.Timedelta(days=1))
    except (ValueError, OverflowError):
        return np.nan
