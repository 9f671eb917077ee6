"""The influence of rows on fitted quantiles."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import cast

import numpy as np

from ..arrays import Floats
from ..formula.records import INTERCEPT
from ..model.covariance import Noise
from ..model.left_out import weighted_losses
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram
from ..nodes.scores import sandwich_filling
from ..penalised.joint_influence import JointInfluence
from .likelihood import QuantileLikelihood
from .problem import QuantileProblem


@dataclass(frozen=True, eq=False)
class QuantileInfluence(JointInfluence):
    """Errors are always a sandwich, since the scores of one row's quantiles are correlated."""

    @property
    def problem(self) -> QuantileProblem:
        """What was fitted."""
        return cast(QuantileProblem, self.design.problem)

    @cached_property
    def likelihood(self) -> QuantileLikelihood:
        """The smoothed losses."""
        return QuantileLikelihood(self.design, renewals=0)

    def loss_over_start(self) -> float:
        """Take the loss that is not smoothed, in the response's own unit."""
        problem = self.problem
        start = self.likelihood.joint.predictors(self.likelihood.first_coefficients())
        before = weighted_losses(problem, problem.family.loss, start).sum()
        return (self.deviance - before) / (problem.family.unit * problem.weights.mean())

    def score_covariance(self, noise: Noise, absorbed: Absorbed, directions: Floats) -> Floats:
        """Unless errors are robust, each row lies below a quantile with just its probability."""
        if noise.robust:
            return super().score_covariance(noise, absorbed, directions)
        return directions.T @ sandwich_filling(absorbed, self._score_products, 1.0) @ directions

    @cached_property
    def _score_products(self) -> Gram:
        """The expected cross-products of the rows' scores, which every test of a term needs."""
        problem, likelihood, pairs = self.problem, self.likelihood, {}
        odds = [p / (1 - p) for p in problem.family.probabilities]
        sizes = [
            loss.multiple * np.sqrt(loss.variance) * problem.weights * likelihood.emphases
            for loss in problem.smoothed
        ]
        for a, b in combinations_with_replacement(range(len(odds)), 2):
            pairs[a, b] = np.sqrt(odds[a] / odds[b]) * sizes[a] * sizes[b]
        return likelihood.joint.gram(pairs)

    @cached_property
    def score_multiples(self) -> Floats:
        """Undo the gain in precision from smoothing the loss, where the fit does not have it.

        An exact fit gains nothing. Nor does an intercept, which a plain quantile of the residuals
        sets. The rest gains in full at the median, and less toward the tails, where it leans on a
        spread whose own error is not otherwise counted.
        """
        problem, design = self.problem, self.design
        powers, ratios = np.ones((2, design.constants.stop))
        each = problem.family.probabilities, problem.smoothed, self.likelihood.joint.fixed
        for p, loss, places in zip(*each, strict=True):
            ratios[places] = loss.gain
            powers[places] = 1.0 if problem.is_linear else abs(2 * p - 1)
        powers[design.constants][[n.endswith(INTERCEPT) for n in problem.constants.names]] = 1.0
        return ratios ** (powers / 2)
