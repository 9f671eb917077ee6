"""Evaluate a `Surv` response."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, ones
from ..errors import BregmanCVError
from .columns.binding import Bound, Input
from .columns.causes import as_fitted_causes, read_causes
from .columns.evaluation import Sample, as_variable, evaluate
from .columns.groupings import level_of
from .columns.r_functions import Categorical
from .columns.response import Response
from .columns.survival import check_entry, interval_ends, read_events, time_axis, where
from .records import SurvivalDesign
from .sides import Side
from .tables.variables import Cell, Variable
from .text.survival import SurvivalResponse

# An expression that has one of these words makes its own gaps on purpose.
_MAKES_GAPS = re.compile(r"\b(NA|NaN|nan|None|where|mask|replace)\b")


def time_variable(bound: Bound, sample: Sample, gaps: bool = False) -> Variable:
    """Evaluate a time, or an event."""
    value = evaluate(bound, sample, {})
    if isinstance(value, Categorical):
        raise bound.expression.place.error(
            "A time is not a factor, and an event is not coded by C(). Leave out C(). For "
            "competing risks, write factor(cause, levels=[...])."
        )
    return as_variable(value, bound, sample, gaps=gaps)


def _limit(bound: Bound, sample: Sample, labels: pd.Index) -> Variable:
    """Evaluate an interval's end. The log of a negative number must not pass for an open one."""
    limit = time_variable(bound, sample, gaps=True)
    given = [sample.variables[use].missing() for use in bound.inputs.values()]
    undefined = limit.missing() & ~np.any(given, axis=0)
    if undefined.any() and not _MAKES_GAPS.search(bound.expression.written):
        raise BregmanCVError(
            f"{limit.name!r} is undefined {where(undefined, labels)}. Correct those rows. For an "
            "open end, make the value missing in the data."
        )
    return limit


def events_of(
    surv: SurvivalResponse,
    left: Side,
    sample: Sample,
    labels: pd.Index,
    fitted: tuple[Any, ...] = (),
) -> Response:
    """Read which rows end in an event, or in which cause. New rows take the `fitted` levels."""
    if surv.event is None or surv.open_ended:
        return Response(surv.label, ones(sample.length))
    event = time_variable(bound := left.bound[surv.event], sample)
    if fitted:
        return as_fitted_causes(surv.label, event, fitted)
    if event.has_levels and surv.type == "right":
        return read_causes(surv.label, event, bound, sample)
    column = left.columns.get(Input(surv.event.label, False))
    return Response(surv.label, read_events(event, column, labels))


def survival_of(
    surv: SurvivalResponse,
    bound: Mapping[Any, Bound],
    sample: Sample,
    events: Floats,
    strata: tuple[Ints | None, list[Cell]],
    labels: pd.Index,
    signed: bool,
) -> SurvivalDesign:
    """Read the times of a censored response. Unless they are `signed`, none may be negative."""
    entry = [] if surv.start is None else [time_variable(bound[surv.start], sample)]
    limits = [_limit(bound[one], sample, labels) for one in surv.open_ended]
    limits = limits or [time_variable(bound[surv.stop], sample)]
    axis, ends = time_axis(entry + limits, labels, signed or surv.type != "right"), None
    if surv.open_ended:
        ends = interval_ends(limits[0], limits[1], axis, labels)
        stops = np.where(np.isfinite(ends[1]), ends[1], ends[0])
    else:
        stops = axis.measure(limits[0])
    if surv.type == "left":
        ends = np.array([np.where(events, stops, -np.inf), stops])
    starts = axis.measure(entry[0]) if entry else None
    if starts is not None:
        check_entry(entry[0].name, limits[-1].name, axis, starts, stops, labels)
    return SurvivalDesign(
        start=starts,
        stop=stops,
        start_name=None if surv.start is None else surv.start.label,
        stop_name=surv.stop.label,
        axis=axis,
        strata=strata[0],
        strata_levels=tuple(map(level_of, strata[1])),
        ends=ends,
        outcome_names=tuple(one.label for one in surv.open_ended or [surv.stop]),
    )
