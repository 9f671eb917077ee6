"""Fit a model with serial noise.

A smooth trend and serial noise compete, and the restricted likelihood can have a maximum for each
way to share the data between them. So the search has three starts: smooth curves with the
correlation that they leave, a moderate correlation with the curves that it allows, and the curves
of independent noise.

All use the working response about the last, which follows trend and noise alike. About a smooth
mean it would favour whichever mean that was. Once the priors are chosen, it is renewed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from ..arrays import Floats, Ints
from ..model.bounds import working_rows
from ..model.covariance import Covariance, Noise, Wanted
from ..model.problem import Problem
from ..model.serial import SerialPrecision
from ..nodes.absorbed import Absorbed
from ..nodes.design import NodeDesign
from ..nodes.serial import serial_gram, serial_leverage
from ..selection.choice import Request
from ..selection.criteria import Scoring
from .fit import PenalisedFit
from .likelihood import Likelihood
from .posterior import Posterior, in_slots
from .search import Search, start_search
from .serial import DIFFERENCE, Profile, SerialLikelihood, Trial, derivatives, restricted_fit
from .solve import begin

# The correlation, and the serial share of the noise, that a search starts from.
FIRST = 0.7
# An averaged prior is made from the data, and suits them better than its candidates do: by about
# this much in the criterion, for each degree of freedom.
PER_EDF = 1.0


@dataclass(frozen=True, eq=False)
class SerialFit(PenalisedFit):
    """A penalised fit whose problem has `serial` noise."""

    @classmethod
    def search(
        cls, problem: Problem, requests: list[Request], scoring: Scoring, folds: Ints | None
    ) -> Search:
        """Choose the curves' priors and the noise's parameters together."""
        serial = problem.serial
        assert serial is not None
        options = requests, scoring.penalty_factor, folds, scoring.marginal
        rough = PenalisedFit.search(problem, requests, scoring, folds)
        centre, shaped = rough.state.at.predictor, rough.design.problem

        def with_noise(design: NodeDesign, correlation: float) -> SerialLikelihood:
            noise = serial.having(correlation=correlation, share=serial.share and FIRST)
            own = design.problem.derived(serial=noise, family=shaped.family)
            return SerialLikelihood(design.of(own), centre, renewed=False)

        def started() -> Search:
            return start_search(problem, lambda design: with_noise(design, FIRST), *options)

        best = _settled(started(), noise_first=True)
        if rough.curves:
            best = min(best, _settled(started(), noise_first=False), key=_score)
            _restate(rough, with_noise(rough.design, 0.0))
        if rough.curves and _score(rough) < _score(best):
            _restate(rough, with_noise(rough.design, FIRST))
            best = min(best, _settled(rough, noise_first=True), key=_score)
        if serial.share is not None:
            found = cast(SerialLikelihood, best.state.likelihood)
            _restate(best, replace(found, centre=best.state.at.predictor, renewed=True))
            best.approach(np.inf)
        return best

    def likelihood_at(self, design: NodeDesign) -> Likelihood:
        """Return the likelihood about these estimates."""
        return SerialLikelihood(design, self.predictor)

    @cached_property
    def precision(self) -> SerialPrecision:
        """``V^-1`` at the estimates."""
        assert self.problem.serial is not None
        return SerialPrecision(self.problem.serial, working_rows(self.problem, self.predictor)[1])

    @cached_property
    def expected(self) -> Posterior:
        """The posterior under ``V``."""
        variances = self.estimates.penalties, self.estimates.correlations
        gram = serial_gram(self.design, self.precision)
        return Posterior(Absorbed(self.design, gram, *variances), self._priors)

    @cached_property
    def observed(self) -> Posterior:
        """The same: estimating equations have no other information."""
        return self.expected

    @cached_property
    def _hat_diagonal(self) -> Floats:
        return serial_leverage(self.expected.absorbed, self.expected.responsive, self.precision)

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
        return self._forms(self.expected, 1 / self.precision.variances) / inflation

    def independent_residuals(self, pearson: Floats) -> Floats:
        """Return the innovations: each residual, less what earlier ones predict of it."""
        precision, found = self.precision, np.empty(len(pearson))
        working = pearson / np.sqrt(np.maximum(precision.information, 1e-300))
        found[precision.serial.sequence.order] = precision.innovations(working)
        return found

    def covariance(self, noise: Noise, wanted: Wanted, deriv: int) -> Covariance:
        """Return the covariance on the nodes, and how it changes with the parameters of V."""
        found, absorbed = super().covariance(noise, wanted, deriv), self.expected.absorbed
        rest = self.estimates.curves, found.dof, noise.scale, deriv
        changes = (in_slots(noise.scale * one, absorbed, *rest).matrix for one in self._changes)
        return replace(found, changes=tuple(changes))

    @cached_property
    def _changes(self) -> list[Floats]:
        """What one standard error in each independent mix of V's parameters does to the operator.

        The dispersion and the random effects' variances respond.
        """
        state = self.resumed(self.problem)
        likelihood = cast(SerialLikelihood, state.likelihood)
        profile = Profile(
            likelihood, state.at.coefficients, state.model, likelihood.scale(state.at)
        )
        x = likelihood.parameters
        middle = profile.at(x)

        def covariance(trial: Trial) -> Floats:
            priors = [prior.times(trial.ratio) for prior in self._priors]
            return trial.scale / middle.scale * Posterior(trial.absorbed, priors).operator

        values, vectors = np.linalg.eigh(derivatives(profile, x, middle.value)[1] / 2)
        # Where the criterion is flat, a parameter is at a bound or has no effect.
        errors, base = 1 / np.sqrt(np.maximum(values, 1.0)), covariance(middle)
        return [
            (covariance(profile.at(x + DIFFERENCE * vector)) - base) * (error / DIFFERENCE)
            for error, vector in zip(errors, vectors.T, strict=True)
        ]


def _restate(search: Search, likelihood: SerialLikelihood) -> None:
    """Give a search another likelihood. Its priors, relative to the dispersion, keep their size."""
    state = search.state
    at = likelihood.expand(state.at.coefficients)
    ratio = state.likelihood.scale(state.at) / likelihood.scale(at)
    search.curves = [replace(one, prior=one.prior.times(ratio)) for one in search.curves]
    covariances = state.covariances and state.covariances.times(ratio)
    search.state = begin(likelihood, at, [one.prior for one in search.curves], covariances)


def _settled(search: Search, noise_first: bool) -> Search:
    """Estimate the noise and the curves' priors in turn."""
    if noise_first:
        search.approach(np.inf)
        search.reestimate()
    if search.curves:
        search.settle()
    search.approach(np.inf)
    return search


def _score(search: Search) -> float:
    """Return minus twice the log of a maximum's mass, under a prior even in the correlation."""
    serial = cast(SerialLikelihood, search.state.likelihood).serial
    width = 1 - serial.correlation**2
    return restricted_fit(search.state).value + PER_EDF * search.edfs.sum() - 2 * np.log(width)
