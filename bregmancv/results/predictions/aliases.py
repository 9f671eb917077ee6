"""Linear relations among a formula's columns."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, vectors_of
from ...formula.records import NewRows

# The share of the sizes that were added up which may be rounding error.
ROUNDING = 1e-9


@dataclass(frozen=True)
class Aliases:
    """Linear relations among a formula's columns that hold in every fitted row."""

    # As (relations, columns): each mix is zero.
    mixes: Floats
    tolerances: Floats

    def departures(self, rows: NewRows) -> Floats:
        """Return how far the complete rows are from each relation, as (relations, rows)."""
        return self.mixes @ every_column(rows)[1]

    def allowances(self, rows: NewRows) -> Floats:
        """Return how much of each departure may be rounding error."""
        return self.tolerances[:, None] + ROUNDING * np.abs(self.mixes) @ np.abs(
            every_column(rows)[1]
        )


def every_column(rows: NewRows) -> tuple[list[str], Floats]:
    """Name and stack every column that the formula makes, and then the indexes."""
    blocks, indexes = (
        (rows.constants, *rows.columns),
        [i for own in rows.indexes for i in vectors_of(own)],
    )
    names = [name for block in blocks for name in block.names]
    return names, np.array([*(values for block in blocks for values in block.values), *indexes])
