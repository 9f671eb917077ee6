"""Send a question to the code that answers it. Only a `Surv` needs its own, for its time."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import BregmanCVError, one_of
from .predictions import effects, rows
from .predictions.answers import Answer, Options, stacked
from .predictions.exclusion import excluded_terms
from .predictions.new_rows import Target
from .predictions.pairs import all_pairs
from .predictions.populations import Population, populations
from .predictions.several_slopes import set_columns, several_slopes
from .quality.error import PredictionError
from .quality.error import prediction_error as own_prediction_error
from .record import Fitted
from .refusals import lacking
from .survival import effects as survival_effects
from .survival import predictions as survival_predictions
from .survival.model import event_levels
from .terms.tables import check_level
from .validation.censored_table import censored_table
from .validation.errors import error_by_folds, error_on
from .validation.survival_table import survival_table
from .validation.table import refuse_times, validation_table


def effect(state: Fitted, along: Any, by: Any, at: Any, options: Options) -> Answer:
    """Average a quantity at each value of `along`, for each level of `by`."""
    ask = _effects(state, options).effect
    return _in_groups(state, options, lambda over: ask(state, over, along, by, at, options))


def contrast(
    state: Fitted, change: Any, reference: Any, along: Any, at: Any, options: Options
) -> Answer:
    """Average its difference between two settings."""
    ask, sides = _effects(state, options).contrast, (change, reference)
    return _in_groups(state, options, lambda over: ask(state, over, *sides, along, at, options))


def slopes(state: Fitted, variable: Any, by: Any, along: Any, at: Any, options: Options) -> Answer:
    """Average its derivative in a column, or in each of several."""
    ask = _effects(state, options).slopes

    def of_group(over: Population) -> Answer:
        def of_one(name: Any) -> Answer:
            return ask(state, over, name, by, along, at, options)

        if variable is None or isinstance(variable, list | tuple):
            return several_slopes(state, over, variable, of_one, set_columns(by, along, at))
        return of_one(variable)

    return _in_groups(state, options, of_group)


def pairwise(
    state: Fitted, column: Any, along: Any, at: Any, adjust: Any, options: Options
) -> Answer:
    """Average its difference between every two levels of a column."""
    ask = _effects(state, options).contrast

    def of_group(over: Population) -> Answer:
        def differ(change: Any, reference: Any, adjusted: Options) -> Answer:
            return ask(state, over, change, reference, along, at, adjusted)

        return all_pairs(differ, over, column, adjust, options)

    return _in_groups(state, options, of_group)


def _in_groups(state: Fitted, options: Options, answer: Callable[[Population], Answer]) -> Answer:
    groups, answers = [], []
    for over in populations(state, options.data, options.within):
        groups.append(over.group)
        answers.append(answer(over))
    labels = [
        replace(each[0], values=np.concatenate([one.values for one in each]))
        for each in zip(*groups, strict=True)
    ]
    if twice := [
        one.name for one in labels for other in answers[0].varied if one.name == other.name
    ]:
        raise BregmanCVError(
            f"{twice[0]!r} cannot both part the rows, by within=, and take several values in each. "
            "Leave out one of the two, or copy the column under another name and pass data=."
        )
    return stacked(answers, labels) if labels else answers[0]


def _effects(state: Fitted, options: Options) -> Any:
    _check_parameter(state, options)
    is_timed = _is_timed(state, options.type, survival_effects.OF_SURVIVAL)
    return survival_effects if is_timed or state.family.has_baseline else effects


def _check_parameter(state: Fitted, options: Options) -> None:
    if options.parameter is None:
        return
    if state.family.has_baseline:
        raise BregmanCVError("A Cox model has no parameters but its hazard. Leave out parameter=.")
    if _is_timed(state, options.type, survival_effects.OF_SURVIVAL):
        raise BregmanCVError(
            f"type={options.type!r} rests on every parameter. Leave out parameter=."
        )


def _is_timed(state: Fitted, kind: Any, kinds: Collection[str]) -> bool:
    """Tell whether one of some `kinds` of curve in time is asked for, and can be given."""
    if not (isinstance(kind, str) and kind in kinds):
        return False
    if not state.family.has_times:
        raise BregmanCVError(
            f"type={kind!r} is for a censored response. Write Surv({state.response_name}) ~ ..., "
            "or use type='response'."
        )
    if kind == "incidence" and not event_levels(state):
        raise BregmanCVError(
            "type='incidence' is for competing risks, whose event is a factor. With one kind of "
            "event, the risk is 1 less type='survival'."
        )
    return True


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
        ask = (
            survival_predictions.survival if kind == "survival" else survival_predictions.incidence
        )
        return ask(state, target, times)
    if kind == "parameters":
        check_rows_have_distributions(state)
    return rows.PREDICTIONS[kind](state, target)


def predict_frame(
    state: Fitted, data: Any, options: Options, interval: str, times: Any, exclude: Any
) -> pd.DataFrame:
    """Predict every row given, with errors and limits."""
    _check_parameter(state, options)
    is_survival = _is_survival(state, options.type, times, ("response", "link"))
    level, interval = (
        check_level(options.level),
        one_of("interval", interval, ("mean", "prediction")),
    )
    target = Target(data, excluded_terms(state, exclude, interval))
    if interval == "prediction":
        _check_new_response(state, options)
        return rows.for_new_responses(state, target, level)
    if is_survival and options.type == "incidence":
        return survival_predictions.incidence_with_limits(state, target, times, level)
    if is_survival:
        return survival_predictions.survival_with_limits(state, target, times, level)
    return rows.with_limits(state, target, options.type == "link", level, options.parameter)


def validate(state: Fitted, data: Any, times: Any) -> pd.DataFrame:
    """Measure the predictions of rows that were not seen."""
    if state.family.is_censored:
        return censored_table(state, data, times)
    return (survival_table if state.family.has_baseline else validation_table)(state, data, times)


def prediction_error(state: Fitted, method: Any, loss: Any, data: Any) -> PredictionError:
    """Estimate the loss on new responses, or measure it on new rows."""
    if not isinstance(method, str | None):
        raise BregmanCVError("method must be a name, such as 'kfold'. Pass new rows as data=.")
    if data is not None:
        if method is not None:
            raise BregmanCVError(
                f"method={method!r} estimates the error from the fitted rows, and data= measures "
                "it on others. Give one of the two."
            )
        return error_on(state, data, loss)
    if method == "kfold":
        return error_by_folds(state, loss)
    return own_prediction_error(state, method, loss)


def _is_survival(state: Fitted, kind: str, times: Any, kinds: Collection[str]) -> bool:
    if _is_timed(state, kind, ("survival", "incidence")):
        return True
    timed = ["survival"] * state.family.has_times + ["incidence"] * bool(event_levels(state))
    one_of("type", kind, (*kinds, *timed))
    if not timed:
        refuse_times(times)
    if times is not None:
        cure = " For a relative hazard at some time, put that time in the data."
        raise BregmanCVError(f"times= is for type='survival'.{cure * state.family.has_baseline}")
    return False


def _check_new_response(state: Fitted, options: Options) -> None:
    if state.family.is_quantile:
        state.family.check_distribution()
    check_rows_have_distributions(state)
    if state.family.has_baseline:
        raise lacking(
            state, "prediction interval", "type='survival' gives a new row's distribution."
        )
    if options.type != "response":
        raise BregmanCVError(
            "interval='prediction' is for a response, on its own scale and not that of the link "
            "or of survival. Use type='response'."
        )
    if options.parameter is not None or state.family.levels:
        raise BregmanCVError(
            "interval='prediction' is for a response of numbers, on its own scale. Leave out "
            "parameter=; for levels, predict() gives each one's probability."
        )
