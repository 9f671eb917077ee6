"""Product terms: up to four indexes, interactions, areas, the globe, lags and sums over matrices.

Each multiplies `margins` of smooth functions, and keeps the products to which its prior
(`spectra`) gives the most variance. Products are added until those left out no longer matter.
"""

from dataclasses import dataclass
from math import prod
from typing import Any, cast

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..kernels.grid import Grid, crossed
from . import margins as make
from .kind import Kind, NodeFit
from .margins import AREAS, DEPARTURES, FACTORS, GLOBE, LAG, LINE, MULTIPLIER, Margin
from .neighbours import Neighbours
from .priors import Priors, Unpenalised
from .product_grid import ProductGrid
from .quantiles import Summaries
from .spectra import SpectralPriors, Spectrum, straight_products

MOST_PRODUCTS, PRODUCTS_PER_ROW = 1200, 1.5
# A first basis has at least so many products for each level, for each index, and on a map.
FIRST_FOR_LEVEL, FIRST_FOR_INDEX, FIRST_AREAS = 8, 60, 130
# No product is considered whose degrees, each plus 1, multiply to more than this.
MOST_COMPLEX = 1000
# A basis grows if the products that it lacks would have this share of the term's degrees of
# freedom, and gains at most so many times its size at once.
LACKING, GROWTH = 0.1, 2
# A margin has too few functions if its last tenth would have this share.
ROUGHEST = 0.025
# A test looks at whole degrees of products, until it has this many.
FEW_ALTERNATIVES = 8


@dataclass(frozen=True, kw_only=True)
class Product(Kind):
    """A product of margins. Each tuple has an entry for each index."""

    roles: tuple[str, ...]
    # Indexes of one group share a length.
    groups: tuple[int, ...]
    # The number of levels of a factor, or 0.
    counts: tuple[int, ...]
    # The groups along all of which every product must vary, as in an interaction.
    required: tuple[int, ...] = ()
    # The indexes that are the same in every row. A multiplier is, if its sum is.
    steady: tuple[int, ...] = ()
    # With no penalty, the number of functions in each group.
    fixed: tuple[int, ...] = ()
    neighbours: Neighbours | None = None

    name = "product"
    grid_type = ProductGrid
    by_rows = True

    @property
    def directions(self) -> int:
        """The number of indexes, but for a multiplier."""
        return len(self.roles) - (self.roles[-1] == MULTIPLIER)

    @property
    def is_curve(self) -> bool:
        """Whether the term is drawn along one index of numbers."""
        return self.directions == 1 and self.roles[0] not in FACTORS

    @property
    def can_be_constant(self) -> bool:
        """Whether a constant is among the term's shapes, and is the same in every row."""
        return not (self.required or self.summed or DEPARTURES in self.roles)

    # The basis.

    @property
    def _firsts(self) -> list[int]:
        """The first index of each margin."""
        later = [axis for axis, role in enumerate(self.roles) if role == GLOBE][1::2]
        return [axis for axis in range(self.directions) if axis not in later]

    @property
    def _margin_groups(self) -> tuple[int, ...]:
        return tuple(self.groups[axis] for axis in self._firsts)

    def most_edf(self, size: float) -> float:
        """Count a basis of some `size` for each level that departs, less any constant."""
        each = zip(self.counts, self.roles, strict=True)
        copies = np.prod([count - 1 for count, role in each if role == DEPARTURES])
        return float(size * copies - self.can_be_constant)

    def _margin(self, axis: int, summaries: Summaries) -> Margin:
        role, summary, alone = self.roles[axis], summaries[axis], self.directions == 1
        if role == AREAS:
            return make.areas(*cast(Neighbours, self.neighbours).patterns, summary)
        if role in FACTORS:
            return make.levels(role, self.counts[axis])
        if role == GLOBE:
            return make.globe(summary, summaries[axis + 1])
        if role == LAG:
            return make.lag(summary, alone)
        if summary.period is not None:
            return make.cycle(summary, alone)
        extents = [
            make.reach(summaries[n]) for n in self._firsts if self.groups[n] == self.groups[axis]
        ]
        unit = max(extents) if len(extents) > 1 else None
        return make.line(summary, alone, unit, ends=LAG in self.roles)

    def _candidates(self, margins: tuple[Margin, ...]) -> Ints:
        """List the products that the term may have, but for a constant that only centres it."""
        picks, complexity = np.zeros((1, 0), dtype=np.intp), np.ones(1)
        for margin in margins:
            more = np.outer(complexity, 1 + margin.orders)
            old, new = np.nonzero((more <= MOST_COMPLEX) | (complexity[:, None] == 1))
            picks, complexity = np.column_stack([picks[old], new]), more[old, new]
        varies, groups = picks > 0, np.array(self._margin_groups)
        kept = varies[:, [margin.role == DEPARTURES for margin in margins]].all(axis=1)
        for group in self.required:
            kept &= varies[:, groups == group].any(axis=1)
        # A product that is the same in every row is the intercept.
        moving = varies[:, [axis not in self.steady for axis in self._firsts]].any(axis=1)
        if self.roles[-1] == MULTIPLIER:
            moving |= varies.any(axis=1) | (self.directions not in self.steady)
        return picks[kept & moving]

    def _on(self, margins: tuple[Margin, ...], picks: Ints) -> ProductGrid:
        if self.can_be_constant:
            picks = np.insert(picks, 0, 0, axis=0)
        return ProductGrid.of(margins, picks, self.can_be_constant)

    def first_grid(self, summaries: Summaries, rows: float) -> ProductGrid:
        """Take the products that a usual prior favours, and more of them for more rows."""
        margins = tuple(self._margin(axis, summaries) for axis in self._firsts)
        picks = self._candidates(margins)
        if self.is_curve:
            return self._on(margins, picks)
        if self.fixed:
            return self._on(margins, picks[self._unpenalised(margins, picks)])
        spectrum = Spectrum.of(margins, self._margin_groups, picks)
        count = FIRST_FOR_INDEX * self.directions * np.clip(rows / 1000, 0.1, 10) ** 0.2
        count = max(
            count,
            FIRST_FOR_LEVEL * crossed_levels(self.counts, self.roles),
            FIRST_AREAS * (AREAS in self.roles),
        )
        logs = spectrum.log_variances(spectrum.hyperprior[0])[0]
        return self._on(margins, picks[_largest(logs, int(min(count, MOST_PRODUCTS)))])

    def _unpenalised(self, margins: tuple[Margin, ...], picks: Ints) -> Flags:
        """Flag the products of each group's smoothest functions, as many as were asked for."""
        kept, groups = np.ones(len(picks), dtype=bool), np.array(self._margin_groups)
        squares = Spectrum.of(margins, self._margin_groups, picks).squares
        for group, count in enumerate(self.fixed):
            own = np.vstack([0 * picks[:1], picks])[:, groups == group]
            _, firsts, places = np.unique(own, return_index=True, return_inverse=True, axis=0)
            order = np.argsort(np.append(-1.0, squares[:, group])[firsts], kind="stable")
            kept &= np.isin(places.ravel()[1:], order[:count])
        return kept

    def priors(self, grid: Grid, summaries: Summaries) -> Priors:
        """Return the spectral prior, unless the term has no penalty."""
        assert isinstance(grid, ProductGrid)
        if self.fixed:
            free = self._unpenalised(grid.margins, grid.picks) & (grid.constant == 0)
            return Unpenalised(grid, summaries, shapes=np.eye(grid.size)[:, free])
        return SpectralPriors(grid=grid, summaries=summaries, groups=self._margin_groups)

    # Growth.

    def is_resolved(self, grid: Grid, summaries: Summaries) -> bool:
        """An unpenalised term keeps the products that were asked for."""
        return bool(self.fixed)

    def _spent(self, grid: ProductGrid, fit: NodeFit) -> tuple[Ints, Flags, Floats]:
        """Return all candidates, whether the grid has each, and the edf that each would spend."""
        picks = self._candidates(grid.margins)
        spectrum = Spectrum.of(grid.margins, self._margin_groups, picks)
        logs = np.full(len(picks), -50.0)
        for priors in fit.priors():
            logs = np.maximum(logs, spectrum.log_variances(cast(Any, priors).parameters)[0])
        present = grid.places_of(picks) >= 0
        # A prior that the data do not support has little weight in the average.
        edfs = 1 / (1 + np.exp(-logs))
        found = max(fit.totals(), default=0.0)
        return picks, present, edfs * min(2 * found / edfs[present].sum(), 1.0)

    def split(self, grid: Grid, summaries: Summaries, fit: NodeFit) -> Grid | None:
        """Add the products that the estimated priors miss most, if enough are missed."""
        assert isinstance(grid, ProductGrid)
        picks, present, edfs = self._spent(grid, fit)
        wanted, allowed = np.flatnonzero(~present), max(LACKING * edfs[present].sum(), 1.0)
        if edfs[wanted].sum() <= allowed:
            return None
        # So many that those still left out have half of what is allowed.
        count = int(np.count_nonzero(np.sort(edfs[wanted]).cumsum() > allowed / 2))
        room = min(MOST_PRODUCTS, int(PRODUCTS_PER_ROW * fit.rows())) - grid.size
        count = max(min(count, GROWTH * grid.size, room), 0)
        added = wanted[_largest(np.log(edfs[wanted] + 1e-300), count)]
        present[added] = True
        return self._on(grid.margins, picks[present]) if len(added) else None

    def is_outgrown(self, grid: Grid, summaries: Summaries, fit: NodeFit) -> bool:
        """Tell whether much is spent on products that it lacks, or on a margin's very roughest."""
        assert isinstance(grid, ProductGrid)
        picks, present, edfs = self._spent(grid, fit)
        roughest = np.zeros(len(picks), dtype=bool)
        for axis, margin, own in zip(self._firsts, grid.margins, picks.T, strict=True):
            if len(margin.squares) < (self.counts[axis] or len(summaries[axis].values)):
                count = len(margin.squares) - 2 * margin.at_ends
                roughest |= (own >= 0.9 * count) & (own < count)
        total = max(edfs[present].sum(), 20.0)
        lacking = edfs[~present].sum() * (PRODUCTS_PER_ROW * fit.rows() > MOST_PRODUCTS)
        return bool(edfs[roughest].sum() > ROUGHEST * total or lacking > 4 * LACKING * total)

    # The hypotheses.

    def lines(self, points: tuple[Floats, ...]) -> list[Floats]:
        """Return the open indexes, if the term can be a plane in them."""
        each = zip(points, self.roles, self.periods, strict=False)
        return [at for at, *own in each if self.can_be_constant and own == [LINE, None]]

    def _within(self, grid: ProductGrid, null: str) -> Flags:
        """Flag the products that a null leaves free. Lags are linear if x's effect is."""
        if self.can_be_constant:
            return straight_products(grid) & (null == "linear")
        passed = (DEPARTURES, LAG) if null == "linear" and LINE in self.roles else (DEPARTURES,)
        counted = [margin.role not in passed for margin in grid.margins]
        is_open = [margin.role in (LINE, LAG) and not margin.period for margin in grid.margins]
        totals = grid.picks[:, counted] @ np.where(is_open, 1, 2)[counted]
        return totals <= ("zero", "constant", "linear").index(null) - 1

    def null_shapes(self, grid: Grid, null: str) -> list[Floats]:
        """Return the coefficients of those products."""
        return list(np.eye(grid.size)[self._within(cast(ProductGrid, grid), null)])

    def beyond(self, grid: Grid, summaries: Summaries, degree: int, null: str) -> Floats:
        """Return the smoothest of the others."""
        return np.eye(grid.size)[:, self._tested(cast(ProductGrid, grid), degree, null)]

    def _tested(self, grid: ProductGrid, degree: int, null: str) -> Ints:
        free = (grid.constant == 0) & ~self._within(grid, null)
        if self.fixed:
            free &= self._unpenalised(grid.margins, grid.picks)
        ranked = np.flatnonzero(free)[np.argsort(grid.orders[free], kind="stable")]
        orders = grid.orders[ranked]
        if not len(orders):
            return ranked
        enough = max(orders[:FEW_ALTERNATIVES].max(), orders[0] + 2)
        return ranked[orders <= min(enough, orders[0] + degree - 1)]

    def alternatives(self, grid: Grid, summaries: Summaries, degree: int, linear: bool) -> Floats:
        """Return the smoothest products."""
        return self.beyond(grid, summaries, degree, "linear" if linear else "zero")

    def degrees(self, grid: Grid, degree: int) -> Ints:
        """Return the degrees of the `alternatives` to a constant."""
        assert isinstance(grid, ProductGrid)
        return grid.orders[self._tested(grid, degree, "zero")]

    # Drawing.

    def lattice(self, grid: Grid, side: int) -> tuple[Floats, ...]:
        """Take every level of a factor, and about `side` points along any other index."""
        sides = zip(grid.nodes, self.box(grid), self.roles, strict=False)
        return crossed(
            [
                nodes if role in FACTORS else np.linspace(ends[0], ends[1], side)
                for nodes, ends, role in sides
            ]
        )


def crossed_levels(counts: tuple[int, ...], roles: tuple[str, ...]) -> int:
    """Count the combinations of the levels of a term's factors, but for areas."""
    return prod(count for count, role in zip(counts, roles, strict=True) if count and role != AREAS)


def _largest(logs: Floats, count: int) -> Flags:
    """Flag at most `count` of the largest values. Ties go together, so that no label decides."""
    if count >= len(logs):
        return np.ones(len(logs), dtype=bool)
    return logs > np.sort(logs)[-count - 1] + 1e-9
