"""Bind one side of a formula to a table, and take the rows that are used."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ..arrays import Ints
from ..errors import BregmanCVError, warn
from .columns.binding import Bound, Input, Scope
from .columns.evaluation import Sample, evaluate
from .columns.missing import Needs, needs_of
from .tables.coercion import around_gaps, interpret
from .tables.histories import dates_out_of_step, read_history, rows_without_history
from .tables.sources import Table
from .tables.variables import Variable, read_variable
from .text.expressions import Expression


@dataclass(frozen=True, eq=False)
class Side:
    """Some expressions, and the columns that they read in every row of `table`."""

    table: Table
    bound: dict[Expression, Bound]
    columns: dict[Input, Variable]
    # The caller's values and functions that they use.
    captured: dict[str, Any]

    def needs(self, dropping: bool, open_ended: Collection[Expression] = ()) -> Needs:
        """Find the unusable rows, and compute the lags. The `open_ended` may be missing."""
        needed = (bound for one, bound in self.bound.items() if one not in open_ended)
        return needs_of(needed, self.columns, self._column, dropping)

    def sample(self, needs: Needs, rows: Ints | None, length: int) -> Sample:
        """Copy the given rows, or all."""
        variables = {use: self._column(use, rows) for use in self.columns}
        # With every row there, a lag can be computed again.
        lags = {} if rows is None else {text: lag.take(rows) for text, lag in needs.lags.items()}
        return Sample(length, variables, lags)

    def notes(self, sample: Sample) -> list[str]:
        """Say where a column is not what it might be taken for."""
        notes = []
        for use, variable in self.columns.items():
            name = use.name
            if name not in self.table.keys:
                notes.append(f"{name!r} is not in the data; the variable of that name was used.")
            if variable.kind != sample.variables[use].kind:
                notes.append(f"{name!r} is text and was read as numbers.")
            if use.history and (lost := rows_without_history(variable)):
                notes.append(
                    f"{lost:,} rows were left out for want of the {use.history.longest} earlier "
                    f"values of {name!r}: they begin a series, or follow a gap or a missing value."
                )
        return notes

    def _column(self, use: Input, rows: Ints | None = None) -> Variable:
        variable = self.columns[use].take(rows)
        if use.verbatim or variable.kind != "text":
            return variable
        return around_gaps(interpret, variable, variable)


def read_side(expressions: Iterable[Expression], table: Table, context: Mapping[str, Any]) -> Side:
    """Bind expressions, and read their columns."""

    def read(use: Input) -> Variable:
        name = use.name
        values = table.column(name) if name in table.keys else table.beside(context[name], name)
        column = read_variable(values, name, as_labels=use.verbatim)
        if use.history is None:
            return column
        in_own_order = use.history.time is None and not column.is_matrix
        if in_own_order and (dates := dates_out_of_step(table, use.history)):
            warn(
                f"The lags of {name!r} follow the order of the rows, but {dates!r} does not "
                f"rise in equal steps. Write time={dates} in lags(), and by= for several series."
            )
        history = read_history(table, column, use.history, None)
        if history.missing().all() and not column.missing().all():
            raise BregmanCVError(
                f"No row has all {use.history.longest} earlier values of {name!r}, as no series "
                "runs that long without a gap. Take fewer lags. If weekends make the gaps, number "
                "the working days in a column, and give that as time=."
            )
        return history

    scope = Scope(table.keys, context, table.no_such_column, len(table))
    bound = {expression: scope.bind(expression) for expression in expressions}
    uses = dict.fromkeys(use for each in bound.values() for use in each.inputs.values())
    return Side(table, bound, {use: read(use) for use in uses}, scope.captured)


def on_all_rows(expression: Expression, table: Table, context: Mapping[str, Any]) -> Any:
    """Evaluate an expression on the columns as they are, with their gaps."""
    side = read_side([expression], table, context)
    return evaluate(side.bound[expression], Sample(len(table), side.columns), {})
