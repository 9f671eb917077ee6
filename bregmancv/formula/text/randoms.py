"""Read random terms: `(1 | g)`, `(x | g)`, `(x || g)` and mgcv's `s(g, bs="re")`."""

from dataclasses import dataclass, replace
from itertools import repeat

from .expressions import Expression, as_grouping
from .fragments import Fragment
from .terms import Special, Term, TermList, expand_plain, spell_term


@dataclass(frozen=True)
class RandomCurve:
    """What each level's own curve lies along, and any column that it multiplies."""

    indexes: tuple[Expression, ...]
    by: Expression | None
    # Whether mgcv's basis makes each index a cycle.
    cycles: tuple[bool, ...]
    # Gives its k and its period.
    settings: Expression

    @property
    def label(self) -> str:
        by = [f"by={self.by.written}"] if self.by else []
        return f"s({', '.join([*(index.written for index in self.indexes), *by])})"


@dataclass(frozen=True)
class RandomTerm:
    """The effects of one grouping. Each of their columns is a variance component."""

    effects: TermList
    grouping: Term
    correlated: bool
    place: Fragment
    # Written s(a, b, bs="re"), which does not say which of the two is the grouping.
    unordered: bool = False
    # With one, the effects are the multiples of its basis functions.
    curve: RandomCurve | None = None
    # The names of the settings that were given, and that change nothing here.
    unneeded: tuple[str, ...] = ()

    @property
    def readings(self) -> tuple["RandomTerm", ...]:
        """What the term may mean: as written, and if unordered, swapped or as (1 | a:b)."""
        if not self.unordered:
            return (self,)
        if self.curve is not None:
            every = [*self.curve.indexes, replace(self.grouping[0], as_labels=False)]
            curves = (
                replace(self.curve, indexes=(*every[:n], *every[n + 1 :]))
                for n in range(len(every))
            )
            each = map(curve_term, curves, ((one,) for one in every), repeat(self.place))
            return tuple(replace(term, unneeded=self.unneeded) for term in each)[::-1]
        first, last = (replace(argument, as_labels=False) for argument in self.expressions)
        forms = ((first,), (last,)), ((last,), (first,)), ((), (first, last))
        terms = (random_term(slope, grouping, self.place) for slope, grouping in forms)
        return tuple(replace(term, unneeded=self.unneeded) for term in terms)

    @property
    def slopes(self) -> list[Term]:
        """The terms of the effects. The intercept's is empty."""
        return [()] * self.effects.intercept + list(self.effects.terms)

    @property
    def plain_labels(self) -> tuple[str, ...]:
        """The components' labels, if each slope is one column of numbers."""
        return tuple(self.label(spell_term(slope)) for slope in self.slopes)

    @property
    def variable(self) -> str:
        return ":".join(factor.label for factor in self.grouping)

    @property
    def expressions(self) -> tuple[Expression, ...]:
        settings = (self.curve.settings,) if self.curve else ()
        return (*self.effects.factors, *self.grouping, *settings)

    def label(self, column: str) -> str:
        """Label the component of a column. The intercept's has no name."""
        if self.curve is not None:
            return f"({column or self.curve.label} | {spell_term(self.grouping)})"
        return f"({f'0 + {column}' if column else '1'} | {spell_term(self.grouping)})"

    def has_components(self, labels: tuple[str, ...]) -> bool:
        """Tell whether this reading of the term is the one that made some components."""
        return labels[0].endswith(f" | {spell_term(self.grouping)})")


def random_term(slope: Term, grouping: Term, place: Fragment) -> RandomTerm:
    """Make a term with one slope, or with an intercept if `slope` is empty."""
    effects = TermList(not slope, (slope,) if slope else ())
    return RandomTerm(effects, tuple(map(as_grouping, grouping)), False, place)


def curve_term(curve: RandomCurve, grouping: Term, place: Fragment) -> RandomTerm:
    """Make the term of a random curve. Its one slope names the columns that the curve reads."""
    slope = (*curve.indexes, *filter(None, [curve.by]))
    return replace(random_term(slope, grouping, place), correlated=True, curve=curve)


def groupings_of(right: Fragment) -> tuple[Term, ...]:
    """Read what follows a bar: `a/b` is `a` and `a:b`."""
    groupings = expand_plain(right, "a random term")
    if not (groupings.terms and groupings.intercept):
        raise right.error("A grouping column must follow the bar, as in (1 | g) or (1 | a/b).")
    return groupings.terms


def read_randoms(special: Special) -> list[RandomTerm]:
    """Read a term with a bar, once for each grouping."""
    left, right = special.arguments
    effects, correlated = expand_plain(left, "a random term"), special.function == "|"
    if not (effects.intercept or effects.terms):
        raise left.error("This random term has no columns. Write (1 | g) or (0 + x | g).")
    return [
        RandomTerm(effects, tuple(map(as_grouping, grouping)), correlated, special.place)
        for grouping in groupings_of(right)
    ]
