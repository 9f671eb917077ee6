"""Where a term has no data. A fit keeps these when it lets go of its rows."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Flags, Floats, Ints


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


# The cells along each side of a surface's box.
CELLS = 96


@dataclass(frozen=True)
class Support:
    """The cells of a surface's box that are near some row."""

    # As (indexes, low and high).
    box: Floats
    cyclic: Flags
    near: Flags

    def holds(self, points: tuple[Floats, ...]) -> Flags:
        """Flag the points near the data. One outside the box counts as on its edge."""
        return self.near[cells_in_box(self.box, self.cyclic, points)]


def cells_in_box(box: Floats, cyclic: Flags, points: tuple[Floats, ...]) -> tuple[Ints, ...]:
    shares = ((at - low) / (high - low) for at, (low, high) in zip(points, box, strict=True))
    return tuple(
        (CELLS * (share % 1 if wraps else share)).clip(0, CELLS - 1).astype(np.intp)
        for share, wraps in zip(shares, cyclic, strict=True)
    )
