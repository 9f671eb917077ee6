"""Which constant columns a model needs, and can identify."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ..arrays import Floats
from ..formula import INTERCEPT, Columns
from ..model.basis import whiten
from ..model.problem import NO_COLUMNS, ColumnBlock, Term

# In place of a term's number, for a column that is a constant term of the formula.
CONSTANT = -1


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
        if not term.by_level
    ]


def _polynomials(term: Term, degree: int, lowest: int) -> list[Floats]:
    """Return what a term reproduces at any bandwidth: its columns times powers of its indexes."""
    count, positions = len(term.index), []
    for index, period in zip(term.indexes, term.periods, strict=True):
        if period is None:
            positions.append((index - np.median(index[:: count // 2000 + 1])) / np.ptp(index))
    every = product(range(degree + 1), repeat=len(positions))
    powers = [
        np.prod([position**power for position, power in zip(positions, each, strict=True)], axis=0)
        for each in every
        if lowest <= sum(each) <= degree
    ]
    return [column * power for power in powers for column in term.block.whitened(slice(0, count))]


def _unspanned(
    block: ColumnBlock, columns: list[Column], spanned: list[Floats], weights: Floats, centre: bool
) -> list[Column]:
    """Keep the columns of a block that add something to `spanned`. An intercept that is centred
    on is kept."""
    if not spanned:
        return columns
    held = int(centre and block.basis.intercept)
    own = [column.values for column in columns]
    lead = [np.ones(len(weights))] * centre
    kept = set(whiten([*lead, *spanned, *own[held:]], weights, centre)[1])
    start = len(lead) + len(spanned) - held
    return [column for n, column in enumerate(columns) if n < held or n + start in kept]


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
        pairs = zip(terms, degrees, strict=True)
        spanned = [p for term, degree in pairs for p in _polynomials(term, degree, int(additive))]
        kept = _unspanned(block, independent, spanned, weights, centre or held)
        if len(kept) < len(independent):
            block, kept = _block_of(kept, weights, centre)
    varying = {name for term in terms if not term.by_level for name in term.block.names}
    lost = [column for column in own if column not in kept and column.name != INTERCEPT]
    absorbed = [c.name for c in lost if c.name in varying or c in independent]
    messages = collinear([c.name for c in lost if c.name not in absorbed], "the constant terms")
    if absorbed:
        messages.append(
            f"Dropped the constant term {', '.join(map(repr, absorbed))}: the smooth part already "
            "spans it, so its effect is inside the curves. Remove it from the formula."
        )
    return block, kept, messages
