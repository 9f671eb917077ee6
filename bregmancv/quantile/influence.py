"""The influence of rows on fitted quantiles."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import cast

import numpy as np

from ..arrays import Floats
from ..model.covariance import Noise
from ..nodes.absorbed import Absorbed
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
        return QuantileLikelihood(self.design)

    def score_covariance(self, noise: Noise, absorbed: Absorbed, directions: Floats) -> Floats:
        """Unless errors are robust, each row lies below a quantile with just its probability."""
        if noise.robust:
            return super().score_covariance(noise, absorbed, directions)
        problem, likelihood, pairs = self.problem, self.likelihood, {}
        odds = [p / (1 - p) for p in problem.family.probabilities]
        sizes = [
            loss.multiple * np.sqrt(loss.variance) * problem.weights * emphases
            for loss, emphases in zip(problem.smoothed, likelihood.emphases, strict=True)
        ]
        for a, b in combinations_with_replacement(range(len(odds)), 2):
            pairs[a, b] = np.sqrt(odds[a] / odds[b]) * sizes[a] * sizes[b]
        filling = sandwich_filling(absorbed, likelihood.joint.gram(pairs), 1.0)
        return directions.T @ filling @ directions

    @cached_property
    def score_multiples(self) -> Floats:
        """Undo what smoothing takes from the scores' variance.

        The loss is calibrated by a plain quantile of the residuals, whose error the fit has.
        """
        multiples, problem = np.ones(self.design.constants.stop), self.problem
        each = problem.family.probabilities, problem.smoothed, self.likelihood.joint.fixed
        for p, loss, places in zip(*each, strict=True):
            multiples[places] = np.sqrt(max(p * (1 - p) / loss.variance, 1.0))
        return multiples
