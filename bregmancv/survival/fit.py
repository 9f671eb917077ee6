"""The maximum of a penalised partial likelihood, and its covariance."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn, cast

import numpy as np

from ..arrays import Floats, Ints
from ..errors import BregmanCVError
from ..model.covariance import Covariance, Noise, Wanted
from ..model.estimates import Plan
from ..model.sparse import sum_by_group
from ..model.terms import Term
from ..nodes.absorbed import Absorbed
from ..nodes.design import NodeDesign
from ..penalised.estimates import coefficients_of
from ..penalised.hypotheses import ScoredFit
from ..penalised.likelihood import Expansion
from ..penalised.posterior import Posterior, in_slots
from ..penalised.variances import conditional_gradient
from .likelihood import PartialLikelihood
from .problem import SurvivalProblem

# A direction with less than this share of the largest variance, in each one's own units, has none.
NO_VARIANCE = 1e-11


def root_of(covariance: Floats) -> Floats:
    """Return a factor L of a covariance ``L L'``, with no more columns than its rank."""
    units = np.sqrt(covariance.diagonal().clip(1e-300))
    values, vectors = np.linalg.eigh(covariance / units / units[:, None])
    kept = values > NO_VARIANCE * values.max(initial=0.0)
    return units[:, None] * vectors[:, kept] * np.sqrt(values[kept])


@dataclass(frozen=True, eq=False)
class CoxFit(ScoredFit):
    """A row's `predictor` is its log relative hazard at its own last time."""

    problem: SurvivalProblem

    @staticmethod
    def likelihood_of(design: NodeDesign) -> PartialLikelihood:
        """Return the partial likelihood."""
        return PartialLikelihood(design)

    @cached_property
    def likelihood(self) -> PartialLikelihood:
        """The likelihood on the nodes of the estimates."""
        return PartialLikelihood(self.design)

    @cached_property
    def coefficients(self) -> Floats:
        """All of the estimates, in one vector."""
        return coefficients_of(self.estimates)

    @cached_property
    def at(self) -> Expansion:
        """The likelihood at the estimates."""
        return self.likelihood.expand(self.coefficients)

    @cached_property
    def expected(self) -> Posterior:
        """The posterior."""
        variances = self.estimates.penalties, self.estimates.correlations
        information = self.likelihood.information(self.at)
        return Posterior(Absorbed(self.design, information, *variances), self._priors)

    @cached_property
    def edf(self) -> float:
        """The trace of the smoother."""
        posterior, absorbed = self.expected, self.expected.absorbed
        edf = float(np.vdot(posterior.responsive, absorbed.gram))
        if not self.problem.randoms:
            return edf
        inverse = absorbed.inverse
        # Each effect has one degree of freedom, less what its prior takes.
        shared = np.vdot(absorbed.loading @ posterior.operator, inverse.penalise(absorbed.loading))
        own = float(np.vdot(conditional_gradient(absorbed), self.estimates.level_covariance))
        return edf + own - float(shared)

    @property
    def events(self) -> int:
        """The number of events."""
        return int(self.problem.response.sum())

    @property
    def weight_unit(self) -> float:
        """The weight of a row that counts once."""
        return self.problem.weight_unit

    def under_null(self, terms: tuple[Term, ...] | None, plans: tuple[Plan, ...]) -> "CoxFit":
        """Refit with other priors, and perhaps with the terms' columns in other bases."""
        problem = self.problem
        if terms is not None:
            problem = replace(problem, terms=terms).with_nodes_at_events()
        return cast(CoxFit, self.refit(problem, plans))

    @cached_property
    def units(self) -> Ints | None:
        """Each row's group, in the order of the risk sets, if rows are not independent."""
        groups = self.problem.groups
        return None if groups is None else groups[self.likelihood.sets.order]

    def by_unit(self, values: Floats) -> Floats:
        """Sum the first axis within groups, if there are any."""
        if self.units is None:
            return values
        return sum_by_group(values.T, self.units, int(self.units.max()) + 1).T

    def with_effects(self, directions: Floats) -> Floats:
        """Append to changes in the other coefficients the random effects' answer to them."""
        return np.vstack([directions, -self.expected.absorbed.loading @ directions])

    def score_covariance(self, directions: Floats, clustered: bool) -> Floats:
        """Estimate from the residuals the covariance of the score along some directions."""
        parts = self.likelihood.score_residuals(self.coefficients, directions)
        summed = self.by_unit if clustered else np.asarray
        scores = np.hstack([summed(event - compensator) for _, event, compensator in parts])
        return scores.T @ scores

    def robust_excess(self, directions: Floats, clustered: bool) -> Floats:
        """Return `score_covariance` less the model's, once the random effects have answered."""
        whole, gram = self.with_effects(directions), self.expected.absorbed.whole
        modelled = whole.T @ np.column_stack([gram.times(one) for one in whole.T])
        constants = self.problem.constants.basis.to_raw() @ directions[self.design.constants]
        modelled -= (constants.T * self.problem.ridge) @ constants
        return self.score_covariance(whole, clustered) - self.problem.weight_unit * modelled

    def covariance(self, noise: Noise, wanted: Wanted, deriv: int) -> Covariance:
        """Return the posterior covariance. A robust one has the residuals' noise for the model's.

        Without priors that is the sandwich of Lin and Wei.
        """
        posterior, curves = self.expected, self.estimates.curves
        matrix = posterior.covariance(replace(noise, robust=False, scale=self.problem.weight_unit))
        if noise.robust and (root := root_of(posterior.operator)).size:
            matrix = matrix + root @ self.robust_excess(root, noise.clusters is not None) @ root.T
        dof = tuple(
            np.full((own.grid.slots, term.width), noise.dof)
            for own, term in zip(curves, self.problem.terms, strict=True)
        )
        return in_slots(matrix, posterior.absorbed, curves, dof, 1.0, deriv)

    @cached_property
    def leverage(self) -> Floats:
        """A guide to the rows that matter: their leverages if the baseline were known."""
        expected = self.at.row_information
        return (expected * self._forms(self.expected, expected)).clip(0.0, 1.0)

    def _by_rows(self, *_: Any, **__: Any) -> NoReturn:
        raise BregmanCVError("This needs a likelihood that adds over rows, and Cox's does not.")

    sensitivity = least_squares_leverage = without_groups = without_rows = _by_rows
