"""The plain records that the later layers receive."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Flags, Floats, Ints
from ..terms.kind import Kind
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

    An index is a vector, or a (rows, columns) matrix over whose columns the term is summed.
    The curves of a `centred` term, one for each level of its `by`, have no level of their own.
    """

    label: str
    variables: tuple[str, ...]
    indexes: tuple[Floats, ...]
    axes: tuple[Axis, ...]
    columns: Columns
    # Those of bandwidth, span, degree, kernel and k that the term gives.
    settings: dict[str, Any]
    centred: bool
    kind: Kind

    @property
    def isotropic(self) -> bool:
        return self.kind.isotropic


@dataclass(frozen=True, eq=False)
class LevelCurve:
    """One of the functions that make up random curves, and how it is drawn."""

    variable: str
    # Whether the `points` are dates, in days since 1970.
    dated: bool
    points: Floats
    values: Floats


@dataclass(frozen=True, eq=False)
class RandomDesign:
    """One variance component: each row's place in `levels`, and its `column` if it is a slope.

    Components with the same `block` are correlated. They are adjacent, and have the same `codes`.
    Blocks count from 0. `name` is the column's: "Intercept", "x" or "f[T.b]".
    The functions of one random curve share a label.
    """

    label: str
    variable: str
    codes: Ints
    levels: tuple[Any, ...]
    column: Floats | None
    block: int
    name: str
    # Those of a random curve's function. Only one with a frequency is independent of the others.
    frequency: float = 0.0
    curve: LevelCurve | None = None


@dataclass(frozen=True, eq=False)
class SerialDesign:
    """First-order serial noise. Rows are in the data's order, and no series repeats a time."""

    label: str
    # Dates and durations are in days.
    times: Floats
    # Each row's series, counted from 0; None when all rows are one series.
    series: Ints | None


@dataclass(frozen=True, eq=False)
class SurvivalDesign:
    """The times of a censored response. A row is at risk in (start, stop]."""

    start: Floats | None
    stop: Floats
    # As `SmoothDesign.variables` would name them.
    start_name: str | None
    stop_name: str
    # Durations are in days.
    axis: Axis
    # Each row's place in `strata_levels`; None without strata().
    strata: Ints | None
    strata_levels: tuple[Any, ...]
    # Unless censoring is on the right alone, the (2, rows) limits. `stop` is then a finite one.
    ends: Floats | None = None
    # The expressions that give the outcome: the stop, or both limits.
    outcome_names: tuple[str, ...] = ()

    def limits(self, events: Floats) -> Floats:
        """Return for each row the limits of its time, and its entry. Any may be infinite."""
        ends = (self.stop, np.where(events, self.stop, np.inf)) if self.ends is None else self.ends
        entry = np.full(len(self.stop), -np.inf) if self.start is None else self.start
        # A time that is below some limit is still above its entry.
        return np.column_stack([np.maximum(ends[0], entry), ends[1], entry])


@dataclass(frozen=True, eq=False)
class NewRows:
    """Rows to predict at. `labels` and `complete` cover all; the rest, the complete ones."""

    labels: pd.Index
    complete: Flags
    constants: Columns
    indexes: tuple[tuple[Floats, ...], ...]
    columns: tuple[Columns, ...]
    # For each variance component, places in the fitted levels (-1 for none), and its column.
    randoms: tuple[tuple[Ints, Floats | None], ...]
    offset: Floats | None
    # Places in the fitted strata.
    strata: Ints | None = None
