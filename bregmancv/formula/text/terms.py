"""Expand `a*b + (c + d)^2` into terms.

formulaic does the algebra, on placeholders. The grammar and the size are checked here first,
so that an error points into the user's own text and a huge expansion never starts.
"""

import ast
import math
import re
from dataclasses import dataclass
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError

from ..limits import MAX_CONSTANT, MAX_PRODUCTS
from .expressions import LATER_TERMS, SPECIAL_TERMS, Expression, parse_variable
from .fragments import NAME, Fragment

Term = tuple[Expression, ...]

_TOKEN = re.compile(r"\*\*|%in%|::|\d[\w.]*|\S")
_CALL = re.compile(rf"({'|'.join(SPECIAL_TERMS + LATER_TERMS)})\s*\(")
_TRAILER = re.compile(r"\s*[(\[]|\.\w+")
_FOR_INTERACTION = {
    "s": "to let the effect of x vary with u, write vc(u, x)",
    **dict.fromkeys(("|", "||"), "for a random slope, write (0 + x | g)"),
}
_MISPLACED = {
    "|": "A random term is a term of its own, in brackets: y ~ x + (1 | g).",
    ".": "'.' for all other columns is not supported. List them: ' + '.join(names) helps.",
    "~": "A formula has only one '~'.",
    "%": "'%' is not a formula operator. Write a/b for nesting, or I(a % b) for a remainder.",
    "::": "Leave out the package's name: ns(x), not splines::ns(x).",
    "$": "Name the data's columns directly: x, not data$x.",
    **dict.fromkeys("<>=!&", "Put a condition inside I(), as in I(x > 0)."),
    '"': "Quote a column's name with backticks: `my column`.",
    "'": "Quote a column's name with backticks: `my column`.",
}


@dataclass(frozen=True, eq=False)
class Special:
    """A call such as `s`, `offset` or `Surv`, with its arguments still as text.

    A random term counts as a call to `|` or `||`, with its two sides as the arguments.
    """

    function: str
    arguments: tuple[Fragment, ...]
    place: Fragment

    @property
    def is_random(self) -> bool:
        return self.function in ("|", "||")

    @property
    def name(self) -> str:
        """What a message calls it."""
        return f"The random term {self.place.text}" if self.is_random else f"{self.function}()"


_Operands = tuple[Expression | Special, ...]


@dataclass(frozen=True)
class TermList:
    """A sum of terms. The intercept and the special terms are kept apart from the rest."""

    intercept: bool
    terms: tuple[Term, ...]
    specials: tuple[Special, ...] = ()

    @property
    def factors(self) -> list[Expression]:
        return [factor for term in self.terms for factor in term]


def spell_term(term: Term) -> str:
    """Write a term as it would be typed."""
    return ":".join(factor.written for factor in term)


def expand_plain(place: Fragment, within: str) -> TermList:
    """Expand terms that stand `within` another, where none may be special."""
    terms = expand(place)
    for inner in terms.specials:
        raise inner.place.error(
            f"{inner.name} cannot be inside {within}. Add it as a term of its own, with '+'."
        )
    return terms


def read_operand(place: Fragment) -> Expression | Special:
    """Parse a name, a call or an expression in braces."""
    call = place.match(_CALL)
    if call and place.closes[call.end() - 1] == place.stop - 1:
        arguments = place.cut(call.end(), place.stop - 1).split(",")
        if not arguments[-1].text:
            arguments.pop()
        return Special(call[1], tuple(arguments), place)
    if place.text.startswith("{"):
        return parse_variable(place.cut(place.start + 1, place.stop - 1))
    return parse_variable(place)


def tokens(place: Fragment) -> list[Fragment]:
    """Cut text into operators, numbers and operands; a bracketed group is one token."""
    found = []
    while token := place.match(NAME) or place.match(_TOKEN):
        stop = place.closes.get(place.start, token.end() - 1) + 1
        while token.re is NAME and (trailer := _TRAILER.match(place.masked, stop, place.stop)):
            stop = place.closes.get(trailer.end() - 1, trailer.end() - 1) + 1
        found.append(place.cut(place.start, stop))
        place = place.cut(stop, place.stop)
    return found


def is_operand(token: Fragment) -> bool:
    return token.text.startswith("{") or token.match(NAME) is not None


def expand(place: Fragment) -> TermList:
    """Expand a right-hand side, in formulaic's order: main effects first."""
    reader = _Reader()
    text, _ = reader.sum(place, outermost=True)
    try:
        expanded: Any = Formula(text)
    except (FormulaicError, TypeError) as error:
        raise place.error("These terms cannot be expanded. List them one by one.") from error
    names = [[factor.expr for factor in term.factors] for term in expanded]
    operands = {name: operand for operand, name in reader.placeholders.items()}
    terms = [tuple(operands[name] for name in term if name != "1") for term in names]
    present = {operand for term in terms for operand in term}
    for operand in operands.values():
        if operand not in present and operand not in reader.repeated:
            raise operand.place.error(_subtraction_advice(operand))
    ordinary = [_ordinary(term) for term in _with_strata_as_factors(terms)]
    specials = tuple(operand for operand in operands.values() if isinstance(operand, Special))
    return TermList(() in terms, tuple(term for term in ordinary if term), specials)


def _subtraction_advice(operand: Expression | Special) -> str:
    if not isinstance(operand, Special):
        return "Subtracting this removes nothing from the model. For arithmetic, write I(a - b)."
    if operand.function == "offset":
        return "An offset cannot be subtracted. Write + offset(-x)."
    return f"{operand.name} cannot be subtracted. Leave it out, or add it with '+'."


def _with_strata_as_factors(terms: list[_Operands]) -> list[_Operands]:
    """Let strata interact, as the last factors of a term. Their main effects decide its coding."""
    factors: dict[Expression | Special, Expression] = {
        operand: _as_factor(operand)
        for term in terms
        for operand in term
        if len(term) > 1 and isinstance(operand, Special) and operand.function == "strata"
    }
    coded = (
        tuple(factors.get(operand, operand) for operand in sorted(term, key=factors.__contains__))
        for term in terms
    )
    return list(dict.fromkeys([*((factor,) for factor in factors.values()), *coded]))


def _as_factor(strata: Special) -> Expression:
    columns = list(map(parse_variable, strata.arguments))
    call = ast.Call(ast.Name("interaction", ast.Load()), [column.tree for column in columns], [])
    label = f"strata({', '.join(column.written for column in columns)})"
    return Expression(label, False, call, strata.place)


def _ordinary(term: _Operands) -> Term:
    for operand in term:
        if isinstance(operand, Special) and len(term) > 1:
            advice = _FOR_INTERACTION.get(operand.function, _FOR_INTERACTION["s"])
            raise operand.place.error(
                f"{operand.name} cannot be part of an interaction. Add it with '+'; {advice}."
            )
    return tuple(operand for operand in term if isinstance(operand, Expression))


class _Reader:
    """Each method returns formulaic's text for what it read, and the most terms that can make."""

    def __init__(self) -> None:
        self.placeholders: dict[Expression | Special, str] = {}
        self.repeated: set[Expression | Special] = set()
        self.products = 0

    def sum(self, place: Fragment, outermost: bool = False) -> tuple[str, int]:
        pending = tokens(place)[::-1]
        text, size = "", 0
        while pending or not text:
            sign = self.sign(pending, first=not text)
            if pending and pending[-1].text in ("0", "1"):
                if not outermost:
                    raise pending[-1].error("Write 0 or 1 outside the brackets: 0 + (a + b).")
                text += f" {sign} {pending.pop().text}"
                continue
            if sign == "-" and not text and not outermost:
                raise place.error("There is nothing to subtract from. For a negative, write I(-x).")
            product, count = self.product(pending, place)
            text, size = f"{text} {sign} {product}", size + count
            self.check_size(size, place)
        return text.removeprefix(" +").strip(), size

    def sign(self, pending: list[Fragment], first: bool) -> str:
        if pending and pending[-1].text in ("+", "-"):
            sign = pending.pop().text
            # R reads a stray second plus as a sign.
            while sign == "+" and _next_is(pending, "+"):
                pending.pop()
            return pending.pop().text if sign == "+" and _next_is(pending, "-") else sign
        if first:
            return "+"
        advice = "Expected '+' here. Put a name with spaces or symbols in backticks: `my column`."
        if pending[-1].text in ("*", ":", "/", "^", "**"):
            advice = "This operator cannot be used here. For arithmetic, write I(...)."
        raise pending[-1].error(_MISPLACED.get(pending[-1].text, advice))

    def product(self, pending: list[Fragment], place: Fragment) -> tuple[str, int]:
        text, size = self.power(pending, place)
        while _next_is(pending, "*", ":", "/", "%in%"):
            token = pending.pop()
            right, count = self.power(pending, place)
            if token.text == "%in%" and count > 1:
                raise token.error("One term must follow %in%. Write the interaction, as in a:b:c.")
            operator = token.text.replace("%in%", ":")
            text = f"{text} {operator} {right}"
            size = size * count if operator == ":" else size + count + size * count
            self.check_size(size, place)
        return text, size

    def power(self, pending: list[Fragment], place: Fragment) -> tuple[str, int]:
        if not pending:
            raise place.error("A term is missing here.", place.stop)
        base = pending.pop()
        text, size = self.operand(base)
        if not _next_is(pending, "^", "**"):
            return text, size
        operator = pending.pop()
        if size == 1:
            raise operator.error(
                "In a formula this crosses terms, as in (a + b)^2. For a power, write I(x^2)."
            )
        if not pending or not re.fullmatch("[1-9][0-9]{0,8}", pending[-1].text):
            raise operator.error("A positive whole number must follow, as in (a + b)^2.")
        order = min(int(pending.pop().text), size)
        self.products += size**order
        if self.products > MAX_PRODUCTS:
            raise base.error(
                f"This power expands to more than {MAX_PRODUCTS:,} products, which is the limit. "
                "Lower it, or list the interactions that you need."
            )
        return f"{text} ** {order}", sum(math.comb(size, k + 1) for k in range(order))

    def operand(self, token: Fragment) -> tuple[str, int]:
        if (inside := token.inside()) is not None:
            if len(sides := inside.split("|")) > 1:
                return self.placeholder(_random_term(token, sides)), 1
            text, size = self.sum(inside)
            return f"({text})", size
        if token.text[0].isdigit():
            raise token.error(
                "A number cannot stand here. For arithmetic, write I(2 * x); put a name that "
                "starts with a digit in backticks."
            )
        if not is_operand(token):
            raise token.error(_MISPLACED.get(token.text, "Expected a column or a term here."))
        return self.placeholder(read_operand(token)), 1

    def placeholder(self, operand: Expression | Special) -> str:
        if operand in self.placeholders:
            self.repeated.add(operand)
        return self.placeholders.setdefault(operand, f"v{len(self.placeholders)}")

    def check_size(self, size: int, place: Fragment) -> None:
        # `size` counts repeats, hence the slack; the columns are counted exactly later.
        if size > 2 * MAX_CONSTANT:
            raise place.error(
                f"This expands to too many terms: the limit is {MAX_CONSTANT:,} columns. "
                "List only the terms and interactions that you need."
            )


def _random_term(token: Fragment, sides: list[Fragment]) -> Special:
    double = len(sides) == 3 and not sides[1].text
    if len(sides) != 2 + double or not (sides[0].text and sides[-1].text):
        raise token.error("A random term is written (1 | g), (0 + x | g) or (x || g).")
    return Special("||" if double else "|", (sides[0], sides[-1]), token)


def _next_is(pending: list[Fragment], *texts: str) -> bool:
    return bool(pending) and pending[-1].text in texts
