"""Evaluate and check the named arguments of a smooth term."""

from collections.abc import Mapping
from typing import Any

from ...errors import is_number
from ..tables.sources import vector_length
from ..text.smooths import CYCLIC_BASES, SmoothTerm
from .binding import Scope
from .evaluation import Sample, evaluate

# mgcv's way to leave k to its default.
_NO_LIMIT = -1
_UNDEFINED = "{!r} is not defined. If it is meant as text, quote it."


def read_settings(
    term: SmoothTerm, context: Mapping[str, Any]
) -> tuple[dict[str, Any], tuple[Any, ...]]:
    """Return the settings for the engine, and the period of each index or None."""
    scope = Scope((), context, _UNDEFINED.format)
    settings = {
        name: evaluate(scope.bind_python(expression), Sample(0, {}), {})
        for name, expression in term.settings
    }
    if (size := _basis_size(term, settings.pop("k", None))) is not None:
        settings["k"] = size
    periods = _periods(term, settings.pop("period", None))
    for index, basis, period in zip(term.indexes, term.bases, periods, strict=False):
        if basis in CYCLIC_BASES and period is None:
            raise term.place.error(
                f"bs={basis!r} needs the length of {index.written}'s cycle as period=."
            )
    return settings, periods


def _basis_size(term: SmoothTerm, k: Any) -> int | None:
    """As in mgcv, the k of `te` counts in each direction."""
    if k is None or (is_number(k) and k == _NO_LIMIT):
        return None
    tensor = len(term.indexes) == 2 and not term.isotropic
    sizes = list(k) if tensor and vector_length(k) == 2 else [k, k] if tensor else [k]
    if not all(is_number(size) and 2 <= size < 2**31 and size % 1 == 0 for size in sizes):
        pair = ", or a pair of them" if tensor else ""
        raise dict(term.settings)["k"].place.error(f"k must be a whole number of 2 or more{pair}.")
    return int(sizes[0]) * int(sizes[1]) if tensor else int(k)


def _periods(term: SmoothTerm, period: Any) -> tuple[Any, ...]:
    if period is None or len(term.indexes) == 1:
        return (period,) * len(term.indexes)
    if vector_length(period) != 2:
        raise dict(term.settings)["period"].place.error(
            "te() takes a period for each index, or None where there is no cycle: "
            "period=(24, None)."
        )
    return tuple(period)
