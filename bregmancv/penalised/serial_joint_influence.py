"""The influence of rows that have serial noise, and several linear predictors."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from ..arrays import Floats
from ..model.covariance import Noise
from ..model.fit import Edges
from ..model.left_out import Deletion
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram, change_of_basis
from .influence import Influence, InfluenceOf
from .joint_influence import JointInfluence
from .joint_steps import one_step, shifted
from .likelihood import Quadratic
from .posterior import Posterior
from .serial import DIFFERENCE, Profile
from .serial_equations import ScoreEquations
from .serial_influence import operator_changes, profile_of
from .serial_joint import SCALE, JointSeries, NormalExpansion, NormalSeries


@dataclass(frozen=True, eq=False)
class JointSeriesInfluence(Influence):
    """What all densities share."""

    @cached_property
    @abstractmethod
    def likelihood(self) -> JointSeries:
        """That of the series."""

    @cached_property
    def _independent(self) -> JointInfluence:
        """The influence that the same rows would have on their own."""
        return JointInfluence(self.likelihood.margins.design, self.estimates, self.predictors)

    @cached_property
    def _profile(self) -> Profile:
        return profile_of(self)

    @cached_property
    def noise_changes(self) -> list[Floats]:
        """What one standard error in each independent mix of the noise's parameters does."""
        return operator_changes(self._profile, self.priors)

    @cached_property
    def leverage(self) -> Floats:
        """The location's hat values, and the rest of the edf, shared by the scale's variance."""
        likelihood, posterior = self.likelihood, self.posterior
        location = likelihood.location_model(posterior.absorbed, self.priors)
        of_location = likelihood.hat_diagonal(location, self.predictors).clip(0.0, 1.0)
        joint = likelihood.margins.joint
        among = np.ix_(joint.fixed[SCALE], joint.fixed[SCALE])
        variances = joint.parts[SCALE].forms(posterior.operator[among])
        return of_location + max(self.edf - of_location.sum(), 0.0) * variances / variances.sum()

    def step(self, by_groups: bool) -> Deletion:
        """Step away from each row by its predictors' covariance with its own scores.

        As for least squares, that gives the error on a new series at the same times.
        """
        margins, at, posterior = self.likelihood.margins, self._independent.at, self.posterior
        operators = posterior.absorbed, posterior.responsive
        shifts = one_step(margins.joint, *operators, at, margins.row_information(at))[1]
        return Deletion(shifted(margins.problem, self.predictors, shifts))

    def score_covariance(self, noise: Noise, absorbed: Absorbed, directions: Floats) -> Floats:
        """Robust errors take the rows to be independent, and are refused before any fit."""
        raise NotImplementedError

    def independent_residuals(self, pearson: Floats) -> Floats:
        """Return the innovations of residuals that have a variance of 1."""
        return self.likelihood.precision.decorrelated(pearson)

    def edges(self) -> Edges:
        """Say which parameters would run off to a limit of their range."""
        return self._independent.edges()

    def unit_of(self, number: int) -> float:
        """Return a usual size for a change in the linear predictor that has some term."""
        return self._independent.unit_of(number)

    def for_tests(self, own: InfluenceOf) -> InfluenceOf:
        """Hold this fit's approximation, or a scale would swell to hide what a null misses."""
        return partial(NullInfluence, tested=self)


@dataclass(frozen=True, eq=False)
class EquationsInfluence(JointSeriesInfluence):
    """That of the estimating equations, about the estimates."""

    @cached_property
    def likelihood(self) -> ScoreEquations:
        """That of the standardised scores."""
        return ScoreEquations.about(self.design, self.predictors)


@dataclass(frozen=True, eq=False)
class NormalSeriesInfluence(JointSeriesInfluence):
    """That of the exact likelihood."""

    @cached_property
    def likelihood(self) -> NormalSeries:
        """That of the series."""
        return NormalSeries(self.design)

    @cached_property
    def _information(self) -> Gram:
        """The mean's is that of gls. The scale's is what is left once the mean has answered it."""
        likelihood, at = self.likelihood, cast(NormalExpansion, self.at)
        apart, shared = (self.under(likelihood.summed(at, flag)) for flag in (False, True))
        mean, scale = likelihood.margins.joint.fixed
        among, between = np.ix_(scale, scale), shared.absorbed.gram[np.ix_(mean, scale)]
        answered = between.T @ apart.operator[np.ix_(mean, mean)] @ between
        dense = apart.absorbed.whole.dense.copy()
        dense[among] += shared.absorbed.gram[among] - apart.absorbed.gram[among] - answered
        return replace(apart.absorbed.whole, dense=dense)

    @cached_property
    def posterior(self) -> Posterior:
        """That in which the correlation is unknown too, for a larger one needs a larger scale.

        With v its variance and g the slope of the summed scores in it, the operator C becomes
        ``C + v C g g' C``. That is the operator of the information ``G - g g' / (1 / v + g' C g)``.
        """
        likelihood, information = self.likelihood, self._information
        above, below = (
            likelihood.at(likelihood.parameters + step).expand(self.at.coefficients).score
            for step in (DIFFERENCE, -DIFFERENCE)
        )
        slope, held = (above - below) / (2 * DIFFERENCE), self.under(information)
        # The mean's part has no expectation.
        slope[likelihood.margins.joint.places[0]] = 0.0
        slope, error = held.absorbed.reduce(slope), self._profile.errors[0][0]
        lost = np.outer(slope, slope) / (error**-2 + slope @ held.operator @ slope)
        return self.under(replace(information, dense=information.dense - lost))

    @cached_property
    def deviance(self) -> float:
        """Minus twice the log-likelihood of the series.

        As with one formula, that is at the likeliest level of the scale, without REML's widening.
        """
        from scipy.optimize import minimize_scalar

        likelihood, (mean, log_scale) = self.likelihood, self.predictors
        joint, precision = likelihood.margins.joint, likelihood.precision
        level = joint.parts[1].sparse @ likelihood.widening[joint.fixed[1]]

        def widened(by: float) -> float:
            logs = log_scale + by * level
            innovations = precision.innovations((self.problem.response - mean) * np.exp(-logs))
            return float(np.sum(innovations**2 + 2 * logs + np.log(2 * np.pi)))

        return float(minimize_scalar(widened, bounds=(-1.0, 0.0)).fun) + precision.log_determinant


@dataclass(frozen=True, eq=False)
class NullInfluence(Influence):
    """That of a null model, in the quadratic approximation of the fit that is `tested`."""

    tested: Influence

    @cached_property
    def likelihood(self) -> Quadratic:
        """The approximation, on a design whose columns may have other bases."""
        at, gram = self.tested.at, self.tested.posterior.absorbed.whole
        back = change_of_basis(self.tested.design, self.design)
        return Quadratic(self.design, at.in_basis(back), gram.in_basis(back))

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
