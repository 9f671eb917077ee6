"""Send a question to the code that answers it. Only Cox's model needs its own, for its time."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from ..errors import BregmanCVError, one_of
from .predictions import effects, rows
from .predictions.answers import Answer, Options
from .predictions.exclusion import excluded_terms
from .predictions.new_rows import Target
from .record import Fitted
from .refusals import lacking
from .survival import effects as cox_effects
from .survival import predictions as cox_predictions
from .terms.tables import check_level


def effect(state: Fitted, along: Any, by: Any, at: Any, options: Options) -> Answer:
    """Average a quantity at each value of `along`, for each level of `by`."""
    return _effects(state, options).effect(state, along, by, at, options)


def contrast(
    state: Fitted, change: Any, reference: Any, along: Any, at: Any, options: Options
) -> Answer:
    """Average its difference between two settings."""
    return _effects(state, options).contrast(state, change, reference, along, at, options)


def slopes(state: Fitted, variable: Any, by: Any, along: Any, at: Any, options: Options) -> Answer:
    """Average its derivative in a column."""
    return _effects(state, options).slopes(state, variable, by, along, at, options)


def _effects(state: Fitted, options: Options) -> Any:
    _check_parameter(state, options.parameter)
    return cox_effects if state.family.has_baseline else effects


def _check_parameter(state: Fitted, parameter: Any) -> None:
    if state.family.has_baseline and parameter is not None:
        raise BregmanCVError("A Cox model has no parameters but its hazard. Leave out parameter=.")


def check_rows_have_distributions(state: Fitted) -> None:
    """Refuse what would read a sampling weight as its row's precision."""
    if state.cov_type == "survey" and state.family.is_glm:
        raise BregmanCVError(
            "Under survey=, one formula describes the mean alone. For quantiles, z-scores, "
            "parameters or prediction intervals, give the spread a formula too, as in ['y ~ x', "
            "'scale ~ 1']."
        )


def predict(state: Fitted, data: Any, kind: str, times: Any, exclude: Any) -> Any:
    """Predict every row given."""
    target = Target(data, excluded_terms(state, exclude))
    kinds = ("response", "link", "terms") if state.family.has_baseline else rows.PREDICTIONS
    if _is_survival(state, kind, times, kinds):
        return cox_predictions.survival(state, target, times)
    if kind == "parameters":
        check_rows_have_distributions(state)
    return rows.PREDICTIONS[kind](state, target)


def predict_frame(
    state: Fitted, data: Any, options: Options, interval: str, times: Any, exclude: Any
) -> pd.DataFrame:
    """Predict every row given, with errors and limits."""
    _check_parameter(state, options.parameter)
    is_survival = _is_survival(state, options.type, times, ("response", "link"))
    level, interval = (
        check_level(options.level),
        one_of("interval", interval, ("mean", "prediction")),
    )
    target = Target(data, excluded_terms(state, exclude, interval))
    if interval == "prediction":
        _check_new_response(state, options)
        return rows.for_new_responses(state, target, level)
    if is_survival:
        return cox_predictions.survival_with_limits(state, target, times, level)
    return rows.with_limits(state, target, options.type == "link", level, options.parameter)


def _is_survival(state: Fitted, kind: str, times: Any, kinds: Collection[str]) -> bool:
    if not state.family.has_baseline:
        one_of("type", kind, kinds)
        if times is not None:
            raise BregmanCVError("times= is for a model of a Surv() response. Leave it out.")
        return False
    wanted = one_of("type", kind, (*kinds, "survival")) == "survival"
    if times is not None and not wanted:
        raise BregmanCVError(
            "times= is for type='survival'. For a relative hazard at some time, put that time in "
            "the data."
        )
    return wanted


def _check_new_response(state: Fitted, options: Options) -> None:
    check_rows_have_distributions(state)
    if state.family.has_baseline:
        raise lacking(
            state, "prediction interval", "type='survival' gives a new row's distribution."
        )
    if options.type == "link":
        raise BregmanCVError(
            "interval='prediction' is for a response, which has no scale of the link. Use "
            "type='response'."
        )
    if options.parameter is not None or state.family.levels:
        raise BregmanCVError(
            "interval='prediction' is for a response of numbers, on its own scale. Leave out "
            "parameter=; for levels, predict() gives each one's probability."
        )
