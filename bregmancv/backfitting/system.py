"""Where backfitting ends, as one linear system from summed scores to coefficients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, invert
from ..nodes.absorbed import Absorbed
from .pieces import Piece

# Terms are coupled by a hair under their products. Those that cannot be told apart then get
# huge errors, and not a failure.
COUPLING = 1 - 1e-9


def coupling(gram: Floats, pieces: list[Piece]) -> Floats:
    """Return what each node value takes from the summed scores of the other pieces' nodes."""
    others = gram.copy()
    for piece in pieces:
        others[piece.site.places, piece.site.places] -= piece.site.own
    return others * COUPLING


def smoothed(pieces: list[Piece], values: Floats) -> Floats:
    """Apply each piece's operator to its own rows of `values`."""
    parts = [piece.operator @ values[piece.site.places] for piece in pieces]
    return np.concatenate([values[:0], *parts])


@dataclass(frozen=True, eq=False)
class System:
    """Each piece smooths what the others leave, and the constants fit what remains."""

    absorbed: Absorbed
    pieces: list[Piece]
    # Another system, whose equations for the constants are to be solved with this one's steps.
    target: "System | None" = None

    @cached_property
    def size(self) -> int:
        """The number of node values."""
        return int(self.absorbed.design.constants.start)

    @cached_property
    def others(self) -> Floats:
        """The rows of `coupling` that belong to node values."""
        return coupling(self.absorbed.gram, self.pieces)[: self.size]

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        from scipy.linalg import lu_factor

        matrix = smoothed(self.pieces, self.others[:, : self.size]) + np.eye(self.size)
        return lu_factor(matrix, overwrite_a=True, check_finite=False)

    def _settle(self, values: Floats) -> Floats:
        """Let the pieces answer one another's node values, with the constants held."""
        if len(self.pieces) > 1 or (self.pieces and self.absorbed.penalties):
            from scipy.linalg import lu_solve

            return lu_solve(self._factors, values, check_finite=False)
        return values

    @cached_property
    def _adjusted(self) -> Floats:
        """How all coefficients move with each constant."""
        answer = self._settle(smoothed(self.pieces, self.absorbed.gram[: self.size, self.size :]))
        return np.vstack([-answer, np.eye(answer.shape[1])])

    @cached_property
    def _tests(self) -> Floats:
        """The combinations of scores that the constants set to zero.

        Beside local polynomials the constants are profiled, which frees them of most smoothing
        bias. Beside priors alone they maximise the same penalised likelihood as the curves.
        """
        if self.target is not None:
            return self.target._tests
        if any(piece.parts for piece in self.pieces):
            return self._adjusted
        return np.eye(len(self._adjusted))[:, self.size :]

    @cached_property
    def _equations(self) -> tuple[Floats, Floats]:
        loaded = self._tests.T @ self.absorbed.gram
        return loaded[:, : self.size], invert(loaded @ self._adjusted)

    def respond(self, moved: Floats, sums: Floats | None = None) -> Floats:
        """Return all coefficients, given what the smoothers would put out each by itself."""
        values, (loaded, inverse) = self._settle(moved), self._equations
        left = -loaded @ values if sums is None else self._tests.T @ sums - loaded @ values
        coefficients = self._adjusted @ (inverse @ left)
        coefficients[: self.size] += values
        return coefficients

    def solve(self, sums: Floats) -> Floats:
        """Return all coefficients, random effects too, from all summed working responses."""
        reduced = self.absorbed.reduce(sums)
        return self.absorbed.complete(self.respond(smoothed(self.pieces, reduced), reduced), sums)

    @cached_property
    def operator(self) -> Floats:
        """The matrix from summed scores to coefficients, once the random effects have answered."""
        identity = np.eye(len(self.absorbed.gram))
        return self.respond(self.blockwise([piece.operator for piece in self.pieces]), identity)

    def blockwise(self, parts: list[Floats]) -> Floats:
        """Lay one square matrix for each piece along the diagonal, as (node values, all)."""
        matrix = np.zeros((self.size, len(self.absorbed.gram)))
        for piece, part in zip(self.pieces, parts, strict=True):
            matrix[piece.site.places, piece.site.places] = part
        return matrix

    def passed_on(self, parts: list[Floats]) -> Floats:
        """Return the covariance of all coefficients, if each piece's output had its own error."""
        once = self.respond(self.blockwise(parts)[:, : self.size])
        return self.respond(once.T[: self.size])

    @cached_property
    def responsive(self) -> Floats:
        """The operator, with what the scores add by moving the weights of averages.

        By Stein's lemma that is the candidates' covariance, over the noise that weighed them.
        """
        smoothers = [piece.smoother for piece in self.pieces]
        if all(one.spread is None for one in smoothers):
            return self.operator
        parts = [
            np.zeros(1) if one.spread is None else one.spread / max(one.inflation, 1.0)
            for one in smoothers
        ]
        return self.operator + self.passed_on(parts)
