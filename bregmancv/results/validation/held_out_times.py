"""Censored times beside predictions that were made without them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...engines import resume
from ...errors import BregmanCVError
from ...formula.tables.sources import open_table
from ...model.estimates import Estimates
from ...penalised.fit import PenalisedFit
from ...survival.baseline import estimate_baselines
from ...survival.cohorts import Cohort
from ...survival.curves import CoxCohort
from ...survival.influence import CoxInfluence
from ...survival.problem import FollowUp, SurvivalProblem
from ...survival.ties import merge_ties
from ..predictions.other_rows import at_any_time, read_rows
from ..predictions.responses import times_of
from ..record import Fitted
from ..survival.model import baselines_of, cohort_of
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
        cut = replace(rows.without_terms(), offset=None).take(owners)
        offset = log_risks[owners, cells]
        return cls(
            replace(cut, follow_up=follow_up, response=follow_up.event, offset=offset), owners
        )

    def by_row(self, values: Floats) -> Floats:
        """Add up the episodes of each row."""
        return np.bincount(self.owners, values)

    def deviances(self) -> Floats:
        """Return each row's share of minus twice the log partial likelihood."""
        if not self.problem.response.any():
            return self.by_row(self.problem.response)
        fit = resume(self.problem, Estimates((), (), np.zeros(0), True))
        return self.by_row(fit.losses(self.problem.family.loss))


@dataclass(frozen=True, eq=False)
class HeldOutTimes:
    """The model on some rows, with their follow-up, and their predictions."""

    rows: SurvivalProblem
    labels: pd.Index
    # For each cause.
    episodes: list[Episodes]
    # The rows in some parts, each under its own fit, and the order that undoes that.
    cohorts: Sequence[Cohort]
    order: Ints | slice
    units: Units
    # As in `HeldOut`.
    ties: Ints | None = None

    def risks(self, times: Floats, cause: int) -> Floats:
        """Return the (rows, times) risks of a cause."""
        if not self.rows.family.outputs:
            hazards = np.vstack([one.by_row(times, None) for one in self.cohorts])
            return -np.expm1(-hazards[self.order])
        return np.vstack([one.by_row(times, cause) for one in self.cohorts])[self.order]

    def deviances(self) -> Floats:
        """Return each row's share of minus twice the log partial likelihood of these rows."""
        return _deviances(self.episodes)


def _deviances(each: list[Episodes]) -> Floats:
    return np.sum([episodes.deviances() for episodes in each], axis=0)


def _log_risks(state: Fitted, rows: SurvivalProblem, estimates: Estimates) -> list[Floats]:
    """Return each cause's (rows, cells) log relative hazards, in the whole fit's cells of time."""
    causes = CoxCohort(rows, None, estimates, baselines_of(state)).causes
    return [np.log(cause.risks(np.arange(rows.count))) for cause in causes]


def _episodes(state: Fitted, rows: SurvivalProblem, log_risks: Sequence[Floats]) -> list[Episodes]:
    edges = (baseline.time.edges for baseline in baselines_of(state))
    return list(map(Episodes.of, rows.causes, log_risks, edges))


def held_out_times(state: Fitted, data: Any) -> HeldOutTimes:
    """Predict the rows of `data`, or else each fitted row by the refit that left out its fold."""
    if data is None:
        return _by_folds(state)
    times, causes, present = times_of(state, table := open_table(data))
    other, events = read_rows(state, at_any_time(state, table), present), causes.clip(max=1.0)
    rows, kept = cast(SurvivalProblem, other.problem), np.cumsum(present)[other.places] - 1
    follow_up = FollowUp(*merge_ties(times.start, times.stop, events), events, None).take(kept)
    follow_up = replace(follow_up, strata=rows.follow_up.strata)
    rows = replace(rows, follow_up=follow_up, response=causes[kept])
    for cause, name in zip(rows.causes, rows.family.outputs or [None], strict=True):
        if not cause.response.any():
            which = "an event" if name is None else f"the cause {name!r}"
            raise BregmanCVError(
                f"None of the rows of data that can be used has {which}. Pass others."
            )
    episodes = _episodes(state, rows, _log_risks(state, rows, state.estimates))
    cohort, labels = cohort_of(state, rows, follow_up.strata), table.labels[other.places]
    return HeldOutTimes(
        rows, labels, episodes, [cohort], slice(None), new_units(state, other, rows)
    )


def _by_folds(state: Fitted) -> HeldOutTimes:
    problem, folds = cast(SurvivalProblem, own_rows(state)), ten_folds(state)
    order, cohorts = np.argsort(np.concatenate([fold.rows for fold in folds])), []
    for fold in folds:
        influence = cast(CoxInfluence, cast(PenalisedFit, fold.fit).influence)
        estimates, rows = fold.fit.estimates, problem.take(fold.rows)
        baselines = estimate_baselines(influence, [one.grid for one in estimates.curves])
        cohorts.append(CoxCohort(rows, rows.follow_up.strata, estimates, baselines))
    by_fold = (_log_risks(state, one.problem, one.estimates) for one in cohorts)
    log_risks = [np.vstack(own)[order] for own in zip(*by_fold, strict=True)]
    units, labels = Units.of(state, problem, problem.groups), state.all_rows().labels
    whole = [
        end for own in _log_risks(state, problem, state.estimates) for end in own[:, [0, -1]].T
    ]
    episodes = _episodes(state, problem, log_risks)
    return HeldOutTimes(problem, labels, episodes, cohorts, order, units, ties_among(whole))


def fold_deviances(state: Fitted, fold: Fold) -> Floats:
    """Return the deviances of a fold's rows, with what predicting them from the others adds.

    As in Verweij and van Houwelingen (1993), a fold's part is the deviance of all rows less that of
    the others. The rise in it that the rows' own shares do not show is spread evenly among them.
    """
    problem = cast(SurvivalProblem, state.problem)
    others = np.setdiff1d(np.arange(problem.count), fold.rows)

    def parts(estimates: Estimates) -> Floats:
        log_risks = _log_risks(state, problem, estimates)
        shares = _deviances(_episodes(state, problem, log_risks))
        rest = _episodes(state, problem.take(others), [own[others] for own in log_risks])
        without = _deviances(rest).sum()
        return shares[fold.rows] + (shares[others].sum() - without) / len(fold.rows)

    apparent = state.fit.losses(state.family.loss)[fold.rows]
    return apparent + parts(fold.fit.estimates) - parts(state.estimates)
