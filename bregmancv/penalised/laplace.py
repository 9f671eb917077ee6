"""Random effects outside least squares: Laplace's approximation in full.

With the effects u at their mode, the objective is

    (loss + (x'Px + u'Qu) / 2) / phi + (log det(Z'WZ + Q) - log det Q) / 2

    x, P  the coordinates of the curves and constants, and their prior precision
    Q     the effects' prior precision, which follows from their covariances
    Z     the effects' design, in every linear predictor that has any
    W     each row's information, a matrix over the predictors
    phi   the dispersion

It is minimised over x and the covariances. W moves with x, and leaving that out biases the
constants where levels have few rows. This is the likelihood that ``glmer`` and glmmTMB maximise.
Where it `is_restricted`, half the log determinant of the information of x is added, with W held.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..families.base import Pairs
from ..model.problem import Problem
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram
from ..nodes.effects import effect_covariances, effect_products, effect_rows
from ..progress import track
from .level_covariances import LARGEST, Covariances
from .likelihood import Curvatures, Expansion, Likelihood, blend
from .newton import HALVINGS, ITERATIONS, LONGEST_STEP, Iterate, Penalised
from .variances import conditional_gradient, restricted_gradient, within_levels

# The log determinant is of first order in any error of the mode, so that is found this closely:
# twice the fall in the objective that a further step would bring.
MODE_TOL = 1e-11
# Where levels separate the response, a restricted likelihood rises for ever with their variance.
# So on a link with no units, their standard deviation has a half-normal prior of this scale.
WIDEST = 30.0
# In standard errors, the step of the differences that give the Hessian. And a curvature this far
# below the working model's is rounding error, or a flat direction.
DIFFERENCE, LEAST_CURVATURE = 3e-3, 0.02
# From this many rows times axes, no difference is taken along an axis where the priors give more
# than this share of the curvature. That moves a standard error by a few parts in a thousand.
SMALL_WORK, PRIOR_SHARE = 30_000, 0.6


def is_restricted(problem: Problem) -> bool:
    """Tell whether x is integrated out too: beside curves, or noise of a size that is estimated."""
    family = problem.family
    known_noise = problem.known_scale if family.is_glm else family.discrete
    return bool(problem.terms) or not known_noise


@dataclass(eq=False)
class Laplace:
    """The objective. It remembers the last mode, to start the next from."""

    likelihood: Likelihood
    model: Penalised
    covariances: Covariances
    scale: float
    last: Expansion

    def _absorbed(self, covariances: Covariances, curvatures: Curvatures, share: float) -> Absorbed:
        """Return ``Z'WZ + Q``, where W has this share of the expected information.

        A loss that is not convex can leave that indefinite, away from the mode. The share is then
        raised, as in Levenberg's method.
        """
        design, none = self.likelihood.design, np.zeros((0, 0))
        while True:
            weights = blend(curvatures.observed, curvatures.expected, share)
            gram = Gram(none, none, effect_products(design, weights))
            absorbed, convex = covariances.absorb(design, gram), weights is curvatures.expected
            if convex or share == 1 or absorbed.inverse.is_positive():
                return absorbed
            share = min(2 * share + curvatures.share, 1.0)

    def mode(
        self, fixed: Floats, covariances: Covariances
    ) -> tuple[Expansion, Absorbed, Curvatures]:
        """Return the likelihood at the effects' mode, their information, and `curvatures`."""
        likelihood, size = self.likelihood, len(fixed)
        at = likelihood.expand(np.concatenate([fixed, self.last.coefficients[size:]]))
        for _ in range(ITERATIONS):
            curvatures = likelihood.curvatures(at)
            absorbed = self._absorbed(covariances, curvatures, 0.0)
            inverse, effects = absorbed.inverse, at.coefficients[size:]
            gradient = at.score[size:] - inverse.penalise(effects)
            step = inverse.solve(gradient)
            gain = float(gradient @ step)
            if not gain > MODE_TOL * self.scale:
                break
            before = at.loss + effects @ inverse.penalise(effects) / 2
            for halving in range(HALVINGS):
                moved = effects + step / 2**halving
                trial = likelihood.expand(np.concatenate([fixed, moved]))
                lower = trial.loss + moved @ inverse.penalise(moved) / 2 <= before
                near = likelihood.reach(at, trial) < LONGEST_STEP
                # So near the mode, a fall in the loss may be lost in rounding.
                if near and (lower or gain < 1e-4 * self.scale):
                    break
            else:
                break
            at = trial
        return at, absorbed, curvatures

    def __call__(self, x: Floats, parameters: Floats) -> tuple[float, Floats, Floats]:
        """Return the objective, and its gradients in x and in the covariances' parameters."""
        coordinates, design = self.model.coordinates, self.likelihood.design
        covariances, size = self.covariances.at(parameters), coordinates.size
        at, observed, curvatures = self.mode(coordinates.coefficients(x), covariances)
        used = observed
        if curvatures.observed is not curvatures.expected:
            used = self._absorbed(covariances, curvatures, curvatures.share)
        inverse, effects = used.inverse, at.coefficients[size:]
        residuals, shrunk = inverse.penalise(effects), coordinates.penalise(x)
        value = (at.loss + (x @ shrunk + effects @ residuals) / 2) / self.scale
        value += inverse.log_determinant / 2
        if not np.isfinite(value):
            return np.inf, np.zeros(len(x)), np.zeros(len(parameters))
        self.last = at
        # The gradient of the log determinant with the effects held, and then as their mode follows.
        direct = curvatures.gradient(effect_covariances(design, inverse, slice(None)))
        # The effects' answer to that gradient, as if it were a score.
        answer = observed.inverse.solve(direct[size:])
        # What is left of the way to the mode would move it too. That noise can stall a line search.
        value += answer @ (at.score[size:] - residuals) / 2
        of_determinant = (direct - curvatures.sums(self._times(curvatures.observed, answer))) / 2
        in_x = coordinates.project(of_determinant - at.score / self.scale) + shrunk / self.scale
        gradient = conditional_gradient(used)
        gradient += within_levels(
            used, inverse.penalise(answer) - residuals / self.scale, residuals
        )
        if is_restricted(design.problem):
            held = replace(
                self.model, absorbed=covariances.absorb(design, self.model.absorbed.whole)
            )
            value += held.cholesky.log_determinant / 2
            gradient += restricted_gradient(held)
            if design.problem.family.link.unitless:
                squares = self.scale * np.mean(design.level_rows.values**2, axis=0) / WIDEST**2
                value += squares @ covariances.matrix.diagonal() / 2
                gradient += np.diag(squares)
        return float(value), in_x, np.tensordot(covariances.slopes, gradient) / 2

    def _times(self, weights: Pairs, effects: Floats) -> list[Floats]:
        """Return ``W Z effects``, by predictor."""
        design, problem = self.likelihood.design, self.likelihood.problem
        products = [np.zeros(problem.count) for _ in problem.predictors]
        for b in problem.mixed_predictors:
            rows = effect_rows(design, b, slice(None))
            moved = (rows.values * effects[rows.places]).sum(axis=1)
            for a, product in enumerate(products):
                product += weights.get((min(a, b), max(a, b)), 0.0) * moved
        return products


@dataclass(frozen=True)
class Standardised:
    """The objective about x, in coordinates z where the working model's information is 1."""

    objective: Laplace
    x: Floats
    # Takes the last coordinates to the change in the covariances' parameters.
    spread: Floats

    @classmethod
    def about(cls, objective: Laplace, x: Floats, hessian: Floats | None) -> "Standardised":
        """`hessian` is twice the information of the covariances' parameters. None holds those."""
        if hessian is None:
            return cls(objective, x, np.zeros((len(objective.covariances.parameters), 0)))
        values, vectors = np.linalg.eigh(hessian / 2)
        return cls(objective, x, vectors / np.sqrt(np.maximum(values, 1.0)))

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.x) + self.spread.shape[1]

    def steps(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the changes in x and in the parameters, for a vector or for columns."""
        in_x = self.objective.model.cholesky.backward(z[: len(self.x)])
        return self.objective.scale**0.5 * in_x, self.spread @ z[len(self.x) :]

    def unpack(self, z: Floats) -> tuple[Floats, Floats]:
        """Return x and the parameters."""
        in_x, in_parameters = self.steps(z)
        return self.x + in_x, self.objective.covariances.parameters + in_parameters

    def __call__(self, z: Floats) -> tuple[float, Floats]:
        """Return the objective and its gradient."""
        value, in_x, in_parameters = self.objective(*self.unpack(z))
        in_x = self.objective.scale**0.5 * self.objective.model.cholesky.forward(in_x)
        return value, np.concatenate([in_x, in_parameters @ self.spread])


def maximise_laplace(
    objective: Laplace, start: Iterate, hessian: Floats | None, tol: float
) -> tuple[Covariances, Iterate, float]:
    """Minimise the objective by BFGS, and say by how many standard errors that moved x.

    Without a `hessian`, the covariances are held.
    """
    from scipy.optimize import minimize

    coordinates = objective.model.coordinates
    standard = Standardised.about(objective, start.point[: coordinates.rank], hessian)

    # BFGS compares values, which keep more digits near zero.
    baseline = start.objective / objective.scale if np.isfinite(start.objective) else 0.0

    def change(z: Floats) -> tuple[float, Floats]:
        last = objective.last
        try:
            value, gradient = standard(z)
        except np.linalg.LinAlgError:
            # A trial so far out that the effects' information is singular is only a bad one.
            value, gradient = np.inf, np.zeros(len(z))
        if np.abs(standard.unpack(z)[1]).max(initial=0.0) > LARGEST:
            # Its mode would be no start for the next.
            objective.last = last
        return min(value - baseline, 1e100), gradient

    z, gradient = np.zeros(standard.size), np.zeros(1)
    if len(z):
        limit = objective.likelihood.problem.settings.max_iter or 2 * ITERATIONS
        options = {"gtol": tol, "ftol": 0.0, "maxiter": limit, "maxcor": 30}
        minimum = minimize(change, z, jac=True, method="L-BFGS-B", options=options)
        z, gradient = minimum.x, minimum.jac
    x, parameters = standard.unpack(z)
    fixed, covariances = coordinates.coefficients(x), objective.covariances.at(parameters)
    at = objective.mode(fixed, covariances)[0]
    point = np.concatenate([x, at.coefficients[len(fixed) :]])
    iterate = Iterate(point, at, np.nan, float(np.abs(gradient).max()))
    return covariances, iterate, float(np.abs(z[: len(x)]).max(initial=0.0))


@dataclass(frozen=True)
class LaplaceErrors:
    """What the objective's own Hessian says of the errors, beyond the working model."""

    # To add to the covariance of the node values and the constants.
    correction: Floats
    # For each independent error of the covariances' parameters, one standard error of it moves
    # those coefficients, as (coefficients, errors), and the covariance of one level's effects.
    shifts: Floats
    changes: tuple[Floats, ...]


def _informed_axes(standard: Standardised) -> Floats:
    """Return orthonormal (coordinates, axes), without those where priors outweigh many rows."""
    model, axes = standard.objective.model, np.eye(standard.size)
    if standard.objective.likelihood.problem.count * standard.size < SMALL_WORK:
        return axes
    curves = model.coordinates.places[-1].start
    steps = model.cholesky.backward(axes[: len(standard.x), :curves])
    shares, axes[:curves, :curves] = np.linalg.eigh(steps.T @ model.coordinates.penalise(steps))
    return np.delete(axes, np.flatnonzero(shares > PRIOR_SHARE), axis=1)


def _hessian(standard: Standardised) -> Floats:
    """Take differences of the gradient. Among the axes left out, the working model's 1 stands."""
    axes, here = _informed_axes(standard), standard(np.zeros(standard.size))[1]
    show = standard.objective.likelihood.problem.settings.progress
    rises = np.zeros(axes.shape)
    for number in track(range(axes.shape[1]), axes.shape[1], "Errors", show):
        rises[:, number] = standard(DIFFERENCE * axes[:, number])[1] - here
    excess = rises / DIFFERENCE - axes
    half = (excess - axes @ (axes.T @ excess) / 2) @ axes.T
    return np.eye(standard.size) + half + half.T


def laplace_errors(objective: Laplace, x: Floats, hessian: Floats) -> LaplaceErrors | None:
    """Invert the Hessian at the maximum x, as ``glmer`` does. None if it is not positive."""
    standard, rank = Standardised.about(objective, x, hessian), len(x)
    whole, identity = _hessian(standard), np.eye(standard.size)
    of_x, crossed = whole[:rank, :rank], whole[:rank, rank:]
    if not np.isfinite(whole).all() or np.linalg.eigvalsh(of_x).min(initial=1.0) < LEAST_CURVATURE:
        return None
    # How x follows the covariances' parameters, and their information once it has.
    follow = -np.linalg.solve(of_x, crossed)
    values, vectors = np.linalg.eigh(whole[rank:, rank:] + crossed.T @ follow)
    errors = vectors / np.sqrt(np.maximum(values, LEAST_CURVATURE))
    in_x, in_parameters = standard.steps(np.vstack([follow @ errors, errors]))
    coefficients = objective.model.coordinates.coefficients
    axes, shifts = coefficients(standard.steps(identity[:, :rank])[0]), coefficients(in_x)
    correction = axes @ (np.linalg.inv(of_x) - np.eye(rank)) @ axes.T + shifts @ shifts.T
    changes = objective.scale * np.tensordot(in_parameters.T, objective.covariances.slopes, 1)
    return LaplaceErrors(correction, shifts, tuple(changes))
