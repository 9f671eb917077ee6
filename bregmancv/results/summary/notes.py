"""What a reader of the summary should know before trusting the fit."""

import re

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats, predictors_at, thinned
from ...checks.dispersion import HIGH_LEVERAGE, OVERDISPERSED, excess_variance
from ...model.censored import CensoredProblem
from ...nodes.residuals import DOMINANT, FEW_ROWS, ONE_IN
from ...selection.choice import Choice
from ..joint_tests.terms import missing_tests
from ..quality.error import PredictionError
from ..record import Fitted
from ..terms.levels import shown_levels
from .numerals import counted, number, positions
from .smoothness import AVERAGED, POLYNOMIALS, size_name

MOST_RANGES = 3
# In a smaller table, of at least this many rows, one row dominates with this share.
FEWEST_TO_DOMINATE, DOMINANT_ALONE = 10, 0.75
# An index with no more values than this, each with this many rows, can afford a fit at each.
FEW_VALUES, ROWS_EACH = 60, 10
# By chance, the mean squared score of a normal scale is seldom more than this over the root of the
# rows above 1.
SKEWED_CHANCE = 20.0
# A mean is an extrapolation if this share of the responses lies past the end of follow-up.
BEYOND_FOLLOW_UP = 0.05


def notes_on(
    state: Fitted, error: PredictionError, with_values: bool, named: bool = True
) -> list[str]:
    """List the notes, for a summary that reports `error` and may show the curves' values."""
    notes = [*state.notes, *_ends(state)]
    for term in range(len(state.terms)):
        notes += _guards(state, term)
    notes += _leverage(state, named) + _dominant(state, error, named)
    notes += [note for note in excess_variance(state.from_rows) if note not in notes]
    notes += _heavy_tails(state) + _knots(state) + _reference_level(state) + _shapes(state)
    notes += _censoring(state)
    notes += missing_tests(state)
    return notes + (_swamped(state) if with_values else [])


def _ends(state: Fitted) -> list[str]:
    labels: dict[str, list[str]] = {}
    for (label, term), choice in zip(state.choice_labels(), state.choices, strict=True):
        if where := _end(state, term, choice):
            labels.setdefault(where, []).append(label)
    return [
        f"{', '.join(own)}: the criterion's minimum is at an end of the range, {where}."
        for where, own in labels.items()
    ]


def _end(state: Fitted, term: int, choice: Choice) -> str | None:
    """Say what to do about a winner at the end of its range, if anything can be done."""
    size, own = size_name(choice.smoothing), state.problem.terms[term]
    if choice.end is None:
        return None
    if choice.method == "candidates":
        which = "largest" if choice.end == "largest" else "smallest admissible"
        return f"the {which} candidate. A better {size} may lie beyond it"
    if choice.end == "largest":
        if choice.method in AVERAGED:
            return None
        shape = (
            "flat"
            if any(own.periods)
            else f"the global {POLYNOMIALS[choice.smoothing.degree]} polynomial"
        )
        return f"the largest {size}, so the fit is nearly {shape}. A simpler term may do"
    values = np.prod([len(summary.values) for summary in own.summaries])
    if values <= min(FEW_VALUES, state.count / ROWS_EACH):
        return None
    return (
        f"the smallest admissible {size}. The curve may be rougher than local polynomials can show "
        "(try gam()), or neighbouring rows may be dependent (see groups=)"
    )


def _guards(state: Fitted, term: int) -> list[str]:
    if (fits := state.fit.guarded(term)) is None:
        return []
    # Widening is news only to someone who asked for a width.
    asked = state.choices_of(term)[0].method in ("fixed", "candidates")
    reasons = (
        (
            fits.widened & asked,
            "widened",
            "they held too few rows, or distinct values, to fit. Try a larger bandwidth",
        ),
        (
            fits.separated,
            "penalised",
            "the responses there are separated, or nearly so. Trust only the curve's sign",
        ),
        (
            fits.scant,
            "penalised",
            "a column is nearly absent or collinear there. Do not read its coefficient there",
        ),
    )
    label = state.terms[term].label
    return [
        f"{label}: windows were {what} at {_where(state, term, fits.nodes, flags)}, because {why}."
        for flags, what, why in reasons
        if flags.any()
    ]


def _where(state: Fitted, term: int, nodes: Floats, flags: Flags) -> str:
    """Give the runs of flagged nodes as ranges of the index, and count their rows."""
    label, index = state.terms[term], state.problem.terms[term].index
    edges = np.flatnonzero(np.diff(flags.astype(int), prepend=0, append=0)).reshape(-1, 2)
    edges[:, 1] -= 1
    ends = positions(label.axis, nodes[edges.ravel()], float(np.ptp(nodes)))
    ranges = [a if a == b else f"{a} to {b}" for a, b in zip(ends[::2], ends[1::2], strict=True)]
    listed = ", ".join(ranges)
    if len(ranges) > MOST_RANGES:
        listed = f"{ends[0]} to {ends[-1]}, in {len(ranges)} stretches"
    rows = int(flags[(nodes[:-1] + np.diff(nodes) / 2).searchsorted(index)].sum())
    return f"{label.variable} = {listed} ({counted(rows, 'row')})"


def _rows(labels: pd.Index, named: bool) -> str:
    listed = ", ".join(map(str, labels[:FEW_ROWS])) + (", ..." if len(labels) > FEW_ROWS else "")
    return counted(len(labels), "row") + f" (labelled {listed})" * named


def _dominant(state: Fitted, error: PredictionError, named: bool) -> list[str]:
    if (rows := error.pointwise) is None or len(rows) < FEWEST_TO_DOMINATE:
        return []
    # Minus twice a log density has no natural zero, so the best row's stands for one.
    is_loss = state.family.has_deviance or state.family.has_baseline or error.loss != "deviance"
    excess = (
        rows if is_loss else rows - state.problem.weights * (rows / state.problem.weights).min()
    )
    few = min(FEW_ROWS, len(rows) // ONE_IN)
    worst = excess[excess >= excess.mean()].nlargest(max(few, 1))
    if not 0 < (DOMINANT if few else DOMINANT_ALONE) * excess.sum() < worst.sum():
        return []
    worst = worst.iloc[: int((worst.cumsum() <= 0.9 * worst.sum()).sum()) + 1]
    share = (
        f"{worst.sum() / excess.sum():.0%} of {'it' if is_loss else 'its excess over the best row'}"
    )
    return [
        f"The estimate of prediction error is dominated by {_rows(worst.index, named)}, with "
        f"{share}; the median row has {number(rows.median(), 3)}. "
        "Check those rows, and whether the family suits the response."
    ]


def _leverage(state: Fitted, named: bool) -> list[str]:
    if state.family.has_baseline:
        return []
    high = state.all_rows().labels[state.fit.leverage > HIGH_LEVERAGE]
    if high.empty:
        return []
    return [
        f"Leverage is near 1 at {_rows(high, named)}: the fit there "
        "follows the row's own response, so its residual and its share of the prediction error "
        "say little."
    ]


def _heavy_tails(state: Fitted) -> list[str]:
    """The errors of a scale's terms rest on the fourth moment, which those of a mean do not."""
    problem, scale = state.problem, None if state.family.levels else state.family.place("scale")
    if scale is None or state.inference.robust or state.family.discrete:
        return []
    predictor = problem.predictors[scale]
    if not predictor.terms and len(predictor.constants) < 2:
        return []
    scores, roots = state.family.standardised_scores(problem.response, state.fit.predictors, scale)
    ratio = float(np.average(scores**2, weights=problem.weights * roots**2))
    if ratio < max(OVERDISPERSED, 1 + SKEWED_CHANCE / np.sqrt(problem.count)):
        return []
    cure = "Use cov_type='HC3'." if problem.serial is None else "Transform the response."
    return [
        f"The noise is skewed or has heavy tails: the scale's scores vary {ratio:.1f} times as "
        f"much as the family expects, so errors and p-values of its terms are too small. {cure}"
    ]


def _knots(state: Fitted) -> list[str]:
    labels = [*state.constant_terms, *(term.label for term in state.terms)]
    placing = " ".join(label for label in labels if not re.search(r"[ ,]knots ?=", label))
    splines = set(re.findall(r"\b(ns|bs)\(", placing)) - set(state.recipe.function_names)
    if not (splines and (dropped := state.rows_missing + state.rows_zero_weight)):
        return []
    return [
        f"The knots of {'() and '.join(sorted(splines))}() were placed on the rows used. R places "
        f"them before it drops rows, so if the {counted(dropped, 'row')} dropped had values there, "
        "its estimates differ. To fix the knots, give knots= and Boundary.knots=."
    ]


def _reference_level(state: Fitted) -> list[str]:
    family = state.family
    if len(family.levels) < 3 or family.has_thresholds or not (state.terms or state.randoms):
        return []
    return [
        "Curves and random effects are shrunk in each level's log odds against "
        f"{family.levels[0]!r}, so predictions depend on that reference level. To see how much, "
        "fit again with another, by relevel() on the response."
    ]


def _shapes(state: Fitted) -> list[str]:
    pairs = zip(state.terms, state.model.terms, strict=True)
    shapes = {label.label: term.kind.shape for label, term in pairs}
    notes, used = [], state.recipe.columns_used()
    for label in (label for label in state.terms if shapes[label.label]):
        shape, predictor = shapes[label.label], label.label.rpartition(": ")[0]
        note = (
            f"{label.label} is constrained to be {' and '.join(shape)}. Its errors and tests are "
            "those of a free curve."
        )
        rivals = [
            other
            for other, columns in used.items()
            if label.variable in columns and other.rpartition(": ")[0] == predictor
            if not {*shape} <= {*shapes.get(other, ())}
        ]
        if rivals:
            note += f" Predictions need not be, since {rivals[0]} reads {label.variable!r} too."
        notes.append(note)
    return list(dict.fromkeys(notes))


def _censoring(state: Fitted) -> list[str]:
    if not isinstance(model := state.model, CensoredProblem):
        return []
    notes = ["A count that is censored on the right is above its value: for '5 or more', give 4."]
    notes *= model.family.discrete and model.has_survivors
    predictors = predictors_at(state.fit.predictors, thinned(state.count))
    beyond = np.mean(model.family.distribution(predictors).sf(np.array([model.last_time])))
    if model.has_survivors and beyond > BEYOND_FOLLOW_UP:
        notes.append(
            f"The fit puts {beyond:.0%} of the responses beyond the last limit, "
            f"{model.last_time:.6g}. Means rest on the family's form there, and restricted means "
            "do not."
        )
    return notes


def _swamped(state: Fitted) -> list[str]:
    return [
        f"{label.label} is shown, here and in plot(), at the means of the constant terms. curves() "
        "gives it where they are all zero, far from the data; center() them to make the two agree."
        for term, label in enumerate(state.terms)
        if not label.is_surface and shown_levels(state, term) is not None
    ]
