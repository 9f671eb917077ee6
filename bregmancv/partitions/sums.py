"""What a pass returns from each partition: sums, whose size does not depend on the rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, dense
from ..families.distributions import log_density
from ..model.bounds import working_rows
from ..model.left_out import FULL_LEVERAGE, hc3_multiples
from ..model.problem import Problem
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram, NodeDesign
from ..nodes.influence import row_forms
from ..nodes.residuals import residual_tables
from ..penalised.glm import GeneralisedLinear
from ..penalised.likelihood import Expansion, Likelihood
from ..penalised.newton import LONGEST_STEP
from ..selection.criteria import row_losses
from .layout import Cells, Model, design_of
from .passes import added
from .shapes import Shape

# The step of the difference in the log dispersion.
SCALE_STEP = 0.01
NO_GRAM = Gram(np.zeros((0, 0)), np.zeros((0, 0)), None)


@dataclass(frozen=True, eq=False)
class Totals:
    """What the last pass adds, for the result."""

    deviance: float
    pearson: float
    edf: float
    # NaN if the family has none. And the slope of the saturated model's, in the log dispersion.
    log_likelihood: float
    by_scale: float
    # Of each row's left-out loss.
    left_out: float
    left_out_squares: float
    # Where errors need them: the observed information, and the covariance of the scores.
    observed: Gram | None
    of_scores: Gram | None
    # With several predictors: the rows whose scale is at its least, and those whose observed
    # information is negative in a predictor that has random effects.
    held: int = 0
    concave: int = 0


@dataclass(frozen=True, eq=False)
class Sums:
    """The likelihood at some coefficients, summed over rows."""

    count: int
    loss: float
    score: Floats
    gram: Gram
    # The working sum of squares is the count times the ratio of these two.
    squares: Floats
    # The deviance, score and information of the model that has levels and offsets alone.
    null: Floats
    # For each block: the weight at each node, and a curve's `residual_tables`.
    weights: list[Floats]
    residuals: list[Floats | None]
    shape: Floats | None
    totals: Totals | None
    # With several predictors, those of `JointExpansion`.
    prior_slopes: Floats | None = None


@dataclass(frozen=True, eq=False)
class Finish:
    """What the last pass needs in order to leave out each row."""

    # The matrix from summed scores to coefficients.
    operator: Floats
    # With random effects: the information, and the variances as `Absorbed` takes them.
    gram: Gram | None
    variances: tuple[Any, Any]
    cov_type: str
    scale: float
    # Whether binomial weights are numbers of trials.
    counted: bool
    # Whether the information has changed enough to be summed again.
    afresh: bool


@dataclass(frozen=True, eq=False)
class Job:
    """One pass."""

    model: Model
    layout: list[Cells]
    coefficients: Floats
    null_levels: Floats
    # For each block, whether its residuals are wanted.
    searched: list[bool]
    shape: Shape | None
    finish: Finish | None

    def __call__(self, frame: pd.DataFrame) -> Sums | None:
        """Sum a partition."""
        parts = [self._sums(*piece) for piece in self.model.pieces(frame)]
        return added(parts) if parts else None

    def _residuals(self, likelihood: Likelihood, at: Expansion) -> list[Floats | None]:
        return [
            residual_tables(block.term, cells.fine, *likelihood.rows(at, block.term))
            if wanted and cells.fine is not None
            else None
            for cells, block, wanted in zip(
                self.layout, likelihood.design.blocks, self.searched, strict=True
            )
        ]

    def _sums(self, problem: Problem, trials: Floats | None) -> Sums:
        design = design_of(problem, self.layout)
        at = (likelihood := GeneralisedLinear(design)).expand(self.coefficients)
        scores, information = at.row_scores, at.row_information
        squares = np.array([at.squares, problem.count])
        if problem.glm.fixed_scale or problem.units.event:
            squares = np.array([scores @ scores, information.sum()])
        shape, afresh = None, self.finish is None or self.finish.afresh
        if self.shape is not None:
            shape = self.shape.log_likelihoods(problem, problem.glm.mean(at.predictor))
        return Sums(
            count=problem.count,
            loss=at.loss,
            score=at.score,
            gram=_gram(design, information) if afresh else NO_GRAM,
            squares=squares,
            null=_null(problem, self.null_levels[0], self.finish is not None),
            weights=[block.node_weights for block in design.blocks if afresh],
            residuals=self._residuals(likelihood, at),
            shape=shape,
            totals=_totals(design, at, trials, self.finish) if self.finish else None,
        )


def summable(gram: Gram) -> Gram:
    """Put cross-products in a form that is the same for a partition of any size."""
    from scipy.sparse import csr_array

    if gram.levels is None:
        return gram
    return replace(gram, mixed=dense(gram.mixed), levels=csr_array(gram.levels))


def _gram(design: NodeDesign, weights: Floats) -> Gram:
    return summable(design.gram(weights))


def null_step(null: Floats, size: int) -> tuple[Floats, float]:
    """Return Newton's step for `size` levels from `Sums.null`, and the deviance after it."""
    score, information = null[1 : size + 1], null[size + 1 :].reshape(size, size)
    sizes, axes = np.linalg.eigh(information)
    along = score @ axes
    step = axes @ (along / np.maximum(np.abs(sizes), np.abs(along) / LONGEST_STEP + 1e-300))
    return step, float(null[0] - score @ step)


def _null(problem: Problem, level: float, last: bool) -> Floats:
    family, weights = problem.glm, problem.weights
    predictor = level + (np.zeros(1) if problem.offset is None else problem.offset)
    mean, slope = family.mean(predictor), family.slope(predictor)
    pull = slope * family.precision(mean)
    losses = family.loss(problem.response, mean) if last else np.zeros(1)
    parts = losses, pull * (problem.response - mean), pull * slope
    return np.array([_summed(weights, part) for part in parts])


def _totals(design: NodeDesign, at: Expansion, trials: Floats | None, finish: Finish) -> Totals:
    problem, family, predictor = design.problem, design.problem.glm, at.predictor
    response, weights, mean = problem.response, problem.weights, family.mean(predictor)
    if finish.gram is None:
        sensitivity = design.forms(finish.operator)
    else:
        sensitivity = row_forms(Absorbed(design, finish.gram, *finish.variances), finish.operator)
    leverage = (sensitivity * at.row_information).clip(0.0, FULL_LEVERAGE)
    # One Newton step away from each row.
    without = predictor - sensitivity * at.row_scores / (1 - leverage)
    left_out = weights * row_losses(family, family.loss, response, without)
    if trials is None and family.name == "binomial":
        trials = weights if finish.counted else np.ones(problem.count)
    deviance = _summed(weights, family.loss(response, mean))

    def saturated(scale: float) -> float:
        rows = log_density(family, response, mean, weights, scale, trials)
        return np.nan if rows is None else float(rows.sum()) + deviance / (2 * scale)

    here = saturated(finish.scale)
    above = here if family.fixed_scale else saturated(finish.scale * np.exp(SCALE_STEP))
    observed = of_scores = None
    if finish.cov_type != "model":
        multiples = hc3_multiples(problem, leverage) if finish.cov_type == "HC3" else 1.0
        of_scores = _gram(design, (at.row_scores * multiples) ** 2)
        if family.form == "general":
            observed = _gram(design, working_rows(problem, predictor, observed=True)[1])
    elif family.bernoulli:
        of_scores = _gram(design, finish.scale * weights * family.score_variance(predictor))
    return Totals(
        deviance=deviance,
        pearson=_summed(weights, (response - mean) ** 2 / family.variance(mean)),
        edf=float(leverage.sum()),
        log_likelihood=here - deviance / (2 * finish.scale),
        by_scale=(above - here) / SCALE_STEP,
        left_out=float(left_out.sum()),
        left_out_squares=float(left_out @ left_out),
        observed=observed,
        of_scores=of_scores,
    )


def _summed(weights: Floats, values: Floats) -> float:
    return float(np.einsum("i,i->", weights, np.broadcast_to(values, weights.shape)))
