"""The prior weights and the numbers of trials of new rows, where their columns are there."""

from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import BregmanCVError
from ..sides import on_all_rows
from ..tables.coercion import as_numbers
from ..tables.sources import Table, open_table
from ..tables.variables import Variable, read_variable
from ..text.parser import parse


def weights_column(given: Any, table: Table) -> str | None:
    """Name the column that `weights` is, whether it was given by name or as that column."""
    if isinstance(given, pd.Series) and len(table.keys.get(str(given.name), ())) == 1:
        return str(given.name) if given.equals(table.column(str(given.name))) else None
    return given if isinstance(given, str) else None


def new_weights(name: str | None, data: Any) -> Floats | None:
    """Read the column of weights, if `data` has it."""
    table = open_table(data)
    if name is None or name not in table.keys:
        return None
    return _numbers(table.column(name), name)


def new_trials(formula: str, data: Any) -> Floats | None:
    """Add up the two sides of `cbind`. For `cbind(s, n - s)`, the column `n` is enough."""
    table, sides = open_table(data), parse(formula).response
    absent = [side.label for side in sides if side.label.isidentifier()]
    absent = [name for name in absent if name not in table.keys]
    totals = []
    for guess in (0.0, 1.0):
        filled = _with_columns(table, dict.fromkeys(absent, np.full(len(table), guess)))
        try:
            totals.append(sum(_numbers(on_all_rows(s, filled, {}), s.label) for s in sides))
        except BregmanCVError:
            return None
    first, second = np.array(totals)
    return first if np.allclose(first, second, rtol=1e-12, equal_nan=True) else None


def _with_columns(table: Table, added: dict[str, Floats]) -> Table:
    keys = {name: [name] for name in (*table.keys, *added)}
    return Table(
        table.labels, table.alignment, keys, lambda n: added[n] if n in added else table.column(n)
    )


def _numbers(values: Any, name: str) -> Floats:
    return as_numbers(
        values if isinstance(values, Variable) else read_variable(values, name)
    ).values
