"""Parse one column name or Python expression of a formula."""

import ast
import copy
import keyword
import re
from dataclasses import dataclass, field

from ..limits import MAX_CHAIN
from .fragments import NAME, WORD, Fragment

SPECIAL_TERMS = ("s", "vc", "offset", "cbind")

_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}
_PIECE = re.compile(rf"`_*`|(?<!\w){WORD}|.", re.DOTALL)
_LAMBDA = re.compile(r"lambda[\w\s,]*:")


@dataclass(frozen=True)
class Expression:
    """A name or a piece of Python. In `tree`, a quoted name is an ordinary `ast.Name`."""

    label: str
    is_name: bool
    tree: ast.expr = field(compare=False)
    place: Fragment = field(compare=False)
    # A grouping column's values are labels, even if they look like numbers.
    as_labels: bool = False

    @property
    def written(self) -> str:
        """The label as it would be typed in a formula."""
        return quote(self.label) if self.is_name else self.label

    def calls(self, function: str) -> bool:
        return any(called_name(node) == function for node in ast.walk(self.tree))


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
    tree = _syntax_tree(place)
    # Q("a b") is patsy's way to quote a name.
    tree = _Unquote().visit(tree)
    for node in ast.walk(tree):
        _check_node(node, place)
    if isinstance(tree, ast.Name):
        return Expression(tree.id, True, tree, place)
    return Expression(spell(tree), False, tree, place)


def _syntax_tree(place: Fragment) -> ast.expr:
    code, origins, names = _alias_names(place)
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError as error:
        at = origins[min((error.offset or len(origins)) - 1, len(origins) - 1)]
        raise place.error(f"This is not a valid expression: {error.msg}.", at) from None
    except (ValueError, RecursionError, MemoryError):
        raise place.error("This cannot be read as an expression. Compute it as a column.") from None
    _check_depth(tree, place)
    for node in ast.walk(tree):
        for slot in ("id", "attr", "arg"):
            if (alias := getattr(node, slot, None)) in names:
                setattr(node, slot, names[alias])
    return tree


def _alias_names(place: Fragment) -> tuple[str, list[int], dict[str, str]]:
    """Replace the names that Python would refuse or respell.

    Returns the code, each character's place in the formula, and what each alias stands for.
    """
    code, origins, names = [], [], {}
    for piece in _PIECE.finditer(place.masked, place.start, place.stop):
        text = place.formula[piece.start() : piece.end()]
        if piece[0].isspace():
            text = " "
        elif _needs_alias(piece):
            alias = f"_quoted_name_{piece.start()}_"
            names[alias], text = text.strip("`"), f" {alias} "
        code.append(text)
        origins += [piece.start()] * len(text)
    return f"({''.join(code)})", [place.start, *origins, place.stop], names


def _needs_alias(piece: re.Match[str]) -> bool:
    word = piece[0]
    if keyword.iskeyword(word):
        return word not in _OPERATOR_WORDS and not _LAMBDA.match(piece.string, piece.start())
    return word.startswith("`") or (not word.isascii() and word[0].isalpha())


def _check_depth(tree: ast.AST, place: Fragment) -> None:
    level = [tree]
    for _ in range(MAX_CHAIN):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        if not level:
            return
    raise place.error(
        f"This expression chains more than {MAX_CHAIN} operations. Compute it as a column."
    )


def _check_node(node: ast.AST, place: Fragment) -> None:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
        at = max(place.masked.find("^", place.start, place.stop), place.start)
        raise place.error("Inside an expression '^' is not a power: use **, as in I(x**2).", at)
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
