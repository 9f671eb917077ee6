"""The candidate priors of a curve or surface: covariance kernels on its nodes.

Each is stationary in some coordinate along the index: its distance, its rank, or one that
stretches wherever the curve bends most. A gap in the index keeps its length in all of them.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from ..arrays import Floats
from ..kernels.grid import crossed
from ..model.quantiles import QuantileSummary
from ..nodes.blocks import NodeBlock

# A kernel: how rough it is, its coordinate, and the step of its length in each direction.
Key = tuple[int, ...]

# Lengths go down by this factor, from one step above the range to about the spacing of the nodes.
LENGTH_RATIO = 1.7
# Each step down loses this much log weight: a weak curve is more often a broad one.
SHORTER = 0.5
# An index whose ranks are further than this from its distances has a coordinate for each.
UNEVEN = 0.15
# The density of the rows is blurred over this share of the nodes.
RANK_BLUR = 0.08
# The variance of a trend across the range, beside a curved kernel of variance 1.
TREND = 2.0
# A stretched coordinate moves as a curve's second derivative does, blurred over a share of the
# nodes. This share of it is spread evenly, so that no part of the range is taken to be straight.
BLUR, EVEN = 0.06, 0.15


def correlation(roughness: int, distance: Floats) -> Floats:
    """Return the Gaussian correlation, or Matern's of order 3/2 at twice the length."""
    if roughness == 0:
        return np.exp(-2.0 * np.minimum(distance, 6.0) ** 2)
    return (1 + distance) * np.exp(-np.minimum(distance, 70.0))


def _blurred(values: Floats, count: int, reach: float) -> Floats:
    """Smooth `values` onto `count` places with the same middle, over so many steps."""
    away = np.arange(count)[:, None] - np.arange(len(values)) - (count - len(values)) / 2
    near = np.exp(-0.5 * np.minimum((away / reach) ** 2, 100.0))
    return near @ values / near.sum(axis=1)


def _running(steps: Floats) -> Floats:
    return np.concatenate([[0.0], steps.cumsum()])


def toward_ranks(along: Floats, ranks: Floats) -> Floats:
    """Return a coordinate near the ranks, without their jitter, which a curve would inherit."""
    steps = np.diff(along) + 1e-12
    pace = np.log(0.25 + 0.75 * np.diff(ranks) / steps)
    steps *= np.exp(_blurred(pace, len(steps), RANK_BLUR * len(steps)))
    return _running(steps) / steps.sum()


def distances(summary: QuantileSummary, points: Floats) -> tuple[Floats, Floats]:
    """Place points on an open index: from 0 to 1 with its gaps closed, and what the gaps add.

    A gap counts in full up to the range of most of the rows, so that no outlier rules.
    """
    closed = summary.steps
    gaps = np.maximum(np.minimum(np.diff(summary.values), summary.bulk) - closed, 0.0)
    along, added = (np.interp(points, summary.values, _running(one)) for one in (closed, gaps))
    return along / summary.length, added / summary.length


@dataclass(frozen=True, eq=False)
class Kernels:
    """The kernels of one term, before they are centred."""

    block: NodeBlock

    @cached_property
    def _coordinates(self) -> tuple[list[list[Floats]], list[Floats]]:
        """For each coordinate system, each index at its nodes; and what gaps add to those."""
        term, plain, ranked, gaps = self.block.term, [], [], []
        for nodes, summary in zip(self.block.grid.nodes, term.summaries, strict=True):
            if summary.period or term.isotropic:
                unit = summary.period or max(each.extent for each in term.summaries)
                along, added = (nodes - nodes[0]) / unit, np.zeros(len(nodes))
                ranked.append(along)
            else:
                along, added = distances(summary, nodes)
                ranked.append(toward_ranks(along, np.interp(nodes, summary.values, summary.ranks)))
            plain.append(along)
            gaps.append(added)
        uneven = max(np.abs(a - b).max() for a, b in zip(plain, ranked, strict=True)) > UNEVEN
        return [plain, ranked] if uneven else [plain], gaps

    @cached_property
    def _points(self) -> list[tuple[Floats, ...]]:
        systems, gaps = self._coordinates
        return [crossed(list(map(np.add, system, gaps))) for system in systems]

    @cached_property
    def _squares(self) -> list[list[Floats]]:
        """For each coordinate system, the squared distances between nodes in each index."""

        def squared(axis: Floats, period: float | None) -> Floats:
            apart = axis - axis[:, None]
            return (apart if period is None else np.sin(np.pi * apart) / np.pi) ** 2

        return [list(map(squared, points, self.block.grid.periods)) for points in self._points]

    @cached_property
    def steps(self) -> list[int]:
        """The number of lengths in each direction that has its own."""
        sizes = [float(size) for size in self.block.grid.shape]
        if self.block.term.isotropic:
            # Where points cluster, the nodes do too, and short lengths are needed.
            spacings = (np.quantile(np.diff(axis), 0.25) for axis in self._coordinates[0][0])
            sizes = [min(max(*sizes, 1 / max(spacings)), 50 * max(sizes))]
        return [int(np.log(0.6 * size) / np.log(LENGTH_RATIO) + 2.5) for size in sizes]

    @cached_property
    def odds(self) -> dict[Key, float]:
        """The log prior weight of every curved kernel. The weights add up to 1."""
        keys = list(product(range(2), range(len(self._points)), *map(range, self.steps)))
        logs = np.array([-SHORTER * sum(key[2:]) for key in keys])
        return dict(zip(keys, (logs - np.logaddexp.reduce(logs)).tolist(), strict=True))

    def _plane(self, points: tuple[Floats, ...]) -> Floats:
        grid = self.block.grid
        found = np.zeros((grid.size, grid.size))
        for axis, period in zip(points, grid.periods, strict=True):
            if not period:
                line = (axis - axis.mean()) / (axis[-1] - axis[0])
                found += line * line[:, None]
        return found

    @cached_property
    def _trends(self) -> list[Floats]:
        return [TREND * self._plane(points) for points in self._points]

    def straight(self) -> Floats:
        """Return the covariance of a straight line, or a plane."""
        return self._plane(self.block.grid.points)

    def curved(self, keys: list[Key]) -> Floats:
        """Return the covariance of each kernel."""
        found = np.empty((len(keys), self.block.grid.size, self.block.grid.size))
        for kind in {key[:2] for key in keys}:
            (roughness, system), own = kind, [n for n, key in enumerate(keys) if key[:2] == kind]
            rates = LENGTH_RATIO ** (2.0 * np.array([keys[n][2:] for n in own]) - 2)
            axes = enumerate(self._squares[system])
            scaled = sum(rates[:, axis % len(self.steps), None, None] * one for axis, one in axes)
            found[own] = correlation(roughness, np.sqrt(scaled)) + self._trends[system]
        return found

    def stretched(self, values: Floats, keys: list[Key]) -> Floats:
        """Return kernels in a coordinate that stretches where a curve with these values bends."""
        systems, (gaps,) = self._coordinates
        steps, whole = np.diff(systems[-1][0]), np.diff(self._points[-1][0])
        bends = np.diff(np.diff(values) / whole) / (whole[1:] + whole[:-1])
        pace = np.sqrt(_blurred(bends**2, len(steps), BLUR * len(steps))) * steps + 1e-300
        along = _running(EVEN * steps + (1 - EVEN) * pace / pace.sum()) + gaps
        apart = np.abs(along - along[:, None])
        each = [correlation(key[0], apart * LENGTH_RATIO ** (key[2] - 1)) for key in keys]
        return np.array(each) + self._trends[-1]
