"""The baseline hazard, with what its errors need. It is Breslow's, with Efron's method for ties.

A jump h has the variance ``h / S`` of its own, and falls by ``h m`` for each unit that the
coefficients rise, where m is the risk set's mean row.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, chunks
from ..kernels.grid import Grid
from ..model.levels import DENSE_LEVELS
from ..model.sparse import SparseRows, sum_by_group
from .design import MEANS_AT_ONCE, TimeCells, TimeDesign, lay_rows
from .influence import CoxInfluence
from .risk_sets import Block, RiskSets, rows_of
from .ties import rounding


@dataclass(frozen=True)
class Steps:
    """The baseline's jumps, added up between some times. They are by stratum, and then in order."""

    strata: Ints
    # The place of the time that ends each step, the step's cell, and the mean time of its jumps.
    ends: Ints
    cells: Ints
    times: Floats
    jumps: Floats
    variances: Floats
    # The sum of ``h m``, over the columns x and then z.
    slopes: Floats
    # Each step's share of the variance of each bin of time, if `robust_baseline` has any.
    bin_shares: Floats

    def of_stratum(self, stratum: int) -> slice:
        """Return where a stratum's steps lie."""
        return slice(*self.strata.searchsorted([stratum, stratum + 1]))

    def gradients(self, own: slice, design: TimeDesign) -> Floats:
        """Return some steps' `slopes`, over the coefficients of a design."""
        places, slopes = design.steady_places, self.slopes[own]
        found = np.zeros((len(slopes), design.size))
        for cell in np.unique(cells := self.cells[own]):
            found[cells == cell] = slopes[cells == cell, len(places) :] @ design.to_cells[cell]
        found[:, places] += slopes[:, : len(places)]
        return found


@dataclass(frozen=True)
class Baseline:
    """A jump for each time of an event, by stratum and then in order."""

    time: TimeCells
    # What was taken from the offset, and the last time at which any row was at risk.
    mean_offset: float
    last_time: float
    strata: Ints
    times: Floats
    jumps: Floats
    variances: Floats
    # Neighbouring jumps may share one mean row. Each has the place of its own among `means`.
    pools: Ints
    means: Floats
    # Each stratum's own last time. An earlier file without rows has none.
    last_times: Floats | None = None

    def followed_to(self, strata: Ints | None) -> Floats:
        """Return the last time at which each of some strata is known to have had a row at risk."""
        if strata is None:
            return np.array([self.last_time])
        if self.last_times is not None:
            return self.last_times[strata]
        return _largest(self.times, self.strata, strata.max() + 1)[strata]

    def rounding(self, times: Floats) -> Floats:
        """Return how far each of some times may be from a fitted one that it equals."""
        return rounding(times, np.append(self.times, self.last_time).std())

    def steps(self, ends: Floats, bin_shares: Any = None) -> Steps:
        """Add up the jumps between some times, among which are the edges of their cells.

        `bin_shares` is a sparse matrix, with a row for each jump.
        """
        from scipy.sparse import csr_array

        places = ends.searchsorted(self.times - self.rounding(self.times))
        used = np.flatnonzero(places < len(ends))
        keys, owners = np.unique(self.strata[used] * len(ends) + places[used], return_inverse=True)
        strata, places = np.divmod(keys, len(ends))
        jumps, moments, variances = (
            np.bincount(owners, values[used], len(keys))
            for values in (self.jumps, self.jumps * self.times, self.variances)
        )
        shape = len(keys), len(self.means)
        slopes = csr_array((self.jumps[used], (owners, self.pools[used])), shape) @ self.means
        cells = self.time.edges.searchsorted(ends[places])
        shares = np.zeros((len(keys), 0))
        if bin_shares is not None:
            summing = csr_array((np.ones(len(used)), (owners, used)), (len(keys), len(self.jumps)))
            shares = (summing @ bin_shares).toarray()
        return Steps(strata, places, cells, moments / jumps, jumps, variances, slopes, shares)


def _largest(times: Floats, strata: Ints, least_count: int = 0) -> Floats:
    largest = np.zeros(max(strata.max() + 1, least_count))
    np.maximum.at(largest, strata, times)
    return largest


def _pools(sets: RiskSets, least: int) -> Ints:
    """Number runs of about `least` events or more, which split no ties and join no strata."""
    first = sets.strata.searchsorted(sets.strata)
    counts = sets.strata.searchsorted(sets.strata, "right") - first
    runs = np.minimum((sets.first_tied - first) // least, np.maximum(counts // least - 1, 0))
    return np.cumsum(np.diff(first + runs, prepend=-1) > 0) - 1


def _narrow(block: Block) -> Iterator[Block]:
    """Cut a block of many random effects into a few columns at a time."""
    if not isinstance(block, SparseRows):
        yield block
        return
    for part in chunks(block.size, 2 * DENSE_LEVELS):
        inside = (block.places >= part.start) & (block.places < part.stop)
        yield SparseRows(
            (block.places - part.start) * inside, block.values * inside, part.stop - part.start
        )


def estimate_baselines(
    influence: CoxInfluence, grids: Sequence[Grid], pooled: int = 1
) -> tuple[Baseline, ...]:
    """Estimate each cause's, with mean rows on `grids` that each stand for `pooled` events."""
    pairs = zip(influence.causes, influence.problem.predictors, strict=True)
    return tuple(_estimate(one, [grids[n] for n in parts.terms], pooled) for one, parts in pairs)


def _estimate(influence: CoxInfluence, grids: Sequence[Grid], pooled: int) -> Baseline:
    likelihood = influence.likelihood
    problem, sets = likelihood.problem, likelihood.sets
    design = lay_rows(problem.take(sets.order), grids, likelihood.time.centres, extended=True)
    width, events = len(design.steady_places) + len(design.varying), len(sets.dying)
    pools = _pools(sets, max(pooled, 1 + events * width // MEANS_AT_ONCE))
    (jumps, variances), means = np.zeros((2, events)), np.zeros((pools[-1] + 1, width))
    for one in likelihood.hazards(influence.at.coefficients):
        cell, start = one.cell, 0
        jumps[cell.events], variances[cell.events] = one.jumps, one.jumps / one.totals
        met, members = np.unique(pools[cell.events], return_inverse=True)
        blocks = [rows_of(block, cell.rows) for _, block in design.blocks]
        blocks += [design.varying[:, cell.rows].T] * bool(len(design.varying))
        for block in chain.from_iterable(map(_narrow, blocks)):
            sums = sum_by_group(one.means(block).T * one.jumps, members, len(met))
            means[met, start : start + len(sums)] += sums.T
            start += len(sums)
    first, time = np.unique(sets.first_tied), likelihood.time
    stop, strata = problem.follow_up.stop, problem.follow_up.strata
    return Baseline(
        time=TimeCells(time.edges[:0], time.centres[:1]) if problem.proportional else time,
        mean_offset=likelihood.mean_offset,
        last_time=float(stop.max()),
        strata=sets.strata[first],
        times=sets.times[sets.ranks[first]],
        jumps=np.bincount(sets.ties, jumps),
        variances=np.bincount(sets.ties, variances) * problem.weight_unit,
        pools=pools[first],
        means=means / np.bincount(pools, jumps)[:, None],
        last_times=None if strata is None else _largest(stop, strata),
    )
