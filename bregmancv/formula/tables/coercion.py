"""Decide what a complete column means: numbers typed as text, or new data of another dtype."""

import re
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...errors import BregmanCVError
from .sources import LARGEST_EXACT_INTEGER
from .variables import KINDS, Variable, read_variable

_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", re.ASCII)
_DRESSED_NUMBER = re.compile(r"\s*[-+\u2212]?[$€£]?\s?[-+\u2212]?[.,]?\d[\d.,'\s]*[%$€£]?\s*")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"\s*(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){1,2}|[12]\d{3}-(0\d|1[012])"
    rf"|\d\d?[- ]{_MONTH}[- ,]+\d{{2,4}}|{_MONTH}\.? \d\d?,? \d{{4}})([T\s].*)?",
    re.IGNORECASE,
)
_GAP = re.compile(r"\s*(|#?n\.?/?a\.?|nan|nat|null|none|missing|[-+]?inf|[-.?*]+)\s*", re.I)
# The share of distinct values that makes text a spoilt column of numbers or dates.
_MOSTLY = 0.75


def is_numeral(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def around_gaps(
    convert: Callable[[Variable], Variable], variable: Variable, like: Variable
) -> Variable:
    """Convert the values that are present. If none is, the column takes the kind of `like`."""
    if variable.is_matrix or variable.surely_complete() or (present := ~variable.missing()).all():
        return convert(variable)
    rows = np.flatnonzero(present)
    made = convert(variable.take(rows)) if rows.size else like.take(rows)
    gap: Any = -1 if made.has_levels else np.nan if made.is_numeric else "NaT"
    values = np.full(len(present), gap, dtype=np.intp if made.has_levels else made.values.dtype)
    values[rows] = made.values
    return replace(made, values=values)


def interpret(variable: Variable) -> Variable:
    """Read wholly numeric text as numbers. Refuse text that would make a senseless factor."""
    if variable.kind != "text":
        return variable
    name = variable.name
    codes, levels = variable.coded()
    odd = [level for level in levels if not _NUMBER.fullmatch(level)]
    if not odd:
        return Variable(name, "number", np.array([float(level) for level in levels])[codes])
    filled = [level for level in levels if not _GAP.fullmatch(level)]
    dates = [level for level in filled if _DATE.fullmatch(level)]
    if dates and len(dates) >= _MOSTLY * len(filled):
        raise BregmanCVError(
            f"{name!r} holds dates as text, such as {dates[0]!r}. Convert it with "
            f"pd.to_datetime(data[{name!r}]), or wrap it in C() to use it as a factor."
        )
    numbers = sum(bool(_NUMBER.fullmatch(v) or _DRESSED_NUMBER.fullmatch(v)) for v in filled)
    if numbers and numbers >= _MOSTLY * len(filled):
        raise BregmanCVError(
            f"{name!r} looks numeric but holds text such as {odd[0]!r}. Convert it with "
            f"pd.to_numeric(data[{name!r}], errors='coerce'), after .str.replace(',', '.') for "
            "decimal commas, or wrap it in C() to use it as a factor."
        )
    return variable


def conform(new: Variable, fitted: Variable) -> Variable:
    """Give a complete column of new data the kind that the fit saw."""
    if new.values.shape[1:] != fitted.values.shape[1:]:
        was, now = (one.values.shape[1] if one.is_matrix else 1 for one in (fitted, new))
        raise BregmanCVError(
            f"{new.name!r} had {was} values in each row that was fitted, and here has {now}. A "
            "matrix is a 2-D array in a dict, or a column of arrays."
        )
    if fitted.has_levels:
        return _with_levels(new, fitted)
    if fitted.is_numeric:
        numbers = as_numbers(new)
        is_boolean = fitted.kind == "boolean" and np.isin(numbers.values, (0, 1)).all()
        return replace(numbers, kind="boolean" if is_boolean else "number")
    return replace(as_times(new, fitted.kind, fitted.zone), frequency=fitted.frequency)


def conform_groups(new: Variable, fitted: Variable) -> Variable:
    """Do as `conform` for a grouping column, in which any value may be a new level."""
    if not (fitted.is_numeric and new.has_levels):
        return conform(new, replace(fitted, ordered=False))
    levels = (
        n if abs(n := _number(level)) < LARGEST_EXACT_INTEGER else level for level in new.levels
    )
    return replace(new, kind="category", levels=tuple(levels))


def as_numbers(variable: Variable) -> Variable:
    """Insist on numbers, whatever dtype holds them."""
    if variable.is_numeric:
        return variable
    if not variable.has_levels:
        raise BregmanCVError(
            f"{variable.name!r} holds {KINDS[variable.kind]}, but numbers are needed. Convert it."
        )
    numbers = np.array([*map(_number, variable.levels), np.nan])[variable.values]
    unread = variable.values[np.isnan(numbers) & (variable.values >= 0)]
    if unread.size:
        raise BregmanCVError(
            f"{variable.name!r} must hold numbers, but has {variable.levels[unread[0]]!r}. "
            "Convert it with pd.to_numeric(..., errors='coerce')."
        )
    return Variable(variable.name, "number", numbers)


def as_times(variable: Variable, kind: str, zone: str | None) -> Variable:
    """Insist on dates or durations. Dates with no zone are read as local times in `zone`."""
    name = variable.name
    if variable.has_levels:
        variable = _parse_times(variable, kind)
    if variable.kind != kind:
        example = "'2020-01-31' or a Timestamp" if kind == "datetime" else "'36h' or a Timedelta"
        raise BregmanCVError(
            f"{name!r} holds {KINDS[variable.kind]}, but the model was fitted on {KINDS[kind]}. "
            f"Give values such as {example}."
        )
    if variable.zone and not zone:
        raise BregmanCVError(
            f"{name!r} has a time zone, but the fitted dates had none. "
            "Remove it with .dt.tz_localize(None)."
        )
    if zone and not variable.zone:
        local = pd.Series(variable.values).dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        if (unclear := local.isna().to_numpy() & ~variable.missing()).any():
            raise BregmanCVError(
                f"{name!r} has {pd.Timestamp(variable.values[unclear][0])}, which the clocks of "
                f"{zone} skip or repeat. Give it with its time zone."
            )
        variable = read_variable(local, name)
    return replace(variable, zone=zone)


def _parse_times(variable: Variable, kind: str) -> Variable:
    times = np.full(len(variable.levels) + 1, None, dtype=object)
    for place in np.unique(variable.values[variable.values >= 0]):
        times[place] = _time(variable.levels[place], kind, variable.name)
    return read_variable(times[variable.values], variable.name)


def _time(level: Any, kind: str, name: str) -> Any:
    if not isinstance(level, str):
        return level
    try:
        if kind == "datetime":
            # Only ISO dates: 01/02/2020 is a different day in different countries.
            return pd.to_datetime(level, format="ISO8601")
        if not _NUMBER.fullmatch(level):
            return pd.Timedelta(level)
    except (ValueError, OverflowError):
        pass
    cure = "'2020-01-31', or use pd.to_datetime" if kind == "datetime" else "'36h'"
    raise BregmanCVError(f"{name!r} must hold {KINDS[kind]}, but has {level!r}. Write {cure}.")


def _number(level: Any) -> float:
    is_text = isinstance(level, str) and _NUMBER.fullmatch(level)
    try:
        return float(level) if is_text or isinstance(level, Real | Decimal) else np.nan
    except OverflowError:
        return np.nan


def _with_levels(new: Variable, fitted: Variable) -> Variable:
    """Match values to the fitted levels, across dtypes. Unknown ones are added at the end."""
    codes, found = new.coded()
    levels = list(fitted.levels)
    exact = {level: place for place, level in enumerate(levels)}
    by_text = {str(level): place for place, level in enumerate(levels)}
    by_number = {_number(level): place for place, level in enumerate(levels)}
    places = []
    for value in found:
        place = exact.get(value, by_text.get(str(value)))
        # "01" and "1" are different labels, and so are long integers that round alike.
        if (
            place is None
            and abs(number := _number(value)) < LARGEST_EXACT_INTEGER
            and new.kind != fitted.kind
        ):
            place = by_number.get(number)
        if place is None:
            place = len(levels)
            levels.append(str(value) if fitted.kind == "text" else value)
        places.append(place)
    if fitted.ordered and len(levels) > len(fitted.levels):
        raise unseen_level(new.name, levels[len(fitted.levels)], list(fitted.levels))
    return replace(fitted, values=np.array(places, dtype=int)[codes], levels=tuple(levels))


def unseen_level(name: str, level: Any, known: list[Any]) -> BregmanCVError:
    return BregmanCVError(
        f"{name!r} has the level {level!r}, which the fit did not see. It saw {listing(known)}. "
        "Recode or leave out those rows."
    )


def listing(levels: list[Any]) -> str:
    """Show the first few levels."""
    return ", ".join(map(repr, levels[:8])) + (", ..." if len(levels) > 8 else "")
