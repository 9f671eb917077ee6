"""What the rows add to a pass, in a family that has several linear predictors."""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from ..arrays import Floats
from ..assembly.joint import null_problem
from ..model.joint import JointProblem
from ..model.left_out import weighted_losses
from ..model.problem import Problem
from ..nodes.absorbed import Absorbed
from ..nodes.design import NodeDesign
from ..nodes.joint import JointDesign
from ..penalised.joint import JointExpansion, JointLikelihood
from ..penalised.joint_leverage import leverage_from
from ..penalised.joint_steps import one_step, shifted
from ..penalised.likelihood import Expansion, Likelihood
from ..penalised.newton import LONGEST_STEP
from ..penalised.posterior import Posterior
from .sums import LastPass, Pass, RowTerms, Summands, Sums, Totals

# A step is safe if it changes the information by less than this, as a root mean square share.
SAFE_DRIFT = 1.0
# The share of the diagonal that stands in for the priors, when an error is measured.
RIDGE = 1e-3


@dataclass(frozen=True, eq=False)
class PartLikelihood(JointLikelihood):
    """That of some rows, with their share of the weak priors that all rows divide."""

    weight_of_all: float

    @property
    def total_weight(self) -> float:
        """That of all rows, and not of these alone."""
        return self.weight_of_all


@dataclass(frozen=True, eq=False)
class JointSummands(Summands):
    """The loss is minus the log-likelihood. `Sums.of_family` has the slopes of the weak priors."""

    response_name: str
    # That of all rows, as the sample estimates it.
    total_weight: float
    # For the last pass: the mean of `JointProblem.location_leverage`, and the coefficients and the
    # posterior's operator that give each row its own. Beside random effects, all take the mean.
    location_leverage: float | None = None
    leverage_at: tuple[Floats, Floats] | None = None

    # Curves of different predictors can trade their roughness, so a small error moves priors far.
    tolerated_error = 0.2

    def likelihood(self, design: NodeDesign) -> JointLikelihood:
        """Return that of some of the rows."""
        return PartLikelihood(design, self.total_weight)

    def multiple_of(self, sample: Problem) -> float:
        """Return the weight of all rows, over that of the sample."""
        return self.total_weight / float(sample.weights.sum())

    def applied(self, design: NodeDesign) -> NodeDesign:
        """Give the rows the correction of their scales."""
        problem, mean = cast(JointProblem, design.problem), self.location_leverage
        leverage = None if mean is None else np.broadcast_to(mean, problem.count)
        if self.leverage_at is not None:
            joint, (coefficients, operator) = JointDesign(design), self.leverage_at
            variances = joint.variances(0, operator)
            leverage = leverage_from(variances, problem, joint.predictors(coefficients))
        return design.of(problem.derived(location_leverage=leverage))

    def rows(self, design: NodeDesign, coefficients: Floats, is_last: bool) -> RowTerms:
        """Evaluate a partition's rows."""
        likelihood = self.likelihood(self.applied(design))
        problem, joint, at = likelihood.problem, likelihood.joint, likelihood.expand(coefficients)
        problem.family.check_values(self.response_name, problem.response)
        information = likelihood.row_information(_without_prior_slopes(at))
        squares = [at.squares, problem.count]
        if not problem.family.levels and likelihood.scale_place is None:
            copies = problem.weights / problem.weight_unit
            squares = [(at.scores[0] ** 2 / copies).sum(), information[0, 0].sum()]
        return RowTerms(
            likelihood=likelihood,
            at=_without_prior_slopes(at),
            predictors=at.predictors,
            scores=at.scores,
            information=information,
            observed=likelihood.row_information(at, True) if is_last else {},
            designs=list(zip(joint.parts, joint.places, strict=True)),
            cross_products=joint.gram,
            squares=np.array(squares),
            of_family=at.prior_slopes,
        )

    def null(self, problem: Problem, intercepts: Floats, with_deviance: bool) -> Floats:
        """Return `Sums.null`."""
        null = self.likelihood(NodeDesign(null_problem(cast(JointProblem, problem)), ()))
        at = null.expand(intercepts)
        information = null.joint.gram(null.row_information(at, True)).dense
        losses = (
            weighted_losses(problem, problem.family.loss, at.predictors) if with_deviance else 0
        )
        return np.concatenate([[np.sum(losses)], at.score, information.ravel()])

    def leave_out(
        self, rows: RowTerms, last: LastPass, shifts: Floats | None
    ) -> tuple[Floats, list[Floats]]:
        """Take one Newton step away from each row, unless its group's step is given."""
        likelihood, at = cast(JointLikelihood, rows.likelihood), cast(JointExpansion, rows.at)
        information = rows.observed if last.observed else rows.information
        # Only random effects read this.
        absorbed = last.gram and Absorbed(likelihood.design, last.gram, *last.variances)
        leverage, row_shifts, _ = one_step(
            likelihood.joint, cast(Absorbed, absorbed), last.operator, at, information
        )
        shifts = row_shifts if shifts is None else shifts
        return leverage, shifted(likelihood.problem, at.predictors, shifts)

    def totals(
        self, common: Totals, rows: RowTerms, last: LastPass, trials: Floats | None
    ) -> Totals:
        """Add the observed information, and count the rows in which it or the scale is suspect."""
        likelihood, at = cast(JointLikelihood, rows.likelihood), cast(JointExpansion, rows.at)
        mixed = likelihood.problem.mixed_predictors
        return replace(
            common,
            observed=rows.gram(rows.observed),
            rows_at_least_scale=likelihood.at_least_scale(at),
            concave_rows=sum(int((rows.observed[n, n] < 0).sum()) for n in mixed),
        )

    def after_pass(self, sample: NodeDesign, sums: Sums) -> tuple[Self, Sums]:
        """Add the priors' slopes to the information as in memory, but on the sample's design."""
        assert sums.of_family is not None and sums.gram is not None
        likelihood, weights = self.likelihood(sample), sample.problem.weights
        slopes = enumerate(zip(sample.problem.family.parameters, sums.of_family, strict=True))
        pairs = {(n, n): abs(slope) * weights * (not p.has_units) for n, (p, slope) in slopes}
        added = likelihood.joint.gram(pairs).dense * self.multiple_of(sample.problem)
        return self, replace(sums, gram=replace(sums.gram, dense=sums.gram.dense + added))

    def before_last_pass(
        self, sample: NodeDesign, coefficients: Floats, edf: float, posterior: Posterior
    ) -> Self:
        """Estimate from the sample what fitting the location takes from an average row."""
        likelihood = self.likelihood(sample)
        problem = likelihood.reestimated(likelihood.expand(coefficients), edf, posterior)[0].problem
        if problem.location_leverage is None:
            return self
        mean = np.average(problem.location_leverage, weights=problem.weights)
        at = None if problem.randoms else (coefficients, posterior.operator)
        return replace(self, location_leverage=float(mean), leverage_at=at)

    def squared_error(self, model: Pass, coefficients: Floats) -> float:
        """The sample shows it, as the change in its own score that its information misses."""
        sample, old = self.likelihood(model.design), cast(JointExpansion, model.at)
        new, multiple = sample.expand(coefficients), self.multiple_of(sample.problem)
        if not np.isfinite(new.loss):
            return np.inf
        if not model.observed:
            old = replace(old, prior_slopes=cast(Floats, model.sums.of_family))
        gram, whole = (
            sample.joint.gram(sample.row_information(old, model.observed)),
            model.information,
        )
        errors = (new.score - old.score + gram.times(coefficients - old.coefficients)) * multiple
        fixed, effects = np.split(errors, [len(whole.dense)])
        sizes = np.abs(whole.dense.diagonal())
        raised = whole.dense + np.diag(RIDGE * (sizes + RIDGE * np.median(sizes)) + 1e-300)
        squares = abs(float(fixed @ np.linalg.solve(raised, fixed)))
        if len(effects):
            # A level's few rows in the sample stand for many, so most of this is their noise.
            squares += float(effects**2 @ (1 / (whole.levels.diagonal() + 1e-300))) / multiple
        return squares

    def is_safe(self, sample: Likelihood, old: Expansion, new: Expansion) -> bool:
        """Tell whether no row moves far, and the information changes little on the whole."""
        old, new = _without_prior_slopes(old), _without_prior_slopes(new)
        near = np.isfinite(new.loss) and sample.reach(old, new) <= LONGEST_STEP
        return bool(near and sample.drift(old, new) <= SAFE_DRIFT)


def _without_prior_slopes(at: Expansion) -> JointExpansion:
    """Drop them, since they mean something only once they are summed over all rows."""
    assert isinstance(at, JointExpansion)
    return replace(at, prior_slopes=np.zeros(len(at.prior_slopes)))
