"""The covariances of the random effects, by the restricted likelihood of the working model.

With A the penalised information of all coefficients, Q the effects' prior precision and R the
penalised sum of squares, the criterion is ``log det A - log det Q + df log R``, or ``+ R`` if the
dispersion is 1. It is minimised by Newton's method with the average information (Gilmour, Thompson
and Cullis, 1995).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..nodes.absorbed import Absorbed
from .dispersion import Dispersion
from .level_covariances import Covariances
from .newton import Penalised

STEPS, HALVINGS = 60, 12
# In the parameters, which for large variances are logarithms of standard deviations.
LONGEST_STEP = 3.0
# The covariance of random curves is often singular, and the last digits then come slowly.
CURVES_TOL = 3e-3


def within_levels(absorbed: Absorbed, left: Floats, right: Floats) -> Floats:
    """Sum the products of two sets of values over the levels, for each pair of correlated terms."""
    places, found = absorbed.inverse.places, np.zeros((len(absorbed.penalties),) * 2)
    for block in absorbed.design.problem.random_blocks:
        own, terms = (
            slice(places[block[0]].start, places[block[-1]].stop),
            slice(block.start, block.stop),
        )
        found[terms, terms] = (
            left[own].reshape(len(block), -1) @ right[own].reshape(len(block), -1).T
        )
    return found


def conditional_gradient(absorbed: Absorbed) -> Floats:
    """Return the gradient of ``log det(Z'WZ + Q) - log det Q`` in the effects' covariance."""
    inverse = absorbed.inverse
    posterior = np.zeros(inverse.precision.shape)
    for block in absorbed.design.problem.random_blocks:
        posterior[np.ix_(block, block)] = inverse.summed_within_levels(block)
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
    tol = max(tol, CURVES_TOL) if start.covariances.tails else tol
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
