"""Where backfitting ends, as one linear system from summed scores to coefficients.

Let ``S`` be the block-diagonal matrix of the smoothers, and ``C`` the coupling between blocks.
The node values ``theta`` and the constants ``beta`` solve

    (I + S C) theta = S (b_theta - G_theta,beta beta)
    T' (b - G [theta; beta]) = 0

where ``T`` is how all coefficients move with ``beta`` under the first equation. So the constants
are profiled (Speckman, 1988), which frees them of most smoothing bias. The solution is
``[theta; beta] = A b``. Random effects are eliminated from ``G`` and ``b`` beforehand.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, invert
from ..nodes.absorbed import Absorbed
from .concurvity import aliased_directions, coupling
from .smoothers import SmootherBlock


def smoothed(smoothers: list[SmootherBlock], values: Floats) -> Floats:
    """Return ``S values``: each operator applied to its own rows."""
    parts = [one.operator @ values[one.component.places] for one in smoothers]
    return np.concatenate([values[:0], *parts])


@dataclass(frozen=True, eq=False)
class System:
    """Each block smooths what the others leave, and the constants fit what remains."""

    absorbed: Absorbed
    smoothers: list[SmootherBlock]
    # Another system, whose equations for the constants are to be solved with this one's steps.
    target: "System | None" = None

    @cached_property
    def size(self) -> int:
        """The number of node values."""
        return int(self.absorbed.design.constants.start)

    @cached_property
    def aliased(self) -> Floats:
        """The polynomials that several terms hold."""
        return aliased_directions(self.absorbed.whole.dense, self.smoothers)

    @cached_property
    def coupling(self) -> Floats:
        """The rows of ``C`` that belong to node values."""
        return coupling(self.absorbed.gram, self.smoothers, self.aliased)[: self.size]

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        from scipy.linalg import lu_factor

        matrix = smoothed(self.smoothers, self.coupling[:, : self.size]) + np.eye(self.size)
        return lu_factor(matrix, overwrite_a=True, check_finite=False)

    def _backfit(self, values: Floats) -> Floats:
        """Return ``(I + S C)^-1 values``. A lone block is coupled only through random effects."""
        if len(self.smoothers) > 1 or (self.smoothers and self.absorbed.penalties):
            from scipy.linalg import lu_solve

            return lu_solve(self._factors, values, check_finite=False)
        return values

    @cached_property
    def _adjusted(self) -> Floats:
        """How all coefficients move with each constant."""
        with_constants = self.absorbed.gram[: self.size, self.size :]
        taken_up = self._backfit(smoothed(self.smoothers, with_constants))
        return np.vstack([-taken_up, np.eye(taken_up.shape[1])])

    @cached_property
    def _tests(self) -> Floats:
        """``T``: the combinations of scores that the constants set to zero."""
        if self.target is not None:
            return self.target._tests
        if any(smoother.parts for smoother in self.smoothers):
            return self._adjusted
        # Mid-search there are only operators, which were scored beside least-squares constants.
        return np.eye(len(self._adjusted))[:, self.size :]

    @cached_property
    def _equations(self) -> tuple[Floats, Floats]:
        """The node values' columns of ``T'G``, and the inverse of the profile's information."""
        loaded = self._tests.T @ self.absorbed.gram
        return loaded[:, : self.size], invert(loaded @ self._adjusted)

    def respond(self, outputs: Floats, sums: Floats | None = None) -> Floats:
        """Return all coefficients, given what the smoothers would put out each by itself."""
        values, (loaded, inverse) = self._backfit(outputs), self._equations
        left = -loaded @ values if sums is None else self._tests.T @ sums - loaded @ values
        coefficients = self._adjusted @ (inverse @ left)
        coefficients[: self.size] += values
        return coefficients

    def solve(self, sums: Floats) -> Floats:
        """Return all coefficients, random effects too, from all summed working responses."""
        reduced = self.absorbed.reduce(sums)
        fixed = self.respond(smoothed(self.smoothers, reduced), reduced)
        return self.absorbed.complete(fixed, sums)

    @cached_property
    def operator(self) -> Floats:
        """``A``: the matrix from summed scores to coefficients."""
        identity = np.eye(len(self.absorbed.gram))
        return self.respond(self._diagonal([one.operator for one in self.smoothers]), identity)

    def _diagonal(self, parts: list[Floats]) -> Floats:
        """Lay one square matrix for each block along the diagonal, as (node values, all)."""
        matrix = np.zeros((self.size, len(self.absorbed.gram)))
        for smoother, part in zip(self.smoothers, parts, strict=True):
            places = smoother.component.places
            matrix[places, places] = part
        return matrix

    def propagated(self, parts: list[Floats]) -> Floats:
        """Return the covariance of all coefficients, if each block's output had its own error."""
        once = self.respond(self._diagonal(parts)[:, : self.size])
        return self.respond(once.T[: self.size])

    @cached_property
    def jacobian(self) -> Floats:
        """The derivative of the coefficients in the scores, which move averages' weights too.

        By Stein's lemma they add the candidates' covariance, over the noise that weighted them.
        """
        if all(one.spread is None for one in self.smoothers):
            return self.operator
        parts = [
            np.zeros(1) if one.spread is None else one.spread / max(one.spec.inflation, 1.0)
            for one in self.smoothers
        ]
        return self.operator + self.propagated(parts)
