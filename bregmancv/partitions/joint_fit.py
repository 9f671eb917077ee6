"""The passes, the quadratic model and the fit, where there are several linear predictors."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..arrays import Floats
from ..model.fit import Edges
from ..nodes.design import NodeDesign
from ..penalised.joint import JointExpansion, JointLikelihood
from ..penalised.joint_influence import JointInfluence, at_edge, observed_serves
from ..penalised.joint_steps import one_step
from ..penalised.likelihood import Expansion
from ..penalised.newton import LONGEST_STEP
from .influence import SummedInfluence
from .joint import JointJob, part_of, with_even_leverage, without_prior_slopes
from .likelihood import Source, Summed
from .sums import Job, Sums, Totals

# A step is safe if it changes the information by less than this, as a root mean square share.
SAFE_DRIFT = 1.0
# The share of the diagonal that stands in for the priors, when an error is measured.
RIDGE = 1e-3


@dataclass(eq=False)
class JointSource(Source):
    """Its `null_levels` are the constants of `null_problem`."""

    # That of all rows, as the sample has it.
    weight: float = field(kw_only=True)
    # The mean of `JointProblem.location_leverage` over all rows. It is found for the last pass.
    location_leverage: float = 0.0

    @property
    def ratio(self) -> float:
        """The weight of all rows, over that of the sample."""
        return self.weight / float(self.sample.weights.sum())

    def of_sample(self, design: NodeDesign) -> JointLikelihood:
        """Return the sample's likelihood."""
        return part_of(design, self.weight)

    def job(self, *parts: Any) -> Job:
        """Describe a pass."""
        return JointJob(*parts, weight=self.weight, location_leverage=self.location_leverage)  # type: ignore[misc]

    def completed(self, design: NodeDesign, sums: Sums) -> Sums:
        """Add the prior_slopes of all rows to the information, on the sample's design."""
        assert sums.prior_slopes is not None
        likelihood, weights = self.of_sample(design), self.sample.weights
        each = enumerate(zip(likelihood.problem.family.parameters, sums.prior_slopes, strict=True))
        pairs = {(n, n): abs(strain) * weights for n, (p, strain) in each if not p.has_units}
        added = likelihood.joint.gram(pairs).dense * self.ratio
        return replace(sums, gram=replace(sums.gram, dense=sums.gram.dense + added))

    def reshaped(self, design: NodeDesign) -> NodeDesign:
        """Put the correction of the scale that all rows share in place of the sample's own."""
        return design.of(with_even_leverage(design.problem, self.location_leverage))


@dataclass(frozen=True, eq=False)
class JointSummed(Summed):
    """The sample shows the quadratic model's error by the change in its own score."""

    source: JointSource

    # Curves of different predictors can trade their roughness, so a small error moves priors far.
    trusted = 0.2

    def _off(self, at: Expansion) -> float:
        likelihood, old = cast(JointLikelihood, self._of_sample), self.anchor.at
        new, step = likelihood.expand(at.coefficients), at.coefficients - old.coefficients
        if not np.isfinite(new.loss):
            return np.inf
        if not self.anchor.observed:
            old = replace(cast(JointExpansion, old), prior_slopes=self.anchor.sums.prior_slopes)  # type: ignore[arg-type]
        gram = likelihood.joint.gram(likelihood.row_information(old, self.anchor.observed))
        off = (new.score - old.score + gram.times(step)) * self.source.ratio
        whole = self.anchor.sums.gram
        fixed, effects = np.split(off, [len(whole.dense)])
        sizes = np.abs(whole.dense.diagonal())
        raised = whole.dense + np.diag(RIDGE * (sizes + RIDGE * np.median(sizes)) + 1e-300)
        squares = abs(float(fixed @ np.linalg.solve(raised, fixed)))
        if len(effects):
            # A level's few rows in the sample stand for many, so most of this is their noise.
            squares += (
                float(effects**2 @ (1 / (whole.levels.diagonal() + 1e-300))) / self.source.ratio
            )
        return squares

    def is_current(self, at: Expansion, design: NodeDesign) -> bool:
        """The last pass always sums the information."""
        return False

    def _is_safe(self, old: Expansion, new: Expansion) -> bool:
        likelihood = self._of_sample
        old, new = (without_prior_slopes(cast(JointExpansion, one)) for one in (old, new))
        near = np.isfinite(new.loss) and likelihood.reach(old, new) <= LONGEST_STEP
        return bool(near and likelihood.drift(old, new) <= SAFE_DRIFT)


@dataclass(frozen=True, eq=False)
class JointSummedInfluence(SummedInfluence):
    """Every parameter is among the coefficients, so there is no dispersion to estimate."""

    @property
    def source(self) -> JointSource:
        """The partitions."""
        return cast(JointSource, self.summed.source)

    @cached_property
    def of_sample(self) -> JointInfluence:
        """The same estimates, on the sample's rows."""
        return JointInfluence(self.design, self.estimates, self.predictors)

    @cached_property
    def leverage(self) -> Floats:
        """That of the sample's rows, by which an average draws among them."""
        likelihood, at, posterior = self.of_sample.likelihood, self.of_sample.at, self.posterior
        rows = at, likelihood.row_information(at)
        return one_step(likelihood.joint, posterior.absorbed, posterior.operator, *rows)[0]

    def unit_of(self, number: int) -> float:
        """Return a usual size for a change in the linear predictor that has some term."""
        return self.of_sample.unit_of(number)

    def edges(self) -> Edges:
        """Say which parameters would run off to a limit of their range."""
        return Edges(at_edge(self.of_sample.likelihood, self.posterior), self.totals.held)

    def before_last_pass(self) -> None:
        """Estimate from the sample what fitting the location takes from an average row."""
        likelihood = self.source.of_sample(self.design)
        found = likelihood.reestimated(self.of_sample.at, self.edf, self.posterior)[0].problem
        if found.location_leverage is not None:
            self.source.location_leverage = float(
                np.average(found.location_leverage, weights=found.weights)
            )

    def for_last_step(self) -> Summed:
        """Take the observed information for the step and the errors, as in memory."""
        anchor, totals = self.likelihood.anchor, self.totals
        mixed = sum(bool(one.randoms) for one in self.problem.predictors)
        serves = mixed < 2 and not totals.concave and observed_serves(self.observed, self.posterior)
        sums = replace(anchor.sums, totals=replace(totals, observed=None))
        if serves and totals.observed is not None:
            sums = replace(sums, gram=totals.observed)
        return replace(self.likelihood, anchors=[replace(anchor, sums=sums, observed=serves)])

    def stepped(self, guessed: float) -> Totals:
        """Bring the totals to the final estimates."""
        totals = self.totals
        deviance = totals.deviance + 2 * (self.at.loss - self.likelihood.anchor.sums.loss)
        source, scale = self.source, self.of_sample.likelihood.scale_place
        if source.location_leverage and scale is not None:
            # The loss has the correction of the scale, and the deviance does not.
            before = cast(JointExpansion, self.likelihood.anchor.at).predictors[scale]
            moved = self.of_sample.at.predictors[scale] - before
            deviance += (
                2
                * source.location_leverage
                * source.ratio
                * float(np.sum(self.problem.weights * moved))
            )
        return replace(self.at_deviance(deviance), log_likelihood=-deviance / 2)
