"""Survival curves and cumulative incidences, for given rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...formula.tables.sources import open_table
from ...inference.bands import quantile
from ...model.problem import Problem
from ...survival.cohorts import Cohort
from ...survival.problem import SurvivalProblem
from ..predictions.estimable import inestimable_rows
from ..predictions.exclusion import with_stand_ins, without_terms
from ..predictions.new_rows import BAND_COLUMNS, Target, replay
from ..predictions.other_rows import at_any_time, terms_alone
from ..record import Fitted
from ..terms.support import warn_beyond_data
from .model import cohort_of, curve_errors, timed_model
from .times import time_index, warn_past_follow_up


def _of_rows(
    state: Fitted, target: Target, times: Floats, width: int, compute: Callable[[Cohort], Any]
) -> tuple[Floats, pd.Index]:
    """Compute (`width`, rows, times) for each row, whatever its own time.

    Return the rows' labels too. A row that has a missing value, or is inestimable, gets NaN.
    """
    data, excluded = target.data, target.excluded

    def of(rows: Problem, strata: Ints | None) -> Any:
        warn_past_follow_up(state, times, strata)
        return compute(cohort_of(state, _kept(state, terms_alone(rows, strata), excluded), strata))

    if data is None:
        fitted = state.problem
        strata = fitted.follow_up.strata if isinstance(fitted, SurvivalProblem) else None
        return np.array(of(fitted, strata)), state.all_rows().labels.copy()
    data = at_any_time(state, open_table(with_stand_ins(state, data, excluded)))
    new, rows = replay(state, data)
    for number, term in enumerate(new.terms):
        is_time = term.variables == (timed_model(state).time_name,)
        if not is_time and state.terms[number].label not in excluded:
            warn_beyond_data(state, number, term.indexes, term.block.columns)
    table = np.full((width, len(data), len(times)), np.nan)
    if rows.complete.any():
        table[:, rows.complete] = of(new, rows.strata)
        table[:, inestimable_rows(state, rows, data, True)] = np.nan
    return table, rows.labels.copy()


def _kept(state: Fitted, rows: Problem, excluded: frozenset[str]) -> Problem:
    """Leave out the excluded terms. The baseline holds a curve in time at its columns' means."""
    kept = without_terms(state, rows, excluded)
    terms = list(kept.terms)
    for number, term in enumerate(rows.terms):
        if state.in_time(number) and state.terms[number].label in excluded:
            zeros = tuple(0 * column for column in term.block.columns)
            terms[number] = replace(term, block=replace(term.block, columns=zeros))
    return replace(kept, terms=tuple(terms))


def _hazard_limits(hazard: Floats, margin: Floats) -> tuple[Floats, Floats]:
    """Return ``H exp(-m / H)`` and ``H exp(m / H)``: limits for a cumulative hazard, by its log."""
    factor = np.exp(np.minimum(margin / np.maximum(hazard, 1e-300), 100.0))
    return hazard / factor, hazard * factor


def survival_limits(hazard: Floats, margin: Floats) -> tuple[Floats, Floats]:
    """Return limits for survival, from those of the log cumulative hazard. They stay in [0, 1]."""
    lower, upper = _hazard_limits(hazard, margin)
    return np.exp(-upper), np.exp(-lower)


def risk_limits(risk: Floats, margin: Floats) -> tuple[Floats, Floats]:
    """Return limits for a risk F, from those of ``log(-log(1 - F))``."""
    risk = risk.clip(0.0, 1 - 1e-16)
    lower, upper = _hazard_limits(-np.log1p(-risk), margin / (1 - risk))
    return -np.expm1(-lower), -np.expm1(-upper)


def _long(table: Floats, labels: pd.Index, columns: Any, **labelled: pd.Index) -> pd.DataFrame:
    """Give each row of the data a run of rows, which the `labelled` columns tell apart."""
    run = pd.MultiIndex.from_product(list(labelled.values()), names=list(labelled))
    frame = pd.DataFrame(table.reshape(-1, len(columns)), labels.repeat(len(run)), columns)
    for name in labelled:
        frame.insert(0, name, run.get_level_values(name)[np.tile(np.arange(len(run)), len(labels))])
    return frame


def survival(state: Fitted, target: Target, given: Any) -> pd.DataFrame:
    """Return each row's survival, with a column for each time."""
    times, columns = time_index(state, given)
    hazards, labels = _of_rows(state, target, times, 1, lambda rows: [rows.by_row(times, None)])
    return pd.DataFrame(np.exp(-hazards[0]), index=labels, columns=columns)


def incidence(state: Fitted, target: Target, given: Any) -> pd.DataFrame:
    """Return a row for each row and `cause`, with a column for each time."""
    (times, columns), causes = time_index(state, given), pd.Index(state.family.outputs)

    def compute(rows: Cohort) -> list[Floats]:
        return [rows.by_row(times, number) for number in range(len(causes))]

    table, labels = _of_rows(state, target, times, len(causes), compute)
    return _long(table.swapaxes(0, 1), labels, columns, cause=causes)


def survival_with_limits(state: Fitted, target: Target, given: Any, level: float) -> pd.DataFrame:
    """Return survival with errors and limits, in a row for each row and time."""
    (times, shown), inference = time_index(state, given), state.inference

    def compute(rows: Cohort) -> tuple[Floats, ...]:
        hazard = rows.by_row(times, None)
        se = np.sqrt(rows.variances(times, None, curve_errors(state)).clip(0.0))
        limits = survival_limits(hazard, quantile(level, inference.dof) * se)
        return np.exp(-hazard), np.exp(-hazard) * se, *limits

    table, labels = _of_rows(state, target, times, len(BAND_COLUMNS), compute)
    return _long(table.transpose(1, 2, 0), labels, BAND_COLUMNS, time=shown)


def incidence_with_limits(state: Fitted, target: Target, given: Any, level: float) -> pd.DataFrame:
    """Return incidences with errors and limits, in a row for each row, cause and time."""
    (times, shown), inference = time_index(state, given), state.inference
    causes, width = pd.Index(state.family.outputs), len(BAND_COLUMNS)

    def compute(rows: Cohort) -> list[Floats]:
        found = []
        for number in range(len(causes)):
            risk = rows.by_row(times, number)
            se = np.sqrt(rows.variances(times, number, curve_errors(state)).clip(0.0))
            found += [risk, se, *risk_limits(risk, quantile(level, inference.dof) * se)]
        return found

    table, labels = _of_rows(state, target, times, width * len(causes), compute)
    table = table.reshape(len(causes), width, len(labels), len(times)).transpose(2, 0, 3, 1)
    return _long(table, labels, BAND_COLUMNS, cause=causes, time=shown)
