"""Plain Python values as strict JSON. What JSON lacks becomes `{"type": ..., "value": ...}`."""

import datetime
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from ..tables.zones import zone_name

_SINGLE = (
    *(type(None), type(pd.NA), bool, int, float, str, bytes, range, Decimal, UUID),
    *(datetime.date, datetime.time, datetime.timedelta, pd.Period, pd.Interval),
    *(np.bool_, np.integer, np.floating, np.datetime64),
)
_COLLECTIONS = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}


def is_plain(value: Any, depth: int = 10) -> bool:
    """Tell whether `encode_value` keeps all of a value."""
    if depth == 0:
        return False
    if type(value) is np.ndarray:
        kind = value.dtype.kind
        return kind in "biufUMm" or (kind == "O" and is_plain(value.tolist(), depth - 1))
    if type(value) is dict:
        return is_plain([*value, *value.values()], depth)
    if type(value) in _COLLECTIONS.values():
        return all(is_plain(item, depth - 1) for item in value)
    return isinstance(value, _SINGLE)


def encode_value(value: Any) -> Any:
    """Encode a value. An object of an unknown class is kept as its text."""
    if isinstance(value, np.bool_ | np.number) and not isinstance(value, np.timedelta64):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    tagged = _tag_collection(value) or _tag_time(value) or _tag_other(value)
    return str(value) if tagged is None else {"type": tagged[0], "value": tagged[1]}


def decode_value(saved: Any) -> Any:
    return _DECODERS[saved["type"]](saved["value"]) if isinstance(saved, dict) else saved


def _tag_collection(value: Any) -> tuple[str, Any] | None:
    if isinstance(value, np.ndarray):
        items = value.astype(np.int64) if value.dtype.kind in "Mm" else value
        return "array", [value.dtype.str, [*value.shape], _encode_each(items.ravel().tolist())]
    if isinstance(value, dict):
        return "dict", _encode_each(value.items())
    for name, collection in _COLLECTIONS.items():
        if isinstance(value, collection):
            return name, _encode_each(value)
    return None


def _tag_time(value: Any) -> tuple[str, Any] | None:
    if not isinstance(value, float | Decimal) and value is not pd.NA and pd.isna(value) is True:
        return "NaT", None
    if isinstance(value, datetime.datetime | np.datetime64):
        stamp = pd.Timestamp(value)
        return "timestamp", [stamp.isoformat(), stamp.tz and zone_name(stamp.tz)]
    if isinstance(value, datetime.date | datetime.time):
        return "date" if isinstance(value, datetime.date) else "time", value.isoformat()
    if isinstance(value, datetime.timedelta | np.timedelta64):
        duration = pd.Timedelta(value)
        return "timedelta", [int(duration.asm8.astype(np.int64)), duration.unit]
    if isinstance(value, pd.Period):
        return "period", [value.ordinal, value.freqstr]
    return None


def _tag_other(value: Any) -> tuple[str, Any] | None:
    if value is pd.NA:
        return "NA", None
    if isinstance(value, pd.Interval):
        return "interval", _encode_each([value.left, value.right, value.closed])
    if isinstance(value, range):
        return "range", [value.start, value.stop, value.step]
    if isinstance(value, bytes):
        return "bytes", value.hex()
    for name, kind in (("float", float), ("decimal", Decimal), ("uuid", UUID)):
        if isinstance(value, kind):
            return name, str(value)
    return None


def _encode_each(values: Any) -> list[Any]:
    return [encode_value(value) for value in values]


def _decode_each(saved: list[Any]) -> list[Any]:
    return [decode_value(item) for item in saved]


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)


_DECODERS: dict[str, Callable[[Any], Any]] = {
    "array": lambda saved: np.array(_decode_each(saved[2]), dtype=saved[0]).reshape(saved[1]),
    "dict": lambda saved: dict(_decode_each(saved)),
    "list": _decode_each,
    "tuple": lambda saved: tuple(_decode_each(saved)),
    "set": lambda saved: set(_decode_each(saved)),
    "frozenset": lambda saved: frozenset(_decode_each(saved)),
    "NaT": lambda _: pd.NaT,
    "timestamp": lambda saved: _timestamp(*saved),
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": lambda saved: pd.Timedelta(np.timedelta64(*saved)),
    "period": lambda saved: pd.Period(ordinal=saved[0], freq=saved[1]),
    "NA": lambda _: pd.NA,
    "interval": lambda saved: pd.Interval(*_decode_each(saved)),
    "range": lambda saved: range(*saved),
    "bytes": bytes.fromhex,
    "float": float,
    "decimal": Decimal,
    "uuid": UUID,
}
