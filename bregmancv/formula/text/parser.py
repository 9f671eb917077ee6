"""Split a formula into its response and its constant, smooth, random and offset terms."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from ...terms.margins import LINE
from ...terms.registry import NAMED_KINDS
from .expressions import LATER_TERMS, Expression, parse_python, parse_variable
from .fragments import Fragment, read_formula
from .lags import read_lags
from .random_curves import read_random_curves
from .randoms import RandomTerm, read_randoms
from .smooths import KEYWORD, SmoothTerm, read_smooth
from .survival import (
    Grouping,
    SerialTerm,
    SurvivalResponse,
    merge_strata,
    read_grouping,
    read_serial,
    read_surv,
)
from .terms import Special, TermList, expand, is_operand, read_operand, tokens
from .versions import R_MODEL_FRAME, VERSION

_Read = SmoothTerm | RandomTerm | Grouping | SerialTerm | Expression


@dataclass(frozen=True)
class ParsedFormula:
    """A formula's parts. `response` has two entries for `cbind(yes, no)`."""

    text: str
    response: tuple[Expression, ...]
    constant: TermList
    smooths: tuple[SmoothTerm, ...]
    randoms: tuple[RandomTerm, ...]
    offsets: tuple[Expression, ...]
    strata: Grouping | None
    cluster: Grouping | None
    serial: SerialTerm | None
    version: int
    survival: SurvivalResponse | None = None

    def fitting_only(self) -> Iterator[Expression]:
        """Every expression that the fit reads and a prediction does not."""
        yield from self.response
        if self.cluster is not None:
            yield from self.cluster.factors
        if self.serial is not None:
            yield from (self.serial.time, *self.serial.series)

    def fixed(self) -> Iterator[Expression]:
        """Every expression on the right-hand side that reads the data, random terms apart."""
        for smooth in self.smooths:
            yield from smooth.expressions
        yield from self.constant.factors
        yield from self.offsets
        if self.strata is not None:
            yield from self.strata.factors

    def predictors(self) -> Iterator[Expression]:
        """Every expression on the right-hand side that reads the data."""
        yield from self.fixed()
        for random in self.randoms:
            yield from random.expressions


def own_functions(context: Mapping[str, Any]) -> tuple[str, ...]:
    """Name the user's functions that have the name of a term, and so replace it."""
    return tuple(
        name
        for name in LATER_TERMS
        # scikit-survival's Surv is imported for its own models, and cannot be called on columns.
        if callable(own := context.get(name))
        and not str(getattr(own, "__module__", "")).startswith("sksurv.")
    )


def parse(formula: str, own: tuple[str, ...] = ()) -> ParsedFormula:
    """Parse a formula. The names in `own` are the user's functions, and not terms."""
    return _parse(formula, own, _kinds())


def parse_right(formula: str, own: tuple[str, ...], version: int) -> ParsedFormula:
    """Parse the right-hand side alone, which is all that new data need."""
    return _parse_right(formula, own, version, _kinds())


def _kinds() -> Hashable:
    """What a formula means depends on the named kinds of term, so they are in the caches' keys."""
    return tuple(NAMED_KINDS.items())


@lru_cache(maxsize=64)
def _parse(formula: str, own: tuple[str, ...], kinds: Hashable) -> ParsedFormula:
    response = _response(_sides(formula, own, VERSION)[0])
    right = parse_right(formula, own, VERSION)
    if isinstance(response, SurvivalResponse):
        parsed = replace(right, response=response.expressions, survival=response)
    else:
        parsed = replace(right, response=response)
    _check_decorrelate(parsed)
    return parsed


@lru_cache(maxsize=64)
def _parse_right(
    formula: str, own: tuple[str, ...], version: int, kinds: Hashable
) -> ParsedFormula:
    place = _sides(formula, own, version)[1]
    right = expand(place)
    found = [term for special in right.specials for term in _read_special(special)]
    groupings = [term for term in found if isinstance(term, Grouping)]
    clusters = [term for term in groupings if term.function == "cluster"]
    serials = [term for term in found if isinstance(term, SerialTerm)]
    for second in clusters[1:]:
        raise second.place.error("A model has only one cluster(). Keep the outermost grouping.")
    for serial in serials[1:]:
        raise serial.place.error("A model has only one ar1(). Keep one.")
    offsets = [term for term in found if isinstance(term, Expression)]
    parsed = ParsedFormula(
        text=formula,
        response=(),
        constant=TermList(right.intercept, right.terms),
        smooths=tuple(term for term in found if isinstance(term, SmoothTerm)),
        randoms=tuple(term for term in found if isinstance(term, RandomTerm)),
        offsets=tuple(dict.fromkeys(offsets) if version >= R_MODEL_FRAME else offsets),
        strata=merge_strata([term for term in groupings if term.function == "strata"]),
        cluster=next(iter(clusters), None),
        serial=next(iter(serials), None),
        version=version,
    )
    if not (right.intercept or right.terms or parsed.smooths or parsed.randoms):
        raise place.error("The model has no columns. Add a term, or keep the intercept.")
    return parsed


def response_text(formula: str) -> str:
    """Return the left-hand side, as it was written."""
    return _sides(formula, (), VERSION)[0].text.strip()


def _sides(formula: str, own: tuple[str, ...], version: int) -> list[Fragment]:
    sides = replace(read_formula(formula, own), version=version).split("~")
    if len(sides) == 1:
        raise sides[0].error("A formula needs a response, '~' and terms, as in 'y ~ s(x)'.")
    if len(sides) > 2:
        at = sides[0].masked.index("~", sides[1].stop)
        raise sides[0].error("A formula has only one '~'.", at)
    return sides


def _read_special(special: Special) -> tuple[_Read, ...]:
    if special.function == "cbind":
        raise special.place.error("cbind() can only be the response: cbind(yes, no) ~ ...")
    if special.function == "Surv":
        raise special.place.error("Surv() can only be the response: Surv(time, event) ~ ...")
    if special.function in ("strata", "cluster"):
        return (read_grouping(special),)
    if special.function == "ar1":
        return (read_serial(special),)
    if special.function == "offset":
        return _plain_arguments(special, 1, "offset(log(t))")
    if special.function == "lags":
        return (read_lags(special),)
    if special.is_random:
        return tuple(read_random_curves(special) or read_randoms(special))
    return (read_smooth(special),)


def _check_decorrelate(parsed: ParsedFormula) -> None:
    elsewhere = [*parsed.fitting_only(), *parsed.constant.factors, *parsed.offsets]
    elsewhere += parsed.strata.factors if parsed.strata else ()
    for smooth in parsed.smooths:
        elsewhere += smooth.indexes if smooth.roles == (LINE,) else smooth.expressions
    for random in parsed.randoms:
        elsewhere += random.expressions
    for expression in elsewhere:
        if expression.calls("decorrelate"):
            raise expression.place.error(
                "decorrelate() works only among the terms of a vc() with one index: "
                "vc(u, decorrelate(x))."
            )


def _response(place: Fragment) -> tuple[Expression, ...] | SurvivalResponse:
    found = tokens(place)
    if not found:
        raise place.error("The response is missing: write it before '~'.")
    if len(found) == 1 and (inside := found[0].inside()) is not None:
        return _response(inside)
    if any(token.text in ("/", "*", "-", "^") for token in found):
        # As in R, the left side is arithmetic.
        return (parse_python(place),)
    if len(found) > 1 or not is_operand(found[0]):
        raise place.error(
            "The response must be one column or one call. Write I(a + b) for a sum, "
            "cbind(yes, no) for counts, and backticks round a name with spaces."
        )
    operand = read_operand(found[0])
    if isinstance(operand, Expression):
        return (operand,)
    if operand.function == "Surv":
        return read_surv(operand)
    if operand.function != "cbind":
        raise place.error(f"{operand.function}() belongs on the right of '~'.")
    return _plain_arguments(operand, 2, "cbind(yes, no)")


def _plain_arguments(special: Special, count: int, example: str) -> tuple[Expression, ...]:
    if len(special.arguments) != count or any(a.match(KEYWORD) for a in special.arguments):
        wanted = "one unnamed argument" if count == 1 else "two unnamed arguments"
        raise special.place.error(f"{special.function}() takes {wanted}, as in {example}.")
    return tuple(parse_variable(argument) for argument in special.arguments)
