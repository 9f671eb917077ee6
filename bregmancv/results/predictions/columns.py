"""The data's own columns, and the values to which an effect or a contrast sets them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import thinned
from ...errors import BregmanCVError, suggestion, warn
from ...formula import Axis
from ...formula.columns.binding import Input
from ...formula.tables.coercion import conform, listing, unseen_level
from ...formula.tables.sources import vector_length
from ...formula.tables.variables import Variable, read_variable
from ...terms.margins import LAG
from ..record import Fitted

# A grid has this many points, or this many for each degree of freedom of a rough curve.
POINTS, POINTS_PER_EDF, MOST_POINTS = 50, 4, 1000
# A column keeps its own values if it has this few, or as many as a grid's and they are whole.
FEW_VALUES, WHOLE_VALUES = 12, 100
# Where a column of many numbers stands for a few levels.
BY_QUANTILES = (0.1, 0.5, 0.9)
# Enough rows to see that a column has many values.
SAMPLED_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Column:
    """A column that the formula reads, in the fitted rows."""

    variable: Variable
    # Whether it is a factor or a grouping, so that only its own values mean anything.
    is_factor: bool
    # The labels of the terms that read it.
    readers: frozenset[str]
    # Its cycle, if every reader is a cyclic curve along it.
    cycle: Axis | None
    # If not, the values are those of other rows, and say nothing of what was fitted.
    is_fitted: bool = True
    # The matrices that are read under its name: itself, or its histories. `variable` is then the
    # first column, and setting it sets them all.
    matrices: Mapping[Input, Variable] = field(default_factory=dict)
    # Whether it is no column, but the one lag at which the others are set.
    is_lag: bool = False
    # Whether only smooth terms read its levels. They may know some that have no rows, as areas.
    has_more_levels: bool = False

    @property
    def name(self) -> str:
        """Its name in the data."""
        return self.variable.name

    @property
    def present(self) -> Any:
        """Its values, less the gaps that the formula fills, as in `x.fillna(0)`."""
        variable = self.variable
        if whole := next((one for use, one in self.matrices.items() if not use.history), None):
            return whole.values.ravel()
        return (
            variable.values if variable.surely_complete() else variable.values[~variable.missing()]
        )

    def holding(self, values: Any) -> Variable:
        """Return the same kind of column with other values, in its own coding."""
        return replace(self.variable, values=values)

    def read(self, given: Any) -> Variable:
        """Read one value or several, and refuse or warn of any that the data do not cover."""
        values = [given] if vector_length(given) is None else given
        new = read_variable(values, self.name, as_labels=self.is_factor)
        if not len(new.values) or new.missing().any() or np.isinf(new.values).any():
            raise BregmanCVError(f"{self.name!r} needs finite values, and at least one: {given!r}.")
        new, own = conform(new, self.variable), self.present
        if not self.is_fitted or self.has_more_levels:
            return new
        if self.is_factor or self.is_lag:
            known = self.distinct()
            if (unseen := ~np.isin(new.values, known.values)).any():
                level = replace(new, values=new.values[unseen]).coded()[1][0]
                raise unseen_level(self.name, level, known.coded()[1])
        elif self.cycle is None and self.readers != {"offset"}:
            ends = np.array([own.min(), own.max()])
            if beyond := int(((new.values < ends[0]) | (new.values > ends[1])).sum()):
                low, high = self.holding(ends).series()
                shown = f"{low:.6g} to {high:.6g}" if new.is_numeric else f"{low} to {high}"
                warn(
                    f"{beyond} of the values of {self.name!r} lie outside the fitted range, "
                    f"{shown}. The model was extended to them, which is extrapolation."
                )
        return new

    def distinct(self) -> Variable:
        """Return the values that occur, in order."""
        return self.holding(np.sort(pd.unique(self.present)))

    def _few(self, most: int) -> Variable | None:
        values = self.present
        if len(pd.unique(values[thinned(len(values), SAMPLED_ROWS)])) > most:
            return None
        found = self.distinct()
        return found if len(found.values) <= most else None

    def levels(self) -> Variable:
        """Return a few values to compare: all, or else a low, a middle and a high one."""
        if few := (self.distinct() if self.is_factor else self._few(FEW_VALUES)):
            return few
        ordered = np.sort(self.present)
        return self.holding(np.unique(ordered[(len(ordered) * np.array(BY_QUANTILES)).astype(int)]))

    def grid(self, edf: float) -> Variable:
        """Return the values along which to show a curve with this many degrees of freedom."""
        if self.is_factor or self.is_lag:
            return self.distinct()
        count, values = (
            int(np.clip(POINTS_PER_EDF * edf, POINTS, MOST_POINTS)),
            self.present,
        )
        if self.cycle and self.cycle.period:
            return self.read(self.cycle.from_numbers(np.linspace(0, self.cycle.period, count)))
        few = self._few(WHOLE_VALUES)
        whole = few and few.is_numeric and not (few.values % 1).any()
        if few and (whole or len(few.values) <= FEW_VALUES):
            return few
        low, high = values.min(), values.max()
        points = (low + (high - low) * np.linspace(0, 1, count)).clip(low, high)
        return self.holding(
            np.unique(points) if self.variable.frequency is None else self.distinct().values
        )


def data_columns(state: Fitted) -> dict[str, Column]:
    """Describe every column that the right-hand side reads. A fit without rows has no values."""
    recipe, found = state.recipe, {}
    used = recipe.columns_used()
    for use, variable in sorted(recipe.sample.variables.items(), key=lambda pair: pair[0].verbatim):
        readers = frozenset(label for label, names in used.items() if use.name in names)
        # Numbers are labels only if nothing reads them as numbers. Dates are read whole by methods.
        labels = use.verbatim and use.name not in found and variable.is_numeric
        is_factor = variable.has_levels or variable.kind == "boolean"
        is_factor |= labels and _is_coded(state, use.name, readers)
        matrices = {
            u: v for u, v in recipe.sample.variables.items() if u.name == use.name and v.is_matrix
        }
        cycle = _cycle(state, use.name, readers)
        over_levels = {
            term.label
            for term in state.terms
            for name, axis in zip(term.variables, term.axes, strict=True)
            if name == use.name and axis.levels
        }
        column = Column(first_column(variable), is_factor, readers, cycle, matrices=matrices)
        found[use.name] = replace(column, has_more_levels=readers == over_levels)
    longest = max(
        (use.history.longest for use in recipe.sample.variables if use.history), default=0
    )
    if longest and LAG not in found:
        lags = Variable(LAG, "number", np.arange(longest + 1.0))
        found[LAG] = Column(lags, False, frozenset(), None, is_lag=True)
    return found


def first_column(variable: Variable) -> Variable:
    """Return the first column of a matrix, which in a history is the present. A vector stays."""
    return (
        Variable(variable.name, "number", variable.values[:, 0]) if variable.is_matrix else variable
    )


def _is_coded(state: Fitted, name: str, readers: frozenset[str]) -> bool:
    """Tell whether numbers make levels, and are not just handed to a method such as `x.clip`."""
    return not all(f"{name}." in label for label in readers) or any(
        name == term.variable for term in state.randoms
    )


def _cycle(state: Fitted, name: str, readers: frozenset[str]) -> Axis | None:
    cycles = {
        term.label: axis
        for term in state.terms
        for variable, axis in zip(term.variables, term.axes, strict=True)
        if variable == name and axis.period
    }
    if not cycles or readers != cycles.keys():
        return None
    return max(cycles.values(), key=lambda axis: axis.period or 0.0)


def column_named(columns: dict[str, Column], name: Any, argument: str) -> Column:
    """Return the column that an argument names."""
    if isinstance(name, str) and name in columns:
        return columns[name]
    raise BregmanCVError(
        f"{argument} names {name!r}, which is not a column that the model reads. Those are: "
        f"{listing(list(columns)) or 'none'}.{suggestion(str(name), columns)}"
    )
