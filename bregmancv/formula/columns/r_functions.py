"""R's functions for vectors and factors, with R's arguments and R's results.

A factor is a categorical Series. One with a `_state` keeps there what it learnt from the fit.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ...errors import BregmanCVError, is_number
from ..limits import MAX_CONSTANT
from ..tables.axis import days_since_1970
from ..tables.coercion import as_numbers, listing, unseen_level
from ..tables.sources import vector_length
from ..tables.variables import Variable, cross, read_variable, tidy

State = dict[str, Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# cut(x, 3) moves the outer breaks out by this share of the range, as R does.
_CUT_MARGIN = 1e-3
# The most digits that R tries, to tell the breaks apart in their labels.
_CUT_DIGITS = 12
_PER_DAY = {"secs": 86400, "mins": 1440, "hours": 24, "days": 1, "weeks": 1 / 7}


@dataclass(frozen=True, eq=False)
class Categorical:
    """What `C()` returns: values marked as a factor, and how to code them."""

    values: Any
    contrasts: Any = None
    levels: Any = None


def stateful(function: Function) -> Function:
    """Mark a function, in formulaic's way, as one that takes `_state`."""
    function.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return function


def combine(*values: Any) -> Any:
    """R's `c`. Numbers make an array, so that arithmetic on them works."""
    items = [item for value in values for item in _as_list(value)]
    return np.array(items) if all(map(is_number, items)) else items


def is_in(values: Any, table: Any) -> pd.Series:
    """R's `%in%`. As there, 1 matches "1"."""
    variable, wanted = _read(values, gaps=True), _as_list(table)
    found = ~variable.missing()
    if variable.kind in ("datetime", "timedelta"):
        times = variable.series()
        return reduce(np.logical_or, (times == item for item in wanted), times.isna() & found)
    codes, levels = variable.take(np.flatnonzero(found)).coded()
    found[found] = _match(levels, wanted)[codes] >= 0
    return pd.Series(found)


def equals(left: Any, right: Any) -> Any:
    """R's `==`, by which the number or level 2 equals "2". To pandas it never does."""
    for column, value in ((left, right), (right, left)):
        if isinstance(column, pd.Series):
            is_factor = isinstance(column.dtype, pd.CategoricalDtype)
            spelt = isinstance(value, str) and column.dtype.kind in "biuf"
            if spelt or (is_factor and (isinstance(value, str) or is_number(value))):
                return (column == value) | is_in(column, value).to_numpy()
    return left == right


def ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    """Choose row by row."""
    if not (condition := _read(test, gaps=True)).is_numeric:
        raise ValueError("its first argument must be a condition, such as g == 'a'")
    if isinstance(yes, str) or isinstance(no, str):
        yes, no = np.asarray(yes, dtype=object), np.asarray(no, dtype=object)
    chosen = pd.Series(np.where(condition.values, yes, no))
    return chosen if condition.surely_complete() else chosen.mask(condition.missing())


def pmin(*values: Any, na_rm: bool = False) -> Any:
    """Take the least, row by row."""
    return reduce(np.fmin if na_rm else np.minimum, values)


def pmax(*values: Any, na_rm: bool = False) -> Any:
    """Take the greatest, row by row."""
    return reduce(np.fmax if na_rm else np.maximum, values)


@stateful
def factor(
    x: Any, levels: Any = None, labels: Any = None, *, ordered: Any = None, _state: State
) -> pd.Series:
    """Make a factor. A value outside the given `levels` is undefined."""
    variable = _read(x)
    codes, found = variable.coded()
    known = _state.setdefault("levels", found if levels is None else _as_list(levels))
    ordered = variable.ordered if ordered is None else ordered
    if labels is None and levels is None:
        return _extended(codes, found, known, ordered)
    names = _as_list(known if labels is None else labels)
    if len(names) != len(known):
        raise ValueError(f"there are {len(known)} levels, and {len(names)} labels")
    # Levels with the same label are merged.
    merged = list(dict.fromkeys(names))
    places = np.append(_match(names, merged), -1)
    return _categorical(places[_match(found, known)][codes], merged, ordered)


@stateful
def ordered(x: Any, levels: Any = None, labels: Any = None, *, _state: State) -> pd.Series:
    """Make an ordered factor."""
    return factor(x, levels, labels, ordered=True, _state=_state)


@stateful
def relevel(x: Any, ref: Any, *, _state: State) -> pd.Series:
    """Put one level first. Text names it, and a number is its position, from 1."""
    variable = _read(x)
    codes, found = variable.coded()
    if "levels" not in _state:
        # A position counts a category's unused levels too.
        known = [*map(tidy, variable.levels)] if variable.kind == "category" else list(found)
        place = ref - 1 if is_number(ref) else _match([ref], known)[0]
        if place not in range(len(known)) or known[int(place)] not in found:
            raise BregmanCVError(
                f"In relevel(), ref={ref!r} is not a level in the rows used: {listing(found)}. "
                f"Name one as text, as in ref={str(found[-1])!r}; a number is a position."
            )
        _state["levels"] = [known.pop(int(place)), *known]
    return _extended(codes, found, _state["levels"], False)


@stateful
def interaction(*factors: Any, sep: str = ".", drop: bool = True, _state: State) -> pd.Series:
    """Cross factors, the first varying fastest."""
    if not drop:
        raise ValueError("combinations that do not occur are always dropped; leave drop= out")
    codes, cells = cross([_read(x).coded() for x in reversed(factors)])
    found = [sep.join(map(_text, reversed(cell))) for cell in cells]
    if len(set(found)) < len(found):
        raise ValueError(f"two combinations have the same name; give a sep= other than {sep!r}")
    return _extended(codes, found, _state.setdefault("levels", found), False)


@stateful
def as_numeric(x: Any, units: Any = None, *, _state: State) -> pd.Series:
    """Convert to numbers. As in R, a factor gives its codes, from 1."""
    variable = _read(x)
    if variable.kind in ("datetime", "timedelta"):
        return pd.Series(_count_time(variable, units, _state))
    if units is not None:
        raise ValueError("units= is for dates and durations")
    if variable.kind != "category":
        return pd.Series(_numbers(variable))
    known = _state.setdefault("levels", [*map(tidy, variable.levels)])
    codes, found = variable.coded()
    if (places := _match(found, known)).min() < 0:
        raise unseen_level("as.numeric()", found[places.argmin()], known)
    return pd.Series(places[codes] + 1.0)


def _count_time(variable: Variable, units: Any, state: State) -> Any:
    """Count as R does: a Date in days, and a POSIXct, which has a clock time, in seconds."""
    days = days_since_1970(variable)
    has_clock = variable.kind == "datetime" and bool(variable.zone or (days % 1).any())
    units = state.setdefault("units", units or ("secs" if has_clock else "days"))
    if units not in _PER_DAY:
        raise ValueError(f"units must be one of {listing([*_PER_DAY])}")
    return days_since_1970(variable, _PER_DAY[units])


@stateful
def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
    *,
    _state: State,
) -> pd.Series:
    """Make a factor of intervals. A value outside them all is undefined."""
    values = _numbers(_read(x))
    if "breaks" not in _state:
        _state["breaks"] = _breaks(values, breaks).tolist()
    edges = np.array(_state["breaks"])
    codes = np.searchsorted(edges, values, side="left" if right else "right") - 1
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1))
    names = _intervals(edges, right, include_lowest, dig_lab) if labels is None else labels
    if len(names := _as_list(names)) != len(edges) - 1:
        raise ValueError(f"there are {len(edges) - 1} intervals, and {len(names)} labels")
    merged = list(dict.fromkeys(names))
    return _categorical(np.append(_match(names, merged), -1)[codes], merged, ordered_result)


def _breaks(values: Any, breaks: Any) -> Any:
    if not is_number(breaks):
        edges = np.sort(np.asarray(breaks, dtype=float))
    elif 2 <= breaks <= MAX_CONSTANT:
        edges = np.linspace(values.min(), values.max(), int(breaks) + 1)
        edges[[0, -1]] += _CUT_MARGIN * np.ptp(values) * np.array([-1, 1])
    else:
        raise ValueError(f"the number of intervals must be from 2 to {MAX_CONSTANT:,}")
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise ValueError("the breaks must be two or more different numbers")
    return edges


def _intervals(edges: Any, right: bool, include_lowest: bool, digits: int) -> list[str]:
    for shown in (*range(min(digits, _CUT_DIGITS), _CUT_DIGITS + 1), 17):
        ends = [f"{edge + 0:.{shown}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    names = [("({},{}]" if right else "[{},{})").format(*pair) for pair in pairwise(ends)]
    if include_lowest:
        place = 0 if right else -1
        names[place] = f"[{names[place][1:-1]}]"
    return names


@contextmanager
def _in_context() -> Iterator[None]:
    """Leave it to the evaluator to refuse, since it can name the expression."""
    try:
        yield
    except BregmanCVError as error:
        raise ValueError(str(error).rstrip(".")) from error


def _numbers(variable: Variable) -> Any:
    with _in_context():
        return as_numbers(variable).values


def _read(x: Any, gaps: bool = False) -> Variable:
    if isinstance(x, Categorical):
        raise ValueError("C() cannot be inside it; write factor()")
    with _in_context():
        variable = read_variable(getattr(x, "__wrapped__", x), "its argument", as_labels=True)
    if not gaps and variable.missing().any():
        raise ValueError("its argument is undefined in some rows")
    return variable


def _as_list(value: Any) -> list[Any]:
    if vector_length(value) is None and not isinstance(value, set | frozenset):
        return [value]
    return [tidy(item) for item in (value.tolist() if hasattr(value, "tolist") else value)]


def _text(level: Any) -> str:
    return str(level).upper() if isinstance(level, bool) else str(tidy(level))


def _match(values: list[Any], table: list[Any]) -> Any:
    """Give each value's place in `table`, by value or else as text, or -1."""
    places = {key: place for place, item in enumerate(table) for key in (_text(item), item)}
    return np.array([places.get(v, places.get(_text(v), -1)) for v in values], dtype=np.intp)


def _categorical(codes: Any, levels: list[Any], ordered: Any) -> pd.Series:
    categories = pd.Index(levels, dtype=object, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(codes, categories, ordered=bool(ordered)))


def _extended(codes: Any, found: list[Any], known: list[Any], ordered: Any) -> pd.Series:
    """Code by the levels of the fit. New ones go last, for the term to refuse or to warn of."""
    levels = list(dict.fromkeys([*known, *found]))
    return _categorical(_match(found, levels)[codes], levels, ordered)
