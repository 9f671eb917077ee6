"""Read the arguments of `s`, `te` and `vc`."""

import ast
import re
from dataclasses import dataclass, replace
from functools import cached_property

from ...errors import suggestion
from ...terms.registry import NAMED_KINDS
from .expressions import Expression, parse_python, parse_variable
from .fragments import Fragment
from .randoms import RandomTerm, random_term
from .terms import Special, TermList, expand_plain, spell_term

KEYWORD = re.compile(r"(\w+)\s*=(?!=)")

_SHARED, _LOCAL = ("k", "period", "by"), ("bandwidth", "span", "degree", "kernel")
_SETTINGS = (*_SHARED, *_LOCAL)
# mgcv's bases for an ordinary curve or surface, and for a cycle.
_PLAIN_BASES = {"tp", "ts", "ds", "cr", "cs", "ps", "bs", "gp"}
CYCLIC_BASES = {"cc", "cp"}
# Both functions read formulas here, so what only one of them takes is said to be its own.
_MGCV_HINTS = {
    "sp": " Leave it out, and the smoothness is chosen from the data. k=5 limits it.",
    **dict.fromkeys(
        ("fx", "df"),
        " For a spline with no penalty, write ns(x, df=4), where df is mgcv's k - 1. For a "
        "penalised one, leave it out.",
    ),
    "m": " Leave it out: a curve's roughness is chosen from the data.",
}


@dataclass(frozen=True)
class SmoothTerm:
    """A curve or a surface. With `by`, that expression is the only varying term."""

    label: str
    indexes: tuple[Expression, ...]
    varying: TermList
    by: Expression | None
    isotropic: bool
    settings: tuple[tuple[str, Expression], ...]
    place: Fragment
    # What mgcv's bs= names for each index, if it is given.
    bases: tuple[str, ...] = ()
    # The kind of term that bs= names, if it is one with a basis of its own.
    kind: str | None = None

    @cached_property
    def along(self) -> frozenset[Expression]:
        """The indexes, in either order."""
        return frozenset(self.indexes)

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return (*self.indexes, *self.varying.factors)


def read_smooth(special: Special) -> SmoothTerm | RandomTerm:
    """Read a call. With `bs="re"` it is a random term."""
    named = _named(special)
    positional = [argument for argument in special.arguments if not argument.match(KEYWORD)]
    basis = named.pop("bs", None)
    if basis is not None and special.function == "s" and basis.text in ('"re"', "'re'"):
        return _random(special, positional, named)
    kind = None if basis is None else _kind(basis)
    bases = (
        () if basis is None or kind else _bases(special, basis, len(positional), "period" in named)
    )
    # After the basis, so that no hint leads away from a shape or a cycle that was asked for.
    _check_settings(special)
    indexes = _indexes(special, positional)
    if kind:
        _check_kind(kind, special, len(indexes), named)
    elif basis is not None and len(bases) not in (1, len(indexes)):
        raise basis.error("bs= takes one basis, or one for each index.")
    bases *= len(indexes) if len(bases) == 1 else 1
    by = _by(special, named.pop("by")) if "by" in named else None
    written = ", ".join(index.written for index in indexes)
    if special.function == "vc":
        varying = _varying(positional[1])
        written = f"{f'({written})' if len(indexes) > 1 else written}, {_spell_terms(varying)}"
    elif by is not None:
        varying, written = TermList(False, ((by,),)), f"{written}, by={by.written}"
    else:
        varying = TermList(True, ())
    isotropic = len(indexes) > 1 and special.function != "te"
    if isotropic and "period" in named:
        raise named["period"].error(
            "A surface with one length scale cannot have a period. Write "
            "te(a, b, period=(24, None))."
        )
    settings = tuple((name, parse_python(value)) for name, value in named.items())
    label = f"{special.function}({written})"
    return SmoothTerm(label, indexes, varying, by, isotropic, settings, special.place, bases, kind)


def _named(special: Special) -> dict[str, Fragment]:
    named: dict[str, Fragment] = {}
    for argument in special.arguments:
        if not (keyword := argument.match(KEYWORD)):
            continue
        name = keyword[1]
        if name in named:
            raise argument.error(f"{name} is given twice. Keep one.")
        named[name] = argument.cut(keyword.end(), argument.stop)
    return named


def _check_settings(special: Special) -> None:
    for argument in special.arguments:
        if (keyword := argument.match(KEYWORD)) and (name := keyword[1]) not in (*_SETTINGS, "bs"):
            hint = _MGCV_HINTS.get(name) or suggestion(name, _SETTINGS)
            raise argument.error(
                f"{special.name} has no setting {name!r}; the choices are {', '.join(_SHARED)}, "
                f"and in smooth_glm also {', '.join(_LOCAL)}.{hint}"
            )


def _indexes(special: Special, positional: list[Fragment]) -> tuple[Expression, ...]:
    places = positional
    if special.function == "vc":
        if len(positional) != 2:
            raise special.place.error(
                "vc() takes an index and the terms that vary with it: vc(u, x1 + x2), or "
                "vc((east, north), x1 + x2) over a map."
            )
        pair = positional[0].inside()
        places = pair.split(",") if pair and len(pair.split(",")) > 1 else positional[:1]
    indexes = tuple(map(_index, places))
    if not indexes:
        raise special.place.error(f"{special.name} needs a variable, as in s(x) or te(a, b).")
    if len(indexes) > 2:
        raise special.place.error(
            "A smooth term has at most two indexes. Write te(a, b) + s(c), or vc((a, b), c) for "
            "a slope that varies over a surface."
        )
    if len(set(indexes)) < len(indexes):
        raise places[1].error(f"A surface needs two different indexes. Write s({places[0].text}).")
    return indexes


def _index(place: Fragment) -> Expression:
    index = parse_variable(place)
    if isinstance(index.tree, ast.Constant):
        raise place.error("An index is a column. Settings need their names, as in k=5.")
    if isinstance(index.tree, ast.BinOp) and isinstance(index.tree.op, ast.Add):
        raise place.error(
            "An index is not a sum of terms. Write s(a) + s(b) for two curves, te(a, b) for a "
            "surface, or s(I(a + b)) for a curve in the sum."
        )
    return index


def _by(special: Special, place: Fragment) -> Expression:
    if special.function == "vc":
        raise place.error("vc() has no by=. Put the column among its terms: vc(u, x + g).")
    if len(place.split(":")) > 1:
        raise place.error("by= takes one column. Write interaction(a, b), or I(a * b) for numbers.")
    return parse_variable(place)


def _varying(place: Fragment) -> TermList:
    varying = expand_plain(place, "vc()")
    if not (varying.intercept or varying.terms):
        raise place.error("This vc() has no columns. Add a term, or keep the intercept.")
    return varying


def _spell_terms(terms: TermList) -> str:
    spelt = [spell_term(term) for term in terms.terms]
    return " + ".join(spelt if terms.intercept else ["0", *spelt]) or "1"


def _kind(basis: Fragment) -> str | None:
    return next((name for name in NAMED_KINDS if basis.text in (f'"{name}"', f"'{name}'")), None)


def _check_kind(name: str, special: Special, indexes: int, named: dict[str, Fragment]) -> None:
    kind = NAMED_KINDS[name]
    if indexes != kind.dimension:
        wanted = "one index" if kind.dimension == 1 else f"{kind.dimension} indexes"
        raise special.place.error(f"bs={name!r} takes {wanted}, not {indexes}.")
    if "period" in named and not kind.takes_periods:
        raise named["period"].error(f"bs={name!r} cannot have a period. Leave one of them out.")


def _bases(special: Special, place: Fragment, arguments: int, has_period: bool) -> tuple[str, ...]:
    """Read the bases that our smoother stands in for. For any other, say what does its job."""
    named = tuple(re.findall(r"""["'](\w+)["']""", place.text))
    lacking = set(named) - _PLAIN_BASES - (CYCLIC_BASES if has_period else set())
    if named and not lacking:
        return named
    if "fs" in lacking or ("re" in lacking and set(named) != {"re"}):
        # Fixed curves, or random intercepts alone, would take a subject's own curve for an effect.
        advice = (
            "There are no random curves. For the population's curve, with errors that allow for "
            "each subject's own, write s(u) and pass groups='id'."
        )
    elif lacking == {"re"}:
        advice = "For a random effect, add (1 | g) or (0 + x | g) as a term of its own."
    elif lacking == {"sz"}:
        advice = "For a curve for each level, write g + s(u, by=g) in place of this and s(u)."
    elif lacking == {"ad"}:
        advice = "Leave bs= out, for a curve with one smoothness."
    elif lacking and lacking <= CYCLIC_BASES:
        is_surface = special.function != "vc" and arguments > 1
        example = "te(a, b, period=(24, None))" if is_surface else "period=24"
        advice = (
            f"For a cycle, give its length in place of bs=, as in {example} for hours 0 to 23, or "
            'period="year" for dates.'
        )
    else:
        advice = (
            "If it keeps a shape, such as a rise, or follows a boundary, a sphere or neighbours, "
            "no term here does its job. Use scam or mgcv in R."
        )
    raise place.error(f"This basis is not available. {advice}")


def _random(special: Special, positional: list[Fragment], named: dict[str, Fragment]) -> RandomTerm:
    unordered = len(positional) == 2
    if "by" in named:
        positional = [named.pop("by"), *positional]
    for name, place in named.items():
        raise place.error(f"A random effect has no {name}=. Leave it out.")
    if not 1 <= len(positional) <= 2 or all(p.match(KEYWORD) for p in special.arguments):
        raise special.place.error(
            'Write s(g, bs="re") for random intercepts, or s(x, g, bs="re") for random slopes.'
        )
    *slope, grouping = map(parse_variable, positional)
    return replace(random_term(tuple(slope), (grouping,), special.place), unordered=unordered)
