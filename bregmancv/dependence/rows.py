"""What the check is given, and how it reads a bounded part of it."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, chunks

# Of a large table, this many neighbouring rows are read in each order. They are enough to see any
# material dependence, and they bound the cost.
MOST_ROWS = 1600
# Every so many rows guide the search for neighbours. It is prime, so that it follows no cycle.
GUIDE_STRIDE = 199
# On fewer distinct values of an index than this, any pattern of residuals could be a curve.
FEWEST_VALUES = 50
# Rows that are compared with both ends of a range while they are in the processor's cache.
SCAN = 2**16
# Dates held as Python objects are converted one by one, which is too slow beyond this.
MOST_OBJECT_DATES = 20_000
_DATE_TYPE = re.compile(r"date|timestamp|period", re.IGNORECASE)
NO_DATE = np.iinfo(np.int64).min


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
    # Whether the model could have a term for serial noise.
    takes_ar1: bool = True
    # Where a subject's time is cut into rows: each row's events, and their expected number.
    spells: tuple[Floats, Floats] | None = None
    # The number of rows in a Dask frame, if these are its first.
    rows_in_partitions: int | None = None


def library_of(data: Any) -> str:
    """Name the library that holds a table."""
    if isinstance(data, pd.DataFrame):
        return "pandas"
    return "dict" if isinstance(data, Mapping) else type(data).__module__.partition(".")[0]


def in_table_order(length: int) -> Ints:
    """Choose consecutive rows: all, or the middle of each half of the table."""
    if length <= MOST_ROWS:
        return np.arange(length)
    first = np.arange(MOST_ROWS // 2) + (length - MOST_ROWS) // 4
    return np.concatenate((first, first + length // 2))


def in_order_of(values: Floats) -> Ints:
    """Choose rows that are neighbours in `values`: all, or those near the median."""
    if len(values) <= MOST_ROWS:
        return _sort(np.arange(len(values)), values)
    guide, steps = np.sort(values[::GUIDE_STRIDE]), MOST_ROWS // GUIDE_STRIDE
    at = _near_median(values, guide, steps)
    distinct = count_distinct(values[at])
    if distinct < FEWEST_VALUES:
        # Ties are heavy, so take fewer rows from each of more values.
        ends = values[at[[0, -1]]]
        covered = guide.searchsorted(ends[1], "right") - guide.searchsorted(ends[0])
        at = _near_median(values, guide, 2 * FEWEST_VALUES * max(covered, steps) // distinct)
    return at


def count_distinct(ordered: Floats) -> int:
    """Count the distinct values of a sorted vector."""
    return int(np.count_nonzero(ordered[1:] != ordered[:-1])) + 1


def _near_median(values: Floats, guide: Floats, steps: int) -> Ints:
    """Sort the rows in the middle `steps` of the guide, thinned if they are too many."""
    if steps >= len(guide) - 1:
        # Steps of the golden ratio spread evenly, and follow no cycle.
        places = np.arange(MOST_ROWS) * ((5**0.5 - 1) / 2) % 1
        return _sort(pd.unique((places * len(values)).astype(np.intp)), values)
    low, high = guide[(len(guide) - steps) // 2 :][[0, steps]]
    parts = []
    for part in chunks(len(values), SCAN):
        inside = values[part] >= low
        inside &= values[part] <= high
        parts.append(inside.nonzero()[0] + part.start)
    found = np.concatenate(parts)
    # The guide can miss the count by chance, but only ties make it miss by this much.
    if len(found) > 3 * MOST_ROWS:
        return _sort(found[:: len(found) // MOST_ROWS], values)
    return _sort(found, values)[:MOST_ROWS]


def _sort(at: Ints, values: Floats) -> Ints:
    """Sort rows, shuffling ties: the table's own order may follow the response."""
    at = at[_shuffle(len(at))]
    return at[values[at].argsort()]


@lru_cache(maxsize=4)
def _shuffle(length: int) -> Ints:
    return np.random.default_rng(0).permutation(length)


def read_labels(rows: Rows, name: str, at: Ints) -> Ints | None:
    """Give equal values of a column equal numbers, and missing ones -1. None if it is too odd."""
    places, library = at if rows.positions is None else rows.positions[at], library_of(rows.data)
    try:
        if library == "polars":  # Converting a whole column of text would be slow.
            values = rows.data[name].gather(places).to_numpy()
        elif library == "pyarrow":
            values = np.asarray(rows.data[name].take(places))
        else:
            values = rows.column(name).take(places)
        return pd.factorize(values)[0]
    except Exception:  # A column that the model does not use may hold anything.
        return None


def date_columns(rows: Rows) -> Iterator[tuple[str, Ints]]:
    """Yield the name of each column of dates that is not an index, and its ticks."""
    indexes = {index.name for index in rows.indexes}
    for name in typed_as_dates(rows.data):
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
        yield name, ticks if rows.positions is None else ticks[rows.positions]


def typed_as_dates(data: Any) -> list[str]:
    """Find the dates from the table's types, since fetching every column would be slow."""
    library = library_of(data)
    if library == "pandas":
        kinds = [
            type(data.iat[0, place]) if dtype.type is np.object_ and len(data) else dtype.type
            for place, dtype in enumerate(data.dtypes.values)
        ]
        dated = [place for place, kind in enumerate(kinds) if _DATE_TYPE.search(kind.__name__)]
        return [str(data.columns[place]) for place in dated]
    if library == "dict":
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
