"""Rows that each stand for several. Repeating them makes every number exactly right."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..errors import BregmanCVError
from ..formula.tables.coercion import as_numbers
from ..formula.tables.rows import complete_rows, read_argument
from ..formula.tables.sources import Table, as_series

MOST_ROWS = 20_000_000


@dataclass(frozen=True, eq=False)
class Repeats:
    """How a table's rows are repeated."""

    table: Table
    # The row that each copy is of.
    originals: Ints
    # The rows that have no copy, as their frequency is missing, or zero.
    rows_missing: int
    rows_zero: int

    def repeated_table(self) -> Table:
        """Return the copies. A column is repeated only when it is read."""
        table, rows = self.table, self.originals
        return Table(table.labels.take(rows), pd.RangeIndex(len(rows)), table.keys, self._column)

    def _column(self, key: Any) -> pd.Series:
        return as_series(self.table.fetch(key)).iloc[self.originals].reset_index(drop=True)

    def beside(self, values: Any, name: str) -> Any:
        """Repeat a vector from outside the data. A column's name, or None, stays as it is."""
        if isinstance(values, str | None):
            return values
        series = as_series(self.table.beside(values, name))
        return series.iloc[self.originals].reset_index(drop=True)

    def copies_among(self, rows: Ints | None) -> Ints:
        """Count the copies of each row that has any among some of them."""
        counts = np.bincount(self.originals if rows is None else self.originals[rows])
        return counts[counts > 0]


def read_frequencies(frequencies: Any, table: Table, na_action: str) -> Repeats:
    """Read the frequencies, and refuse any that is no count."""
    variable = read_argument(frequencies, "frequencies", table)
    assert variable is not None
    rows = np.flatnonzero(complete_rows([variable], table, na_action))
    counts = as_numbers(variable.take(rows)).values
    named = "The frequencies" + f" {variable.name!r}" * isinstance(frequencies, str)
    if (bad := ~(np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts)))).any():
        raise BregmanCVError(
            f"{named} include {counts[bad][0]:.12g}. They count rows, so none can be negative or "
            "fractional. For sampling weights pass survey=Survey(weights=...), and for precisions "
            "or exposures weights=."
        )
    if not counts.any():
        raise BregmanCVError(f"{named} are all zero or missing, so there are no rows. Check them.")
    if counts.sum() > MOST_ROWS:
        raise BregmanCVError(
            f"{named} add up to {counts.sum():,.0f} rows, and the limit is {MOST_ROWS:,}. Pass "
            "them as weights=, which multiply the log-likelihood of counts, levels, events and any "
            "list of formulas, such as ['y ~ x', 'scale ~ 1']. If they are sampling weights, pass "
            "survey=Survey(weights=...)."
        )
    originals = rows.repeat(counts.astype(np.intp))
    return Repeats(table, originals, len(table) - len(rows), int((counts == 0).sum()))
