"""How each term was smoothed, and how that was chosen, in words."""

import numpy as np

from ...families.losses import loss_name
from ...model.estimates import Blend, Prior, Smoothing
from ...selection.choice import Choice
from ..record import Fitted
from .numerals import brief, counted
from .rendering import Facts

POLYNOMIALS = ("constant", "linear", "quadratic", "cubic")
AVERAGED = ("average", "evidence")
# How many of a blend's smoothers are listed, if its term is the only one.
HEAVIEST = 3
# A smaller weight would be shown as 0%.
LIGHTEST = 0.005


def size_name(smoothing: Smoothing) -> str:
    """Name what measures a smoothing's windows."""
    return "span" if smoothing.nearest else "bandwidth"


def size_text(state: Fitted, number: int, smoothing: Smoothing) -> str:
    """Show a span, or a term's one or two bandwidths with their units."""
    if np.isinf(smoothing.size):
        return "infinite"
    if smoothing.nearest:
        return brief(smoothing.size)
    axes = state.terms[number].axes[: 1 if state.model.terms[number].isotropic else 2]
    sizes = zip(axes, (smoothing.size, smoothing.size * smoothing.aspect), strict=False)
    return " by ".join(brief(size) + " days" * (axis.kind != "number") for axis, size in sizes)


def smoothing_facts(state: Fitted) -> Facts:
    """Describe one term in full, or several in a line for each smoother."""
    numbers = range(len(state.terms))
    how = _by_term(state, [_how_chosen(state, state.choices_of(n)[0]) for n in numbers])
    smoothers = [one for plan in state.estimates.plans for one in plan]
    lines = [
        (label, _smoother_text(state, number, smoother, choice))
        for (label, number), smoother, choice in zip(
            state.choice_labels(), smoothers, state.choices, strict=True
        )
    ]
    kernels = [
        term.kernel.name if isinstance(plan[0], Blend) else ""
        for term, plan in zip(state.problem.terms, state.estimates.plans, strict=True)
    ]
    kernel = [("Kernel", _by_term(state, kernels))] if any(kernels) else []
    if len(state.terms) > 1:
        named = [(f"Smooth term {label}", text) for label, text in lines]
        return Facts("", (*named, *kernel, ("Chosen by", how)))
    rows = [("Chosen by", how), ("Evaluation", state.fit.evaluation(0))]
    if state.choices[0].method in AVERAGED:
        names = state.model.terms[0].block.names if len(lines) > 1 else ("Smoothers",)
        rows += [*kernel, *zip(names, (text for _, text in lines), strict=True)]
    else:
        name, _, rest = lines[0][1].partition(" ")
        rows.insert(0, (name.capitalize(), f"{rest}, {kernels[0]} kernel"))
    return Facts(f"Smooth term {state.terms[0].label}", tuple(rows))


def method_facts(state: Fitted) -> Facts:
    """Say in a line or two how the curves' priors were weighed."""
    each = (_how_chosen(state, state.choices_of(n)[0]) for n in range(len(state.terms)))
    how = _by_term(state, [text.partition(", weighting")[0] for text in each])
    nodes = f"; {state.fit.evaluation(0)}" if len(state.terms) == 1 else ""
    return Facts("", (("Method", f"penalised likelihood, with priors averaged by {how}{nodes}"),))


def _by_term(state: Fitted, texts: list[str]) -> str:
    """Say something once if it holds for all terms, and otherwise say for which."""
    if len(set(texts)) == 1:
        return texts[0]
    owners: dict[str, list[str]] = {}
    for term, text in zip(state.terms, texts, strict=True):
        owners.setdefault(text, []).append(term.label)
    return "; ".join(f"{text} for {', '.join(own)}" for text, own in owners.items() if text)


def _how_chosen(state: Fitted, choice: Choice) -> str:
    if choice.method == "fixed":
        return "the caller (fixed)"
    if choice.method == "evidence":
        return "the marginal likelihood, weighting an average of priors"
    scoring = state.scoring
    criterion = f"the {scoring.criterion} criterion under {loss_name(scoring.loss)} loss"
    first_order = scoring.on_nodes(state.family) and scoring.criterion != "group"
    if state.model.additive and first_order:
        criterion = f"a corrected AIC, in place of {criterion}"
    if scoring.penalty_factor != 1:
        criterion += f" with penalty factor {brief(scoring.penalty_factor)}"
    alone = len(state.terms) == 1
    how = {
        "candidates": f"among {counted(len(choice.table), 'candidate')}",
        "search": f"in a search of {counted(len(choice.table), 'value')}",
        "screen": "in a search on binned sums (scores far from the minimum are approximate)",
        "average": "weighting an average of smoothers (accurate preset)",
    }
    return (
        f"{criterion}, {how[choice.method]}" if alone or choice.method == "average" else criterion
    )


def _smoother_text(state: Fitted, number: int, smoother: Blend | Prior, choice: Choice) -> str:
    def sized(one: Smoothing) -> str:
        return f"{size_name(one)} {size_text(state, number, one)}"

    if isinstance(smoother, Prior):
        names, weights = ["global constant", "global linear", "curved"], np.array(smoother.shares)
    elif choice.method in AVERAGED:
        weights = smoother.weights.mean(axis=1)
        names = [
            f"global {POLYNOMIALS[one.degree]}"
            if np.isinf(one.size)
            else f"{sized(one)} (degree {one.degree})"
            for one in smoother.smoothings
        ]
    else:
        return f"{sized(choice.smoothing)}, degree {choice.smoothing.degree}"
    order = [n for n in np.argsort(-weights, kind="stable") if weights[n] > LIGHTEST]
    listed = HEAVIEST if len(state.terms) == 1 or isinstance(smoother, Prior) else 1
    parts = [f"{weights[n]:.0%} {names[n]}" for n in order[:listed]]
    if rest := order[listed:]:
        parts.append(f"{weights[rest].sum():.0%} in {counted(len(rest), 'other')}")
    return " + ".join(parts)
