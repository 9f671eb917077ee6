"""The influence of rows on a GLM: the fast path for one linear predictor."""

from dataclasses import dataclass
from functools import cached_property

from ..arrays import Floats
from ..model.bounds import working_rows
from ..model.covariance import Noise
from ..model.fit import Fit
from ..model.left_out import Deletion, step_from_rows
from ..nodes.absorbed import Absorbed
from ..nodes.influence import shifts_without_groups
from ..nodes.scores import score_covariance
from .fit import PenalisedFit
from .glm import GeneralisedLinear
from .influence import Influence
from .likelihood import Likelihood
from .posterior import Posterior


@dataclass(frozen=True, eq=False)
class GlmInfluence(Influence):
    """The rows' scores and information are read at their own predictors, and not from cells."""

    edf_by_rows = True

    @cached_property
    def likelihood(self) -> Likelihood:
        """Half the deviance."""
        return GeneralisedLinear(self.design)

    @property
    def row_information(self) -> Floats:
        """The expected information of each row."""
        return working_rows(self.problem, self.predictors[0])[1]

    @cached_property
    def posterior(self) -> Posterior:
        """That under the expected information."""
        return self.under(self.design.gram(self.row_information))

    @cached_property
    def observed(self) -> Posterior:
        """That under the observed information, which a canonical link makes the same."""
        if self.problem.glm.form != "general":
            return self.posterior
        information = working_rows(self.problem, self.predictors[0], observed=True)[1]
        return self.under(self.design.gram(information))

    def step(self, by_groups: bool) -> Deletion:
        """Take one Newton step toward the fit without each row, or without its group."""
        predictor, posterior = self.predictors[0], self.posterior
        if not by_groups:
            return step_from_rows(self.problem, predictor, self.leverage, self.sensitivity)
        rows = working_rows(self.problem, predictor)
        return Deletion(
            [predictor + shifts_without_groups(posterior.absorbed, posterior.responsive, *rows)]
        )

    def score_covariance(self, noise: Noise, absorbed: Absorbed, directions: Floats) -> Floats:
        """Return that of the summed scores along `directions`, once any effects have answered."""
        return directions.T @ score_covariance(absorbed, noise) @ directions

    def robust_dof(self, edf: float) -> float:
        """A robust variance has as many degrees of freedom as the rows behind each edf."""
        return max(self.problem.count / edf, 2.0)


def as_penalised(fit: Fit) -> PenalisedFit:
    """Return a fit of `gam` in this engine's terms, which a plain GLM was fitted without."""
    if isinstance(fit, PenalisedFit):
        return fit
    return PenalisedFit(fit.problem, fit.estimates, GlmInfluence)
