"""Where a time falls in the day, week or year. Times are seconds since 1970 on the local clock."""

from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints

DAY = 86_400
# Each named cycle's length in days.
CYCLES = {"day": 1.0, "week": 7.0, "year": 365.25}
# 1970 began on a Thursday, three days into a week.
_SINCE_MONDAY = 3 * DAY


def local_seconds(seconds: Ints, zone: str | None) -> Ints:
    """Turn seconds in UTC into seconds on the clocks of `zone`."""
    if zone is None:
        return seconds
    instants = pd.DatetimeIndex(seconds.view("M8[s]")).tz_localize("UTC")
    return instants.tz_convert(zone).tz_localize(None).as_unit("s").asi8


def cycle_bounds(seconds: Any, cycle: str) -> tuple[Any, Any]:
    """Return the start and the length of the cycle that holds each time."""
    if cycle != "year":
        length = int(CYCLES[cycle]) * DAY
        return seconds - (seconds + _SINCE_MONDAY) % length, length
    years = np.asarray(seconds).astype("M8[s]").astype("M8[Y]")
    start, end = (y.astype("M8[s]").astype(np.int64) for y in (years, years + 1))
    return start, end - start


def phases(seconds: Ints, fractions: Floats, cycle: str) -> Floats:
    """Return how far each time is through its own cycle, in days of a cycle of the usual length."""
    start, length = cycle_bounds(seconds, cycle)
    return (seconds - start + fractions) / length * CYCLES[cycle]


def reference_start(first: int, cycle: str, zone: str | None) -> int:
    """Start the cycle that shows a curve: that of `first` (in UTC), unless its clocks change."""
    start, length = map(int, cycle_bounds(local_seconds(np.array([first]), zone)[0], cycle))
    if zone is None or cycle == "year":
        return start
    ends = pd.DatetimeIndex(np.array([start, start + length], dtype="M8[s]"))
    placed = ends.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    # A change at midnight touches two cycles, so two are skipped.
    return start if placed[1] - placed[0] == ends[1] - ends[0] else start + 2 * length
