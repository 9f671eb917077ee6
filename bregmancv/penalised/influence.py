"""How a penalised fit answers its rows: the likelihood's linear approximation at the estimates.

With G the information and C the posterior's operator, a change s in the summed scores moves the
coefficients by ``C s``. Errors, leverages and left-out predictions all follow from that. Each
likelihood has an `Influence` that says only what is particular to it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..arrays import Floats
from ..families.losses import Loss
from ..model.covariance import Noise
from ..model.estimates import Estimates, Prior
from ..model.fit import Edges
from ..model.left_out import Deletion, weighted_losses
from ..model.problem import Problem
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram, NodeDesign
from ..nodes.influence import averaged_forms
from ..threads import one_blas_thread
from .estimates import coefficients_of
from .laplace import LaplaceErrors
from .likelihood import Expansion, Likelihood
from .posterior import Posterior, factored_priors
from .shapes import constraints_of
from .solve import State, begin, errors_by_laplace
from .variances import conditional_gradient


@dataclass(frozen=True, eq=False)
class Influence(ABC):
    """Some estimates, with the rows on their nodes and those rows' linear predictors."""

    design: NodeDesign
    estimates: Estimates
    predictors: Sequence[Floats]
    _laplace: dict[float, LaplaceErrors | None] = field(default_factory=dict, init=False)
    # Whether the degrees of freedom are the sum of the `leverage`, which levels off near 1.
    edf_by_rows: ClassVar[bool] = False

    @property
    def problem(self) -> Problem:
        """What was fitted."""
        return self.design.problem

    @cached_property
    @abstractmethod
    def likelihood(self) -> Likelihood:
        """That which the estimates maximise."""

    @cached_property
    def at(self) -> Expansion:
        """The likelihood at the estimates."""
        return self.likelihood.expand(coefficients_of(self.estimates))

    def loss_over_start(self) -> float:
        """Return how far the loss is above that of the constants at which the fit began."""
        return self.at.loss - loss_at_start(self.likelihood)

    @cached_property
    def priors(self) -> list[Prior]:
        """Every curve's prior, as a factor."""
        return factored_priors(self.design, self.estimates)

    def under(self, information: Gram) -> Posterior:
        """Return the posterior under some information."""
        variances = self.estimates.penalties, self.estimates.correlations
        binding = list(self.estimates.binding)
        rows = constraints_of(self.design)[0][binding] if binding else None
        # A banded precision is far quicker than its dense factor, which only shapes need.
        priors = self.priors if binding else factored_priors(self.design, self.estimates, True)
        return Posterior(Absorbed(self.design, information, *variances), priors, rows)

    @cached_property
    def information(self) -> Gram:
        """The likelihood's own, at the estimates."""
        return self.likelihood.information(self.at)

    @cached_property
    def posterior(self) -> Posterior:
        """That from which model-based errors and degrees of freedom follow."""
        return self.under(self.information)

    @cached_property
    def observed(self) -> Posterior:
        """That by which the fit answers a change of scores, as robust errors need."""
        return self.posterior

    @cached_property
    def edf(self) -> float:
        """The trace of the smoother."""
        return self.trace(self.posterior.responsive)

    def trace(self, shared_through: Floats) -> float:
        """Return ``tr(C G)``. Effects and other coefficients share what that operator passes on."""
        absorbed = self.posterior.absorbed
        edf = float(np.vdot(self.posterior.responsive, absorbed.gram))
        if not absorbed.penalties:
            return edf
        of_effects = np.vdot(conditional_gradient(absorbed), self.estimates.level_covariance)
        shared = absorbed.loading.T @ absorbed.inverse.penalise(absorbed.loading)
        return edf + float(of_effects - np.vdot(shared_through, shared))

    @property
    def row_information(self) -> Floats:
        """That of each row, in the location's predictor."""
        return self.at.row_information

    def sensitivity(self, observed: bool) -> Floats:
        """Return the derivative of each row's linear predictor in its own score."""
        return sensitivities(self.observed if observed else self.posterior, self.row_information)

    @cached_property
    def leverage(self) -> Floats:
        """How far each row's fit follows its own response."""
        leverage = self.row_information * self.sensitivity(False)
        return leverage.clip(0.0, 1.0, out=leverage)

    def losses(self, loss: Loss) -> Floats:
        """Return each row's loss, times its weight."""
        return weighted_losses(self.problem, loss, self.predictors)

    @cached_property
    def deviance(self) -> float:
        """That of all the rows together."""
        return float(self.losses(self.problem.family.loss).sum())

    @abstractmethod
    def step(self, by_groups: bool) -> Deletion:
        """Take one Newton step toward the fit without each row, or without its group."""

    @abstractmethod
    def score_covariance(self, noise: Noise, absorbed: Absorbed, directions: Floats) -> Floats:
        """Return that of the summed scores along `directions`, once any effects have answered."""

    @property
    def score_multiples(self) -> Floats:
        """What multiplies the scores of each node value and constant, where errors are found."""
        return np.ones(self.design.constants.stop)

    def robust_dof(self, edf: float) -> float:
        """Return the most degrees of freedom of the robust variance of curves with this `edf`."""
        return np.inf

    @cached_property
    def noise_changes(self) -> list[Floats]:
        """What one standard error in each parameter of the noise does to the operator."""
        return []

    def independent_residuals(self, pearson: Floats) -> Floats:
        """Take out of the Pearson residuals any correlation that the model gives them."""
        return pearson

    def edges(self) -> Edges:
        """Say which parameters would run off to a limit of their range."""
        return Edges()

    @property
    def events(self) -> int:
        """The number of rows that carry information."""
        return self.likelihood.traits.count

    def unit_of(self, number: int) -> float:
        """Return a usual size for a change in the linear predictor that has some term."""
        return 1.0

    def for_tests(self, own: "InfluenceOf") -> "InfluenceOf":
        """Return how null models are fitted: the fit's `own` way, unless that would mislead."""
        return own

    def resumed(self, priors: Sequence[Prior]) -> State:
        """Return the optimiser's state at the estimates, under some priors."""
        state = begin(self.likelihood, self.at, list(priors), None, self.information)
        if state.covariances is None:
            return state
        covariances = state.covariances.matching(self.estimates.level_covariance)
        absorbed = covariances.absorb(self.design, state.model.absorbed.whole)
        return replace(
            state, model=replace(state.model, absorbed=absorbed), covariances=covariances
        )

    def laplace_state(self) -> State:
        """Return the state whose errors the Hessian of Laplace's approximation corrects."""
        return self.resumed(self.priors)

    def laplace_errors(self, scale: float) -> LaplaceErrors | None:
        """Return what the Hessian of Laplace's approximation adds to the errors."""
        if scale not in self._laplace:
            with one_blas_thread():
                self._laplace[scale] = errors_by_laplace(self.laplace_state(), scale)
        return self._laplace[scale]


InfluenceOf = Callable[[NodeDesign, Estimates, Sequence[Floats]], Influence]


def sensitivities(posterior: Posterior, information: Floats) -> Floats:
    """Return ``x' C x`` for each row x of the design, given the rows' own information."""
    return averaged_forms(posterior.absorbed, posterior.held, posterior.responsive, information)


def loss_at_start(likelihood: Likelihood) -> float:
    """Return the loss of the model that has constants alone."""
    return likelihood.expand(likelihood.first_coefficients()).loss
