"""What a partition sums when the model has several linear predictors."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import cast

import numpy as np

from ..arrays import Floats
from ..assembly.joint import null_problem
from ..model.joint import JointProblem
from ..model.left_out import hc3_multiples, weighted_losses
from ..model.problem import Problem
from ..nodes.absorbed import Absorbed
from ..nodes.design import NodeDesign
from ..penalised.joint import JointExpansion, JointLikelihood
from ..penalised.joint_steps import one_step, shifted
from .layout import design_of
from .sums import Finish, Job, Sums, Totals, summable


def part_of(design: NodeDesign, weight: float) -> JointLikelihood:
    """Return the likelihood of some rows, with their share of priors that all rows divide."""
    likelihood = JointLikelihood(design)
    vars(likelihood)["_weight"] = weight
    return likelihood


def with_even_leverage(problem: Problem, location_leverage: float) -> Problem:
    """Give every row the same correction of its scale."""
    return problem.derived(
        location_leverage=np.broadcast_to(location_leverage, problem.count)
        if location_leverage
        else None
    )


def without_prior_slopes(at: JointExpansion) -> JointExpansion:
    """Drop the prior_slopes, which mean something only once they are summed over all rows."""
    return replace(at, prior_slopes=np.zeros(len(at.prior_slopes)))


@dataclass(frozen=True, eq=False)
class JointJob(Job):
    """One pass."""

    # That of all rows.
    weight: float
    # What `JointProblem.location_leverage` is in every row.
    location_leverage: float

    def _sums(self, problem: Problem, trials: Floats | None) -> Sums:
        problem = with_even_leverage(problem, self.location_leverage)
        likelihood = part_of(design := design_of(problem, self.layout), self.weight)
        strained = likelihood.expand(self.coefficients)
        at, density = without_prior_slopes(strained), likelihood.problem.family
        density.check_values(self.model.reader.parsed.response[0].label, problem.response)
        pairs = likelihood.row_information(at)
        vars(at)["own"] = [pairs[number, number] for number in range(len(at.scores))]
        squares = np.array([at.squares, problem.count])
        if not density.levels and likelihood.scale_place is None:
            squares = np.array([(at.scores[0] ** 2 / problem.weights).sum(), pairs[0, 0].sum()])
        return Sums(
            count=problem.count,
            loss=at.loss,
            score=at.score,
            gram=summable(likelihood.joint.gram(pairs)),
            squares=squares,
            null=self._null(likelihood.problem),
            weights=[block.node_weights for block in design.blocks],
            residuals=self._residuals(likelihood, at),
            shape=None,
            totals=_totals(likelihood, at, self.finish) if self.finish else None,
            prior_slopes=strained.prior_slopes,
        )

    def _null(self, problem: JointProblem) -> Floats:
        null = part_of(NodeDesign(null_problem(problem), ()), self.weight)
        at = null.expand(self.null_levels)
        information = null.joint.gram(null.row_information(at, True)).dense
        deviance = (
            weighted_losses(problem, problem.family.loss, at.predictors).sum() if self.finish else 0
        )
        return np.concatenate([[deviance], at.score, information.ravel()])


def _totals(likelihood: JointLikelihood, at: JointExpansion, finish: Finish) -> Totals:
    problem, joint, pairs = (
        likelihood.problem,
        likelihood.joint,
        likelihood.row_information(at, True),
    )
    # Only random effects read this.
    absorbed = finish.gram and Absorbed(likelihood.design, finish.gram, *finish.variances)
    leverage, shifts, _ = one_step(joint, cast(Absorbed, absorbed), finish.operator, at, pairs)
    left_out = weighted_losses(
        problem, problem.family.loss, shifted(problem, at.predictors, shifts)
    )
    deviance, of_scores = (
        float(weighted_losses(problem, problem.family.loss, at.predictors).sum()),
        None,
    )
    if finish.cov_type != "model":
        size = len(at.scores)
        multiples = hc3_multiples(problem, leverage) if finish.cov_type == "HC3" else 1.0
        each = combinations_with_replacement(range(size), 2)
        products = {(a, b): at.scores[a] * at.scores[b] * multiples**2 for a, b in each}
        of_scores = summable(joint.gram(products))
    mixed = (number for number, one in enumerate(problem.predictors) if one.randoms)
    return Totals(
        deviance=deviance,
        pearson=np.nan,
        edf=float(leverage.sum()),
        log_likelihood=-deviance / 2,
        by_scale=0.0,
        left_out=float(left_out.sum()),
        left_out_squares=float(left_out @ left_out),
        observed=summable(joint.gram(pairs)),
        of_scores=of_scores,
        held=likelihood.at_least_scale(at),
        concave=sum(int((pairs[number, number] < 0).sum()) for number in mixed),
    )
