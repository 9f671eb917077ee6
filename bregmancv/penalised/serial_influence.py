"""The influence of rows that have serial noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from ..arrays import Floats
from ..model.estimates import Prior
from ..model.serial import SerialPrecision
from ..nodes.serial import serial_gram, serial_leverage
from .glm_influence import GlmInfluence
from .influence import sensitivities
from .likelihood import Likelihood
from .posterior import Posterior
from .serial import DIFFERENCE, Profile, SerialLikelihood, Trial, derivatives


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
        precision, found = self.precision, np.empty(len(pearson))
        working = pearson / np.sqrt(np.maximum(precision.information, 1e-300))
        found[precision.serial.sequence.order] = precision.innovations(working)
        return found

    @cached_property
    def noise_changes(self) -> list[Floats]:
        """What one standard error in each independent mix of V's parameters does to the operator.

        The dispersion and the random effects' variances respond.
        """
        state = self.resumed(cast(list[Prior], [p for plan in self.estimates.plans for p in plan]))
        likelihood = cast(SerialLikelihood, state.likelihood)
        profile = Profile(
            likelihood, state.at.coefficients, state.model, likelihood.scale(state.at)
        )
        x = likelihood.parameters
        middle = profile.at(x)

        def covariance(trial: Trial) -> Floats:
            priors = [prior.times(trial.ratio) for prior in self.priors]
            return trial.scale / middle.scale * Posterior(trial.absorbed, priors).operator

        values, vectors = np.linalg.eigh(derivatives(profile, x, middle.value)[1] / 2)
        # Where the criterion is flat, a parameter is at a bound or has no effect.
        errors, base = 1 / np.sqrt(np.maximum(values, 1.0)), covariance(middle)
        return [
            (covariance(profile.at(x + DIFFERENCE * vector)) - base) * (error / DIFFERENCE)
            for error, vector in zip(errors, vectors.T, strict=True)
        ]
