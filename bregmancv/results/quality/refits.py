"""Leave out each row by one Newton step, and by a real refit where that step is in doubt.

One step follows the row's pull on the smoothness only to first order. That fails where the row
decides its own curve's smoothness, or where the loss is far from quadratic over the step.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...engines import tune
from ...model.estimates import Prior
from ...model.fit import Fit
from ...model.left_out import (
    FULL_LEVERAGE,
    STRONG_LEVERAGE,
    Deletion,
    is_possible,
    weighted_losses,
    without_row,
)
from ...model.problem import Problem
from ...selection.criteria import MOST_REFITTED_ROWS, Scoring

MOST_SEARCHES = 10
# A doubtful row is refitted if its loss may be off by this share of all the rows' losses, or by
# those of this many average rows.
AT_STAKE, ROWS_AT_STAKE = 0.08, 10
# Changing the smoothness lengthens a doubtful row's step by at most this factor.
MOST_LENGTHENING = 2.0


def left_out_with_searches(fit: Fit, scoring: Scoring) -> Deletion:
    """Return each row's predictors without it. A healthy fit needs no refit."""
    problem, step = fit.problem, fit.one_step()
    leverage = fit.leverage / problem.copies
    doubtful = np.union1d(step.doubtful, np.flatnonzero(leverage > STRONG_LEVERAGE))
    if not len(doubtful):
        return step
    predictors = np.array(step.predictors)
    fitted = np.array([np.broadcast_to(values, problem.count) for values in fit.predictors])
    predictors[:, doubtful] = _shortened(fit, predictors, fitted, doubtful)
    # No fit without such a row can predict it.
    alone = _alone_in_their_columns(problem, doubtful)
    predictors[:, doubtful[alone]] = fitted[:, doubtful[alone]]
    rows = _worth_refitting(fit, list(predictors), leverage, doubtful[~alone])
    for row in rows:
        refitted = _searched_without(problem, scoring, row)
        if refitted is not None and is_possible(problem, refitted, row[None])[0]:
            predictors[:, row] = np.concatenate(refitted)
    return Deletion(list(predictors), searches=len(rows))


def _shortened(fit: Fit, stepped: Floats, fitted: Floats, rows: Ints) -> Floats:
    """Limit some rows' steps by those that they take with the weights of every average held."""
    plans = cast(tuple[tuple[Prior, ...], ...], fit.estimates.plans)
    if not plans:
        return stepped[:, rows]
    held = tuple(tuple(prior.with_weights_held() for prior in plan) for plan in plans)
    without = replace(fit, estimates=replace(fit.estimates, plans=held)).one_step().predictors
    shifts, held_shifts = (stepped - fitted)[:, rows], (np.array(without) - fitted)[:, rows]
    too_long = (np.abs(shifts) > MOST_LENGTHENING * np.abs(held_shifts)).any(axis=0)
    candidates = fitted[:, rows] + np.where(too_long, MOST_LENGTHENING * held_shifts, shifts)
    possible = is_possible(fit.problem, list(candidates), rows)
    return np.where(possible, candidates, fitted[:, rows] + held_shifts)


def _alone_in_their_columns(problem: Problem, rows: Ints) -> Flags:
    """Flag the rows that constants alone would fit exactly, as the only row of a level."""
    alone, copies = np.zeros(len(rows), dtype=bool), problem.copies
    for predictor in problem.predictors:
        if columns := [problem.constants.columns[place] for place in predictor.constants]:
            whitened = predictor.basis.apply(columns, problem.count)
            inverse = np.linalg.pinv((whitened * copies) @ whitened.T, hermitian=True)
            alone |= (inverse @ whitened[:, rows] * whitened[:, rows]).sum(axis=0) > FULL_LEVERAGE
    return alone


def _worth_refitting(fit: Fit, stepped: list[Floats], leverage: Floats, rows: Ints) -> Ints:
    """Choose among doubtful rows, the worst first."""
    problem, loss, copies = fit.problem, fit.problem.family.loss, fit.problem.copies
    if problem.family.least_squares and not (problem.terms or problem.randoms):
        return rows[:0]
    apparent, left_out = fit.losses(loss), weighted_losses(problem, loss, stepped)
    # Minus twice a log density has no zero. Like a deviance, it is about 1 a row above its least.
    total = (
        left_out.clip(max=np.quantile(left_out, 0.9)).sum()
        if problem.family.is_glm or problem.family.is_quantile
        else None
    )
    average = (problem.weights.sum() if total is None else total) / copies.sum()
    # A row that fits itself hides its residual, which an average row's stands in for.
    odds = leverage[rows].clip(0.0, 0.999) / (1 - leverage[rows].clip(0.0, 0.999))
    stakes = np.abs(left_out - apparent)[rows] + average * copies[rows] * odds * (odds > 1)
    worth = stakes > average * min(AT_STAKE * copies.sum(), ROWS_AT_STAKE)
    most = min(MOST_SEARCHES, max(MOST_REFITTED_ROWS // problem.count, 1))
    return rows[worth][np.argsort(-stakes[worth], kind="stable")[:most]]


def _searched_without(problem: Problem, scoring: Scoring, row: Ints) -> list[Floats] | None:
    """Predict a row from a whole new fit to the others, unless it is its response's only level."""
    others = without_row(problem, int(row))
    if problem.family.levels and problem.response[row] not in others.response:
        return None
    return searched_again(others, scoring).predict_each(problem.take(row[None]))


def searched_again(problem: Problem, scoring: Scoring) -> Fit:
    """Fit some of a model's rows, with a search of their own."""
    problem = replace(problem.unfitted(), settings=replace(problem.settings, progress=False))
    return tune(problem, list(scoring.requests or ()), scoring)[0]
