"""The influence of all rows, from the sums of the last pass."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from ..arrays import Floats
from ..errors import needs_rows
from ..model.bounds import working_rows
from ..model.covariance import Noise
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram, change_of_basis
from ..nodes.scores import sandwich_filling
from ..penalised.influence import Influence, loss_at_start
from ..penalised.posterior import Posterior
from .likelihood import Anchor, Summed
from .sums import Totals


@dataclass(frozen=True, eq=False)
class SummedInfluence(Influence):
    """Its design and its predictors are the sample's."""

    summed: Summed

    @cached_property
    def likelihood(self) -> Summed:
        """The quadratic model of the last pass, in the bases of the design's columns."""
        summed, anchor, design = self.summed, self.summed.anchor, self.design
        if design.blocks == summed.design.blocks:
            return summed
        back = change_of_basis(summed.design, design)

        def moved(gram: Gram | None) -> Any:
            return gram and Gram(back.T @ gram.dense @ back, gram.mixed @ back, gram.levels)

        score, point = anchor.sums.score.copy(), anchor.at.coefficients.copy()
        score[: len(back)] = score[: len(back)] @ back
        point[: len(back)] = np.linalg.solve(back, point[: len(back)])
        for block, weights in zip(design.blocks, anchor.sums.weights, strict=True):
            block.centre_by(weights)
        totals = anchor.sums.totals
        assert totals is not None
        totals = replace(totals, observed=moved(totals.observed), of_scores=moved(totals.of_scores))
        sums = replace(anchor.sums, score=score, gram=moved(anchor.sums.gram), totals=totals)
        anchor = Anchor(design, replace(anchor.at, coefficients=point), sums)
        return replace(summed, design=design, anchors=[anchor])

    @property
    def totals(self) -> Totals:
        """Those of the last pass."""
        sums = self.likelihood.anchor.sums
        assert sums.totals is not None
        return sums.totals

    @cached_property
    def observed(self) -> Posterior:
        """The posterior under the observed information, if errors are robust."""
        return self.posterior if self.totals.observed is None else self.under(self.totals.observed)

    @property
    def row_information(self) -> Floats:
        """That of the sample's rows."""
        return working_rows(self.problem, self.predictors[0])[1]

    def step(self, by_groups: bool) -> NoReturn:
        """Refuse: the passes keep only the sums of the rows' left-out losses."""
        raise needs_rows()

    def score_covariance(self, noise: Noise, absorbed: Absorbed, directions: Floats) -> Floats:
        """Return that of the summed scores along `directions`, once any effects have answered."""
        assert self.totals.of_scores is not None
        return (
            directions.T
            @ sandwich_filling(absorbed, self.totals.of_scores, noise.scale)
            @ directions
        )

    def robust_dof(self, edf: float) -> float:
        """A robust variance has as many degrees of freedom as the rows behind each edf."""
        return max(self.likelihood.traits.count / edf, 2.0)

    def unit_of(self, number: int) -> float:
        """Return a usual size for a change in the linear predictor, over the noise's."""
        return float(np.sqrt(self.events / self.likelihood.anchor.sums.gram.dense.diagonal().max()))

    def loss_over_start(self) -> float:
        """Return how far the sample's loss is above that of its first constants."""
        of_sample = self.summed.source.of_sample(self.design)
        return of_sample.expand(self.at.coefficients).loss - loss_at_start(of_sample)

    def for_last_step(self) -> Summed:
        """Choose the information under which the last step is taken."""
        return self.likelihood

    def before_last_pass(self) -> None:
        """Tell the source of anything that follows from the posterior."""

    def at_deviance(self, deviance: float) -> Totals:
        """Bring the deviance and the left-out loss to the final estimates."""
        totals = self.totals
        # The pass took its leverages from the information of the one before.
        penalty = (totals.left_out - totals.deviance) * self.edf / max(totals.edf, 1e-300)
        return replace(totals, deviance=deviance, left_out=deviance + penalty)

    def stepped(self, guessed: float) -> Totals:
        """Bring the totals to the final estimates, and the likelihood to the final dispersion."""
        totals, family, count = self.totals, self.problem.glm, self.likelihood.traits.count
        anchor = self.likelihood.anchor
        change = 2 * (self.at.loss - anchor.sums.loss)
        deviance, scale = max(totals.deviance + change, 0.0), guessed
        pearson = deviance if family.form == "linear" else totals.pearson * _pearson_change(self)
        if not (family.fixed_scale or family.estimated):
            # As `akaike` takes it.
            scale = max(
                pearson / (count if family.form == "linear" else max(count - self.edf, 1e-3)),
                1e-300,
            )
        value = totals.log_likelihood + (totals.deviance / guessed - deviance / scale) / 2
        value += totals.by_scale * np.log(scale / guessed)
        return replace(self.at_deviance(deviance), pearson=pearson, log_likelihood=value)


def _pearson_change(fit: SummedInfluence) -> float:
    """Return the factor by which the step from the last pass changed the sample's statistic."""
    problem, found = fit.problem, []
    for predictor in (
        fit.likelihood.anchor.at.predictor,
        fit.design.predictor(fit.at.coefficients),
    ):
        mean = problem.glm.mean(predictor)
        squares = (problem.response - mean) ** 2 / problem.glm.variance(mean)
        found.append(max(float(problem.weights @ squares), 1e-300))
    return found[1] / found[0]
