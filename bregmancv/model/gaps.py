"""What local polynomials cannot tell in a gap of the index, or in an unseen part of a cycle.

A sandwich holds only the noise, and a window that spans a gap has little. But between edges ``l``
and ``r``, a curve with second derivative ``k`` lies ``k (x - l) (r - x) / 2`` from its chord. At
the best bandwidth ``h`` a local line's bias, ``k h^2 / 10``, is half of its standard error ``s``,
which gives a typical ``k``. A gap may hide the sharpest bend, so three times that is allowed, and
the covariance gains a bump whose standard deviation is

    7.5 s ((x - l) (r - x) / h^2 - 1)

where that is positive: only in gaps wider than a window, and never at a row.
"""

from dataclasses import dataclass, replace
from math import factorial

import numpy as np

from ..arrays import Floats
from ..kernels.grid import END_TERMS, Grid
from ..terms.quantiles import QuantileSummary
from .covariance import Covariance, grid_rows
from .fit import Fit

# A local line with the Epanechnikov kernel spends this many degrees of freedom for each bandwidth.
EDF_PER_BANDWIDTH = 0.75
# The 7.5 above.
GROWTH = 7.5
# The nodes that carry a bump, its two feet included.
BUMP_NODES = 7


@dataclass(frozen=True)
class _Gaps:
    """One curve's gaps and, for each of its columns, what sets the size of their bumps."""

    edges: Floats
    period: float | None
    bandwidths: Floats
    errors: Floats
    # A bump is no higher than the range that the curve covers elsewhere.
    ranges: Floats

    def nodes(self, old: Floats) -> Floats:
        """Add the edges of each gap to a grid's nodes, and enough inside it to carry the bump."""
        middles, halves = self.edges.mean(axis=1), np.diff(self.edges)[:, 0] / 2
        to_foot = np.sqrt(halves**2 - self.bandwidths.min() ** 2)
        inside = middles[:, None] + to_foot[:, None] * np.linspace(-1, 1, BUMP_NODES)
        added = np.append(self.edges, inside)
        if self.period is not None:
            added = old[0] + (added - old[0]) % self.period
            old = np.append(old, old[0] + self.period)
        # A node that only rounding tells from an old one would spoil the cubics.
        fresh = np.abs(added[:, None] - old).min(axis=1) > 1e-6 * self.bandwidths.min()
        nodes = np.union1d(old, added[fresh])
        return nodes if self.period is None else nodes[:-1]

    def covariance(self, nodes: Floats, column: int, deriv: int) -> Floats:
        """Return the covariance of one column's bumps, or of a Taylor coefficient of them."""
        total = np.zeros((len(nodes), len(nodes)))
        for left, right in self.edges:
            length, along = right - left, nodes - left
            along = along if self.period is None else along % self.period
            excess = along * (length - along) / self.bandwidths[column] ** 2 - 1
            inside = np.flatnonzero(excess > 0)
            sizes = GROWTH * self.errors[column] * excess[inside]
            sizes *= min(1.0, self.ranges[column] / sizes.max(initial=1e-300))
            sizes *= (4 / length) ** deriv / factorial(deriv)
            # The bump need not be symmetric, so its values half a gap apart are only correlated.
            apart = 2 * (along[inside, None] - along[inside]) / length
            total[np.ix_(inside, inside)] += np.outer(sizes, sizes) * np.exp(-(apart**2))
        return total


def equivalent_bandwidths(summary: QuantileSummary, edfs: Floats) -> Floats:
    """Return the bandwidths of local lines with these degrees of freedom, for any smoother."""
    return EDF_PER_BANDWIDTH * summary.length / np.maximum(edfs - 1, 0.5)


def _find_gaps(fit: Fit, number: int, scale: float) -> _Gaps | None:
    term = fit.problem.terms[number]
    if not term.is_plain_curve:
        return None
    summary, edfs = term.summaries[0], fit.curve_edfs(number)
    values = summary.closed[0]
    # No degrees of freedom are spent in the longest gap.
    covered = 1 - (summary.steps.max() - summary.steps.mean()) / summary.length
    bandwidths = covered * equivalent_bandwidths(summary, edfs)
    wide = np.flatnonzero(np.diff(values) > 2.02 * bandwidths.min())
    if not len(wide):
        return None
    errors = np.sqrt(scale * edfs.clip(1.0) / fit.problem.information(fit.predictor).sum())
    ranges = np.ptp(fit.estimates.curves[number].at((summary.values,)), axis=1)
    edges = np.column_stack([values[wide], values[wide + 1]])
    return _Gaps(edges, summary.period, bandwidths, errors, ranges)


def _on_more_nodes(old: Covariance, grids: tuple[Grid, ...]) -> Covariance:
    """Read a covariance on grids that have all of its nodes, and others."""
    from scipy.sparse import block_diag, eye_array, vstack

    readings, dofs, kept, start = [], [], [], 0
    for number, (was, grid) in enumerate(zip(old.grids, grids, strict=True)):
        reading, dof, entries = (
            eye_array(was.extended_size),
            old.dof[number],
            np.arange(was.extended_size),
        )
        if grid is not was:
            at_nodes = grid_rows(was, grid.points, np.ones((1, grid.size))).matrix()
            ends = eye_array(END_TERMS * was.is_open, was.extended_size, k=was.size)
            reading = vstack([at_nodes, ends]) if was.is_open else at_nodes
            dof = np.vstack([old.dof_at(number, grid.points), dof[was.size :]])
            entries[: was.size] = grid.nodes[0].searchsorted(was.nodes[0])
            entries[was.size :] += grid.size - was.size
        dofs.append(dof)
        for _ in range(dof.shape[1]):
            readings.append(reading)
            kept.append(start + entries)
            start += grid.extended_size
    constants = len(old.of_constants)
    reading = block_diag([*readings, np.eye(constants)], format="csr")
    matrix, random = reading @ (reading @ old.matrix).T, old.random
    if random is not None:
        loading = np.zeros((len(random.loading), len(matrix)))
        loading[:, np.concatenate([*kept, start + np.arange(constants)])] = random.loading
        random = replace(random, loading=loading)
    return replace(old, grids=grids, dof=tuple(dofs), matrix=matrix, random=random)


def with_gaps(covariance: Covariance, fit: Fit, scale: float, deriv: int) -> Covariance:
    """Add a bump for each gap of each curve to a fit's covariance."""
    each = [_find_gaps(fit, number, scale) for number in range(len(covariance.grids))]
    if not any(each):
        return covariance
    grids = tuple(
        grid if gaps is None else replace(grid, nodes=(gaps.nodes(grid.nodes[0]),))
        for grid, gaps in zip(covariance.grids, each, strict=True)
    )
    wider = _on_more_nodes(covariance, grids)
    for start, grid, gaps in zip(wider.starts, grids, each, strict=False):
        for column in range(0 if gaps is None else len(gaps.errors)):
            assert gaps is not None
            places = slice(first := start + column * grid.extended_size, first + grid.size)
            wider.matrix[places, places] += gaps.covariance(grid.nodes[0], column, deriv)
    return wider
