"""One piece's view of the working model: what its node values cost, while all else answers them.

Nothing here meets the rows. The constants and random effects are eliminated once, and changing a
piece's smoother is an update of its own rank.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, invert
from .pieces import Piece, Site
from .system import Absorbed, coupling, smoothed


@dataclass(frozen=True, eq=False)
class Turn:
    """A piece's summed scores are ``partial + echo @ values``, once the rest has answered."""

    site: Site
    model: "WorkingModel"
    # From this piece's node values to everyone's.
    lift: Floats
    # Everyone's node values, were this piece's zero.
    rest: Floats

    @cached_property
    def echo(self) -> Floats:
        """What the piece's own values add to its scores, through the other terms."""
        return -self.model.others[self.site.places] @ self.lift

    @cached_property
    def partial(self) -> Floats:
        """The summed scores that the other terms leave."""
        places = self.site.places
        return self.model.sums[places] - self.model.others[places] @ self.rest

    @cached_property
    def _loaded(self) -> Floats:
        return self.model.gram @ self.lift

    @cached_property
    def round_trip(self) -> Floats:
        """The matrix whose product with a joint operator has the added edf as its trace."""
        model, places = self.model, self.site.places
        answer = model.inverse @ smoothed(model.pieces, self._loaded)
        answer -= self.lift @ answer[places]
        return self._loaded[places] - model.others[places] @ answer

    def joint(self, operators: Floats) -> Floats:
        """Return what smoothers make of `partial`, once the rest has answered in full."""
        return np.linalg.solve(np.eye(operators.shape[-1]) - operators @ self.echo, operators)

    def losses(self, values: Floats) -> Floats:
        """Return the working sum of squares for each row of node values."""
        pull = self.lift.T @ self.model.sums - self._loaded.T @ self.rest
        change = np.einsum("ci,ci->c", values @ (self.lift.T @ self._loaded) - 2 * pull, values)
        return self.model.loss(self.rest) + change


class WorkingModel:
    """Backfitting's fixed point for the smooth terms, kept up to date as their smoothers change."""

    def __init__(
        self, absorbed: Absorbed, sums: Floats, squares: float, pieces: list[Piece]
    ) -> None:
        size, gram, reduced = absorbed.design.constants.start, absorbed.gram, absorbed.reduce(sums)
        inverse = invert(gram[size:, size:])
        # How far the constants retreat when each node value rises.
        self.retreat = inverse @ gram[size:, :size]
        self.gram = gram[:size, :size] - gram[:size, size:] @ self.retreat
        self.sums = reduced[:size] - reduced[size:] @ self.retreat
        effects = absorbed.complete(np.zeros(len(gram)), sums)[len(gram) :]
        self.squares = (
            squares - reduced[size:] @ inverse @ reduced[size:] - effects @ sums[len(gram) :]
        )
        self.rounding = 1e-13 * squares
        self.pieces, self.others = list(pieces), coupling(self.gram, pieces)
        self.inverse = np.linalg.inv(np.eye(size) + smoothed(pieces, self.others))
        self.values = self.inverse @ smoothed(pieces, self.sums)

    def loss(self, values: Floats) -> float:
        """Return the working sum of squares, with the penalty of any random effects."""
        return float(self.squares + values @ (self.gram @ values - 2 * self.sums))

    def turn(self, position: int) -> Turn:
        """Hold one piece's values, and let the others answer."""
        site = self.pieces[position].site
        own = self.inverse[:, site.places]
        lift = np.linalg.solve(own[site.places].T, own.T).T
        return Turn(site, self, lift, self.values - lift @ self.values[site.places])

    def change(self, position: int, piece: Piece, turn: Turn) -> None:
        """Give one piece a new smoother."""
        places, identity = piece.site.places, np.eye(len(piece.operator))
        own, rows = np.linalg.inv(identity - piece.operator @ turn.echo), self.inverse[places]
        before = self.pieces[position].operator
        if np.abs(piece.operator - before).max() > 1e-12 * np.abs(before).max():
            # Only this piece's rows of the inverse are new. The others follow them as before.
            back = -piece.operator @ (self.others[places] @ self.inverse + turn.echo @ rows)
            back[:, places] += identity
            self.inverse += turn.lift @ (own @ back - rows)
        self.values = turn.rest + turn.lift @ (own @ (piece.operator @ turn.partial))
        self.pieces[position] = piece
