"""Split a formula into its response, constant terms, smooth terms and offsets."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from ...errors import BregmanCVError, suggestion
from .expressions import Expression, parse_python, parse_variable
from .fragments import Fragment, read_formula
from .terms import Special, TermList, expand, is_operand, read_operand, tokens

SETTINGS = ("bandwidth", "span", "degree", "kernel")

_KEYWORD = re.compile(r"(\w+)\s*=(?!=)")
_MGCV_HINTS = {
    "k": " There is no basis size as in mgcv: bandwidth= sets the smoothness.",
    "bs": " There is no spline basis as in mgcv: degree= and kernel= shape the fit.",
    "by": " For mgcv's s(u, by=x), write vc(u, x).",
}


@dataclass(frozen=True)
class SmoothTerm:
    """A call to `s` or `vc`."""

    label: str
    index: Expression
    varying: TermList
    settings: tuple[tuple[str, Expression], ...]
    place: Fragment


@dataclass(frozen=True)
class ParsedFormula:
    """A formula's parts. `response` has two entries for `cbind(yes, no)`."""

    text: str
    response: tuple[Expression, ...]
    constant: TermList
    smooths: tuple[SmoothTerm, ...]
    offsets: tuple[Expression, ...]

    def predictors(self) -> Iterator[Expression]:
        """Every expression on the right-hand side that reads the data."""
        for smooth in self.smooths:
            yield smooth.index
            yield from _factors(smooth.varying)
        yield from _factors(self.constant)
        yield from self.offsets


@lru_cache(maxsize=64)
def parse(formula: str) -> ParsedFormula:
    """Parse a formula. Nothing is evaluated, so no data is needed."""
    sides = read_formula(formula).split("~")
    if len(sides) == 1:
        raise sides[0].error("A formula needs a response, '~' and terms, as in 'y ~ s(x)'.")
    if len(sides) > 2:
        at = sides[0].masked.index("~", sides[1].stop)
        raise sides[0].error("A formula has only one '~'.", at)
    response, right = _response(sides[0]), expand(sides[1])
    smooths: list[SmoothTerm] = []
    offsets: list[Expression] = []
    for special in right.specials:
        if special.function == "cbind":
            raise special.place.error("cbind() can only be the response: cbind(yes, no) ~ ...")
        if special.function == "offset":
            offsets += _plain_arguments(special, 1, "offset(log(t))")
        else:
            smooths.append(_smooth(special))
    if not (right.intercept or right.terms or smooths):
        raise sides[1].error("The model has no columns. Add a term, or keep the intercept.")
    indexes = [smooth.index for smooth in smooths]
    for expression in (*response, *_factors(right), *offsets, *indexes):
        if expression.calls("decorrelate"):
            raise expression.place.error(
                "decorrelate() works only among the terms of a vc(): vc(u, decorrelate(x))."
            )
    constant = TermList(right.intercept, right.terms)
    return ParsedFormula(formula, response, constant, tuple(smooths), tuple(offsets))


def _factors(terms: TermList) -> list[Expression]:
    return [factor for term in terms.terms for factor in term]


def _response(place: Fragment) -> tuple[Expression, ...]:
    found = tokens(place)
    if not found:
        raise place.error("The response is missing: write it before '~'.")
    if len(found) > 1 or not is_operand(found[0]):
        raise place.error(
            "The response must be one column or one call. Write I(...) for arithmetic, "
            "cbind(yes, no) for counts, and backticks round a name with spaces."
        )
    operand = read_operand(found[0])
    if isinstance(operand, Expression):
        return (operand,)
    if operand.function != "cbind":
        raise place.error(f"{operand.function}() belongs on the right of '~'.")
    return _plain_arguments(operand, 2, "cbind(yes, no)")


def _plain_arguments(special: Special, count: int, example: str) -> tuple[Expression, ...]:
    if len(special.arguments) != count or any(a.match(_KEYWORD) for a in special.arguments):
        wanted = "one unnamed argument" if count == 1 else "two unnamed arguments"
        raise special.place.error(f"{special.function}() takes {wanted}, as in {example}.")
    return tuple(parse_variable(argument) for argument in special.arguments)


def _smooth(special: Special) -> SmoothTerm:
    settings = _settings(special)
    positional = [argument for argument in special.arguments if not argument.match(_KEYWORD)]
    if len(positional) != (1 if special.function == "s" else 2):
        raise _arity_error(special, positional)
    index = _index(positional[0])
    if special.function == "s":
        return SmoothTerm(f"s({index.written})", index, TermList(True, ()), settings, special.place)
    varying = expand(positional[1])
    for inner in varying.specials:
        raise inner.place.error(
            f"{inner.function}() cannot be inside vc(). Add it as a term of its own, with '+'."
        )
    if not (varying.intercept or varying.terms):
        raise positional[1].error("This vc() has no columns. Add a term, or keep the intercept.")
    label = f"vc({index.written}, {_spell_terms(varying)})"
    return SmoothTerm(label, index, varying, settings, special.place)


def _arity_error(special: Special, positional: list[Fragment]) -> BregmanCVError:
    if special.function == "vc":
        message = "vc() takes an index and the terms that vary with it: vc(u, x1 + x2)."
    elif len(positional) < 2:
        message = "s() needs a variable, as in s(x)."
    else:
        a, b = positional[0].text, positional[1].text
        message = (
            f"s() takes one variable. Write s({a}) + s({b}) for two curves, or vc({a}, {b}) for "
            "a slope that varies. Settings need their names, as in bandwidth=2."
        )
    return special.place.error(message)


def _index(place: Fragment) -> Expression:
    index = parse_variable(place)
    if isinstance(index.tree, ast.BinOp) and isinstance(index.tree.op, ast.Add):
        raise place.error(
            "A smooth term has one index. Write s(a) + s(b) for two curves, "
            "or s(I(a + b)) for a curve in the sum."
        )
    return index


def _settings(special: Special) -> tuple[tuple[str, Expression], ...]:
    settings: dict[str, Expression] = {}
    for argument in special.arguments:
        if not (keyword := argument.match(_KEYWORD)):
            continue
        name = keyword[1]
        if name not in SETTINGS:
            hint = _MGCV_HINTS.get(name) or suggestion(name, SETTINGS)
            raise argument.error(
                f"{special.function}() has no setting {name!r}; "
                f"the choices are {', '.join(SETTINGS)}.{hint}"
            )
        if name in settings:
            raise argument.error(f"{name} is given twice. Keep one.")
        settings[name] = parse_python(argument.cut(keyword.end(), argument.stop))
    return tuple(settings.items())


def _spell_terms(terms: TermList) -> str:
    spelt = [":".join(factor.written for factor in term) for term in terms.terms]
    return " + ".join(spelt if terms.intercept else ["0", *spelt]) or "1"
