"""Predictions at new data: whole, or term by term."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats, ones
from ...errors import BregmanCVError, caller_namespace, warn
from ...formula import Columns, NewRows
from ...inference.bands import quantile
from ...local.auxiliary import local_linear
from ...model.problem import Problem
from ..state import FitState
from ..terms.support import warn_beyond_data
from .estimable import inestimable_rows
from .exclusion import excluding, with_stand_ins, without_terms
from .intervals import response_limits, response_weights

BAND_COLUMNS = ["estimate", "se", "lower", "upper"]


def replay(state: FitState, data: Any) -> tuple[Problem, NewRows]:
    """Run the formula on `data`. The problem holds its complete rows, and no response."""
    rows, fitted = state.recipe.apply(data, caller_namespace(), local_linear), state.problem
    unused = ones(int(rows.complete.sum()))

    def column(source: Columns, name: str) -> Floats:
        return source.values[source.names.index(name)]

    terms = []
    for number, term in enumerate(fitted.terms):
        columns = tuple(column(rows.columns[number], name) for name in term.block.names)
        block = replace(term.block, columns=columns)
        terms.append(replace(term, indexes=rows.indexes[number], block=block, weights=unused))
    made = dict(zip(state.recipe.random_labels(), rows.randoms, strict=True))
    randoms = (
        replace(term, codes=made[shown.label][0], column=made[shown.label][1])
        for term, shown in zip(fitted.randoms, state.randoms, strict=True)
    )
    constants = tuple(
        column(rows.constants if source < 0 else rows.columns[source], name)
        for source, name in zip(state.sources, fitted.constants.names, strict=True)
    )
    problem = replace(
        fitted,
        response=unused,
        weights=unused,
        offset=rows.offset,
        groups=None,
        serial=None,
        terms=tuple(terms),
        randoms=tuple(randoms),
        constants=replace(fitted.constants, columns=constants),
    )
    return problem, rows


def on_rows(
    state: FitState,
    data: Any,
    names: list[Any],
    compute: Callable[[Problem, Flags], Any],
    blank: bool = True,
) -> pd.DataFrame:
    """Compute some columns on the complete rows of `data`, and leave the others NaN.

    So are those that cannot be estimated, if `blank`.
    """
    if data is None:
        new, labels, complete = state.problem, state.labels, np.ones(len(state.labels), dtype=bool)
    else:
        new, rows = replay(state, data := with_stand_ins(state, data))
        labels, complete = rows.labels, rows.complete
        for number, term in enumerate(new.terms):
            if state.terms[number].label not in state.excluded:
                warn_beyond_data(state, number, term.indexes, term.block.columns)
    table = np.full((len(names), len(complete)), np.nan)
    if complete.any() or data is None:
        table[:, complete] = compute(without_terms(state, new), complete)
        if data is not None:
            lost = inestimable_rows(state, rows, data, blank)
            table[:, lost if blank else []] = np.nan
    return pd.DataFrame(table.T, index=labels.copy(), columns=names)


def _predictor(state: FitState, new: Problem, scale: str) -> Floats:
    predictor = state.fit.predictor if new is state.problem else state.fit.predict(new)
    if scale == "response":
        warn_beyond_bounds(state, predictor.min(), predictor.max())
    return predictor


def warn_beyond_bounds(state: FitState, least: float, greatest: float) -> None:
    """Warn if linear predictors reach means that the family cannot have."""
    family = state.problem.family
    if least < family.bounds[0] or greatest > family.bounds[1]:
        warn(
            f"The {family.link.name} link predicts some means that the {family.name} family "
            "cannot have. They were moved to the edge of its range; type='link' shows them."
        )


def predictions(state: FitState, data: Any, scale: str, blank: bool = True) -> pd.Series:
    """Predict every row of `data`. Unless `blank`, a dropped column's coefficient counts as 0."""
    transform = state.problem.family.mean if scale == "response" else np.positive
    frame = on_rows(
        state, data, ["prediction"], lambda new, _: transform(_predictor(state, new, scale)), blank
    )
    return frame["prediction"]


def with_limits(
    state: FitState, data: Any, scale: str, level: float, interval: str
) -> pd.DataFrame:
    """Predict every row of `data`, with errors and limits for its mean or for a new response."""
    family, inference = state.problem.family, state.inference
    if interval == "prediction" and scale == "link":
        raise BregmanCVError(
            "interval='prediction' is for a response, which has no scale of the link. Use "
            "type='response'."
        )

    def compute(new: Problem, complete: Flags) -> tuple[Floats, ...]:
        predictor = _predictor(state, new, scale)
        variance = inference.predictor_variance(new)
        if interval == "prediction":
            weights = response_weights(state, data, complete)
            limits = response_limits(state, new, weights, predictor, variance, level)
            return family.mean(predictor), *limits
        se = np.sqrt(variance)
        margin = se * quantile(level, inference.predictor_dof(new))
        if scale == "link":
            return predictor, se, predictor - margin, predictor + margin
        ends = np.sort([family.mean(predictor - margin), family.mean(predictor + margin)], axis=0)
        return family.mean(predictor), se * np.abs(family.slope(predictor)), *ends

    return on_rows(state, data, BAND_COLUMNS, compute)


def term_predictions(state: FitState, data: Any) -> pd.DataFrame:
    """Split each row's linear predictor between the terms, as `params` and `curves` report them."""
    estimates, places, owners = (
        state.fit.estimates,
        state.reported_places(),
        state.constant_owners(),
    )
    labels, names = [term.label for term in state.terms], state.term_names()
    if state.excluded:
        data = None if data is None else with_stand_ins(state, data)
        return term_predictions(excluding(state, ()), data).drop(columns=list(state.excluded))

    def compute(new: Problem, _: Flags) -> Floats:
        table = np.zeros((len(names), new.count))
        parts = dict(zip(names, table, strict=True))
        values = state.readout.constants @ estimates.constants
        for owner, place, value in zip(owners, places, values, strict=True):
            parts[owner] += value * new.constants.columns[place]
        for number, term in enumerate(new.terms):
            state.fit.add_term(number, new, parts[labels[number]])
            levels = state.readout.levels[number] @ estimates.constants
            parts[labels[number]] += sum(map(np.multiply, levels, term.block.columns))
        for label, random, effects in zip(
            state.randoms, new.randoms, estimates.effects, strict=True
        ):
            parts[label.label] += effects[random.codes] * random.loads
        for name, offset in state.offsets(new).items():
            parts[name] += offset
        return table

    return on_rows(state, data, names, compute)
