"""What tells apart fits that have one formula."""

from ...families.losses import loss_name
from ...model.estimates import Prior
from ..record import Fitted
from ..summary.numerals import brief
from ..summary.smoothness import AVERAGED, size_name, size_text


def differences(states: list[Fitted]) -> list[str]:
    """List each fit's settings, where those differ among the fits that have its formula."""
    every, found = [_settings(state) for state in states], []
    for state, own in zip(states, every, strict=True):
        alike = [
            e for other, e in zip(states, every, strict=True) if other.formula == state.formula
        ]
        names = (name for name in own if len({one.get(name) for one in alike} - {None}) > 1)
        found.append(", ".join(own[name] for name in names))
    return found


def _settings(state: Fitted) -> dict[str, str]:
    """Word each setting that applies to a fit."""
    problem, scoring = state.model, state.scoring
    found = {"family": state.family.label, "errors": f"{state.cov_type} errors"}
    found["groups"] = "no groups" if problem.groups is None else "groups"
    found |= {name: f"{name} {brief(value)}" for name, value in state.family.shapes.items()}
    if not state.terms:
        return found
    smoothers = [one for plan in state.estimates.plans for one in plan]
    priors = all(isinstance(one, Prior) for one in smoothers)
    found["method"] = "penalised" if priors else f"{state.preset} local polynomials"
    each = zip(state.choice_labels(), state.choices, strict=True)
    if local := [(n, one.smoothing) for (_, n), one in each if one.method not in AVERAGED]:
        sizes = (f"{size_name(one)} {size_text(state, n, one)}" for n, one in local)
        found["size"] = " and ".join(sizes)
        found["degree"] = "degree " + " and ".join(str(one.degree) for _, one in local)
    if not priors:
        kernels = dict.fromkeys(term.kernel.name for term in problem.terms)
        found["kernel"] = f"{' and '.join(kernels)} kernel"
        found["solver"] = f"{problem.settings.solver} solver"
    found["criterion"] = f"{scoring.criterion} criterion"
    found["loss"] = f"{loss_name(scoring.loss)} loss"
    found["penalty"] = f"penalty factor {brief(scoring.penalty_factor)}"
    return found
