"""Decide what each name in an expression refers to: a column, the caller's, or built in."""

import ast
import copy
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import pandas as pd

from ...errors import BregmanCVError
from ..tables.histories import history_key
from ..tables.sources import vector_length
from ..text.expressions import Expression, History, called_name, parse_python, spell
from ..text.versions import R_LOGIC
from .functions import ADVICE, BUILT_IN, R_FACTORS, R_FLAGS, R_FUNCTIONS, advice_on_function

# Hooks that the evaluator supplies. No formula can spell them, since they hold a backtick.
CALL, NUMBER, DECORRELATE = "`call", "`number", "`decorrelate"
POWER, EQUALS, IS_IN, AND, OR, NOT = "`power", "`equals", "`in", "`and", "`or", "`not"
# A file of the package's, so that a transform's warning points past it to the user's call.
_SOURCE = os.path.join(os.path.dirname(__file__), "<formula>")


class Input(NamedTuple):
    """A use of a column. Text used `verbatim`, as in `C(g)`, is never read as numbers."""

    name: str
    verbatim: bool
    history: History | None = None

    @property
    def key(self) -> str:
        """The name under which its values are handed on."""
        return self.name if self.history is None else history_key(self.name, self.history)


@dataclass(frozen=True, eq=False)
class Bound:
    """An expression ready to run. `code` is None for a plain column."""

    expression: Expression
    code: CodeType | None
    inputs: Mapping[str, Input]
    objects: Mapping[str, Any]
    # What `code` was compiled from.
    tree: ast.expr | None = None

    def part(self, node: ast.expr) -> "Bound":
        """Make a part of `tree` ready to run by itself."""
        names = {name.id for name in ast.walk(node) if isinstance(name, ast.Name)}
        inputs = {key: use for key, use in self.inputs.items() if key in names}
        code = compile(ast.Expression(node), _SOURCE, "eval")
        return Bound(self.expression, code, inputs, self.objects, node)


class Scope:
    """The names in reach, and a record of those taken from the caller.

    A vector of the caller's that has `rows` values is treated as one more column.
    """

    def __init__(
        self,
        columns: Collection[str],
        context: Mapping[str, Any],
        no_such_column: Callable[[str], str] = "Nothing is named {!r}.".format,
        rows: int | None = None,
    ) -> None:
        self.columns = columns
        self.context = context
        self.no_such_column = no_such_column
        self.rows = rows
        self.captured: dict[str, Any] = {}

    def is_row_vector(self, name: str) -> bool:
        return self.rows is not None and vector_length(self.context.get(name)) == self.rows

    def bind(self, expression: Expression) -> Bound:
        """Bind an expression that gives a value for each row."""
        name = expression.label
        if not expression.is_name:
            return self.bind_python(expression)
        if name not in self.columns and not self.is_row_vector(name):
            if expression.place.text == name and self.is_attribute(name):
                return self.bind_python(parse_python(expression.place))
            raise expression.place.error(self.no_such_column(name))
        return Bound(
            expression, None, {name: Input(name, expression.as_labels, expression.history)}, {}
        )

    def is_attribute(self, name: str) -> bool:
        """Tell `t.dt.hour` from a column with dots in its name that is missing."""
        words = name.split(".")
        for count in range(1, len(words)):
            owner = ".".join(words[:count])
            if owner in self.columns or self.is_row_vector(owner):
                return hasattr(pd.Series, words[count])
        return len(words) > 1 and hasattr(self.context.get(words[0]), words[1])

    def bind_python(self, expression: Expression) -> Bound:
        binder = _Binder(self, expression)
        try:
            tree = ast.Expression(binder.visit(copy.deepcopy(expression.tree)))
            code = compile(ast.fix_missing_locations(tree), _SOURCE, "eval")
        except BregmanCVError:
            raise
        except (SyntaxError, ValueError, RecursionError) as error:
            raise expression.place.error(f"This is not a valid expression: {error}.") from None
        return Bound(expression, code, binder.inputs, binder.objects, tree.body)


class _Binder(ast.NodeTransformer):
    """Renames every free name, so that a column and a function may share one, as in `C(C)`."""

    def __init__(self, scope: Scope, expression: Expression) -> None:
        self.scope = scope
        self.place = expression.place
        self.history = expression.history
        self.inputs: dict[str, Input] = {}
        self.objects: dict[str, Any] = {}
        self.in_keyword = False
        nodes = list(ast.walk(expression.tree))
        self.local = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }

    def column(self, name: str, verbatim: bool) -> ast.expr:
        key = f"`{'label' if verbatim else 'column'} {name}"
        self.inputs[key] = Input(name, verbatim, self.history)
        return ast.Name(key, ast.Load())

    def outside(self, name: str, from_caller: bool) -> ast.expr:
        value = (
            self.scope.context[name] if from_caller else BUILT_IN.get(name, R_FUNCTIONS.get(name))
        )
        if from_caller and (name not in BUILT_IN or value is not BUILT_IN[name]):
            self.scope.captured[name] = value
        key = f"`{'caller' if from_caller else 'built-in'} {name}"
        self.objects[key] = value
        return ast.Name(key, ast.Load())

    def value(self, node: ast.expr, verbatim: bool) -> ast.expr:
        # R's names have dots, as in Sepal.Length.
        if (dotted := _dotted(node)) in self.scope.columns and dotted not in self.local:
            return self.column(str(dotted), verbatim)
        if isinstance(node, ast.Attribute):
            return ast.Attribute(self.owner(node.value), node.attr, node.ctx)
        if not isinstance(node, ast.Name):
            return self.visit(node)
        name, context = node.id, self.scope.context
        if name in self.local:
            return node
        if name in context and self.scope.rows is not None and hasattr(context[name], "columns"):
            raise self.place.error(f"{name!r} is a whole table. Name the data's columns directly.")
        if self.scope.is_row_vector(name) and not self.in_keyword:
            return self.column(name, verbatim)
        if name not in context and name not in BUILT_IN:
            raise self.place.error(self.scope.no_such_column(name) + ADVICE.get(name, ""))
        return self.outside(name, from_caller=name in context)

    def owner(self, node: ast.expr) -> ast.expr:
        """Bind what precedes a dot. There a module wins over a column of the same name."""
        if isinstance(node, ast.Name) and node.id not in self.local:
            if isinstance(self.scope.context.get(node.id), ModuleType):
                return self.outside(node.id, from_caller=True)
            if isinstance(BUILT_IN.get(node.id), ModuleType) and node.id not in self.scope.columns:
                return self.outside(node.id, from_caller=False)
        return self.value(node, verbatim=True)

    def function(self, node: ast.expr) -> ast.expr:
        match node:
            case ast.Attribute(ast.Name("as"), method) if (
                f"as.{method}" in R_FUNCTIONS or "as" not in self.scope.columns
            ):
                return self.function(ast.Name(f"as.{method}", ast.Load()))
            case ast.Attribute(ast.Name("np") as module, method):
                imported = isinstance(self.scope.context.get("np"), ModuleType)
                return ast.Attribute(self.outside(module.id, imported), method, ast.Load())
            case ast.Attribute(owner, method):
                return ast.Attribute(self.owner(owner), method, ast.Load())
            case ast.Name("decorrelate"):
                return ast.Name(DECORRELATE, ast.Load())
            case ast.Name(name) if name not in self.local:
                own = self.scope.context.get(name)
                if callable(own) and not (name in BUILT_IN and _yields_to_built_in(name, own)):
                    return self.outside(name, from_caller=True)
                if callable(BUILT_IN.get(name)) or name in R_FUNCTIONS:
                    return self.outside(name, from_caller=False)
                raise self.place.error(f"There is no function {name!r}.{advice_on_function(name)}")
        return self.visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self.value(node, verbatim=False)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        return self.value(node, verbatim=False)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        key, function = ast.Constant(spell(node)), self.function(node.func)
        verbatim = called_name(node) == "C" or (_dotted(node.func) or "").startswith("pd.to_")
        if isinstance(function, ast.Name):
            verbatim |= any(self.objects.get(function.id) is f for f in R_FACTORS.values())
        arguments = [self.value(argument, verbatim) for argument in node.args]
        outer, self.in_keyword = self.in_keyword, True
        keywords = [self.visit(keyword) for keyword in node.keywords]
        self.in_keyword = outer
        return ast.Call(ast.Name(CALL, ast.Load()), [key, function, *arguments], keywords)

    def visit_keyword(self, node: ast.keyword) -> ast.keyword:
        name, value = node.arg and node.arg.replace(".", "_"), node.value
        if isinstance(value, ast.Name) and value.id in R_FLAGS and not self.is_known(value.id):
            return ast.keyword(name, ast.Constant(R_FLAGS[value.id]))
        return ast.keyword(name, self.visit(value))

    def is_known(self, name: str) -> bool:
        return name in self.scope.columns or name in self.scope.context or name in self.local

    def reads_rows(self, *nodes: ast.expr) -> bool:
        """Tell whether bound code uses a column, so that its logic must go row by row."""
        return any(getattr(n, "id", None) in self.inputs for node in nodes for n in ast.walk(node))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        values = [self.visit(value) for value in node.values]
        if not self.reads_rows(*values):
            return ast.BoolOp(node.op, values)
        return _hook(AND if isinstance(node.op, ast.And) else OR, *values)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        if len(node.ops) == 1 and isinstance(node.ops[0], ast.In | ast.NotIn):
            left, right = self.value(node.left, verbatim=True), node.comparators[0]
            if not self.reads_rows(left):
                return ast.Compare(left, node.ops, [self.value(right, self.is_text(node.left))])
            found = _hook(IS_IN, left, self.value(right, verbatim=True))
            return found if isinstance(node.ops[0], ast.In) else _hook(NOT, found)
        sides = [node.left, *node.comparators]
        with_text = any(self.is_text(side) for side in sides)
        left, *others = (self.value(side, with_text) for side in sides)
        match node.ops:
            case [ast.Eq() | ast.NotEq() as op] if (
                self.place.version >= R_LOGIC and self.reads_rows(left, *others)
            ):
                equal = _hook(EQUALS, left, *others)
                return equal if isinstance(op, ast.Eq) else _hook(NOT, equal)
        return ast.Compare(left, node.ops, others)

    def is_text(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Name) and node.id not in self.scope.columns:
            return isinstance(self.scope.context.get(node.id), str)
        return isinstance(node, ast.Constant) and isinstance(node.value, str)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.Add | ast.Sub):
            left, right = _counted(left), _counted(right)
        if isinstance(node.op, ast.Pow):
            return _hook(POWER, left, right)
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not) and self.reads_rows(operand):
            return _hook(NOT, operand)
        return ast.UnaryOp(node.op, _counted(operand) if isinstance(node.op, ast.USub) else operand)


def _counted(node: ast.expr) -> ast.expr:
    """Make booleans count as 0 and 1: to NumPy, True + True is True."""
    return _hook(NUMBER, node)


def _hook(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), [*arguments], [])


def _dotted(node: ast.expr) -> str | None:
    if isinstance(node, ast.Attribute) and (owner := _dotted(node.value)):
        return f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _yields_to_built_in(name: str, function: Any) -> bool:
    """Tell an import made for another purpose, which cannot take a column or be replayed."""
    library = str(getattr(function, "__module__", "")).partition(".")[0]
    return name in ("C", "I") or library in ("math", "sklearn", "patsy")
