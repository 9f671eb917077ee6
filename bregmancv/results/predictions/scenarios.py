"""The values to which an effect, a contrast or a slope sets the data's columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Ints
from ...errors import BregmanCVError
from ...formula.tables.variables import Variable
from ..record import Fitted
from .columns import Column, column_named
from .populations import Population

# The covariance of all the answers is held at once.
MOST_ANSWERS = 5000

Settings = dict[str, Variable]

# What one side adds to some columns, in every row.
Steps = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Scenarios:
    """One way to set some columns in every row; or two, of which the second is subtracted."""

    over: Population
    columns: dict[str, Column]
    # Those that vary down the answer, the fastest last.
    varied: Settings
    sides: Sequence[Settings]
    steps: Sequence[Steps] = ({}, {})
    # Whether the user chose the values, and so should hear of any in a thin tail.
    chosen: bool = False


def read_settings(
    state: Fitted, columns: dict[str, Column], by: Any, along: Any, at: Any
) -> tuple[Settings, Settings]:
    """Return the columns that vary down an answer, and all that are set. Any may be left out."""
    if along is not None:
        held = read_at(columns, along, at)
    else:
        held = {} if at is None else held_at(columns, at, set())
    varied = {n: one for n, one in held.items() if len(one.values) > 1 and n not in (by, along)}
    if by is not None:
        column = column_named(columns, by, "by")
        if by == along:
            raise BregmanCVError(f"along and by both name {by!r}. Leave out by.")
        varied[by] = held[by] if by in held else column.levels()
    if along is not None:
        varied[along] = held[along] if along in held else default_grid(state, columns[along])
    return varied, held | varied


def read_values(columns: dict[str, Column], given: Any, argument: str) -> Settings:
    """Read a dict from column to values."""
    if not isinstance(given, Mapping):
        raise BregmanCVError(
            f"{argument} must be a dict from column to value, as in {{'x': 1}}, not {given!r}."
        )
    return {name: column_named(columns, name, argument).read(given[name]) for name in given}


def read_at(columns: dict[str, Column], along: Any, at: Any) -> Settings:
    """Read what `at` gives: the values of `along`, or a dict."""
    column_named(columns, along, "along")
    at = _as_mapping(at)
    return (
        {}
        if at is None
        else read_values(columns, at if isinstance(at, Mapping) else {along: at}, "at")
    )


def held_at(columns: dict[str, Column], at: Any, compared: set[str]) -> Settings:
    """Read the columns that `at` sets on both sides of a contrast that has no `along`."""
    if not isinstance(at, Mapping | pd.DataFrame):
        raise BregmanCVError(
            "at gives the values of along. Name that column, or pass a dict such as {'x': 1}."
        )
    held = read_values(columns, _as_mapping(at), "at")
    if twice := [name for name in held if name in compared]:
        raise BregmanCVError(f"{twice[0]!r} is set by at, and by change or reference too.")
    return held


def _as_mapping(at: Any) -> Any:
    if isinstance(at, pd.DataFrame):
        return {name: at[name].drop_duplicates() for name in at.columns}
    return at


def check_single(settings: Settings, argument: str, cure: str) -> None:
    """Refuse a column that is given several values."""
    for name, variable in settings.items():
        if len(variable.values) > 1:
            raise BregmanCVError(f"{argument} must give {name!r} one value. {cure}.")


def default_grid(state: Fitted, column: Column) -> Variable:
    """Return the values along which to show a column."""
    along = [n for n, term in enumerate(state.terms) if term.variables == (column.name,)]
    return column.grid(max((state.curve_edfs(n).max() for n in along), default=0.0))


def combinations_of(settings: Settings) -> dict[str, Ints]:
    """Give each column's place among its values, in every combination. The last runs fastest."""
    shape = [len(variable.values) for variable in settings.values()]
    if (count := np.prod(shape, dtype=float)) > MOST_ANSWERS:
        raise BregmanCVError(
            f"The values of {', '.join(map(repr, settings))} make {count:,.0f} rows, and at most "
            f"{MOST_ANSWERS:,} are allowed. Give fewer, with at=."
        )
    return dict(zip(settings, np.indices(shape).reshape(len(shape), int(count)), strict=True))
