"""Read random terms: `(1 | g)`, `(x || g)` and mgcv's `s(g, bs="re")`."""

from dataclasses import dataclass, replace

from .expressions import Expression
from .fragments import Fragment
from .terms import Special, Term, expand_plain, spell_term


@dataclass(frozen=True)
class RandomTerm:
    """One variance component. `slope` is empty for an intercept."""

    slope: Term
    grouping: Term
    place: Fragment

    @property
    def label(self) -> str:
        effect = f"0 + {spell_term(self.slope)}" if self.slope else "1"
        return f"({effect} | {spell_term(self.grouping)})"

    @property
    def variable(self) -> str:
        return ":".join(factor.label for factor in self.grouping)

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return (*self.slope, *self.grouping)


def random_term(slope: Term, grouping: Term, place: Fragment) -> RandomTerm:
    """Make a component, with its grouping columns marked as labels."""
    labels = tuple(replace(factor, as_labels=factor.is_name) for factor in grouping)
    return RandomTerm(slope, labels, place)


def read_randoms(special: Special) -> list[RandomTerm]:
    """Split a term with a bar into its components."""
    left, right = special.arguments
    effects, groupings = (expand_plain(side, "a random term") for side in (left, right))
    slopes = [()] * effects.intercept + list(effects.terms)
    if not slopes:
        raise left.error("This random term has no columns. Write (1 | g) or (0 + x | g).")
    if not (groupings.terms and groupings.intercept):
        raise right.error("A grouping column must follow the bar, as in (1 | g) or (1 | a/b).")
    if len(slopes) > 1 and special.function == "|":
        raise special.place.error(
            "Correlated random effects are not supported. "
            f"Write ({left.text} || {right.text}) for independent ones."
        )
    return [random_term(s, grouping, special.place) for grouping in groupings.terms for s in slopes]
