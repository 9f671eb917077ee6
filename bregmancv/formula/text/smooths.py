"""Read the arguments of `s`, `te`, `ti`, `t2` and `vc`."""

import ast
import re
from dataclasses import dataclass, replace
from functools import cached_property

from ...errors import suggestion
from ...terms.margins import AREAS, FACTORS, LAG, LEVELS, LINE
from ...terms.registry import NAMED_KINDS
from .bases import (
    CYCLIC_BASES,
    PLAIN_BASES,
    SHAPE_BASES,
    WHOLE_BASES,
    by_index,
    quoted_names,
    read_bases,
    read_groups,
    roles_of,
)
from .expressions import Expression, as_grouping, parse_python, parse_variable
from .fragments import Fragment
from .randoms import RandomCurve, RandomTerm, curve_term, random_term
from .terms import Special, Term, TermList, expand_plain, spell_term

KEYWORD = re.compile(r"(\w+)\s*=(?!=)")
MOST_INDEXES = 4
_SHARED, _LOCAL = ("k", "period", "by"), ("bandwidth", "span", "degree", "kernel")
GAM_SETTINGS = ("shape", "neighbours", "fx", "pc", "mc")
# These of mgcv's choose only its basis or its penalty.
_UNNEEDED = ("m", "id", "full", "np", "xt")
_SETTINGS = (*_SHARED, *GAM_SETTINGS, "d", *_LOCAL)
# What these say when they are left at mgcv's defaults.
_DEFAULTS = {"sp": ("NULL", "None", "-1"), "ord": ("NULL", "None"), "pc": ("NULL", "None")}
_DEFAULTS |= {"fx": ("FALSE", "F", "False")}
_MGCV_HINTS = {
    "sp": " Leave it out, and the smoothness is chosen from the data. k=5 limits it, and "
    "k=5, fx=TRUE fixes it.",
    "df": " For a curve with 4 degrees of freedom and no penalty, write k=5, fx=TRUE. For a "
    "penalised one, leave it out.",
    "ord": " For an interaction without its main effects, write ti(a, b).",
}


@dataclass(frozen=True)
class SmoothTerm:
    """A curve, a surface or a product. With `by`, that expression is the only varying term."""

    label: str
    indexes: tuple[Expression, ...]
    varying: TermList
    by: Expression | None
    settings: tuple[tuple[str, Expression], ...]
    place: Fragment
    # What each index is, and its group. The indexes of a group share a length.
    roles: tuple[str, ...]
    groups: tuple[int, ...]
    # What mgcv's bs= names for each index, if it is given.
    bases: tuple[str, ...] = ()
    # The kind of term that bs= names, if it is one with a basis of its own.
    kind: str | None = None
    # Whether it has no main effects, as ti() has none.
    interaction: bool = False
    # Whether its indexes are matrices, over whose columns it is summed.
    summed: bool = False
    # The names of the settings that were given, and that change nothing here.
    unneeded: tuple[str, ...] = ()

    @cached_property
    def along(self) -> frozenset[Expression]:
        """The indexes, in any order."""
        return frozenset(self.indexes)

    @property
    def isotropic(self) -> bool:
        """Whether it has several indexes, and all are numbers that share one length."""
        return len(self.indexes) > 1 and not any(self.groups) and self.is_plain_product

    @property
    def is_plain_product(self) -> bool:
        """Whether every index is a number or a time."""
        return set(self.roles) == {LINE} and not self.departs

    @property
    def departs(self) -> bool:
        """Whether it holds the departures of a factor's levels from their mean."""
        return "sz" in self.bases

    @property
    def holds_main_effects(self) -> bool:
        """Whether the term holds all that varies along its indexes, as most do."""
        return not (self.interaction or self.summed or self.departs)

    @property
    def has_level(self) -> bool:
        """Whether it also holds a constant. One that is pinned at a point does not."""
        return self.holds_main_effects and "pc" not in dict(self.settings)

    @property
    def expressions(self) -> tuple[Expression, ...]:
        read = (index for index, role in zip(self.indexes, self.roles, strict=True) if role != LAG)
        return (*read, *self.varying.factors)


def read_smooth(special: Special, grouping: Term = ()) -> SmoothTerm | RandomTerm:
    """Read a call. It is a random term if `bs=` says so, or if it stands before a `grouping`."""
    named, positional = arguments_of(special)
    # Before the settings, so that no hint leads away from a shape that was asked for.
    bases = read_bases(named.get("bs"))
    named = _settings_given(special, named)
    if bases == ("re",) and special.function == "s" and not grouping:
        return _random(special, positional, {n: one for n, one in named.items() if n != "bs"})
    term = _smooth(special, positional, named, bases)
    has_one_factor = term.roles.count(LEVELS) == 1 and set(term.roles) == {LEVELS, LINE}
    if grouping or "fs" in bases or has_one_factor:
        return _random_curves(term, grouping)
    if AREAS in term.roles and not {"neighbours", "xt"} & named.keys():
        raise special.place.error("Say which areas touch, as in s(area, neighbours=nb).")
    pairs = zip(term.indexes, term.roles, strict=True)
    return replace(term, indexes=tuple(as_grouping(i) if r in FACTORS else i for i, r in pairs))


def _smooth(
    special: Special, positional: list[Fragment], named: dict[str, Fragment], bases: tuple[str, ...]
) -> SmoothTerm:
    indexes = _indexes(special, positional)
    if kind := next((basis for basis in bases if basis in NAMED_KINDS), None):
        _check_kind(kind, special, len(indexes), named)
    groups = read_groups(named.get("d"), len(indexes), special.function in ("s", "vc"))
    unneeded = _unneeded(named, bases)
    # A basis that is not written out is in a variable, which is read with the other settings.
    known = {"d", "by", *unneeded, *["bs"] * bool(bases)}
    if "neighbours" in named and "mrf" not in bases:
        if not PLAIN_BASES.issuperset(bases):
            raise named["bs"].error('Say which index is the areas, as in bs=c("mrf", "cc").')
        bases = ("mrf", *["tp"] * groups[-1])
    bases = by_index(() if kind else bases, groups, named.get("bs", special.place))
    by = _by(special, named["by"]) if "by" in named else None
    return SmoothTerm(
        *_written(special, indexes, positional, by),
        by=by,
        settings=tuple((n, parse_python(place)) for n, place in named.items() if n not in known),
        place=special.place,
        roles=roles_of(bases, groups, special.place),
        groups=groups,
        bases=bases,
        kind=kind,
        interaction=special.function == "ti" and groups[-1] > 0,
        unneeded=unneeded,
    )


def _unneeded(named: dict[str, Fragment], bases: tuple[str, ...]) -> tuple[str, ...]:
    """Name the settings that change nothing. `xt` may hold a map, or make curves cyclic."""
    names = ["bs"] * bool(PLAIN_BASES & {*bases}) + [name for name in _UNNEEDED if name in named]
    is_cyclic = "xt" in named and bool(CYCLIC_BASES & {*quoted_names(named["xt"])})
    has_use = bool({"mrf", "sc"} & {*bases}) or (is_cyclic and bool(WHOLE_BASES & {*bases}))
    return tuple(name for name in names if not (name == "xt" and has_use))


def _written(
    special: Special,
    indexes: tuple[Expression, ...],
    positional: list[Fragment],
    by: Expression | None,
) -> tuple[str, tuple[Expression, ...], TermList]:
    """Return a term's label, its indexes, and the terms that vary along those."""
    written, varying = ", ".join(index.written for index in indexes), TermList(True, ())
    if special.function == "vc":
        varying = _varying(positional[1])
        written = f"{f'({written})' if len(indexes) > 1 else written}, {_spell_terms(varying)}"
    elif by is not None:
        varying, written = TermList(False, ((by,),)), f"{written}, by={by.written}"
    return f"{special.function}({written})", indexes, varying


def arguments_of(special: Special) -> tuple[dict[str, Fragment], list[Fragment]]:
    """Part a call's arguments into those with names and those without."""
    named: dict[str, Fragment] = {}
    for argument in special.arguments:
        if not (keyword := argument.match(KEYWORD)):
            continue
        name = keyword[1]
        if name in named:
            raise argument.error(f"{name} is given twice. Keep one.")
        named[name] = argument.cut(keyword.end(), argument.stop)
    return named, [argument for argument in special.arguments if not argument.match(KEYWORD)]


def _settings_given(special: Special, named: dict[str, Fragment]) -> dict[str, Fragment]:
    """Leave out the settings that repeat mgcv's defaults, and refuse any that is unknown."""
    given = {
        "neighbours" if name == "neighbors" else name: place
        for name, place in named.items()
        if place.text not in _DEFAULTS.get(name, ())
    }
    for argument in special.arguments:
        name = keyword[1] if (keyword := argument.match(KEYWORD)) else ""
        if name in given and name not in ("bs", *_SETTINGS, *_UNNEEDED):
            hint = _MGCV_HINTS.get(name) or suggestion(name, _SETTINGS)
            raise argument.error(
                f"{special.name} has no setting {name!r}; the choices are {', '.join(_SHARED)}, in "
                f"gam also {', '.join(GAM_SETTINGS)}, and in smooth_glm also {', '.join(_LOCAL)}."
                f"{hint}"
            )
    return given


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
    if len(indexes) > MOST_INDEXES:
        raise special.place.error(
            f"A smooth term has at most {MOST_INDEXES} indexes. Write te(a, b, c) + te(d, e), or "
            "vc((a, b), c) for a slope that varies over a surface."
        )
    if len(set(indexes)) < len(indexes):
        twice = next(n for n, index in enumerate(indexes) if index in indexes[:n])
        raise places[twice].error(
            f"A surface needs two different indexes. For one alone, write s({places[twice].text})."
        )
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


def _check_kind(name: str, special: Special, indexes: int, named: dict[str, Fragment]) -> None:
    kind = NAMED_KINDS[name]
    if indexes != kind.dimension:
        wanted = "one index" if kind.dimension == 1 else f"{kind.dimension} indexes"
        raise special.place.error(f"bs={name!r} takes {wanted}, not {indexes}.")
    if "period" in named and not kind.takes_periods:
        raise named["period"].error(f"bs={name!r} cannot have a period. Leave one of them out.")


def _random(special: Special, positional: list[Fragment], named: dict[str, Fragment]) -> RandomTerm:
    unordered = len(positional) == 2
    if "by" in named:
        positional = [named.pop("by"), *positional]
    unneeded = tuple(name for name in named if name in ("k", *_UNNEEDED))
    for name in named.keys() - unneeded:
        raise named[name].error(f"A random effect has no {name}=. Leave it out.")
    if not 1 <= len(positional) <= 2 or all(p.match(KEYWORD) for p in special.arguments):
        raise special.place.error(
            'Write s(g, bs="re") for random intercepts, or s(x, g, bs="re") for random slopes. '
            "For more columns, write (1 | a:b:c) or (0 + x | a:b)."
        )
    *slope, grouping = map(parse_variable, positional)
    term = random_term(tuple(slope), (grouping,), special.place)
    return replace(term, unordered=unordered, unneeded=unneeded)


def _random_curves(term: SmoothTerm, grouping: Term) -> RandomTerm:
    """Turn a smooth term into a curve for each level of a grouping, which may be an index of it."""
    settings, indexes = dict(term.settings), list(term.indexes)
    bases, unordered = term.bases or ("tp",) * len(indexes), not grouping and "fs" in term.bases
    cycles = [basis in CYCLIC_BASES or "xt" in settings for basis in bases]
    for name in settings.keys() - {"k", "period", "xt"}:
        raise settings[name].place.error(f"Random curves have no {name}=. Leave it out.")
    place = len(indexes) - 1 if LEVELS not in term.roles else term.roles.index(LEVELS)
    if not grouping:
        grouping = (indexes.pop(place),)
        del cycles[place]
    if SHAPE_BASES.keys() & {*bases}:
        raise term.place.error("Random curves cannot keep a shape. Leave bs= out.")
    if not indexes or term.departs or term.kind or not {*term.roles} <= {LINE, LEVELS}:
        raise term.place.error(
            'Random curves lie along numbers or times: (s(t) | id), or s(t, id, bs="fs").'
        )
    none = ast.Constant(None)
    values = [settings[name].tree if name in settings else none for name in ("k", "period")]
    tree = ast.fix_missing_locations(ast.Tuple(values, ast.Load()))
    given = Expression(f"the k and period of {term.label}", False, tree, term.place)
    curve = RandomCurve(tuple(indexes), term.by, tuple(cycles), given)
    return replace(
        curve_term(curve, grouping, term.place), unordered=unordered, unneeded=term.unneeded
    )
