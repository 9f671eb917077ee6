"""Predictions for rows: means, linear predictors, parameters or terms, and their limits."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from ...arrays import Floats, ones
from ...families.conditional import scale_parameter
from ...inference.bands import quantile
from ...inference.errors import Errors
from ...inference.quantities import RowQuantity
from ...model.terms import written_loads
from ..quality.likelihood import scatter
from ..record import Fitted
from ..terms.randoms import level_effects
from .asked import asked
from .exclusion import with_stand_ins
from .intervals import response_limits, response_weights, row_weights
from .mixtures import mixed_limits
from .new_rows import BAND_COLUMNS, Evaluated, Target, on_rows, warn_beyond_bounds


def means(state: Fitted, target: Target) -> Any:
    """Predict the mean or, for levels, each one's probability."""
    family = state.family

    def compute(rows: Evaluated) -> Floats:
        warn_beyond_bounds(state, rows.predictors[0].min(), rows.predictors[0].max())
        return np.atleast_2d(family.expectation(rows.predictors))

    frame = on_rows(state, target, list(family.outputs) or ["prediction"], compute)
    return frame if family.outputs else frame["prediction"]


def links(state: Fitted, target: Target) -> Any:
    """Predict the linear predictors that have formulas: a frame, unless there is only one."""
    family, numbers = state.family, state.family.modelled
    if family.is_quantile:
        return means(state, target)
    by_level = bool(family.levels) and not family.has_thresholds
    names = list(family.levels[1:]) if by_level else [family.parameters[n].name for n in numbers]
    if family.has_baseline and family.outputs:
        by_level, names = True, list(family.outputs)
    frame = on_rows(state, target, names, lambda rows: [rows.predictors[n] for n in numbers])
    return frame if by_level or len(names) > 1 else frame.iloc[:, 0].rename("prediction")


def parameters(state: Fitted, target: Target) -> pd.DataFrame:
    """Predict each parameter that can have a formula, and a GLM's scale, in their natural units."""
    family, numbers = state.family, state.family.modelled
    if not family.levels:
        family.check_distribution()
    has_scale = family.is_glm and scale_parameter(state.model.glm, ones(1), 1.0) is not None

    def compute(rows: Evaluated) -> list[Any]:
        values: list[Any] = [family.range_of(n).mean(rows.predictors[n]) for n in numbers]
        if has_scale:
            weights = ones(1) if family.fixed_scale else row_weights(state, target, rows)
            values.append(scale_parameter(state.model.glm, weights, scatter(state).dispersion))
        return values

    names = [family.parameters[number].name for number in numbers] + ["scale"] * has_scale
    return on_rows(state, target, names, compute)


def terms(state: Fitted, target: Target) -> pd.DataFrame:
    """Split the linear predictors between the terms, as `params` and `curves` report them."""
    estimates, names, data = state.estimates, state.term_names(), target.data
    owners = list(zip(state.constant_owners(), state.reported_places(), strict=True))
    # Cox's constants are centred, and have no intercept to make up for that.
    numbers = range(len(state.model.predictors) * state.family.has_baseline)
    centring = [f"{state.family.prefix(number)}Intercept" for number in numbers]

    def compute(rows: Evaluated) -> Floats:
        new = rows.problem
        table = np.zeros((len(centring + names), new.count))
        parts = dict(zip(centring + names, table, strict=True))
        for name, own in zip(centring, new.predictors, strict=False):
            parts[name] -= own.basis.shift @ own.basis.to_raw() @ estimates.constants[own.constants]
        for (owner, place), value in zip(
            owners, state.readout.constants @ estimates.constants, strict=True
        ):
            parts[owner] += value * new.constants.columns[place]
        for number, (label, term) in enumerate(zip(state.terms, new.terms, strict=True)):
            state.equation.add_term(number, new, parts[label.label])
            levels = state.readout.levels[number] @ estimates.constants
            parts[label.label] += sum(map(np.multiply, levels, term.block.columns))
        each = state.randoms, new.randoms, level_effects(state), written_loads(new.randoms)
        for shown, random, effects, loads in zip(*each, strict=False):
            parts[shown.label] += effects[random.codes] * loads
        for number, name in state.offset_names().items():
            parts[name] += cast(Floats, new.offset_of(number))
        return table

    whole = Target(None if data is None else with_stand_ins(state, data, target.excluded))
    return on_rows(state, whole, centring + names, compute).drop(columns=list(target.excluded))


PREDICTIONS = {"response": means, "link": links, "terms": terms, "parameters": parameters}


def with_limits(
    state: Fitted, target: Target, on_link: bool, level: float, parameter: Any
) -> pd.DataFrame:
    """Predict with errors and limits. For levels, each row has a row for each."""
    each = asked(state, parameter, on_link)

    def compute(rows: Evaluated) -> Floats:
        if not on_link:
            warn_beyond_bounds(state, rows.predictors[0].min(), rows.predictors[0].max())
        return np.vstack([_band(state.inference, rows, one.quantity, level) for one in each])

    wide = on_rows(state, target, BAND_COLUMNS * len(each), compute)
    if each[0].level is None:
        return wide
    table = wide.to_numpy().reshape(-1, len(BAND_COLUMNS))
    frame = pd.DataFrame(table, wide.index.repeat(len(each)), BAND_COLUMNS)
    frame.insert(0, state.family.output_name, [one.level for one in each] * len(wide))
    return frame


def _band(errors: Errors, rows: Evaluated, quantity: RowQuantity, level: float) -> Floats:
    estimate, slopes = quantity.evaluate(rows.predictors)
    # A function of one predictor has that predictor's limits, even where its own slope vanishes.
    number, scale = quantity.predictor, quantity.scale
    through = slopes if number is None else {number: np.ones(1)}
    se = np.sqrt(errors.predictor_variance(rows.problem, through))
    margin = se * quantile(level, errors.predictor_dof(rows.problem, through))
    if number is None or quantity.on_link:
        return np.array([estimate, se, *quantity.limits(estimate, margin)])
    ends = scale.mean(rows.predictors[number] + np.array([-margin, margin]))
    return np.array([estimate, se * np.abs(slopes[number]), *np.sort(ends, axis=0)])


def for_new_responses(state: Fitted, target: Target, level: float) -> pd.DataFrame:
    """Predict with the spread and the limits of a new response."""

    def compute(rows: Evaluated) -> Sequence[Floats]:
        new, predictor = rows.problem, rows.predictors[0]
        warn_beyond_bounds(state, predictor.min(), predictor.max())
        if not state.family.is_glm:
            limits = mixed_limits(state, rows, ones(new.count), level)
            return state.family.expectation(rows.predictors), *limits
        weights = response_weights(state, target.data, rows.complete)
        return state.model.glm.mean(predictor), *response_limits(state, rows, weights, level)

    return on_rows(state, target, BAND_COLUMNS, compute)
