"""Run bound expressions on rows of data."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats
from ...errors import BregmanCVError
from ..limits import MAX_CONSTANT
from ..tables.coercion import listing
from ..tables.variables import Variable, read_variable
from ..text.expressions import quote
from .binding import CALL, DECORRELATE, NUMBER, Bound, Input
from .functions import BASES, BUILT_IN, Categorical

# What each stateful call, such as center(x), learnt from the fitted rows, by its text.
Memory = dict[str, dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Sample:
    """Complete rows of the columns that a formula uses."""

    length: int
    variables: Mapping[Input, Variable]


def evaluate(
    bound: Bound, sample: Sample, memory: Memory, decorrelate: Callable[..., Floats] | None = None
) -> Any:
    """Return the expression's value. Stateful calls fill `memory`, or replay it if it is full."""
    if bound.code is None:
        return sample.variables[bound.inputs[bound.expression.label]]

    def call(key: str, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        if any(function is BUILT_IN[name] for name in BASES):
            _check_basis(key, function, arguments, keywords)
        if function is decorrelate or getattr(function, "__is_stateful_transform__", False):
            keywords["_state"] = memory.setdefault(key, {})
        return function(*arguments, **keywords)

    names = {key: sample.variables[use].series() for key, use in bound.inputs.items()}
    hooks = {CALL: call, NUMBER: _booleans_as_numbers, DECORRELATE: decorrelate}
    try:
        # Values that are not finite are refused afterwards, with the inputs that made them.
        with np.errstate(all="ignore"):
            return eval(bound.code, {**names, **bound.objects, **hooks})
    except BregmanCVError:
        raise
    except Exception as error:
        raise bound.expression.place.error(
            f"{bound.expression.label} could not be computed ({type(error).__name__}: {error}). "
            "Correct it, or compute it as a column of the data."
        ) from error


def as_variable(value: Any, bound: Bound, sample: Sample) -> Variable:
    """Check that a result is one finite, present value for each row."""
    label = bound.expression.label
    if not isinstance(value, Variable):
        value = getattr(value, "__wrapped__", value)
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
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


def _check_basis(key: str, function: Any, arguments: tuple[Any, ...], keywords: Any) -> None:
    given = dict(zip(inspect.signature(function).parameters, arguments, strict=False))
    for name in ("df", "degree"):
        size = keywords.get(name, given.get(name))
        if isinstance(size, Real) and float(size) > MAX_CONSTANT:
            raise BregmanCVError(
                f"{key} asks for more than {MAX_CONSTANT:,} columns, which is the limit. "
                f"Lower its {name}, or use s()."
            )
