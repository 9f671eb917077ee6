"""A whole model's rows on its nodes. These methods are the only passes over the rows.

Coefficients are in one vector: each smooth term's node values, the constants, the random effects.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, chunks
from ..kernels.grid import Grid
from ..model.levels import DENSE_LEVELS, LevelInverse, level_rows
from ..model.problem import Problem
from ..model.sparse import SparseRows
from .blocks import NodeBlock, lay_block
from .level_cells import LevelCells
from .placement import Placement, cross, forms, place_constants
from .tables import ROWS_AT_ONCE

# Up to these sizes, one dense product is quicker than many small ones: in rows times columns
# squared, and for the random effects in rows times columns.
SMALL_DESIGN, SMALL_LEVELS = 60_000_000, 40_000


@dataclass(frozen=True)
class Gram:
    """Weighted cross-products of the design. Those among random effects are sparse."""

    dense: Floats
    # As (levels, other coefficients).
    mixed: Floats
    levels: Any

    def plus(self, other: "Gram") -> "Gram":
        """Add the cross-products of the same design under other weights."""
        levels = [one.levels for one in (self, other) if one.levels is not None]
        total = sum(levels[1:], levels[0]) if levels else None
        return Gram(self.dense + other.dense, self.mixed + other.mixed, total)

    def in_basis(self, back: Floats) -> "Gram":
        """Return those of other coefficients, which `back` takes to these."""
        return Gram(back.T @ self.dense @ back, self.mixed @ back, self.levels)

    def times(self, coefficients: Floats) -> Floats:
        """Multiply a whole vector of coefficients."""
        fixed, effects = np.split(coefficients, [len(self.dense)])
        if not len(effects):
            return self.dense @ fixed
        upper = self.dense @ fixed + effects @ self.mixed
        return np.concatenate([upper, self.mixed @ fixed + self.levels @ effects])


@dataclass(frozen=True, eq=False)
class NodeDesign:
    """The blocks of a problem."""

    problem: Problem
    blocks: tuple[NodeBlock, ...]

    def of(self, problem: Problem) -> "NodeDesign":
        """Return the same rows and nodes, for other responses or another family parameter."""
        found = NodeDesign(problem, self.blocks)
        vars(found).update({**vars(self), "problem": problem})
        return found

    @cached_property
    def fixed(self) -> list[Placement]:
        """The placements of the smooth terms, and of the constants."""
        return [*(block.placement for block in self.blocks), place_constants(self.problem)]

    @cached_property
    def random(self) -> list[Placement]:
        """The placements of the random terms."""
        return [
            Placement(
                len(t.codes), t.codes, t.levels, None, None if t.column is None else t.column[None]
            )
            for t in self.problem.randoms
        ]

    @cached_property
    def level_rows(self) -> SparseRows:
        """The design of the random effects."""
        return level_rows(self.problem.randoms)

    @cached_property
    def places(self) -> list[slice]:
        """Where each placement's coefficients lie."""
        stops = np.cumsum([0, *(part.size for part in self.fixed + self.random)]).tolist()
        return list(map(slice, stops[:-1], stops[1:]))

    @property
    def constants(self) -> slice:
        """Where the constants lie. The node values are before them, and the effects after."""
        return self.places[len(self.blocks)]

    @property
    def is_binned(self) -> bool:
        """Whether any term reads its rows from cells, with linear corrections."""
        return any(block.placement.corrections for block in self.blocks)

    @cached_property
    def array(self) -> Floats | None:
        """The design as one array, but for the random effects, if it is small and exact."""
        rows, size = self.problem.count, self.constants.stop
        if rows * size**2 > SMALL_DESIGN or self.is_binned:
            return None
        return self.dense(slice(0, rows))

    @cached_property
    def _levels(self) -> Any:
        """The design of the random effects, as an array if it is small."""
        matrix = self.level_rows.matrix()
        few = matrix.shape[1] <= DENSE_LEVELS
        return (
            matrix.toarray() if few and matrix.shape[0] * matrix.shape[1] < SMALL_LEVELS else matrix
        )

    @cached_property
    def sparse(self) -> Any:
        """The design as a sparse matrix, but for the random effects."""
        from scipy.sparse import hstack

        return hstack([part.sparse() for part in self.fixed], format="csr")

    def sparse_among(self, places: Ints, size: int) -> Any:
        """Return the whole design as a sparse matrix, at these `places` among `size` columns."""
        from scipy.sparse import csr_array, hstack

        rows = self.sparse
        if self.random:
            rows = hstack([rows, self.level_rows.matrix()], format="csr")
        return csr_array((rows.data, places[rows.indices], rows.indptr), (self.problem.count, size))

    def _pairs(self) -> list[tuple[int, int]]:
        used = [number for number, part in enumerate(self.fixed) if part.size]
        return list(combinations_with_replacement(used, 2))

    def gram(self, weights: Floats) -> Gram:
        """Sum the weighted cross-products of the rows."""
        size, dense = self.constants.stop, self.fixed_products(weights)
        if not self.random:
            return Gram(dense, np.zeros((0, size)), None)
        if self.array is None:
            mixed = np.vstack([self.by_cell(part, weights) for part in self.random])
        else:
            mixed = self._levels.T @ (self.array * weights[:, None])
        return Gram(dense, mixed, self.level_products(weights))

    def fixed_products(self, weights: Floats) -> Floats:
        """Sum the weighted cross-products of the design, but for the random effects."""
        if self.array is not None:
            return (self.array.T * weights) @ self.array
        size, fixed, pairs = self.constants.stop, self.fixed, self._pairs()
        dense = np.zeros((size, size))

        def summed(pair: tuple[int, int]) -> Floats:
            left, right = fixed[pair[0]], fixed[pair[1]]
            part = cross(left, right, weights)
            return part + left.within_cells(weights) if left is right and left.corrections else part

        for (one, other), part in zip(pairs, self.problem.each(summed, pairs), strict=True):
            dense[self.places[other], self.places[one]] = part.T
            dense[self.places[one], self.places[other]] = part
        return dense

    def level_products(self, weights: Floats) -> Any:
        """Sum the weighted cross-products of the random effects' design."""
        if isinstance(self._levels, np.ndarray):
            return (self._levels.T * weights) @ self._levels
        if self._level_cells is not None:
            return self._level_cells.products(weights)
        return (self.level_rows.matrix(weights).T @ self._levels).T

    def level_forms(self, inverse: LevelInverse) -> Floats:
        """Return ``row @ inverse @ row`` for each row of the random effects' design."""
        cells = self._level_cells
        return inverse.forms(self.level_rows) if cells is None else cells.forms(inverse)

    @cached_property
    def _level_cells(self) -> LevelCells | None:
        return LevelCells.of(self.level_rows)

    def by_cell(self, factor: Placement, weights: Floats) -> Floats:
        """Sum the weighted rows, but for their random effects, within each level of a factor."""
        return np.hstack(self.problem.each(lambda part: cross(factor, part, weights), self.fixed))

    def sums(self, values: Floats) -> Floats:
        """Multiply a vector over the rows by the transposed design."""
        if self.array is not None:
            return np.concatenate([values @ self.array, *(p.sums(values) for p in self.random)])
        return np.concatenate(
            self.problem.each(lambda part: part.sums(values), self.fixed + self.random)
        )

    def predictor(self, coefficients: Floats) -> Floats:
        """Return the linear predictor of each row."""
        parts, offset = self.fixed + self.random, self.problem.offset
        if self.array is not None:
            fixed, effects = (
                coefficients[: self.constants.stop],
                coefficients[self.constants.stop :],
            )
            predictor = self.array @ fixed + (self._levels @ effects if self.random else 0.0)
            return predictor if offset is None else predictor + offset
        each = zip(parts, self.places, strict=True)
        tables = [
            (part, part.tables(coefficients[at])) for part, at in each if coefficients[at].any()
        ]
        predictor = np.zeros(self.problem.count) if offset is None else offset.copy()

        def add(rows: slice) -> None:
            for part, own in tables:
                part.add_to(predictor, own, rows)

        self.problem.each(add, chunks(len(predictor), ROWS_AT_ONCE))
        return predictor

    def forms(self, matrix: Floats) -> Floats:
        """Return ``row @ matrix @ row`` for each row, but for its random effects."""
        if self.array is not None:
            return np.einsum("nk,nk->n", self.array @ matrix, self.array)
        both, total = matrix + matrix.T, np.zeros(self.problem.count)
        for one, other in self._pairs():
            part = both[self.places[one], self.places[other]] / (1 + (one == other))
            total += forms(self.fixed[one], self.fixed[other], part)
        return total

    def dense(self, rows: slice) -> Floats:
        """Return some rows of the design, but for their random effects."""
        return np.hstack([part.dense(rows) for part in self.fixed])


def lay_design(
    problem: Problem, grids: Sequence[Grid], earlier: NodeDesign | None = None
) -> NodeDesign:
    """Place the rows on grids, keeping the blocks of an `earlier` design that have the same."""

    def block(number: int) -> NodeBlock:
        if earlier is not None and earlier.blocks[number].grid is grids[number]:
            return earlier.blocks[number]
        return lay_block(problem, problem.terms[number], grids[number])

    return NodeDesign(problem, tuple(problem.each(block, range(len(grids)))))


def change_of_basis(old: NodeDesign, new: NodeDesign) -> Floats:
    """Return what takes the `new` node values and constants to the `old`.

    The two have the same nodes, and differ only in how the terms' columns are whitened.
    """
    from scipy.linalg import block_diag

    blocks = []
    for before, after in zip(old.blocks, new.blocks, strict=True):
        mix = np.linalg.solve(before.term.block.basis.to_raw(), after.term.block.basis.to_raw())
        blocks.append(np.kron(mix, np.eye(before.grid.size)))
    return block_diag(*blocks, np.eye(len(old.problem.constants.names)))
