"""The plain records that the later layers receive."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..arrays import Flags, Floats
from .tables.axis import Axis

INTERCEPT = "Intercept"

# (index, values, weights, bandwidth or None) -> (bandwidth used, the local linear fit)
Smoother = Callable[
    [Floats, Floats, Floats, float | None], tuple[float, Callable[[Floats], Floats]]
]


@dataclass(frozen=True, eq=False)
class Columns:
    """Named vectors. They are not stacked, so that each can share the data's one copy."""

    names: tuple[str, ...]
    values: tuple[Floats, ...]


@dataclass(frozen=True, eq=False)
class SmoothDesign:
    """One smooth term: the columns whose coefficients vary, and the index they vary along."""

    label: str
    variable: str
    index: Floats
    axis: Axis
    columns: Columns
    settings: dict[str, Any]


@dataclass(frozen=True, eq=False)
class NewRows:
    """Rows to predict at. `labels` and `complete` cover all; the rest, the complete ones."""

    labels: pd.Index
    complete: Flags
    constants: Columns
    indexes: tuple[Floats, ...]
    columns: tuple[Columns, ...]
    offset: Floats | None
