"""How each term was smoothed, and how that was chosen, in words."""

import numpy as np

from ..families.losses import loss_name
from ..formula import Axis
from ..model.estimates import Blend, Prior, Smoothing
from ..selection.choice import Choice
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
    label, plan = state.terms[number], state.fit.estimates.plans[number]
    term, choice = state.problem.terms[number], state.choices_of(number)[0]
    rows = [("Chosen by", _how_chosen(state, choice))]
    evaluation = ("Evaluation", state.fit.evaluation(number))
    if choice.method in ("average", "evidence"):
        rows += [("Kernel", term.kernel.name)] * isinstance(plan[0], Blend) + [evaluation]
        rows += [
            ("Smoothers" if state.is_lone_curve(number) else name, _average_text(one, label.axis))
            for name, one in zip(term.block.names, plan, strict=True)
        ]
    else:
        one = choice.smoothing
        size = f"{size_text(one, label.axis)}, degree {one.degree}, {term.kernel.name} kernel"
        rows = [(size_name(one).capitalize(), size), *rows, evaluation]
    return Facts(f"Smooth term {label.label}", tuple(rows))


def _how_chosen(state: FitState, choice: Choice) -> str:
    if choice.method == "fixed":
        return "the caller (fixed)"
    if choice.method == "evidence":
        return "the marginal likelihood, weighting an average of smoothers (accurate preset)"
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


def _average_text(smoother: Blend | Prior, axis: Axis) -> str:
    if isinstance(smoother, Prior):
        names, weights = ["global constant", "global linear", "curved"], np.array(smoother.shares)
    else:
        names = [_smoother_text(smoothing, axis) for smoothing in smoother.smoothings]
        weights = smoother.weights.mean(axis=1)
    order = [n for n in np.argsort(-weights, kind="stable") if weights[n] > LIGHTEST]
    parts = [f"{weights[n]:.0%} {names[n]}" for n in order[:HEAVIEST]]
    if rest := order[HEAVIEST:]:
        parts.append(f"{weights[rest].sum():.0%} in {counted(len(rest), 'other')}")
    return " + ".join(parts)


def _smoother_text(smoothing: Smoothing, axis: Axis) -> str:
    if np.isinf(smoothing.size):
        return f"global {POLYNOMIALS[smoothing.degree]}"
    return f"{size_name(smoothing)} {size_text(smoothing, axis)} (degree {smoothing.degree})"
