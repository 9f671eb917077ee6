"""The levels and slopes of random terms. A grouping is coded, and never expanded."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...errors import BregmanCVError
from ..tables.coercion import listing
from ..tables.variables import Cell
from ..text.randoms import RandomTerm
from ..text.terms import spell_term
from .blocks import multiply
from .factors import Factor, Numeric


def level_of(cell: Cell) -> Any:
    """Name a level: by its value, or as "a:b" for a combination."""
    return cell[0] if len(cell) == 1 else ":".join(map(str, cell))


def recode(codes: Ints, cells: list[Cell], fitted: list[Cell]) -> tuple[Ints, list[Cell]]:
    """Code rows by the fitted levels, with -1 for any other. Also return those others."""
    places = {cell: place for place, cell in enumerate(fitted)}
    mapping = np.array([places.get(cell, -1) for cell in cells], dtype=np.intp)
    return mapping[codes], [cell for cell in cells if cell not in places]


def unseen_message(unseen: dict[str, list[Cell]]) -> str:
    """Say which levels of each grouping are new."""
    found = "; ".join(
        f"{listing([level_of(cell) for cell in cells[:9]])} of {variable!r}"
        for variable, cells in unseen.items()
    )
    return (
        f"The fit did not see these levels: {found}. Their random effects were taken as zero, "
        "which gives the population's curve."
    )


def slope_column(term: RandomTerm, factor_of: Callable[[Any], Factor]) -> Floats | None:
    """Return what a random slope multiplies, or None for an intercept."""
    parts = []
    for factor in map(factor_of, term.slope):
        if not isinstance(factor, Numeric) or len(factor.names) > 1:
            grouping, slope = spell_term(term.grouping), spell_term(term.slope)
            raise term.place.error(
                f"A random slope needs one column of numbers, which {factor.label!r} is not. For "
                f"an effect of each combination of levels, write (1 | {grouping}:{slope}); if "
                f"{slope} is the grouping, write (0 + {grouping} | {slope})."
            )
        parts += factor.columns(False)
    return multiply(tuple(parts))[1] if parts else None


def check_groupings(terms: Sequence[RandomTerm], coded: Sequence[tuple[Ints, list[Cell]]]) -> None:
    """Refuse a grouping with one level, and two terms whose variances cannot be told apart."""
    for number, (term, (codes, cells)) in enumerate(zip(terms, coded, strict=True)):
        if len(cells) < 2:
            raise BregmanCVError(
                f"{term.label} needs at least 2 levels, but {term.variable!r} is "
                f"{level_of(cells[0])!r} in every row used. Remove the term."
            )
        for other, (other_codes, other_cells) in zip(terms[:number], coded, strict=False):
            alike = set(other.slope) == set(term.slope) and len(other_cells) == len(cells)
            if alike and _same_groups(codes, other_codes, len(cells)):
                twin = "is given twice" if other.label == term.label else f"repeats {other.label}"
                raise term.place.error(f"The random term {term.label} {twin}. Keep one of them.")


def _same_groups(first: Ints, second: Ints, count: int) -> bool:
    mapping = np.empty(count, dtype=np.intp)
    mapping[first] = second
    return np.array_equal(mapping[first], second)
