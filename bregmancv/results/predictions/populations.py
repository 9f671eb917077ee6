"""The rows that an effect is averaged over: the fitted ones or others, and all or some."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Ints, vectors_of
from ...errors import BregmanCVError
from ...formula.columns.binding import Input
from ...formula.recipes.new_rows import read_like
from ...formula.tables.coercion import around_gaps, conform, listing
from ...formula.tables.sources import Table, open_table
from ...formula.tables.variables import Variable, cross, read_variable
from ...inference.averages import AveragedRows
from ...terms.margins import LAG
from ..record import Fitted
from .columns import Column, data_columns, first_column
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
    # The matrices and histories that the model reads, in these rows.
    matrices: Mapping[Input, Variable] = field(default_factory=dict)

    @property
    def count(self) -> int:
        """The number of rows."""
        return self.rows.problem.count

    def _sets_lag(self, names: Collection[str]) -> bool:
        """Tell whether some names include the lag, and not just a column of that name."""
        return LAG in names and self.columns[LAG].is_lag

    def with_one_history(self, always: Collection[str]) -> "Population":
        """Give every row the same past of the columns that are `always` set.

        In a difference of linear predictors, the lags that are not set cancel, whatever they hold.
        """
        same = {
            use: replace(one, values=np.broadcast_to(one.values[:1], one.values.shape))
            for use, one in self.matrices.items()
            if use.history and use.name in always
        }
        return replace(self, matrices={**self.matrices, **same})

    def companions(self, labels: Collection[str], always: Collection[str]) -> tuple[Any, ...]:
        """Return the values that some terms read besides the columns that are `always` set."""
        at_one_lag = self._sets_lag(always)
        every = [*self.variables.items(), *((use.name, one) for use, one in self.matrices.items())]
        return tuple(
            vectors_of(
                variable.values
                for name, variable in every
                if name not in always or (at_one_lag and variable.is_matrix)
                if not self.columns[name].readers.isdisjoint(labels)
            )
        )

    def set_rows(
        self,
        settings: Mapping[str, Variable],
        rows: Ints,
        which: Ints,
        steps: Mapping[str, Any] | None = None,
    ) -> dict[str, Any]:
        """Return a table of some `rows` under each setting in turn, plus any `steps`."""
        given = {name: one.values[which].repeat(len(rows)) for name, one in settings.items()}
        at_one_lag = self._sets_lag(given)
        lagged = {use.name for use in self.matrices if use.history and at_one_lag}
        every = np.tile(rows, len(which))

        def values_of(name: str, variable: Variable) -> Any:
            values: Any = given[name] if name in given else variable.values[every]
            if variable.is_matrix and name in given:
                values = np.repeat(values[:, None], variable.values.shape[1], axis=1)
            values = values + steps[name] if steps and name in steps else values
            if name not in lagged:
                return values
            # At every other lag the column stays as it was. A plain column is at lag 0.
            lags = np.arange(values.shape[1]) if variable.is_matrix else np.array(0)
            return np.where(np.equal.outer(given[LAG], lags), values, variable.values[every])

        table: dict[str, Any] = {}
        for name, variable in {**self.variables, **settings}.items():
            # Codes are read far sooner than strings.
            kind = "category" if variable.has_levels else variable.kind
            values = values_of(name, self.variables[name] if name in lagged else variable)
            table[name] = replace(variable, values=values, kind=kind).series()
        return table | {use.key: values_of(use.name, one) for use, one in self.matrices.items()}


def fitted_population(state: Fitted) -> Population:
    """Return the rows that were fitted, or the sample that stands for them."""
    if state.rows is None:
        raise BregmanCVError(
            "This needs the rows of the data to average over, and the fit was saved without them. "
            "Pass some as data=, or use the original fit."
        )
    fit, columns = state.rows.fit, data_columns(state)
    rows = AveragedRows(fit.problem, fit.predictors, lambda: fit.leverage, state.rows.unsampled)
    variables = {name: one.variable for name, one in columns.items() if not one.is_lag}
    matrices = {use: matrix for one in columns.values() for use, matrix in one.matrices.items()}
    return Population(rows, variables, columns, (), matrices)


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
    fitted = (pair for column in columns.values() for pair in column.matrices.items())
    matrices = {use: read_like(other.table, use, like).take(other.places) for use, like in fitted}
    for name, column in columns.items():
        # A random term's columns may be absent.
        if name in other.table.keys and not column.is_lag:
            given = read_variable(other.table.column(name), name, as_labels=column.is_factor)
            given, like = first_column(given.take(other.places)), column.variable
            variables[name] = (
                given
                if column.is_factor
                else around_gaps(partial(conform, fitted=like), given, like)
            )
    if state.rows is None:
        columns = {name: one for name, one in columns.items() if one.is_lag} | {
            name: replace(
                columns[name],
                variable=variable,
                is_fitted=False,
                matrices={use: matrices[use] for use in columns[name].matrices},
            )
            for name, variable in variables.items()
        }
    rows = AveragedRows(other.problem, state.equation.predict_each(other.problem))
    return Population(rows, variables, columns, (), matrices), other.table, other.places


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
        matrices = {use: one.take(rows) for use, one in whole.matrices.items()}
        yield Population(whole.rows.take(rows), variables, whole.columns, group, matrices)
