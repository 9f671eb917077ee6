"""Read new data as the fitted rows were read."""

import numpy as np

from ...arrays import Flags, Ints
from ...errors import warn
from ..columns.binding import Input
from ..columns.evaluation import Sample
from ..columns.missing import needs_of
from ..columns.predictors import RightSide
from ..tables.coercion import around_gaps, conform, conform_groups
from ..tables.histories import read_history, rows_without_history
from ..tables.rows import complete_rows, positions_of
from ..tables.sources import Table
from ..tables.variables import Variable, read_variable


def read_new_rows(table: Table, right: RightSide, fitted: Sample) -> tuple[Flags, Sample | None]:
    """Flag the rows that can be predicted, and give them the fit's kinds. There may be none."""
    fixed = right.inputs(right.parsed.fixed())
    wanted = fixed | _random_inputs(right, table)
    slopes = right.inputs(e for term in right.parsed.randoms for e in term.effects.factors)
    given = {
        use: read_like(table, use, like) for use, like in fitted.variables.items() if use in wanted
    }

    for use in (use for use in given if use.history):
        _warn_of_short_history(given[use])

    def conformed(use: Input, rows: Ints | None = None) -> Variable:
        only_groups, like = use.verbatim and use not in fixed | slopes, fitted.variables[use]
        convert = conform_groups if only_groups else conform
        return around_gaps(lambda new: convert(new, like), given[use].take(rows), like)

    known = [bound for bound in right.bound.values() if set(bound.inputs.values()) <= wanted]
    dropping = bool(fitted.lags) or not all(new.surely_complete() for new in given.values())
    needs = needs_of(known, given, conformed, dropping)
    complete = complete_rows(needs.present, table, "drop")
    if not complete.any():
        return complete, None
    rows = positions_of(complete)
    variables = {use: conformed(use, rows) for use in given}
    lags = {text: lag.take(rows) for text, lag in needs.lags.items()}
    return complete, Sample(int(np.count_nonzero(complete)), variables, lags)


def read_like(table: Table, use: Input, fitted: Variable) -> Variable:
    """Read a column, or make its history with the step that the fit had."""
    name = use.key if use.key in table.keys else use.name
    column = read_variable(table.column(name), use.name, as_labels=use.verbatim)
    return column if use.history is None else read_history(table, column, use.history, fitted.step)


def _warn_of_short_history(history: Variable) -> None:
    if lost := rows_without_history(history):
        count, width = history.values.shape
        warn(
            f"{lost:,} of the {count:,} rows lack the {width - 1} earlier values of "
            f"{history.name!r}, so they cannot be predicted. Pass the rows before them too. For "
            f"{history.name!r} held at one value, call effect({history.name!r})."
        )


def _random_inputs(right: RightSide, table: Table) -> set[Input]:
    """A random term needs its columns only if the new data has its grouping."""

    def present(uses: set[Input]) -> bool:
        return all(use.name in table.keys for use in uses)

    wanted: set[Input] = set()
    for term in right.parsed.randoms:
        for slope in term.slopes:
            grouping, columns = right.inputs(term.grouping), right.inputs(slope)
            if present(grouping):
                wanted |= grouping | columns
            elif present(columns):
                wanted |= columns
    return wanted
