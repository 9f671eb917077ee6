"""Write a term, or an argument for `groups`, that can be pasted beside the user's own `data`."""

import keyword
import math
import re

import numpy as np

from ..arrays import Flags, Floats, Ints
from .evidence import runs_of
from .rows import Rows, in_table_order, library_of, read_labels

# Cluster errors need this many groups, however long the dependence.
FEWEST_BLOCKS = 10
# A block is this many times as long as the dependence, so that its edges matter little.
BLOCK_REACHES = 5
# The dependence has ended where doubling the lag adds less than this to the variance.
LEVEL = 1.1
# Residuals on either side of a boundary that are less correlated than this are unrelated.
UNRELATED = 0.3
# A column is judged on at least this many runs, and this share of them must have a new value.
FEWEST_RUNS, MOSTLY_NEW = 6, 0.8
# The columns that are tried as groups, which bounds the cost on a wide table.
MOST_COLUMNS = 40
# On a Dask frame, each block adds to what a pass returns.
MOST_PARTITIONED_BLOCKS = 500
_WORD = re.compile(r"""`([^`]+)`|Q\(['"](.+?)['"]\)|([^\W\d][\w.]*)(\()?""")


def block_length(rows: Rows, values: Floats) -> int:
    """Choose a round number of rows that is well beyond the reach of the dependence."""
    reach, length = 1, len(rows.response)
    while 8 * reach < len(values) and _spread(values, 2 * reach) > LEVEL * _spread(values, reach):
        reach *= 2
    # The root of the rows allows for weak, long dependence, which the search above misses.
    wanted = max(BLOCK_REACHES * reach, math.sqrt(length))
    step = 5 * 10 ** max(int(math.log10(wanted)) - 2, 0)
    return min(step * math.ceil(wanted / step), length // FEWEST_BLOCKS)


def _spread(values: Floats, lag: int) -> float:
    return float(np.mean(np.abs(values[lag:] - values[:-lag]))) ** 2


def _correlation(first: Floats, second: Floats) -> float:
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second / np.sqrt(first @ first) / np.sqrt(second @ second))


def columns_in_runs(rows: Rows, at: Ints) -> dict[str, Ints]:
    """Find the columns in which most rows repeat the one above, and number their values."""
    found = {name: read_labels(rows, name, at) for name in rows.names[:MOST_COLUMNS]}
    return {
        name: labels
        for name, labels in found.items()
        if labels is not None and 2 * np.count_nonzero(labels[1:] == labels[:-1]) >= len(at) - 1
    }


def blocks_of_rows(rows: Rows, residuals: Floats, columns: dict[str, Ints]) -> str:
    """Name the finest column whose runs hold the dependence, or else cut the table in blocks."""
    length, suitable = block_length(rows, residuals), {}
    for name, labels in columns.items():
        starts, distinct = runs_of(labels[1:] == labels[:-1])[0][1:], labels.max() + 1
        # Values that come round again, such as weekdays, are not subjects or blocks.
        if labels.min() < 0 or distinct < max(FEWEST_RUNS, MOSTLY_NEW * len(starts)):
            continue
        if distinct * len(rows.response) < FEWEST_BLOCKS * len(labels):
            continue
        across = _correlation(residuals[starts - 1], residuals[starts])
        # The correlation is judged with its standard error: few boundaries prove nothing.
        if len(labels) >= length * distinct or across + 1 / math.sqrt(distinct) < UNRELATED:
            suitable[name] = distinct
    if suitable:
        return repr(max(suitable, key=suitable.__getitem__))
    count = rows.rows_given if library_of(rows.data) == "dict" else "len(data)"
    return f"np.arange({count}) // {_as_given(rows, length)}"


def _as_given(rows: Rows, length: int) -> int:
    """Count in a block's length the dropped rows that lie among those used."""
    if rows.positions is None:
        return length
    extent = int(rows.positions[-1] - rows.positions[0]) + 1
    return length * extent // len(rows.positions)


def blocks_along(rows: Rows, label: str, values: Floats, least: int = 0) -> str:
    """Cut an index into blocks by rank, which suits any type and spacing, and keeps ties whole."""
    length = min(max(block_length(rows, values), least), len(rows.response) // FEWEST_BLOCKS)
    names, library = _columns_in(rows, label), library_of(rows.data)
    if len(names) == 1 and library == "polars":
        return f"data[{names[0]!r}].rank('min').fill_null(0) // {length}"
    if len(names) == 1 and library == "pandas":
        series = _fetch(rows, names[0])
    else:
        series = f"pd.Series({_vector(rows, names[0]) if len(names) == 1 else _code(rows, label)})"
    # A missing label would drop its row from the fit.
    return f"{series}.rank(method='min').fillna(0) // {length}"


def ties_along(rows: Rows, label: str, is_date: bool, values: Floats, same: Flags, tie: int) -> str:
    """Group by the index itself, unless its neighbouring values are related too."""
    starts, sizes = runs_of(same)
    means = np.add.reduceat(values, starts) / sizes
    if label in rows.names and not is_date and _correlation(means[1:], means[:-1]) < UNRELATED:
        return repr(label)
    return blocks_along(rows, label, values, BLOCK_REACHES * max(tie, math.ceil(sizes.mean())))


def equal_covariates(rows: Rows, richest: str) -> str:
    """Give one label to the rows that agree in every column that the model uses."""
    names = list(dict.fromkeys(n for label in rows.covariates for n in _columns_in(rows, label)))
    if len(names) < 2:
        return repr(names[0]) if names else _code(rows, richest)
    if library_of(rows.data) == "pandas" and all(name in rows.data for name in names):
        return f"data.groupby({names!r}, dropna=False, observed=True).ngroup()"
    vectors = ", ".join(_vector(rows, name) for name in names)
    return f"pd.MultiIndex.from_arrays([{vectors}]).factorize()[0]"


def model_term(rows: Rows, groups: str, serial: bool) -> str | None:
    """Write a term for the dependence that `groups` allows for, if the table has its columns."""
    unit = next((name for name in rows.names if repr(name) == groups), None)
    time = _time_column(rows, groups, unit) if serial else None
    if time is None:
        return unit and f"(1 | {_quoted(unit)})"
    return f"ar1({_quoted(time)} | {_quoted(unit)})" if unit else f"ar1({_quoted(time)})"


def on_partitions(rows: Rows, groups: str, count: int) -> str:
    """Say how a Dask frame of `count` rows takes these `groups`, which there must be a column."""
    if groups in map(repr, rows.names):
        return f"with groups={groups}"
    if not groups.startswith("np.arange("):
        return (
            "with groups= naming a new column that gives such rows one label. Cut an index into "
            f"{FEWEST_BLOCKS} to {MOST_PARTITIONED_BLOCKS} blocks."
        )
    length = max(int(groups.rpartition(" ")[2]), math.ceil(count / MOST_PARTITIONED_BLOCKS))
    return f"data.assign(block=data.assign(n=1)['n'].cumsum() // {length}) with groups='block'"


def _time_column(rows: Rows, groups: str, unit: str | None) -> str | None:
    """Find a column of numbers or dates that orders the rows, or those of each `unit`."""
    at = in_table_order(len(rows.response))
    used = slice(None) if rows.positions is None else rows.positions
    units = rows.column(unit).iloc[used].factorize()[0] if unit else np.zeros(len(rows.response))
    same = np.diff(units[at]) == 0
    for name in rows.names[:MOST_COLUMNS]:
        if read_labels(rows, name, at[:1]) is None:
            continue
        column = rows.column(name)
        if column.dtype.kind not in "iufMm" or name == unit:
            continue
        column = column.iloc[used]
        values = column.array.take(at)
        if column.hasnans or not (
            f"[{name!r}]" in groups or (values[1:] > values[:-1])[same].all()
        ):
            continue
        if not column.to_frame("time").assign(unit=units).duplicated().any():
            return name
    return None


def _quoted(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _columns_in(rows: Rows, label: str) -> list[str]:
    """List the table's columns that a term of the formula mentions."""
    if label in rows.names:
        return [label]
    # What follows in brackets is a factor's level.
    found = _WORD.findall(re.sub(r"\[.*?\]", "", label))
    words = (ticked or quoted or word for ticked, quoted, word, call in found if not call)
    return [word for word in dict.fromkeys(words) if word in rows.names]


def _fetch(rows: Rows, name: str) -> str:
    # A column's key need not be text.
    keys = rows.data if library_of(rows.data) in ("pandas", "dict") else ()
    return f"data[{next((key for key in keys if str(key) == name), name)!r}]"


def _vector(rows: Rows, name: str) -> str:
    return f"np.asarray({_fetch(rows, name)})"


def _code(rows: Rows, label: str) -> str:
    """Turn a term of the formula into Python."""

    def translate(match: re.Match[str]) -> str:
        ticked, quoted, word, call = match.groups()
        if call:
            if word in ("I", "center", "scale"):  # These change no ranks.
                return "("
            return f"np.{word}(" if word in vars(np) else match[0]
        name = ticked or quoted or word
        return _vector(rows, name) if name in rows.names else match[0]

    return _WORD.sub(translate, label)
