"""The earlier values of a column, for a distributed lag. None crosses a gap or a series' edge."""

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...errors import BregmanCVError
from ..text.expressions import History
from .axis import days_since_1970
from .coercion import as_numbers
from .sources import Table
from .variables import Variable, cross, read_variable

# Two rows follow one another if they are a step apart, to within this share of it. That allows for
# short months and for summer time. From `GAP` steps on, rows are missing between them.
SLACK, GAP = 0.15, 1.5


def history_key(name: str, history: History) -> str:
    """Name the column in which a table may give a history that has been made already."""
    time = f" in {history.time}" if history.time else ""
    return f"{name} at lags 0 to {history.longest}{time}{''.join(f', {by}' for by in history.by)}"


def read_history(table: Table, column: Variable, history: History, step: float | None) -> Variable:
    """Return a column at each lag, with NaN where that is not known. A fit knows its `step`."""
    values, width = as_numbers(column).values, history.longest + 1
    if column.is_matrix:
        if values.shape[1] != width:
            raise BregmanCVError(
                f"{column.name!r} has {values.shape[1]} values in each row, and lags 0 to "
                f"{history.longest} need {width}. Give one for each lag, or a plain column."
            )
        return Variable(column.name, "number", values, step=step)
    order, follows, step = _sequence(table, history, step)
    starts = np.maximum.accumulate(np.where(follows, 0, np.arange(len(order))))
    earlier = np.arange(len(order))[:, None] - np.arange(width)
    found = np.full((len(values), width), np.nan)
    found[order] = np.where(earlier >= starts[:, None], values[order][earlier.clip(0)], np.nan)
    return Variable(column.name, "number", found, converted=True, step=step)


def rows_without_history(history: Variable) -> int:
    """Count the rows that have their own value, and lack an earlier one."""
    return int(np.count_nonzero(history.missing() & ~np.isnan(history.values[:, 0])))


def _sequence(table: Table, history: History, step: float | None) -> tuple[Ints, Flags, float]:
    """Order the rows that have a time and a series. Flag each that directly follows the last."""
    for name in filter(None, (history.time, *history.by)):
        if name not in table.keys:
            raise BregmanCVError(
                f"The data has no column {name!r}, which lags() needs to put the rows in order. "
                "Add it, or give the exposure as a matrix with a column for each lag."
            )
    times = np.arange(float(len(table))) if history.time is None else _times(table, history.time)
    series = [read_variable(table.column(name), name, as_labels=True) for name in history.by]
    rows = np.flatnonzero(~np.any([np.isnan(times), *(one.missing() for one in series)], axis=0))
    codes = np.zeros(len(rows), dtype=np.intp)
    if series and len(rows):
        codes = cross([one.take(rows).coded() for one in series])[0]
    ranked = np.lexsort([times[rows], codes])
    order, same = rows[ranked], np.diff(codes[ranked], prepend=-1) == 0
    if history.time is None:
        return order, same, 1.0
    gaps = np.diff(times[order], prepend=0.0)
    if step is None:
        steps = np.sort(gaps[same & (gaps > 0)])
        step = float(steps[len(steps) // 4]) if len(steps) else 1.0
    follows = same & (np.abs(gaps / step - 1) <= SLACK)
    if len(odd := np.flatnonzero(same & ~follows & (gaps < GAP * step))):
        raise _irregular(table, history, order[odd[0] - 1 : odd[0] + 1], gaps[odd[0]] / step)
    return order, follows, step


def _times(table: Table, name: str) -> Floats:
    column = read_variable(table.column(name), name)
    if column.kind in ("datetime", "timedelta"):
        return days_since_1970(column)
    try:
        return as_numbers(column).values
    except BregmanCVError:
        raise BregmanCVError(
            f"In lags(), time={name} must hold numbers or dates. Convert it with pd.to_datetime or "
            "pd.to_numeric."
        ) from None


def _irregular(table: Table, history: History, pair: Ints, steps: float) -> BregmanCVError:
    rows = "Rows {!r} and {!r}".format(*table.labels[pair].tolist())
    if not steps:
        return BregmanCVError(
            f"{rows} have the same {history.time!r} in one series, so lags() cannot order them. "
            "Name the column that tells the series apart, as in by=city, or merge such rows."
        )
    return BregmanCVError(
        f"{rows} are {steps:.2g} of the usual step apart in {history.time!r}, and lags() needs "
        "equal steps. Put the rows on a regular grid of times, in which some may be missing."
    )


def dates_out_of_step(table: Table, history: History) -> str | None:
    """Name a column of dates, if the table has some and none agrees with the order of its rows."""
    names = [
        name for name, keys in table.keys.items() if len(keys) == 1 and _holds_dates(table, name)
    ]
    plain = _sequence(table, history, None)
    for name in names:
        try:
            dated = _sequence(table, history._replace(time=name), None)
        except BregmanCVError:
            continue
        if all(map(np.array_equal, plain[:2], dated[:2])):
            return None
    return next(iter(names), None)


def _holds_dates(table: Table, name: str) -> bool:
    try:
        dtype = getattr(table.column(name), "dtype", "")
    except BregmanCVError:
        return False
    return str(dtype).lower().startswith(("date", "timestamp", "period"))
