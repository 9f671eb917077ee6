"""Which constant columns a model needs, and can identify."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..arrays import Floats
from ..formula import INTERCEPT, Columns
from ..model.basis import COLLINEAR, whiten
from ..model.terms import NO_COLUMNS, ColumnBlock, Term

# In place of a term's number, for a column that is a constant term of the formula.
CONSTANT = -1
# Of many rows, this many are looked at first.
SAMPLE_ROWS = 5000


@dataclass(frozen=True, eq=False)
class Column:
    """A constant column: the formula's own, or one that carries the level of a term's curve."""

    source: int
    name: str
    values: Floats
    # The label of the formula's constant term, if it is the formula's own.
    term: str = ""


def whitened_block(
    names: tuple[str, ...], columns: tuple[Floats, ...], weights: Floats, centre: bool = False
) -> tuple[ColumnBlock, list[int]]:
    """Keep the columns that add something to those before them, and say which they are."""
    if not columns:
        return NO_COLUMNS, []
    basis, kept = whiten(columns, weights, names[0] == INTERCEPT, centre)
    return ColumnBlock(tuple(names[n] for n in kept), tuple(columns[n] for n in kept), basis), kept


def collinear(names: list[str], where: str) -> list[str]:
    """Word the warning about dropped columns, if there are any."""
    if not names:
        return []
    listed = ", ".join(map(repr, names))
    return [f"Dropped {listed} from {where}: collinear with the columns before, or constant."]


def level_columns(terms: list[Term]) -> list[Column]:
    """List the terms' columns, which as constants carry the levels of centred curves."""
    return [
        Column(number, name, values)
        for number, term in enumerate(terms)
        for name, values in zip(term.block.names, term.block.columns, strict=True)
        if term.kind.has_level and not term.by_level
    ]


def without_levels(shapes: Floats, columns: Floats, weights: Floats) -> Floats:
    """Centre a term's (shapes, rows): take out what constant coefficients of its `columns` give.

    A shape of which nothing is left is dropped, as for a level with one value of the index.
    """
    weighted = columns * weights
    levels = np.linalg.lstsq(weighted @ columns.T, weighted @ shapes.T, rcond=None)[0]
    centred = shapes - levels.T @ columns
    before, after = (np.einsum("sn,sn->s", each, each) for each in (shapes, centred))
    return centred[after > COLLINEAR * before]


def _polynomials(term: Term, degree: int, centred: bool) -> list[Floats]:
    """Return what a term reproduces at any bandwidth: its columns times powers of its indexes."""
    count, positions = len(term.index), []
    for index in term.kind.lines(term.indexes):
        middle = np.median(index[:: count // 2000 + 1])
        positions.append((index - middle) / (np.ptp(index) or 1.0))
    every = product(range(degree + 1), repeat=len(positions))
    powers = [
        np.prod([position**power for position, power in zip(positions, each, strict=True)], axis=0)
        for each in every
        if centred <= sum(each) <= degree
    ]
    columns = term.block.whitened(slice(0, count))
    shapes = [column * power for power in powers for column in columns]
    # A lone curve's level is the intercept, which is never dropped.
    if centred and shapes and term.block.names != (INTERCEPT,):
        return list(without_levels(np.array(shapes), columns, term.weights))
    return shapes


def _is_a_level(column: Column, terms: list[Term]) -> bool:
    """Tell whether a column carries the levels of curves, as `g` does for `s(t, by=g)`."""
    return any(
        all(np.ptp(column.values[level != 0]) == 0 for level in term.block.columns if level.any())
        for term in terms
        if term.by_level
    )


def _unspanned(
    columns: list[Column], spanned: list[Floats], centre: bool, weights: Floats
) -> list[Column]:
    """Keep the columns that add something to `spanned`, and to a constant if `centre`."""
    if not (spanned and columns):
        return columns
    lead = [np.ones(len(weights))] * centre + spanned
    kept = set(whiten([*lead, *(column.values for column in columns)], weights, centre)[1])
    return [column for place, column in enumerate(columns, len(lead)) if place in kept]


def _beside_curves(
    columns: list[Column], terms: list[Term], degrees: list[int], additive: bool, centre: bool
) -> list[Column]:
    """Keep the columns that the terms' polynomials do not span.

    The curves of a factor's levels are centred, so they never take the factor's own place.
    """
    if (count := len(terms[0].index)) > 4 * SAMPLE_ROWS:
        # What adds something in some rows does so in all.
        rows = np.random.default_rng(0).integers(count, size=SAMPLE_ROWS)
        some = [replace(column, values=column.values[rows]) for column in columns]
        sampled = [term.take(rows, term.weights[rows]) for term in terms]
        if _beside_curves(some, sampled, degrees, additive, centre) == some:
            return columns
    shapes = [_polynomials(*pair, additive) for pair in zip(terms, degrees, strict=True)]
    shared = [s for term, own in zip(terms, shapes, strict=True) if not term.by_level for s in own]
    columns = _unspanned(columns, shared, centre, terms[0].weights)
    if not any(term.by_level for term in terms):
        return columns
    levels = [column for column in columns if _is_a_level(column, terms)]
    spanned = [column.values for column in levels] + [shape for own in shapes for shape in own]
    rest = _unspanned([c for c in columns if c not in levels], spanned, centre, terms[0].weights)
    return [column for column in columns if column in levels or column in rest]


def _block_of(
    columns: list[Column], weights: Floats, centre: bool
) -> tuple[ColumnBlock, list[Column]]:
    names, values = tuple(c.name for c in columns), tuple(c.values for c in columns)
    block, kept = whitened_block(names, values, weights, centre)
    return block, [columns[n] for n in kept]


def choose_constants(
    given: Columns, terms: list[Term], degrees: list[int], weights: Floats, additive: bool
) -> tuple[ColumnBlock, list[Column], list[str]]:
    """Return the block of constants, its columns, and warnings about those dropped."""
    own = [
        Column(CONSTANT, *each) for each in zip(given.names, given.values, given.terms, strict=True)
    ]
    columns = (level_columns(terms) if additive else []) + own
    intercepts = [column for column in columns if column.name == INTERCEPT]
    columns = intercepts[:1] + [column for column in columns if column.name != INTERCEPT]
    centre = not additive and any(term.block.basis.intercept for term in terms)
    block, independent = _block_of(columns, weights, centre)
    kept, held = independent, additive and block.basis.intercept
    if terms and len(independent) > held:
        # An intercept that the curves are centred on stays.
        rest = _beside_curves(independent[held:], terms, degrees, additive, centre or held)
        kept = independent[:held] + rest
        if len(kept) < len(independent):
            block, kept = _block_of(kept, weights, centre)
    varying = {column.name for column in level_columns(terms)}
    lost = [column for column in own if column not in kept and column.name != INTERCEPT]
    absorbed = [c.name for c in lost if c.name in varying or c in independent]
    messages = collinear([c.name for c in lost if c.name not in absorbed], "the constant terms")
    if absorbed:
        messages.append(
            f"Dropped the constant term {', '.join(map(repr, absorbed))}: the smooth part already "
            "spans it, so its effect is inside the curves. Remove it from the formula."
        )
    return block, kept, messages
