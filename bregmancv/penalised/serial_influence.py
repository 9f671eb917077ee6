"""The influence of rows that have serial noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

from ..arrays import Floats
from ..model.estimates import Prior
from ..model.serial import SerialPrecision
from ..nodes.serial import serial_gram, serial_leverage
from .glm_influence import GlmInfluence
from .influence import Influence, sensitivities
from .likelihood import Likelihood
from .posterior import Posterior
from .serial import DIFFERENCE, Profile, SerialLikelihood, SeriesLikelihood, Trial


@dataclass(frozen=True, eq=False)
class SerialInfluence(GlmInfluence):
    """That of generalised least squares, about the estimates."""

    edf_by_rows = False

    @cached_property
    def likelihood(self) -> Likelihood:
        """That of the working response."""
        return SerialLikelihood(self.design, self.predictors[0])

    @cached_property
    def precision(self) -> SerialPrecision:
        """``V^-1`` at the estimates."""
        assert self.problem.serial is not None
        return SerialPrecision(self.problem.serial, self.row_information)

    @cached_property
    def posterior(self) -> Posterior:
        """That under ``V``."""
        return self.under(serial_gram(self.design, self.precision))

    @cached_property
    def observed(self) -> Posterior:
        """The same: estimating equations have no other information."""
        return self.posterior

    @cached_property
    def _hat_diagonal(self) -> Floats:
        return serial_leverage(self.posterior.absorbed, self.posterior.responsive, self.precision)

    @cached_property
    def leverage(self) -> Floats:
        """How far each fitted mean follows its own response, within 0 and 1."""
        return self._hat_diagonal.clip(0.0, 1.0)

    @cached_property
    def edf(self) -> float:
        """The trace of the hat matrix."""
        return float(self._hat_diagonal.sum())

    def sensitivity(self, observed: bool) -> Floats:
        """Return each linear predictor's covariance with its own row's score, over its variance.

        Leaving out one row would leave its noise in its neighbours. With this in place of the
        derivative, the one-step error is that on a new series at the same times.
        """
        inflation = self.precision.variances * self.precision.information
        return sensitivities(self.posterior, 1 / self.precision.variances) / inflation

    def independent_residuals(self, pearson: Floats) -> Floats:
        """Return the innovations: each residual, less what earlier ones predict of it."""
        return self.precision.decorrelated(pearson)

    @cached_property
    def noise_changes(self) -> list[Floats]:
        """What one standard error in each independent mix of V's parameters does."""
        return operator_changes(profile_of(self), self.priors)


def profile_of(influence: Influence) -> Profile:
    """Return the criterion of the noise's parameters, about a fit's estimates."""
    priors = cast(list[Prior], [prior for plan in influence.estimates.plans for prior in plan])
    state = influence.resumed(priors)
    likelihood = cast(SeriesLikelihood, state.likelihood)
    return Profile(likelihood, state.at, state.model, likelihood.scale(state.at))


def operator_changes(profile: Profile, priors: list[Prior]) -> list[Floats]:
    """Return what one standard error in each mix of the noise's parameters does to the operator.

    The dispersion and the random effects' variances respond.
    """

    def covariance(trial: Trial) -> Floats:
        relative = [prior.times(trial.ratio) for prior in priors]
        return trial.scale / profile.present.scale * Posterior(trial.absorbed, relative).operator

    parameters, base = profile.likelihood.parameters, covariance(profile.present)
    return [
        (covariance(profile.at(parameters + DIFFERENCE * mix)) - base) * (error / DIFFERENCE)
        for error, mix in zip(*profile.errors, strict=True)
    ]
