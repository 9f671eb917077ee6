"""Save and restore row labels as JSON and arrays, without pickle."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ...errors import BregmanCVError
from ..tables.zones import zone_name
from .literals import decode_value, encode_value


def encode_index(index: pd.Index) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return an index as strict JSON and arrays that need no pickle."""
    arrays: dict[str, Any] = {}
    return _encode(index, arrays), arrays


def decode_index(meta: Mapping[str, Any], arrays: Mapping[str, Any]) -> pd.Index:
    """Restore what `encode_index` returned."""
    try:
        return _decode(meta, arrays)
    except (LookupError, TypeError, ValueError) as error:
        raise BregmanCVError(
            f"The saved row labels are damaged ({error!r}). Fit and save the model again."
        ) from error


def _encode(index: pd.Index, arrays: dict[str, Any]) -> dict[str, Any]:
    names = [encode_value(name) for name in index.names]
    return {**_encode_values(index, arrays), "names": names}


def _encode_values(index: pd.Index, arrays: dict[str, Any]) -> dict[str, Any]:
    def keep(values: Any) -> str:
        key = f"labels{len(arrays)}"
        arrays[key] = np.asarray(values)
        return key

    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.MultiIndex):
        levels = [_encode(level, arrays) for level in index.levels]
        return {"kind": "multi", "levels": levels, "codes": [keep(c) for c in index.codes]}
    if isinstance(index, pd.CategoricalIndex):
        levels = [_encode(index.categories, arrays)]
        ordered = bool(index.ordered)
        return {
            "kind": "category",
            "levels": levels,
            "codes": keep(index.codes),
            "ordered": ordered,
        }
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "period", "array": keep(index.asi8), "dtype": str(index.dtype)}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return {"kind": "zoned", "array": keep(index.tz_convert(None)), "zone": zone_name(index.tz)}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind != "O":
        return {"kind": "array", "array": keep(index)}
    values = [encode_value(value) for value in index.tolist()]
    return {"kind": "values", "values": values, "dtype": str(index.dtype)}


def _decode(meta: Mapping[str, Any], arrays: Mapping[str, Any]) -> pd.Index:
    return _decode_values(meta, arrays).set_names([decode_value(name) for name in meta["names"]])


def _decode_values(meta: Mapping[str, Any], arrays: Mapping[str, Any]) -> pd.Index:
    levels = [_decode(level, arrays) for level in meta.get("levels", ())]
    match meta["kind"]:
        case "range":
            return pd.RangeIndex(*meta["range"])
        case "multi":
            return pd.MultiIndex(levels, [arrays[key] for key in meta["codes"]])
        case "category":
            codes = arrays[meta["codes"]]
            return pd.Index(pd.Categorical.from_codes(codes, levels[0], ordered=meta["ordered"]))
        case "period":
            dtype = pd.api.types.pandas_dtype(meta["dtype"])
            return pd.Index(pd.arrays.PeriodArray(arrays[meta["array"]], dtype=dtype))
        case "zoned":
            instants = pd.DatetimeIndex(arrays[meta["array"]])
            return instants.tz_localize("UTC").tz_convert(meta["zone"])
        case "array":
            return pd.Index(arrays[meta["array"]])
        case "values":
            return _from_values([decode_value(value) for value in meta["values"]], meta["dtype"])
    raise ValueError(f"unknown kind {meta['kind']!r}")


def _from_values(values: list[Any], dtype: str) -> pd.Index:
    index = pd.Index(values, dtype=object, tupleize_cols=False)
    # To pandas 2, "str" means that a missing label becomes the text "nan".
    if dtype == "str" and pd.Index([""]).dtype == object:
        return index
    # The dtype may need a library that is not installed here; the labels are the same without.
    with suppress(ImportError, TypeError, ValueError, NotImplementedError):
        return index.astype(dtype)
    return index
