"""Parse one column name or Python expression of a formula."""

import ast
import copy
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from .fragments import NAME, Fragment
from .syntax import syntax_tree

SPECIAL_TERMS = ("s", "vc", "offset", "cbind")
# These came later, so a function of the user's with the same name comes first.
LATER_TERMS = ("te", "ti", "t2", "lags", "ar1", "Surv", "strata", "cluster")


class History(NamedTuple):
    """Lags 0 to `longest`, in the order of the column `time` and within the series `by`."""

    longest: int
    time: str | None
    by: tuple[str, ...]


@dataclass(frozen=True)
class Expression:
    """A name or a piece of Python. In `tree`, a quoted name is an ordinary `ast.Name`."""

    label: str
    is_name: bool
    tree: ast.expr = field(compare=False)
    place: Fragment = field(compare=False)
    # A grouping column's values are labels, even if they look like numbers.
    as_labels: bool = False
    # With one, each column stands for the matrix of its earlier values.
    history: History | None = None

    @property
    def written(self) -> str:
        """The label as it would be typed in a formula."""
        return quote(self.label) if self.is_name else self.label

    def calls(self, function: str) -> bool:
        return any(called_name(node) == function for node in ast.walk(self.tree))


def as_grouping(expression: Expression) -> Expression:
    """Mark a column as one whose values are labels."""
    return replace(expression, as_labels=expression.is_name)


def quote(name: str) -> str:
    """Put backticks round a name that needs them."""
    return name if NAME.fullmatch(name) else f"`{name}`"


def called_name(node: ast.AST) -> str | None:
    """Return `f` if the node is a call `f(...)`."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def spell(tree: ast.AST) -> str:
    """Write a tree out in its normal form."""
    shown = copy.deepcopy(tree)
    for node in ast.walk(shown):
        if isinstance(node, ast.Name):
            node.id = quote(node.id)
    return ast.unparse(shown)


def parse_variable(place: Fragment) -> Expression:
    """Parse a fragment that stands for data: there, a lone word is always a name."""
    if place.is_name():
        name = place.text.strip("`")
        return Expression(name, True, ast.Name(name, ast.Load()), place)
    return parse_python(place)


def parse_python(place: Fragment) -> Expression:
    """Parse Python in which names may be quoted."""
    if not place.text:
        raise place.error("Something is missing here: write a column or an expression.")
    try:
        # Q("a b") is patsy's way to quote a name.
        tree = _Unquote().visit(syntax_tree(place))
        label = tree.id if isinstance(tree, ast.Name) else spell(tree)
    except RecursionError:
        raise place.error("This expression is nested too deeply. Compute it as a column.") from None
    for node in ast.walk(tree):
        _check_node(node, place)
    return Expression(label, isinstance(tree, ast.Name), tree, place)


def _check_node(node: ast.AST, place: Fragment) -> None:
    if isinstance(node, ast.NamedExpr):
        raise place.error("A formula cannot assign with ':='. Compute the value beforehand.")
    if (name := called_name(node)) == "cbind":
        raise place.error("cbind() can only be the whole response: cbind(yes, no) ~ ...")
    if name in SPECIAL_TERMS:
        raise place.error(
            f"{name}() cannot be inside an expression. Add it as a term of its own, and put any "
            f"transform inside it: y ~ {name}(log(x){', z' if name == 'vc' else ''})."
        )


class _Unquote(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return ast.Name(name, ast.Load())
        return self.generic_visit(node)
