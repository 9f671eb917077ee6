"""Effects and contrasts of a survival model, in which time is one more column that can be set."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import BregmanCVError, one_of
from ..predictions import effects
from ..predictions.answers import Answer, Options
from ..predictions.columns import column_named, data_columns
from ..predictions.populations import Population
from ..predictions.scenarios import read_settings
from ..predictions.slopes import slopes_from
from ..record import Fitted
from .model import cox_model, event_times, timed_model
from .standardised import standardised, time_column
from .times import read_times, warn_past_follow_up

OF_SURVIVAL = ("survival", "rmst", "incidence")
# Whatever the response's time is called, this names it too, unless it is another column.
TIME = "time"
# Unless they are given, a hazard ratio is shown at this many times.
RATIO_TIMES = 100

EFFECTS = {
    "response": "adjusted relative hazard",
    "link": "adjusted log relative hazard",
    "survival": "standardised survival",
    "rmst": "restricted mean",
    "incidence": "standardised incidence",
}

CONTRASTS = {
    "link": "log hazard ratio",
    "ratio": "hazard ratio",
    "survival": "difference in survival",
    "rmst": "difference in restricted mean",
    "incidence": "difference in incidence",
}


def effect(
    state: Fitted, over: Population, along: Any, by: Any, at: Any, options: Options
) -> Answer:
    """Average survival, the restricted mean, or the relative hazard."""
    answer = _effect(state, over, along, by, at, options)
    bounds = (0.0, 1.02) if options.type in ("survival", "incidence") else answer.bounds
    return replace(_labelled(state, answer, EFFECTS[options.type]), bounds=bounds)


def contrast(
    state: Fitted,
    over: Population,
    change: Any,
    reference: Any,
    along: Any,
    at: Any,
    options: Options,
) -> Answer:
    """Return a hazard ratio or its log, or a difference in survival or in the restricted mean."""
    answer = _contrast(state, over, change, reference, along, at, options)
    return _labelled(state, answer, CONTRASTS[options.type])


def slopes(
    state: Fitted, over: Population, variable: Any, by: Any, along: Any, at: Any, options: Options
) -> Answer:
    """Average the slope of what `effect` averages."""
    answer = _slopes(state, over, variable, by, along, at, options)
    return replace(answer, label=f"change in {EFFECTS[options.type].removeprefix('adjusted ')}")


def _labelled(state: Fitted, answer: Answer, label: str) -> Answer:
    in_days = label.endswith("mean") and timed_model(state).axis.kind != "number"
    return replace(answer, label=label + " (days)" * in_days)


def _effect(
    state: Fitted, over: Population, along: Any, by: Any, at: Any, options: Options
) -> Answer:
    scale, time = (
        one_of("type", options.type, ("response", "link", *OF_SURVIVAL)),
        timed_model(state).time_name,
    )
    named, along, by = (along, by), _own_name(state, along), _own_name(state, by)
    given = _read_at(state, along, at)
    _check_estimated(state, [along, by])
    if scale in OF_SURVIVAL:
        _check_time(time, along, given, f"type={scale!r} needs a time")
        return _as_named(state, standardised(state, over, [{}], along, by, given, options), named)
    if time in (along, by):
        raise BregmanCVError(
            f"type={scale!r} leaves out the baseline hazard, so along {time!r} it means nothing. "
            "Use type='survival' or 'rmst', or contrast(..., type='ratio') for a hazard ratio."
        )
    if cox_model(state).proportional:
        given.pop(time, None)
    elif time not in given:
        raise BregmanCVError(
            f"This model's hazard ratios change with time. Give one, as in at={{{time!r}: 365}}."
        )
    return effects.effect(state, over, along, by, given or None, options)


def _contrast(
    state: Fitted,
    over: Population,
    change: Any,
    reference: Any,
    along: Any,
    at: Any,
    options: Options,
) -> Answer:
    scale, time = (
        one_of("type", options.type, ("link", "ratio", *OF_SURVIVAL)),
        timed_model(state).time_name,
    )
    named, along = (along,), _own_name(state, along)
    given = _read_at(state, along, at)
    _check_sides(state, change, reference)
    if scale in OF_SURVIVAL:
        _check_time(time, along, given, f"type={scale!r} needs a time")
        found = standardised(state, over, [change, reference], along, None, given, options)
        return _as_named(state, found, named)
    used = state.recipe.columns_used()
    moving = {label: names for label, names in used.items() if names & {*change, *reference}}
    _check_strata(moving)
    if along == time and time not in given:
        given[time] = _event_times(state)
    if any(time in names for names in moving.values()):
        _check_time(time, along, given, "This hazard ratio changes with time")
        found = effects.contrast(state, over, change, reference, along, given, options)
        return _as_named(state, found, named)
    times, other = given.pop(time, None), None if along == time else along
    found = effects.contrast(state, over, change, reference, other, given or None, options)
    return _as_named(state, _at_times(state, found, times) if along == time else found, named)


def _slopes(
    state: Fitted, over: Population, variable: Any, by: Any, along: Any, at: Any, options: Options
) -> Answer:
    scale, time = (
        one_of("type", options.type, ("response", "link", *OF_SURVIVAL)),
        timed_model(state).time_name,
    )
    named, along, by = (along, by), _own_name(state, along), _own_name(state, by)
    given, columns = _read_at(state, along, at), over.columns
    if isinstance(variable, str) and _own_name(state, variable) == time:
        raise BregmanCVError(
            f"{variable!r} is the outcome, and has no marginal effect. Name a predictor, and pass "
            f"along={variable!r} to see how its effect changes with time."
        )
    readers = column_named(columns, variable, "variable").readers
    _check_estimated(state, [variable])
    if scale in OF_SURVIVAL:
        _check_time(time, along or by, given, f"type={scale!r} needs a time")
        first, second = (None if name == time else name for name in (by, along))
        held = {name: one for name, one in given.items() if name != time}
        shared = read_settings(state, columns, first, second, held or None)[1]

        def differ(change: Any, reference: Any, steps: Any) -> Answer:
            sides = [change, reference]
            return standardised(state, over, sides, along, by, given, options, steps)

        return _as_named(state, slopes_from(differ, state, over, variable, shared), named)
    _check_strata(readers)
    if cox_model(state).proportional:
        if time in (along, by, *given):
            raise BregmanCVError(
                f"This model's hazards are proportional, so with type={scale!r} a slope is the "
                "same at all times. Leave out the time, or use type='survival' or 'rmst'."
            )
    elif by != time and (scale == "response" or readers & columns[time].readers):
        _check_time(time, along, given, "This slope changes with time")
    if along == time and time not in given:
        given[time] = _event_times(state)
    found = effects.slopes(state, over, variable, by, along, given or None, options)
    return _as_named(state, found, named)


def _check_strata(labels: Iterable[str]) -> None:
    if any(label.startswith("strata(") for label in labels):
        raise BregmanCVError(
            "Each stratum has a baseline of its own, so there is no hazard ratio between strata. "
            "Use type='survival' or 'rmst'."
        )


def _event_times(state: Fitted) -> Any:
    """Return an even grid from the first event to the last."""
    events = event_times(state)
    return timed_model(state).axis.from_numbers(
        np.linspace(events.min(), events.max(), RATIO_TIMES)
    )


def _own_name(state: Fitted, name: Any) -> Any:
    """Return the name of the response's time, if that is what is meant."""
    is_time = isinstance(name, str) and name == TIME and TIME not in data_columns(state)
    return timed_model(state).time_name if is_time else name


def _as_named(state: Fitted, found: Answer, names: tuple[Any, ...]) -> Answer:
    """Call time what the caller did."""
    time = timed_model(state).time_name
    if TIME not in names or _own_name(state, TIME) != time:
        return found
    varied = (
        replace(one, variable=replace(one.variable, name=TIME)) if one.name == time else one
        for one in found.varied
    )
    return replace(found, table=found.table.rename(columns={time: TIME}), varied=tuple(varied))


def _read_at(state: Fitted, along: Any, at: Any) -> dict[str, Any]:
    if isinstance(at, pd.DataFrame):
        at = {name: at[name].drop_duplicates() for name in at.columns}
    if isinstance(at, Mapping):
        return {_own_name(state, name): values for name, values in at.items()}
    if at is not None and not isinstance(along, str):
        raise BregmanCVError(
            "at gives the values of along. Name that column, or pass a dict such as {'time': 365}."
        )
    return {} if at is None else {along: at}


def _check_time(time: str, along: Any, given: dict[str, Any], why: str) -> None:
    if along != time and time not in given:
        raise BregmanCVError(
            f"{why}. Pass along={time!r}, or one time, as in at={{{time!r}: 365}}."
        )


def _check_sides(state: Fitted, change: Any, reference: Any) -> None:
    for side, argument in ((change, "change"), (reference, "reference")):
        if not isinstance(side, Mapping) or not (side or argument == "reference"):
            raise BregmanCVError(
                f"{argument} must be a dict from column to value, as in {{'x': 1}}, not {side!r}."
            )
        if timed_model(state).time_name in (_own_name(state, name) for name in side):
            raise BregmanCVError(
                f"Both sides share their time, so {argument} cannot set it. Use along= or at=."
            )
    _check_estimated(state, [*change, *reference])


def _check_estimated(state: Fitted, names: list[Any]) -> None:
    """Refuse a column whose every term was dropped, as one that is constant within strata is."""
    fitted = {*state.constant_terms, "offset"}
    fitted |= {one.label for one in state.terms} | {one.label for one in state.randoms}
    for column in (one for name, one in data_columns(state).items() if name in names):
        if not any(one in fitted or one.startswith("strata(") for one in column.readers):
            raise BregmanCVError(
                f"{column.name!r} was dropped from the model, so its effect is unknown. The notes "
                "of summary() say why."
            )


def _at_times(state: Fitted, found: Answer, given: Any) -> Answer:
    """Repeat hazard ratios that are constant."""
    column = time_column(state, times := read_times(state, given))
    warn_past_follow_up(state, times, None)
    table = found.table.loc[found.table.index.repeat(len(times))].reset_index(drop=True)
    places = np.tile(np.arange(len(times)), len(found.table))
    table.insert(0, column.name, column.variable.take(places).series())
    return replace(found, table=table, varied=(*found.varied, column))
