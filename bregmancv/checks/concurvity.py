"""Terms that can stand in for one another, found from canonical correlations on some rows."""

from itertools import combinations

import numpy as np

from ..arrays import Floats, Ints
from ..assembly import Assembly
from ..assembly.constants import CONSTANT, without_levels
from ..assembly.labels import TermLabel
from ..model.problem import Problem
from ..model.terms import Term
from ..terms.quantiles import wrap

# The share of a curve's shape that another may explain before we warn, and that of a constant.
CONCURVITY, CONFOUNDED = 0.98, 0.999
# With fewer rows, chance alone gives such shares.
FEWEST_ROWS, SAMPLE_ROWS = 40, 2000
# Shapes go up to this degree, if there are this many rows for each.
HIGHEST_DEGREE, ROWS_PER_SHAPE = 8, 15


def overlaps(
    problem: Problem, assembly: Assembly, labels: tuple[TermLabel, ...], priors: bool
) -> list[str]:
    """Word a warning for each pair of curves, or curve and constant, that the data confound."""
    curves = [pair for pair in zip(labels, problem.terms, strict=True) if pair[1].is_plain_curve]
    own = [place for place, source in enumerate(assembly.sources) if source == CONSTANT]
    if not curves or len(curves) + len(own) < 2 or problem.count <= FEWEST_ROWS:
        return []
    rows = np.arange(problem.count)
    if problem.count > SAMPLE_ROWS:
        # Every so many rows of a panel or a series may all fall at one time.
        rows = np.random.default_rng(0).integers(problem.count, size=SAMPLE_ROWS)
    widths = sum(term.width for term in problem.terms)
    degree = int(np.clip(len(rows) // (ROWS_PER_SHAPE * widths), 1, HIGHEST_DEGREE))
    spans = [(label, _span(_shapes(term, rows, degree))) for label, term in curves]
    messages = [_between_curves(*one, *other, priors) for one, other in combinations(spans, 2)]
    constants = {problem.constants.names[n]: problem.constants.columns[n][rows] for n in own}
    messages += [_with_constants(constants, *one) for one in spans]
    return [message for message in messages if message]


def _shapes(term: Term, rows: Ints, degree: int) -> Floats:
    """Return (shapes, rows) that a term can take: its columns times polynomials, centred."""
    index = wrap(term.index[rows], term.periods[0])
    order, rank = index.argsort(), np.empty(len(index))
    rank[order] = 2 * index[order].searchsorted(index[order]) / len(index) - 1
    powers = np.polynomial.legendre.legvander(rank, degree).T
    # In place of the constant, the straight line: ranks alone would miss it in a skewed index.
    powers[0] = (index - index.mean()) / (index.std() or 1.0)
    columns = term.block.take(rows).whitened(slice(0, len(rows)))
    shapes = (powers[:, None, :] * columns).reshape(-1, len(rows))
    return without_levels(shapes, columns, np.ones(len(rows)))


def _span(shapes: Floats) -> Floats:
    """Return orthonormal (shapes, rows) with the same span, less the mean."""
    shapes = shapes - shapes.mean(axis=1, keepdims=True)
    sizes, mixes = np.linalg.eigh(shapes @ shapes.T)
    kept = sizes > 1e-9 * sizes.max(initial=0.0)
    return (mixes[:, kept] / np.sqrt(sizes[kept])).T @ shapes


def _between_curves(
    one: TermLabel, first: Floats, other: TermLabel, second: Floats, priors: bool
) -> str | None:
    # The squared canonical correlations add up to this sum, which is quick.
    if np.vdot(products := first @ second.T, products) <= CONCURVITY:
        return None
    shared = np.linalg.svd(products, compute_uv=False).max(initial=0.0) ** 2
    start = f"{one.label} and {other.label} cannot be told apart"
    if one.variable != other.variable and shared > CONCURVITY:
        return (
            f"{start}: their indexes are so dependent that one mimics {shared:.1%} of a shape of "
            "the other (concurvity). Predictions near the data hold, but not the separate curves. "
            "To read either curve, drop the other."
        )
    # Priors share a common shape out between a curve and the departures from it.
    if one.variable == other.variable and one.axes == other.axes and not priors:
        return (
            f"{start}: the curves of one add up to a curve of the other. Fit with gam(), whose "
            "priors share it out, or give by= an ordered factor for differences from a level."
        ) * bool(shared > 1 - 1e-6)
    return None


def _with_constants(constants: dict[str, Floats], label: TermLabel, span: Floats) -> str | None:
    names = [
        repr(name)
        for name, values in constants.items()
        if np.ptp(values) > 0
        and np.sum((span @ (values - values.mean())) ** 2) > CONFOUNDED * len(values) * values.var()
    ]
    if not names:
        return None
    return (
        f"The constant term {', '.join(names)} is nearly a smooth function of {label.variable!r}, "
        f"so its estimate depends on how smooth {label.label} is taken to be. To estimate it, make "
        "that term a straight line; otherwise remove it."
    )
