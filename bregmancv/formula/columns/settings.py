"""Evaluate and check the named arguments of a smooth term."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import is_number
from ...terms.margins import AREAS, LINE
from ...terms.neighbours import Neighbours
from ..tables.sources import vector_length
from ..text.bases import CYCLIC_BASES, PLAIN_BASES, by_index
from ..text.fragments import Fragment
from ..text.smooths import SmoothTerm
from .areas import from_mgcv, read_neighbours
from .binding import Scope
from .evaluation import Sample, evaluate
from .shapes import check_shape, read_shape

# mgcv's way to leave k to its default.
_NO_LIMIT = -1
_UNDEFINED = "{!r} is not defined. If it is meant as text, quote it."
_K_RULE = "k must be a whole number of 2 or more, or in te() one for each margin."
# In place of a period: the cycle joins the ends of the data.
JOINED_ENDS = "the ends of the data"
# mgcv's k for each margin of te(), and for s() by its number of indexes.
_MARGIN_SIZE, _SIZES = 5, {1: 10, 2: 30, 3: 100, 4: 100}


@dataclass(frozen=True)
class TermSettings:
    """What a smooth term's named arguments say."""

    # Those of bandwidth, span, degree, kernel and k that it gives.
    smoothing: dict[str, Any]
    # For each index: its period, the names of its areas, or None.
    periods: tuple[Any, ...]
    # With no penalty, the number of functions in each group of indexes.
    fixed: tuple[int, ...]
    # The groups whose main effects an interaction leaves out.
    required: tuple[int, ...]
    # The value of each index at which the term is zero.
    pin: tuple[Any, ...] | None
    neighbours: Neighbours | None
    shape: tuple[str, ...]


def read_settings(term: SmoothTerm, context: Mapping[str, Any]) -> TermSettings:
    """Evaluate the settings among the caller's variables."""
    scope = Scope((), {**context, "list": _r_list}, _UNDEFINED.format)
    given = {
        name: evaluate(scope.bind_python(expression), Sample(0, {}), {})
        for name, expression in term.settings
    }
    sizes, unpenalised = _sizes(term, given.pop("k", None)), _flags(term, "fx", given, False)
    if len(set(unpenalised)) > 1 or (any(unpenalised) and AREAS in term.roles):
        raise _place(term, "fx").error(
            "fx must be the same for every margin, and cannot be for areas."
        )
    if None not in sizes and not any(unpenalised):
        # The k of mgcv's adaptive surface counts in each direction too.
        power = len(term.indexes) if term.isotropic and "ad" in term.bases else 1
        given["k"] = int(np.prod(sizes, dtype=float) ** power)
    centred = _flags(term, "mc", given, term.interaction)
    if "mc" in dict(term.settings) and not (term.interaction and any(centred)):
        raise _place(term, "mc").error(
            "mc= belongs in ti(), with TRUE for some margin. Otherwise write te()."
        )
    periods, neighbours, xt = _periods(term, given), None, given.pop("xt", None)
    if AREAS in term.roles:
        lists = given.pop("neighbours") if "neighbours" in given else from_mgcv(xt, term.label)
        periods[term.roles.index(AREAS)], neighbours = read_neighbours(lists, term.label)
    pin = _pin(term, given.pop("pc")) if "pc" in given else None
    fixed = _fixed_sizes(term, sizes) if any(unpenalised) else ()
    required = tuple(np.flatnonzero(centred).tolist())
    if shape := read_shape(term, given.pop("shape", None), xt):
        check_shape(term, shape, any(periods) and term.is_plain_product, bool(fixed))
    return TermSettings(given, tuple(periods), fixed, required, pin, neighbours, shape)


def _r_list(*values: Any, **named: Any) -> Any:
    """Do as R's `list`, which takes names. One vector is listed, as in Python."""
    return named or (list(values[0]) if len(values) == 1 and np.ndim(values[0]) else list(values))


def _for_margins(term: SmoothTerm, value: Any) -> list[Any]:
    """Repeat one value for each margin. Several stay as they are."""
    values = [value] if vector_length(value) is None else list(value)
    return values * len(set(term.groups)) if len(values) == 1 else values


def _place(term: SmoothTerm, name: str) -> Fragment:
    """Return where a setting is written, or else the whole term."""
    return next((value.place for own, value in term.settings if own == name), term.place)


def _flags(term: SmoothTerm, name: str, given: dict[str, Any], default: bool) -> list[bool]:
    flags = _for_margins(term, given.pop(name, default))
    if len(flags) != len(set(term.groups)) or not all(flag in (0, 1) for flag in flags):
        raise _place(term, name).error(f"{name} must be TRUE or FALSE, for each margin.")
    return list(map(bool, flags))


def basis_size(k: Any, place: Fragment) -> int | None:
    """Check one value of k."""
    if k is None or (is_number(k) and k == _NO_LIMIT):
        return None
    if not (is_number(k) and 2 <= k < 2**31 and k % 1 == 0):
        raise place.error(_K_RULE)
    return int(k)


def _sizes(term: SmoothTerm, k: Any) -> list[Any]:
    """As in mgcv, the k of `te` counts in each direction."""
    sizes = _for_margins(term, k)
    if len(sizes) != len(set(term.groups)):
        raise _place(term, "k").error(_K_RULE)
    return [basis_size(size, _place(term, "k")) for size in sizes]


def _fixed_sizes(term: SmoothTerm, sizes: list[int | None]) -> tuple[int, ...]:
    counts = np.bincount(term.groups).tolist()
    usual = [_SIZES[count] if len(counts) == 1 else _MARGIN_SIZE**count for count in counts]
    return tuple(size or default for size, default in zip(sizes, usual, strict=True))


def _bases(term: SmoothTerm, given: dict[str, Any]) -> tuple[str, ...]:
    """Return each index's basis, where a variable or mgcv's `xt` may have named it."""
    if term.departs and "xt" in given:
        return ("cc",) * len(term.indexes)
    if "bs" not in given:
        return term.bases
    bases = tuple(np.atleast_1d(given.pop("bs")).tolist())
    if not {*bases} <= PLAIN_BASES | CYCLIC_BASES:
        raise _place(term, "bs").error(f"Write this out in the formula, as in bs={bases[0]!r}.")
    return by_index(bases, term.groups, _place(term, "bs"))


def _periods(term: SmoothTerm, given: dict[str, Any]) -> list[Any]:
    shared, count = term.departs or term.isotropic, len(term.indexes)
    periods = read_periods(given.pop("period", None), count, _place(term, "period"), shared)
    for axis, basis in enumerate(_bases(term, given)):
        if periods[axis] is None and basis in CYCLIC_BASES:
            periods[axis] = JOINED_ENDS
    for period, role, group in zip(periods, term.roles, term.groups, strict=True):
        has_own_length = role == LINE and (term.groups.count(group) == 1 or term.departs)
        if period is not None and not has_own_length:
            raise term.place.error(
                "A surface with one length scale cannot have a period. Write "
                "te(a, b, period=(24, None))."
            )
    return periods


def read_periods(period: Any, count: int, place: Fragment, shared: bool) -> list[Any]:
    """Give each of `count` indexes its period. One value serves all only if it may be `shared`."""
    if period is None or count == 1 or (shared and vector_length(period) is None):
        return [period] * count
    if vector_length(period) != count:
        raise place.error(
            "Give a period for each index, or None where there is no cycle, as in "
            "te(a, b, period=(24, None))."
        )
    return list(period)


def _pin(term: SmoothTerm, given: Any) -> tuple[Any, ...]:
    if isinstance(given, Mapping):
        given = [given[index.label] for index in term.indexes if index.label in given]
    values = tuple(given) if vector_length(given) is not None else (given,)
    if len(values) != len(term.indexes) or not term.holds_main_effects:
        raise _place(term, "pc").error(
            "pc gives the value of each index at which s() or te() is zero, as in s(x, pc=0). "
            "It is not for ti(), sz or sums over matrices."
        )
    return values
