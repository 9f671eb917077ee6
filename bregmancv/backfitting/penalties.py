"""What leaving out rows or groups would cost a block's candidates, to first order, on the nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..nodes.folds import fold_information, fold_penalties
from ..nodes.scores import group_scores
from .scoring import Iterate
from .smoothers import Component
from .system import System
from .updates import BlockUpdate


@dataclass(frozen=True, eq=False)
class Penalties:
    """The sums of one pass over the rows that the penalties need."""

    iterate: Iterate
    system: System
    folds: Ints | None

    def _local_noise(self, component: Component) -> Floats:
        """Return the dispersion near each of a block's node values, over that of all rows."""
        placement, iterate = component.block.placement, self.iterate
        assert placement.basis is not None
        squared = placement.basis**2
        noise, expected = iterate.design.problem.each(
            lambda values: placement.tally(values, 2)[component.columns] @ squared,
            (iterate.squares, iterate.rows[1]),
        )
        return (noise / (expected * iterate.scale + 1e-300)).ravel()

    def by_rows(self, update: BlockUpdate, leverages: Floats, scale: float, spent: float) -> Floats:
        """Return the corrected AIC's penalty, ``2 scale edf n / (n - edf - 1)`` (Hurvich and Tsai).

        The first edf weights each node value's leverage by the noise near it, if that gives more.
        """
        edfs, rows = leverages.sum(axis=1), self.iterate.design.problem.count
        weighted = np.maximum(leverages @ self._local_noise(update.component), edfs)
        return 2 * scale * (spent + weighted) * rows / np.maximum(rows - spent - edfs - 1, 1e-3)

    @cached_property
    def _fold_scores(self) -> Floats:
        assert self.folds is not None
        count = int(self.folds.max()) + 1
        return group_scores(self.system.absorbed, self.iterate.rows[0], self.folds, count)

    def by_groups(self, update: BlockUpdate, joint: Floats, values: Floats) -> Floats:
        """Return the loss that each candidate adds when folds are predicted without themselves."""
        assert self.folds is not None
        component, absorbed = update.component, self.system.absorbed
        places = component.places
        information = fold_information(
            component.block.placement, component.columns, self.iterate.rows[1], self.folds
        )
        of_nodes, of_constants = np.split(self._fold_scores, [self.system.size], axis=1)
        scores = (of_nodes - of_constants @ update.model.on_constants) @ update.transfer
        # Random effects take the same share of each fold's information as of the whole.
        left = np.einsum("cij,ji->c", joint, absorbed.gram[places, places])
        whole = np.einsum("cij,ji->c", joint, absorbed.whole.dense[places, places])
        shares = (left / (whole + 1e-300)).clip(0.0, 1.0)
        moves = values - self.iterate.coefficients[places]
        return fold_penalties(information, scores, joint, moves, shares, component.width)
