"""Split a formula into its response and its constant, smooth, random and offset terms."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

from .expressions import Expression, parse_variable
from .fragments import Fragment, read_formula
from .randoms import RandomTerm, read_randoms
from .smooths import KEYWORD, SmoothTerm, read_smooth
from .terms import Special, TermList, expand, is_operand, read_operand, tokens


@dataclass(frozen=True)
class ParsedFormula:
    """A formula's parts. `response` has two entries for `cbind(yes, no)`."""

    text: str
    response: tuple[Expression, ...]
    constant: TermList
    smooths: tuple[SmoothTerm, ...]
    randoms: tuple[RandomTerm, ...]
    offsets: tuple[Expression, ...]

    def fixed(self) -> Iterator[Expression]:
        """Every expression on the right-hand side that reads the data, random terms apart."""
        for smooth in self.smooths:
            yield from smooth.expressions
        yield from self.constant.factors
        yield from self.offsets

    def predictors(self) -> Iterator[Expression]:
        """Every expression on the right-hand side that reads the data."""
        yield from self.fixed()
        for random in self.randoms:
            yield from random.expressions


@lru_cache(maxsize=64)
def parse(formula: str, own_te: bool = False, r_logic: bool = True) -> ParsedFormula:
    """Parse a formula. With `own_te`, `te` is the user's function and not a surface."""
    sides = replace(read_formula(formula, ("te",) if own_te else ()), r_logic=r_logic).split("~")
    if len(sides) == 1:
        raise sides[0].error("A formula needs a response, '~' and terms, as in 'y ~ s(x)'.")
    if len(sides) > 2:
        at = sides[0].masked.index("~", sides[1].stop)
        raise sides[0].error("A formula has only one '~'.", at)
    response, right = _response(sides[0]), expand(sides[1])
    found = [term for special in right.specials for term in _read_special(special)]
    parsed = ParsedFormula(
        formula,
        response,
        TermList(right.intercept, right.terms),
        tuple(term for term in found if isinstance(term, SmoothTerm)),
        tuple(term for term in found if isinstance(term, RandomTerm)),
        tuple(term for term in found if isinstance(term, Expression)),
    )
    if not (right.intercept or right.terms or parsed.smooths or parsed.randoms):
        raise sides[1].error("The model has no columns. Add a term, or keep the intercept.")
    _check_decorrelate(parsed)
    return parsed


def _read_special(special: Special) -> tuple[SmoothTerm | RandomTerm | Expression, ...]:
    if special.function == "cbind":
        raise special.place.error("cbind() can only be the response: cbind(yes, no) ~ ...")
    if special.function == "offset":
        return _plain_arguments(special, 1, "offset(log(t))")
    return tuple(read_randoms(special)) if special.is_random else (read_smooth(special),)


def _check_decorrelate(parsed: ParsedFormula) -> None:
    elsewhere = [*parsed.response, *parsed.constant.factors, *parsed.offsets]
    for smooth in parsed.smooths:
        elsewhere += smooth.indexes if len(smooth.indexes) == 1 else smooth.expressions
    for random in parsed.randoms:
        elsewhere += random.expressions
    for expression in elsewhere:
        if expression.calls("decorrelate"):
            raise expression.place.error(
                "decorrelate() works only among the terms of a vc() with one index: "
                "vc(u, decorrelate(x))."
            )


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
    if len(special.arguments) != count or any(a.match(KEYWORD) for a in special.arguments):
        wanted = "one unnamed argument" if count == 1 else "two unnamed arguments"
        raise special.place.error(f"{special.function}() takes {wanted}, as in {example}.")
    return tuple(parse_variable(argument) for argument in special.arguments)
