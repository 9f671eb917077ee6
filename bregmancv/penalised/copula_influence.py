"""The influence of rows whose normal scores have serial noise.

A larger correlation goes with a larger scale, so the correlation's error is part of the scale's.
With v its variance, and g the slope of the summed scores in it, the operator C becomes

    C + v C g g' C,     which is that of the information     G - g g' / (1 / v + g' C g).
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..arrays import Floats
from ..model.covariance import Noise
from ..model.fit import Edges
from ..model.left_out import Deletion
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram, change_of_basis
from .copula import SYMMETRIC, CopulaExpansion, CopulaLikelihood
from .estimates import coefficients_of
from .influence import Influence, InfluenceOf
from .joint_influence import JointInfluence
from .joint_steps import one_step, shifted
from .likelihood import Expansion, Likelihood, Traits
from .posterior import Posterior
from .serial import DIFFERENCE, Profile
from .serial_influence import operator_changes, profile_of


@dataclass(frozen=True, eq=False)
class CopulaInfluence(Influence):
    """Errors allow for the dependence, and for not knowing how strong it is."""

    @cached_property
    def likelihood(self) -> CopulaLikelihood:
        """That of the series."""
        return CopulaLikelihood(self.design)

    @cached_property
    def at(self) -> CopulaExpansion:
        """The likelihood at the estimates."""
        return self.likelihood.expand(coefficients_of(self.estimates))

    @cached_property
    def _profile(self) -> Profile:
        return profile_of(self)

    @cached_property
    def posterior(self) -> Posterior:
        """That in which the correlation is unknown too."""
        likelihood, information = self.likelihood, self.likelihood.information(self.at)
        above, below = (
            likelihood.at(likelihood.parameters + step).expand(self.at.coefficients).score
            for step in (DIFFERENCE, -DIFFERENCE)
        )
        slope, held = (above - below) / (2 * DIFFERENCE), self.under(information)
        if self.problem.family.name in SYMMETRIC:
            slope[likelihood.margins.joint.places[0]] = 0.0
        slope, error = held.absorbed.reduce(slope), self._profile.errors[0][0]
        lost = np.outer(slope, slope) / (error**-2 + slope @ held.operator @ slope)
        return self.under(replace(information, dense=information.dense - lost))

    @cached_property
    def noise_changes(self) -> list[Floats]:
        """What one standard error in the correlation does to the operator."""
        return operator_changes(self._profile, self.priors)

    @cached_property
    def leverage(self) -> Floats:
        """How far each fitted location follows its own response, within 0 and 1."""
        absorbed = self.posterior.absorbed
        return self.likelihood.location_leverage(self.at, absorbed, self.priors).clip(0.0, 1.0)

    def step(self, by_groups: bool) -> Deletion:
        """Step away from each row by its predictors' covariance with its own scores.

        As for least squares, that gives the error on a new series at the same times.
        """
        margins, at, posterior = self.likelihood.margins, self.at.margins, self.posterior
        operators = posterior.absorbed, posterior.responsive
        shifts = one_step(margins.joint, *operators, at, margins.row_information(at))[1]
        return Deletion(shifted(margins.problem, self.predictors, shifts))

    def score_covariance(self, noise: Noise, absorbed: Absorbed, directions: Floats) -> Floats:
        """Robust errors take the rows to be independent, and are refused before any fit."""
        raise NotImplementedError

    def independent_residuals(self, pearson: Floats) -> Floats:
        """Return the innovations of residuals that have a variance of 1."""
        found, likelihood = np.empty(len(pearson)), self.likelihood
        found[likelihood.serial.sequence.order] = likelihood.precision.innovations(pearson)
        return found

    @cached_property
    def deviance(self) -> float:
        """Minus twice the log-likelihood of the series.

        As for least squares, that is at the likeliest level of the scale, without REML's widening.
        """
        from scipy.optimize import minimize_scalar

        likelihood, problem = self.likelihood, self.problem

        def widened(by: float) -> float:
            at = likelihood.expand(self.at.coefficients + by * likelihood.widening)
            rows = problem.family.losses(problem.family.loss, problem.response, at.margins.predictors)
            return float(rows.sum() + 2 * (at.unrestricted_loss - at.margins.loss))

        return float(minimize_scalar(widened, bounds=(-1.0, 0.0)).fun)

    def edges(self) -> Edges:
        """Say which parameters would run off to a limit of their range, as for independent rows."""
        return JointInfluence(self.likelihood.margins.design, self.estimates, self.predictors).edges()

    def for_tests(self, own: InfluenceOf) -> InfluenceOf:
        """Fit null models in this fit's quadratic approximation, lest a scale swell to hide them."""
        return partial(NullInfluence, tested=self)

    def unit_of(self, number: int) -> float:
        """Return a usual size for a change in the linear predictor that has some term."""
        problem = self.likelihood.problem
        return problem.unit_of(problem.owner(problem.terms[number]))


@dataclass(frozen=True, eq=False)
class Quadratic(Likelihood):
    """A likelihood's quadratic approximation about one `point`."""

    point: Expansion
    gram: Gram

    @cached_property
    def traits(self) -> Traits:
        """It is exactly quadratic."""
        return Traits(self.problem.count, quadratic=True)

    def start(self) -> Floats:
        """Return the constants of the point."""
        return self.point.coefficients[self.design.constants]

    def expand(self, coefficients: Floats) -> Expansion:
        """Evaluate the approximation."""
        point, step = self.point, coefficients - self.point.coefficients
        score = point.score - self.gram.times(step)
        loss = point.loss - float(step @ (point.score + score)) / 2
        return replace(point, coefficients=coefficients, loss=loss, score=score)

    def information(self, at: Expansion) -> Gram:
        """Return that of the point."""
        return self.gram

    def drift(self, one: Expansion, other: Expansion) -> float:
        """The information does not change."""
        return 0.0


@dataclass(frozen=True, eq=False)
class NullInfluence(Influence):
    """That of a null model, in the quadratic approximation of the fit that is `tested`."""

    tested: Influence

    @cached_property
    def likelihood(self) -> Quadratic:
        """The approximation, on a design whose columns may have other bases."""
        at, gram = self.tested.at, self.tested.posterior.absorbed.whole
        back = change_of_basis(self.tested.design, self.design)
        size, coefficients, score = len(back), at.coefficients.copy(), at.score.copy()
        coefficients[:size], score[:size] = np.linalg.solve(back, coefficients[:size]), score[:size] @ back
        gram = Gram(back.T @ gram.dense @ back, gram.mixed @ back, gram.levels)
        return Quadratic(self.design, replace(at, coefficients=coefficients, score=score), gram)

    @property
    def leverage(self) -> Floats:
        """That of the tested fit."""
        return self.tested.leverage

    def step(self, by_groups: bool) -> Deletion:
        """No test leaves rows out."""
        raise NotImplementedError

    def score_covariance(self, noise: Noise, absorbed: Absorbed, directions: Floats) -> Floats:
        """Return that of the tested fit."""
        return self.tested.score_covariance(noise, absorbed, directions)
