"""The columns of random terms: lme4's, with one variance component for each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints
from ...errors import BregmanCVError
from ..limits import MAX_RANDOM
from ..records import INTERCEPT, LevelCurve, RandomDesign
from ..tables.variables import Cell
from ..text.randoms import RandomTerm
from ..text.terms import spell_term
from .expansion import Factors, TermSum, count_columns, make_columns, multiply, term_label
from .groupings import level_of


@dataclass(frozen=True, eq=False)
class Component:
    """One column of a random term. The intercept has no `values`."""

    label: str
    name: str
    values: Floats | None
    frequency: float = 0.0
    curve: LevelCurve | None = None


def effects_sum(term: RandomTerm) -> TermSum:
    return TermSum(term.effects.terms, term.effects.intercept, term.effects.intercept)


def components(term: RandomTerm, factors: Factors, length: int) -> list[Component]:
    """Make the columns of a term's effects."""
    summed = effects_sum(term)
    if count_columns(summed, factors, MAX_RANDOM) > MAX_RANDOM:
        raise term.place.error(
            f"This random term has more than {MAX_RANDOM} columns, which is the limit. The "
            "grouping goes after the bar; for each combination of levels, write (1 | g:f)."
        )
    columns = make_columns(summed, factors, length)
    written = {term_label(slope): spell_term(slope) for slope in term.effects.terms}
    return [
        Component(term.label(""), name, None)
        if name == INTERCEPT
        else Component(term.label(written.get(name, name)), name, values)
        for name, values in zip(columns.names, columns.values, strict=True)
    ]


def known_slopes(
    term: RandomTerm, labels: Sequence[str], factors: Factors, length: int
) -> list[Floats | None]:
    """Make the columns for rows that lack some of the `factors`. Those that cannot be are zero."""
    made: dict[str, Floats | None] = {}
    for slope, label in zip(term.slopes, term.plain_labels, strict=True):
        if label in labels and all(expression in factors for expression in slope):
            parts = tuple(factors[expression].columns(False)[-1] for expression in slope)
            made[label] = multiply(parts)[1] if parts else None
    return [made.get(label, np.zeros(length)) for label in labels]


def random_designs(
    terms: Sequence[RandomTerm],
    columns: Sequence[list[Component]],
    coded: Sequence[tuple[Ints, list[Cell]]],
) -> tuple[RandomDesign, ...]:
    """List the components. Refuse a grouping with one level, and a component given twice."""
    made: list[RandomDesign] = []
    for term, own, (codes, cells) in zip(terms, columns, coded, strict=True):
        if len(cells) < 2:
            raise BregmanCVError(
                f"{own[0].label} needs at least 2 levels, but {term.variable!r} is "
                f"{level_of(cells[0])!r} in every row used. Remove the term."
            )
        levels, earlier, block = tuple(map(level_of, cells)), tuple(made), 0
        for place, column in enumerate(own):
            if made:
                # Under a factor's by=, each of its levels has curves with their own variance.
                is_same = not column.curve or column.label == made[-1].label
                block = made[-1].block + (not (term.correlated and place and is_same))
            new = RandomDesign(
                column.label,
                term.variable,
                codes,
                levels,
                column.values,
                block,
                column.name,
                column.frequency,
                column.curve,
            )
            for other in (other for other in earlier if _repeats(new, other)):
                twin = "is given twice" if other.label == new.label else f"repeats {other.label}"
                raise term.place.error(f"The random term {new.label} {twin}. Keep one of them.")
            made.append(new)
    return tuple(made)


def _repeats(first: RandomDesign, second: RandomDesign) -> bool:
    """Tell whether two components have the same slope and the same groups."""
    same_slope = set(first.name.split(":")) == set(second.name.split(":"))
    if not same_slope or len(first.levels) != len(second.levels):
        return False
    mapping = np.empty(len(first.levels), dtype=np.intp)
    mapping[first.codes] = second.codes
    return np.array_equal(mapping[first.codes], second.codes)
