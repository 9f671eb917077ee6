"""Survival and the restricted mean, averaged over the fitted subjects with some columns set."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...errors import BregmanCVError, one_of, warn
from ...formula.tables.sources import vector_length
from ...formula.tables.variables import read_variable
from ...inference.bands import BANDS, MANY, joint_quantile, quantile
from ...survival.curves import Average, Subjects, standardise, step_times
from ...survival.problem import SurvivalProblem
from ..predictions import effects
from ..predictions.columns import Column, column_named, data_columns, set_rows
from ..predictions.effects import Answer, Settings, Steps
from ..predictions.estimable import inestimable_rows
from ..predictions.rows import BAND_COLUMNS, replay
from ..terms.tables import check_level
from .measures import baseline_of, fit_of
from .predictions import default_times, read_times, survival_limits
from .state import SurvivalState

# Beyond this many rows times steps, an average is over an even sample of the rows by risk.
MOST_TERMS = 20_000_000
# If this share of the late entries begin where a censored row ends, subjects have several rows.
CONTINUED = 0.9


def time_column(state: SurvivalState, times: Floats) -> Column:
    """Describe some times as a column that an answer can run along."""
    values = state.problem.axis.from_numbers(times)
    return Column(read_variable(values, state.problem.time_name), False, frozenset(), None)


def standardised(
    state: SurvivalState,
    sides: list[Mapping[str, Any]],
    along: Any,
    by: Any,
    at: dict[str, Any],
    scale: str,
    level: float,
    band: str,
    moves: tuple[Steps, ...] = ({}, {}),
) -> Answer:
    """Standardise under one setting of columns, or take the difference between two."""
    level, band, columns = check_level(level), one_of("band", band, BANDS), data_columns(state)
    time, given = state.problem.time_name, dict(at)
    times = read_times(state, given.pop(time) if time in given else default_times(state, True))
    clock = time_column(state, times)
    settings, varied = _settings(columns, sides, along, by, given, clock)
    found = _averages(state, columns, settings, varied, times, scale == "rmst", moves)
    matrix = found.covariance(state.inference.covariance())
    se, dof = np.sqrt(matrix.diagonal().clip(0.0)), np.full(len(matrix), state.inference.dof)
    critical, run = quantile(level, dof), len([*varied.values()][-1].values)
    for start in range(0, len(dof), run) if band == "simultaneous" else ():
        rows = slice(start, start + run)
        critical[rows] = joint_quantile(level, matrix[rows, rows], dof[rows])
    estimate, margin = found.estimate, critical * se
    se[np.isnan(estimate)] = np.nan
    limits = [estimate - margin, estimate + margin]
    if len(sides) > 1:
        from scipy.special import stdtr

        ratio = np.abs(estimate) / np.maximum(se, 1e-150) * (se > 0)
        limits.append(2 * stdtr(np.minimum(dof, MANY), -ratio))
    elif scale == "rmst":
        limits = list(np.clip(limits, 0.0, times[effects._crossed(varied)[time]]))
    else:
        estimate = estimate.clip(1e-300, 1.0)
        limits = list(survival_limits(-np.log(estimate), margin / estimate))
    names = [*BAND_COLUMNS, "pvalue"][: 2 + len(limits)]
    return effects._answer({**columns, time: clock}, varied, names, [estimate, se, *limits])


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
    shared = effects._read(columns, at, "at")
    read = [effects._read(columns, side, "change or reference") for side in sides]
    effects._check_single(read[-1], "reference", "Put a sequence in change")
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


def _population(state: SurvivalState, steps: int) -> tuple[Ints, Floats]:
    """Return the rows to average over, one for each subject, and their shares."""
    fit = fit_of(state)
    problem, likelihood = fit.problem, fit.likelihood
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
    order = np.argsort(likelihood.unsorted(likelihood.steady_predictor(fit.coefficients))[rows])
    ladder = np.cumsum(weights[order])
    picks = ladder.searchsorted((np.arange(most) + 0.5) * ladder[-1] / most)
    return rows[order[picks]], np.full(most, 1 / most)


def _averages(
    state: SurvivalState,
    columns: dict[str, Column],
    sides: list[Settings],
    varied: Settings,
    times: Floats,
    restricted: bool,
    moves: tuple[Steps, ...],
) -> Average:
    """Answer each combination of the `varied` columns. One pass serves all of the times."""
    baseline, covariance = baseline_of(state), state.inference.covariance()
    steps = len(step_times(baseline, times, restricted)) + len(baseline.time.edges)
    (rows, shares), places = _population(state, steps), effects._crossed(varied)
    when = places.pop(state.problem.time_name)

    def average(side: Settings, move: Steps, chosen: dict[str, int]) -> Average:
        own = {
            n: v.take(np.array([chosen[n]])) if varied.get(n) is v else v for n, v in side.items()
        }
        data = pd.DataFrame(
            set_rows(columns, own, rows, np.zeros(1, np.intp), move), range(len(rows))
        )
        new, read = replay(state, data)
        subjects = Subjects(cast(SurvivalProblem, new), read.strata, state.fit.estimates, baseline)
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
    picked = [(found[key], at) for key, at in zip(keys, when, strict=True)]
    return Average(
        np.array([one.estimate[at] for one, at in picked]),
        np.array([one.loads[at] for one, at in picked]),
        np.array([one.noise[at] for one, at in picked]),
    )
