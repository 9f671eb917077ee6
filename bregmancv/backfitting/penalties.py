"""What leaving out rows or groups would cost a piece's candidates, to first order, on the nodes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..model.problem import Problem
from ..nodes.placement import Placement
from ..nodes.scores import group_scores
from .scoring import Position
from .system import System
from .turns import Turn

# Groups are dealt into at most this many folds, which adds about 4% to a penalty's noise.
MOST_FOLDS = 128
# A fold that all but determines its own fit counts as having this much leverage.
FULL_LEVERAGE = 0.98


def deal_folds(problem: Problem) -> Ints:
    """Deal groups into folds at random, in an order that does not depend on their labels."""
    groups = problem.groups
    assert groups is not None
    if (count := int(groups.max()) + 1) <= MOST_FOLDS:
        return groups
    arrays = (problem.response, *(term.index for term in problem.terms))
    keys = [np.bincount(groups, values).astype(np.float32) for values in arrays]
    folds = np.empty(count, dtype=np.uint8)
    folds[np.lexsort(keys)] = np.random.default_rng(0).permutation(count) % MOST_FOLDS
    return folds[groups]


@dataclass(frozen=True, eq=False)
class Penalties:
    """The sums of one pass over the rows that the penalties need."""

    position: Position
    system: System
    folds: Ints | None

    def local_noise(self, turn: Turn) -> Floats:
        """Return the dispersion near each of a piece's node values, over that of all rows."""
        placement, information = turn.site.block.placement, self.position.rows[1]
        assert placement.basis is not None
        squared = placement.basis**2
        noise, expected = self.position.design.problem.each(
            lambda values: placement.tally(values, 2)[turn.site.columns] @ squared,
            (self.position.squares, information),
        )
        return (noise / (expected * self.position.scale + 1e-300)).ravel()

    def by_rows(self, turn: Turn, leverages: Floats, scale: float, spent: float) -> Floats:
        """Return Akaike's penalty, or that of the rows' own residuals where that is larger."""
        edfs, rows = leverages.sum(axis=1), self.position.design.problem.count
        seen = np.maximum(leverages @ self.local_noise(turn), edfs)
        # Hurvich and Tsai's correction keeps a small sample from being interpolated.
        return 2 * scale * (spent + seen) * rows / np.maximum(rows - spent - edfs - 1, 1e-3)

    @cached_property
    def _fold_scores(self) -> Floats:
        assert self.folds is not None
        return group_scores(
            self.system.absorbed, self.position.rows[0], self.folds, int(self.folds.max()) + 1
        )

    def _fold_information(self, turn: Turn) -> Any:
        """Return the folds' own Gram matrices, as one sparse matrix by column, fold and node."""
        from scipy.sparse import bmat, csr_array

        assert self.folds is not None
        placement, weights = turn.site.block.placement, self.position.rows[1]
        rows, folds = slice(0, len(weights)), len(self._fold_scores)
        keys = placement.keys(rows) * folds + self.folds
        held = np.bincount(keys, minlength=placement.count * folds) > 0
        cell, fold = np.divmod(np.flatnonzero(held), folds)
        pairs = Placement(len(keys), (held.cumsum() - 1)[keys], len(cell), None, placement.columns)
        by_cell = csr_array(placement.basis)[cell]
        places = by_cell.indices + (fold * placement.nodes).repeat(np.diff(by_cell.indptr))
        shape, columns = (len(cell), folds * placement.nodes), turn.site.columns
        reading = csr_array((by_cell.data, places, by_cell.indptr), shape)
        tables = (
            pairs.tally(placement.times(column, weights, rows))[columns]
            for column in range(columns.start, columns.stop)
        )
        return bmat([[reading.T @ (reading * w[:, None]) for w in own] for own in tables], "csr")

    def by_groups(self, turn: Turn, joint: Floats, values: Floats) -> Floats:
        """Return the loss that each candidate adds when folds are predicted without themselves.

        A fold's step is its first-order one, lengthened by the fold's leverage in that direction.
        """
        site, size, information = turn.site, len(turn.lift), self._fold_information(turn)
        scores = self._fold_scores[:, :size] - self._fold_scores[:, size:] @ turn.model.retreat

        # Random effects take the same share of each fold's information as of the whole.
        absorbed, at = self.system.absorbed, (site.places, site.places)
        left, whole = (
            np.einsum("cij,ji->c", joint, g[at]) for g in (absorbed.gram, absorbed.whole.dense)
        )
        shares = (left / (whole + 1e-300)).clip(0.0, 1.0)[:, None, None]

        def loaded(steps: Floats) -> Floats:
            each = np.broadcast_to(steps, (len(steps), len(scores), steps.shape[2]))
            by_column = each.reshape(*each.shape[:2], site.width, -1).transpose(2, 1, 3, 0)
            pulls = (information @ by_column.reshape(-1, len(steps))).reshape(by_column.shape)
            return shares * pulls.transpose(3, 1, 0, 2).reshape(each.shape)

        own = scores @ turn.lift - loaded(
            (values - self.position.coefficients[site.places])[:, None]
        )
        steps = own @ joint.swapaxes(1, 2)
        pulls = loaded(steps)
        lengths = np.einsum("cfi,cfi->cf", pulls, steps).clip(1e-300)
        leverage = np.einsum("cfi,cfi->cf", pulls @ joint, pulls) / lengths
        growth = 1 / (1 - leverage.clip(0.0, FULL_LEVERAGE))
        return (2 * growth * np.einsum("cfi,cfi->cf", own, steps) + growth**2 * lengths).sum(axis=1)
