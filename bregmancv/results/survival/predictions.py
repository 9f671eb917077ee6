"""Survival curves for given rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...errors import BregmanCVError, warn
from ...formula.tables.sources import open_table
from ...inference.bands import quantile
from ...model.problem import Problem
from ...survival.curves import Subjects, cumulative_hazards, hazard_variances
from ...survival.problem import SurvivalProblem
from ..predictions.estimable import inestimable_rows
from ..predictions.exclusion import with_stand_ins, without_terms
from ..predictions.new_rows import BAND_COLUMNS, Target, replay
from ..predictions.other_rows import at_any_time
from ..record import Fitted
from ..terms.support import warn_beyond_data
from .model import baseline_of, cox_influence, cox_model

# Unless they are given, times are those of the events, or else so many that are evenly spaced.
MOST_TIMES = 200


def default_times(state: Fitted, even: bool) -> Any:
    """Return times that run to the last event, as the data have them."""
    times = np.unique(baseline_of(state).times)
    if even or len(times) > MOST_TIMES:
        times = np.linspace(0.0, times[-1], MOST_TIMES + 1)
    return cox_model(state).axis.from_numbers(times)


def read_times(state: Fitted, given: Any) -> Floats:
    """Read times since the start."""
    model = cox_model(state)
    times = model.axis.to_numbers(given, model.time_name)
    if not len(times) or not (np.isfinite(times) & (times >= 0)).all():
        raise BregmanCVError(
            f"The times must be finite values of {model.time_name!r}, none negative, and at least "
            f"one: {given!r}."
        )
    return times


def warn_past_follow_up(state: Fitted, times: Floats, strata: Ints | None) -> None:
    """Warn of times at which one of some rows' strata had nobody left at risk."""
    baseline, where = baseline_of(state), ""
    ends = baseline.followed_to(strata)
    if not (beyond := int((times - baseline.rounding(times) > ends.min()).sum())):
        return
    if strata is not None:
        label, levels = state.recipe.strata()
        where = f" in the level {levels[strata[ends.argmin()]]!r} of {label}"
    days = " days" * (cox_model(state).axis.kind != "number")
    warn(
        f"{beyond} of the times lie after the end of follow-up{where}, at {ends.min():.6g}{days}. "
        "No event was seen there, so survival is held at its last value, which is too high, and "
        "its limits and tests do not hold. Ask for earlier times."
    )


def _of_rows(
    state: Fitted, target: Target, times: Floats, width: int, compute: Callable[[Subjects], Any]
) -> tuple[Floats, pd.Index]:
    """Compute (`width`, rows, times) for each row, whatever its own time.

    Return the rows' labels too. A row that has a missing value, or is inestimable, gets NaN.
    """
    problem, baseline, estimates = cox_model(state), baseline_of(state), state.estimates
    data, excluded = target.data, target.excluded

    def of(rows: Problem, strata: Ints | None) -> Any:
        warn_past_follow_up(state, times, strata)
        return compute(Subjects(_kept(state, rows, excluded), strata, estimates, baseline))

    if data is None:
        fitted = cox_influence(state).likelihood.problem
        return np.array(of(fitted, fitted.follow_up.strata)), state.all_rows().labels.copy()
    data = at_any_time(state, open_table(with_stand_ins(state, data, excluded)))
    new, rows = replay(state, data)
    for number, term in enumerate(new.terms):
        if term.variables != (problem.time_name,) and state.terms[number].label not in excluded:
            warn_beyond_data(state, number, term.indexes, term.block.columns)
    table = np.full((width, len(data), len(times)), np.nan)
    if rows.complete.any():
        table[:, rows.complete] = of(new, rows.strata)
        table[:, inestimable_rows(state, rows, data, True)] = np.nan
    return table, rows.labels.copy()


def _kept(state: Fitted, rows: Problem, excluded: frozenset[str]) -> SurvivalProblem:
    """Leave out the excluded terms. The baseline holds a curve in time at its columns' means."""
    kept = without_terms(state, rows, excluded)
    terms = list(kept.terms)
    for number, term in enumerate(rows.terms):
        if state.in_time(number) and state.terms[number].label in excluded:
            zeros = tuple(0 * column for column in term.block.columns)
            terms[number] = replace(term, block=replace(term.block, columns=zeros))
    return cast(SurvivalProblem, replace(kept, terms=tuple(terms)))


def survival_limits(hazard: Floats, margin: Floats) -> tuple[Floats, Floats]:
    """Return limits for survival, from those of the log cumulative hazard. They stay in [0, 1]."""
    factor = np.exp(np.minimum(margin / np.maximum(hazard, 1e-300), 100.0))
    return np.exp(-hazard * factor), np.exp(-hazard / factor)


def time_index(state: Fitted, given: Any) -> tuple[Floats, pd.Index]:
    given = default_times(state, even=False) if given is None else given
    times, axis = read_times(state, given), cox_model(state).axis
    as_given = axis.kind == "number" and np.asarray(given).dtype.kind in "iu"
    return times, pd.Index(np.ravel(given) if as_given else axis.from_numbers(times), name="time")


def survival(state: Fitted, target: Target, given: Any) -> pd.DataFrame:
    """Return each row's survival, with a column for each time."""
    times, columns = time_index(state, given)
    hazards, labels = _of_rows(
        state, target, times, 1, lambda subjects: [cumulative_hazards(subjects, times)]
    )
    return pd.DataFrame(np.exp(-hazards[0]), index=labels, columns=columns)


def survival_with_limits(state: Fitted, target: Target, given: Any, level: float) -> pd.DataFrame:
    """Return the same with errors and limits, in a row for each row and time."""
    (times, shown), inference = time_index(state, given), state.inference

    def compute(subjects: Subjects) -> tuple[Floats, ...]:
        hazard = cumulative_hazards(subjects, times)
        se = np.sqrt(hazard_variances(subjects, times, inference.covariance()).clip(0.0))
        limits = survival_limits(hazard, quantile(level, inference.dof) * se)
        return np.exp(-hazard), np.exp(-hazard) * se, *limits

    table, labels = _of_rows(state, target, times, len(BAND_COLUMNS), compute)
    frame = pd.DataFrame(table.reshape(len(table), -1).T, labels.repeat(len(times)), BAND_COLUMNS)
    frame.insert(0, "time", shown.take(np.tile(np.arange(len(times)), len(labels))))
    return frame
