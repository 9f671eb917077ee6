"""Censored times beside predictions that were made without them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...engines import resume
from ...errors import BregmanCVError, caller_namespace
from ...formula.new_responses import new_follow_up
from ...formula.tables.sources import open_table
from ...model.estimates import Estimates
from ...penalised.fit import PenalisedFit
from ...survival.baseline import Baseline, estimate_baseline
from ...survival.curves import Subjects, cumulative_hazards
from ...survival.influence import CoxInfluence
from ...survival.problem import FollowUp, SurvivalProblem
from ...survival.ties import merge_ties
from ..predictions.other_rows import at_any_time, read_rows
from ..record import Fitted
from ..survival.model import baseline_of, cox_model
from .folds import Fold, ten_folds
from .held_out import Units, new_units, own_rows, ties_among


@dataclass(frozen=True, eq=False)
class Episodes:
    """Rows that are cut wherever their predicted hazard changes."""

    # It has no terms, and the predicted log hazards for its offset.
    problem: SurvivalProblem
    # The row of each episode.
    owners: Ints

    @classmethod
    def of(cls, rows: SurvivalProblem, log_risks: Floats, edges: Floats) -> "Episodes":
        """Cut rows at the `edges` of the cells of time, given their (rows, cells) predictions."""
        follow_up, owners, cells = rows.follow_up, np.arange(rows.count), np.zeros(rows.count, int)
        if log_risks.shape[1] > 1:
            bounds = np.concatenate([[-1.0], edges[: log_risks.shape[1] - 1], [np.inf]])
            start = np.full(rows.count, -1.0) if follow_up.start is None else follow_up.start
            starts = np.maximum(start[:, None], bounds[:-1])
            stops = np.minimum(follow_up.stop[:, None], bounds[1:])
            owners, cells = np.nonzero(starts < stops)
            whole = follow_up.take(owners)
            event = whole.event * (stops[owners, cells] == whole.stop)
            follow_up = FollowUp(starts[owners, cells], stops[owners, cells], event, whole.strata)
        cut = replace(rows.without_terms(), offset=None, pilot_constants=None).take(owners)
        offset = log_risks[owners, cells]
        return cls(
            replace(cut, follow_up=follow_up, response=follow_up.event, offset=offset), owners
        )

    def by_row(self, values: Floats) -> Floats:
        """Add up the episodes of each row."""
        return np.bincount(self.owners, values)

    def deviances(self) -> Floats:
        """Return each row's share of minus twice the log partial likelihood."""
        fit = resume(self.problem, Estimates((), (), np.zeros(0), True))
        return self.by_row(fit.losses(self.problem.family.loss))


@dataclass(frozen=True, eq=False)
class HeldOutTimes:
    """The model on some rows, with their follow-up, and their predictions."""

    rows: SurvivalProblem
    labels: pd.Index
    episodes: Episodes
    # Takes some times to the (rows, times) cumulative hazards.
    hazards: Callable[[Floats], Floats]
    units: Units
    # As in `HeldOut`.
    ties: Ints | None = None

    def deviances(self) -> Floats:
        """Return each row's share of minus twice the log partial likelihood of these rows."""
        return self.episodes.deviances()


def _subjects(rows: SurvivalProblem, estimates: Estimates, baseline: Baseline) -> Subjects:
    return Subjects(rows, rows.follow_up.strata, estimates, baseline)


def _log_risks(state: Fitted, rows: SurvivalProblem, estimates: Estimates) -> Floats:
    """Return the (rows, cells) log relative hazards, in the whole fit's cells of time."""
    return np.log(_subjects(rows, estimates, baseline_of(state)).risks(np.arange(rows.count)))


def held_out_times(state: Fitted, data: Any) -> HeldOutTimes:
    """Predict the rows of `data`, or else each fitted row by the refit that left out its fold."""
    if data is None:
        return _by_folds(state)
    table, baseline = open_table(data), baseline_of(state)
    times, events, present = new_follow_up(state.recipe.formula, table, caller_namespace())
    if times.axis.kind != cox_model(state).axis.kind:
        raise BregmanCVError(
            f"The time {times.stop_name!r} was fitted as a {cox_model(state).axis.kind}, and here "
            f"it is a {times.axis.kind}. Give it in the same unit."
        )
    other = read_rows(state, at_any_time(state, table), present)
    follow_up = FollowUp(*merge_ties(times.start, times.stop, events), events, None)
    rows = cast(SurvivalProblem, other.problem)
    follow_up = follow_up.take(np.cumsum(present)[other.places] - 1)
    if not follow_up.event.any():
        raise BregmanCVError("None of the rows of data that can be used has an event. Pass others.")
    follow_up = replace(follow_up, strata=rows.follow_up.strata)
    rows = replace(rows, follow_up=follow_up, response=follow_up.event)
    episodes = Episodes.of(rows, _log_risks(state, rows, state.estimates), baseline.time.edges)
    hazards = partial(cumulative_hazards, _subjects(rows, state.estimates, baseline))
    labels = table.labels[other.places]
    return HeldOutTimes(rows, labels, episodes, hazards, new_units(state, other, rows))


def _by_folds(state: Fitted) -> HeldOutTimes:
    problem, folds = cast(SurvivalProblem, own_rows(state)), ten_folds(state)
    order, each = np.argsort(np.concatenate([fold.rows for fold in folds])), []
    for fold in folds:
        influence = cast(CoxInfluence, cast(PenalisedFit, fold.fit).influence)
        baseline = estimate_baseline(influence, [one.grid for one in fold.fit.estimates.curves])
        each.append(_subjects(problem.take(fold.rows), fold.fit.estimates, baseline))
    log_risks = np.vstack([_log_risks(state, one.problem, one.estimates) for one in each])[order]

    def hazards(times: Floats) -> Floats:
        return np.vstack([cumulative_hazards(subjects, times) for subjects in each])[order]

    episodes = Episodes.of(problem, log_risks, baseline_of(state).time.edges)
    units, labels = Units.of(state, problem, problem.groups), state.all_rows().labels
    whole = _log_risks(state, problem, state.estimates)[:, [0, -1]].T
    return HeldOutTimes(problem, labels, episodes, hazards, units, ties_among(list(whole)))


def fold_deviances(state: Fitted, fold: Fold) -> Floats:
    """Return the deviances of a fold's rows, with what predicting them from the others adds.

    As in Verweij and van Houwelingen (1993), a fold's part is the deviance of all rows less that of
    the others. The rise in it that the rows' own shares do not show is spread evenly among them.
    """
    problem, edges = cast(SurvivalProblem, state.problem), baseline_of(state).time.edges
    others = np.setdiff1d(np.arange(problem.count), fold.rows)

    def parts(estimates: Estimates) -> Floats:
        log_risks = _log_risks(state, problem, estimates)
        shares = Episodes.of(problem, log_risks, edges).deviances()
        without = Episodes.of(problem.take(others), log_risks[others], edges).deviances().sum()
        return shares[fold.rows] + (shares[others].sum() - without) / len(fold.rows)

    apparent = state.fit.losses(state.family.loss)[fold.rows]
    return apparent + parts(fold.fit.estimates) - parts(state.estimates)
