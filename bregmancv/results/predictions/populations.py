"""The rows that an effect is averaged over: the fitted ones or others, and all or some."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Ints
from ...errors import BregmanCVError
from ...formula.tables.coercion import around_gaps, conform, listing
from ...formula.tables.sources import Table, open_table
from ...formula.tables.variables import Variable, cross, read_variable
from ...inference.averages import AveragedRows
from ..record import Fitted
from .columns import Column, data_columns
from .other_rows import read_rows

MOST_GROUPS = 500


@dataclass(frozen=True, eq=False)
class Population:
    """Some rows, and the columns that the model reads in them."""

    rows: AveragedRows
    variables: dict[str, Variable]
    # Those columns in the fitted rows, from which come the default values of a setting.
    columns: dict[str, Column]
    # If the rows are one group, the columns that define it, each with its one value.
    group: tuple[Variable, ...] = ()

    @property
    def count(self) -> int:
        """The number of rows."""
        return self.rows.problem.count

    def set_rows(
        self,
        settings: Mapping[str, Variable],
        rows: Ints,
        which: Ints,
        steps: Mapping[str, Any] | None = None,
    ) -> dict[str, pd.Series]:
        """Return a table of some `rows` under each setting in turn, plus any `steps`."""
        table = {}
        for name, variable in {**self.variables, **settings}.items():
            if name in settings:
                values = variable.values[which].repeat(len(rows))
            else:
                values = np.tile(variable.values[rows], len(which))
            values = values + steps[name] if steps and name in steps else values
            # Codes are read far sooner than strings.
            kind = "category" if variable.has_levels else variable.kind
            table[name] = replace(variable, values=values, kind=kind).series()
        return table


def fitted_population(state: Fitted) -> Population:
    """Return the rows that were fitted, or the sample that stands for them."""
    if state.rows is None:
        raise BregmanCVError(
            "This needs the rows of the data to average over, and the fit was saved without them. "
            "Pass some as data=, or use the original fit."
        )
    fit, columns = state.rows.fit, data_columns(state)
    rows = AveragedRows(fit.problem, fit.predictors, lambda: fit.leverage, state.rows.unsampled)
    return Population(rows, {name: one.variable for name, one in columns.items()}, columns)


def populations(state: Fitted, data: Any, within: Any) -> Iterator[Population]:
    """Yield all the rows of `data`, or of the fit, or each group that the columns `within` make."""
    names = _read_within(within)
    if data is None:
        whole = fitted_population(state)
        if absent := [name for name in names if name not in whole.variables]:
            raise BregmanCVError(
                f"within names {absent[0]!r}, and a fit keeps only the columns that it reads: "
                f"{listing(list(whole.variables))}. For another, pass the table too, as data=."
            )
        groupings = [whole.variables[name] for name in names]
    else:
        whole, table, places = _other_population(state, open_table(data))
        groupings = [read_variable(table.column(name), name).take(places) for name in names]
    yield from _groups(whole, groupings) if names else [whole]


def _read_within(within: Any) -> list[str]:
    names = [] if within is None else within if isinstance(within, list | tuple) else [within]
    if not all(isinstance(name, str) for name in names):
        raise BregmanCVError(
            "within must be a column's name, or a list of them. Add the groups to the data as a "
            "column, and pass that table as data=."
        )
    return list(dict.fromkeys(names))


def _other_population(state: Fitted, table: Table) -> tuple[Population, Table, Ints]:
    """Return the usable rows of a table, with their places in it."""
    other, columns, variables = read_rows(state, table), data_columns(state), {}
    for name, column in columns.items():
        # A random term's columns may be absent.
        if name in other.table.keys:
            given = read_variable(other.table.column(name), name, as_labels=column.is_factor)
            given, like = given.take(other.places), column.variable
            variables[name] = (
                given
                if column.is_factor
                else around_gaps(partial(conform, fitted=like), given, like)
            )
    if state.rows is None:
        columns = {
            name: replace(columns[name], variable=variable, is_fitted=False)
            for name, variable in variables.items()
        }
    rows = AveragedRows(other.problem, state.equation.predict_each(other.problem))
    return Population(rows, variables, columns), other.table, other.places


def _groups(whole: Population, groupings: list[Variable]) -> Iterator[Population]:
    for grouping in groupings:
        if missing := int(grouping.missing().sum()):
            raise BregmanCVError(
                f"within names {grouping.name!r}, which is missing in {missing:,} of the rows. "
                "Give those a level of their own, or leave them out of data=."
            )
    codes, cells = cross([grouping.coded() for grouping in groupings])
    if len(cells) > MOST_GROUPS:
        raise BregmanCVError(
            f"within={[one.name for one in groupings]} makes {len(cells):,} groups, and at most "
            f"{MOST_GROUPS} are allowed. Cut a column of numbers into a few bins with pd.cut, and "
            "pass that table as data=."
        )
    for rows in np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1]):
        variables = {name: one.take(rows) for name, one in whole.variables.items()}
        group = tuple(grouping.take(rows[:1]) for grouping in groupings)
        yield Population(whole.rows.take(rows), variables, whole.columns, group)
