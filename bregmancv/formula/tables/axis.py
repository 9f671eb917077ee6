"""The scale of an index: plain numbers, or dates and durations counted in days."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import BregmanCVError, is_number
from .coercion import as_numbers, as_times
from .sources import vector_length
from .variables import Variable, read_variable

_DAY = 86_400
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
    """

    kind: str = "number"
    origin: int = 0
    tz: str | None = None
    unit: str = "s"

    def to_numbers(self, values: Any, name: str) -> Floats:
        """Convert one value or many to a vector. Missing values become NaN."""
        if vector_length(values) is None:
            values = [values[()] if isinstance(values, np.ndarray) else values]
        return self.measure(read_variable(values, name))

    def measure(self, variable: Variable) -> Floats:
        """Convert a column that has been read already."""
        if self.kind == "number":
            return as_numbers(variable).values
        missing = variable.missing()
        if missing.all():
            return np.full(len(missing), np.nan)
        times = as_times(variable, self.kind, self.tz).values
        # Subtracting in integers keeps the digits that a float count since 1970 would lose.
        seconds, ticks = np.divmod(times.view(np.int64), _per_second(times))
        days = ((seconds - self.origin) + ticks / _per_second(times)) / _DAY
        days[np.isnan(times)] = np.nan
        return days

    def from_numbers(self, numbers: Floats) -> Any:
        """Convert back: to a DatetimeIndex or TimedeltaIndex, unless the axis is plain."""
        if self.kind == "number":
            return numbers
        per_second = _PER_SECOND[self.unit]
        steps = np.rint(np.atleast_1d(numbers) * float(_DAY * per_second))
        known = np.abs(steps + float(self.origin * per_second)) < _MOST_TICKS
        ticks = np.where(known, steps, 0).astype(np.int64) + self.origin * per_second
        ticks[~known] = np.iinfo(np.int64).min
        if self.kind == "timedelta":
            return pd.TimedeltaIndex(ticks.view(f"m8[{self.unit}]"))
        dates = pd.DatetimeIndex(ticks.view(f"M8[{self.unit}]"))
        return dates.tz_localize("UTC").tz_convert(self.tz) if self.tz else dates

    def length(self, value: Any) -> float:
        """Convert a bandwidth to the axis's numbers. Its sign is not checked."""
        is_duration = isinstance(value, str | datetime.timedelta | np.timedelta64)
        if is_number(value) and not is_duration:
            return float(value)
        if self.kind == "number":
            hint = " A duration needs an index of dates or durations." if is_duration else ""
            raise BregmanCVError(f"The bandwidth {value!r} is not a number.{hint}")
        days = _days(value) if is_duration else np.nan
        if np.isnan(days):
            raise BregmanCVError(
                f"The bandwidth {value!r} is not a fixed length of time. Give a number of days, "
                "a Timedelta, or text such as '30D' or '12h'; months and years vary in length."
            )
        return days


def axis_of(variable: Variable) -> Axis:
    """Choose the axis for a complete column of numbers, dates or durations."""
    if variable.is_numeric:
        return Axis()
    ticks, per_second = variable.values.view(np.int64), _per_second(variable.values)
    first, last = int(ticks.min()), int(ticks.max())

    def suits(steps: int) -> bool:
        fine_enough = (last - first) * steps >= _FEWEST_STEPS * per_second
        return fine_enough and (steps >= per_second or not (ticks % (per_second // steps)).any())

    unit = next((unit for unit, steps in _PER_SECOND.items() if suits(steps)), "ns")
    if max(abs(first), abs(last)) * _PER_SECOND[unit] >= _MOST_TICKS * per_second:
        unit = np.datetime_data(variable.values.dtype)[0]
    origin = first // per_second if variable.kind == "datetime" else 0
    return Axis(variable.kind, origin, variable.zone, unit)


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
