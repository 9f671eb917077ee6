"""An estimate of how well a fit predicts new responses."""

import copy
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import BregmanCVError, warn
from ...families import Loss, resolve_loss
from ...families.losses import loss_name
from ...model.left_out import Deletion
from ...model.totals import WholeData
from ...selection.criteria import LEAVING_OUT, Scoring, left_out, row_errors
from ...selection.suitability import check_criterion, empirical_warnings
from ..record import Fitted
from ..user_code import is_absent
from .refits import left_out_with_searches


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
        Each row's share of `total`. A fit to a Dask frame has None.
    """

    method: str
    loss: str
    total: float
    apparent: float
    penalty: float
    mean: float
    se: float
    pointwise: pd.Series | None = field(repr=False)


def scoring_for(state: Fitted, method: str | None, loss: str | Loss | None) -> Scoring:
    """Return the fit's own scoring, with another criterion or loss where one is given."""
    problem, scoring = state.problem, state.scoring
    if state.family.has_baseline and method not in (None, scoring.criterion):
        raise BregmanCVError(
            f"method={method!r} is not available for this Cox model. It has {scoring.criterion!r}, "
            "one step toward the fit without each row, or without each group if it has groups."
        )
    if method is not None:
        scoring = replace(scoring, criterion=check_criterion("method", method, problem))
        for message in empirical_warnings(state.fit, method):
            warn(message)
    if loss is not None:
        chosen = resolve_loss(loss, problem.family)
        chosen = problem.family.checked_loss(chosen, state.response_name, problem.response)
        scoring = replace(scoring, loss=chosen)
    return scoring


def honest_method(state: Fitted) -> str:
    """Name the criterion whose estimate of error is the one to report."""
    return "alo" if state.model.groups is None else "group"


def deletion(state: Fitted, method: str) -> Deletion:
    """Leave out each row, or its group."""

    def leave_out() -> Deletion:
        scoring, model = state.scoring, state.model
        # Without one row of a series, its neighbours would keep its noise.
        by_rows = method == "alo" and not (model.serial or model.family.has_baseline)
        if by_rows and scoring.searches_again and not is_absent(scoring.loss):
            return left_out_with_searches(state.fit, scoring)
        return left_out(state.fit, replace(scoring, criterion=method))

    return state.once(("left out", method), leave_out)


def left_out_predictor(state: Fitted, method: str) -> Floats:
    """Return each row's linear predictor without that row, or its group."""
    return deletion(state, method).predictors[0]


def prediction_error(state: Fitted, method: str | None, loss: str | Loss | None) -> PredictionError:
    """Score the fit by any criterion and loss. The default is as its smoothness was scored."""
    if (whole := state.some_rows().fit.whole_data) is not None:
        if method not in (None, state.scoring.criterion) or loss not in (None, "deviance"):
            raise BregmanCVError(
                "A fit to a Dask frame has the left-out error of "
                f"method={state.scoring.criterion!r} under loss='deviance' alone. For another "
                "loss, score predict() on held-out rows."
            )
        return _of_whole_data(state, whole)
    if (scoring := scoring_for(state, method, loss)) != state.scoring:
        return estimate_error(state, scoring)
    error = own_error(state)
    return replace(error, pointwise=copy.deepcopy(error.pointwise))


def _of_whole_data(state: Fitted, whole: WholeData) -> PredictionError:
    total, apparent = whole.left_out, whole.deviance
    numbers = total, apparent, total - apparent, total / whole.count, whole.left_out_se
    return PredictionError(state.scoring.criterion, "deviance", *numbers, None)


def own_error(state: Fitted) -> PredictionError:
    """Score the fit as its smoothness was scored."""
    return state.once("own error", lambda: estimate_error(state, state.scoring))


def left_out_total(state: Fitted) -> float:
    """Return the deviance with each row, or group, left out."""
    if state.tables is not None:
        return state.tables.left_out
    scoring = scoring_for(state, honest_method(state), "deviance")
    return (own_error(state) if scoring == state.scoring else estimate_error(state, scoring)).total


def estimate_error(state: Fitted, scoring: Scoring) -> PredictionError:
    """Score the fit as it stands."""
    if (whole := state.fit.whole_data) is not None:
        return _of_whole_data(state, whole)
    # For least squares, acv is alo's one step, and so has the same refits.
    by_step = scoring.searches_again and scoring.on_nodes(state.family)
    used = replace(scoring, criterion="alo") if by_step and scoring.criterion == "acv" else scoring
    known = deletion(state, used.criterion) if used.criterion in LEAVING_OUT else None
    apparent, penalty = row_errors(state.fit, used, deletion=known)
    pointwise, total = apparent + penalty, float(apparent.sum()) + float(penalty.sum())
    return PredictionError(
        method=scoring.criterion,
        loss=loss_name(scoring.loss),
        total=total,
        apparent=float(apparent.sum()),
        penalty=float(penalty.sum()),
        mean=total / state.count,
        se=standard_error_of_mean(pointwise, state.problem.blocks, state.problem.copies),
        pointwise=state.per_row(pointwise, "prediction_error"),
    )


def standard_error_of_mean(values: Floats, groups: Floats | None, copies: Floats) -> float:
    """Return the standard error of a mean over rows, each of which adds up so many `copies`.

    If there are groups, only those are independent.
    """
    deviations = values - copies * values.sum() / copies.sum()
    if groups is None:
        squares, units = deviations @ (deviations / copies), copies.sum()
    else:
        sums = np.bincount(groups, deviations)
        squares, units = sums @ sums, len(sums)
    return float(np.sqrt(squares * units / (units - 1))) / len(values)
