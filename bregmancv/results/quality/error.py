"""An estimate of how well a fit predicts new responses."""

from dataclasses import dataclass, field, replace
from functools import singledispatch

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import warn
from ...families import Loss, resolve_loss
from ...families.checks import check_loss
from ...families.losses import loss_name
from ...selection.criteria import Scoring, left_out, row_errors
from ...selection.suitability import check_criterion, empirical_warnings
from ..state import FitState


@dataclass(frozen=True, eq=False)
class PredictionError:
    """The estimated loss on new responses at the same covariates.

    Attributes
    ----------
    method : str
        The criterion.
    loss : str
        The name of the loss, or ``"custom"``.
    total : float
        ``apparent + penalty``, summed over the rows with their weights.
    apparent : float
        The loss on the responses that were fitted.
    penalty : float
        The estimate of how much that understates the loss on new ones.
    mean : float
        `total` over the number of rows.
    se : float
        The standard error of `mean`, from the spread over rows, or over groups if there are any.
    pointwise : Series
        Each row's share of `total`.
    """

    method: str
    loss: str
    total: float
    apparent: float
    penalty: float
    mean: float
    se: float
    pointwise: pd.Series = field(repr=False)


@singledispatch
def scoring_for(state: FitState, method: str | None, loss: str | Loss | None) -> Scoring:
    """Return the fit's own scoring, with another criterion or loss where one is given."""
    problem, scoring = state.problem, state.scoring
    if method is not None:
        scoring = replace(scoring, criterion=check_criterion("method", method, problem))
        for message in empirical_warnings(state.fit, method):
            warn(message)
    if loss is not None:
        chosen = resolve_loss(loss, problem.family)
        chosen = check_loss(chosen, state.response_name, problem.response, problem.family)
        scoring = replace(scoring, loss=chosen)
    return scoring


def honest_method(state: FitState) -> str:
    """Name the criterion whose estimate of error is the one to report."""
    return "alo" if state.problem.groups is None else "group"


def left_out_predictor(state: FitState, method: str) -> Floats:
    """Return each row's linear predictor without that row, or its group."""
    scoring = replace(state.scoring, criterion=method)
    return state.once(f"left out by {method}", lambda: left_out(state.fit, scoring))


def own_error(state: FitState) -> PredictionError:
    """Score the fit as its smoothness was scored."""
    return state.once("own error", lambda: estimate_error(state, state.scoring))


def left_out_total(state: FitState) -> float:
    """Return the deviance with each row, or group, left out."""
    scoring = scoring_for(state, honest_method(state), "deviance")
    return (own_error(state) if scoring == state.scoring else estimate_error(state, scoring)).total


@singledispatch
def estimate_error(state: FitState, scoring: Scoring) -> PredictionError:
    """Score the fit as it stands."""
    apparent, penalty = row_errors(state.fit, scoring)
    pointwise, total = apparent + penalty, float(apparent.sum()) + float(penalty.sum())
    return PredictionError(
        method=scoring.criterion,
        loss=loss_name(scoring.loss),
        total=total,
        apparent=float(apparent.sum()),
        penalty=float(penalty.sum()),
        mean=total / state.problem.count,
        se=standard_error_of_mean(pointwise, state.problem.blocks),
        pointwise=state.per_row(pointwise, "prediction_error"),
    )


def standard_error_of_mean(values: Floats, groups: Floats | None) -> float:
    """Return the standard error of a mean over rows, of which only groups are independent."""
    deviations = values - values.mean()
    if groups is not None:
        deviations = np.bincount(groups, deviations)
    units = len(deviations)
    return float(np.sqrt(deviations @ deviations * units / (units - 1))) / len(values)
