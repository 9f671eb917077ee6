"""Who is at risk at each event, and the two sums between rows and events.

Events are in the order of their strata and then their times, so each row is at risk for one run
of them. Time is cut into cells, within which no coefficient changes.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import CHUNK, Floats, Ints
from ..model.sparse import SparseRows, sum_by_group

# Some columns of a design, as (rows, columns).
Block = Floats | SparseRows


def rows_of(block: Block, rows: slice | Ints) -> Block:
    """Keep some rows of a block."""
    if isinstance(block, SparseRows):
        return SparseRows(block.places[rows], block.values[rows], block.size)
    return block[rows]


def as_matrix(block: Block) -> Any:
    """Return a block as something that multiplies."""
    return block.matrix() if isinstance(block, SparseRows) else block


def _totals(block: Block, weights: Floats, bins: Ints, count: int) -> Floats:
    """Sum a block's weighted rows within bins."""
    if isinstance(block, SparseRows):
        flat = block.places + bins[:, None] * np.intp(block.size)
        loaded = block.values * weights[:, None]
        return np.bincount(flat.ravel(), loaded.ravel(), count * block.size).reshape(count, -1)
    from scipy.sparse import csc_array

    starts = np.arange(len(bins) + 1, dtype=bins.dtype)
    return csc_array((weights, bins, starts), (count, len(bins))) @ block


@dataclass(frozen=True, eq=False)
class Cell:
    """Some events, and the rows that are at risk for any of them."""

    # Which cell of time they lie in.
    number: int
    rows: slice | Ints
    # Each row is at risk for the cell's events from `enter` to before `leave`. None is 0. These
    # may stop short of the last rows, which are at risk throughout.
    enter: Ints | None
    leave: Ints
    # The events' places among all events, and those of their rows among `rows`.
    events: Ints
    dying: Ints
    # Each event's set of ties, and the share of that set which Efron's method takes to be gone.
    ties: Ints
    gone: Floats

    @cached_property
    def _tied(self) -> bool:
        return bool(self.gone.any())

    def over_ties(self, values: Floats) -> Floats:
        """Give each event the sum of `values` over its set of ties."""
        if not self._tied:
            return values
        if values.ndim == 1:
            return np.bincount(self.ties, values)[self.ties]
        return sum_by_group(values.T, self.ties, self.ties[-1] + 1).T[self.ties]

    def mean_over_ties(self, values: Floats) -> Floats:
        """Give each event the mean of `values` over its set of ties."""
        if not self._tied:
            return values
        return (self.over_ties(values).T / np.bincount(self.ties)[self.ties]).T

    def total_risk(self, risks: Floats) -> Floats:
        """Sum the rows' risks over each event's risk set."""
        count, listed = len(self.events) + 1, len(self.leave)
        steps = np.bincount(self.leave, risks[:listed], count)
        steps[-1] += risks[listed:].sum()
        if self.enter is not None:
            steps -= np.bincount(self.enter, risks, count)
        own = self.over_ties(risks[self.dying])
        # Taking out the rows that enter later can cancel every digit.
        return np.maximum(steps[:0:-1].cumsum()[::-1], own) - self.gone * own

    def sums(self, block: Block, risks: Floats) -> Floats:
        """Sum a block's rows, times their risks, over each event's risk set."""
        count, listed = len(self.events) + 1, len(self.leave)
        steps = _totals(rows_of(block, slice(listed)), risks[:listed], self.leave, count)
        if listed < len(risks):
            steps[-1] += as_matrix(rows_of(block, slice(listed, None))).T @ risks[listed:]
        if self.enter is not None:
            steps -= _totals(block, risks, self.enter, count)
        sums = steps[:0:-1].cumsum(axis=0)[::-1]
        if self._tied:
            own = _totals(rows_of(block, self.dying), risks[self.dying], self.ties, count)
            sums -= self.gone[:, None] * own[self.ties]
        return sums

    def while_at_risk(self, values: Floats) -> tuple[Floats, Floats]:
        """Sum the events' values over each row's time at risk. It is the transpose of `sums`.

        Return the sums of the rows that have a `leave`, and the one sum of all the others.
        """
        running = np.zeros((len(values) + 1, *values.shape[1:]))
        np.cumsum(values, axis=0, out=running[1:])
        sums = running.take(self.leave, axis=0)
        if self.enter is not None:
            sums -= running.take(self.enter, axis=0)
        if self._tied:
            sums[self.dying] -= self.over_ties((values.T * self.gone).T)
        return sums, running[-1]


@dataclass(frozen=True, eq=False)
class RiskSets:
    """The rows, in the `order` of their strata and then their times, and the events."""

    order: Ints
    # The distinct times of events.
    times: Floats
    # Each row is at risk for the events from `enter` to before `leave`.
    enter: Ints
    leave: Ints
    # For each event: its row, its place in `times`, its stratum, and its set of ties.
    dying: Ints
    ranks: Ints
    strata: Ints
    ties: Ints
    _last: dict[bytes, list[Cell]] = field(default_factory=dict, repr=False)

    @cached_property
    def first_tied(self) -> Ints:
        """For each event, the first of its set of ties."""
        return np.flatnonzero(np.diff(self.ties, prepend=-1))[self.ties]

    def cells(self, edges: Floats) -> list[Cell]:
        """Divide the events at some times, each of which ends a cell.

        Large strata have their cells apart, so that the rows of each lie together.
        """
        if (key := edges.tobytes()) not in self._last:
            sizes = np.bincount(self.ties)[self.ties]
            gone = (np.arange(len(sizes)) - self.first_tied) / sizes
            apart = len(self.order) > CHUNK * (self.strata[-1] + 1)
            numbers = edges.searchsorted(self.times)[self.ranks]
            keys = numbers + self.strata * (len(edges) + 1) * apart
            order = np.argsort(keys, kind="stable")
            runs = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
            self._last.clear()
            self._last[key] = [self._cell(int(numbers[run[0]]), run, gone) for run in runs]
        return self._last[key]

    def _cell(self, number: int, events: Ints, gone: Floats) -> Cell:
        # How many of these events come before each of all events.
        before = np.zeros(len(gone) + 1, dtype=np.int32)
        before[events + 1] = 1
        np.cumsum(before, out=before)
        first = int(self.leave.searchsorted(events[0], "right"))
        rows: slice | Ints = slice(first, np.flatnonzero(self.enter <= events[-1])[-1] + 1)
        enter, leave = before.take(self.enter[rows]), before.take(self.leave[rows])
        dying = self.dying[events] - first
        if not (at_risk := leave > enter).all():
            kept = np.flatnonzero(at_risk)
            rows, dying = kept + first, kept.searchsorted(dying)
            enter, leave = enter[kept], leave[kept]
        ties = np.cumsum(gone[events] == 0, dtype=np.int32) - 1
        own = events, dying, ties, gone[events]
        if enter.any():
            return Cell(number, rows, enter, leave, *own)
        # Summing apart the rows that stay is several times as quick, if they are many.
        if len(leave) > CHUNK:
            leave = leave[: np.flatnonzero(leave < len(events)).max(initial=dying.max()) + 1].copy()
        return Cell(number, rows, None, leave, *own)


def find_risk_sets(
    start: Floats | None, stop: Floats, event: Floats, strata: Ints | None
) -> RiskSets:
    """Sort the rows and the events."""
    order = np.argsort(stop)
    times = np.unique(stop[event > 0])
    if strata is not None:
        order = order[np.argsort(strata[order], kind="stable")]
    stop, dying = stop[order], np.flatnonzero(event[order])
    leave = times.searchsorted(stop, "right")
    enter = np.zeros(len(stop), dtype=np.intp)
    if start is not None:
        enter = times.searchsorted(start[order], "right")
    origin = 0 if strata is None else strata[order].astype(np.int64) * len(times)
    enter, leave = enter + origin, leave + origin
    keys = leave[dying] - 1
    levels, ranks = np.divmod(keys, len(times))
    ties = np.cumsum(np.diff(keys, prepend=-1) > 0) - 1
    runs = keys.searchsorted(enter), keys.searchsorted(leave)
    return RiskSets(order, times, *runs, dying, ranks, levels, ties)
