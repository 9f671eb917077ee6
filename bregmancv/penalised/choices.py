"""Describe a curve's prior as the other engines describe a bandwidth: for `cv_curve` and plots."""

import numpy as np

from ..arrays import Floats
from ..kernels.kernels import central_weight
from ..model.estimates import Smoothing
from ..model.terms import Term
from ..selection.choice import Choice
from .curves import Curve

# The amplitudes that are shown beyond the likeliest.
SHOWN_BEYOND = 6


def _has_span(term: Term) -> bool:
    return term.kind.by_rows and not term.kind.is_curve


def equivalent_bandwidths(term: Term, edfs: Floats) -> Floats:
    """Return the bandwidths at which local lines spend as much as `edfs`, beyond a plane.

    A product has no windows, so it is given a span: the share of the rows for each of those.
    """
    if _has_span(term):
        return 1 / (1 + edfs)
    lengths = [summary.length for summary in term.summaries[: term.kind.directions]]
    extent = max(lengths) if term.isotropic else lengths[0]
    windows = (edfs - len(term.kind.lines(term.indexes))).clip(0.0) ** (1 / len(lengths))
    reach = central_weight(term.kernel, 1) * extent / term.kernel.breadth
    return np.where(windows > 0.05, reach / np.maximum(windows, 0.05), np.inf)


def describe(term: Term, curve: Curve, refits: bool) -> Choice:
    """Tabulate the scores behind a curve's prior, from the roughest."""
    if curve.mixture is None:
        edfs, apparent, penalty, best = np.array([curve.edf]), np.zeros(1), np.zeros(1), 0
    elif curve.criterion is None:
        edfs, apparent, penalty, best = _by_amplitude(curve)
    else:
        edfs = np.array([average.edf for average in curve.mixture.averages])
        (apparent, penalty), best = curve.criterion, int(np.argmax(curve.mixture.weights))
    sizes, places = equivalent_bandwidths(term, edfs), np.arange(len(edfs))
    shown = np.isfinite(apparent + penalty + sizes) & (sizes != sizes[best])
    shown = (shown & (places <= best + SHOWN_BEYOND)) | (places == best)
    table = np.column_stack([sizes, edfs, apparent, penalty, np.ones(len(edfs))])[shown]
    aspect = (
        curve.request.aspect
        or term.summaries[term.kind.directions - 1].length / term.summaries[0].length
    )
    return Choice(
        Smoothing(float(sizes[best]), 1, _has_span(term), aspect),
        table[np.argsort(table[:, 0], kind="stable")],
        "evidence" if curve.criterion is None else "average",
        relative=not refits,
    )


def _by_amplitude(curve: Curve) -> tuple[Floats, Floats, Floats, int]:
    """Score the heaviest kernel at each amplitude, after the constant."""
    assert curve.mixture is not None
    average = curve.mixture.heaviest
    kernel = 1 + int(np.argmax(average.weights[1:].sum(axis=1)))
    kept, data = average.candidates.kept[kernel], average.data[kernel]
    edfs, scores = np.append(0.0, kept.sum(axis=1)), np.append(0.0, average.scores[kernel])
    apparent = np.append(0.0, -(kept * (2 - kept)) @ data**2)
    if (simplest := int(np.argmax(average.shares))) < 2:
        # The constant, or the line, stands in the table for all that is as smooth.
        scores[0] = min(average.scores[0].min() if simplest else 0.0, scores.min())
    best = 0 if simplest < 2 else 1 + int(np.argmin(scores[1:]))
    return edfs, apparent, average.scale * scores - apparent, best
