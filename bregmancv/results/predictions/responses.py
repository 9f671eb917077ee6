"""The responses of other rows, coded as the fit coded its own."""

from typing import Any

import numpy as np

from ...arrays import Flags, Floats
from ...errors import BregmanCVError, caller_namespace
from ...families.densities.censored import Censored
from ...formula.new_responses import new_follow_up, new_responses
from ...formula.records import SurvivalDesign
from ...formula.tables.sources import open_table
from ...model.censored import check_limits
from ..record import Fitted
from ..survival.model import event_levels, timed_model


def times_of(state: Fitted, data: Any) -> tuple[SurvivalDesign, Floats, Flags]:
    """Read the times and the events of the rows that have them, and flag those rows."""
    reading = event_levels(state), state.family.is_censored
    times, events, present = new_follow_up(state.recipe.formula, data, caller_namespace(), *reading)
    if times.axis.kind != (fitted := timed_model(state).axis.kind):
        raise BregmanCVError(
            f"The time {times.stop_name!r} was fitted as a {fitted}, and here it is a "
            f"{times.axis.kind}. Give it in the same unit."
        )
    return times, events, present


def responses_of(state: Fitted, data: Any) -> tuple[Floats, Flags]:
    """Return each row's response or its limits, and flag the rows that have one."""
    family, table = state.family, open_table(data)
    if not isinstance(family, Censored):
        known = family.levels, state.positive_level
        values, present = new_responses(state.recipe.formula, table, caller_namespace(), *known)
        return values, present & ~np.isnan(values)
    times, events, present = times_of(state, table)
    limits = np.full((len(table), 3), np.nan)
    limits[present] = times.limits(events)
    check_limits(family, state.response_name, limits[present], table.labels[present])
    return limits, present
