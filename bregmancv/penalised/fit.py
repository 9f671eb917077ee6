"""The maximum of a penalised likelihood, whichever likelihood that is."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from ..arrays import Floats
from ..families.losses import Loss
from ..model.covariance import Covariance, Noise, Wanted
from ..model.estimates import Plan, Prior
from ..model.fit import Edges, Fit
from ..model.left_out import Deletion
from ..model.problem import Problem
from ..nodes.absorbed import Absorbed
from ..nodes.design import NodeDesign, lay_design
from ..nodes.influence import TIPPING
from .clusters import Clusters
from .estimates import estimates_of
from .few_rows import corrections, has_few_rows
from .influence import Influence, InfluenceOf, sensitivities
from .joint_influence import JointInfluence
from .posterior import extended_covariance
from .resolution import Part, is_resolved
from .shapes import with_shapes
from .solve import ROUGH_VARIANCES, finish


@dataclass(frozen=True, eq=False)
class PenalisedFit(Fit):
    """All that is particular to its likelihood comes from its `influence`."""

    influence_of: InfluenceOf
    clusters_of: type[Clusters] = Clusters
    # Whether it and its refits keep their curves' shapes.
    keeps_shapes: bool = True

    @cached_property
    def design(self) -> NodeDesign:
        """The rows on the nodes of the estimates."""
        return lay_design(self.problem, [curves.grid for curves in self.estimates.curves])

    @cached_property
    def influence(self) -> Influence:
        """How the estimates answer the rows."""
        return self.influence_of(self.design, self.estimates, self.predictors)

    @cached_property
    def clusters(self) -> Clusters:
        """How they answer the groups."""
        return self.clusters_of(self.influence)

    def score_covariance(self, noise: Noise, absorbed: Absorbed, directions: Floats) -> Floats:
        """Return that of the summed scores along `directions`, once any effects have answered."""
        source = self.clusters if noise.bias_reduced or noise.strata else self.influence
        directions = self.influence.score_multiples[:, None] * directions
        return source.score_covariance(noise, absorbed, directions)

    @property
    def by_laplace(self) -> bool:
        """Whether random effects were integrated out by Laplace's approximation in full."""
        integrated = bool(self.problem.randoms) and not self.estimates.at_mode
        return integrated and self.influence.likelihood.traits.by_laplace

    @cached_property
    def leverage(self) -> Floats:
        """How far each row's fit follows its own response, added over the predictors."""
        return self.influence.leverage

    @cached_property
    def edf(self) -> float:
        """The trace of the smoother."""
        return float(self.leverage.sum()) if self.influence.edf_by_rows else self.influence.edf

    def sensitivity(self, observed: bool) -> Floats:
        """Return the derivative of each row's linear predictor in its own score."""
        return self.influence.sensitivity(observed)

    def least_squares_leverage(self) -> Floats:
        """Return the leverages that the same smoothing would give in a least-squares fit."""
        weights = self.problem.weights
        # A prior is as strong as before only beside as much information.
        weights = weights * (self.problem.information(self.predictor).sum() / weights.sum())
        return weights * sensitivities(self.influence.under(self.design.gram(weights)), weights)

    def losses(self, loss: Loss) -> Floats:
        """Return each row's loss, times its weight."""
        return self.influence.losses(loss)

    def deviance(self) -> float:
        """Return that of all the rows together."""
        return self.influence.deviance

    def one_step(self) -> Deletion:
        """Take one Newton step toward the fit without each row."""
        return self.influence.step(by_groups=False)

    def group_step(self) -> Deletion:
        """Take one Newton step toward the fit without each row's group."""
        return self.influence.step(by_groups=True)

    def without_groups(self) -> Floats:
        """Return the location's predictor after that step."""
        return self.group_step().predictors[0]

    def independent_residuals(self, pearson: Floats) -> Floats:
        """Take out of the Pearson residuals any correlation that the model gives them."""
        return self.influence.independent_residuals(pearson) if self.problem.serial else pearson

    def edges(self) -> Edges:
        """Say which parameters would run off to a limit of their range."""
        return self.influence.edges()

    def has_few_rows_for_scale(self) -> bool:
        """Tell whether model-based errors must allow for a scale that few rows estimate."""
        return isinstance(self.influence, JointInfluence) and has_few_rows(self.influence)

    def loss_over_start(self) -> float:
        """Return how far the loss is above that of the constants at which the fit began."""
        return self.influence.loss_over_start()

    def refit(
        self, problem: Problem, plans: tuple[Plan, ...] | None = None, rough: bool = False
    ) -> "PenalisedFit":
        """Fit other rows or responses with the same priors, or with `plans`, starting here."""
        estimates = self.estimates
        if problem.terms is self.problem.terms and problem.constants is self.problem.constants:
            design = self.design.of(problem)
        else:
            design = lay_design(problem, [curves.grid for curves in estimates.curves])
        priors = cast(list[Prior], [prior for plan in plans or estimates.plans for prior in plan])
        is_same = problem is self.problem
        start = self.influence if is_same else self.influence_of(design, estimates, self.predictors)
        state = finish(start.resumed(priors), None)
        state = with_shapes(state) if self.keeps_shapes else state
        parts = [Part(n, tuple(range(b.term.width)), b.grid) for n, b in enumerate(design.blocks)]
        at_mode = estimates.at_mode and not state.likelihood.traits.by_laplace
        estimates = replace(estimates_of(problem, parts, state), at_mode=at_mode)
        refit = replace(self, problem=problem, estimates=estimates)
        return refit.knowing(design=design)

    def without_shapes(self) -> "PenalisedFit":
        """Return the free fit that has the same priors."""
        if not any(term.kind.shape for term in self.problem.terms):
            return self
        free = replace(self, keeps_shapes=False).knowing(
            design=self.design, predictors=self.predictors
        )
        return free.refit(self.problem) if self.estimates.binding else free

    def under_null(self, problem: Problem, plans: tuple[Plan, ...]) -> "PenalisedFit":
        """Refit with other priors. The terms of `problem` may have their columns in other bases."""
        return self._for_tests.refit(problem, plans)

    @cached_property
    def _for_tests(self) -> "PenalisedFit":
        """The start of every null model, whose information is summed once."""
        tested = replace(self, influence_of=self.influence.for_tests(self.influence_of))
        return tested.knowing(design=self.design, predictors=self.predictors)

    def with_variances_under(self, plans: tuple[Plan, ...]) -> "PenalisedFit":
        """Estimate the random effects' variances again under other priors, in the working model.

        A term that can follow each level, as a map can, takes some of the levels' variance. Tested
        against what it leaves, it would seem real.
        """
        if not self.problem.randoms or self.problem.serial:
            return self
        priors = cast(list[Prior], [prior for plan in plans for prior in plan])
        absorbed = self.influence.resumed(priors).with_variances(ROUGH_VARIANCES).model.absorbed
        estimates = replace(
            self.estimates, penalties=absorbed.penalties, correlations=absorbed.correlations
        )
        found = replace(self, estimates=estimates)
        return found.knowing(design=self.design, predictors=self.predictors)

    def covariance(self, noise: Noise, wanted: Wanted, deriv: int) -> Covariance:
        """Return the covariance on the nodes, which serves any points."""
        influence, curves = self.influence, self.estimates.curves
        # A survey's errors take the expected information, as svyglm's do.
        posterior = influence.observed if noise.robust and not noise.strata else influence.posterior
        matrix = posterior.covariance(
            noise, partial(self.score_covariance, noise, posterior.absorbed)
        )
        moves = influence.noise_changes
        if noise.bias_reduced and not noise.robust:
            added, moves = corrections(self, cast(JointInfluence, influence))
            matrix = matrix + added
        dof = tuple(self._curve_dof(number, noise) for number in range(len(curves)))
        laplace = None
        if self.by_laplace and not noise.robust:
            laplace = influence.laplace_errors(noise.scale)
        rest = posterior.absorbed, curves, dof, noise.scale, deriv
        changes = (extended_covariance(noise.scale * change, *rest).matrix for change in moves)
        shares = self.clusters.shares if noise.bias_reduced and noise.robust else None
        return replace(extended_covariance(matrix, *rest, laplace, shares), changes=tuple(changes))

    def _curve_dof(self, number: int, noise: Noise) -> Floats:
        width, dof = self.problem.terms[number].width, noise.dof
        if noise.robust:
            dof = min(dof, self.influence.robust_dof(width * self.curve_edfs(number).max()))
        return np.full((self.estimates.curves[number].grid.extended_size, width), dof)

    def variance_df(self) -> float:
        """Count what a prior shrinks as noise that it explains."""
        return self.edf

    @cached_property
    def _counted_pull(self) -> float:
        """The share of the rows' pull on the weights of averages that their leverages count."""
        influence, posterior = self.influence, self.influence.posterior
        if not influence.edf_by_rows or self.leverage.max() < TIPPING:
            return 1.0
        pull = np.vdot(posterior.responsive - posterior.held, posterior.absorbed.gram)
        return float(np.clip(1 - (influence.edf - self.edf) / max(pull, 1e-300), 0.0, 1.0))

    def curve_edfs(self, number: int) -> Floats:
        """Return the degrees of freedom of each curve of a term, its level included."""
        posterior, at = self.influence.posterior, self.design.places[number]
        held, free = posterior.held[at], posterior.responsive[at]
        operator = held + self._counted_pull * (free - held)
        by_node = np.einsum("ij,ij->i", operator, posterior.absorbed.gram[at])
        return by_node.reshape(self.problem.terms[number].width, -1).sum(axis=1).clip(0.0) + 1

    def widths(self, number: int, points: Floats) -> None:
        """A prior has no windows."""

    def guarded(self, number: int) -> None:
        """A prior has no windows."""

    def evaluation(self, number: int) -> str:
        """Say at which points a term was fitted."""
        block = self.design.blocks[number]
        if block.term.kind.by_rows:
            return f"{block.grid.size:,} basis functions"
        nodes = f"{' by '.join(f'{count:,}' for count in block.grid.shape)} nodes"
        return f"exact, on {nodes}" if is_resolved(block) else f"mesh of {nodes}"
