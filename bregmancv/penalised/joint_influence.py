"""The influence of rows on a fit that has a linear predictor for each parameter of a density."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import cast

import numpy as np

from ..arrays import Floats
from ..families.base import Pairs
from ..model.covariance import Noise
from ..model.fit import Edges
from ..model.joint import JointProblem
from ..model.left_out import Deletion
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram, NodeDesign, change_of_basis
from ..nodes.joint_influence import shifts_without_groups
from ..nodes.scores import sandwich_filling
from .estimates import coefficients_of
from .influence import Influence, InfluenceOf
from .joint import LEAST_OBSERVED, JointExpansion, JointLikelihood
from .joint_steps import RowSteps, one_step, shifted
from .likelihood import Expansion, Quadratic, Traits
from .posterior import Posterior
from .solve import State

# A predictor is at an edge if its weak prior is over this share of the precision. There the share
# is 1 / (1 + the distance from the start), which is seldom under 0.1.
PRIOR_SHARE = 0.05
# A row that one step moves by more than this many of its own standard deviations is refitted.
LONG_STEP = 0.5
# The degrees of freedom that a negative information may take, before the expected one is used.
MOST_TAKEN = 0.25


@dataclass(frozen=True, eq=False)
class JointInfluence(Influence):
    """Errors rest on the observed information, wherever that is safely positive."""

    # For a null model, that of the fit which is being tested.
    tested: "JointInfluence | None" = None

    @property
    def problem(self) -> JointProblem:
        """What was fitted."""
        return cast(JointProblem, self.design.problem)

    @cached_property
    def likelihood(self) -> JointLikelihood:
        """That of the rows.

        In a refit of a null model, a scale would swell to cover whatever that model misses, and
        hide it. So where there is one, the likelihood is held at the tested fit's approximation.
        """
        if self.tested is None or self.tested.likelihood.scale_place is None:
            return JointLikelihood(self.design, at_mode=self.estimates.at_mode)
        if self.problem is self.tested.problem:
            return self.tested.held
        return replace(self.tested.held, design=self.design)

    @cached_property
    def held(self) -> "HeldLikelihood":
        """The quadratic approximation at the estimates, which the tests of all curves share."""
        return HeldLikelihood(self.design, self.design, self.at)

    @cached_property
    def at(self) -> JointExpansion:
        """The likelihood at the estimates."""
        at = self.likelihood.expand(coefficients_of(self.estimates))
        if not self._by_laplace:
            return at
        # Laplace's determinant leaves the scores a sum, which is no pull against a prior.
        sums = np.array([scores.sum() for scores in at.scores]) / self.problem.weights.sum()
        return replace(at, prior_slopes=at.prior_slopes - sums)

    @property
    def _by_laplace(self) -> bool:
        return bool(self.problem.randoms) and self.likelihood.traits.by_laplace

    @cached_property
    def _posterior_and_kind(self) -> tuple[Posterior, bool]:
        """The posterior, and whether it is under the observed information.

        That need not be positive within a random effect's few rows, nor away from the data.
        """
        likelihood, mixed = self.likelihood, self.problem.mixed_predictors
        takes_expected = self.tested is not None or len(mixed) > 1
        if self.problem.family.is_canonical and not takes_expected:
            return self.under(
                likelihood.joint.gram(likelihood.row_information(self.at, True))
            ), True
        expected = self.under(self.information)
        if takes_expected:
            return expected, False
        pairs = likelihood.row_information(self.at, True)
        if any(pairs[number, number].min() < 0 for number in mixed):
            return expected, False
        observed = self.under(likelihood.joint.gram(pairs))
        return (observed, True) if observed_serves(observed, expected) else (expected, False)

    @property
    def is_observed(self) -> bool:
        """Whether the `posterior` is under the observed information."""
        return self._posterior_and_kind[1]

    @cached_property
    def posterior(self) -> Posterior:
        """That from which errors, degrees of freedom and left-out predictions follow."""
        posterior = self._posterior_and_kind[0]
        gram, rank = posterior.absorbed.gram, posterior.rank
        edfs = np.einsum("ij,ij->i", posterior.responsive, gram)
        if max(edfs.sum(), np.abs(edfs).max(initial=0.0)) <= min(2 * rank, self.problem.count):
            return posterior
        # The candidates' spread was found under a slightly earlier information. Where a scale runs
        # to zero, a few rows outweigh the rest so far that it means nothing under this one.
        return replace(
            posterior, priors=[replace(prior, spread=None) for prior in posterior.priors]
        )

    def laplace_state(self) -> State:
        """Put in the information of the `posterior`, whose errors Laplace's Hessian corrects."""
        state = self.resumed(self.priors)
        absorbed = replace(state.model.absorbed, whole=self.posterior.absorbed.whole)
        return replace(state, model=replace(state.model, absorbed=absorbed))

    @property
    def _row_information(self) -> Pairs:
        return self.likelihood.row_information(self.at, self.is_observed)

    @cached_property
    def _row_steps(self) -> RowSteps:
        absorbed, operator = self.posterior.absorbed, self.posterior.responsive
        return one_step(self.likelihood.joint, absorbed, operator, self.at, self._row_information)

    @cached_property
    def leverage(self) -> Floats:
        """How far each row's predictors follow its own response, added over the predictors."""
        return self._row_steps.leverage

    def step(self, by_groups: bool) -> Deletion:
        """Take one Newton step toward the fit without each row, or without its group."""
        if not by_groups:
            _, shifts, squared_lengths = self._row_steps
            long = np.flatnonzero(squared_lengths > LONG_STEP**2)
            long = long[np.argsort(-squared_lengths[long], kind="stable")]
            return Deletion(shifted(self.problem, self.predictors, shifts), long)
        joint, posterior = self.likelihood.joint, self.posterior
        rows = np.stack(self.at.scores, 1), self._row_information
        shifts = shifts_without_groups(joint, posterior.absorbed, posterior.responsive, *rows)
        return Deletion(shifted(self.problem, self.predictors, shifts))

    def score_covariance(self, noise: Noise, absorbed: Absorbed, directions: Floats) -> Floats:
        """Return that of the summed scores along `directions`, once any effects have answered."""
        scores, clusters = [score * noise.multiples for score in self.at.scores], noise.clusters
        sums: Floats | Gram
        if clusters is None:
            pairs = combinations_with_replacement(range(len(scores)), 2)
            sums = self.likelihood.joint.gram({(a, b): scores[a] * scores[b] for a, b in pairs})
        else:
            at = replace(self.at, scores=scores)
            sums = self.likelihood.group_scores(absorbed, at, clusters, int(clusters.max()) + 1)
        return directions.T @ sandwich_filling(absorbed, sums, 1.0) @ directions

    def unit_of(self, number: int) -> float:
        """Return a usual size for a change in the linear predictor that has some term."""
        return self.problem.unit_of(self.problem.owner(self.problem.terms[number]))

    def for_tests(self, own: InfluenceOf) -> InfluenceOf:
        """Fit null models beside this fit."""
        return partial(type(self), tested=self)

    def edges(self) -> Edges:
        """Say which parameters would run off to a limit of their range."""
        likelihood = self.likelihood
        parameters = at_edge(likelihood, self.posterior) + likelihood.above_most_scale(self.at)
        return Edges(parameters, likelihood.at_least_scale(self.at))


@dataclass(frozen=True, eq=False)
class HeldLikelihood(JointLikelihood):
    """The quadratic approximation about one point, at which the rows' scores are held too."""

    # The design on which that point was expanded. Its columns may have other bases.
    source: NodeDesign
    point: JointExpansion

    @cached_property
    def traits(self) -> Traits:
        """For a quadratic, the mode of the effects is their integral."""
        return Traits(self.problem.count, quadratic=True)

    @cached_property
    def _approximation(self) -> Quadratic:
        """The point's coefficients, score and information on this design."""
        point = self.point.in_basis(change_of_basis(self.source, self.design))
        return Quadratic(self.design, point, super().information(self.point))

    def expand(self, coefficients: Floats) -> JointExpansion:
        """Evaluate the approximation."""
        return cast(JointExpansion, self._approximation.expand(coefficients))

    def information(self, at: Expansion) -> Gram:
        """Return that of the point."""
        return self._approximation.gram

    def drift(self, one: Expansion, other: Expansion) -> float:
        """The information does not change."""
        return 0.0


def observed_serves(observed: Posterior, expected: Posterior) -> bool:
    """Tell whether the observed information is safely positive.

    It must be so with the priors added, and also alone wherever the candidate curves differ. With
    G that information and S their covariance, they add ``tr(S G)`` degrees of freedom.
    """
    try:
        np.linalg.cholesky(observed.precision - LEAST_OBSERVED * expected.precision)
    except np.linalg.LinAlgError:
        return False
    return bool(np.vdot(observed.held - observed.responsive, observed.absorbed.gram) < MOST_TAKEN)


def at_edge(likelihood: JointLikelihood, posterior: Posterior) -> tuple[int, ...]:
    """List the predictors that only their weak priors keep finite, in some direction."""
    joint, numbers = likelihood.joint, []
    for number in np.flatnonzero(likelihood.precisions).tolist():
        weights = likelihood.precisions[number] * likelihood.problem.weights
        prior = joint.fixed_products(number, number, weights)
        variance = posterior.operator[np.ix_(joint.fixed[number], joint.fixed[number])]
        # The shares of all directions add up to the trace, which is quick.
        if np.vdot(prior, variance) > PRIOR_SHARE < np.linalg.eigvals(prior @ variance).real.max():
            numbers.append(number)
    return tuple(numbers)
