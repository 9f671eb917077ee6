"""What is worth a warning as soon as a model is fitted."""

import numpy as np

from ...arrays import Flags, Floats
from ...assembly import Assembly
from ...model.fit import Fit
from ...model.problem import Problem, Term
from ...model.quantiles import wrap
from ...model.readout import Readout
from ..state import TermLabel

# The share of a term's shape that the rest of the model may explain before we warn.
CONCURVITY = 0.98
SAMPLE_ROWS = 2000
# One bandwidth cannot suit two indexes whose ranges differ by more than this.
UNLIKE_RANGES = 10
MOST_NAMES = 5


def diagnose(fit: Fit, assembly: Assembly, terms: tuple[TermLabel, ...]) -> list[str]:
    """List the warnings."""
    problem, messages = fit.problem, []
    if boundary := _at_boundary(fit):
        messages.append(boundary)
    elif not fit.estimates.converged:
        what = "Backfitting" if len(terms) > 1 else "The fit"
        messages.append(
            f"{what} did not converge, so the estimates may be off. Raise Control(max_iter=), "
            "use a larger bandwidth, or remove terms that overlap."
        )
    if problem.constants.columns and problem.pilot.separated[0]:
        messages.append(
            f"Some rows are separated: {_separators(problem, assembly.constant_terms)} predicts "
            "them perfectly, so the likelihood has no finite maximum. A weak penalty keeps the "
            "estimates finite; trust their signs, not their sizes. If that is a rare level, merge "
            "it with another."
        )
    for label, term in zip(terms, problem.terms, strict=True):
        extents = sorted(summary.extent for summary in term.summaries) if term.isotropic else [1, 1]
        if extents[1] > UNLIKE_RANGES * extents[0]:
            messages.append(
                f"{label.label} has one bandwidth, but the ranges of its indexes differ "
                f"{extents[1] / extents[0]:.0f}-fold. Unless they are in the same units, as on a "
                f"map, write te({label.variable})."
            )
    if terms and not problem.plain and problem.count > 40:
        messages += _overlaps(problem, assembly.readout, terms)
    return messages


def _at_boundary(fit: Fit) -> str | None:
    """Say if a link let the curves take a mean to the edge of the family's range."""
    problem, family = fit.problem, fit.problem.family
    if not (problem.additive and np.isfinite(family.bounds).any()):
        return None
    rows = int(((fit.predictor <= family.bounds[0]) | (fit.predictor >= family.bounds[1])).sum())
    if not rows:
        return None
    return (
        f"In {rows:,} of the rows the mean reached the boundary of what the {family.name} family "
        f"allows, where the {family.link.name} link does not stop it. It is held there, and errors "
        "nearby mean little. Use the default link, which keeps every mean possible."
    )


def _separators(problem: Problem, labels: tuple[str, ...]) -> str:
    """Name the levels whose responses are all on one edge, or else the strongest column."""
    block, edges = problem.constants, problem.family.means
    indicators: dict[str, Flags] = {}
    unused: dict[str, Flags] = {}
    for name, label, values in zip(block.names, labels, block.columns, strict=True):
        if name != "Intercept" and ((values == 0) | (values == 1)).all():
            indicators[repr(name)] = values == 1
            unused[label] = unused.get(label, True) & (values == 0)
    indicators |= {f"the reference level of {label!r}": rows for label, rows in unused.items()}
    names = [
        name
        for name, rows in indicators.items()
        if rows.any() and any((problem.response[rows] == edge).all() for edge in edges)
    ]
    if names:
        more = f" and {len(names) - MOST_NAMES} more" if len(names) > MOST_NAMES else ""
        return ("each of " if len(names) > 1 else "") + ", ".join(names[:MOST_NAMES]) + more
    raw = block.basis.to_raw() @ problem.pilot.coefficients[0, -len(block.names) :]
    strongest = np.argmax(np.abs(raw) * [column.std() for column in block.columns])
    return f"a mix of the columns, led by {block.names[strongest]!r},"


def _shapes(term: Term, rows: slice, degree: int) -> Floats:
    """Return smooth shapes that a term can take: its columns times polynomials, but no constant."""
    index = wrap(term.index[rows], term.periods[0])
    raw = [column[rows] for column in term.block.columns]
    rank = 2 * np.sort(index).searchsorted(index) / len(index) - 1
    degree = min(degree, len(np.unique(index)) - 1)
    shapes = np.polynomial.legendre.legvander(rank, degree)[:, 1:]
    shapes = np.column_stack([shapes, (index - index.mean()) / (index.std() or 1.0)])
    columns = term.block.basis.apply(raw, len(index))
    return (shapes[:, :, None] * columns.T[:, None, :]).reshape(len(index), -1)


def _span(columns: Floats) -> Floats:
    left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, sizes > 1e-7 * sizes[:1].sum()]


def _overlaps(problem: Problem, readout: Readout, terms: tuple[TermLabel, ...]) -> list[str]:
    """Find terms that can stand in for one another, from a sample of the rows."""
    rows = slice(None, None, problem.count // SAMPLE_ROWS + 1)
    count = len(problem.response[rows])
    widths = sum(len(term.block.columns) for term in problem.terms)
    degree = int(np.clip(count // (15 * widths), 1, 8))
    curves = [number for number, label in enumerate(terms) if not label.is_surface]
    shapes = [_shapes(problem.terms[number], rows, degree) for number in curves]
    terms = tuple(terms[number] for number in curves)
    spans = [_span(shape - shape.mean(axis=0)) for shape in shapes]
    messages = []
    for one, other in zip(*np.triu_indices(len(terms), 1), strict=True):
        shared = np.linalg.svd(spans[one].T @ spans[other], compute_uv=False)[:1].sum() ** 2
        if terms[one].variable == terms[other].variable:
            if shared > 1 - 1e-9 and terms[one].axes == terms[other].axes:
                messages.append(
                    f"{terms[one].label} and {terms[other].label} cannot be told apart: the curves "
                    "of one add up to a curve of the other. Predictions hold, but not the separate "
                    "curves. Drop one, or give by= an ordered factor for differences from a level."
                )
        elif shared > CONCURVITY:
            messages.append(
                f"{terms[one].label} and {terms[other].label} cannot be told apart: their indexes "
                f"are so dependent that one mimics {shared:.1%} of a shape of the other "
                "(concurvity). Predictions hold, but not the separate curves. Drop one."
            )
    for name, column in zip(problem.constants.names, problem.constants.columns, strict=True):
        values = column[rows] - column[rows].mean()
        if name not in readout.names or not values.any():
            continue
        for label, span in zip(terms, spans, strict=True):
            if np.sum((values @ span) ** 2) > 0.999 * (values @ values):
                messages.append(
                    f"The constant term {name!r} is nearly a smooth function of "
                    f"{label.variable!r}, which {label.label} already spans. Its estimate means "
                    "little; remove it."
                )
    return messages
