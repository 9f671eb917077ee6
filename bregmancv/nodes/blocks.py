"""A smooth term on its grid: how its rows are placed, and how its curves are centred."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..arrays import Floats, Ints, chunks, ones
from ..kernels.grid import Grid, Held, crossed
from ..model.problem import Problem
from ..model.terms import Term
from .placement import Placement
from .row_placement import place_by_rows
from .tables import AWAY, CELL, ROWS_AT_ONCE, add_read, cells_of, tabulate

Derived = TypeVar("Derived")


@dataclass(frozen=True, eq=False)
class NodeBlock:
    """One smooth term, and where its node values lie among the coefficients."""

    term: Term
    grid: Grid
    placement: Placement
    # Each index at the centre of each cell.
    centres: tuple[Floats, ...]
    # For each column, what other terms hold of it. None if it keeps even its level.
    held: tuple[Held, ...] | None
    # What candidates have derived from the nodes, kept for the next update.
    derived: dict[Hashable, Any] = field(default_factory=dict)

    def derive(self, key: Hashable, make: Callable[["NodeBlock"], Derived]) -> Derived:
        """Return what `make` builds from this block, building it once for each `key`."""
        if key not in self.derived:
            self.derived[key] = make(self._twin)
        return self.derived[key]

    @cached_property
    def _twin(self) -> "NodeBlock":
        # Were the derived to hold this block, the cycle would keep a discarded block's rows alive.
        return replace(self, derived={})

    @cached_property
    def exact(self) -> bool:
        """Whether the nodes are the values of the index."""
        pairs = zip(self.grid.nodes, self.term.summaries, strict=True)
        return all(summary.complete and np.array_equal(at, summary.values) for at, summary in pairs)

    @cached_property
    def cell_rows(self) -> Floats:
        """The number of rows in each cell."""
        return self.placement.tally(ones(self.placement.rows), power=0)[0]

    @cached_property
    def node_rows(self) -> Floats:
        """About how many rows each node stands for. None is quite empty."""
        return np.maximum(self.placement.to_nodes(self.cell_rows), 1e-3)

    @cached_property
    def node_weights(self) -> Floats:
        """The rows' weight at each node: in all, or for each level of a `by`."""
        term, placement = self.term, self.placement
        bare = replace(placement, columns=None)
        return (placement if term.by_level else bare).sums(term.weights).reshape(-1, self.grid.size)

    @cached_property
    def shares(self) -> Floats:
        """For each column, the weights that average its node values as the rows do, or pin it."""
        grid, pin, shape = self.grid, self.term.kind.pin, (self.term.width, self.grid.size)
        if not grid.constant.any():
            return np.zeros(shape)
        if pin is not None:
            return np.broadcast_to(grid.matrix(tuple(np.array(pin)[:, None])), shape)
        sums = self.node_weights
        return np.broadcast_to(sums / (sums * grid.constant).sum(axis=1, keepdims=True), shape)

    def centre_by(self, node_weights: Floats) -> None:
        """Take the `node_weights` of all the rows, of which these are a sample."""
        vars(self).update(node_weights=node_weights)
        vars(self).pop("shares", None)

    def centred(self, values: Floats, columns: slice) -> Floats:
        """Take from (..., columns x nodes, outputs) values what other terms or constants hold."""
        if self.held is None:
            return values
        shares, one = self.shares[columns], self.grid.constant[:, None]
        by_node = values.reshape(*values.shape[:-2], len(shares), self.grid.size, -1)
        by_node = by_node - one * (shares[:, None, :] @ by_node)
        for column, held in enumerate(self.held[columns]):
            if held:
                left = self.grid.without(by_node[..., column, :, :], shares[column], held)
                by_node[..., column, :, :] = left - one * (shares[column, None] @ left)
        return by_node.reshape(values.shape)


def lay_block(problem: Problem, term: Term, grid: Grid) -> NodeBlock:
    """Place a term's rows on a grid."""
    count = problem.count
    indexes = term.kind.wrapped(term.indexes)
    if term.kind.by_rows:
        return NodeBlock(term, grid, place_by_rows(term, grid), indexes, _held(problem, term))
    aways: dict[int, Floats]
    if count <= term.kind.unbinned_rows:
        cells, centres, aways = np.arange(count), indexes, {}
    else:
        cells, centres, aways = _cells(term, grid, indexes)
    corrections = tuple((away, grid.design(centres, axis)) for axis, away in aways.items())
    placement = Placement(
        count, cells, len(centres[0]), grid.design(centres), term.columns, corrections
    )
    return NodeBlock(term, grid, placement, centres, _held(problem, term))


def _cells(
    term: Term, grid: Grid, indexes: tuple[Floats, ...]
) -> tuple[Ints, tuple[Floats, ...], dict[int, Floats]]:
    """Return each row's cell, the cells' centres, and the rows' distances from those."""
    cells, centres, aways = None, [], {}
    for axis, (index, summary) in enumerate(zip(indexes, term.summaries, strict=True)):
        edges, exact = term.kind.cell_edges(grid, axis, summary, len(index))
        along = cells_of(edges, index)
        if exact:
            centres.append(summary.values)
        else:
            centre, aways[axis] = cell_offsets(edges, along, index)
            centres.append(centre)
        cells = along if cells is None else _narrowed(cells * np.int32(len(edges)) + along)
    assert cells is not None
    return cells, crossed(centres), aways


def _narrowed(cells: Ints) -> Ints:
    return cells.astype(CELL) if len(cells) > ROWS_AT_ONCE and cells.max() < 2**16 else cells


def cell_offsets(edges: Floats, cells: Ints, index: Floats) -> tuple[Floats, Floats]:
    """Return the mean of each cell's rows, and each row's distance from its own."""
    counts, totals = (tabulate(len(edges), cells, some) for some in ([], [index - edges[0]]))
    centres = np.where(counts > 0, edges[0] + totals / np.maximum(counts, 1), edges)
    away = index.astype(float)
    for rows in chunks(len(index), ROWS_AT_ONCE):
        add_read(away, rows, cells, -centres, (), None)
    return centres, away.astype(AWAY) if 1e-30 < edges[-1] - edges[0] < 1e30 else away


def _held(problem: Problem, term: Term) -> tuple[Held, ...] | None:
    """For each column, find the terms of that column that lie along some of this term's indexes."""
    if not problem.additive:
        return None
    others = {
        (other.variables, name)
        for other in problem.terms
        for name in other.block.names
        if other.kind.can_be_constant
    }
    others |= {((variable,), name) for variable, name in problem.implicit_curves}
    own = term.variables if term.kind.can_be_constant else ()

    def along(column: str) -> Held:
        within = (some for some, name in others if name == column and {*some} < {*own})
        return tuple(sorted({tuple(map(own.index, some)) for some in within}))

    return tuple(map(along, term.block.names))
