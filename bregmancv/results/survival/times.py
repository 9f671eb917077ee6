"""The times at which a survival model is asked, and whether its data reach them."""

from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...errors import BregmanCVError, warn
from ...model.censored import CensoredProblem
from ..record import Fitted
from .model import baselines_of, event_times, timed_model

# Unless they are given, times are those of the events, or else so many that are evenly spaced.
MOST_TIMES = 200


def default_times(state: Fitted, even: bool) -> Any:
    """Return times that run to the last event, or without a baseline to the end of follow-up."""
    model = timed_model(state)
    if isinstance(model, CensoredProblem):
        times = np.linspace(0.0, model.last_time, MOST_TIMES + 1)
    elif len(times := event_times(state)) > MOST_TIMES or even:
        times = np.linspace(0.0, times[-1], MOST_TIMES + 1)
    return model.axis.from_numbers(times)


def read_times(state: Fitted, given: Any) -> Floats:
    """Read times since the start."""
    model = timed_model(state)
    times = model.axis.to_numbers(given, model.time_name)
    if not len(times) or not (np.isfinite(times) & (times >= 0)).all():
        raise BregmanCVError(
            f"The times must be finite values of {model.time_name!r}, none negative, and at least "
            f"one: {given!r}."
        )
    return times


def time_index(state: Fitted, given: Any) -> tuple[Floats, pd.Index]:
    """Return some times as numbers, and as they are shown."""
    given = default_times(state, even=False) if given is None else given
    times, axis = read_times(state, given), timed_model(state).axis
    as_given = axis.kind == "number" and np.asarray(given).dtype.kind in "iu"
    return times, pd.Index(np.ravel(given) if as_given else axis.from_numbers(times), name="time")


def warn_extrapolated(model: CensoredProblem, values: Floats, what: str) -> None:
    """Warn of times or quantiles that only the family's form reaches."""
    if model.has_survivors and (beyond := int((values > model.last_time * (1 + 1e-6)).sum())):
        warn(
            f"{beyond:,} of the {what} lie after the end of follow-up, at {model.last_time:.6g}"
            f"{' days' * (model.axis.kind != 'number')}. There they rest on the form of the "
            f"{model.family.name} family alone, which no limit allows for. Compare other families."
        )


def warn_past_follow_up(state: Fitted, times: Floats, strata: Ints | None) -> None:
    """Warn of times at which one of some rows' strata had nobody left at risk."""
    if isinstance(model := timed_model(state), CensoredProblem):
        return warn_extrapolated(model, times, "times")
    baseline, where = baselines_of(state)[0], ""
    ends = baseline.followed_to(strata)
    if not (beyond := int((times - baseline.rounding(times) > ends.min()).sum())):
        return
    if strata is not None:
        label, levels = state.recipe.strata()
        where = f" in the level {levels[strata[ends.argmin()]]!r} of {label}"
    days = " days" * (model.axis.kind != "number")
    warn(
        f"{beyond} of the times lie after the end of follow-up{where}, at {ends.min():.6g}{days}. "
        "No event was seen there, so survival is held at its last value, which is too high, and "
        "its limits and tests do not hold. Ask for earlier times."
    )
