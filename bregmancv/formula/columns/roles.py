"""Decide which argument of `s(a, b, bs="re")` or `bs="fs"` is the grouping.

mgcv goes by which is a factor, in either order. Here an ID may be a number, so for two numbers
the rest of the formula and the values decide.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import BregmanCVError, warn
from ..tables.coercion import is_numeral
from ..tables.variables import Variable, read_variable
from ..text.expressions import Expression
from ..text.parser import ParsedFormula
from ..text.randoms import RandomTerm
from .r_functions import Categorical

# How surely an argument is a grouping.
_FRACTIONS, _NUMBER_ELSEWHERE, _WHOLE, _DIGITS_AS_TEXT, _GROUPS_ELSEWHERE, _FACTOR = range(6)


def settle_roles(parsed: ParsedFormula, value_of: Callable[[Expression], Any]) -> ParsedFormula:
    """Choose a reading for each random term that has several. `value_of` runs an expression."""
    if not any(term.unordered for term in parsed.randoms):
        return parsed
    randoms = (_settled(t, parsed, value_of) if t.unordered else t for t in parsed.randoms)
    return replace(parsed, randoms=tuple(randoms))


def _settled(
    term: RandomTerm, parsed: ParsedFormula, value_of: Callable[[Expression], Any]
) -> RandomTerm:
    if term.curve is not None:
        return _settled_curves(term, parsed, value_of)
    as_written, swapped, crossed = term.readings
    try:
        first, last = (_evidence(e.label, value_of(e), parsed) for e in term.expressions)
    except BregmanCVError:
        # It may need the complete rows. If it fails on those too, the fit says why.
        return as_written
    if first == _FACTOR and last >= _GROUPS_ELSEWHERE:
        return crossed
    if first == last != _FRACTIONS:
        warn(
            f"In {term.place.text} both columns hold whole numbers, so the last was taken as the "
            f"grouping. Write {as_written.plain_labels[0]} to confirm that, or "
            f"{swapped.plain_labels[0]} for the other way round."
        )
    return swapped if first > last else as_written


def _settled_curves(
    term: RandomTerm, parsed: ParsedFormula, value_of: Callable[[Expression], Any]
) -> RandomTerm:
    """Take the likeliest grouping of `bs="fs"`, and of equals the last."""

    def evidence(reading: RandomTerm) -> int:
        grouping = replace(reading.grouping[0], as_labels=False)
        try:
            return _evidence(grouping.label, value_of(grouping), parsed)
        except BregmanCVError:
            return _WHOLE

    best, *others = sorted(term.readings, key=evidence, reverse=True)
    if evidence(best) == _FRACTIONS:
        raise term.place.error('bs="fs" needs a grouping among its columns, as in (s(t) | id).')
    if evidence(best) == evidence(others[0]):
        warn(
            f"In {term.place.text} several columns could be the grouping, so the last of those was "
            f"taken. Write {best.label('')} to confirm that."
        )
    return best


def _evidence(name: str, value: Any, parsed: ParsedFormula) -> int:
    if isinstance(value, Categorical):
        return _FACTOR
    variable = value if isinstance(value, Variable) else read_variable(value, name)
    variable = variable.take(np.flatnonzero(~variable.missing()))
    if variable.has_levels and variable.levels:
        digits = variable.kind == "text" and all(map(is_numeral, variable.levels))
        return _DIGITS_AS_TEXT if digits else _FACTOR
    groupings = (term.grouping for term in parsed.randoms if not term.unordered)
    if any(factor.label == name for grouping in groupings for factor in grouping):
        return _GROUPS_ELSEWHERE
    if variable.is_numeric and (variable.values != np.rint(variable.values)).any():
        return _FRACTIONS
    return _NUMBER_ELSEWHERE if any(e.label == name for e in parsed.fixed()) else _WHOLE
