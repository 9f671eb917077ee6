"""Look into the calls of a bound expression."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType

from .binding import CALL, Bound
from .functions import R_FUNCTIONS


@dataclass(frozen=True, eq=False)
class Call:
    """A call. A method's owner is its first operand."""

    text: str
    # The name of a method, or of a function that is built in or a module's. Otherwise None.
    name: str | None
    is_method: bool
    operands: list[ast.expr]
    keywords: dict[str | None, ast.expr]
    # The function, if it was called by a plain name.
    function: object = None


def read_call(node: ast.AST, bound: Bound) -> Call | None:
    """Describe a node of `bound.tree`, if it is a call."""
    match node:
        case ast.Call(ast.Name(hook), [ast.Constant(str(text)), called, *operands]) if hook == CALL:
            keywords = {keyword.arg: keyword.value for keyword in node.keywords}
        case _:
            return None
    if isinstance(called, ast.Attribute):
        if isinstance(bound.objects.get(getattr(called.value, "id", "")), ModuleType):
            return Call(text, called.attr, False, operands, keywords)
        return Call(text, called.attr, True, [called.value, *operands], keywords)
    function = bound.objects.get(getattr(called, "id", ""))
    return Call(text, _library_name(function), False, operands, keywords, function)


def calls_in(tree: ast.AST, bound: Bound) -> Iterator[Call]:
    """Describe every call in a part of `bound.tree`."""
    return filter(None, (read_call(node, bound) for node in ast.walk(tree)))


def _library_name(function: object) -> str | None:
    for name, known in R_FUNCTIONS.items():
        if function is known:
            return name
    library = str(getattr(function, "__module__", type(function).__module__)).partition(".")[0]
    known_library = library in ("bregmancv", "builtins", "formulaic", "numpy", "pandas")
    return getattr(function, "__name__", "") if known_library else None
