"""A block update: what one block's candidates would give, while all other terms adjust to them.

Eliminating the other blocks leaves ``theta_j = S_j (r + E theta_j)``, where ``r`` holds the partial
scores and ``G_jj - E`` is the Schur complement. So a candidate ``S_j`` gives

    theta_j = (I - S_j E)^-1 S_j r

with no pass over the rows. The constants and random effects are eliminated once for all blocks.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, invert
from .concurvity import coupling
from .smoothers import Component, SmootherBlock
from .system import System, smoothed


@dataclass(frozen=True, eq=False)
class BlockUpdate:
    """All node values are ``rest + transfer @ theta_j``, whatever this block's ``theta_j`` is."""

    component: Component
    model: "WorkingModel"
    transfer: Floats
    rest: Floats

    @cached_property
    def schur_term(self) -> Floats:
        """``E``: what the block's own values add to its scores, through the other terms."""
        return -self.model.coupling[self.component.places] @ self.transfer

    @cached_property
    def partial_scores(self) -> Floats:
        """``r``: the summed scores that the other terms leave."""
        places = self.component.places
        return self.model.sums[places] - self.model.coupling[places] @ self.rest

    @cached_property
    def _loaded(self) -> Floats:
        return self.model.gram @ self.transfer

    @cached_property
    def edf_matrix(self) -> Floats:
        """The matrix whose product with a joint operator has the added edf as its trace."""
        model, places = self.model, self.component.places
        # The other blocks' fit to the scores that this block's values carry.
        by_others = model.inverse @ smoothed(model.smoothers, self._loaded)
        by_others -= self.transfer @ by_others[places]
        return self._loaded[places] - model.coupling[places] @ by_others

    def joint(self, operators: Floats) -> Floats:
        """Return ``(I - S E)^-1 S`` for each of a stack of operators."""
        identity = np.eye(operators.shape[-1])
        return np.linalg.solve(identity - operators @ self.schur_term, operators)

    def own_covariance(self, operator: Floats, joint_covariance: Floats) -> Floats:
        """Return the covariance of a smoother's own output that gives this one in the model."""
        undo = np.eye(len(operator)) - operator @ self.schur_term
        return undo @ joint_covariance @ undo.T

    def losses(self, values: Floats) -> Floats:
        """Return the working sum of squares for each row of node values."""
        gradient = self.transfer.T @ self.model.sums - self._loaded.T @ self.rest
        curvature = self.transfer.T @ self._loaded
        change = np.einsum("ci,ci->c", values @ curvature - 2 * gradient, values)
        return self.model.loss(self.rest) + change


class WorkingModel:
    """The node values ``(I + S C)^-1 S b``, kept up to date as their smoothers change."""

    def __init__(self, system: System, sums: Floats, squares: float) -> None:
        absorbed, size = system.absorbed, system.size
        gram, reduced = absorbed.gram, absorbed.reduce(sums)
        inverse = invert(gram[size:, size:])
        # The regression of each node's column on the constant columns.
        self.on_constants = inverse @ gram[size:, :size]
        self.gram = gram[:size, :size] - gram[:size, size:] @ self.on_constants
        self.sums = reduced[:size] - reduced[size:] @ self.on_constants
        effects = absorbed.complete(np.zeros(len(gram)), sums)[len(gram) :]
        by_constants = reduced[size:] @ inverse @ reduced[size:]
        self.squares = squares - by_constants - effects @ sums[len(gram) :]
        self.rounding = 1e-13 * squares
        self.smoothers = list(system.smoothers)
        self.coupling = coupling(self.gram, self.smoothers, system.aliased)
        self.inverse = np.linalg.inv(np.eye(size) + smoothed(self.smoothers, self.coupling))
        self.values = self.inverse @ smoothed(self.smoothers, self.sums)

    def loss(self, values: Floats) -> float:
        """Return the working sum of squares, with the penalty of any random effects."""
        return float(self.squares + values @ (self.gram @ values - 2 * self.sums))

    def block_update(self, place: int) -> BlockUpdate:
        """Hold one block's values, and let the others adjust."""
        component = self.smoothers[place].component
        own = self.inverse[:, component.places]
        transfer = np.linalg.solve(own[component.places].T, own.T).T
        rest = self.values - transfer @ self.values[component.places]
        return BlockUpdate(component, self, transfer, rest)

    def change(self, place: int, smoother: SmootherBlock, update: BlockUpdate) -> None:
        """Give one block a new smoother, by an update of that block's rank."""
        places, operator = smoother.component.places, smoother.operator
        identity = np.eye(len(operator))
        own_inverse = np.linalg.inv(identity - operator @ update.schur_term)
        before = self.smoothers[place].operator
        if np.abs(operator - before).max() > 1e-12 * np.abs(before).max():
            # Only this block's rows of the inverse are new. The others follow them as before.
            rows = self.inverse[places]
            right = -operator @ (self.coupling[places] @ self.inverse + update.schur_term @ rows)
            right[:, places] += identity
            self.inverse += update.transfer @ (own_inverse @ right - rows)
        own_values = own_inverse @ (operator @ update.partial_scores)
        self.values = update.rest + update.transfer @ own_values
        self.smoothers[place] = smoother
