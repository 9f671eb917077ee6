"""Survival and the restricted mean, averaged over some subjects with some columns set."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...errors import BregmanCVError, warn
from ...formula.tables.sources import vector_length
from ...formula.tables.variables import read_variable
from ...inference.averages import Averages
from ...survival.curves import Average, Subjects, standardise, step_times
from ...survival.problem import SurvivalProblem
from ..predictions.answers import Answer, Options, tabulate
from ..predictions.columns import Column, column_named
from ..predictions.estimable import inestimable_rows
from ..predictions.new_rows import replay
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
from .model import baseline_of, cox_model
from .predictions import default_times, read_times, survival_limits, warn_past_follow_up

# Beyond this many rows times steps, an average is over an even sample of the rows by risk.
MOST_TERMS = 20_000_000
# If this share of the late entries begin where a censored row ends, subjects have several rows.
CONTINUED = 0.9


def time_column(state: Fitted, times: Floats) -> Column:
    """Describe some times as a column that an answer can run along."""
    values = cox_model(state).axis.from_numbers(times)
    return Column(read_variable(values, cox_model(state).time_name), False, frozenset(), None)


@dataclass(frozen=True)
class Standardised:
    """Survival at some `times`, or its integral up to them, averaged over the subjects."""

    time_name: str
    times: Floats
    restricted: bool

    def average(self, state: Fitted, scenarios: Scenarios, band: str) -> Averages:
        """Return the average of one side, or the difference of two."""
        total = _averages(state, scenarios, self.times, self.restricted)
        covariance, estimate = total.covariance(state.inference.covariance()), total.estimate
        if len(scenarios.sides) > 1:
            # Before the first event, sides differ only by rounding.
            estimate = estimate * (covariance.diagonal() > 0)
        elif not self.restricted:
            estimate = estimate.clip(1e-300, 1.0)
        return Averages(estimate, covariance, np.full(len(estimate), state.inference.dof))

    def limits(self, scenarios: Scenarios, estimate: Floats, margin: Floats) -> Floats:
        """Keep survival within 0 and 1, and a restricted mean within 0 and its time."""
        if not self.restricted:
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
    columns, time, given = over.columns, cox_model(state).time_name, dict(at)
    times = read_times(state, given.pop(time) if time in given else default_times(state, True))
    clock = time_column(state, times)
    settings, varied = _settings(columns, sides, along, by, given, clock)
    scenarios = Scenarios(over, {**columns, time: clock}, varied, settings, steps)
    quantity = Standardised(time, times, options.type == "rmst")
    return tabulate(state, scenarios, quantity, options)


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


def _subjects(over: Population, steps: int) -> tuple[Ints, Floats]:
    """Return the rows to average over, one for each subject, and their shares."""
    problem = cast(SurvivalProblem, over.rows.problem)
    start, stop, groups = problem.follow_up.start, problem.follow_up.stop, problem.groups
    rows = np.arange(problem.count)
    if start is not None and groups is not None:
        ends = pd.MultiIndex.from_arrays([groups, stop])
        rows = np.flatnonzero(~pd.MultiIndex.from_arrays([groups, start]).isin(ends))
    elif start is not None:
        continued = np.isin(start[start > start.min()], stop[problem.response == 0])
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


def _averages(state: Fitted, scenarios: Scenarios, times: Floats, restricted: bool) -> Average:
    """Answer each combination of the `varied` columns. One pass serves all of the times."""
    over, varied, sides, moves = (
        scenarios.over,
        scenarios.varied,
        scenarios.sides,
        scenarios.steps,
    )
    baseline, covariance = baseline_of(state), state.inference.covariance()
    steps = len(step_times(baseline, times, restricted)) + len(baseline.time.edges)
    (rows, shares), places = _subjects(over, steps), combinations_of(varied)
    when, strata = places.pop(cox_model(state).time_name), list[int]()

    def average(side: Settings, move: Steps, chosen: dict[str, int]) -> Average:
        own = {
            n: v.take(np.array([chosen[n]])) if varied.get(n) is v else v for n, v in side.items()
        }
        data = pd.DataFrame(over.set_rows(own, rows, np.zeros(1, np.intp), move), range(len(rows)))
        new, read = replay(state, data)
        subjects = Subjects(cast(SurvivalProblem, new), read.strata, state.estimates, baseline)
        strata.extend([] if read.strata is None else np.unique(read.strata))
        found = standardise(subjects, shares, times, restricted, covariance)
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
    )
