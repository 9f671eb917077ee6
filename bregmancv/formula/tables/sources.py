"""One face for pandas frames, other frames and dicts. Columns are fetched only when used."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...errors import BregmanCVError, suggestion

# Past this, a float no longer tells neighbouring integers apart.
LARGEST_EXACT_INTEGER = 2**53


@dataclass(frozen=True, eq=False)
class Table:
    """The user's data, read only."""

    labels: pd.Index
    # The index that a Series from elsewhere must agree with.
    alignment: pd.Index
    # Each name as text, with the keys of the columns that bear it.
    keys: Mapping[str, list[Any]]
    fetch: Callable[[Any], Any]

    def __len__(self) -> int:
        return len(self.labels)

    def column(self, name: str) -> Any:
        """Return the values of a column, one for each row."""
        if name not in self.keys:
            raise BregmanCVError(self.no_such_column(name))
        if len(self.keys[name]) > 1:
            raise BregmanCVError(
                f"The data has {len(self.keys[name])} columns named {name!r}. Rename or drop one."
            )
        return self.fetch(self.keys[name][0])

    def no_such_column(self, name: str) -> str:
        if name in self.labels.names:
            return f"{name!r} is the data's index, not a column. Pass data.reset_index()."
        listed = ", ".join(repr(known) for known in list(self.keys)[:12]) or "none"
        more = ", ..." if len(self.keys) > 12 else "."
        hint = suggestion(name, self.keys) or f" Its columns are {listed}{more}"
        return f"The data has no column {name!r}.{hint}"

    def beside(self, values: Any, name: str) -> Any:
        """Line up a vector from outside the data with its rows."""
        return _line_up(values, name, self.alignment)


def open_table(data: Any) -> Table:
    """Wrap a frame or a dict of columns."""
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        return _pandas_table(data)
    if is_dask(data):
        raise BregmanCVError(
            "Only gam(), predict() and predict_frame() take a Dask frame. In place of smooth_glm, "
            "call gam(formula, data, family). Otherwise .compute() some of its rows first."
        )
    return _dict_table(data) if isinstance(data, Mapping) else _other_table(data)


def is_dask(data: Any) -> bool:
    """Tell whether this is a Dask frame, without importing Dask."""
    return hasattr(type(data), "map_partitions") and getattr(data, "ndim", 0) == 2


def vector_length(values: Any) -> int | None:
    """Return the length of a list, array or series; None for anything else."""
    if isinstance(shape := getattr(values, "shape", None), tuple):
        return shape[0] if shape else None
    if isinstance(values, Sequence):
        return None if isinstance(values, str | bytes) else len(values)
    # Arrow's arrays have no shape.
    return len(values) if all(hasattr(type(values), m) for m in ("__array__", "__len__")) else None


def _by_name(names: Iterable[Any], keys: Iterable[Any]) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {}
    for name, key in zip(names, keys, strict=True):
        found.setdefault(str(name), []).append(key)
    return found


def _line_up(values: Any, name: str, index: pd.Index) -> Any:
    if isinstance(values, pd.Series) and not values.index.equals(index):
        return _align(values, name, index)
    length = vector_length(values)
    if length != len(index):
        found = f"is a {type(values).__name__}" if length is None else f"has {length:,} values"
        raise BregmanCVError(
            f"{name!r} {found}, but the data has {len(index):,} rows. Give one value for each row."
        )
    return values


def _align(values: pd.Series, name: str, index: pd.Index) -> pd.Series:
    if values.index.is_unique and index.is_unique and values.index.nlevels == index.nlevels:
        try:
            places = values.index.get_indexer(index)
        except (TypeError, ValueError, pd.errors.InvalidIndexError):
            places = np.array([-1])
        if (places >= 0).all():
            return values.iloc[places]
    raise BregmanCVError(
        f"{name!r} is a Series whose index does not match the data's. Give it the same index, "
        "or pass its .to_numpy() to match the rows by position."
    )


def _pandas_table(data: pd.DataFrame) -> Table:
    names = data.columns.tolist()

    def fetch(place: int) -> pd.Series:
        # By name is twice as quick, but only text is sure to mean one column.
        return data[names[place]] if isinstance(names[place], str) else data.iloc[:, place]

    return Table(data.index.copy(), data.index, _by_name(names, range(len(names))), fetch)


def _dict_table(data: Mapping[Any, Any]) -> Table:
    lengths = Counter(vector_length(values) for values in data.values())
    length = next((n for n, _ in lengths.most_common() if n is not None), min(len(data), 1))
    labels = pd.RangeIndex(length)
    series = (v for v in data.values() if isinstance(v, pd.Series) and len(v) == length)
    alignment = next((values.index for values in series), labels)

    def fetch(key: Any) -> Any:
        if pd.api.types.is_scalar(data[key]):
            return [data[key]] * length
        return _line_up(data[key], str(key), alignment)

    return Table(labels, alignment, _by_name(data, data), fetch)


def _other_table(data: Any) -> Table:
    import narwhals as nw

    try:
        frame = nw.from_native(data, eager_only=True)
    except Exception:
        hint = " Call its .collect() first." if hasattr(data, "collect") else ""
        raise BregmanCVError(
            "data must be a pandas or polars frame, or a dict of columns, "
            f"not {type(data).__name__}.{hint}"
        ) from None
    labels = pd.RangeIndex(len(frame))
    return Table(labels, labels, _by_name(frame.columns, frame.columns), frame.get_column)


def as_series(values: Any) -> pd.Series:
    """View any vector as a pandas Series, copying only where its library must."""
    if isinstance(values, pd.Series):
        return values
    if type(values).__module__.partition(".")[0] in ("narwhals", "polars", "pyarrow"):
        return _foreign_series(values)
    if isinstance(values, np.ndarray):
        if values.ndim == 2 and values.shape[1] == 1:
            values = values[:, 0]
        if not values.dtype.isnative:
            values = values.astype(values.dtype.newbyteorder("="))
    series = pd.Series(values, copy=False)
    # One gap turns integers into floats, which would merge long IDs.
    guessed = isinstance(values, Sequence | np.ma.MaskedArray) and series.dtype.kind == "f"
    if guessed and (series.abs() >= LARGEST_EXACT_INTEGER).any():
        return pd.Series(values.tolist() if hasattr(values, "tolist") else values, dtype=object)
    return series


def _foreign_series(values: Any) -> pd.Series:
    """Go through NumPy, since polars needs pyarrow to make a pandas Series."""
    import narwhals as nw

    series = nw.from_native(values, series_only=True, pass_through=True)
    native = series.to_native() if isinstance(series, nw.Series) else values
    if type(native).__module__.startswith("pyarrow"):
        return _arrow_series(native)
    if series.dtype == nw.Enum:
        levels = native.dtype.categories.to_list()
        return pd.Series(pd.Categorical(series.to_list(), levels, ordered=True))
    if series.dtype == nw.Array:
        return pd.Series(list(series.to_numpy()))
    if series.dtype == nw.Categorical:
        return pd.Series(pd.Categorical(series.to_list()))
    if series.dtype in (nw.Decimal, nw.Int128, nw.UInt128):
        return pd.Series(series.to_list(), dtype=object)
    if series.dtype.is_integer() and series.null_count():
        gaps = series.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), gaps))
    if zone := getattr(series.dtype, "time_zone", None):
        instants = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(instants).dt.tz_localize("UTC").dt.tz_convert(zone)
    return pd.Series(series.to_numpy(), copy=False)


def _arrow_series(values: Any) -> pd.Series:
    """Let Arrow convert, which keeps a dictionary's order, but keep integers with gaps exact."""
    import pyarrow

    if pyarrow.types.is_integer(values.type) and values.null_count:
        gaps = np.asarray(values.is_null())
        return pd.Series(pd.arrays.IntegerArray(np.asarray(values.fill_null(0)), gaps))
    return pd.Series(values.to_pandas(date_as_object=False), copy=False)
