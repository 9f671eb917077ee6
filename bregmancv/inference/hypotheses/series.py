"""A term's fixed bases: splines to adjust a nuisance curve, and waves to probe a tested one."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ...arrays import Floats, Ints
from ...kernels.grid import crossed
from ...model.problem import Problem
from ...model.terms import Term
from ...nodes.design import NodeDesign
from ...nodes.placement import Placement, place_constants
from ...nodes.tables import cells_of
from ...terms.quantiles import QuantileSummary, wrap

# Up to this many rows, each lies exactly where it is.
EXACT_ROWS = 2000
# Beyond that, the cells along a curve, and along each side of a surface. A wave needs two.
CELLS = {1: 512, 2: 32}
# The numbers held for the waves' sums within each level of the random effects.
MOST_LEVEL_SUMS, FEWEST_WAVES = 5_000_000, 24


@dataclass(frozen=True, eq=False)
class Series:
    """One term's bases, as (cells, functions)."""

    term: Term
    # Each index at the centre of each cell.
    centres: tuple[Floats, ...]
    splines: Placement
    # For each index, the mean over the rows of each of its own splines.
    side_means: tuple[Floats, ...]
    # From smooth to rough, beginning with the constant.
    waves: Floats
    # As (indexes, waves).
    frequencies: Ints

    @cached_property
    def with_waves(self) -> Placement:
        """The splines and then the waves, for each column."""
        assert self.splines.basis is not None
        return replace(self.splines, basis=np.hstack([self.splines.basis, self.waves]))

    @cached_property
    def means(self) -> Floats:
        """For each column, the splines' totals that are zero in a centred curve."""
        own = self.splines if self.term.by_level else replace(self.splines, columns=None)
        totals = own.sums(self.term.weights).reshape(-1, own.nodes)
        return np.broadcast_to(totals, (self.term.width, own.nodes))

    def centred(self, margins: list[int], column: int) -> Floats:
        """Return the mixes of splines that leave out the level, and a surface's `margins`."""
        from scipy.linalg import null_space

        held = [self.means[column][None]]
        for axis in margins:
            sides = [mean[None] for mean in self.side_means]
            sides[axis] = np.eye(sides[axis].size)
            held.append(np.kron(*sides))
        rows = np.vstack(held)
        return null_space(rows / np.linalg.norm(rows, axis=1, keepdims=True), rcond=1e-9)


@dataclass(frozen=True, eq=False)
class SeriesDesign(NodeDesign):
    """The rows on these bases, in place of the nodes of a fit."""

    parts: tuple[Placement, ...] = ()

    @cached_property
    def fixed(self) -> list[Placement]:
        """The placements of the smooth terms, and of the constants."""
        return [*self.parts, place_constants(self.problem)]

    @property
    def constants(self) -> slice:
        """Where the constants lie."""
        return self.places[len(self.parts)]


def margins_of(problem: Problem, term: Term, column: int) -> list[int]:
    """List the indexes of a surface along which a curve of another term holds its main effect."""
    name = term.block.names[column]
    held = {other.variables for other in problem.terms if name in other.block.names}
    sides = enumerate(term.variables if len(term.variables) > 1 else ())
    return [axis for axis, variable in sides if (variable,) in held]


def lay_series(problem: Problem, term: Term, splines: int) -> Series:
    """Place a term's rows in cells, with about this many splines."""
    count, sides = problem.count, len(term.indexes)
    levels = sum(random.levels for random in problem.randoms) * term.width
    most = CELLS[sides] // 2
    most_rows = max(map(np.count_nonzero, term.block.columns)) if term.by_level else count
    wanted = min(
        int(2 * most_rows**0.4), most**sides, max(MOST_LEVEL_SUMS // (levels + 1), FEWEST_WAVES)
    )
    cells, centres = _cells(term)
    size = min(math.ceil(splines ** (1 / sides)), most)
    pairs = list(zip(term.summaries, centres, strict=True))
    own = [_splines(summary, at, size) for summary, at in pairs]
    shares = np.bincount(cells, term.weights, len(centres[0]))
    waves, frequencies = _smoothest(
        [_waves(summary, at, min(wanted, most), count) for summary, at in pairs], wanted
    )
    basis = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), own)
    placement = Placement(count, cells, len(shares), basis, term.columns)
    return Series(term, centres, placement, tuple(shares @ one for one in own), waves, frequencies)


def _cells(term: Term) -> tuple[Ints, tuple[Floats, ...]]:
    """Return each row's cell, and each index at the cells."""
    indexes, count = tuple(map(wrap, term.indexes, term.periods)), len(term.index)
    if len(indexes) > 1 and count <= EXACT_ROWS:
        return np.arange(count), indexes
    most = count if count <= EXACT_ROWS else CELLS[len(indexes)]
    cells, centres = np.zeros(count, dtype=np.int32), []
    for index, summary in zip(indexes, term.summaries, strict=True):
        edges = middles = summary.values
        if len(edges) > most:
            edges = np.unique(summary.quantiles(np.arange(most) / most))
            ranks = np.append(np.interp(edges, summary.values, summary.shares), 1.0)
            last = summary.values[summary.values.searchsorted(edges[1:]) - 1]
            middles = summary.quantiles((ranks[:-1] + ranks[1:]) / 2)
            middles = middles.clip(edges, np.append(last, summary.values[-1]))
        cells = cells * np.int32(len(edges)) + cells_of(edges, index).astype(np.int32)
        centres.append(middles)
    return cells, crossed(centres)


def _splines(summary: QuantileSummary, at: Floats, size: int) -> Floats:
    """Return cubic B-splines with equally many values between knots, or waves on a cycle."""
    from scipy.interpolate import BSpline

    values = summary.values
    if summary.period is not None:
        return _circular(summary, at, size // 2 * 2 + 1)[0]
    degree, size = min(3, len(values) - 1), min(size, len(values))
    places = np.linspace(0, len(values) - 1, max(size - degree + 1, 2)).round().astype(np.intp)
    knots = np.pad(np.unique(values[places]), degree, "edge")
    return BSpline.design_matrix(at, knots, degree).toarray()


def _circular(summary: QuantileSummary, at: Floats, size: int) -> tuple[Floats, Ints]:
    """Return 1, and then sines and cosines in the rank, with their half turns."""
    numbers = np.arange(min(size, len(summary.values)))
    halves = (numbers + 1) // 2 * 2
    angles = np.pi * np.outer(np.interp(at, summary.values, summary.ranks), halves)
    return np.where(numbers % 2, np.sin(angles), np.cos(angles)), halves


def _waves(summary: QuantileSummary, at: Floats, size: int, count: int) -> tuple[Floats, Ints]:
    """Return waves in the rank of one index, with their frequencies."""
    if summary.period is not None:
        return _circular(summary, at, size // 2 * 2 + 1)
    nodes = summary.values
    if len(nodes) > 2 * size:
        rows = np.linspace(0, count - 1, 2 * size).round()
        nodes = np.unique(summary.quantiles((rows + 0.5) / count))
    halves = np.arange(min(size, len(nodes)))
    cosines = np.cos(np.pi * np.outer(halves, np.interp(nodes, summary.values, summary.ranks)))
    return np.column_stack([np.interp(at, nodes, cosine) for cosine in cosines]), halves


def _smoothest(sides: list[tuple[Floats, Ints]], wanted: int) -> tuple[Floats, Ints]:
    """Multiply the waves of each index, and keep the products of least frequency."""
    chosen = np.array(crossed([np.arange(len(halves)) for _, halves in sides]))
    frequencies = np.array([halves[own] for (_, halves), own in zip(sides, chosen, strict=True)])
    roughness = (frequencies**2).sum(axis=0)
    order = roughness.argsort(kind="stable")
    order = order[roughness[order] <= roughness[order[:wanted][-1]]]
    parts = [waves[:, own[order]] for (waves, _), own in zip(sides, chosen, strict=True)]
    return reduce(np.multiply, parts), frequencies[:, order]
