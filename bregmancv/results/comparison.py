"""Fits side by side, under one loss."""

import numpy as np
import pandas as pd

from ..errors import BregmanCVError
from ..families import Loss
from ..families.catalogue import describe_family
from .error import standard_error_of_mean
from .result import SmoothGLMResult
from .state import FitState


def compare(
    *fits: SmoothGLMResult, method: str | None = None, loss: str | Loss | None = None
) -> pd.DataFrame:
    """Compare the prediction errors of fits to the same rows.

    Parameters
    ----------
    *fits : SmoothGLMResult
        Two or more fits.
    method : str, optional
        The criterion. By default the one that the fits share; if they differ, ``"group"`` when
        all have groups, and otherwise ``"acv"``.
    loss : str or Loss, optional
        By default the one that the first fit was tuned under.

    Returns
    -------
    DataFrame
        One row per fit, in the order given: ``formula``, ``edf``, ``apparent``, ``penalty``,
        ``total``, the ``difference`` from the lowest total, and the standard error ``se`` of
        that paired difference.
    """
    if len(fits) < 2 or not all(isinstance(fit, SmoothGLMResult) for fit in fits):
        raise BregmanCVError(
            "compare takes two or more results of smooth_glm, as in compare(a, b)."
        )
    states = [fit._state for fit in fits]
    for number, state in enumerate(states[1:], start=2):
        _check_same_rows(states[0], state, number)
    if loss is None and states[0].scoring.loss is not states[0].problem.family.loss:
        loss = states[0].scoring.loss
    if loss is None or loss == "deviance":
        loss = _shared_deviance(states)
    if method is None:
        criteria = {state.scoring.criterion for state in states}
        grouped = all(state.problem.groups is not None for state in states)
        method = criteria.pop() if len(criteria) == 1 else "group" if grouped else "acv"
    errors = [fit.prediction_error(method, loss) for fit in fits]
    best = min(errors, key=lambda error: error.total)
    groups = next((s.problem.groups for s in states if s.problem.groups is not None), None)
    rows = []
    for fit, error in zip(fits, errors, strict=True):
        gaps = error.pointwise.to_numpy() - best.pointwise.to_numpy()
        se = standard_error_of_mean(gaps, groups) * len(gaps)
        totals = (error.apparent, error.penalty, error.total, error.total - best.total, se)
        rows.append((fit._state.formula, fit.edf, *totals))
    table = pd.DataFrame(
        rows, columns=["formula", "edf", "apparent", "penalty", "total", "difference", "se"]
    )
    table.attrs.update(method=method, loss=best.loss)
    return table


def _check_same_rows(first: FitState, other: FitState, number: int) -> None:
    if not first.labels.equals(other.labels):
        raise BregmanCVError(
            f"Fit {number} is on different rows from fit 1 ({len(other.labels)} and "
            f"{len(first.labels)} rows). Missing values are the usual cause: drop the rows that "
            "any of the models lacks, then fit them all to that frame."
        )
    for name in ("response", "weights"):
        if not np.array_equal(getattr(first.problem, name), getattr(other.problem, name)):
            raise BregmanCVError(
                f"Fit {number} differs from fit 1 in its {name}, so it is on different rows or "
                "on another scale. Fit every model to the same response and weights."
            )


def _shared_deviance(states: list[FitState]) -> str:
    """Refuse the deviance where it is a different loss for each fit."""
    first = states[0].problem.family
    for family in (state.problem.family for state in states[1:]):
        same_shape = family.shape is not None and all(
            describe_family(family)[key] == describe_family(first)[key] for key in ("name", "shape")
        )
        if family.loss != first.loss and not same_shape:
            raise BregmanCVError(
                f"The {first.name} and {family.name} families have different deviances, which "
                "cannot be compared. Pass one loss for all, such as loss='quadratic'."
            )
    return "deviance"
