"""Reduce a column of any dtype to one of six kinds, held in one NumPy array."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...arrays import Flags, Floats, Ints
from ...errors import BregmanCVError
from .sources import LARGEST_EXACT_INTEGER, as_series
from .zones import zone_name

KINDS = {
    "number": "numbers",
    "boolean": "booleans",
    "text": "text",
    "category": "categories",
    "datetime": "dates",
    "timedelta": "durations",
}
# Counting beats sorting while there are at most this many possible keys for each row.
_COUNTABLE = 4

# A level of crossed columns: one value for each.
Cell = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Variable:
    """One column.

    `values` holds floats for numbers and booleans, places in `levels` for text and categories
    (-1 where missing), and NumPy times for dates (in UTC when there is a `zone`) and durations.
    Periods are the dates on which they start, with their `frequency`.
    """

    name: str
    kind: str
    values: NDArray[Any]
    levels: tuple[Any, ...] = ()
    ordered: bool = False
    zone: str | None = None
    frequency: str | None = None
    # Reading made `values` afresh, so they need no second copy.
    converted: bool = False
    # If `values` is the (rows, lags) history of a column, the time from one lag to the next.
    step: float | None = None

    @property
    def is_matrix(self) -> bool:
        return self.values.ndim == 2

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("number", "boolean")

    @property
    def has_levels(self) -> bool:
        return self.kind in ("text", "category")

    def missing(self) -> Flags:
        if self.is_matrix:
            return np.isnan(self.values).any(axis=1)
        return self.values < 0 if self.has_levels else np.isnan(self.values)

    def surely_complete(self) -> bool:
        """Tell quickly that no value is missing or infinite. False means: look closer."""
        if self.is_numeric:
            # Unlike sum, einsum does not warn of overflow.
            return math.isfinite(np.einsum("i->" if self.values.ndim == 1 else "ij->", self.values))
        return not self.missing().any()

    def take(self, rows: Ints | None) -> "Variable":
        """Copy the given rows, or all, so that later edits to the data change nothing here."""
        if rows is None and self.converted:
            return self
        values = self.values.copy() if rows is None else self.values[rows]
        return Variable(**{**vars(self), "values": values})

    def series(self) -> pd.Series:
        """Return a copy of the column, as the user's own code expects it."""
        values: Any = self.values
        if self.is_matrix:
            return pd.Series(list(values.copy()), dtype=object)
        if self.kind == "text":
            return pd.Series(np.array([*self.levels, None], dtype=object)[values], dtype=object)
        if self.kind == "category":
            levels = pd.Index(self.levels, tupleize_cols=False)
            return pd.Series(pd.Categorical.from_codes(values, levels, ordered=self.ordered))
        if self.kind == "boolean" and not self.surely_complete():
            return pd.Series(pd.arrays.BooleanArray(values == 1, self.missing()))
        series = pd.Series(values == 1 if self.kind == "boolean" else values, copy=True)
        if self.frequency:
            return series.dt.to_period(self.frequency)
        return series.dt.tz_localize("UTC").dt.tz_convert(self.zone) if self.zone else series

    def coded(self) -> tuple[Ints, list[Any]]:
        """Return the complete column as places in the list of the levels that occur."""
        if self.kind == "number" and (counted := _small_integers(self.values)) is not None:
            codes, found = _ranks(counted[0])
            return codes, (found + counted[1]).tolist()
        if not self.has_levels:
            codes, distinct = pd.factorize(replace(self, frequency=None).series(), sort=True)
            return codes, [tidy(level) for level in distinct.tolist()]
        used = np.bincount(self.values, minlength=len(self.levels)) > 0
        levels = [tidy(self.levels[place]) for place in np.flatnonzero(used)]
        return (self.values if used.all() else (np.cumsum(used) - 1)[self.values]), levels


def _small_integers(values: Floats) -> tuple[Ints, int] | None:
    """Return whole numbers less the least of them, and that least; None for other numbers."""
    if not (len(values) and -(2**31) < (low := values.min()) <= values.max() < 2**31):
        return None
    whole = values.astype(np.intp)
    return (whole - int(low), int(low)) if np.array_equal(whole, values) else None


def _ranks(keys: Ints) -> tuple[Ints, Ints]:
    """Return each key's place among the distinct keys, and those. No key is negative."""
    if keys.max() > _COUNTABLE * len(keys):
        found, codes = np.unique(keys, return_inverse=True)
        return codes, found
    used = np.bincount(keys) > 0
    return (keys if used.all() else (np.cumsum(used) - 1)[keys]), np.flatnonzero(used)


def cross(parts: Sequence[tuple[Ints, list[Any]]]) -> tuple[Ints, list[Cell]]:
    """Code the combinations of levels that occur. The first column varies slowest."""
    codes, cells = parts[0][0].astype(np.intp, copy=False), [(level,) for level in parts[0][1]]
    for inner, levels in parts[1:]:
        codes, found = _ranks(codes * len(levels) + inner)
        places = zip(*(part.tolist() for part in np.divmod(found, len(levels))), strict=True)
        cells = [(*cells[outer], levels[place]) for outer, place in places]
    return codes, cells


def tidy(level: Any) -> Any:
    """Show a whole number without its point."""
    whole = isinstance(level, float) and level.is_integer() and abs(level) < 1e16
    return int(level) if whole else level


def read_variable(values: Any, name: str, *, as_labels: bool = False) -> Variable:
    """Read a vector. With `as_labels`, integers too long for a float stay distinct."""
    if isinstance(values, np.ndarray) and values.dtype == np.float64 and values.ndim == 1:
        return Variable(name, "number", np.asarray(np.ma.filled(values, np.nan)))
    try:
        if len(getattr(values, "shape", ())) == 2 and values.shape[1] > 1:
            return Variable(name, "number", _matrix(values, name))
        series = as_series(values)
        if series.dtype.kind == "O" and (stacked := _stacked(series, name)) is not None:
            return Variable(name, "number", stacked)
        return _read_series(series, name, as_labels)
    except BregmanCVError:
        raise
    except Exception as error:
        raise BregmanCVError(
            f"{name!r} cannot be read as a column ({error}). "
            "Give one number, label or date for each row."
        ) from error


def _matrix(values: Any, name: str) -> Floats:
    if np.asarray(values[:1]).dtype.kind in "US":
        raise BregmanCVError(
            f"{name!r} is a matrix of labels, and a matrix must hold numbers. For membership of "
            "several groups, give each group a column of weights, and add those as terms."
        )
    return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)


def _stacked(series: pd.Series, name: str) -> Floats | None:
    """Read a column of arrays that have one length. Any other column gives None."""
    first = next((row for row in series.array if not (np.ndim(row) == 0 and pd.isna(row))), None)
    if not isinstance(first, list | np.ndarray):
        return None
    rows, gap = series.to_numpy(), np.full(len(first), np.nan)
    given = ~series.isna().to_numpy()
    if len(lengths := {np.size(row) for row in rows[given]}) > 1:
        raise BregmanCVError(
            f"{name!r} holds arrays of {min(lengths)} to {max(lengths)} values. A matrix needs as "
            "many in every row."
        )
    return np.array([row if known else gap for row, known in zip(rows, given, strict=True)], float)


def _read_series(series: pd.Series, name: str, as_labels: bool) -> Variable:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes, levels = series.cat.codes.to_numpy(), tuple(dtype.categories.tolist())
        return Variable(name, "category", codes, levels, bool(dtype.ordered))
    if isinstance(dtype, pd.PeriodDtype):
        return replace(_read_times(series.dt.to_timestamp(), name), frequency=series.array.freqstr)
    if dtype.kind in "Mm":
        return _read_times(series, name)
    if as_labels and dtype.kind in "iu" and _too_long_for_floats(series):
        return _read_series(series.astype("category"), name, as_labels)
    if dtype.kind in "biuf":
        kind = "boolean" if dtype.kind == "b" else "number"
        return Variable(name, kind, _floats(series), converted=dtype.kind != "f")
    if dtype.kind == "c":
        raise BregmanCVError(f"{name!r} holds complex numbers. Use their real part or modulus.")
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered"):
        return _read_series(as_series(series.array.__arrow_array__()), name, as_labels)
    return _read_objects(series, name, as_labels)


def _too_long_for_floats(series: pd.Series) -> bool:
    return bool((np.abs(_floats(series)) >= LARGEST_EXACT_INTEGER).any())


def _floats(series: pd.Series) -> NDArray[Any]:
    if isinstance(series.dtype, np.dtype):
        return np.asarray(series.values, dtype=float)
    return series.to_numpy(dtype=float, na_value=np.nan)


def _read_times(series: pd.Series, name: str) -> Variable:
    if isinstance(series.dtype, pd.ArrowDtype):
        series = as_series(series.array.__arrow_array__())
    if series.dtype.kind == "m":
        return Variable(name, "timedelta", series.to_numpy())
    if series.dt.tz is None:
        return Variable(name, "datetime", series.to_numpy())
    instants = series.dt.tz_convert(None).to_numpy()
    return Variable(name, "datetime", instants, zone=zone_name(series.dt.tz))


def _read_objects(series: pd.Series, name: str, as_labels: bool) -> Variable:
    """Decide by the distinct values, which are usually few."""
    codes, found = pd.factorize(series)
    distinct = found.tolist()
    types = set(map(type, distinct))

    def all_are(*wanted: type) -> bool:
        return all(issubclass(each, wanted) for each in types)

    if types and all_are(datetime.timedelta, np.timedelta64):
        return _spread(_read_times(pd.Series(pd.to_timedelta(distinct)), name), codes)
    if all_are(Real, Decimal, np.bool_):
        if as_labels and any(map(_lost_as_float, distinct)):
            return _with_sorted_levels(name, "category", distinct, codes)
        kind = "boolean" if types and all_are(bool, np.bool_) else "number"
        return Variable(name, kind, np.array([*map(float, distinct), np.nan])[codes])
    if all_are(pd.Period) and len({period.freqstr for period in distinct}) == 1:
        return _spread(_read_series(pd.Series(pd.PeriodIndex(distinct)), name, as_labels), codes)
    if all_are(datetime.date, np.datetime64, pd.Period):
        return _spread(_read_times(_dates(distinct, name), name), codes)
    return _with_sorted_levels(name, "text", [str(value) for value in distinct], codes)


def _lost_as_float(number: Any) -> bool:
    if isinstance(number, Decimal):
        return Decimal(repr(float(number))) != number or abs(number) >= LARGEST_EXACT_INTEGER
    return isinstance(number, Integral) and abs(int(number)) >= LARGEST_EXACT_INTEGER


def _with_sorted_levels(name: str, kind: str, distinct: list[Any], codes: Ints) -> Variable:
    levels = sorted(set(distinct))
    places = {level: place for place, level in enumerate(levels)}
    codes = np.array([*(places[value] for value in distinct), -1])[codes]
    return Variable(name, kind, codes, tuple(levels), converted=True)


def _dates(distinct: list[Any], name: str) -> pd.Series:
    stamps = [d.to_timestamp() if isinstance(d, pd.Period) else pd.Timestamp(d) for d in distinct]
    zones = {stamp.tz and zone_name(stamp.tz) for stamp in stamps}
    if len(zones) == 1:
        return pd.Series(pd.DatetimeIndex(stamps))
    if None in zones:
        raise BregmanCVError(
            f"{name!r} mixes times with and without a time zone. "
            "Convert it with pd.to_datetime(..., utc=True)."
        )
    return pd.Series(pd.to_datetime(stamps, utc=True))


def _spread(distinct: Variable, codes: Ints) -> Variable:
    gap = np.array(["NaT"], dtype=distinct.values.dtype)
    return replace(distinct, values=np.concatenate([distinct.values, gap])[codes])
