"""What the check is given, and how it reads a bounded part of it."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints

# A large table is read in a few stretches of neighbouring rows. They are enough to see any
# material dependence, and they bound the cost.
STRETCH = 800
STRETCH_PLACES = (0.2, 0.5, 0.8)
MOST_ROWS = STRETCH * len(STRETCH_PLACES)
# Every so many rows guide the search for a stretch. It is prime, so that it follows no cycle.
GUIDE_STRIDE = 199
# Dates held as Python objects are converted one by one, which is too slow beyond this.
MOST_OBJECT_DATES = 20_000
_DATE_TYPE = re.compile(r"date|timestamp|period", re.IGNORECASE)
_NO_DATE = np.iinfo(np.int64).min


@dataclass(frozen=True, eq=False)
class Index:
    """A variable along which the model has curves."""

    name: str
    values: Floats
    is_date: bool
    # At the given rows, the sum of the smooth terms along this index, on the scale of the link,
    # with each column that a curve multiplies held at its mean. Any constant may be added.
    curve: Callable[[Ints], Floats]


@dataclass(frozen=True, eq=False)
class Rows:
    """A fit and its table. Vectors and row numbers refer to the rows used, in the table's order."""

    data: Any
    column: Callable[[str], pd.Series]
    names: list[str]
    # Where the rows used are in the table; None when all are used.
    positions: Ints | None
    rows_given: int
    response: Floats
    predictor: Floats
    indexes: tuple[Index, ...]
    # Every numeric column of the model, indexes included, by its name in the formula.
    covariates: Mapping[str, Floats]
    # At the given rows, Pearson's residuals, and sqrt(weight / variance) * d mean / d predictor,
    # which turns a change in the predictor into one in the residual.
    residuals: Callable[[Ints], tuple[Floats, Floats]]


def library_of(data: Any) -> str:
    """Name the library that holds a table."""
    if isinstance(data, pd.DataFrame):
        return "pandas"
    return "dict" if isinstance(data, Mapping) else type(data).__module__.partition(".")[0]


def in_table_order(length: int) -> Ints:
    """Choose stretches of consecutive rows."""
    if length <= MOST_ROWS:
        return np.arange(length)
    starts = (np.array(STRETCH_PLACES) * (length - STRETCH / 2)).astype(np.intp)
    return np.unique(np.minimum(starts[:, None] + np.arange(STRETCH), length - 1))


def in_order_of(values: Floats) -> Ints:
    """Choose stretches of rows that are neighbours in `values`, without sorting them all."""
    if len(values) <= MOST_ROWS:
        return _sort(np.arange(len(values)), values)
    guide, steps = np.sort(values[::GUIDE_STRIDE]), STRETCH // GUIDE_STRIDE
    stretches, reached = [], None
    for place in STRETCH_PLACES:
        first = int(place * (len(guide) - steps))
        low, high = guide[first], guide[first + steps]
        inside = values >= low if reached is None or low > reached else values > reached
        inside &= values <= high
        found, reached = np.flatnonzero(inside), high
        # Only ties can make a stretch this long, and any of a tie's rows are neighbours.
        found = found[:: max(1, len(found) // (4 * STRETCH))]
        stretches.append(_sort(found, values)[:STRETCH])
    return np.concatenate(stretches)


def _sort(at: Ints, values: Floats) -> Ints:
    """Sort rows, shuffling ties: the table's own order may follow the response."""
    shuffle = _shuffle()
    at = at[shuffle[shuffle < len(at)]]
    return at[values[at].argsort()]


@cache
def _shuffle() -> Ints:
    return np.random.default_rng(0).permutation(8 * STRETCH).astype(np.int16)


def read_labels(rows: Rows, name: str, at: Ints | None = None) -> Ints | None:
    """Give equal values of a column equal numbers, and missing ones -1. None if it is too odd."""
    places = at if rows.positions is None else rows.positions[slice(None) if at is None else at]
    library = library_of(rows.data)
    try:
        if places is None:
            values = rows.column(name)
        elif library == "polars":  # Converting a whole column of text would be slow.
            values = rows.data[name].gather(places).to_numpy()
        elif library == "pyarrow":
            values = np.asarray(rows.data[name].take(places))
        else:
            values = rows.column(name).array.take(places)
        return pd.factorize(values)[0]
    except Exception:  # A column that the model does not use may hold anything.
        return None


def date_columns(rows: Rows) -> Iterator[tuple[str, Ints, int]]:
    """Yield the dates that are not indexes: a name, ticks on the rows used, and the tick of NaT."""
    indexes = {index.name for index in rows.indexes}
    for name in _typed_as_dates(rows):
        if name in indexes:
            continue
        try:
            column = rows.column(name)
            if column.dtype == object and len(column) > MOST_OBJECT_DATES:
                continue
            is_period = isinstance(column.dtype, pd.PeriodDtype)
            ticks = (pd.PeriodIndex if is_period else pd.DatetimeIndex)(column, copy=False).asi8
        except Exception:  # As above.
            continue
        yield name, ticks if rows.positions is None else ticks[rows.positions], _NO_DATE


def _typed_as_dates(rows: Rows) -> list[str]:
    """Find the dates from the table's types, since fetching every column would be slow."""
    data, library = rows.data, library_of(rows.data)
    if library == "pandas":
        kinds = [
            type(data.iat[0, place]) if dtype == np.dtype(object) else dtype.type
            for place, dtype in enumerate(data.dtypes.tolist())
        ]
        typed = zip(data.columns.tolist(), (kind.__name__ for kind in kinds), strict=True)
    elif library == "dict":
        typed = zip(data, map(_type_of_first, data.values()), strict=True)
    else:
        import narwhals as nw

        schema = nw.from_native(data, eager_only=True).schema
        typed = zip(schema, (type(dtype).__name__ for dtype in schema.values()), strict=True)
    return [str(name) for name, kind in typed if _DATE_TYPE.search(kind)]


def _type_of_first(values: Any) -> str:
    try:
        return type(values.iloc[0] if isinstance(values, pd.Series) else values[0]).__name__
    except Exception:  # As above.
        return ""
