"""Fits side by side: under one loss, or by their left-out log-likelihoods."""

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import BregmanCVError
from ...families import Loss
from ...families.base import ResponseFamily
from ...families.losses import loss_name
from ...selection.criteria import LEAVING_OUT
from ..record import Fitted
from ..survival.model import follow_up_of
from . import likelihood
from .differences import differences
from .error import estimate_error, left_out_predictor, scoring_for, standard_error_of_mean


def compare_states(
    states: list[Fitted], method: str | None, loss: str | Loss | None
) -> pd.DataFrame:
    """Tabulate the prediction errors of fits to the same rows."""
    for number, state in enumerate(states[1:], start=2):
        check_same_rows(states[0], state, number)
    if loss is None and states[0].scoring.loss is not states[0].family.loss:
        loss = states[0].scoring.loss
    families = [state.family for state in states]
    unlike = next((one for one in families if not same_deviance(families[0], one)), None)
    if unlike is not None and any(family.is_quantile for family in families):
        raise BregmanCVError(
            f"The {families[0].label} and {unlike.label} fits predict different things, so their "
            "errors cannot be compared. Fit every model with the same Quantile."
        )
    by_likelihood = unlike is not None and loss in (None, "deviance")
    if method is None:
        criteria = {state.scoring.criterion for state in states}
        method = "group" if all(state.problem.groups is not None for state in states) else "alo"
        if len(criteria) == 1 and (not by_likelihood or criteria <= {*LEAVING_OUT}):
            method = criteria.pop()
    if by_likelihood:
        _check_likelihoods(states, unlike, method, loss)
        name, scores = "log-likelihood", [likelihood_score(state, method) for state in states]
    else:
        scorings = [scoring_for(state, method, loss or "deviance") for state in states]
        errors = map(estimate_error, states, scorings)
        name = loss_name(scorings[0].loss)
        scores = [(e.apparent, e.total, np.asarray(e.pointwise)) for e in errors]
    table = _table(states, scores)
    if any(differing := differences(states)):
        table["differs"] = differing
    table.attrs.update(method=method, loss=name)
    return table


def _table(states: list[Fitted], scores: list[tuple[float, float, Floats]]) -> pd.DataFrame:
    _, least, best = min(scores, key=lambda score: score[1])
    groups = next((own for s in states if (own := s.problem.blocks) is not None), None)
    return pd.DataFrame(
        {
            "formula": state.formula,
            "edf": state.edf,
            "apparent": apparent,
            "penalty": total - apparent,
            "total": total,
            "difference": total - least,
            "se": standard_error_of_mean(rows - best, groups, state.problem.copies) * len(rows),
            "aic": likelihood.akaike(state),
        }
        for state, (apparent, total, rows) in zip(states, scores, strict=True)
    )


def outcomes(state: Fitted) -> dict[str, Floats]:
    """Name what two fits must share, if their errors are to be compared."""
    shared = {"response": state.problem.response, "weights": state.problem.weights}
    return shared | (follow_up_of(state) if state.family.has_baseline else {})


def check_same_rows(first: Fitted, other: Fitted, number: int) -> None:
    if not first.all_rows().labels.equals(other.all_rows().labels):
        raise BregmanCVError(
            f"Fit {number} is on different rows from fit 1 ({other.count} and "
            f"{first.count} rows). Missing values are the usual cause: drop the rows that "
            "any of the models lacks, then fit them all to that frame."
        )
    if bool(first.problem.serial) != bool(other.problem.serial):
        raise BregmanCVError(
            f"Only one of fits 1 and {number} has ar1() noise. The other's left-out error takes "
            "the rows to be independent, so it is too low. Give both the term. To see whether it "
            "is needed, look at random_correlations and plot_diagnostics()."
        )
    if first.family.has_baseline != other.family.has_baseline:
        raise BregmanCVError(
            f"Only one of fits 1 and {number} is Cox's model, whose partial likelihood cannot be "
            "set beside a full one. For one response, compare what validate() gives each."
        )
    ours, theirs = outcomes(first), outcomes(other)
    for name in {**ours, **theirs}:
        if not np.array_equal(ours.get(name, ()), theirs.get(name, ())):
            raise BregmanCVError(
                f"Fit {number} differs from fit 1 in its {name}, so it is on different rows or "
                "on another scale. Fit every model to the same response and weights."
            )


def same_deviance(first: ResponseFamily, other: ResponseFamily) -> bool:
    """Tell whether two families measure a loss in the same way."""
    same_shape = bool(other.shapes) and (other.name, other.shapes) == (first.name, first.shapes)
    return other.loss == first.loss or same_shape


def _check_likelihoods(
    states: list[Fitted], unlike: ResponseFamily | None, method: str, loss: object
) -> None:
    """Refuse families whose likelihoods cannot stand in for their different deviances."""
    assert unlike is not None
    kinds = [(state.family.name, likelihood.kind(state)) for state in states]
    if loss is not None:
        why = "Leave loss= out to rank them by likelihood, or pass"
    elif lacking := [name for name, kind in kinds if kind is None]:
        why = f"The {lacking[0]} fit has no likelihood of this response to rank it by. Pass"
    elif len({kind for _, kind in kinds}) > 1:
        listed = " and ".join(f"{name} gives {kind}" for name, kind in dict.fromkeys(kinds))
        why = f"Nor can their likelihoods: {listed}. Pass"
    elif method not in LEAVING_OUT:
        why = f"Their likelihoods can, but not by method={method!r}. Use 'alo', or pass"
    else:
        return
    raise BregmanCVError(
        f"The {states[0].problem.family.name} and {unlike.name} families have different "
        f"deviances, which cannot be compared. {why} one loss for all, such as loss='quadratic'."
    )


def likelihood_score(state: Fitted, method: str) -> tuple[float, float, Floats]:
    """Return -2 log-likelihood: as fitted, as left out, and the latter for each row."""
    if not state.family.is_glm:
        error = estimate_error(state, scoring_for(state, method, "deviance"))
        return error.apparent, error.total, np.asarray(error.pointwise)
    left_out = left_out_predictor(state, scoring_for(state, method, None).criterion)
    apparent, rows = (
        -2 * likelihood.at_best_scale(state, predictor)
        for predictor in (state.fit.predictor, left_out)
    )
    return float(apparent.sum()), float(rows.sum()), rows
