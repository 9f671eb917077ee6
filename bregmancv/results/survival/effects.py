"""Standardised survival and restricted means, their differences, and hazard ratios in time."""

from collections.abc import Mapping
from dataclasses import replace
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
from ..predictions.effects import Answer, Settings
from ..predictions.rows import BAND_COLUMNS, replay
from ..terms.tables import check_level
from .measures import baseline_of, fit_of
from .predictions import default_times, read_times, survival_limits
from .state import SurvivalState

OF_SURVIVAL = ("survival", "rmst")
# Beyond this many rows times steps, an average is over an even sample of the rows by risk.
MOST_TERMS = 20_000_000
# If this share of the late entries begin where a censored row ends, subjects have several rows.
CONTINUED = 0.9
# A hazard ratio is shown at this many times.
RATIO_TIMES = 100


def _time_name(state: SurvivalState, *named: Any) -> str:
    """Return what the caller calls time: the response's column, or "time" if that is free."""
    own = state.problem.time_name
    said = any(
        "time" in one if isinstance(one, Mapping | pd.DataFrame) else one == "time"
        for one in named
        if isinstance(one, Mapping | pd.DataFrame | str)
    )
    return "time" if said and "time" not in data_columns(state) else own


def _at(along: Any, at: Any) -> dict[str, Any]:
    if isinstance(at, pd.DataFrame):
        return {name: at[name].drop_duplicates() for name in at.columns}
    if at is not None and along is None and not isinstance(at, Mapping):
        raise BregmanCVError("at gives the values of along. Name that column, or leave out at.")
    return {} if at is None else dict(at) if isinstance(at, Mapping) else {along: at}


def _time_column(state: SurvivalState, name: str, times: Floats) -> Column:
    values = state.problem.axis.from_numbers(times)
    return Column(read_variable(values, name), False, frozenset(), None)


def _needs_a_time(name: str, why: str) -> BregmanCVError:
    return BregmanCVError(f"{why}. Pass along={name!r}, or one time, as in at={{{name!r}: 365}}.")


def effect(
    state: SurvivalState, along: Any, by: Any, at: Any, scale: str, level: float, band: str
) -> Answer:
    """Average survival, the restricted mean, or the relative hazard."""
    scale, time = (
        one_of("type", scale, ("response", "link", *OF_SURVIVAL)),
        _time_name(state, along, by, at),
    )
    given = _at(along, at)
    if scale in OF_SURVIVAL:
        return _of_survival(state, [{}], time, along, by, given, scale, level, band)
    if time in (along, by):
        raise BregmanCVError(
            f"type={scale!r} leaves out the baseline hazard, so along {time!r} it means nothing. "
            "Use type='survival' or 'rmst', or contrast(..., type='ratio') for a hazard ratio."
        )
    return effects.effect(state, along, by, _one_time(state, time, given), scale, level, band)


def _one_time(state: SurvivalState, time: str, given: dict[str, Any]) -> dict[str, Any]:
    """Insist on a time if the hazard ratios depend on it, and otherwise pass over any."""
    rest = {name: value for name, value in given.items() if name != time}
    if state.problem.proportional:
        return rest
    if time not in given:
        raise _needs_a_time(time, "This model's hazard ratios change with time")
    return {**rest, state.problem.time_name: given[time]}


def contrast(
    state: SurvivalState,
    change: Any,
    reference: Any,
    along: Any,
    at: Any,
    scale: str,
    level: float,
    band: str,
) -> Answer:
    """Return a hazard ratio or its log, or a difference in survival or in the restricted mean."""
    scale, time = (
        one_of("type", scale, ("link", "ratio", *OF_SURVIVAL)),
        _time_name(state, along, at),
    )
    given, own = _at(along, at), state.problem.time_name
    for side, argument in ((change, "change"), (reference, "reference")):
        if not isinstance(side, Mapping) or not (side or argument == "reference"):
            raise BregmanCVError(
                f"{argument} must be a dict from column to value, as in {{'x': 1}}, not {side!r}."
            )
        if own in side or _time_name(state, side) in side:
            raise _needs_a_time(time, f"Both sides share their time, so {argument} cannot set it")
    if scale in OF_SURVIVAL:
        return _of_survival(
            state, [change, reference], time, along, None, given, scale, level, band
        )
    used = {
        label: names
        for label, names in state.recipe.columns_used().items()
        if names & {*change, *reference}
    }
    if any(label.startswith("strata(") for label in used):
        raise BregmanCVError(
            "Each stratum has a baseline of its own, so there is no hazard ratio between strata. "
            "Use type='survival' or 'rmst'."
        )
    changing = any(own in names for names in used.values())
    if along == time and time not in given:
        events = fit_of(state).likelihood.sets.times
        given[time] = state.problem.axis.from_numbers(
            np.linspace(events[0], events[-1], RATIO_TIMES)
        )
    if changing and time not in given:
        raise _needs_a_time(time, "This hazard ratio changes with time")
    times = given.pop(time, None)
    if times is not None and along != time and vector_length(times) not in (None, 1):
        raise BregmanCVError(f"at must give {time!r} one value. Only along takes several.")
    if changing and along in (time, None):
        found = effects.contrast(
            state, change, reference, own, {**given, own: times}, scale, level, band
        )
        column = replace(found.varied[-1], variable=replace(found.varied[-1].variable, name=time))
        return Answer(found.table.rename(columns={own: time}), (*found.varied[:-1], column))
    given |= {own: times} if changing else {}
    if along in (time, None):
        change, reference, given = {**given, **change}, {**given, **reference}, {}
    found = effects.contrast(
        state,
        change,
        reference,
        None if along == time else along,
        given or None,
        scale,
        level,
        band,
    )
    return _at_all_times(state, found, time, times) if along == time else found


def _at_all_times(state: SurvivalState, found: Answer, name: str, given: Any) -> Answer:
    """Repeat hazard ratios that are constant."""
    column = _time_column(state, name, times := read_times(state, given))
    table = found.table.loc[found.table.index.repeat(len(times))].reset_index(drop=True)
    places = np.tile(np.arange(len(times)), len(found.table))
    table.insert(0, name, column.variable.take(places).series())
    return Answer(table, (*found.varied, column))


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


def _of_survival(
    state: SurvivalState,
    sides: list[Mapping[str, Any]],
    time: str,
    along: Any,
    by: Any,
    given: dict[str, Any],
    scale: str,
    level: float,
    band: str,
) -> Answer:
    """Standardise under one setting of columns, or take the difference between two."""
    level, band, columns = check_level(level), one_of("band", band, BANDS), data_columns(state)
    if time not in given and along != time:
        raise _needs_a_time(time, f"type={scale!r} needs a time")
    if by == along and by is not None:
        raise BregmanCVError(f"along and by both name {by!r}. Leave out by.")
    times = read_times(state, given.pop(time) if time in given else default_times(state, True))
    if len(times) > 1 and time not in (along, by):
        raise BregmanCVError(f"at must give {time!r} one value. Only along and by take several.")
    shared = effects._read(columns, given, "at")
    read = [effects._read(columns, side, "change or reference") for side in sides]
    effects._check_single(read[-1], "reference", "Put a sequence in change")
    varied = {name: read[0][name] for name in read[0] if vector_length(sides[0][name]) is not None}
    time_column = _time_column(state, time, times)
    for name, argument in ((by, "by"), (along or time, "along")):
        if name == time:
            varied[time] = time_column.variable
        elif name is not None:
            column = column_named(columns, name, argument)
            usual = column.levels if argument == "by" else lambda own=column: own.grid(0.0)
            varied[name] = shared[name] = shared[name] if name in shared else usual()
    effects._check_single(
        {n: v for n, v in shared.items() if n not in varied}, "at", "Only along and by take several"
    )
    if twice := [name for name in shared if any(name in side for side in read)]:
        raise BregmanCVError(f"{twice[0]!r} is set by along or at, and by change or reference too.")
    settings = [{**side, **shared} for side in read]
    estimate, se, critical = _averages(
        state, columns, settings, varied, time, times, scale, level, band
    )
    each_time = times[effects._crossed(varied).get(time, 0)]
    values = _with_limits(
        state, estimate, se, critical, each_time, "difference" if len(sides) > 1 else scale
    )
    names = [*BAND_COLUMNS, "pvalue"][: len(values)]
    return effects._answer({**columns, time: time_column}, varied, names, values)


def _averages(
    state: SurvivalState,
    columns: dict[str, Column],
    sides: list[Settings],
    varied: Settings,
    time: str,
    times: Floats,
    scale: str,
    level: float,
    band: str,
) -> tuple[Floats, Floats, Floats]:
    """Return the estimate, error and critical value of each combination of the `varied`."""
    baseline, covariance, restricted = (
        baseline_of(state),
        state.inference.covariance(),
        scale == "rmst",
    )
    steps = len(step_times(baseline, times, restricted)) + len(baseline.time.edges)
    (rows, shares), places = _population(state, steps), effects._crossed(varied)
    others = [name for name in varied if name != time]

    def average(side: Settings, answer: int) -> Average:
        own = {n: v.take(places[n][[answer]]) if varied.get(n) is v else v for n, v in side.items()}
        new, read = replay(
            state,
            set_rows(columns, own, rows, np.zeros(1, dtype=np.intp)) or pd.DataFrame(index=rows),
        )
        subjects = Subjects(cast(SurvivalProblem, new), read.strata, state.fit.estimates, baseline)
        return standardise(subjects, shares, times, restricted, covariance)

    found: dict[tuple[int, ...], Average] = {}
    answers = []
    for answer in range(len(next(iter(places.values())))):
        if (key := tuple(places[name][answer] for name in others)) not in found:
            first, *second = (average(side, answer) for side in sides)
            found[key] = first - second[0] if second else first
        answers.append((found[key], places[time][answer] if time in places else 0))
    whole = Average(
        *(
            np.array([vars(one)[f][at] for one, at in answers])
            for f in ("estimate", "loads", "noise")
        )
    )
    matrix, dof = whole.covariance(covariance), np.full(len(answers), state.inference.dof)
    critical, run = quantile(level, dof), len([*varied.values()][-1].values)
    for start in range(0, len(dof), run) if band == "simultaneous" else ():
        part = slice(start, start + run)
        critical[part] = joint_quantile(level, matrix[part, part], dof[part])
    return whole.estimate, np.sqrt(matrix.diagonal().clip(0.0)), critical


def _with_limits(
    state: SurvivalState, estimate: Floats, se: Floats, critical: Floats, times: Floats, kind: str
) -> list[Floats]:
    """Add limits that stay within what is possible, and to a difference its p-value."""
    from scipy.special import stdtr

    margin = critical * se
    if kind == "difference":
        ratio = np.abs(estimate) / np.maximum(se, 1e-150) * (se > 0)
        pvalue = 2 * stdtr(min(state.inference.dof, MANY), -ratio)
        return [estimate, se, estimate - margin, estimate + margin, pvalue]
    if kind == "rmst":
        return [estimate, se, (estimate - margin).clip(0.0), np.minimum(estimate + margin, times)]
    estimate = estimate.clip(1e-300, 1.0)
    return [estimate, se, *survival_limits(-np.log(estimate), margin / estimate)]
