"""The priors that the accurate preset averages: how a curve's values at two nodes are correlated.

Each is stationary in some coordinate along the index: its distance, its rank, or a coordinate
that stretches wherever the curve so far bends most.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from ..arrays import Floats
from ..kernels.grid import crossed
from ..nodes.blocks import NodeBlock

# A shape: how rough it is, its coordinate, and the step of its length in each direction.
Key = tuple[int, ...]

# Lengths go down by this factor, from one step above the range to about the spacing of the nodes.
LENGTH_RATIO = 1.7
# Each step down loses this much log weight: a weak curve is more often a broad one.
SHORTER = 0.5
# An index whose ranks are further than this from its distances has a coordinate for each.
UNEVEN = 0.15
# The density of the rows is blurred over this share of the nodes.
RANK_BLUR = 0.08
# The variance of a trend across the range, beside a curved shape of variance 1.
TREND = 2.0
# A stretched coordinate moves as a curve's second derivative does, blurred over a share of the
# nodes. This share of it is spread evenly, so that no part of the range is taken to be straight.
BLUR, EVEN = 0.06, 0.15


def _correlation(roughness: int, distance: Floats) -> Floats:
    """Return the Gaussian correlation, or Matern's of order 3/2 at twice the length."""
    if roughness == 0:
        return np.exp(-2.0 * distance**2)
    return (1 + distance) * np.exp(-distance)


def _blurred(values: Floats, count: int, reach: float) -> Floats:
    """Smooth `values` onto `count` places with the same middle, over so many steps."""
    away = np.arange(count)[:, None] - np.arange(len(values)) - (count - len(values)) / 2
    near = np.exp(-0.5 * np.minimum((away / reach) ** 2, 100.0))
    return near @ values / near.sum(axis=1)


def _toward_ranks(along: Floats, ranks: Floats) -> Floats:
    """Return a coordinate near the ranks, without their jitter, which a curve would inherit."""
    steps = np.diff(along) + 1e-12
    pace = np.log(0.25 + 0.75 * np.diff(ranks) / steps)
    steps *= np.exp(_blurred(pace, len(steps), RANK_BLUR * len(steps)))
    return np.append(0.0, np.cumsum(steps)) / steps.sum()


@dataclass(frozen=True, eq=False)
class Shapes:
    """The shapes of one curve or surface."""

    block: NodeBlock
    columns: slice
    _known: dict[Key, Floats] = field(default_factory=dict)

    @cached_property
    def _coordinates(self) -> list[list[Floats]]:
        """For each coordinate system, each index at its nodes, on a range of 1."""
        block, plain, ranked = self.block, [], []
        for nodes, summary, period in zip(
            block.grid.nodes, block.term.summaries, block.grid.periods, strict=True
        ):
            along = np.append(0.0, np.cumsum(summary.steps))[: len(summary.values)]
            if block.term.isotropic:
                along = summary.values / max(each.extent for each in block.term.summaries)
            else:
                along /= along[-1]
            plain.append(
                np.interp(nodes, summary.values, along) if period is None else nodes / period
            )
            ranks = np.interp(nodes, summary.values, summary.ranks)
            ranked.append(plain[-1] if period else _toward_ranks(plain[-1], ranks))
        uneven = max(np.abs(a - b).max() for a, b in zip(plain, ranked, strict=True)) > UNEVEN
        return [plain, ranked] if uneven and not block.term.isotropic else [plain]

    @cached_property
    def _squares(self) -> list[list[Floats]]:
        """For each coordinate system, the squared distances between nodes in each index."""
        grid, found = self.block.grid, []
        for system in self._coordinates:
            points = crossed(system)
            apart = (axis - axis[:, None] for axis in points)
            found.append(
                [
                    (step if period is None else np.sin(np.pi * step) / np.pi) ** 2
                    for step, period in zip(apart, grid.periods, strict=True)
                ]
            )
        return found

    @cached_property
    def steps(self) -> list[int]:
        """The number of lengths in each direction that has its own."""
        block = self.block
        counts = [
            int(np.log(0.6 * count) / np.log(LENGTH_RATIO) + 2.5) for count in block.grid.shape
        ]
        return [max(counts)] if block.term.isotropic else counts

    @cached_property
    def keys(self) -> list[Key]:
        """Every curved shape."""
        return list(product(range(2), range(len(self._coordinates)), *map(range, self.steps)))

    @cached_property
    def odds(self) -> dict[Key, float]:
        """The log prior weight of each curved shape. The weights add up to 1."""
        logs = np.array([-SHORTER * sum(key[2:]) for key in self.keys])
        return dict(zip(self.keys, (logs - np.logaddexp.reduce(logs)).tolist(), strict=True))

    def _plane(self, points: tuple[Floats, ...] | list[Floats]) -> Floats:
        grid = self.block.grid
        lines = [a - a.mean() for a, period in zip(points, grid.periods, strict=True) if not period]
        return sum((np.outer(a, a) / np.ptp(a) ** 2 for a in lines), np.zeros((grid.size,) * 2))

    @cached_property
    def _trends(self) -> list[Floats]:
        return [TREND * self._plane(crossed(system)) for system in self._coordinates]

    def _centred(self, covariances: Floats) -> Floats:
        block, columns = self.block, self.columns
        return block.centred(block.centred(covariances, columns).swapaxes(-1, -2), columns)

    def straight(self) -> Floats:
        """Return the covariance of a straight line, or a plane."""
        return self._centred(self._plane(self.block.grid.points))

    def curved(self, keys: list[Key]) -> Floats:
        """Return the covariance of each shape."""
        if fresh := [key for key in keys if key not in self._known]:
            self._known.update(
                zip(fresh, self._centred(np.array([*map(self._curved, fresh)])), strict=True)
            )
        return np.array([self._known[key] for key in keys])

    def _curved(self, key: Key) -> Floats:
        roughness, system, *steps = key
        rates = [LENGTH_RATIO ** (2 * (step - 1)) for step in steps]
        scaled = (square * rates[n % len(rates)] for n, square in enumerate(self._squares[system]))
        return _correlation(roughness, np.sqrt(sum(scaled))) + self._trends[system]

    def stretched(self, values: Floats, keys: list[Key]) -> Floats:
        """Return shapes in a coordinate that stretches where a curve with these values bends."""
        steps = np.diff(self._coordinates[-1][0])
        bends = np.diff(np.diff(values) / steps) / (steps[1:] + steps[:-1])
        pace = np.sqrt(_blurred(bends**2, len(steps), BLUR * len(steps))) * steps + 1e-300
        along = np.append(0.0, np.cumsum(EVEN * steps + (1 - EVEN) * pace / pace.sum()))
        apart = np.abs(along - along[:, None])
        shapes = [
            _correlation(roughness, apart * LENGTH_RATIO ** (step - 1))
            for roughness, _, step in keys
        ]
        return self._centred(shapes + self._trends[-1])
