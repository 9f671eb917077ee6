"""The covariances of the random effects, by the restricted likelihood of the working model.

With A the penalised information of all coefficients, Q the effects' prior precision and R the
penalised sum of squares, the criterion is ``log det A - log det Q + df log R``, or ``+ R`` if the
dispersion is 1. It is minimised by Newton's method with the average information (Gilmour, Thompson
and Cullis, 1995).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Floats
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram, NodeDesign
from .dispersion import Dispersion
from .newton import Penalised

# A variance of zero stands at this multiple of the noise in one level's own estimate.
FLOOR = 1e-6
STEPS, HALVINGS = 60, 12
# In the parameters, which for large variances are logarithms of standard deviations.
LONGEST_STEP, LARGEST = 3.0, 17.0
# A zero is a stationary point whatever the data, so a search starts at least this far from it.
NUDGE = 0.03


@dataclass(frozen=True)
class Covariances:
    """The covariance of one level's effects over the dispersion: ``U (T T' + FLOOR I) U'``.

    U whitens by a typical level's information. T is lower triangular within each block of
    correlated terms, as in lme4, and its entries are the hyperbolic sines of the parameters. So a
    variance of 0 or a correlation of 1 is an ordinary minimum, and a huge variance is near.
    """

    # An effect that is in none has a variance of zero.
    blocks: Sequence[Sequence[int]]
    units: Floats
    parameters: Floats

    @cached_property
    def _entries(self) -> tuple[Floats, Floats]:
        pairs = [pair for own in self.blocks for pair in combinations_with_replacement(own, 2)]
        columns, rows = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        return rows, columns

    @cached_property
    def triangle(self) -> Floats:
        """T."""
        found = np.zeros(self.units.shape)
        found[self._entries] = np.sinh(self.parameters)
        return found

    @cached_property
    def matrix(self) -> Floats:
        """The covariance among all random terms."""
        whitened = self.triangle @ self.triangle.T + FLOOR * np.eye(len(self.units))
        return self.units @ whitened @ self.units.T

    @cached_property
    def slopes(self) -> Floats:
        """The derivative of `matrix` in each parameter."""
        rows, columns = self._entries
        left = self.units.T[rows] * np.cosh(self.parameters)[:, None]
        half = left[:, :, None] * (self.units @ self.triangle).T[columns, None]
        return half + half.swapaxes(1, 2)

    def curvature(self, gradient: Floats) -> Floats:
        """Return what the bending of `matrix` adds to a Hessian, given the gradient in it."""
        values, vectors = np.linalg.eigh(self.units.T @ gradient @ self.units)
        rising, (rows, columns) = (vectors * values.clip(0.0)) @ vectors.T, self._entries
        rates = np.cosh(self.parameters)
        return (
            2 * rising[np.ix_(rows, rows)] * (columns == columns[:, None]) * np.outer(rates, rates)
        )

    def at(self, parameters: Floats) -> "Covariances":
        """Take other parameters."""
        return replace(self, parameters=parameters.clip(-LARGEST, LARGEST))

    def nudged(self) -> "Covariances":
        """Move any zero on the diagonal of T off its stationary point."""
        zero = np.equal(*self._entries) & (np.abs(self.parameters) < NUDGE)
        return self.at(np.where(zero, NUDGE, self.parameters))

    def times(self, multiple: float) -> "Covariances":
        """Multiply the covariance."""
        return replace(self, units=self.units * multiple**0.5)

    def matching(self, matrix: Floats) -> "Covariances":
        """Find the parameters of a given covariance."""
        whitened = np.linalg.solve(self.units, np.linalg.solve(self.units, matrix).T)
        triangle = np.linalg.cholesky(whitened)
        return self.at(np.arcsinh(triangle[self._entries]))

    def absorb(self, design: NodeDesign, gram: Gram) -> Absorbed:
        """Integrate the random effects out of an information."""
        variances, correlations = self.matrix.diagonal(), None
        if any(term.joined for term in design.problem.randoms):
            correlations = self.matrix / np.sqrt(variances * variances[:, None])
        return Absorbed(design, gram, tuple((1 / variances).tolist()), correlations)


def first_covariances(design: NodeDesign, gram: Gram) -> Covariances:
    """Take each effect to be as large as its own noise."""
    blocks, count = design.problem.random_blocks, len(design.random)
    starts = [at.start - design.constants.stop for at in design.places[len(design.fixed) :]]
    information = np.zeros((count, count))
    for block in blocks:
        for a, b in combinations_with_replacement(block, 2):
            band = gram.levels.diagonal(starts[b] - starts[a])
            information[a, b] = band[starts[a] : starts[a] + design.random[a].size].mean()
            information[b, a] = information[a, b]
    information += np.diag(1e-10 * information.diagonal() + 1e-300)
    units = np.linalg.inv(np.linalg.cholesky(information)).T
    bare = Covariances(blocks, units, np.zeros(0))
    return bare.at(np.equal(*bare._entries) * np.arcsinh(1.0))


def within_levels(absorbed: Absorbed, left: Floats, right: Floats) -> Floats:
    """Sum the products of two sets of values over the levels, for each pair of correlated terms."""
    places, found = absorbed.inverse.places, np.zeros((len(absorbed.penalties),) * 2)
    for block in absorbed.design.problem.random_blocks:
        for a in block:
            for b in block:
                found[a, b] = np.vdot(left[places[a]], right[places[b]])
    return found


def conditional_gradient(absorbed: Absorbed) -> Floats:
    """Return the gradient of ``log det(Z'WZ + Q) - log det Q`` in the effects' covariance."""
    inverse = absorbed.inverse
    posterior = np.zeros(inverse.precision.shape)
    for block in absorbed.design.problem.random_blocks:
        levels = np.arange(inverse.sizes[block[0]])
        for a, b in combinations_with_replacement(block, 2):
            posterior[a, b] = posterior[b, a] = inverse.entries(a, b, levels, levels).sum()
    return inverse.precision * inverse.sizes - inverse.precision @ posterior @ inverse.precision


def restricted_gradient(model: Penalised) -> Floats:
    """Return the gradient of the other coefficients' log determinant, likewise."""
    absorbed = model.absorbed
    loading = absorbed.inverse.penalise(absorbed.loading)
    half = model.cholesky.forward(model.coordinates.project(loading.T)).T
    return -within_levels(absorbed, half, half)


@dataclass(frozen=True, eq=False)
class Restricted:
    """The criterion at some covariances, given the working response's `sums`."""

    covariances: Covariances
    model: Penalised
    sums: Floats
    dispersion: Dispersion

    def at(self, parameters: Floats) -> "Restricted":
        """Take other parameters."""
        covariances, old = self.covariances.at(parameters), self.model
        absorbed = covariances.absorb(old.absorbed.design, old.absorbed.whole)
        return Restricted(covariances, replace(old, absorbed=absorbed), self.sums, self.dispersion)

    @cached_property
    def _fit(self) -> tuple[Floats, float]:
        """The effects, and the part of the sum of squares that the model explains."""
        sums = self.model.project(self.sums)
        point = self.model.solve(sums)
        return point[self.model.coordinates.rank :], float(point @ sums)

    @cached_property
    def value(self) -> float:
        """Minus twice the log of the restricted likelihood, up to a constant."""
        model = self.model
        complexity = model.absorbed.inverse.log_determinant + model.cholesky.log_determinant
        return complexity - float(self.dispersion.gain(np.array(self._fit[1])))

    @cached_property
    def edf(self) -> float:
        """The effects' degrees of freedom."""
        return float(np.vdot(self._complexity_gradient, self.covariances.matrix))

    @cached_property
    def _complexity_gradient(self) -> Floats:
        return conditional_gradient(self.model.absorbed) + restricted_gradient(self.model)

    @cached_property
    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient in the parameters, and the average information."""
        model, inverse = self.model, self.model.absorbed.inverse
        scale, slopes = self.dispersion.scale(self._fit[1]), self.covariances.slopes
        residuals = inverse.penalise(self._fit[0])
        gradient = (
            self._complexity_gradient - within_levels(model.absorbed, residuals, residuals) / scale
        )
        # Each parameter's change of covariance, times the residuals: the working variates.
        each = [replace(inverse, precision=s).penalise(residuals) for s in slopes]
        variates = np.reshape(each, (len(slopes), len(residuals))).T
        shrunk, rank = inverse.penalise(variates), model.coordinates.rank
        solved = model.solve(np.vstack([np.zeros((rank, len(slopes))), shrunk]))[rank:]
        hessian = shrunk.T @ (variates - solved) / scale
        if not self.dispersion.known:
            hessian -= np.outer(residuals @ variates, residuals @ variates) / (
                self.dispersion.df * scale**2
            )
        return np.tensordot(slopes, gradient), hessian + self.covariances.curvature(gradient)


def likeliest_covariances(start: Restricted, tol: float) -> tuple[Restricted, bool]:
    """Minimise the criterion until a step would lower it by under `tol`, and say if it did."""
    now = start.at(start.covariances.nudged().parameters)
    for _ in range(STEPS):
        gradient, hessian = now.derivatives
        values, vectors = np.linalg.eigh(hessian)
        along = gradient @ vectors
        step = -vectors @ (along / np.maximum(values, np.abs(along) / LONGEST_STEP + 1e-12))
        if -gradient @ step < tol:
            return now, True
        trials = (now.at(now.covariances.parameters + step / 2**n) for n in range(HALVINGS))
        better = next((trial for trial in trials if trial.value < now.value), None)
        if better is None:
            return now, True
        now = better
    return now, False
