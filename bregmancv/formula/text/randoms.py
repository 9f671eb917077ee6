"""Read random terms: `(1 | g)`, `(x | g)`, `(x || g)` and mgcv's `s(g, bs="re")`."""

from dataclasses import dataclass, replace

from .expressions import Expression, as_grouping
from .fragments import Fragment
from .terms import Special, Term, TermList, expand_plain, spell_term


@dataclass(frozen=True)
class RandomTerm:
    """The effects of one grouping. Each of their columns is a variance component."""

    effects: TermList
    grouping: Term
    correlated: bool
    place: Fragment
    # Written s(a, b, bs="re"), which does not say which of the two is the grouping.
    unordered: bool = False

    @property
    def readings(self) -> tuple["RandomTerm", ...]:
        """What the term may mean: as written, and if unordered, swapped or as (1 | a:b)."""
        if not self.unordered:
            return (self,)
        first, last = (replace(argument, as_labels=False) for argument in self.expressions)
        forms = ((first,), (last,)), ((last,), (first,)), ((), (first, last))
        return tuple(random_term(slope, grouping, self.place) for slope, grouping in forms)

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
        return (*self.effects.factors, *self.grouping)

    def label(self, column: str) -> str:
        """Label the component of a column. The intercept's has no name."""
        return f"({f'0 + {column}' if column else '1'} | {spell_term(self.grouping)})"


def random_term(slope: Term, grouping: Term, place: Fragment) -> RandomTerm:
    """Make a term with one slope, or with an intercept if `slope` is empty."""
    effects = TermList(not slope, (slope,) if slope else ())
    return RandomTerm(effects, tuple(map(as_grouping, grouping)), False, place)


def read_randoms(special: Special) -> list[RandomTerm]:
    """Read a term with a bar, once for each grouping: `a/b` is `a` and `a:b`."""
    left, right = special.arguments
    effects, groupings = (expand_plain(side, "a random term") for side in (left, right))
    if not (effects.intercept or effects.terms):
        raise left.error("This random term has no columns. Write (1 | g) or (0 + x | g).")
    if not (groupings.terms and groupings.intercept):
        raise right.error("A grouping column must follow the bar, as in (1 | g) or (1 | a/b).")
    correlated = special.function == "|"
    return [
        RandomTerm(effects, tuple(map(as_grouping, grouping)), correlated, special.place)
        for grouping in groupings.terms
    ]
