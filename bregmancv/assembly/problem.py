"""Build an engine's problem from a formula's design."""

from dataclasses import dataclass, replace
from math import comb

import numpy as np

from ..arrays import Floats, is_uniform
from ..errors import BregmanCVError
from ..families.base import ResponseFamily
from ..families.densities.gaussian import Gaussian
from ..formula import INTERCEPT, Design, RandomDesign, SerialDesign, SmoothDesign
from ..kernels.kernels import Kernel
from ..model.problem import Problem
from ..model.readout import Readout
from ..model.serial import Serial, usual_step
from ..model.settings import Settings
from ..model.terms import Term
from ..selection.choice import Request
from ..terms.cubics import OpenCurve
from .constants import CONSTANT, choose_constants, collinear, whitened_block
from .levels import read_out
from .randoms import check_randoms, is_fixed_too, is_in_curves, random_terms

# Sizes past which the powers that a fit takes leave the range of floating point. Variances
# hold high powers of the response, times the weights.
LARGEST_COLUMN, LARGEST_RESPONSE = 1e50, 1e30


@dataclass(frozen=True)
class Assembly:
    """A problem, and what ties it back to the formula."""

    problem: Problem
    readout: Readout
    requests: list[Request]
    # For each fitted constant: the smooth term whose column it is, and its term's label.
    sources: tuple[int, ...]
    constant_terms: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    # Those of the design's that the problem has.
    randoms: tuple[RandomDesign, ...]


def _check_size(label: str, values: Floats, limit: float, may_vanish: bool = False) -> None:
    values = values[:1] if is_uniform(values) else values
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
        for variable, index in zip(smooth.variables, smooth.indexes, strict=True):
            _check_size(repr(variable), index, LARGEST_COLUMN)
    for random in design.randoms:
        if random.column is not None:
            _check_size(f"the slope in {random.label}", random.column, LARGEST_COLUMN)
    for columns in (design.constants, *(smooth.columns for smooth in design.smooths)):
        for name, values in zip(columns.names, columns.values, strict=True):
            if name != INTERCEPT:
                _check_size(repr(name), values, LARGEST_COLUMN)


def _term(
    smooth: SmoothDesign, request: Request, kernel: Kernel, weights: Floats
) -> tuple[Term, list[str]]:
    block, _ = whitened_block(smooth.columns.names, smooth.columns.values, weights)
    if not block.names:
        raise BregmanCVError(
            f"Every column of {smooth.label} is zero in the rows used. Remove the term."
        )
    if request.averaged or smooth.centred or len(smooth.indexes) > 1:
        # These smooth, or centre, each column by itself.
        block = replace(block, basis=block.basis.unrotated())
    dropped = [name for name in smooth.columns.names if name not in block.names]
    if smooth.kind.summed and not (smooth.centred or block.basis.intercept):
        raise BregmanCVError(
            f"In {smooth.label}, by= must be a matrix, a factor or a plain column. Add it to the "
            "data as one."
        )
    term = Term(
        smooth.variables, smooth.indexes, smooth.kind, block, kernel, weights, smooth.centred
    )
    return term, collinear(dropped, smooth.label)


def _few_values(term: Term) -> int:
    """Count the distinct values of the index that has fewest, or enough of them for any degree."""

    def fewest(step: int) -> int:
        indexes = term.kind.wrapped(tuple(index[::step] for index in term.indexes))
        return min(len(np.unique(index)) for index in indexes)

    first = fewest(len(term.index) // 64 + 1)
    return first if first > 4 else fewest(1)


def _feasible(
    term: Term, label: str, request: Request, spare_rows: int
) -> tuple[Request, list[str]]:
    """Lower the degree until the index, the rows and any limit on the edf can carry it."""
    if term.kind.by_rows:
        return request, []
    distinct = _few_values(term)
    if distinct < 2:
        raise BregmanCVError(
            f"Every row has the same place in the cycle of {label}, so nothing can vary along it. "
            "Check its period."
        )
    room = min(max((spare_rows + term.width - 1) // term.width - 1, 0), request.most_edf)
    # Beside its level, a polynomial of each degree has so many terms.
    terms = [comb(degree + term.kind.directions, degree) - 1 for degree in range(4)]
    most = max(degree for degree, count in enumerate(terms) if count <= room and degree < distinct)
    degrees = tuple(degree for degree in request.degrees if degree <= most)
    if degrees:
        return replace(request, degrees=degrees), []
    why = f"{len(term.index)} rows and {distinct} distinct index values cannot carry more"
    if room == request.most_edf:
        why = "its k allows no more"
    note = f"{label} was fitted with degree {most}, not {request.degrees[0]}: {why}."
    return replace(request, degrees=(most,)), [note]


def _is_the_papers(terms: list[Term], requests: list[Request]) -> bool:
    """Tell whether there is at most one term, and that a plain curve with one local polynomial."""
    return len(terms) <= 1 and all(
        term.kind == OpenCurve()
        and not (term.by_level or request.averaged or request.most_edf < np.inf)
        for term, request in zip(terms, requests, strict=True)
    )


def _serial(design: SerialDesign, family: ResponseFamily, randoms: list[RandomDesign]) -> Serial:
    serial = Serial(design.label, design.times, design.series)
    gaps = serial.sequence.gaps[np.isfinite(serial.sequence.gaps)]
    if len(gaps) < 3:
        raise BregmanCVError(
            f"{design.label} has {len(gaps)} rows that follow another in their series, too few to "
            "show a correlation. Remove the term, or name a coarser series."
        )

    series = np.zeros(len(design.times), dtype=np.intp) if design.series is None else design.series
    in_pairs = np.bincount(series).max() == 2
    for random in randoms if in_pairs and np.allclose(gaps, gaps[0], atol=0) else ():
        if random.column is None and np.array_equal(random.codes, series):
            raise BregmanCVError(
                f"No series of {design.label} has more than two rows, and their one correlation "
                f"cannot be shared between it and {random.label}. Remove either term."
            )
    is_exact = family.least_squares or isinstance(family, Gaussian)
    return serial.having(step=usual_step(gaps), share=None if is_exact else 0.5)


def assemble(
    design: Design,
    family: ResponseFamily,
    options: list[tuple[Request, Kernel]],
    settings: Settings,
) -> Assembly:
    """Build the problem."""
    _check_sizes(design)
    weights, count = design.weights, len(design.response)
    terms, warnings, notes, requests = [], [], [], []
    for smooth, (request, kernel) in zip(design.smooths, options, strict=True):
        term, messages = _term(smooth, request, kernel, weights)
        terms.append(term)
        warnings += messages
    spare = count - len(design.constants.names) - sum(term.width for term in terms)
    for term, smooth, (request, _) in zip(terms, design.smooths, options, strict=True):
        request, messages = _feasible(term, smooth.label, request, spare // len(terms))
        requests.append(request)
        notes += messages
    check_randoms(design, family)
    estimable = [one for one in design.randoms if not is_fixed_too(one, design)]
    warnings += [
        f"Dropped {one.label}: the constant terms give each level of {one.variable!r} its own "
        "effect already, so no variance can be estimated. For one, remove those terms."
        for one in design.randoms
        if one not in estimable
    ]
    for one in [one for one in estimable if is_in_curves(one, estimable)]:
        estimable.remove(one)
        warnings.append(
            f"Dropped {one.label}: the random curves of {one.variable!r} hold each level's "
            "intercept already. Remove it from the formula."
        )
    randoms = random_terms(estimable)
    additive = bool(randoms or design.serial) or not _is_the_papers(terms, requests)
    # Whatever its amplitude, a prior leaves only a straight line all but free.
    degrees = [min(max(request.degrees), 1 if request.priors else 3) for request in requests]
    block, kept, messages = choose_constants(design.constants, terms, degrees, weights, additive)
    # Centred curves have their levels among the constants, but each further one needs a row too.
    least = len(kept) + (max(len(terms) - 1, 0) if additive else sum(term.width for term in terms))
    if not (least or terms or randoms):
        raise BregmanCVError(
            f"Every column of {design.formula!r} is zero in the rows used. Add an intercept."
        )
    # A saturated table needs no spare row if its dispersion is known.
    saturated = count == least and family.knows_noise and not (terms or randoms)
    if count <= least and not saturated:
        raise BregmanCVError(
            f"Too few rows: {count} cannot fit {design.formula!r}, which needs more than "
            f"{least}. Use more rows or fewer terms."
        )
    if design.intercept_removed and any(
        t.block.basis.intercept and t.kind.has_level for t in terms
    ):
        notes.append(
            "The model keeps an intercept, though the formula removes it: a curve such as s(x) "
            "has a level. For a coefficient alone, write vc(u, 0 + x)."
        )
    arrays = (design.response, weights, design.offset, design.groups)
    serial = _serial(design.serial, family, estimable) if design.serial else None
    return Assembly(
        Problem(*arrays, family, tuple(terms), block, settings, additive, randoms, serial),
        read_out(terms, block, kept, additive),
        requests,
        tuple(column.source for column in kept),
        tuple(c.term if c.source == CONSTANT else design.smooths[c.source].label for c in kept),
        tuple(notes),
        (*warnings, *messages),
        tuple(estimable),
    )
