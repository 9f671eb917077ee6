"""The candidate priors of a curve or surface: covariance kernels on its nodes.

Each is stationary in some coordinate along the index: its distance, its rank, or one that
stretches wherever the curve bends most. A gap in the index keeps its length in all of them.
"""

from functools import cached_property
from itertools import product

import numpy as np

from ..arrays import Floats
from ..kernels.grid import crossed
from .priors import Key, Priors, likeliest
from .spacing import blurred, distances, running, toward_ranks

# Lengths go down by this factor, from one step above the range to about the spacing of the nodes.
LENGTH_RATIO = 1.7
# Each step down loses this much log weight: a weak curve is more often a broad one.
SHORTER = 0.5
# An index whose ranks are further than this from its distances has a coordinate for each.
UNEVEN = 0.15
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


class Kernels(Priors):
    """A kernel's key is how rough it is, its coordinate, and its length's step in each index."""

    @cached_property
    def _coordinates(self) -> tuple[list[list[Floats]], list[Floats]]:
        """For each coordinate system, each index at its nodes; and what gaps add to those."""
        plain, ranked, gaps = [], [], []
        for nodes, summary in zip(self.grid.nodes, self.summaries, strict=True):
            if summary.period or self.isotropic:
                unit = summary.period or max(each.extent for each in self.summaries)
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

        return [list(map(squared, points, self.grid.periods)) for points in self._points]

    @cached_property
    def steps(self) -> list[int]:
        """The number of lengths in each direction that has its own."""
        sizes = [float(size) for size in self.grid.shape]
        if self.isotropic:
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

    @cached_property
    def _trends(self) -> list[Floats]:
        return [TREND * self.plane(points) for points in self._points]

    def curved(self, keys: list[Key]) -> Floats:
        """Return the covariance of each kernel."""
        covariances = np.empty((len(keys), self.grid.size, self.grid.size))
        for roughness, system in {key[:2] for key in keys}:
            alike = [n for n, key in enumerate(keys) if key[:2] == (roughness, system)]
            rates = LENGTH_RATIO ** (2.0 * np.array([keys[n][2:] for n in alike]) - 2)
            scaled = sum(
                rates[:, axis % len(self.steps), None, None] * squares
                for axis, squares in enumerate(self._squares[system])
            )
            covariances[alike] = correlation(roughness, np.sqrt(scaled)) + self._trends[system]
        return covariances

    @property
    def smooth(self) -> Key:
        """A Gaussian kernel whose length is about half the range."""
        return (0, 0, *[min(2, count - 1) for count in self.steps])

    def first_keys(self, last_best: Key | None) -> list[Key]:
        """List the last best kernel and a short one, which no climb may reach."""
        short = (0, 0, *(max(count - 3, 0) for count in self.steps))
        if last_best is None or last_best not in self.odds:
            last_best = (1, 0, *[1] * len(self.steps))
        return list(dict.fromkeys([last_best, short]))

    def next_keys(self, scores: dict[Key, float], fresh: bool) -> list[Key]:
        """List the untried neighbours of the best kernel, or at first of each roughness's best."""
        peaks = _best_by_roughness(scores).values() if fresh else [likeliest(scores)]
        beside = {
            (*peak[:n], peak[n] + step, *peak[n + 1 :])
            for peak in peaks
            for n, step in product(range(len(peak)), (-1, 1))
        }
        return sorted(beside & self.odds.keys() - scores.keys())


class StretchedKernels(Kernels):
    """The kernels of an open curve, which may be sharp in one place alone."""

    adapts = True

    def adapted(self, values: Floats, scores: dict[Key, float]) -> Floats:
        """Return kernels in a coordinate that stretches where a curve with these values bends."""
        systems, (gaps,) = self._coordinates
        steps, whole = np.diff(systems[-1][0]), np.diff(self._points[-1][0])
        bends = np.diff(np.diff(values) / whole) / (whole[1:] + whole[:-1])
        pace = np.sqrt(blurred(bends**2, len(steps), BLUR * len(steps))) * steps + 1e-300
        along = running(EVEN * steps + (1 - EVEN) * pace / pace.sum()) + gaps
        apart = np.abs(along - along[:, None])
        # Stretching does part of the work of a short length, so these are a step or two longer.
        best = {roughness: key[2] for roughness, key in _best_by_roughness(scores).items()}
        tried = {(r, max(best.get(r, best.get(1 - r, 0)) - n, 0)) for r in (0, 1) for n in (1, 2)}
        each = [correlation(r, apart * LENGTH_RATIO ** (step - 1)) for r, step in sorted(tried)]
        return np.array(each) + self._trends[-1]


def _best_by_roughness(scores: dict[Key, float]) -> dict[int, Key]:
    return {
        roughness: likeliest({key: score for key, score in scores.items() if key[0] == roughness})
        for roughness in {key[0] for key in scores}
    }
