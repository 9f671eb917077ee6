"""The passes over the rows of a model with several linear predictors.

The coefficients lie as in any design. Each predictor has a design of its own on some of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, cast

import numpy as np

from ..arrays import Floats, Ints, chunks, is_uniform
from ..families.base import Pairs
from ..model.joint import JointProblem
from .design import Gram, NodeDesign
from .effects import effect_products
from .placement import DENSE_ENTRIES, Placement, SparsePlacement, cross


@dataclass(frozen=True, eq=False)
class JointDesign:
    """A design whose problem is joint, divided among its predictors."""

    whole: NodeDesign

    @property
    def problem(self) -> JointProblem:
        """What is fitted."""
        return cast(JointProblem, self.whole.problem)

    @cached_property
    def _blocks(self) -> list[list[int]]:
        owners = [self.problem.owner(block.term) for block in self.whole.blocks]
        numbers = range(len(self.problem.predictors))
        return [[n for n, owner in enumerate(owners) if owner == number] for number in numbers]

    @cached_property
    def parts(self) -> list[NodeDesign]:
        """Each predictor's design."""
        pairs = zip(self.problem.singles, self._blocks, strict=True)
        return [NodeDesign(one, tuple(self.whole.blocks[n] for n in own)) for one, own in pairs]

    @cached_property
    def places(self) -> list[Ints]:
        """Where each predictor's coefficients lie among all."""
        whole, found = self.whole, []
        every = np.arange(whole.places[-1].stop)
        for one, blocks in zip(self.problem.predictors, self._blocks, strict=True):
            nodes = (every[whole.places[n]] for n in blocks)
            effects = (every[whole.places[len(whole.fixed) + n]] for n in one.randoms)
            found.append(np.concatenate([*nodes, every[whole.constants][one.constants], *effects]))
        return found

    @cached_property
    def fixed(self) -> list[Ints]:
        """The same, but for the random effects."""
        return [at[at < self.whole.constants.stop] for at in self.places]

    @cached_property
    def effects(self) -> list[Ints]:
        """Where each predictor's random effects lie among the effects."""
        size = self.whole.constants.stop
        return [at[at >= size] - size for at in self.places]

    @cached_property
    def _levels_alone(self) -> list[bool]:
        """Whether each predictor is an intercept and nothing else."""
        return [
            len(at) == 1 and one.offset is None and one.constants.basis.intercept
            for at, one in zip(self.places, self.problem.singles, strict=True)
        ]

    def predictors(self, coefficients: Floats) -> list[Floats]:
        """Return the linear predictors. One that is the same in every row has one value."""
        each = zip(self.parts, self.places, self._levels_alone, strict=True)
        return [
            coefficients[at] if alone else part.predictor(coefficients[at])
            for part, at, alone in each
        ]

    def variances(self, number: int, covariance: Floats) -> Floats:
        """Return each row's variance of one predictor, from that of all the fixed coefficients."""
        return self.parts[number].forms(covariance[np.ix_(self.fixed[number], self.fixed[number])])

    def sums(self, scores: Sequence[Floats]) -> Floats:
        """Carry the rows' scores to the coefficients."""
        total = np.zeros(self.whole.places[-1].stop)
        for part, at, alone, own in zip(
            self.parts, self.places, self._levels_alone, scores, strict=True
        ):
            total[at] = own.sum() if alone else part.sums(own)
        return total

    def by_group(self, scores: Sequence[Floats], groups: Ints, count: int) -> tuple[Floats, Any]:
        """Sum the scores within groups: those of the other coefficients, and of any effects."""
        from scipy.sparse import csc_array, hstack

        rows, effects = self.problem.count, []
        total = np.zeros((count, self.whole.constants.stop))
        for part, at, own in zip(self.parts, self.fixed, scores, strict=True):
            if len(at):
                total[:, at] = part.by_cell(Placement(rows, groups, count), own)
            if part.random:
                members = csc_array((own, groups, np.arange(rows + 1)), shape=(count, rows))
                effects.append(members @ part.level_rows.matrix())
        return total, hstack(effects) if effects else None

    def gram(self, weights: Pairs) -> Gram:
        """Sum the cross-products of each pair of predictors' designs, under that pair's weights."""
        size, count = self.whole.constants.stop, self.problem.count
        dense = np.zeros((size, size))
        mixed = np.zeros((self.whole.places[-1].stop - size, size))
        weights = {pair: np.broadcast_to(values, count) for pair, values in weights.items()}
        for (a, b), own in weights.items():
            block = self.fixed_products(a, b, own)
            dense[np.ix_(self.fixed[a], self.fixed[b])] = block
            dense[np.ix_(self.fixed[b], self.fixed[a])] = block.T
            for one, other in {(a, b), (b, a)}:
                if self.parts[one].random and len(self.fixed[other]):
                    sums = [self.parts[other].by_cell(p, own) for p in self.parts[one].random]
                    mixed[np.ix_(self.effects[one], self.fixed[other])] = np.vstack(sums)
        levels = effect_products(self.whole, weights) if self.whole.random else None
        return Gram(dense, mixed, levels)

    def fixed_products(self, a: int, b: int, weights: Floats) -> Floats:
        """Sum the cross-products of two predictors' designs, but for the random effects."""
        left, right, alone = self.parts[a], self.parts[b], self._levels_alone
        found = np.zeros((len(self.fixed[a]), len(self.fixed[b])))
        if not found.size or (alone[a] and alone[b]):
            return found + (weights[0] * len(weights) if is_uniform(weights) else weights.sum())
        if alone[a] or alone[b]:
            sums = (right if alone[a] else left).sums(np.ascontiguousarray(weights))
            return sums[: found.size].reshape(found.shape)
        if a == b:
            return left.fixed_products(weights)
        if left.array is not None and right.array is not None:
            return (left.array.T * weights) @ right.array
        pairs = [
            (one, other)
            for one, other in product(range(len(left.fixed)), range(len(right.fixed)))
            if left.fixed[one].size and right.fixed[other].size
        ]
        blocks = self.problem.each(
            lambda pair: _cross(left.fixed[pair[0]], right.fixed[pair[1]], weights), pairs
        )
        for (one, other), block in zip(pairs, blocks, strict=True):
            found[left.places[one], right.places[other]] = block
        return found

    def pieces(self) -> Iterator[slice]:
        """Cut the rows into runs whose dense designs can be held."""
        width = self.whole.constants.stop * (len(self.parts) if self.whole.random else 1)
        return chunks(self.problem.count, DENSE_ENTRIES // (width + len(self.parts) ** 2))

    def dense(self, number: int, rows: slice) -> Floats:
        """Return some rows of one predictor's design, but for their random effects."""
        if self._levels_alone[number] or not len(self.fixed[number]):
            return np.ones((rows.stop - rows.start, len(self.fixed[number])))
        return self.parts[number].dense(rows)


def _cross(left: Placement, right: Placement, weights: Floats) -> Floats:
    """Return `cross`, which wants constants on its right, and sparse ones on one side alone."""
    if isinstance(left, SparsePlacement) and isinstance(right, SparsePlacement):
        products = (left.stack.parts * weights) @ right.stack.parts.T
        return left.stack.mixed(right.stack.mixed(products.toarray().T).T)
    if left.cells is None and not isinstance(right, SparsePlacement):
        return cross(right, left, weights).T
    return cross(left, right, weights)
