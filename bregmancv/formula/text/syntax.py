"""Turn the text of one expression into a Python syntax tree, with R's operators translated."""

import ast
import keyword
import re
from collections.abc import Mapping
from typing import NamedTuple

from ..limits import MAX_CHAIN
from .fragments import WORD, Fragment
from .versions import R_LOGIC, R_MODEL_FRAME

_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}
# R's arguments have dots in their names, as in include.lowest=TRUE.
_DOTTED_ARGUMENT = rf"{WORD}(?:\.\w+)+(?=\s*=(?!=))"
_WORDS = rf"(?<!\w)(?:is\.na(?=\s*\()|{_DOTTED_ARGUMENT}|{WORD})"
_PIECE = re.compile(rf"`_*`|%(?:in|/|)%|!=|{_WORDS}|.", re.DOTALL)
_LAMBDA = re.compile(r"lambda[\w\s,]*:")

# Python has no new operators, so `a %in% b` is parsed as `a @ marker @ b` and then rebuilt.
_MARKERS = {"%in%": "_r_in_", "%%": "_r_remainder_", "%/%": "_r_quotient_"}
_ARITHMETIC = {"^": "**", **{text: f" @ {marker} @ " for text, marker in _MARKERS.items()}}
# In R these bind less tightly than a comparison, as Python's words do and its symbols do not.
_LOGIC = {**_ARITHMETIC, "&": " and ", "|": " or ", "!": " not "}

_HINTS = {
    r"\$": " Name the data's columns directly: x, not data$x.",
    r"::": " Leave out the package's name: ns(x), not splines::ns(x).",
    r"\w\s*:\s*\w": " For R's 1:3, write c(1, 2, 3) or range(1, 4).",
    r"&&|\|\|": " Write & or | between columns.",
    r"\dL\b": " Write 2, not 2L.",
}
_CHAINED = (ast.BinOp, ast.UnaryOp, ast.IfExp, ast.Lambda, ast.Attribute, ast.Subscript)


class _Code(NamedTuple):
    text: str
    # Each character's place in the formula.
    origins: list[int]
    # What each alias stands for.
    names: dict[str, str]


def syntax_tree(place: Fragment) -> ast.expr:
    """Parse an expression. In the tree, a quoted name is an ordinary `ast.Name`."""
    negates = re.search("!(?!=)", place.masked[place.start : place.stop])
    code = _translate(place, _LOGIC if negates else _ARITHMETIC)
    tree = _parse(code, place)
    splits = (_splits_a_comparison(node, code, place.version) for node in ast.walk(tree))
    if place.version >= R_LOGIC and any(splits):
        code = _translate(place, _LOGIC)
        tree = _parse(code, place)
    tree = _Markers(code, place.version).visit(tree)
    for node in ast.walk(tree):
        for slot in ("id", "attr", "arg"):
            if (alias := getattr(node, slot, None)) in code.names:
                setattr(node, slot, code.names[alias])
    return tree


def _translate(place: Fragment, operators: Mapping[str, str]) -> _Code:
    """Replace R's operators, and the names that Python would refuse or respell."""
    code, origins, names = [], [], {}
    for piece in _PIECE.finditer(place.masked, place.start, place.stop):
        text = operators.get(piece[0], place.formula[piece.start() : piece.end()])
        if piece[0].isspace():
            text = " "
        elif _needs_alias(piece):
            alias = f"_quoted_name_{piece.start()}_"
            names[alias], text = text.strip("`"), f" {alias} "
        code.append(text)
        origins += [piece.start()] * len(text)
    return _Code(f"({''.join(code)})", [place.start, *origins, place.stop], names)


def _needs_alias(piece: re.Match[str]) -> bool:
    word = piece[0]
    if keyword.iskeyword(word):
        return word not in _OPERATOR_WORDS and not _LAMBDA.match(piece.string, piece.start())
    return word.startswith("`") or (word[0].isalpha() and ("." in word or not word.isascii()))


def _parse(code: _Code, place: Fragment) -> ast.expr:
    try:
        tree = ast.parse(code.text, mode="eval").body
    except SyntaxError as error:
        origins, text = code.origins, place.masked[place.start : place.stop]
        at = origins[min((error.offset or len(origins)) - 1, len(origins) - 1)]
        hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, text)), "")
        raise place.error(
            f"This is not a valid expression: {error.msg.rstrip('?')}.{hint}", at
        ) from None
    except (ValueError, RecursionError, MemoryError):
        raise place.error("This cannot be read as an expression. Compute it as a column.") from None
    if _longest_chain(tree) > MAX_CHAIN:
        raise place.error(
            f"This expression chains more than {MAX_CHAIN} operations. Compute it as a column."
        )
    return tree


def _longest_chain(tree: ast.AST) -> int:
    """Count operations within operations. Whatever else nests needs brackets, which are limited."""
    longest, pending = 0, [(tree, 0)]
    while pending:
        node, depth = pending.pop()
        is_method = isinstance(node, ast.Call) and not isinstance(node.func, ast.Name)
        depth += is_method or isinstance(node, _CHAINED)
        longest = max(longest, depth)
        pending += [(child, depth) for child in ast.iter_child_nodes(node)]
    return longest


def _is_bare(operand: ast.expr, code: _Code) -> bool:
    """Tell whether an operand was written without brackets of its own."""
    text = code.text.encode()
    before, after = text[: operand.col_offset].rstrip(), text[operand.end_col_offset :].lstrip()
    return not (before.endswith(b"(") and after.startswith(b")"))


def _splits_a_comparison(node: ast.AST, code: _Code, version: int) -> bool:
    """Find `x > 0 & b`, which Python would read as `x > (0 & b)`."""
    if not isinstance(node, ast.Compare):
        return False

    def nearest(side: ast.expr, slot: str) -> ast.expr:
        is_logic = isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
        return nearest(getattr(side, slot), slot) if is_logic and _is_bare(side, code) else side

    for left, right in zip((node.left, *node.comparators), node.comparators, strict=False):
        pair = nearest(left, "right"), nearest(right, "left")
        # `k & 1 == 1` makes sense only as Python, and `(a > 0) & (b > 0) == False` is not R.
        is_python = version < R_MODEL_FRAME or any(map(_is_python_flag, pair))
        as_python = all(isinstance(side, ast.Constant) for side in pair) or (
            is_python and any(isinstance(side, ast.Compare) for side in pair)
        )
        if pair != (left, right) and not as_python:
            return True
    return False


def _is_python_flag(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, bool)


class _Markers(ast.NodeTransformer):
    """Rebuilds R's `%` operators, which bind more tightly than `*` and `/`."""

    def __init__(self, code: _Code, version: int) -> None:
        self.code = code
        self.version = version

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        steps: list[tuple[str, ast.expr]] = []
        left: ast.expr = node
        # In `z * t %% 7 %in% days`, the whole chain applies to `t`.
        while (step := _marked(left)) and (not steps or self.continues(left)):
            left = step[0]
            steps.insert(0, (step[1], self.visit(step[2])))
        if not steps:
            return self.generic_visit(node)
        match left:
            case ast.BinOp(outer, ast.Mult() | ast.Div(), inner) if _is_bare(left, self.code):
                return ast.BinOp(self.visit(outer), left.op, self.chain(inner, steps))
        return self.chain(left, steps)

    def continues(self, left: ast.expr) -> bool:
        return self.version >= R_MODEL_FRAME and _is_bare(left, self.code)

    def chain(self, first: ast.expr, steps: list[tuple[str, ast.expr]]) -> ast.expr:
        tree: ast.expr = self.visit(first)
        for marker, right in steps:
            if marker == _MARKERS["%in%"]:
                tree = ast.Compare(tree, [ast.In()], [right])
            else:
                tree = ast.BinOp(
                    tree, ast.Mod() if marker == _MARKERS["%%"] else ast.FloorDiv(), right
                )
        return tree


def _marked(node: ast.expr) -> tuple[ast.expr, str, ast.expr] | None:
    """Split `left @ marker @ right`."""
    match node:
        case ast.BinOp(ast.BinOp(left, ast.MatMult(), ast.Name(name)), ast.MatMult(), right):
            return (left, name, right) if name in _MARKERS.values() else None
    return None
