"""How each term was smoothed, and how that was chosen, in words."""

import numpy as np

from ..engine.fit import Blend, Blends
from ..local.windows import Smoothing
from ..families.losses import loss_name
from ..formula import Axis
from ..selection.tuning import Choice
from .numerals import brief, counted
from .rendering import Facts
from .state import FitState

POLYNOMIALS = ("constant", "linear", "quadratic", "cubic")
# How many of a blend's smoothers are listed.
HEAVIEST = 3
# A smaller weight would be shown as 0%.
LIGHTEST = 0.005


def size_name(smoothing: Smoothing) -> str:
    """Name what measures a smoothing's windows."""
    return "span" if smoothing.nearest else "bandwidth"


def size_text(smoothing: Smoothing, axis: Axis) -> str:
    """Show a span, or a bandwidth with its unit."""
    if np.isinf(smoothing.size):
        return "infinite"
    in_days = axis.kind != "number" and not smoothing.nearest
    return brief(smoothing.size) + (" days" if in_days else "")


def smoothing_facts(state: FitState, number: int) -> Facts:
    """Describe one term."""
    label, plan = state.terms[number], state.fit.plans[number]
    term, choice = state.problem.terms[number], state.choices_of(number)[0]
    rows = [("Chosen by", _how_chosen(state, choice))]
    if isinstance(plan, Blends):
        rows += [("Kernel", term.kernel.name)]
        rows += [("Evaluation", f"mesh of {counted(len(plan.nodes), 'node')}")]
        rows += [
            ("Smoothers" if state.is_lone_curve(number) else name, _blend_text(blend, label.axis))
            for name, blend in zip(term.block.names, plan.columns, strict=True)
        ]
    else:
        size = f"{size_text(plan, label.axis)}, degree {plan.degree}, {term.kernel.name} kernel"
        evaluation = _evaluation(state, number)
        rows = [(size_name(plan).capitalize(), size), *rows, ("Evaluation", evaluation)]
    return Facts(f"Smooth term {label.label}", tuple(rows))


def _evaluation(state: FitState, number: int) -> str:
    fit, distinct = state.fit.terms[number], state.problem.terms[number].layout.distinct
    fits = counted(len(fit.fits.windows), "local fit")
    if fit.exact:
        return f"exact, {fits}"
    if np.array_equal(fit.fits.windows.centres, distinct):
        return f"{fits}, one at each value of the index, and interpolation between them"
    return f"mesh, {fits}"


def _how_chosen(state: FitState, choice: Choice) -> str:
    if choice.method == "fixed":
        return "the caller (fixed)"
    scoring = state.scoring
    criterion = f"the {scoring.criterion} criterion under {loss_name(scoring.loss)} loss"
    if scoring.penalty_factor != 1:
        criterion += f" with penalty factor {brief(scoring.penalty_factor)}"
    how = {
        "candidates": f"among {counted(len(choice.table), 'candidate')}",
        "search": f"in a search of {counted(len(choice.table), 'value')}",
        "screen": "in a search on binned sums (scores far from the minimum are approximate)",
        "average": "weighting an average of smoothers (accurate preset)",
    }
    return f"{criterion}, {how[choice.method]}"


def _blend_text(blend: Blend, axis: Axis) -> str:
    order = np.argsort(-np.array(blend.weights), kind="stable")
    order = order[np.array(blend.weights)[order] > LIGHTEST]
    parts = [
        f"{blend.weights[n]:.0%} {_smoother_text(blend.smoothings[n], axis)}"
        for n in order[:HEAVIEST]
    ]
    if len(rest := order[HEAVIEST:]):
        parts.append(f"{sum(blend.weights[n] for n in rest):.0%} in {counted(len(rest), 'other')}")
    return " + ".join(parts)


def _smoother_text(smoothing: Smoothing, axis: Axis) -> str:
    if np.isinf(smoothing.size):
        return f"global {POLYNOMIALS[smoothing.degree]}"
    return f"{size_name(smoothing)} {size_text(smoothing, axis)} (degree {smoothing.degree})"
