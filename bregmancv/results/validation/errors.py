"""The loss on new rows, and that of ten refits."""

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import BregmanCVError
from ...families import Loss, resolve_loss
from ...families.losses import loss_name
from ...model.left_out import weighted_losses
from ..quality.error import PredictionError, scoring_for, standard_error_of_mean
from ..record import Fitted
from . import held_out_times
from .folds import ten_folds
from .held_out import held_out


def error_on(state: Fitted, data: object, loss: str | Loss | None) -> PredictionError:
    """Score the predictions of new rows. Their loss needs no penalty."""
    family = state.family
    chosen = state.scoring.loss if loss is None else resolve_loss(loss, family)
    if family.has_baseline:
        family.checked_loss(chosen, state.response_name, np.zeros(0))
        timed = held_out_times.held_out_times(state, data)
        labels, units, losses = timed.labels, timed.units, timed.deviances()
    else:
        found = held_out(state, data)
        labels, units, rows = found.labels, found.units, found.rows
        if chosen is not family.loss:
            chosen = family.checked_loss(chosen, state.response_name, rows.response)
        with np.errstate(all="ignore"):
            losses = weighted_losses(rows, chosen, found.predictors)
    if (wrong := ~np.isfinite(losses)).any():
        raise BregmanCVError(
            f"The {loss_name(chosen)} loss is not finite in {wrong.sum():,} rows, first in row "
            f"{labels[wrong][0]!r}, whose response the fit holds to be impossible. Check that row, "
            "or pass loss='quadratic'."
        )
    total, se = float(losses.sum()), units.error(losses) / len(losses)
    pointwise = pd.Series(losses, labels.copy(), name="prediction_error")
    return PredictionError(
        "new rows", loss_name(chosen), total, total, 0.0, total / len(losses), se, pointwise
    )


def error_by_folds(state: Fitted, loss: str | Loss | None) -> PredictionError:
    """Score each row by the refit that left out its fold."""
    problem, chosen = state.problem, scoring_for(state, None, loss).loss
    losses: Floats = np.empty(problem.count)
    for fold in ten_folds(state):
        if problem.family.has_baseline:
            losses[fold.rows] = held_out_times.fold_deviances(state, fold)
        else:
            rows = problem.take(fold.rows)
            losses[fold.rows] = weighted_losses(rows, chosen, fold.fit.predict_each(rows))
    total, apparent = float(losses.sum()), float(state.fit.losses(chosen).sum())
    se = standard_error_of_mean(losses, problem.blocks, problem.copies)
    numbers = total, apparent, total - apparent, total / state.count, se
    return PredictionError(
        "kfold", loss_name(chosen), *numbers, state.per_row(losses, "prediction_error")
    )
