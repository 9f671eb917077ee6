"""Run bound expressions on rows of data."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats
from ...errors import BregmanCVError, BregmanCVWarning
from ..limits import MAX_CONSTANT
from ..tables.coercion import listing
from ..tables.sources import vector_length
from ..tables.variables import Variable, read_variable
from ..text.expressions import Expression, History, quote
from ..text.versions import R_MODEL_FRAME
from .arguments import call_as_in_r
from .binding import AND, CALL, DECORRELATE, EQUALS, IS_IN, NOT, NUMBER, OR, POWER, Bound, Input
from .functions import BASES, MISUSE
from .r_functions import Categorical, equals, is_in

# What each stateful call, such as center(x), learnt from the fitted rows, by its text.
Memory = dict[str, dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows used of a formula's columns. Only a column whose gaps it fills has any."""

    length: int
    variables: Mapping[Input, Variable]
    # Calls that read neighbouring rows, by their text, as computed before rows were dropped.
    lags: Mapping[str, Variable] = field(default_factory=dict)


def evaluate(
    bound: Bound, sample: Sample, memory: Memory, decorrelate: Callable[..., Floats] | None = None
) -> Any:
    """Return the expression's value. Stateful calls fill `memory`, or replay it if it is full."""
    if bound.code is None:
        return sample.variables[bound.inputs[bound.expression.label]]

    def call(key: str, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        if key in sample.lags:
            return sample.lags[key].series()
        _check_width(key, function, arguments, keywords)
        if function is decorrelate or getattr(function, "__is_stateful_transform__", False):
            keywords["_state"] = memory.setdefault(key, {})
        if bound.expression.place.version < R_MODEL_FRAME:
            return function(*arguments, **keywords)
        return call_as_in_r(function, arguments, keywords, lambda: memory.setdefault(key, {}))

    history = bound.expression.history
    code, hooks = bound.code, {**_OPERATORS, CALL: call, DECORRELATE: decorrelate}

    def run(variables: Mapping[str, Variable]) -> Any:
        names = {key: _as_code_sees(one, history) for key, one in variables.items()}
        try:
            # Values that are not finite are refused afterwards, with the inputs that made them.
            with np.errstate(all="ignore"):
                return eval(code, {**names, **bound.objects, **hooks})
        except (BregmanCVError, BregmanCVWarning):
            raise
        except Exception as error:
            if any(variable.frequency for variable in variables.values()):
                # What a period cannot do, such as subtract a date, its first instant may.
                return run({key: replace(v, frequency=None) for key, v in variables.items()})
            raise _failure(bound.expression, error) from error

    value = run({key: sample.variables[use] for key, use in bound.inputs.items()})
    if history is not None and np.size(value) == sample.length * (history.longest + 1):
        return np.asarray(value).reshape(sample.length, -1)
    return value


def _as_code_sees(variable: Variable, history: History | None) -> Any:
    """A history is one long column, so that any transform of a column can take it."""
    if history is not None:
        return pd.Series(variable.values.ravel(), copy=True)
    return variable.values.copy() if variable.is_matrix else variable.series()


def _failure(expression: Expression, error: Exception) -> BregmanCVError:
    hint = "".join(hint for name, hint in MISUSE.items() if expression.calls(name))
    return expression.place.error(
        f"{expression.label} could not be computed ({type(error).__name__}: {error}). "
        f"Correct it, or compute it as a column of the data.{hint}"
    )


def as_variable(
    value: Any, bound: Bound, sample: Sample, matrix: bool = False, gaps: bool = False
) -> Variable:
    """Check that a result is one finite, present value for each row, or if allowed a `matrix`.

    With `gaps`, values may be missing or infinite.
    """
    label = bound.expression.label
    if isinstance(value, Variable) and value.is_matrix and not matrix:
        raise bound.expression.place.error(
            f"{label} is a matrix, and one value for each row is needed here. Add the column that "
            "you want to the data."
        )
    if not isinstance(value, Variable):
        value = getattr(value, "__wrapped__", value)
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
        shape = shape[:1] if matrix and shape and len(shape) == 2 else shape
        if not bound.inputs or shape not in ((sample.length,), (sample.length, 1)):
            raise bound.expression.place.error(
                f"{label} must be computed from the data's columns, and give one value for each "
                "row. Correct it, or add it to the data as a column."
            )
        if isinstance(value, pd.DataFrame):
            value = value.iloc[:, 0]
        if isinstance(value, pd.Series) and not value.index.equals(pd.RangeIndex(sample.length)):
            raise bound.expression.place.error(
                f"{label} reorders or relabels the rows. Add it to the data as a column."
            )
        value = read_variable(value, label).take(None)
    if gaps or value.surely_complete():
        return value
    if value.is_numeric:
        if not np.isfinite(value.values).all():
            raise _not_finite(~np.isfinite(value.values), value.values, bound, sample)
    elif value.missing().any():
        raise _not_finite(value.missing(), None, bound, sample)
    return value


def as_floats(value: Any, bound: Bound, sample: Sample, role: str) -> Floats:
    """Check that a result is numeric, for a `role` such as "An offset"."""
    variable = as_variable(value.values if isinstance(value, Categorical) else value, bound, sample)
    if isinstance(value, Categorical) or not variable.is_numeric:
        raise BregmanCVError(
            f"{role} must be numeric, but {variable.name!r} holds "
            f"{listing(variable.coded()[1][:3])}. Convert it to numbers."
        )
    return variable.values


def _not_finite(bad: Flags, values: Floats | None, bound: Bound, sample: Sample) -> BregmanCVError:
    if values is not None and values.ndim == 2:
        bad, values = np.asarray(bad.any(axis=1)), values.sum(axis=1)
    first, label = int(bad.argmax()), bound.expression.label
    what = "infinite" if values is not None and np.isinf(values[first]) else "undefined (NaN)"
    found = f"{label!r} is {what} in {int(bad.sum()):,} of {len(bad):,} rows"
    if bound.code is None:
        return BregmanCVError(f"{found}. Correct those values, or set them to NaN to drop them.")
    inputs = ", ".join(
        f"{quote(use.name)} = {sample.variables[use].series().iloc[first]}"
        for use in bound.inputs.values()
    )
    return BregmanCVError(
        f"{found}, such as where {inputs}. Change the expression, or leave out those rows."
    )


def _booleans_as_numbers(value: Any) -> Any:
    is_boolean = isinstance(value, pd.Series | np.ndarray) and value.dtype.kind == "b"
    return value.astype(float) if is_boolean else value


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(base, int) and isinstance(exponent, int):
        # Overflow as a float would: Python's integers would fill the memory with 9^9^9.
        float(base) ** exponent
    return _booleans_as_numbers(base) ** _booleans_as_numbers(exponent)


def _truth(value: Any) -> Any:
    if isinstance(getattr(value, "dtype", None), pd.BooleanDtype):
        # Rows in which the gap matters have been dropped.
        value = value.fillna(False).astype(bool)
    if np.asarray(value).dtype.kind not in "biuf":
        raise TypeError("only conditions and numbers are true or false")
    return value != 0


_OPERATORS = {
    NUMBER: _booleans_as_numbers,
    POWER: _power,
    EQUALS: equals,
    IS_IN: is_in,
    AND: lambda *values: reduce(np.logical_and, map(_truth, values)),
    OR: lambda *values: reduce(np.logical_or, map(_truth, values)),
    NOT: lambda value: np.logical_not(_truth(value)),
}


def _check_width(key: str, function: Any, arguments: tuple[Any, ...], keywords: Any) -> None:
    """Count the columns that a call would make, before it takes the memory for them."""
    if any(function is basis for basis in BASES):
        given = dict(zip(inspect.signature(function).parameters, arguments, strict=False))
        for name in ("df", "degree", "knots"):
            size = keywords.get(name, given.get(name))
            size = vector_length(size) if name == "knots" else size
            if isinstance(size, Real) and size > MAX_CONSTANT:  # type: ignore[operator]
                raise too_wide(key, f"Lower its {name}, or use s().")
    labels = _to_be_spread(function, arguments, keywords)
    if labels is not None and pd.Series(labels).nunique() > MAX_CONSTANT + 1:
        raise too_wide(key, "For an ID column, write (1 | id) or pass it as groups=.")


def _to_be_spread(function: Any, arguments: tuple[Any, ...], keywords: Any) -> Any:
    """Return the labels to which one of pandas's functions would give a column each."""
    if function is pd.get_dummies or function is pd.crosstab:
        given = inspect.signature(function).bind(*arguments, **keywords).arguments
        labels = given["data" if function is pd.get_dummies else "columns"]
        if isinstance(getattr(labels, "dtype", None), pd.CategoricalDtype):
            return labels.dtype.categories
        return labels if np.ndim(labels) == 1 else None
    if getattr(function, "__qualname__", "") == "StringMethods.get_dummies":
        return function.__self__.split(keywords.get("sep", (*arguments, "|")[0])).explode()
    return None


def too_wide(label: str, advice: str) -> BregmanCVError:
    """Refuse one expression that passes the limit on columns by itself."""
    return BregmanCVError(
        f"{label} asks for more than {MAX_CONSTANT:,} columns, which is the limit. {advice}"
    )
