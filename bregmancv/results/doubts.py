"""What is worth a warning as soon as a model is fitted."""

import numpy as np

from ..arrays import Floats
from ..engine.fit import ModelFit
from ..model.problem import Problem, Term
from ..inference.base import Readout
from .state import TermLabel

# The share of a term's shape that the rest of the model may explain before we warn.
CONCURVITY = 0.98
SAMPLE_ROWS = 5000


def doubts_about(
    problem: Problem, fit: ModelFit, readout: Readout, terms: tuple[TermLabel, ...]
) -> list[str]:
    """List the doubts."""
    doubts = []
    if not fit.converged:
        what = "Backfitting" if problem.additive else "The fit"
        doubts.append(
            f"{what} did not converge, so the estimates may be off. Raise Control(max_iter=), "
            "use a larger bandwidth, or remove terms that overlap."
        )
    if not problem.plain and problem.pilot.separated[0]:
        doubts.append(
            "Some rows are separated: the columns predict them perfectly, so the likelihood has "
            "no finite maximum. A weak penalty keeps the estimates finite; trust their signs, "
            "not their sizes. Merging rare levels is the usual cure."
        )
    if terms and not problem.plain and problem.count > 40:
        doubts += _overlaps(problem, readout, terms)
    return doubts


def _shapes(term: Term, rows: slice, degree: int) -> Floats:
    """Return smooth shapes that a term can take: its columns times polynomials, but no constant."""
    index, raw = term.index[rows], [column[rows] for column in term.block.columns]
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
    shapes = [_shapes(term, rows, degree) for term in problem.terms]
    spans = [_span(shape - shape.mean(axis=0)) for shape in shapes]
    doubts = []
    for one, other in zip(*np.triu_indices(len(terms), 1), strict=True):
        if terms[one].variable == terms[other].variable:
            continue
        shared = np.linalg.svd(spans[one].T @ spans[other], compute_uv=False)[:1].sum() ** 2
        if shared > CONCURVITY:
            doubts.append(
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
                doubts.append(
                    f"The constant term {name!r} is nearly a smooth function of "
                    f"{label.variable!r}, which {label.label} already spans. Its estimate means "
                    "little; remove it."
                )
    return doubts
