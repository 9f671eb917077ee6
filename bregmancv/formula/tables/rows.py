"""Choose the rows to fit, and read their weights and groups."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...errors import BregmanCVError
from .coercion import as_numbers
from .sources import Table
from .variables import Variable, read_variable


def read_argument(given: Any, argument: str, table: Table) -> Variable | None:
    """Read an argument such as `weights`: a column's name, or a value for each row."""
    if given is None:
        return None
    as_labels = argument in ("groups", "clusters", "strata")
    if not isinstance(given, str):
        return read_variable(table.beside(given, argument), argument, as_labels=as_labels)
    if given not in table.keys:
        raise BregmanCVError(f"{argument}={given!r}: {table.no_such_column(given)}")
    return read_variable(table.column(given), given, as_labels=as_labels)


def complete_rows(variables: Iterable[Variable], table: Table, na_action: str) -> Flags:
    """Flag the rows in which no variable is missing."""
    complete = np.ones(len(table), dtype=bool)
    for variable in variables:
        if variable.surely_complete() or not (missing := variable.missing()).any():
            continue
        if na_action == "raise":
            first = table.labels[missing][:1].tolist()[0]
            raise BregmanCVError(
                f"{variable.name!r} is missing in {int(missing.sum()):,} of {len(table):,} rows, "
                f"first in row {first!r}. Fill them in, or pass na_action='drop'."
            )
        complete &= ~missing
    return complete


def positions_of(kept: Flags) -> Ints | None:
    return None if kept.all() else np.flatnonzero(kept)


def no_complete_rows(variables: list[Variable], table: Table) -> BregmanCVError:
    if not len(table):
        return BregmanCVError("The data has no rows. Check how it was read or filtered.")
    worst = max(variables, key=lambda variable: int(variable.missing().sum()))
    return BregmanCVError(
        f"There are no rows left: each has a missing value. {worst.name!r} is missing in "
        f"{int(worst.missing().sum()):,} of {len(table):,}. Fill it in, or leave it out."
    )


def prior_weights(variable: Variable, rows: Ints | None) -> Floats:
    """Return the weights of the complete rows."""
    weights = as_numbers(variable.take(rows)).values
    for extreme in (weights.min(), weights.max()):
        if not 0 <= extreme < np.inf:
            source = "" if variable.name == "weights" else f" {variable.name!r}"
            raise BregmanCVError(
                f"The weights{source} include {extreme:g}. They must be finite and not negative; "
                "a weight of 0 leaves a row out."
            )
    return weights


def group_codes(variable: Variable, rows: Ints | None) -> Ints:
    """Give the groups of the rows used the numbers 0, 1, ..., in sorted order."""
    codes, levels = variable.take(rows).coded()
    if len(levels) < 2:
        raise BregmanCVError(
            f"groups needs at least 2 groups, but {variable.name!r} is {levels[0]!r} in every "
            "row used. Pass a column that tells subjects apart, or leave groups out."
        )
    return codes.astype(np.intp, copy=False)
