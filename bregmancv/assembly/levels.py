"""Which curves keep their levels, and where the others' go.

A curve keeps its level unless other smooth terms could supply it. Then it is centred, and the
level is reported among the constant terms. An intercept yields to columns that add up to one.
"""

import numpy as np

from ..arrays import Flags, Floats
from ..formula import INTERCEPT
from ..model.basis import COLLINEAR, moments
from ..model.readout import Readout
from ..model.terms import ColumnBlock, Term
from .constants import Column, level_columns

# A column with more than this share in a dependence takes part in it.
INVOLVED = 1e-6


def _dependences(columns: list[Column], weights: Floats) -> tuple[Flags, Floats]:
    """Say which columns the others can make, and what mix of the remaining ones is 1, if any."""
    means, gram = moments([column.values for column in columns], weights, centre=True)
    sizes = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), means**2))
    values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    # These mixes are constant, and those with a total of zero vanish.
    constant = vectors[:, values < 10 * COLLINEAR]
    totals, one = (means / sizes) @ constant, np.zeros(len(columns))
    if totals @ totals > INVOLVED**2:
        one = constant @ totals / (totals @ totals)
        constant = constant - np.outer(one, totals)
    shared = np.linalg.norm(constant, axis=1) > INVOLVED
    in_one = np.abs(one) > INVOLVED * np.abs(one).max(initial=0.0)
    return (shared | in_one, 0 * one) if (shared & in_one).any() else (shared, in_one * one / sizes)


def _additive_levels(
    terms: list[Term], to_raw: Floats, kept: list[Column]
) -> tuple[list[Floats], set[int]]:
    """Return each term's levels, and the fitted constants that they take up."""
    levels, taken = [np.zeros((term.width, len(kept))) for term in terms], set()
    places = {(column.source, column.name): place for place, column in enumerate(kept)}
    intercept = 0 if kept and kept[0].name == INTERCEPT else None

    def give(column: Column, place: int | None, share: float = 1.0) -> None:
        if place is not None and share:
            row = terms[column.source].block.names.index(column.name)
            levels[column.source][row] += share * to_raw[place]
            taken.add(place)

    every = level_columns(terms)
    if slopes := [column for column in every if column.name != INTERCEPT]:
        for column, shared, share in zip(
            slopes, *_dependences(slopes, terms[0].weights), strict=True
        ):
            if not shared:
                give(column, places.get((column.source, column.name)))
                give(column, intercept, share)
    plain = [column for column in every if column.name == INTERCEPT]
    if len(plain) == 1 and intercept not in taken:
        give(plain[0], intercept)
    return levels, taken


def read_out(terms: list[Term], block: ColumnBlock, kept: list[Column], additive: bool) -> Readout:
    """Share the fitted constants between the curves' levels and the constant terms."""
    to_raw = block.basis.to_raw()
    if additive:
        levels, taken = _additive_levels(terms, to_raw, kept)
    else:
        levels, taken = [np.zeros((term.width, len(kept))) for term in terms], set()
        if terms and terms[0].block.basis.intercept:
            # The constants were centred, which the intercept's curve made up for.
            levels[0][0] = -block.basis.shift @ to_raw
    centred = tuple(tuple(additive and not row.any() for row in level) for level in levels)
    reported = [place for place in range(len(kept)) if place not in taken]
    names = tuple(kept[place].name for place in reported)
    return Readout(names, to_raw[reported], tuple(levels), centred)
