"""The influence of all rows, from the sums of the last pass."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn, cast

import numpy as np

from ..arrays import Floats
from ..errors import needs_rows
from ..model.bounds import working_rows
from ..model.covariance import Noise
from ..model.fit import Edges
from ..nodes.absorbed import Absorbed
from ..nodes.design import change_of_basis
from ..nodes.scores import sandwich_filling
from ..penalised.influence import Influence, loss_at_start
from ..penalised.joint import JointExpansion
from ..penalised.joint_influence import JointInfluence, at_edge, observed_serves
from ..penalised.joint_steps import one_step
from ..penalised.posterior import Posterior
from .glm import pearson
from .joint import JointSummands
from .likelihood import Summed
from .sums import Pass, Totals


@dataclass(frozen=True, eq=False)
class SummedInfluence(Influence):
    """With one linear predictor. The design and the predictors are the sample's."""

    summed: Summed

    @cached_property
    def likelihood(self) -> Summed:
        """The quadratic model of the last pass, in the bases of the design's columns."""
        summed, origin, design = self.summed, self.summed.origin, self.design
        if design.blocks == summed.design.blocks:
            return summed
        back = change_of_basis(summed.design, design)
        for block, weights in zip(design.blocks, origin.sums.node_weights, strict=True):
            block.centre_by(weights)
        gram, observed, products = (
            one and one.in_basis(back)
            for one in (origin.sums.gram, origin.totals.observed, origin.totals.score_products)
        )
        # The pass's own score is that of all rows, where `origin.at` has the sample's.
        score = replace(origin.at, score=origin.sums.score).in_basis(back).score
        totals = replace(origin.totals, observed=observed, score_products=products)
        sums = replace(origin.sums, score=score, gram=gram, totals=totals)
        moved = Pass(design, origin.at.in_basis(back), sums, origin.observed)
        return Summed(design, summed.source, [moved], back)

    @property
    def totals(self) -> Totals:
        """Those of the last pass."""
        return self.likelihood.origin.totals

    @cached_property
    def observed(self) -> Posterior:
        """The posterior under the observed information, where a GLM's link makes that another."""
        observed = self.totals.observed if self.problem.family.is_glm else None
        return self.posterior if observed is None else self.under(observed)

    @property
    def row_information(self) -> Floats:
        """That of the sample's rows."""
        return working_rows(self.problem, self.predictors[0])[1]

    def step(self, by_groups: bool) -> NoReturn:
        """Refuse: the passes keep only the sums of the rows' left-out losses."""
        raise needs_rows()

    @property
    def moved(self) -> Floats:
        """The step from the pass to the estimates."""
        return self.at.coefficients - self.likelihood.origin.at.coefficients

    def group_steps(self) -> Any:
        """Return how the coefficients move without each group, if there are groups."""
        if (groups := self.likelihood.origin.sums.groups) is None:
            return None
        # That of the pass was summed in cells, so a group's own could be more than all of it.
        information = groups.total_information(self.design.constants.stop)
        return groups.steps(self.moved, self.under(information))

    def score_covariance(self, noise: Noise, absorbed: Absorbed, directions: Floats) -> Floats:
        """Return that of the summed scores along `directions`, once any effects have answered."""
        sums: Any = self.totals.score_products
        if (groups := noise.clusters) is not None:
            sums = self.likelihood.group_scores(absorbed, self.at, groups, int(groups.max()) + 1)
            sums *= noise.multiples
        return directions.T @ sandwich_filling(absorbed, sums, noise.scale) @ directions

    def robust_dof(self, edf: float) -> float:
        """A robust variance has as many degrees of freedom as the rows behind each edf."""
        return max(self.likelihood.traits.count / edf, 2.0)

    def unit_of(self, number: int) -> float:
        """Return a usual size for a change in the linear predictor, over the noise's."""
        return float(
            np.sqrt(self.events / self.likelihood.origin.information.dense.diagonal().max())
        )

    def loss_over_start(self) -> float:
        """Return how far the sample's loss is above that of its first constants."""
        sample = self.summed.source.summands.likelihood(self.design)
        return sample.expand(self.at.coefficients).loss - loss_at_start(sample)

    def steps_by_observed(self) -> bool:
        """Tell whether the last step, and the model-based errors, take the observed information."""
        return False

    def final_totals(self, guessed: float) -> Totals:
        """Bring the totals to the estimates, and the likelihood from a `guessed` dispersion."""
        problem, totals, origin = self.problem, self.totals, self.likelihood.origin
        family, count, dispersion = problem.glm, origin.sums.count, guessed
        statistic = deviance = max(totals.deviance + 2 * (self.at.loss - origin.sums.loss), 0.0)
        if family.form != "linear":
            # Pearson's statistic changes as the sample's does.
            predictors = origin.at.predictor, self.design.predictor(self.at.coefficients)
            before, after = (max(pearson(problem, family.mean(eta)), 1e-300) for eta in predictors)
            statistic = totals.pearson * after / before
        if not (family.fixed_scale or family.estimated):
            # As `akaike` takes it.
            df = count if family.form == "linear" else max(count - self.edf, 1e-3)
            dispersion = max(statistic / df, 1e-300)
        value = totals.log_likelihood + (totals.deviance / guessed - deviance / dispersion) / 2
        value += totals.dispersion_slope * np.log(dispersion / guessed)
        return replace(totals, deviance=deviance, pearson=statistic, log_likelihood=value)


@dataclass(frozen=True, eq=False)
class JointSummedInfluence(SummedInfluence):
    """With several. Every parameter is among the coefficients, so there is no dispersion."""

    @cached_property
    def of_sample(self) -> JointInfluence:
        """The same estimates, on the sample's rows."""
        return JointInfluence(self.design, self.estimates, self.predictors)

    @cached_property
    def leverage(self) -> Floats:
        """That of the sample's rows, by which an average draws among them."""
        likelihood, at, posterior = self.of_sample.likelihood, self.of_sample.at, self.posterior
        rows = at, likelihood.row_information(at)
        return one_step(likelihood.joint, posterior.absorbed, posterior.held, *rows)[0]

    def unit_of(self, number: int) -> float:
        """Return a usual size for a change in the linear predictor that has some term."""
        return self.of_sample.unit_of(number)

    def edges(self) -> Edges:
        """Say which parameters would run off to a limit of their range."""
        sample = self.of_sample.likelihood
        parameters = at_edge(sample, self.posterior) + sample.above_most_scale(self.of_sample.at)
        return Edges(parameters, self.totals.rows_at_least_scale)

    def steps_by_observed(self) -> bool:
        """They do wherever it is safely positive."""
        assert self.totals.observed is not None
        if len(self.problem.mixed_predictors) > 1:
            return False
        if self.totals.concave_rows:
            # A level's other rows usually make up for those, unless they are few.
            observed, expected = self.totals.observed, self.posterior.absorbed.whole
            if (observed.levels.diagonal() < expected.levels.diagonal() / 2).any():
                return False
        return observed_serves(self.under(self.totals.observed), self.posterior)

    def final_totals(self, guessed: float) -> Totals:
        """Bring the totals to the estimates."""
        origin, summands = self.likelihood.origin, cast(JointSummands, self.summed.source.summands)
        deviance = self.totals.deviance + 2 * (self.at.loss - origin.sums.loss)
        scale = self.of_sample.likelihood.scale_place
        if summands.location_leverage is not None and scale is not None:
            # The loss has the correction of the scale, and the deviance does not.
            points = cast(JointExpansion, origin.at), self.of_sample.at
            family = self.of_sample.problem.family
            before, after = (family.log_sharpness(at.predictors)[0] for at in points)
            moved = float(np.sum(self.problem.weights * (before - after)))
            deviance += 2 * summands.location_leverage * summands.multiple_of(self.problem) * moved
        return replace(self.totals, deviance=deviance, log_likelihood=-deviance / 2)
