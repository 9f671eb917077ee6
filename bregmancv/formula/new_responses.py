"""The response of new rows."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Flags, Floats
from ..errors import BregmanCVError, warn
from .columns.evaluation import Sample
from .columns.levels import read_levels
from .columns.response import read_response
from .extensions import serial_of
from .records import SerialDesign, SurvivalDesign
from .sides import Side, read_side
from .surv import events_of, survival_of
from .tables.coercion import listing, unseen_level
from .tables.rows import complete_rows, no_complete_rows
from .tables.sources import Table, open_table
from .text.expressions import Expression
from .text.parser import own_functions, parse

# The share of its size by which a made-up value lies beyond the others.
NUDGE = 1e-3


def new_responses(
    formula: str, data: Any, context: Mapping[str, Any], levels: Sequence[Any], positive: str | None
) -> tuple[Floats, Flags]:
    """Code each row's response as the fit did, by its `levels` or its `positive` one.

    Also flag the rows that have one. The others have NaN.
    """
    table, sides = open_table(data), parse(formula, own_functions(context)).response
    left = read_side(sides, table, context)
    needs, bound = left.needs(True), [left.bound[side] for side in sides]
    present, found = complete_rows(needs.present, table, "drop"), np.full(len(table), np.nan)

    def coded(sample: Sample) -> Floats:
        if not levels and positive in (None, "True"):
            return read_response(bound, sample).values
        response = read_levels(bound, sample)
        assert response.levels is not None
        own = response.levels.values
        if not levels:
            if len(others := [one for one in own if str(one) != positive]) > 1:
                raise BregmanCVError(
                    f"The response {response.name!r} was fitted as {positive!r} against one other "
                    f"level, and here it has {listing(others)} beside that. Recode it."
                )
            return np.array([str(one) == positive for one in own], float)[
                response.values.astype(int)
            ]
        places = pd.Index(levels, dtype=object).get_indexer(pd.Index(own, dtype=object))
        if places.min() < 0:
            raise unseen_level(response.name, own[int(places.argmin())], list(levels))
        return places[response.values.astype(int)].astype(float)

    if len(rows := np.flatnonzero(present)):
        sample = left.sample(needs, rows, len(rows))
        found[rows] = coded(sample)
        if _reads_other_rows(coded, sample, found[rows]):
            raise BregmanCVError(
                f"The response {sides[0].label} depends on the other rows, so on new data it is "
                "not what was fitted. Make it a column of the data, and fit again."
            )
        if _reads_codes(coded, sample, found[rows]):
            warn(
                f"The response {sides[0].label} numbers its categories by the list in the new "
                "data. That is wrong unless the list is the fitted one, unused categories included."
            )
    return found, present


def new_follow_up(
    formula: str, data: Any, context: Mapping[str, Any], levels: tuple[Any, ...], signed: bool
) -> tuple[SurvivalDesign, Floats, Flags]:
    """Read the times and the events of the rows that have them, and flag those rows.

    Causes are coded by the fit's `levels`.
    """
    table, parsed = open_table(data), parse(formula, own_functions(context))
    surv = parsed.survival
    assert surv is not None
    left, present, sample = _complete_side(parsed.response, table, context, surv.open_ended)
    labels = table.labels[present]
    events = events_of(surv, left, sample, labels, levels).values
    return (
        survival_of(surv, left.bound, sample, events, (None, []), labels, signed),
        events,
        present,
    )


def new_serial(formula: str, data: Any, context: Mapping[str, Any]) -> SerialDesign:
    """Read the times and the series of `ar1`."""
    table, term = open_table(data), parse(formula, own_functions(context)).serial
    assert term is not None
    left, present, sample = _complete_side([term.time, *term.series], table, context)
    if not present.all():
        raise BregmanCVError(f"{term.label} is missing in {(~present).sum():,} rows. Drop them.")
    return serial_of(term, left.bound, sample, table.labels)


def _complete_side(
    expressions: Sequence[Expression],
    table: Table,
    context: Mapping[str, Any],
    open_ended: Sequence[Expression] = (),
) -> tuple[Side, Flags, Sample]:
    side = read_side(expressions, table, context)
    needs = side.needs(True, open_ended)
    if not (present := complete_rows(needs.present, table, "drop")).any():
        raise no_complete_rows(needs.present, table)
    return side, present, side.sample(needs, np.flatnonzero(present), int(present.sum()))


def _reads_codes(coded: Callable[[Sample], Floats], sample: Sample, alone: Floats) -> bool:
    """Tell whether the rows' values change once a category is listed before theirs."""
    variables = {
        use: replace(column, levels=("", *column.levels), values=column.values + 1)
        if column.has_levels
        else column
        for use, column in sample.variables.items()
    }
    with suppress(BregmanCVError):
        return not np.array_equal(coded(replace(sample, variables=variables)), alone)
    return False


def _reads_other_rows(coded: Callable[[Sample], Floats], sample: Sample, alone: Floats) -> bool:
    """Tell whether the rows' values change once smaller or larger ones are set before them.

    Parts of the rows would not show that: one row is its own maximum.
    """
    count = sample.length
    for side in (-1, 1):
        rows = np.r_[np.full(count, count - 1 if side > 0 else 0), :count]
        variables = {use: variable.take(rows) for use, variable in sample.variables.items()}
        for use, variable in variables.items():
            if variable.kind == "number":
                end = side * np.fmax.reduce(side * variable.values)
                values = np.r_[
                    np.full(count, end + side * NUDGE * (abs(end) or 1)), variable.values[count:]
                ]
                variables[use] = replace(variable, values=values)
        lags = {text: lag.take(rows) for text, lag in sample.lags.items()}
        # A value that the response cannot take gives no verdict.
        with suppress(BregmanCVError):
            if not np.allclose(coded(Sample(2 * count, variables, lags))[count:], alone, 1e-9, 0):
                return True
    return False
