"""Read a partition as `build_design` reads a table, but without learning anything from it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, ones
from ..errors import BregmanCVError
from ..formula.columns.binding import Bound, Scope
from ..formula.columns.evaluation import Memory, Sample, as_variable, evaluate
from ..formula.columns.lags import remembers
from ..formula.columns.levels import read_levels
from ..formula.columns.r_functions import Categorical
from ..formula.columns.response import read_response
from ..formula.sides import Side
from ..formula.tables.coercion import around_gaps, interpret
from ..formula.tables.rows import complete_rows, positions_of, prior_weights, read_argument
from ..formula.tables.sources import open_table
from ..formula.tables.variables import Variable, read_variable
from ..formula.text.expressions import Expression
from ..formula.text.parser import ParsedFormula, own_functions, parse
from .categories import retyped

MAKE_A_COLUMN = "Compute it as a column of the Dask frame first."


def across_rows(label: str) -> BregmanCVError:
    """Refuse an expression whose value in a row depends on other rows."""
    return BregmanCVError(
        f"{label} depends on the other rows, and a partition holds only some of them. "
        f"{MAKE_A_COLUMN}"
    )


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a partition that a fit can use."""

    side: Side
    # None when all can be used.
    positions: Ints | None
    # The prior weights, times any trials.
    weights: Floats
    missing: int
    # The group of every row of the partition.
    grouping: Variable | None

    def groups(self) -> Variable:
        """Return each row's group."""
        assert self.grouping is not None
        return self._used(self.grouping)

    def column(self, name: str) -> Variable:
        """Return a column of the data. Where it is read both ways, its labels hold its numbers."""
        uses = (use for use in self.side.columns if use.name == name)
        return self._used(self.side.columns[max(uses, key=lambda use: use.verbatim)])

    def _used(self, variable: Variable) -> Variable:
        return variable if self.positions is None else variable.take(self.positions)

    def sample(self, bounds: Iterable[Bound]) -> Sample:
        """Gather what some expressions read."""
        variables = {}
        for use in (use for bound in bounds for use in bound.inputs.values()):
            column = self._used(self.side.columns[use])
            is_text = column.kind == "text" and not use.verbatim
            variables[use] = around_gaps(interpret, column, column) if is_text else column
        return Sample(len(self.weights), variables)

    def for_recipe(self) -> dict[str, Any]:
        """Return the columns in a form that is quick to read again."""
        columns = map(self.column, dict.fromkeys(use.name for use in self.side.columns))
        return {
            column.name: column.values
            if column.kind == "number"
            else replace(column, kind="category" if column.has_levels else column.kind).series()
            for column in columns
        }


@dataclass(frozen=True)
class Reader:
    """A formula, and all else that a worker needs to read its columns."""

    formula: str
    columns: tuple[str, ...]
    # The caller's values and functions that the formula uses.
    context: Mapping[str, Any]
    weights: str | None
    na_action: str
    # The formulas of further parameters, each with the response. And whether that is of levels.
    further: tuple[str, ...] = ()
    levels: bool = False
    groups: str | None = None
    # How the sample codes the response, for partitions that lack some of its levels.
    types: Mapping[Any, pd.CategoricalDtype] = field(default_factory=dict)
    memory: Memory = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        formula: str,
        empty: pd.DataFrame,
        context: Mapping[str, Any],
        weights: str | None,
        na_action: str,
        further: tuple[str, ...] = (),
        levels: bool = False,
        groups: str | None = None,
    ) -> "Reader":
        """Find the columns that a formula reads, given a frame that has them all."""
        parsed, table = parse(formula, own_functions(context)), open_table(empty)
        scope = Scope(table.keys, context, table.no_such_column)
        bound = _bound(scope, [parse(text, own_functions(context)) for text in (formula, *further)])
        for expression in (expression for expression in bound if expression.history):
            raise BregmanCVError(
                f"The lags of {expression.label} need all rows in order, and a partition of a Dask "
                "frame holds only some. Fit data.compute(), with the columns used."
            )
        for side in (side for side in parsed.response if remembers(bound[side])):
            if any(map(side.calls, ("center", "scale", "standardize", "cut", "poly"))):
                raise across_rows(f"The response {side.label}")
        read_argument(weights, "weights", table)
        read_argument(groups, "groups", table)
        names = {use.name for part in bound.values() for use in part.inputs.values()}
        columns = tuple(sorted(names | {name for name in (weights, groups) if name is not None}))
        return cls(formula, columns, scope.captured, weights, na_action, further, levels, groups)

    @property
    def parsed(self) -> ParsedFormula:
        """The formula's parts."""
        return parse(self.formula, own_functions(self.context))

    @property
    def every(self) -> list[ParsedFormula]:
        """The parts of every formula."""
        return [parse(text, own_functions(self.context)) for text in (self.formula, *self.further)]

    def among(self, columns: Iterable[Any]) -> list[Any]:
        """Pick those of a frame's columns that are read. Their keys need not be text."""
        return [key for key in columns if str(key) in self.columns]

    def bind(self) -> dict[Expression, Bound]:
        """Make every expression ready to run."""
        return _bound(Scope(self.columns, self.context), self.every)

    def settled(self, frame: pd.DataFrame) -> "Reader":
        """Return a reader that codes every response as that of the sample, `frame`, is coded."""
        rows, memory = self.rows(frame), Memory()
        sides = [rows.side.bound[side] for side in self.parsed.response]
        sample = rows.sample(sides)
        for side in sides:
            evaluate(side, sample, memory)
        names = {use.name for use in sample.variables}
        types = frame.select_dtypes("category").dtypes.items()
        return replace(self, types={k: t for k, t in types if str(k) in names}, memory=memory)

    def rows(self, frame: pd.DataFrame) -> Rows:
        """Leave out the rows that lack a value, a weight or trials."""
        table, bound = open_table(retyped(frame, self.types)), self.bind()
        uses = dict.fromkeys(use for part in bound.values() for use in part.inputs.values())
        read = {u: read_variable(table.column(u.name), u.name, as_labels=u.verbatim) for u in uses}
        side, prior = Side(table, bound, read, {}), read_argument(self.weights, "weights", table)
        needs = side.needs(not all(column.surely_complete() for column in read.values()))
        for text in needs.lags:
            raise across_rows(text)
        grouping = read_argument(self.groups, "groups", table)
        complete = complete_rows(
            [*needs.present, *filter(None, [prior, grouping])], table, self.na_action
        )
        positions, count = positions_of(complete), int(np.count_nonzero(complete))
        weights = prior_weights(prior, positions) if prior and count else ones(count)
        rows = Rows(side, positions, weights, len(table) - count, grouping)
        rows = rows if prior is None else _weighted(rows, weights)
        if len(self.parsed.response) == 2 and len(rows.weights):
            rows = _weighted(rows, rows.weights * self.response(rows, None)[1])
        return rows

    def response(
        self, rows: Rows, positive: str | None, levels: Sequence[Any] = ()
    ) -> tuple[Floats, Any]:
        """Return the response and any trials. Of two labels, the `positive` one is 1."""
        sides = [rows.side.bound[side] for side in self.parsed.response]
        sample = rows.sample(sides)
        if levels:
            coded = read_levels(sides, sample, self.memory)
            assert coded.levels is not None
            places = places_among(levels, coded.values.astype(int), coded.levels.values)
            if places.min() < 0:
                raise across_rows(f"The response {coded.name}")
            return places.astype(float), None
        if len(sides) == 2:
            response = read_response(sides, sample)
            return response.values, response.trials
        variable, is_factor = value_of(sides[0], sample, self.memory)
        if not is_factor:
            return variable.values, None
        codes, labels = variable.coded()
        return np.array([str(level) == positive for level in labels], float)[codes], None


def _bound(scope: Scope, every: list[ParsedFormula]) -> dict[Expression, Bound]:
    expressions = (part for parsed in every for part in (*parsed.response, *parsed.predictors()))
    return {part: scope.bind(part) for part in dict.fromkeys(expressions)}


def places_among(known: Sequence[Any], codes: Ints, labels: Sequence[Any]) -> Ints:
    """Turn codes for a partition's own `labels` into places among the `known` ones, or -1."""
    return pd.Index(known, dtype=object).get_indexer(pd.Index(labels, dtype=object))[codes]


def value_of(bound: Bound, sample: Sample, memory: Memory) -> tuple[Variable, bool]:
    """Evaluate an expression that gives one column, and tell whether that is a factor."""
    value = evaluate(bound, sample, memory)
    is_factor = isinstance(value, Categorical)
    variable = as_variable(value.values if is_factor else value, bound, sample)
    return variable, is_factor or variable.has_levels


def _weighted(rows: Rows, weights: Floats) -> Rows:
    if (kept := positions_of(weights > 0)) is None:
        return replace(rows, weights=weights)
    positions = kept if rows.positions is None else rows.positions[kept]
    return replace(rows, positions=positions, weights=weights[kept])
