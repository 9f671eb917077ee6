"""A penalised fit, as the record that everything downstream reads."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from ..arrays import Floats, Ints
from ..model.bounds import working_rows
from ..model.covariance import Covariance, Noise, Wanted
from ..model.estimates import Plan, Prior
from ..model.fit import Fit
from ..model.problem import Problem
from ..nodes.absorbed import Absorbed
from ..nodes.design import NodeDesign, lay_design
from ..nodes.influence import averaged_forms, shifts_without_groups
from ..selection.choice import Request
from ..selection.criteria import Scoring
from ..threads import one_blas_thread
from .estimates import coefficients_of, estimates_of
from .glm import GeneralisedLinear
from .laplace import LaplaceErrors
from .likelihood import Likelihood
from .posterior import Posterior, factored_priors, in_slots
from .resolution import Part, is_resolved
from .search import Search, start_search
from .solve import State, begin, errors_by_laplace, finish


@dataclass(frozen=True, eq=False)
class PenalisedFit(Fit):
    """The maximum of a penalised likelihood."""

    @staticmethod
    def likelihood_of(design: NodeDesign) -> Likelihood:
        """Return the likelihood that this kind of fit maximises."""
        return GeneralisedLinear(design)

    def likelihood_at(self, design: NodeDesign) -> Likelihood:
        """Return the likelihood from which a refit goes on."""
        return self.likelihood_of(design)

    @classmethod
    def search(
        cls, problem: Problem, requests: list[Request], scoring: Scoring, folds: Ints | None
    ) -> Search:
        """Choose each curve's prior."""
        options = requests, scoring.penalty_factor, folds, scoring.marginal
        search = start_search(problem, cls.likelihood_of, *options)
        if search.curves:
            search.settle()
        return search

    @cached_property
    def design(self) -> NodeDesign:
        """The rows on the nodes of the estimates."""
        return lay_design(self.problem, [curves.grid for curves in self.estimates.curves])

    @cached_property
    def _priors(self) -> list[Prior]:
        return factored_priors(self.design, self.estimates)

    def _posterior(self, information: Floats) -> Posterior:
        variances = self.estimates.penalties, self.estimates.correlations
        return Posterior(
            Absorbed(self.design, self.design.gram(information), *variances), self._priors
        )

    @cached_property
    def expected(self) -> Posterior:
        """The posterior under the expected information."""
        return self._posterior(working_rows(self.problem, self.predictor)[1])

    @cached_property
    def observed(self) -> Posterior:
        """The same under the observed information, by which the fit answers a change of scores."""
        if self.problem.family.form != "general":
            return self.expected
        return self._posterior(working_rows(self.problem, self.predictor, observed=True)[1])

    def _forms(self, posterior: Posterior, information: Floats) -> Floats:
        operators = posterior.operator, posterior.responsive
        return averaged_forms(posterior.absorbed, *operators, information)

    @cached_property
    def leverage(self) -> Floats:
        """How far each fitted mean follows its own response."""
        leverage = working_rows(self.problem, self.predictor)[1] * self.sensitivity(False)
        return leverage.clip(0.0, 1.0, out=leverage)

    def sensitivity(self, observed: bool) -> Floats:
        """Return the derivative of each row's linear predictor in its own score."""
        information = working_rows(self.problem, self.predictor)[1]
        return self._forms(self.observed if observed else self.expected, information)

    def least_squares_leverage(self) -> Floats:
        """Return the leverages that the same smoothing would give in a least-squares fit."""
        weights = self.problem.weights
        # A prior is as strong as before only beside as much information.
        weights = weights * (self.problem.information(self.predictor).sum() / weights.sum())
        return weights * self._forms(self._posterior(weights), weights)

    def resumed(self, problem: Problem, plans: tuple[Plan, ...] | None = None) -> State:
        """Return the engine's state at these estimates, on the rows or responses of `problem`."""
        estimates = self.estimates
        if problem.terms is self.problem.terms and problem.constants is self.problem.constants:
            design = self.design.of(problem)
        else:
            design = lay_design(problem, [curves.grid for curves in estimates.curves])
        likelihood = self.likelihood_at(design)
        priors = cast(list[Prior], [one for plan in plans or estimates.plans for one in plan])
        state = begin(likelihood, likelihood.expand(coefficients_of(estimates)), priors, None)
        if state.covariances is None:
            return state
        covariances = state.covariances.matching(estimates.level_covariance)
        absorbed = covariances.absorb(design, state.model.absorbed.whole)
        return replace(
            state, model=replace(state.model, absorbed=absorbed), covariances=covariances
        )

    def refit(
        self, problem: Problem, plans: tuple[Plan, ...] | None = None, rough: bool = False
    ) -> "PenalisedFit":
        """Fit other rows or responses with the same priors, or with `plans`, starting here."""
        state = finish(self.resumed(problem, plans), None)
        design = state.likelihood.design
        parts = [Part(n, tuple(range(b.term.width)), b.grid) for n, b in enumerate(design.blocks)]
        return type(self)(problem, estimates_of(problem, parts, state)).knowing(design=design)

    def without_groups(self) -> Floats:
        """Return the linear predictors one Newton step toward the fit without each row's group."""
        rows, posterior = working_rows(self.problem, self.predictor), self.expected
        return self.predictor + shifts_without_groups(
            posterior.absorbed, posterior.responsive, *rows
        )

    def covariance(self, noise: Noise, wanted: Wanted, deriv: int) -> Covariance:
        """Return the covariance on the nodes, which serves any points."""
        posterior, dof = self.observed if noise.robust else self.expected, []
        for number, curves in enumerate(self.estimates.curves):
            width, own = self.problem.terms[number].width, noise.dof
            if noise.robust:
                # A robust variance has as many degrees of freedom as the rows behind each edf.
                own = min(
                    own, max(self.problem.count / (width * self.curve_edfs(number).max()), 2.0)
                )
            dof.append(np.full((curves.grid.slots, width), own))
        matrix, every = posterior.covariance(noise), self.estimates.curves
        laplace = None if noise.robust else self._laplace_errors(noise.scale)
        return in_slots(matrix, posterior.absorbed, every, tuple(dof), noise.scale, deriv, laplace)

    @property
    def by_laplace(self) -> bool:
        """Whether random effects were integrated out by Laplace's approximation in full."""
        integrated = bool(self.problem.randoms) and not self.estimates.at_mode
        return integrated and self.likelihood_at(self.design).by_laplace

    def _laplace_errors(self, scale: float) -> LaplaceErrors | None:
        if "laplace errors" not in vars(self) and self.by_laplace:
            with one_blas_thread():
                state = self.resumed(self.problem).with_priors(self._priors)
                vars(self)["laplace errors"] = errors_by_laplace(state, scale)
        return vars(self).get("laplace errors")

    def variance_df(self) -> float:
        """Count what a prior shrinks as noise that it explains."""
        return self.edf

    def curve_edfs(self, number: int) -> Floats:
        """Return the degrees of freedom of each curve of a term, its level included."""
        posterior, at = self.expected, self.design.places[number]
        by_node = np.einsum("ij,ij->i", posterior.responsive[at], posterior.absorbed.gram[at])
        return by_node.reshape(self.problem.terms[number].width, -1).sum(axis=1).clip(0.0) + 1

    def widths(self, number: int, points: Floats) -> None:
        """A prior has no windows."""

    def guarded(self, number: int) -> None:
        """A prior has no windows."""

    def evaluation(self, number: int) -> str:
        """Say at which points a term was fitted."""
        block = self.design.blocks[number]
        nodes = f"{' by '.join(f'{count:,}' for count in block.grid.shape)} nodes"
        return f"exact, on {nodes}" if is_resolved(block) else f"mesh of {nodes}"
