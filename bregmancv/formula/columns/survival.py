"""The times and events of a censored response, and the times of serial noise."""

from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats, Ints
from ...errors import BregmanCVError
from ..records import SerialDesign
from ..tables.axis import Axis, axis_of
from ..tables.coercion import listing
from ..tables.variables import KINDS, Cell, Variable
from .groupings import level_of

_EVENT_CODES = "Code events as 0/1 or 1/2, censored first, or as a condition such as cause == 2"


def follow_up(
    start: Variable | None, stop: Variable, labels: pd.Index
) -> tuple[Floats | None, Floats, Axis]:
    """Check the times of `Surv`, and return them as numbers with their axis."""
    for time in filter(None, (start, stop)):
        if time.kind not in ("number", "timedelta"):
            cure = "Subtract the date of entry." if time.kind == "datetime" else "Convert it."
            raise BregmanCVError(
                f"A time in Surv() must be a number or a duration, but {time.name!r} holds "
                f"{KINDS[time.kind]}. {cure}"
            )
        if time.kind != stop.kind:
            raise BregmanCVError(
                f"In Surv(), {time.name!r} holds {KINDS[time.kind]} and {stop.name!r} holds "
                f"{KINDS[stop.kind]}. Give both in the same unit."
            )
        if (negative := time.values < np.zeros(1, time.values.dtype)).any():
            raise BregmanCVError(
                f"The time {time.name!r} is negative {_where(negative, labels)}, where it is "
                f"{_value(time, negative)}. Count time from the start of follow-up."
            )
    axis = axis_of(stop)
    ends = axis.measure(stop)
    if start is None:
        return None, ends, axis
    starts = axis.measure(start)
    if (empty := ends <= starts).any():
        raise BregmanCVError(
            f"The stop {stop.name!r} is not after the start {start.name!r} {_where(empty, labels)},"
            f" which runs from {_value(start, empty)} to {_value(stop, empty)}. Correct those "
            "rows, or leave them out."
        )
    return starts, ends, axis


def read_events(event: Variable, column: Variable | None, labels: pd.Index) -> Floats:
    """Code events as 0 and 1. As in R, a greatest code of 2 means that 1 is censored.

    `column` is the event in every row of the data, if known: the dropped rows may hold the only 2.
    """
    if not event.is_numeric:
        raise BregmanCVError(
            f"The event {event.name!r} holds {KINDS[event.kind]} "
            f"({listing(event.coded()[1][:3])}). {_EVENT_CODES}."
        )
    codes = event.values
    every = column.values if column is not None and column.is_numeric else codes
    censored = int(codes.min() > 0 and (every == 2).any())
    if (odd := (codes != censored) & (codes != censored + 1)).any():
        raise BregmanCVError(
            f"The event {event.name!r} is {_value(event, odd)} {_where(odd, labels)}; its codes "
            f"are {listing(event.coded()[1])}. {_EVENT_CODES}."
        )
    if not (codes > censored).any():
        raise BregmanCVError(
            f"There are no events: {event.name!r} marks every row used as censored. {_EVENT_CODES}."
        )
    return codes - censored


def serial_design(
    label: str, time: Variable, series: tuple[Ints, list[Cell]] | None, labels: pd.Index
) -> SerialDesign:
    """Check that each series has each time once, and that some series has two."""
    if time.kind not in ("number", "datetime", "timedelta"):
        raise BregmanCVError(
            f"The time of {label} must hold numbers, dates or durations, but {time.name!r} holds "
            f"{KINDS[time.kind]}. Convert it with pd.to_numeric or pd.to_datetime."
        )
    times = axis_of(time).measure(time)
    codes = np.zeros(len(times), dtype=np.intp) if series is None else series[0]
    order = np.lexsort((times, codes))
    same_series = np.diff(codes[order]) == 0
    if (repeated := same_series & (np.diff(times[order]) == 0)).any():
        pair = order[repeated.argmax() :][:2]
        first, second = labels[pair].tolist()
        owner = "the series"
        cure = f"If the rows are several series, write ar1({time.name} | id); otherwise average"
        if series is not None:
            owner, cure = f"the series {level_of(series[1][codes[pair[0]]])!r}", "Average"
        raise BregmanCVError(
            f"In {label}, {owner} has the time {time.take(pair[:1]).coded()[1][0]} twice, in rows "
            f"{first!r} and {second!r}. {cure} the rows that share a time."
        )
    if not same_series.any():
        raise BregmanCVError(f"No series of {label} has two rows to correlate. Remove the term.")
    return SerialDesign(label, times, None if series is None else codes)


def _where(bad: Flags, labels: pd.Index) -> str:
    count, first = int(bad.sum()), labels[bad][:1].tolist()[0]
    return f"in row {first!r}" if count == 1 else f"in {count:,} rows, first in row {first!r}"


def _value(variable: Variable, bad: Flags) -> Any:
    return variable.take(np.flatnonzero(bad)[:1]).coded()[1][0]
