"""Fit a model with serial noise.

A smooth trend and serial noise compete, and the restricted likelihood can have a maximum for each
way to share the data between them. So the search starts from both ends: from smooth curves with
strong correlation, and from the curves that independent noise would give.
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
from .glm import GeneralisedLinear
from .likelihood import Likelihood
from .posterior import Posterior, in_slots
from .search import Search, start_search
from .serial import DIFFERENCE, Profile, SerialLikelihood, Trial, derivatives, restricted_fit
from .solve import begin

# The correlation, and the serial share of the noise, from which a search starts.
FIRST = 0.5
# Rough curves suit their own data better than the priors that they average. So that start wins
# only by this much in the criterion, for each further degree of freedom.
PER_EDF = 1.0


@dataclass(frozen=True, eq=False)
class SerialFit(PenalisedFit):
    """A penalised fit whose problem has `serial` noise."""

    @classmethod
    def search(
        cls, problem: Problem, requests: list[Request], scoring: Scoring, folds: Ints | None
    ) -> Search:
        """Choose the curves' priors and the noise's parameters together."""
        assert problem.serial is not None
        options = requests, scoring.penalty_factor, folds, scoring.marginal
        serial = problem.serial.having(correlation=FIRST, share=problem.serial.share and FIRST)
        first = start_search(problem.derived(serial=serial), GeneralisedLinear, *options)
        smooth = _correlated(first, SerialLikelihood(first.design, first.state.at.predictor))
        if not smooth.curves:
            return smooth
        found = cast(SerialLikelihood, smooth.state.likelihood)
        plain = found.problem.derived(terms=problem.terms, serial=serial.having(correlation=0.0))
        rough = start_search(plain, lambda on: SerialLikelihood(on, found.centre, False), *options)
        rough.settle()
        if not _is_better(rough, smooth):
            return smooth
        design = rough.design.of(rough.design.problem.derived(serial=serial))
        rough = _correlated(rough, SerialLikelihood(design, found.centre))
        return rough if _is_better(rough, smooth) else smooth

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


def _correlated(search: Search, likelihood: SerialLikelihood) -> Search:
    """Give a search serial noise, estimate that under the present priors, and settle both."""
    state = search.state
    at = likelihood.expand(state.at.coefficients)
    search.state = begin(likelihood, at, list(state.model.priors), state.covariances)
    search.approach(np.inf)
    search.reestimate()
    if search.curves:
        search.settle()
    return search


def _is_better(rough: Search, smooth: Search) -> bool:
    """Compare two searches on the working response of the second."""
    own, other = (cast(SerialLikelihood, one.state.likelihood) for one in (rough, smooth))
    design = own.design.of(own.problem.derived(family=other.problem.family))
    likelihood = replace(own, design=design, centre=other.centre)
    at, priors = likelihood.expand(rough.state.at.coefficients), list(rough.state.model.priors)
    value = restricted_fit(begin(likelihood, at, priors, rough.state.covariances)).value
    margin = PER_EDF * max(rough.edfs.sum() - smooth.edfs.sum(), 0.0)
    return value + margin < restricted_fit(smooth.state).value
