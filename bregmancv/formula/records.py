"""The plain records that the later layers receive."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..arrays import Flags, Floats, Ints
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
    # For each column, the label of the formula's term that it belongs to.
    terms: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class SmoothDesign:
    """One smooth term: the columns whose coefficients vary, and what they vary along.

    A curve has one index, and a surface two. An `isotropic` surface has one bandwidth for both.
    The curves of a `centred` term, one for each level of its `by`, have no level of their own.
    """

    label: str
    variables: tuple[str, ...]
    indexes: tuple[Floats, ...]
    axes: tuple[Axis, ...]
    columns: Columns
    # Those of bandwidth, span, degree, kernel and k that the term gives.
    settings: dict[str, Any]
    isotropic: bool
    centred: bool


@dataclass(frozen=True, eq=False)
class RandomDesign:
    """One variance component: each row's place in `levels`, and its `column` if it is a slope."""

    label: str
    variable: str
    codes: Ints
    levels: tuple[Any, ...]
    column: Floats | None


@dataclass(frozen=True, eq=False)
class NewRows:
    """Rows to predict at. `labels` and `complete` cover all; the rest, the complete ones."""

    labels: pd.Index
    complete: Flags
    constants: Columns
    indexes: tuple[tuple[Floats, ...], ...]
    columns: tuple[Columns, ...]
    # For each random term, places in the fitted levels (-1 for none), and the slope's column.
    randoms: tuple[tuple[Ints, Floats | None], ...]
    offset: Floats | None
