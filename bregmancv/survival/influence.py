"""The influence of rows on Cox's model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..families.losses import Loss
from ..model.covariance import Noise
from ..model.left_out import Deletion
from ..nodes.absorbed import Absorbed
from ..penalised.estimates import coefficients_of
from ..penalised.influence import Influence
from .left_out import LeftOut, by_subject, deviances, leave_out
from .likelihood import PartialLikelihood, with_effects


@dataclass(frozen=True, eq=False)
class CoxInfluence(Influence):
    """A row's predictor is its log relative hazard at its own last time.

    Its leverage is only a guide to the rows that matter: that if the baseline were known.
    """

    @cached_property
    def likelihood(self) -> PartialLikelihood:
        """The partial likelihood."""
        return PartialLikelihood(self.design)

    @property
    def causes(self) -> list["CoxInfluence"]:
        """The influence of the rows on each kind of event."""
        return [self]

    @cached_property
    def edf(self) -> float:
        """The trace of the smoother."""
        return self.trace(self.posterior.held)

    @property
    def events(self) -> int:
        """The number of events."""
        return int(np.count_nonzero(self.problem.response))

    @cached_property
    def _deviances(self) -> Floats:
        return deviances(self.likelihood, coefficients_of(self.estimates))

    def losses(self, loss: Loss) -> Floats:
        """Return each row's share of -2 times the log partial likelihood."""
        return self._deviances

    @cached_property
    def left_out(self) -> LeftOut:
        """What the fit predicts for subjects that it has not seen."""
        return leave_out(self.likelihood, self.at, self.posterior)

    def step(self, by_groups: bool) -> Deletion:
        """Leave out each subject, which is a group if there are any."""
        return Deletion([], penalty=np.sum([one.left_out.penalty for one in self.causes], axis=0))

    def score_covariance(self, noise: Noise, absorbed: Absorbed, directions: Floats) -> Floats:
        """Sum the products of the score residuals, as in Lin and Wei's sandwich."""
        likelihood, problem = self.likelihood, self.likelihood.problem
        whole = with_effects(absorbed, directions)
        parts = likelihood.score_residuals(self.at.coefficients, whole)
        residuals = (at_event - compensator for _, at_event, compensator in parts)
        if noise.clusters is not None:
            residuals = (by_subject(likelihood, part) for part in residuals)
        scores = np.hstack([*residuals] or [np.zeros((0, 0))])
        # Residuals show neither the effects' own variation, nor that of the constants' weak prior.
        effects = whole[len(directions) :]
        constants = problem.constants.basis.to_raw() @ directions[self.design.constants]
        unseen = (constants.T * problem.ridge) @ constants
        if len(effects):
            unseen += effects.T @ absorbed.inverse.penalise(effects)
        return scores.T @ scores + problem.weight_unit * unseen
