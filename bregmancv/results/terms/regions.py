"""Where a term has no data. A fit keeps these when it lets go of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...formula.tables.axis import Axis


@dataclass(frozen=True)
class Gap:
    """An interval without rows. In a cycle, `high` may lie in the next one."""

    low: float
    high: float
    margin: float
    # The column of the one level that has no rows there, or -1 if none has any.
    column: int
    # Whether it only sets off some outliers.
    in_tail: bool

    def holds(self, points: Floats, period: float | None) -> Flags:
        """Flag the points that are well inside."""
        along = points - self.low if period is None else (points - self.low) % period
        return (along > self.margin) & (along < self.high - self.low - self.margin)


# The cells along each side of a surface's box; and by the number of its indexes of numbers.
CELLS = 96
SIDES = {0: 1, 1: CELLS, 2: CELLS, 3: 24, 4: 12}


@dataclass(frozen=True)
class Support:
    """The cells of a surface's box that are near some row."""

    # As (indexes, low and high).
    box: Floats
    cyclic: Flags
    near: Flags

    def holds(self, points: tuple[Floats, ...]) -> Flags:
        """Flag the points near the data. One outside the box counts as on its edge.

        A row of matrices is near if most of its columns are.
        """
        near = self.near[cells_in_box(self.box, self.cyclic, points, self.near.shape)]
        return near if near.ndim == 1 else near.mean(axis=1) > 0.5


def cell_counts(axes: Sequence[Axis]) -> tuple[int, ...]:
    """Count the cells along each index. A factor has one, since no level is far from the rest."""
    is_factor = [bool(axis.levels) for axis in axes]
    return tuple(1 if flag else SIDES[is_factor.count(False)] for flag in is_factor)


def cells_in_box(
    box: Floats, cyclic: Flags, points: tuple[Floats, ...], counts: tuple[int, ...]
) -> tuple[Ints, ...]:
    shares = ((at - low) / (high - low) for at, (low, high) in zip(points, box, strict=False))
    return tuple(
        (count * (share % 1 if wraps else share)).clip(0, count - 1).astype(np.intp)
        for share, wraps, count in zip(shares, cyclic, counts, strict=True)
    )
