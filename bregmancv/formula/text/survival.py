"""Read `Surv`, `strata`, `cluster` and `ar1`, none of which makes a column of the model."""

from dataclasses import dataclass, replace

from .bases import quoted_names
from .expressions import Expression, as_grouping, parse_variable
from .fragments import Fragment
from .smooths import KEYWORD
from .terms import Special, Term, expand_plain, spell_term

_SURV_ARGUMENTS = ("time", "time2", "event")
_SURV_FORMS = (
    "Write Surv(time, event), Surv(y, seen, type='left') or Surv(low, high, type='interval2'). For "
    "late entry, put its time first, as in Surv(start, stop, event)."
)
# What each of R's types means here.
_TYPES = {"right": "right", "counting": "right", "left": "left", "interval2": "interval2"}


@dataclass(frozen=True)
class SurvivalResponse:
    """A censored response. With no `event`, every row ends in one."""

    start: Expression | None
    # Under "interval2", these are the lower and the upper limit.
    stop: Expression
    event: Expression | None
    type: str = "right"

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return tuple(part for part in (self.start, self.stop, self.event) if part is not None)

    @property
    def open_ended(self) -> tuple[Expression, ...]:
        """The parts in which a missing value means that there is no limit."""
        return self.expressions[-2:] if self.type == "interval2" else ()

    @property
    def label(self) -> str:
        kind = "" if self.type == "right" else f", type={self.type!r}"
        return f"Surv({', '.join(part.written for part in self.expressions)}{kind})"


@dataclass(frozen=True)
class Grouping:
    """`strata(...)` or `cluster(...)`: the combinations of some columns' levels."""

    function: str
    factors: Term
    place: Fragment

    @property
    def label(self) -> str:
        return f"{self.function}({', '.join(factor.written for factor in self.factors)})"


@dataclass(frozen=True)
class SerialTerm:
    """`ar1(time | series)`. `series` is empty when all rows are one series."""

    time: Expression
    series: Term
    place: Fragment

    @property
    def label(self) -> str:
        within = f" | {spell_term(self.series)}" if self.series else ""
        return f"ar1({self.time.written}{within})"


def read_surv(special: Special) -> SurvivalResponse:
    """Match the arguments as R does: by name, and then by position."""
    named: dict[str, Fragment] = {}
    for argument in special.arguments:
        if keyword := argument.match(KEYWORD):
            if keyword[1] not in (*_SURV_ARGUMENTS, "type") or keyword[1] in named:
                raise argument.error(f"Surv() cannot take this {keyword[1]}=. {_SURV_FORMS}")
            named[keyword[1]] = argument.cut(keyword.end(), argument.stop)
    kind = _read_type(given := named.pop("type", None))
    positional = [argument for argument in special.arguments if not argument.match(KEYWORD)]
    count = len(named) + len(positional)
    named.update(zip([n for n in _SURV_ARGUMENTS if n not in named], positional, strict=False))
    least = 3 if given and "counting" in given.text else 2 if kind == "interval2" else 1
    if "time" not in named or not least <= count <= len(_SURV_ARGUMENTS):
        raise special.place.error(f"Surv() takes a time and an event. {_SURV_FORMS}")
    parts = [parse_variable(named[name]) for name in _SURV_ARGUMENTS if name in named]
    if len(parts) == 3:
        return SurvivalResponse(parts[0], parts[1], parts[2], kind)
    return SurvivalResponse(None, parts[0], parts[1] if len(parts) == 2 else None, kind)


def _read_type(given: Fragment | None) -> str:
    if given is None:
        return "right"
    if (name := "".join(quoted_names(given))) not in _TYPES:
        raise given.error(
            f"Surv() has no type={given.text.strip()}. {_SURV_FORMS} Under 'interval2' an open end "
            "is missing. For competing risks, make the event a factor."
        )
    return _TYPES[name]


def read_grouping(special: Special) -> Grouping:
    """Read `strata(a, b)` or `cluster(id)`."""
    arguments, single = special.arguments, special.function == "cluster"
    if not arguments or (single and len(arguments) > 1) or any(a.match(KEYWORD) for a in arguments):
        wanted = "one unnamed column" if single else "unnamed columns"
        raise special.place.error(f"{special.name} takes {wanted}, as in {special.function}(g).")
    factors = tuple(as_grouping(parse_variable(argument)) for argument in arguments)
    return Grouping(special.function, factors, special.place)


def merge_strata(terms: list[Grouping]) -> Grouping | None:
    """As in R, `strata(a) + strata(b)` is `strata(a, b)`."""
    factors = tuple(dict.fromkeys(factor for term in terms for factor in term.factors))
    return replace(terms[0], factors=factors) if terms else None


def read_serial(special: Special) -> SerialTerm:
    """Read `ar1(time)` or `ar1(time | id)`."""
    sides = special.arguments[0].split("|") if len(special.arguments) == 1 else []
    if len(sides) not in (1, 2) or sides[0].match(KEYWORD) or not all(s.text for s in sides):
        raise special.place.error("Write ar1(time) for one series, or ar1(time | id) for several.")
    time = expand_plain(sides[0], "ar1()").factors
    if len(time) != 1:
        raise sides[0].error("ar1() takes one column of times, as in ar1(time | id).")
    if len(sides) == 1:
        return SerialTerm(time[0], (), special.place)
    series = expand_plain(sides[1], "ar1()").factors
    # With a/b, as in nlme, a series is the innermost group.
    if not series or len(sides[1].split("+")) > 1:
        raise sides[1].error("One grouping must follow the bar: ar1(time | id) or ar1(time | a:b).")
    return SerialTerm(time[0], tuple(map(as_grouping, dict.fromkeys(series))), special.place)
