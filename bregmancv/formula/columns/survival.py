"""The times and events of a censored response, and the times of serial noise."""

from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats, Ints
from ...errors import BregmanCVError
from ..records import SerialDesign
from ..tables.axis import Axis, axis_of
from ..tables.coercion import listing
from ..tables.variables import KINDS, Cell, Variable, tidy
from .groupings import level_of

_EVENT_CODES = "Code events as 0/1 or 1/2, censored first, or as a condition such as cause == 2"


def time_axis(times: list[Variable], labels: pd.Index, signed: bool) -> Axis:
    """Check that the times of `Surv` are of one kind, and unless `signed` that none is negative."""
    given = [time for time in times if not time.missing().all()] or times
    for time in given:
        if time.kind not in ("number", "timedelta"):
            cure = "Subtract the date of entry." if time.kind == "datetime" else "Convert it."
            raise BregmanCVError(
                f"A time in Surv() must be a number or a duration, but {time.name!r} holds "
                f"{KINDS[time.kind]}. {cure}"
            )
        if time.kind != given[-1].kind:
            raise BregmanCVError(
                f"In Surv(), {time.name!r} holds {KINDS[time.kind]} and {given[-1].name!r} holds "
                f"{KINDS[given[-1].kind]}. Give both in the same unit."
            )
        if not signed and (negative := time.values < np.zeros(1, time.values.dtype)).any():
            raise BregmanCVError(
                f"The time {time.name!r} is negative {where(negative, labels)}, where it is "
                f"{_value(time, negative)}. Count time from the start of follow-up."
            )
    return axis_of(given[-1].take(np.flatnonzero(~given[-1].missing())))


def check_entry(
    start: str, stop: str, axis: Axis, starts: Floats, stops: Floats, labels: pd.Index
) -> None:
    """Refuse the rows that end no later than they begin."""
    if (empty := stops <= starts).any():
        first, last = map(
            tidy, axis.from_numbers(np.array([starts, stops])[:, empty.argmax()]).tolist()
        )
        raise BregmanCVError(
            f"The stop {stop!r} is not after the start {start!r} {where(empty, labels)}, which "
            f"runs from {first} to {last}. Correct those rows, or leave them out."
        )


def interval_ends(low: Variable, high: Variable, axis: Axis, labels: pd.Index) -> Floats:
    """Return the (2, rows) limits as numbers. One that is missing becomes infinite."""
    ends = np.array([axis.measure(low), axis.measure(high)])
    ends = np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)
    if (reversed_ := ends[0] > ends[1]).any():
        raise BregmanCVError(
            f"The ends of the interval are reversed {where(reversed_, labels)}: {low.name!r} is "
            f"{ends[0, reversed_][0]:g} and {high.name!r} is {ends[1, reversed_][0]:g}. Correct "
            "those rows. An open end is a missing value, and not a code such as 0 or -1."
        )
    if (unknown := np.isinf(ends).all(axis=0)).any():
        raise BregmanCVError(
            f"Both ends of the interval, {low.name!r} and {high.name!r}, are missing or infinite "
            f"{where(unknown, labels)}, so nothing is known of the response. Leave those rows out."
        )
    return ends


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
            f"The event {event.name!r} is {_value(event, odd)} {where(odd, labels)}; its codes "
            f"are {listing(event.coded()[1])}. {_EVENT_CODES}. If they are competing causes and "
            f"0 is censored, write factor({event.name})."
        )
    return codes - censored


def no_events(name: str) -> BregmanCVError:
    """Refuse a response that is censored in every row."""
    return BregmanCVError(
        f"There are no events: {name!r} marks every row used as censored. {_EVENT_CODES}."
    )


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


def where(bad: Flags, labels: pd.Index) -> str:
    """Name the first of some rows, and count them."""
    count, first = int(bad.sum()), labels[bad][:1].tolist()[0]
    return f"in row {first!r}" if count == 1 else f"in {count:,} rows, first in row {first!r}"


def _value(variable: Variable, bad: Flags) -> Any:
    return variable.take(np.flatnonzero(bad)[:1]).coded()[1][0]
