"""The margins of a product term: smooth functions of one index, each with its frequency.

The first function of every margin is the constant. The others have a mean square of about 1, and
grow rougher. Frequencies are those on a range of length 1, or over an area of 1.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..kernels.grid import Grid
from .quantiles import QuantileSummary
from .spacing import blended_nodes, distances, toward_ranks

# What an index of a product term can be. The globe takes two indexes, latitude and longitude.
LINE, LAG, GLOBE = "line", "lag", "globe"
LEVELS, DEPARTURES, AREAS = "levels", "departures", "areas"
# This index is not smoothed over: it multiplies the rest.
MULTIPLIER = "multiplier"
FACTORS = (LEVELS, DEPARTURES, AREAS)
ROLES = (LINE, LAG, *FACTORS, GLOBE, MULTIPLIER)
# The most functions along an index.
FUNCTIONS = 47
# An effect changes fastest over about the first so many lags.
EARLY_LAGS = 4.0
# Nodes begin to follow the ranks where those are this far from the distances, which a bell-shaped
# index hardly is. At twice that, they follow them in full.
UNEVEN = 0.2
# All the gaps in a long tail get at most this many nodes for each one that the rows get.
GAP_SHARE = 0.25
# The shares of an exposure's range over which its effect may rise sharply, at either end.
END_REACHES = (0.015, 0.04, 0.1)
# The knots on the globe, and the functions that are made from them.
KNOTS, GLOBE_FUNCTIONS = 600, 500


@dataclass(frozen=True, eq=False)
class Margin:
    """Functions of one index, or of a place on the globe."""

    role: str
    # For each index, the values at which the `table` holds the functions. On the globe, its ends.
    nodes: tuple[Floats, ...]
    # As (nodes, functions). On the globe, the weights of a constant and of a kernel at each knot.
    table: Floats
    # The squared frequency of each function.
    squares: Floats
    period: float | None = None
    # As (knots, 3), on a sphere whose radius makes the kernel's length 1.
    knots: Floats | None = None
    # How many of the last functions lie at the low end of the index alone, and as many at the high.
    at_ends: int = 0

    @cached_property
    def orders(self) -> Ints:
        """For each function, about the degree of a polynomial that is as rough."""
        orders = np.ceil(np.sqrt(self.squares) / np.pi - 0.01).astype(np.intp).clip(1)
        return np.append(0, orders[1:])

    @cached_property
    def _cubics(self) -> Grid:
        return Grid(self.nodes, (self.period,))

    def at(self, points: tuple[Floats, ...], count: int, slope: bool = False) -> Floats:
        """Return the first `count` functions, or their slopes, as (points, functions)."""
        from scipy.sparse import csr_array

        table = self.table[:, :count]
        if self.role in FACTORS:
            return table[np.rint(points[0]).astype(np.intp).clip(0, len(table) - 1)]
        if self.knots is not None:
            return table[0] + _globe_kernel(on_sphere(*points), self.knots) @ table[1:]
        places, weights = self._cubics.rulers[0].stencil(points[0], slope, goes_on=True)
        starts = 4 * np.arange(len(places) + 1)
        return (
            csr_array((weights.ravel(), places.ravel(), starts), (len(places), len(table))) @ table
        )


def _centred(margin: Margin, summary: QuantileSummary) -> Margin:
    """Take from each function, but the constant, its mean over the rows."""
    at_values = margin.at((summary.values,), len(margin.squares))
    margin.table[:, 1:] -= np.diff(summary.shares, prepend=0.0) @ at_values[:, 1:]
    return margin


@cache
def natural_functions(count: int) -> Floats:
    """Return the Demmler-Reinsch basis on evenly spaced nodes, as (nodes, functions).

    Its functions are orthonormal, and each has the least squared curvature that those before it
    allow. The first two are a constant and a line. Function k has about the frequency
    ``pi (k - 1/2)``.
    """
    polynomials = np.linalg.qr(np.vander(np.linspace(-1, 1, count), 2, True))[0]
    rough = np.linalg.svd(np.diff(np.eye(count), 2, axis=0), full_matrices=False)[2]
    functions = np.hstack([polynomials, rough[::-1].T]) * count**0.5
    return functions * np.sign(functions[-1])


def even_places(summary: QuantileSummary, count: int) -> tuple[Floats, bool]:
    """Space nodes evenly, or for a skewed index in a smooth coordinate nearer its ranks.

    Also tell whether they are evenly spaced.
    """
    from scipy.interpolate import PchipInterpolator

    points = blended_nodes(summary, 40)
    along, gaps = distances(summary, points)
    ranked = toward_ranks(along, np.interp(points, summary.values, summary.ranks))
    ranked += gaps / max(gaps[-1] / GAP_SHARE, 1.0)
    ranked, straight = ranked / ranked[-1], (points - points[0]) / summary.extent
    share = min(np.abs(ranked - straight).max() / UNEVEN - 1, 1.0)
    if share <= 0:
        return np.linspace(summary.values[0], summary.values[-1], count), True
    ranked = straight + share * (ranked - straight)
    nodes = PchipInterpolator(ranked, points)(np.linspace(0, 1, count))
    nodes[[0, -1]] = summary.ends
    return nodes, False


def _along(role: str, nodes: Floats, count: int, is_even: bool, length: float = 1.0) -> Margin:
    """Lay functions on nodes. If those are uneven, the index's own straight line comes first."""
    table = natural_functions(len(nodes))[:, :count].copy()
    squares = (np.pi * (np.arange(count) - 0.5).clip(0.0) / length) ** 2
    if not is_even and count > 2:
        table = np.insert(table, 1, (nodes - nodes.mean()) / nodes.std(), axis=1)
        squares = np.insert(squares, 1, squares[1])
    return Margin(role, (nodes,), table, squares)


def _with_ends(margin: Margin) -> Margin:
    """Add functions that die away from either end, so that a rise there bends no other part."""
    away = np.linspace(0, 1, len(margin.table))[:, None] / END_REACHES
    table = np.hstack([margin.table, np.exp(-away), np.exp(-away[::-1])])
    squares = np.append(margin.squares, np.tile(np.array(END_REACHES) ** -2.0, 2))
    return replace(margin, table=table, squares=squares, at_ends=len(END_REACHES))


def _counts(summary: QuantileSummary, alone: bool) -> tuple[int, int]:
    """Count the nodes and the functions. Those of a lone index can make any curve on its nodes."""
    return (FUNCTIONS, FUNCTIONS) if alone else (2 * FUNCTIONS, min(FUNCTIONS, len(summary.values)))


def reach(summary: QuantileSummary) -> float:
    """Return the range of an index, but no more than a few outliers should make it."""
    return min(summary.extent, 2 * summary.bulk)


def line(summary: QuantileSummary, alone: bool, unit: float | None, ends: bool = False) -> Margin:
    """Make the margin of an open index. Indexes that share one length share a `unit`."""
    places, count = _counts(summary, alone)
    nodes, is_even = even_places(summary, places)
    length = 1.0 if unit is None else reach(summary) / unit
    margin = _along(LINE, nodes, count, is_even, length)
    return _centred(_with_ends(margin) if ends and count == FUNCTIONS else margin, summary)


def lag(summary: QuantileSummary, alone: bool) -> Margin:
    """Make the margin of lags, in which the nodes lie closer at the start."""
    (places, count), longest = _counts(summary, alone), summary.values[-1]
    nodes = EARLY_LAGS * np.expm1(np.linspace(0, np.log1p(longest / EARLY_LAGS), places))
    nodes[-1] = longest
    return _centred(_along(LAG, nodes, count, not alone), summary)


def cycle(summary: QuantileSummary, alone: bool) -> Margin:
    """Make the margin of a cycle: sines and cosines."""
    assert summary.period is not None
    places, count = _counts(summary, alone)
    # A sine without its cosine would make the fit depend on where the cycle starts.
    turns, steps = (np.arange(places) + 0.5) / places, (np.arange(count | 1) + 1) // 2
    table = 2**0.5 * np.cos(2 * np.pi * (turns[:, None] * steps - np.arange(len(steps)) % 2 / 4))
    table[:, 0] = 1.0
    squares = (2 * np.pi * steps) ** 2
    return _centred(
        Margin(LINE, (turns * summary.period,), table, squares, summary.period), summary
    )


def levels(role: str, count: int) -> Margin:
    """Make the margin of a factor: Helmert's contrasts, which add to zero over the levels."""
    from scipy.linalg import helmert

    table = helmert(count, full=True).T * count**0.5
    return Margin(role, (np.arange(float(count)),), table, np.zeros(count))


def areas(functions: Floats, squares: Floats, summary: QuantileSummary) -> Margin:
    """Make the margin of a map, from the eigenvectors and eigenvalues of its neighbours."""
    table = np.insert(functions, 0, 1.0, axis=1)
    nodes = (np.arange(float(len(table))),)
    return _centred(Margin(AREAS, nodes, table, np.append(0.0, squares)), summary)


def on_sphere(latitude: Floats, longitude: Floats) -> Floats:
    """Return the unit vectors of places that are given in degrees."""
    up, around = np.radians(latitude), np.radians(longitude)
    return np.column_stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])


def _globe_kernel(places: Floats, knots: Floats) -> Floats:
    """Return Matern's correlation of smoothness 3/2, in the chord from unit vectors to knots."""
    from scipy.spatial.distance import cdist

    chords = cdist(places * np.linalg.norm(knots[0]), knots)
    return (1 + chords) * np.exp(-chords)


def globe(latitudes: QuantileSummary, longitudes: QuantileSummary) -> Margin:
    """Make the margin of the globe: a kernel's eigenfunctions, over the part that holds data.

    The knots are a Fibonacci lattice. By Weyl's law, function k has the squared frequency 4 pi k.
    """
    around = np.unique(longitudes.values % 360)
    gaps = np.diff(around, append=around[0] + 360)
    west, arc = around[(gaps.argmax() + 1) % len(around)], 360 - gaps.max()
    steps = np.arange(KNOTS) + 0.5
    heights = np.interp(steps, [0, KNOTS], np.sin(np.radians(latitudes.ends)))
    places = on_sphere(np.degrees(np.arcsin(heights)), west + arc * (steps * (5**0.5 - 1) / 2 % 1))
    knots = places / np.sqrt(places.var(axis=0).sum())
    kernel = _globe_kernel(places, knots)
    means = kernel.mean(axis=0)
    values, vectors = np.linalg.eigh(kernel - means - means[:, None] + means.mean())
    kept = np.flatnonzero(values > 1e-11 * values[-1])[::-1][:GLOBE_FUNCTIONS]
    weights = vectors[:, kept] / values[kept] * KNOTS**0.5
    weights -= weights.mean(axis=0)
    table = np.hstack([np.eye(KNOTS + 1, 1), np.vstack([-means @ weights, weights])])
    squares = 4 * np.pi * np.arange(len(kept) + 1.0)
    return Margin(GLOBE, (latitudes.ends, longitudes.ends), table, squares, knots=knots)
