"""Find the calls that read neighbouring rows, and compute them before any row is dropped."""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Ints
from ...errors import BregmanCVError
from ..tables.variables import Variable, read_variable
from .binding import Bound, Input
from .calls import Call, calls_in, read_call
from .evaluation import Sample, evaluate

_LAGS = {
    *("shift", "diff", "pct_change", "roll", "ediff1d", "gradient", "convolve"),
    *("cumsum", "cumprod", "cummin", "cummax", "cumcount", "nancumsum", "accumulate"),
    *("ffill", "bfill", "interpolate"),
}
# These give no column until a method of theirs is called.
_WINDOWS = {"rolling", "expanding", "ewm"}
# Their parts cannot run by themselves.
_OWN_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def lagged_calls(
    bound: Bound,
    columns: Mapping[Input, Variable],
    prepare: Callable[[Input], Variable],
    dropping: bool,
) -> dict[str, Variable]:
    """Give the value, in every row, of each outermost call that depends on the rows' order."""

    def search(node: ast.AST) -> dict[str, Variable]:
        if isinstance(node, _OWN_SCOPES):
            return {}
        call = read_call(node, bound)
        part = bound.part(node) if call and isinstance(node, ast.expr) else None
        if call is None or part is None or not part.inputs:
            return search_below(node)
        if _is_lag(call, bound) and (value := _lag(part, call, prepare, dropping)):
            return {call.text: value}
        below = search_below(node)
        # What is built on a known lag is row by row, unless it is the user's own code.
        if dropping and (call.name is None or not below) and _may_hide_a_lag(node, part):
            value = _probed_lag(part, columns, prepare)
            return {call.text: value} if value else below
        return below

    def search_below(node: ast.AST) -> dict[str, Variable]:
        found = map(search, ast.iter_child_nodes(node))
        return {text: value for each in found for text, value in each.items()}

    return {} if bound.tree is None else search(bound.tree)


def _may_hide_a_lag(node: ast.AST, part: Bound) -> bool:
    """The functions that are built in, and called by a plain name, ignore the rows' order."""
    calls = calls_in(node, part)
    return any(c.name is None or c.function is None for c in calls) and not remembers(part)


def _is_lag(call: Call, bound: Bound) -> bool:
    owner = read_call(call.operands[0], bound) if call.is_method else None
    return call.name in _LAGS or (owner is not None and owner.name in _WINDOWS)


def remembers(part: Bound) -> bool:
    """Tell whether a part holds a transform that learns from the fitted rows."""
    calls = calls_in(part.tree, part) if part.tree else ()
    return any(
        call.text.startswith("decorrelate(")
        or getattr(call.function, "__is_stateful_transform__", False)
        for call in calls
    )


def _lag(
    part: Bound, call: Call, prepare: Callable[[Input], Variable], dropping: bool
) -> Variable | None:
    if not remembers(part):
        return _on_rows(part, prepare, None)
    if dropping:
        raise part.expression.place.error(
            f"{call.text} needs the rows that are left out, but holds a transform that learns "
            "from the others. Take the lag first, as in scale(x.shift(1)), or make it a column."
        )
    return None


def _probed_lag(
    part: Bound, columns: Mapping[Input, Variable], prepare: Callable[[Input], Variable]
) -> Variable | None:
    """Try a call on shuffled rows, since the name of a user's function tells nothing."""
    gaps = np.any([columns[use].missing() for use in part.inputs.values()], axis=0)
    rows = np.flatnonzero(~gaps)
    order = np.random.default_rng(0).permutation(len(rows))
    try:
        straight, shuffled = (_on_rows(part, prepare, chosen) for chosen in (rows, rows[order]))
        if straight is None or shuffled is None or _alike(straight.take(order), shuffled):
            return None
        again = _on_rows(part, prepare, rows)
    except BregmanCVError:
        # The fit runs it next, and reports what is wrong.
        return None
    # Random noise differs each time, in any order.
    return _on_rows(part, prepare, None) if again and _alike(straight, again) else None


def _on_rows(
    part: Bound, prepare: Callable[[Input], Variable], rows: Ints | None
) -> Variable | None:
    """Evaluate on some rows or all. Anything but one column in the rows' order gives None."""
    variables = {use: prepare(use).take(rows) for use in part.inputs.values()}
    length = len(next(iter(variables.values())).values)
    value: Any = evaluate(part, Sample(length, variables), {})
    in_order = not isinstance(value, pd.Series) or value.index.equals(pd.RangeIndex(length))
    if getattr(value, "shape", None) != (length,) or not in_order:
        return None
    return read_variable(value, part.expression.label).take(None)


def _alike(first: Variable, second: Variable) -> bool:
    if first.is_numeric and second.is_numeric:
        # A sum over the rows rounds differently in another order.
        size = np.abs(first.values[np.isfinite(first.values)]).max(initial=0)
        return np.allclose(first.values, second.values, 1e-9, 1e-9 * size, equal_nan=True)
    return bool(first.series().astype(object).equals(second.series().astype(object)))
