"""Give a function's arguments the meaning that they have in R."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ...errors import is_number
from ..tables.axis import days_since_1970
from ..tables.sources import vector_length
from ..tables.variables import read_variable
from .functions import BASES, BUILT_IN, R_FACTORS
from .r_functions import Categorical, State

_ON_NUMBERS = (*BASES, *(BUILT_IN[name] for name in ("center", "scale", "standardize")))
_WITH_LEVELS = (Categorical, R_FACTORS["factor"], R_FACTORS["ordered"])
# R tells the levels of a factor apart by this many significant digits.
_LEVEL_DIGITS = 15


def call_as_in_r(
    function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any], state: Callable[[], State]
) -> Any:
    """Call a function of a formula. `state` gives the call's own memory."""
    if function is np.log and (len(arguments) == 2 or "base" in keywords):
        return _log(*arguments, **keywords)
    if isinstance(function, np.ufunc) and len(arguments) > function.nin:
        # NumPy would write the result into the next argument, and otherwise ignore it.
        raise TypeError(f"{function.__name__}() takes {function.nin} unnamed argument(s)")
    if function is R_FACTORS["interaction"]:
        arguments = tuple(merge_floats(x, state(), f"floats{i}") for i, x in enumerate(arguments))
    elif arguments and any(function is known for known in _WITH_LEVELS):
        second = arguments[1] if len(arguments) > 1 and function is not Categorical else None
        merged = merge_floats(arguments[0], state(), given=keywords.get("levels", second))
        arguments = (merged, *arguments[1:])
    elif arguments and any(function is known for known in _ON_NUMBERS):
        arguments = (_as_days(arguments[0]), *arguments[1:])
    return function(*arguments, **keywords)


def merge_floats(values: Any, state: State, key: str = "floats", given: Any = None) -> Any:
    """Make floats that differ only by rounding equal, so that 0.1 + 0.2 is the level 0.3.

    Each takes the value that is `given` as a level, or else the shortest in the fitted rows.
    """
    if not isinstance(values, pd.Series | np.ndarray) or values.dtype != float or values.ndim != 1:
        return values
    numbers = np.asarray(values)
    inexact = np.isfinite(numbers) & (numbers != np.rint(numbers))
    codes, distinct = pd.factorize(numbers[inexact])
    found = distinct.tolist()
    if key not in state:
        listed = (
            [float(level) for level in given if is_number(level)] if vector_length(given) else []
        )
        # Later entries win.
        ranked = [*sorted(found, key=lambda number: -len(repr(number))), *listed]
        state[key] = list({_rounded(number): number for number in ranked}.values())
    if not found:
        return values
    known = {rounded: n for n in state[key] if (rounded := _rounded(n)) % 1}
    merged = numbers.copy()
    merged[inexact] = np.array([known.get(r, r) for r in map(_rounded, found)])[codes]
    return pd.Series(merged, index=getattr(values, "index", None))


def _rounded(number: float) -> float:
    return float(f"{number:.{_LEVEL_DIGITS}g}")


def _log(x: Any, base: Any) -> Any:
    return np.log(x * 1.0) / np.log(base * 1.0)


def _as_days(values: Any) -> Any:
    if not isinstance(values, pd.Series):
        return values
    if values.dtype.kind not in "Mm" and not isinstance(values.dtype, pd.PeriodDtype):
        return values
    return pd.Series(days_since_1970(read_variable(values, "its argument")))
