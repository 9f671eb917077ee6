"""From a formula's design to the engine's problem: drop what is redundant, and whiten the rest."""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Floats
from .model.basis import whiten
from .kernels.kernels import Kernel
from .model.problem import NO_COLUMNS, Block, Problem, Term
from .model.settings import Settings
from .errors import BregmanCVError
from .families import ModelFamily
from .formula import Columns, Design, SmoothDesign
from .inference.base import Readout
from .selection.tuning import Request

INTERCEPT = "Intercept"
# In place of a term's number, for a column that is a constant term of the formula.
CONSTANT = -1
# Sizes past which the powers that a fit takes leave the range of floating point. Variances
# hold high powers of the response, times the weights.
LARGEST_COLUMN, LARGEST_RESPONSE = 1e50, 1e30


@dataclass(frozen=True)
class Assembly:
    """A problem, and what ties it back to the formula."""

    problem: Problem
    readout: Readout
    requests: list[Request]
    # For each fitted constant, the term whose column it is.
    sources: tuple[int, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _Column:
    source: int
    name: str
    values: Floats


def _check_size(label: str, values: Floats, limit: float, may_vanish: bool = False) -> None:
    size = max(float(values.max()), -float(values.min()))
    if size > limit or (0 < size < 1 / limit and not may_vanish):
        raise BregmanCVError(
            f"The largest value of {label} has size {size:g}, and a fit needs that to be between "
            f"{1 / limit:g} and {limit:g}. Rescale it, or if the value is a code for missing data, "
            "replace it with NaN."
        )


def _check_sizes(design: Design) -> None:
    """Refuse numbers that would overflow or vanish."""
    _check_size(repr(design.response_name), design.response, LARGEST_RESPONSE)
    _check_size("the weights", design.weights, LARGEST_RESPONSE)
    if design.offset is not None:
        _check_size("the offset", design.offset, LARGEST_RESPONSE, may_vanish=True)
    for smooth in design.smooths:
        _check_size(repr(smooth.variable), smooth.index, LARGEST_COLUMN)
    for columns in (design.constants, *(smooth.columns for smooth in design.smooths)):
        for name, values in zip(columns.names, columns.values, strict=True):
            if name != INTERCEPT:
                _check_size(repr(name), values, LARGEST_COLUMN)


def _block(
    names: tuple[str, ...], columns: tuple[Floats, ...], weights: Floats, centre: bool = False
) -> tuple[Block, list[int]]:
    if not columns:
        return NO_COLUMNS, []
    basis, kept = whiten(columns, weights, names[0] == INTERCEPT, centre)
    return Block(tuple(names[n] for n in kept), tuple(columns[n] for n in kept), basis), kept


def _collinear(names: list[str], where: str) -> list[str]:
    if not names:
        return []
    listed = ", ".join(map(repr, names))
    return [f"Dropped {listed} from {where}: collinear with the columns before, or constant."]


def _term(smooth: SmoothDesign, kernel: Kernel, weights: Floats) -> tuple[Term, list[str]]:
    block, _ = _block(smooth.columns.names, smooth.columns.values, weights)
    if not block.names:
        raise BregmanCVError(
            f"Every column of {smooth.label} is zero in the rows used. Remove the term."
        )
    dropped = [name for name in smooth.columns.names if name not in block.names]
    return Term(smooth.index, block, kernel, weights), _collinear(dropped, smooth.label)


def _feasible(
    term: Term, label: str, request: Request, spare_rows: int
) -> tuple[Request, list[str]]:
    """Lower the degree until the index and the rows can carry it."""
    distinct, width = len(term.layout.distinct), len(term.block.columns)
    most = min(distinct - 1, max((spare_rows + width - 1) // width - 1, 0))
    degrees = tuple(degree for degree in request.degrees if degree <= most)
    if degrees:
        return replace(request, degrees=degrees), []
    note = (
        f"{label} was fitted with degree {most}, not {request.degrees[0]}: {len(term.index)} rows "
        f"and {distinct} distinct index values cannot carry more."
    )
    return replace(request, degrees=(most,)), [note]


def _polynomials(term: Term, degree: int, lowest: int) -> list[Floats]:
    """Return what a term reproduces at any bandwidth: its columns times powers of its index."""
    index = term.layout.index
    position = (term.index - index[len(index) // 2]) / (index[-1] - index[0])
    columns = term.block.basis.apply(term.block.columns, len(index))
    return [column * position**power for power in range(lowest, degree + 1) for column in columns]


def _unspanned(
    columns: list[_Column], spanned: list[Floats], weights: Floats, centre: bool
) -> list[_Column]:
    """Keep the columns that add something to `spanned`."""
    if not spanned or not columns:
        return columns
    basis, _ = whiten(
        [column.values for column in columns], weights, columns[0].name == INTERCEPT, centre
    )
    scaled = list(basis.unrotated().apply([column.values for column in columns], len(weights)))
    lead = [np.ones(len(weights))] * centre
    kept = whiten([*lead, *spanned, *scaled], weights, centre)[1]
    return [column for n, column in enumerate(columns) if n + len(lead) + len(spanned) in kept]


def _constant_block(
    columns: list[_Column], weights: Floats, centre: bool
) -> tuple[Block, list[_Column]]:
    names, values = tuple(c.name for c in columns), tuple(c.values for c in columns)
    block, kept = _block(names, values, weights, centre)
    return block, [columns[n] for n in kept]


def _levels(terms: list[Term]) -> list[_Column]:
    """List the terms' columns, which as constants carry the levels of centred curves."""
    return [
        _Column(number, name, values)
        for number, term in enumerate(terms)
        for name, values in zip(term.block.names, term.block.columns, strict=True)
    ]


def _constants(
    given: Columns, terms: list[Term], requests: list[Request], weights: Floats, additive: bool
) -> tuple[Block, list[_Column], list[str]]:
    """Decide which constants the model needs and can identify."""
    own = [
        _Column(CONSTANT, name, values)
        for name, values in zip(given.names, given.values, strict=True)
    ]
    columns = sorted((_levels(terms) if additive else []) + own, key=lambda c: c.name != INTERCEPT)
    centre = not additive and any(term.block.basis.intercept for term in terms)
    block, independent = _constant_block(columns, weights, centre)
    kept = independent
    if terms and independent:
        degrees = [max(request.degrees) for request in requests]
        spanned = [
            p
            for term, degree in zip(terms, degrees, strict=True)
            for p in _polynomials(term, degree, int(additive))
        ]
        if block.basis.intercept and additive:
            kept = independent[:1] + _unspanned(independent[1:], spanned, weights, True)
        else:
            kept = _unspanned(independent, spanned, weights, centre)
        if len(kept) < len(independent):
            block, kept = _constant_block(kept, weights, centre)
    varying = {name for term in terms for name in term.block.names}
    lost = [c for c in own if not any(c is k for k in kept) and c.name != INTERCEPT]
    absorbed = [c.name for c in lost if c.name in varying or any(c is k for k in independent)]
    messages = _collinear([c.name for c in lost if c.name not in absorbed], "the constant terms")
    if absorbed:
        messages.append(
            f"Dropped the constant term {', '.join(map(repr, absorbed))}: the smooth part already "
            "spans it, so its effect is inside the curves. Remove it from the formula."
        )
    return block, kept, messages


def _readout(terms: list[Term], block: Block, kept: list[_Column], additive: bool) -> Readout:
    to_raw = block.basis.to_raw()
    everywhere = [name for term in terms for name in term.block.names]
    levels, centred, in_curves = [], [], set()
    for number, term in enumerate(terms):
        level = np.zeros((len(term.block.names), len(kept)))
        if not additive and term.block.basis.intercept:
            # The constants were centred, which the intercept's curve made up for.
            level[0] = -block.basis.shift @ to_raw
        for position, column in enumerate(kept):
            if column.source == number and everywhere.count(column.name) == 1:
                level[term.block.names.index(column.name)] = to_raw[position]
                in_curves.add(position)
        levels.append(level)
        centred.append(tuple(additive and not row.any() for row in level))
    reported = [position for position in range(len(kept)) if position not in in_curves]
    names = tuple(kept[position].name for position in reported)
    return Readout(names, to_raw[reported], tuple(levels), tuple(centred))


def assemble(
    design: Design,
    family: ModelFamily,
    options: list[tuple[Request, Kernel]],
    settings: Settings,
    separately: bool = False,
) -> Assembly:
    """Build the problem. With `separately`, each coefficient can be smoothed on its own."""
    _check_sizes(design)
    weights, count = design.weights, len(design.response)
    terms, warnings, notes, requests = [], [], [], []
    for smooth, (_, kernel) in zip(design.smooths, options, strict=True):
        term, messages = _term(smooth, kernel, weights)
        if separately:
            term = replace(term, block=replace(term.block, basis=term.block.basis.unrotated()))
        terms.append(term)
        warnings += messages
    spare = count - len(design.constants.names) - sum(len(term.block.names) for term in terms)
    for term, smooth, (request, _) in zip(terms, design.smooths, options, strict=True):
        request, messages = _feasible(term, smooth.label, request, spare // len(terms))
        requests.append(request)
        notes += messages
    additive = len(terms) > 1 or separately
    block, kept, messages = _constants(design.constants, terms, requests, weights, additive)
    # Centred curves have their levels among the constants, but each further one needs a row too.
    least = len(kept) + (len(terms) - 1 if additive else sum(len(t.block.names) for t in terms))
    if not least:
        raise BregmanCVError(
            f"Every column of {design.formula!r} is zero in the rows used. Add an intercept."
        )
    if count <= least:
        raise BregmanCVError(
            f"Too few rows: {count} cannot fit {design.formula!r}, which needs more than "
            f"{least}. Use more rows or fewer terms."
        )
    problem = Problem(
        design.response,
        weights,
        design.offset,
        design.groups,
        family,
        tuple(terms),
        block,
        settings,
        additive,
    )
    sources = tuple(column.source for column in kept)
    readout = _readout(terms, block, kept, additive)
    return Assembly(problem, readout, requests, sources, tuple(notes), (*warnings, *messages))
