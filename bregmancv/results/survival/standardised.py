"""Survival, incidence and the restricted mean, averaged over subjects with some columns set."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats, Ints
from ...errors import BregmanCVError, warn
from ...formula.tables.sources import vector_length
from ...formula.tables.variables import read_variable
from ...inference.averages import Averages
from ...model.problem import Problem
from ...survival.cohorts import Average, Outcome
from ...survival.parametric import NODES, PANELS
from ...survival.paths import step_times
from ...survival.problem import SurvivalProblem
from ..predictions.answers import Answer, Options, stacked, tabulate
from ..predictions.columns import Column, column_named
from ..predictions.estimable import inestimable_rows
from ..predictions.new_rows import replay
from ..predictions.other_rows import terms_alone
from ..predictions.populations import Population
from ..predictions.scenarios import (
    Scenarios,
    Settings,
    Steps,
    check_single,
    combinations_of,
    read_values,
)
from ..record import Fitted
from .model import baselines_of, cohort_of, curve_errors, timed_model
from .predictions import risk_limits, survival_limits
from .times import default_times, read_times, warn_past_follow_up

# Beyond this many rows times steps, an average is over an even sample of the rows by risk.
MOST_TERMS = 20_000_000
# If this share of the late entries begin where a censored row ends, subjects have several rows.
CONTINUED = 0.9


def time_column(state: Fitted, times: Floats) -> Column:
    """Describe some times as a column that an answer can run along."""
    values = timed_model(state).axis.from_numbers(times)
    return Column(read_variable(values, timed_model(state).time_name), False, frozenset(), None)


@dataclass(frozen=True)
class Standardised:
    """An outcome at some `times`, averaged over the subjects."""

    time_name: str
    times: Floats
    outcome: Outcome

    def average(self, state: Fitted, scenarios: Scenarios, band: str) -> Averages:
        """Return the average of one side, or the difference of two."""
        total = _averages(state, scenarios, self.times, self.outcome)
        covariance, estimate = total.covariance(curve_errors(state)), total.estimate
        if len(scenarios.sides) > 1:
            # Before the first event, sides differ only by rounding.
            estimate = estimate * (covariance.diagonal() > 0)
        elif self.outcome == Outcome():
            estimate = estimate.clip(1e-300, 1.0)
        return Averages(estimate, covariance, np.full(len(estimate), state.inference.dof))

    def limits(self, scenarios: Scenarios, estimate: Floats, margin: Floats) -> Floats:
        """Keep a probability within 0 and 1, and a restricted mean within 0 and its time."""
        if self.outcome.cause is not None:
            return np.array(risk_limits(estimate, margin))
        if not self.outcome.restricted_mean:
            return np.array(survival_limits(-np.log(estimate), margin / estimate))
        ends = self.times[combinations_of(scenarios.varied)[self.time_name]]
        return np.clip([estimate - margin, estimate + margin], 0.0, ends)


def standardised(
    state: Fitted,
    over: Population,
    sides: list[Mapping[str, Any]],
    along: Any,
    by: Any,
    at: dict[str, Any],
    options: Options,
    steps: tuple[Steps, ...] = ({}, {}),
) -> Answer:
    """Standardise under one setting of columns, or take the difference between two."""
    columns, time, given = over.columns, timed_model(state).time_name, dict(at)
    times = read_times(state, given.pop(time) if time in given else default_times(state, True))
    clock = time_column(state, times)
    settings, varied = _settings(columns, sides, along, by, given, clock)
    scenarios = Scenarios(over, {**columns, time: clock}, varied, settings, steps)

    def answer(outcome: Outcome) -> Answer:
        return tabulate(state, scenarios, Standardised(time, times, outcome), options)

    if options.type != "incidence":
        return answer(Outcome(restricted_mean=options.type == "rmst"))
    causes = read_variable(pd.Series(state.family.outputs), state.family.output_name)
    each = [answer(Outcome(cause=number)) for number in range(len(causes.values))]
    return stacked(each, [causes], len(varied))


def _settings(
    columns: dict[str, Column],
    sides: list[Mapping[str, Any]],
    along: Any,
    by: Any,
    at: dict[str, Any],
    clock: Column,
) -> tuple[list[Settings], Settings]:
    """Return what each side sets, and the columns that vary down the answer, time among them."""
    if by is not None and by == along:
        raise BregmanCVError(f"along and by both name {by!r}. Leave out by.")
    shared = read_values(columns, at, "at")
    read = [read_values(columns, side, "change or reference") for side in sides]
    check_single(read[-1], "reference", "Put a sequence in change")
    for name, argument in ((by, "by"), (along, "along")):
        if name is not None and name != clock.name:
            column = column_named(columns, name, argument)
            shared.setdefault(name, column.levels() if argument == "by" else column.grid(0.0))
    if twice := [name for name in shared if any(name in side for side in read)]:
        raise BregmanCVError(f"{twice[0]!r} is set by along or at, and by change or reference too.")
    several = {name: one for name, one in shared.items() if len(one.values) > 1}
    varied = {name: read[0][name] for name in read[0] if vector_length(sides[0][name]) is not None}
    varied |= {**several, clock.name: clock.variable}
    # The last runs fastest.
    for name in filter(None, (by, along)):
        varied[name] = varied.pop(name) if name in varied else shared[name]
    return [{**side, **shared} for side in read], varied


def _spells(problem: Problem) -> tuple[Floats | None, Floats, Flags]:
    """Return each row's entry, if any has one; its exit; and whether it was still at risk then."""
    if isinstance(problem, SurvivalProblem):
        return problem.follow_up.start, problem.follow_up.stop, problem.follow_up.event == 0
    low, high, entry = problem.response.T
    return entry if np.isfinite(entry).any() else None, low, np.isinf(high)


def _step_count(state: Fitted, times: Floats, outcome: Outcome) -> int:
    """Count the times at which each row's curve is needed."""
    if state.family.has_baseline:
        return len(step_times(baselines_of(state), times, outcome != Outcome()))
    return NODES * (2 * PANELS + len(times)) if outcome.restricted_mean else len(times)


def _subjects(over: Population, steps: int) -> tuple[Ints, Floats]:
    """Return the rows to average over, one for each subject, and their shares."""
    problem = over.rows.problem
    start, stop, is_censored = _spells(problem)
    rows, groups = np.arange(problem.count), problem.groups
    if start is not None and groups is not None:
        ends = pd.MultiIndex.from_arrays([groups, stop])
        rows = np.flatnonzero(~pd.MultiIndex.from_arrays([groups, start]).isin(ends))
    elif start is not None:
        continued = np.isin(start[start > start.min()], stop[is_censored])
        if continued.sum() > CONTINUED * len(continued):
            warn(
                "Rows seem to continue one another, and each counts in this average as a subject. "
                "Add cluster(id) to the formula, and it will be over each subject's first row."
            )
    weights, most = problem.weights[rows], MOST_TERMS // steps
    if len(rows) <= most:
        return rows, weights / weights.sum()
    order = np.argsort(over.rows.predictors[0][rows])
    ladder = np.cumsum(weights[order])
    picks = ladder.searchsorted((np.arange(most) + 0.5) * ladder[-1] / most)
    return rows[order[picks]], np.full(most, 1 / most)


def _averages(state: Fitted, scenarios: Scenarios, times: Floats, outcome: Outcome) -> Average:
    """Answer each combination of the `varied` columns. One pass serves all of the times."""
    over, varied, sides, moves = (
        scenarios.over,
        scenarios.varied,
        scenarios.sides,
        scenarios.steps,
    )
    errors, steps = curve_errors(state), _step_count(state, times, outcome)
    (rows, shares), places = _subjects(over, steps), combinations_of(varied)
    when, strata = places.pop(timed_model(state).time_name), list[int]()

    def average(side: Settings, move: Steps, chosen: dict[str, int]) -> Average:
        own = {
            n: v.take(np.array([chosen[n]])) if varied.get(n) is v else v for n, v in side.items()
        }
        # A model with no covariates still has its rows.
        empty = pd.DataFrame(index=range(len(rows)))
        data = over.set_rows(own, rows, np.zeros(1, np.intp), move) or empty
        new, read = replay(state, data)
        cohort = cohort_of(state, terms_alone(new, read.strata), read.strata)
        strata.extend([] if read.strata is None else np.unique(read.strata))
        found = cohort.average(shares, times, outcome, errors)
        if len(inestimable_rows(state, read, data, True)):
            found.estimate[:] = np.nan
        return found

    keys = [tuple(one[answer] for one in places.values()) for answer in range(len(when))]
    found = {}
    for key in dict.fromkeys(keys):
        chosen = dict(zip(places, key, strict=True))
        first, *others = (average(*pair, chosen) for pair in zip(sides, moves, strict=False))
        found[key] = first - others[0] if others else first
    warn_past_follow_up(state, times, np.array(strata) if strata else None)
    picked = [(found[key], at) for key, at in zip(keys, when, strict=True)]
    return Average(
        np.array([one.estimate[at] for one, at in picked]),
        np.array([one.loads[at] for one, at in picked]),
        np.array([one.noise[at] for one, at in picked]),
        np.array([one.of_bins[at] for one, at in picked]),
    )
