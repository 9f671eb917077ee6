"""The saved form of a recipe's columns, and the checks that a saved recipe must pass."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import BregmanCVError, is_number
from ..columns.binding import Input
from ..tables.cycles import CYCLES
from ..tables.variables import KINDS, Variable
from ..text.expressions import History
from ..text.parser import ParsedFormula
from ..text.versions import R_MODEL_FRAME
from .literals import decode_value, encode_value

# The dtype that holds each kind of column.
_DTYPES = {
    **dict.fromkeys(("number", "boolean"), np.dtype(float)),
    **dict.fromkeys(("text", "category"), np.dtype(np.intp)),
    "datetime": np.dtype("M8[s]"),
    "timedelta": np.dtype("m8[s]"),
}


@contextmanager
def reading_saved() -> Iterator[None]:
    """Report whatever goes wrong with a saved state as damage."""
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise BregmanCVError(
            f"The saved formula is damaged ({error!r}). Fit and save the model again."
        ) from error


def require(holds: Any, what: str) -> None:
    """Inside `reading_saved`, insist that `what` is as it should be."""
    if not holds:
        raise ValueError(f"inconsistent {what}")


def texts(saved: Any) -> tuple[str, ...]:
    """Read a list of names."""
    require(isinstance(saved, list | tuple) and all(isinstance(s, str) for s in saved), "names")
    return tuple(saved)


def encode_all(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: encode_value(value) for name, value in values.items()}


def decode_all(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: decode_value(value) for name, value in values.items()}


def encode_levels(levels: Any) -> list[Any]:
    return [encode_value(level) for level in levels]


def decode_levels(saved: Any) -> list[Any]:
    require(isinstance(saved, list | tuple), "levels")
    levels = [decode_value(level) for level in saved]
    require(len(set(levels)) == len(levels), "levels")
    return levels


def describe_column(use: Input, variable: Variable) -> dict[str, Any]:
    """Give all of a column but its values."""
    return {
        "name": use.name,
        "verbatim": use.verbatim,
        "kind": variable.kind,
        "levels": encode_levels(variable.levels),
        "ordered": variable.ordered,
        "zone": variable.zone,
        "frequency": variable.frequency,
        **({"gaps": int(variable.missing().sum())} if variable.missing().any() else {}),
        **({"width": variable.values.shape[1]} if variable.is_matrix else {}),
        **(
            {"history": [*use.history[:2], [*use.history.by], variable.step]} if use.history else {}
        ),
    }


def restore_column(column: Mapping[str, Any], values: Any, length: int) -> tuple[Input, Variable]:
    """Put a column together again. With no rows it has no `values`."""
    name, kind, zone = column["name"], column["kind"], column["zone"]
    what = f"column {name!r}"
    require(isinstance(name, str) and kind in KINDS, what)
    require(type(column["verbatim"]) is type(column["ordered"]) is bool, what)
    shape = (length, column["width"]) if "width" in column and kind == "number" else (length,)
    values = np.asarray(values) if length else np.empty(shape, _DTYPES[kind])
    require(values.shape == shape and values.dtype.kind == _DTYPES[kind].kind, what)
    levels = tuple(decode_levels(column["levels"]))
    variable = Variable(name, kind, values, levels, column["ordered"], zone, column["frequency"])
    require(variable.missing().sum() == column.get("gaps", 0), what)
    require(
        ((values >= -1) & (values < len(levels))).all() if variable.has_levels else not levels, what
    )
    require(kind != "boolean" or np.isin(values[~variable.missing()], (0, 1)).all(), what)
    require(kind != "text" or all(isinstance(level, str) for level in levels), what)
    require(kind == "datetime" or not (zone or variable.frequency), what)
    if kind in ("datetime", "timedelta"):
        require(np.datetime_data(values.dtype)[0] in ("s", "ms", "us", "ns"), what)
        # pandas refuses a zone or a frequency that it does not know.
        variable.take(np.arange(0)).series()
    if "history" not in column:
        return Input(name, column["verbatim"]), variable
    longest, time, by, step = column["history"]
    require(shape[1:] == (longest + 1,) and (step is None or step > 0), what)
    history = History(longest, time, texts(by))
    return Input(name, column["verbatim"], history), replace(variable, step=step)


def check_terms(parsed: ParsedFormula, bandwidths: list[Any], periods: list[Any]) -> None:
    """Check the settings that are saved for each smooth term against the formula."""
    for term, widths, own in zip(parsed.smooths, bandwidths, periods, strict=True):
        decorrelates = any(factor.calls("decorrelate") for factor in term.varying.factors)
        require(bool(widths) == decorrelates, "bandwidths")
        require(all(is_number(width) and width > 0 for width in widths.values()), "bandwidths")
        require(len(own) == len(term.indexes), "periods")
        for period in (period for period in own if period is not None):
            if isinstance(period, list):
                require(not term.is_plain_product and len(set(period)) == len(period), "levels")
                continue
            require(term.bases or {"period", "bs"} & dict(term.settings).keys(), "periods")
            require(period in CYCLES or (is_number(period) and 0 < period < np.inf), "periods")


def restore_columns(
    described: list[Any], prefix: str, arrays: Mapping[str, Any], length: int
) -> dict[Input, Variable]:
    return dict(
        restore_column(column, arrays[f"{prefix}{i}"] if length else None, length)
        for i, column in enumerate(described)
    )


def restore_weights(saved: Any, length: int) -> Floats:
    weights = np.asarray(saved, dtype=float)
    require(weights.shape == (length,) and ((weights > 0) & (weights < np.inf)).all(), "weights")
    return weights


def upgraded(meta: Mapping[str, Any], arrays: Mapping[str, Any]) -> Mapping[str, Any]:
    """Give the state of an earlier version the fields that came later."""
    if not meta.keys() & {"version", "weighted", "periods", "lessons"}:
        meta = {
            **meta,
            "version": 1,
            "weighted": "weights" in arrays,
            "columns": [{**column, "frequency": None} for column in meta["columns"]],
            "periods": [[None] for _ in meta["bandwidths"]],
            "lessons": None,
        }
    if meta["version"] < R_MODEL_FRAME:
        meta = {**meta, "components": None, "extended": False, "lags": []}
    # Files of format 2 have the transform state under another name.
    if "lessons" in meta:
        meta = {**meta, "weights_column": None, "transform_state": meta["lessons"]}
    return meta
