"""How an index is distributed, in a bounded number of its values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats

# Enough to place a few thousand nodes, and cheap beside one pass over large data.
MOST_VALUES = 8192
# The tails are kept whole, as that is where gaps and outliers are.
TAIL_VALUES = 256
# The share of the range that one gap in the index may count for.
LARGEST_GAP = 0.1


@dataclass(frozen=True)
class QuantileSummary:
    """Sorted, distinct values of an index: all of them, if `complete`."""

    values: Floats
    # The share of the rows that lie at or below each value.
    shares: Floats
    complete: bool
    period: float | None

    @property
    def ends(self) -> Floats:
        """The least and greatest values."""
        return self.values[[0, -1]]

    @property
    def extent(self) -> float:
        """The distance between the ends."""
        return float(self.values[-1] - self.values[0])

    @property
    def bulk(self) -> float:
        """The range that the middle 90% of the rows would suggest, were they evenly spread."""
        middle = float(np.ptp(self.quantiles(np.array([0.05, 0.95])))) / 0.9
        return min(middle, self.extent) or self.extent

    @cached_property
    def ranks(self) -> Floats:
        """The share of the rows below each value, counting half of those at it."""
        return (self.shares + np.append(0.0, self.shares[:-1])) / 2

    @cached_property
    def closed(self) -> tuple[Floats, Floats]:
        """The values and their ranks, and for a cycle the first of them again."""
        values, ranks = self.values, self.ranks
        if self.period is None:
            return values, ranks
        return np.append(values, values[0] + self.period), np.append(ranks, ranks[0] + 1)

    @cached_property
    def steps(self) -> Floats:
        """The steps between the `closed` values, with gaps so shortened that no outlier rules."""
        values = self.closed[0]
        steps, trim = values[1:] - values[:-1], len(values) // 20
        typical = np.partition(steps, len(steps) // 2)[len(steps) // 2]
        return np.minimum(steps, max(LARGEST_GAP * (values[-1 - trim] - values[trim]), 4 * typical))

    @cached_property
    def length(self) -> float:
        """The range, or the cycle, without its gaps."""
        return float(self.steps.sum())

    def quantiles(self, shares: Floats) -> Floats:
        """Return the first value above each share of the rows."""
        return self.values[self.shares.searchsorted(shares, "right").clip(0, len(self.values) - 1)]


# One for each index of a term.
Summaries = tuple[QuantileSummary, ...]


def wrap(index: Floats, period: float | None) -> Floats:
    """Bring a cyclic index into its first cycle."""
    if period is None:
        return index
    phase = index - period * np.floor(index / period)
    # Rounding must not tell a phase from itself a cycle later.
    return np.round(phase / period, 12) % 1.0 * period if (phase != index).any() else index


def summarise_index(index: Floats, period: float | None) -> QuantileSummary:
    """Summarise an index."""
    ordered = np.sort(wrap(index, period), axis=None)
    count, fresh = len(ordered), ordered[1:] != ordered[:-1]
    if complete := int(np.count_nonzero(fresh)) < MOST_VALUES:
        values = ordered[np.append(np.flatnonzero(fresh), count - 1)]
    else:
        by_rank = ordered[np.linspace(0, count - 1, MOST_VALUES // 2).astype(np.intp)]
        even = np.linspace(ordered[0], ordered[-1], MOST_VALUES // 4)
        by_value = ordered[ordered.searchsorted(even).clip(0, count - 1)]
        tails = ordered[:TAIL_VALUES], ordered[-TAIL_VALUES:]
        values = np.unique(np.concatenate([by_rank, by_value, *tails]))
    return QuantileSummary(values, ordered.searchsorted(values, "right") / count, complete, period)
