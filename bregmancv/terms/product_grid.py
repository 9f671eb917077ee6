"""The basis of a product term: some products of its margins' functions.

Its coefficients are the multiples of those products, and not values at nodes. Where the indexes
are (rows, columns) matrices, a row of the design is the sum of the basis over their columns.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Flags, Floats, Ints, chunks
from ..kernels.grid import Grid, Held, StencilGrid
from .margins import FACTORS, Margin

# The values of margins that are held at once.
ENTRIES_AT_ONCE = 400_000


@dataclass(frozen=True, eq=False, kw_only=True)
class ProductGrid(StencilGrid):
    """Each row of `picks` names one function of each margin, whose product is in the basis."""

    margins: tuple[Margin, ...]
    picks: Ints
    # Whether the first product is the constant, which is there so that the term can be centred.
    centres: bool

    __eq__, __hash__ = object.__eq__, object.__hash__

    @classmethod
    def of(cls, margins: tuple[Margin, ...], picks: Ints, centres: bool) -> "ProductGrid":
        """Take the nodes and periods of the margins."""
        nodes = tuple(own for margin in margins for own in margin.nodes)
        periods = tuple(margin.period for margin in margins for _ in margin.nodes)
        return cls(nodes, periods, margins=margins, picks=picks, centres=centres)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of products."""
        return (len(self.picks),)

    @cached_property
    def owners(self) -> list[int]:
        """The margin of each index."""
        return [number for number, margin in enumerate(self.margins) for _ in margin.nodes]

    @cached_property
    def orders(self) -> Ints:
        """The total degree of each product."""
        return np.sum([m.orders[own] for m, own in zip(self.margins, self.picks.T, strict=True)], 0)

    @cached_property
    def constant(self) -> Floats:
        """The coefficients of the constant 1, or zeros if the term has no level."""
        return np.eye(1, self.size)[0] * self.centres

    @cached_property
    def points(self) -> tuple[Floats, ...]:
        """As many points as there are products, spread evenly among the nodes."""
        steps = np.sqrt([2.0, 3.0, 5.0, 7.0])[: len(self.nodes), None] * (np.arange(self.size) + 1)
        return tuple(
            np.interp(shares % 1, np.linspace(0, 1, len(nodes)), nodes)
            for shares, nodes in zip(steps, self.nodes, strict=True)
        )

    def nearest(self, points: tuple[Floats, ...]) -> Ints:
        """Find for each point the nearest of this grid's own `points`."""
        from scipy.spatial import KDTree

        def scaled(some: tuple[Floats, ...]) -> Floats:
            each = zip(some, self.nodes, strict=False)
            return np.column_stack([at.reshape(len(at), -1).mean(1) / np.ptp(n) for at, n in each])

        return KDTree(scaled(self.points)).query(scaled(points))[1]

    def has_nodes_of(self, other: Grid) -> bool:
        """Tell whether another grid has the same products."""
        return isinstance(other, ProductGrid) and np.array_equal(self.picks, other.picks)

    def places_of(self, picks: Ints) -> Ints:
        """Find some products among these, with -1 for any that is absent."""
        shape = np.maximum(self.picks.max(axis=0), picks.max(axis=0)) + 1
        own, wanted = (np.ravel_multi_index(tuple(some.T), shape) for some in (self.picks, picks))
        order = np.argsort(own)
        found = order[own.searchsorted(wanted, sorter=order).clip(max=len(own) - 1)]
        return np.where(own[found] == wanted, found, -1)

    def carried(self, values: Floats, new: Grid) -> Floats:
        """Give each product of a `new` grid its coefficients here, or zero."""
        assert isinstance(new, ProductGrid)
        return np.concatenate([values, 0 * values[:1]])[self.places_of(new.picks)]

    def within(self, held: Held) -> Flags:
        """Flag the products that vary along none but the indexes of one set in `held`."""
        varies, found = self.picks[:, self.owners] > 0, np.zeros(self.size, dtype=bool)
        for axes in held:
            found |= ~np.delete(varies, axes, axis=1).any(axis=1)
        return found

    def without(self, values: Floats, shares: Floats, held: Held) -> Floats:
        """Take out the products that other terms hold."""
        return values * ~self.within(held)[:, None]

    def low_pass(self, values: Floats, share: float) -> tuple[Floats, int]:
        """Keep the smoothest `share` of the products, and count what is kept."""
        kept = self.orders <= np.quantile(self.orders, share)
        return values * kept, int(kept.sum()) * len(values)

    @cached_property
    def slopes(self) -> Floats:
        """The matrix that takes a curve's coefficients to those of its slope."""
        values, slopes = (self.matrix(self.nodes, slope) for slope in (None, 0))
        return np.linalg.lstsq(values, slopes, rcond=1e-10)[0]

    def matrix(self, points: tuple[Floats, ...], slope: int | None = None) -> Floats:
        """Return the (points, products) design. A further index multiplies the basis."""
        columns = max(index.shape[1] if index.ndim == 2 else 1 for index in points)
        design = np.empty((len(points[0]), self.size))
        width = self.size if columns == 1 else int(self.picks.max()) + 1
        for rows in chunks(len(design), max(ENTRIES_AT_ONCE // (columns * width), 64)):
            design[rows] = self._rows(tuple(index[rows] for index in points), slope)
        return design

    design = matrix

    def _rows(self, points: tuple[Floats, ...], slope: int | None) -> Floats:
        flat, count = tuple(index.ravel() for index in points), len(points[0])
        values = [self._values(number, flat, slope) for number in range(len(self.margins))]
        for multiplier in flat[len(self.nodes) :]:
            values[0] = values[0] * multiplier[:, None]
        if points[0].ndim == 1 or len(values) == 1:
            products = _multiplied(values, self.picks)
            return products if points[0].ndim == 1 else _by_row(products, count).sum(axis=1)
        # A sum over columns of products is a product of matrices.
        others, places = self._besides(0)
        first, rest = _by_row(values[0], count), _by_row(_multiplied(values[1:], others), count)
        return (first.swapaxes(1, 2) @ rest)[:, self.picks[:, 0], places]

    def _values(self, number: int, points: tuple[Floats, ...], slope: int | None = None) -> Floats:
        margin, first = self.margins[number], self.owners.index(number)
        own, count = points[first : first + len(margin.nodes)], self.picks[:, number].max() + 1
        return margin.at(own, count, slope == first)

    def _besides(self, number: int) -> tuple[Ints, Ints]:
        """Return the distinct picks of the other margins, and each product's place among them."""
        others, places = np.unique(np.delete(self.picks, number, 1), axis=0, return_inverse=True)
        return others, places.ravel()

    def split_at(
        self, axis: int, along: Floats, points: tuple[Floats, ...]
    ) -> tuple[Floats, Floats]:
        """Part the basis into columns of the other indexes, and their multiples `along` one."""
        number = self.owners[axis]
        values = self.margins[number].at((along,), self.picks[:, number].max() + 1)
        values = values[:, None, self.picks[:, number]]
        if len(self.margins) == 1:
            return np.ones((1, len(points[0]))), values
        others, places = self._besides(number)
        rest = [self._values(n, points) for n in range(len(self.margins)) if n != number]
        return _multiplied(rest, others).T, values * (places == np.arange(len(others))[:, None])

    def stencil(self, points: tuple[Floats, ...], slope: int | None = None) -> tuple[Ints, Floats]:
        """Return the design, in which every point reads every product."""
        design = self.matrix(points, slope)
        return np.broadcast_to(np.arange(self.size, dtype=np.int32), design.shape), design

    def sparse_matrix(self, points: tuple[Floats, ...], slope: int | None = None) -> Any:
        """Return `matrix` as a sparse one."""
        from scipy.sparse import csr_array

        return csr_array(self.matrix(points, slope))

    def read(self, values: Floats, points: tuple[Floats, ...]) -> Floats:
        """Read (products, columns) coefficients at any points, as (columns, points)."""
        found = np.empty((values.shape[1], len(points[0])))
        for rows in chunks(len(points[0]), 4096):
            found[:, rows] = (self.matrix(tuple(index[rows] for index in points)) @ values).T
        return found

    @property
    def is_factor(self) -> bool:
        """Whether the only index is a factor, so that the basis is a table of its levels."""
        return len(self.margins) == 1 and self.margins[0].role in FACTORS


def _multiplied(values: list[Floats], picks: Ints) -> Floats:
    products = values[0].take(picks[:, 0], axis=1)
    for own, pick in zip(values[1:], picks.T[1:], strict=True):
        products *= own.take(pick, axis=1)
    return products


def _by_row(values: Floats, count: int) -> Floats:
    return values.reshape(count, -1, values.shape[1])
