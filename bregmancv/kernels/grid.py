"""Nodes along one index or over two, and the cubics by which values at them are read anywhere."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..arrays import Floats, Ints
from .mesh import cubic_pieces, locate, neighbours

# An open curve's extended basis has its node values, and three Taylor coefficients at each end.
END_TERMS = 6
# Past this many nodes, sparse products are quicker than dense ones.
SPARSE_NODES = 200

# Sets of a term's indexes, along each of which another term already holds its effect.
Held = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Ruler:
    """One direction: the four nodes of each interval, and their weights as cubics in it."""

    lows: Floats
    places: Ints
    # As (powers, intervals, 4).
    weights: Floats
    period: float | None

    def find(self, points: Floats) -> tuple[Ints, Floats]:
        """Return each point's interval, and how far along it is. The ends hold those beyond."""
        first = self.lows[0]
        if self.period is None:
            points = points if self.holds(points) else points.clip(first, self.lows[-1])
        else:
            points = points - self.period * np.floor((points - first) / self.period)
        interval = locate(self.lows, points)
        return interval, points - self.lows.take(interval)

    def holds(self, points: Floats) -> bool:
        """Tell whether no point is past an end."""
        first, last = self.lows[0], self.lows[-1]
        return bool(
            self.period or first <= points.min(initial=first) <= points.max(initial=last) <= last
        )

    def beyond(self, points: Floats) -> Floats:
        """Return how far each point is past the nearer end."""
        return np.zeros(len(points)) if self.period else points - points.clip(*self.lows[[0, -1]])

    def stencil(self, points: Floats, slope: bool, goes_on: bool = False) -> tuple[Ints, Floats]:
        """Return the four nodes that give each point's value, or its slope, and their weights."""
        interval, along = self.find(points)
        along, (level, line, square, cube) = along[:, None], self.weights.take(interval, axis=1)
        if slope:
            return self.places[interval], line + along * (2 * square + 3 * along * cube)
        weights = level + along * (line + along * (square + along * cube))
        if goes_on:
            # Each end begins an interval, so `line` is the slope there.
            weights += self.beyond(points)[:, None] * line
        return self.places[interval], weights


def _ruler(nodes: Floats, period: float | None, straight: bool) -> Ruler:
    count = len(nodes)
    if count == 1:
        return Ruler(nodes, np.zeros((1, 4), dtype=np.intp), np.eye(1, 16).reshape(4, 1, 4), period)
    turns = np.arange(count) if period is None else np.arange(-count, 2 * count)
    line = nodes[turns % count] + (period or 0.0) * (turns // count)
    low = np.arange(len(line) - 1)
    places = np.column_stack([low, low + 1, *((low, low) if straight else neighbours(line))])
    weights = cubic_pieces(line, places, np.eye(4)[:, :, None]).transpose(0, 2, 1)
    if period is not None:
        return Ruler(
            nodes, places[count : 2 * count] % count, weights[:, count : 2 * count], period
        )
    # The last node is an interval of its own, so that it is read exactly.
    last = np.zeros((4, 1, 4))
    last[0, 0, 1] = 1.0
    last[1] = np.polyval(weights[:0:-1, -1] * [[3], [2], [1]], nodes[-1] - nodes[-2])
    return Ruler(nodes, np.vstack([places, places[-1:]]), np.hstack([weights, last]), None)


def crossed(axes: Sequence[Floats]) -> tuple[Floats, ...]:
    """List each combination of some axes' values. The last runs fastest."""
    if len(axes) == 1:
        return (axes[0],)
    return tuple(side.ravel() for side in np.meshgrid(*axes, indexing="ij"))


@dataclass(frozen=True)
class Grid:
    """Sorted nodes for each index. On a surface, the second index runs fastest."""

    nodes: tuple[Floats, ...]
    periods: tuple[float | None, ...] = (None,)
    # Whether lines take the place of cubics, beyond the ends too, as in the errors of old files.
    straight: bool = False
    # Whether a surface goes on straight beyond its edges. Otherwise it is held at them.
    goes_on: bool = False

    # Whether other nodes would read nearly the same function from its values at them.
    movable: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes in each direction."""
        return tuple(map(len, self.nodes))

    @cached_property
    def size(self) -> int:
        """The number of nodes in all."""
        return math.prod(self.shape)

    @property
    def is_open(self) -> bool:
        """Whether this is a curve with two ends, beyond which a polynomial goes on."""
        return self.periods == (None,)

    @property
    def end_nodes(self) -> tuple[int, ...]:
        """The nodes from which a Taylor polynomial goes on."""
        return (0, -1) if self.is_open else ()

    @property
    def extended_size(self) -> int:
        """The number of values that are read: one for each node, and then those of the ends."""
        return self.size + END_TERMS * self.is_open

    @cached_property
    def points(self) -> tuple[Floats, ...]:
        """Each index at every node."""
        return crossed(self.nodes)

    @cached_property
    def rulers(self) -> tuple[Ruler, ...]:
        """The cubics of each direction."""
        return tuple(map(_ruler, self.nodes, self.periods, (self.straight,) * 2))

    def breaks(self, axis: int) -> Floats:
        """Return the values of one index between which the basis is smooth, from end to end."""
        return self.nodes[axis]

    def margin(self, axis: int) -> "Grid":
        """Return the basis along one index alone."""
        return type(self)((self.nodes[axis],), (self.periods[axis],))

    def has_nodes_of(self, other: "Grid") -> bool:
        """Tell whether another grid has just the same nodes."""
        return self is other or all(map(np.array_equal, self.nodes, other.nodes))

    @cached_property
    def constant(self) -> Floats:
        """The node values of the constant 1."""
        return np.ones(self.size)

    def carried(self, values: Floats, new: "Grid") -> Floats:
        """Read node values, or the columns of a matrix of them, at the nodes of a `new` grid."""
        return self.sparse_matrix(new.points) @ values

    def nearest(self, points: tuple[Floats, ...]) -> Ints:
        """Find the entry on which each point leans most."""
        places, weights = self.stencil(points)
        return places[np.arange(len(places)), weights.argmax(axis=1)]

    def without(self, values: Floats, shares: Floats, held: Held) -> Floats:
        """Take from (..., nodes, outputs) values the main effects that are `held`.

        Those are averages over the other index, in which the nodes have some `shares`.
        """
        surface = values.reshape(*values.shape[:-2], *self.shape, -1)
        for (axis,) in held:
            across = shares.reshape(self.shape).sum(axis=axis, keepdims=True)[..., None]
            surface = surface - (surface * across).sum(axis=-2 - axis, keepdims=True)
        return surface.reshape(values.shape)

    def low_pass(self, values: Floats, share: float) -> tuple[Floats, int]:
        """Keep the lowest `share` of the cosines in (curves, nodes) values, and count those."""
        from scipy.fft import dctn, idctn

        axes = range(1, 1 + len(self.shape))
        transform = dctn(values.reshape(-1, *self.shape), axes=axes)
        kept = (slice(None), *(slice(math.ceil(share * size)) for size in self.shape))
        low = np.zeros_like(transform)
        low[kept] = transform[kept]
        return idctn(low, axes=axes).reshape(values.shape), transform[kept].size

    def split_at(
        self, axis: int, along: Floats, points: tuple[Floats, ...]
    ) -> tuple[Floats, Floats]:
        """Part the basis into columns of the other index, and their multiples `along` one.

        Returns the (columns, points), and the (along, columns, nodes) map to their multiples.
        """
        own = self.margin(axis).matrix((along,))
        if len(self.nodes) == 1:
            return np.ones((1, len(points[0]))), own[:, None]
        basis = self.margin(1 - axis).matrix((points[1 - axis],)).T
        pairs = np.einsum("mt,ab->matb" if axis == 0 else "mt,ab->mabt", own, np.eye(len(basis)))
        return basis, pairs.reshape(len(along), len(basis), self.size)

    def stencil(self, points: tuple[Floats, ...], slope: int | None = None) -> tuple[Ints, Floats]:
        """Return the entries and weights that give each point's value, or a `slope` there."""
        places, weights = self.rulers[0].stencil(points[0], slope == 0, self.goes_on)
        if len(points) == 2:
            across, shares = self.rulers[1].stencil(points[1], slope == 1, self.goes_on)
            places = (places[:, :, None] * self.shape[1] + across[:, None]).reshape(-1, 16)
            weights = (weights[:, :, None] * shares[:, None]).reshape(-1, 16)
        if self.is_open and slope is None and not self.rulers[0].holds(points[0]):
            beyond = self.rulers[0].beyond(points[0])
            if self.straight:
                weights += beyond[:, None] * self.rulers[0].stencil(points[0], True)[1]
            elif len(rows := np.flatnonzero(beyond)):
                high = beyond[rows, None] > 0
                places[rows, :1] = high * (self.size - 1)
                places[rows, 1:] = self.size + 3 * high + np.arange(3)
                weights[rows] = beyond[rows, None] ** np.arange(4)
        return places, weights

    def matrix(self, points: tuple[Floats, ...], slope: int | None = None) -> Floats:
        """Return the (points, nodes) matrix that reads values, or slopes, within the grid."""
        places, weights = self._stencil_inside(points, slope)
        count = len(places)
        flat = places + self.size * np.arange(count)[:, None]
        return np.bincount(flat.ravel(), weights.ravel(), count * self.size).reshape(count, -1)

    def sparse_matrix(self, points: tuple[Floats, ...], slope: int | None = None) -> Any:
        """Return `matrix` as a sparse one."""
        from scipy.sparse import csr_array

        places, weights = self._stencil_inside(points, slope)
        starts = np.arange(len(places) + 1) * places.shape[1]
        return csr_array((weights.ravel(), places.ravel(), starts), (len(places), self.size))

    def design(self, points: tuple[Floats, ...], slope: int | None = None) -> Any:
        """Return `matrix`, dense or sparse as is quicker."""
        return (self.matrix if self.size <= SPARSE_NODES else self.sparse_matrix)(points, slope)

    def _stencil_inside(self, points: tuple[Floats, ...], slope: int | None) -> tuple[Ints, Floats]:
        inside = (points[0].clip(*self.nodes[0][[0, -1]]),) if self.is_open else points
        return self.stencil(inside, slope)

    @cached_property
    def slopes(self) -> Any:
        """The matrix that takes a curve's node values to its slopes at the nodes."""
        nodes = self.nodes[0]
        nudge = 1e-6 * np.diff(nodes).min() + np.spacing(np.abs(nodes).max())
        return (self.design((nodes - nudge,), 0) + self.design((nodes,), 0)) / 2

    def read(self, values: Floats, points: tuple[Floats, ...]) -> Floats:
        """Read (entries, columns) values at any points, as (columns, points)."""
        read = (self._read_surface if len(points) == 2 else self._read_curve)(values, points)
        if (self.is_open or self.goes_on) and not all(map(Ruler.holds, self.rulers, points)):
            outside = np.any(list(map(Ruler.beyond, self.rulers, points)), axis=0)
            if len(beyond := np.flatnonzero(outside)):
                places, weights = self.stencil(tuple(index[beyond] for index in points))
                read[:, beyond] = np.einsum("nk,nkc->cn", weights, values[places])
        return read

    def read_power(
        self, entries: Callable[[int], Floats], points: tuple[Floats, ...], power: int
    ) -> Floats:
        """Read one Taylor coefficient, given what returns the `entries` of each."""
        return self.read(entries(power), points)

    def _read_curve(self, values: Floats, points: tuple[Floats, ...]) -> Floats:
        ruler = self.rulers[0]
        pieces = np.einsum("pik,ikc->cpi", ruler.weights, values[ruler.places], order="C")
        interval, along = ruler.find(points[0])
        return _horner((pieces[:, power].take(interval, axis=1) for power in (3, 2, 1, 0)), along)

    def _read_surface(self, values: Floats, points: tuple[Floats, ...]) -> Floats:
        first, second = self.rulers
        table = values.reshape(*self.shape, -1)
        table = np.einsum("pik,ikjc->jcpi", first.weights, table[first.places])
        pieces = np.einsum("qjl,jlcpi->cpqij", second.weights, table[second.places], order="C")
        (row, along), (place, across) = first.find(points[0]), second.find(points[1])
        cell = row * len(second.lows) + place
        found = np.empty((values.shape[1], len(cell)))
        for column, powers in zip(found, pieces[:, ::-1, ::-1], strict=True):
            inner = (_horner((one.take(cell) for one in some), across) for some in powers)
            column[:] = _horner(inner, along)
        return found


class StencilGrid(Grid):
    """A basis other than cubics. A subclass gives `stencil`, for points beyond the ends too."""

    movable = False

    @property
    def is_open(self) -> bool:
        """No polynomial goes on beyond the ends."""
        return False

    def read(self, values: Floats, points: tuple[Floats, ...]) -> Floats:
        """Read (nodes, columns) values at any points, as (columns, points)."""
        return (self.sparse_matrix(points) @ values).T


def _horner(coefficients: Iterator[Floats], points: Floats) -> Floats:
    """Evaluate polynomials from their coefficients, the highest power's first."""
    total = next(coefficients)
    for coefficient in coefficients:
        total *= points
        total += coefficient
    return total
