"""Decide which rows an expression leaves missing, before any row is dropped.

Most expressions are missing wherever one of their columns is. Two kinds are not: those that fill
a gap, such as `x.fillna(0)`, and lags such as `x.shift(1)`, which read the neighbouring rows and
so must be computed while those are still there. The rules follow the syntax, since a value does
not tell: to pandas, `x > 0` is false where `x` is missing.
"""

import ast
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ...arrays import Flags
from ...errors import BregmanCVError
from ..tables.variables import Variable, read_variable
from ..text.versions import R_MODEL_FRAME
from .binding import AND, OR, Bound, Input
from .calls import Call, calls_in, read_call
from .evaluation import Sample, evaluate
from .lags import lagged_calls, remembers

_TESTS = {"is.na", "isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite"}
_FIRST_PRESENT = {"fillna", "combine_first", "nan_to_num", "fmin", "fmax"}
_CHOICES = {"ifelse", "where", "mask"}
_FILLERS = _TESTS | _FIRST_PRESENT | _CHOICES | {"pmin", "pmax", "replace"}
# As the value that fills a gap, these have no gap of their own: x.fillna(x.mean()).
_SUMMARIES = {"mean", "median", "mode", "min", "max", "quantile", "transform"}
_SUMMARIES |= {f"nan{name}" for name in _SUMMARIES}


@dataclass(frozen=True, eq=False)
class Needs:
    """What some expressions ask of a table's rows."""

    # A row can be used only if none of these is missing in it.
    present: list[Variable]
    # The value of each lag in every row, by its text.
    lags: dict[str, Variable]


def needs_of(
    expressions: Iterable[Bound],
    columns: Mapping[Input, Variable],
    prepare: Callable[[Input], Variable],
    dropping: bool,
) -> Needs:
    """Go through expressions on all rows. `prepare` gives a column the kind that code expects.

    `dropping` tells whether any row may be left out for a missing value or a weight of zero.
    """
    present: dict[Any, Variable] = {}
    lags: dict[str, Variable] = {}
    for bound in expressions:
        own = {use: columns[use] for use in bound.inputs.values()}
        found, fills = {}, False
        plain = not any(variable.is_matrix for variable in own.values())
        if (
            own
            and plain
            and bound.tree is not None
            and bound.expression.place.version >= R_MODEL_FRAME
        ):
            found = lagged_calls(bound, own, prepare, dropping)
            fills = dropping and any(call.name in _FILLERS for call in calls_in(bound.tree, bound))
        if bound.tree is not None and (found or fills):
            missing = _Gaps(bound, own, prepare, found).of(bound.tree)
            flags = np.where(missing, np.nan, 0.0)
            present[bound.expression] = Variable(_culprit(bound, own, missing), "number", flags)
            lags.update(found)
        else:
            present.update(own)
    return Needs(list(present.values()), lags)


def _culprit(bound: Bound, columns: Mapping[Input, Variable], missing: Flags) -> str:
    """Name the column that has the same gaps, or else the expression."""
    alike = (use.name for use, v in columns.items() if np.array_equal(v.missing(), missing))
    return next(alike, bound.expression.label)


@dataclass(frozen=True, eq=False)
class _Gaps:
    """Finds where each part of one expression is missing."""

    bound: Bound
    columns: Mapping[Input, Variable]
    prepare: Callable[[Input], Variable]
    lags: Mapping[str, Variable]

    @property
    def length(self) -> int:
        return len(next(iter(self.columns.values())).values)

    def of(self, node: ast.AST, filling: bool = False) -> Flags:
        if isinstance(node, ast.Name) and node.id in self.bound.inputs:
            return self.columns[self.bound.inputs[node.id]].missing()
        call = read_call(node, self.bound)
        if call and call.text in self.lags:
            return self.lags[call.text].missing()
        if call and (call.name in _TESTS or (filling and call.name in _SUMMARIES)):
            return np.zeros(self.length, dtype=bool)
        try:
            found = self.of_call(call) if call else self.of_logic(node)
        except BregmanCVError:
            # A condition that cannot be computed across the gaps fills none of them.
            found = None
        if found is not None:
            return found
        parts = (self.of(child, filling) for child in ast.iter_child_nodes(node))
        return reduce(np.logical_or, parts, np.zeros(self.length, dtype=bool))

    def of_call(self, call: Call) -> Flags | None:
        operands = [*call.operands, *call.keywords.values()]
        match call.name, operands:
            case "ifelse", _ if call.keywords:
                rest = [
                    call.keywords.get(name) for name in ("test", "yes", "no")[len(call.operands) :]
                ]
                ordered = [*call.operands, *filter(None, rest)]
                return self.of_choice(*ordered) if len(ordered) == 3 else None
            case "ifelse" | "where", [test, yes, no] if not call.is_method:
                return self.of_choice(test, yes, no)
            case "where", [own, test, other]:
                return self.of_choice(test, own, other)
            case "mask", [own, test, other]:
                return self.of_choice(test, other, own)
            case "replace", [own, old, new] if self.is_gap(old):
                return self.of_first_present([own, new])
            case "nan_to_num", _:
                return np.zeros(self.length, dtype=bool)
            case "pmin" | "pmax", _ if "na_rm" in call.keywords:
                skips = self.value(call.keywords["na_rm"])
                return self.of_first_present(call.operands) if np.all(skips) else None
        return self.of_first_present(operands) if call.name in _FIRST_PRESENT else None

    def of_first_present(self, operands: list[ast.expr]) -> Flags:
        parts = (self.of(operand, filling=place > 0) for place, operand in enumerate(operands))
        return reduce(np.logical_and, parts, np.ones(self.length, dtype=bool))

    def of_choice(self, test: ast.expr, yes: ast.expr, no: ast.expr) -> Flags:
        return self.of(test) | np.where(self.truth(test), self.of(yes, True), self.of(no, True))

    def of_logic(self, node: ast.AST) -> Flags | None:
        """In `is.na(x) | x > 0`, a side that is known may settle the whole."""
        match node:
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as operator, right):
                sides, settles = [left, right], isinstance(operator, ast.BitOr)
            case ast.Call(ast.Name(hook), sides) if hook in (AND, OR):
                settles = hook == OR
            case _:
                return None
        if not any(call.name in _TESTS for call in calls_in(node, self.bound)):
            return None
        gaps = np.array([self.of(side) for side in sides])
        settled = ~gaps & np.array([self.truth(side) == settles for side in sides])
        return np.asarray(gaps.any(axis=0) & ~settled.any(axis=0))

    def value(self, node: ast.expr) -> Any:
        if remembers(part := self.bound.part(node)):
            raise BregmanCVError("Its value depends on which rows are used.")
        variables = {use: self.prepare(use) for use in part.inputs.values()}
        return evaluate(part, Sample(self.length, variables, self.lags), {})

    def truth(self, node: ast.expr) -> Flags:
        value = self.value(node)
        values = read_variable([value] if np.isscalar(value) else value, "A condition").values
        if len(values) not in (1, self.length) or values.dtype.kind != "f":
            raise BregmanCVError("A condition must be true or false in each row.")
        return np.broadcast_to(values != 0, self.length)

    def is_gap(self, node: ast.expr) -> bool:
        return isinstance(value := self.value(node), float) and np.isnan(value)
