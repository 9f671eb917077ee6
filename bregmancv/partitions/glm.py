"""What the rows add to a pass, in a family that has one linear predictor."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..arrays import Floats
from ..families.distributions import log_density
from ..model.bounds import inside_bounds, working_rows
from ..model.left_out import FULL_LEVERAGE
from ..model.problem import Problem
from ..nodes.absorbed import Absorbed
from ..nodes.design import NodeDesign
from ..nodes.influence import row_forms
from ..penalised.glm import GeneralisedLinear
from ..penalised.likelihood import Expansion, Likelihood
from ..penalised.newton import LONGEST_STEP
from .shapes import Shape
from .sums import LastPass, Pass, RowTerms, Summands, Sums, Totals

# The step of the difference in the log dispersion.
DISPERSION_STEP = 0.01
# A step that changes no row's information by more than this factor lowers the loss. Changes below
# the second, as a share of the mean information, do not count.
SAFE_CHANGE, NEGLIGIBLE_SHARE = 5.0, 0.01


@dataclass(frozen=True, eq=False)
class GlmSummands(Summands):
    """The loss is half the deviance."""

    # Whether binomial weights are numbers of trials.
    weights_are_trials: bool
    # Any estimated parameter of the family.
    shape: Shape | None = None

    tolerated_error = 1.5

    def likelihood(self, design: NodeDesign) -> Likelihood:
        """Return that of some of the rows."""
        return GeneralisedLinear(design)

    def applied(self, design: NodeDesign) -> NodeDesign:
        """Give a design the latest estimate of its family's parameter."""
        if self.shape is None:
            return design
        return design.of(design.problem.derived(family=self.shape.family))

    def rows(self, design: NodeDesign, coefficients: Floats, is_last: bool) -> RowTerms:
        """Evaluate a partition's rows."""
        problem, likelihood = design.problem, self.likelihood(design)
        at = likelihood.expand(coefficients)
        squares = np.array([at.squares, problem.count])
        if problem.glm.fixed_scale or problem.units.event:
            squares = np.array([at.row_scores @ at.row_scores, at.row_information.sum()])
        return RowTerms(
            likelihood=likelihood,
            at=at,
            predictors=[at.predictor],
            scores=[at.row_scores],
            information={(0, 0): at.row_information},
            observed={},
            designs=[(design, np.arange(len(coefficients)))],
            cross_products=lambda weights: design.gram(weights[0, 0]),
            squares=squares,
            of_family=self.shape.log_likelihoods(problem, at.predictor) if self.shape else None,
        )

    def null(self, problem: Problem, intercepts: Floats, with_deviance: bool) -> Floats:
        """Return `Sums.null`."""
        family = problem.glm
        predictor = intercepts if problem.offset is None else intercepts + problem.offset
        mean, slope = family.mean(predictor), family.slope(predictor)
        per_residual = slope * family.precision(mean)
        losses = family.loss(problem.response, mean) if with_deviance else np.zeros(1)
        parts = losses, per_residual * (problem.response - mean), per_residual * slope
        return np.array([_weighted_sum(problem, part) for part in parts])

    def leave_out(
        self, rows: RowTerms, last: LastPass, shifts: Floats | None
    ) -> tuple[Floats, list[Floats]]:
        """Without a row, its predictor moves by ``-v s / (1 - v w)``, where ``v = x'C x``."""
        design, at = rows.likelihood.design, rows.at
        if last.gram is None:
            sensitivity = design.forms(last.operator)
        else:
            sensitivity = row_forms(Absorbed(design, last.gram, *last.variances), last.operator)
        leverage = (sensitivity * at.row_information).clip(0.0, FULL_LEVERAGE)
        shift = -sensitivity * at.row_scores / (1 - leverage) if shifts is None else shifts[:, 0]
        return leverage, [at.predictor + shift]

    def totals(
        self, common: Totals, rows: RowTerms, last: LastPass, trials: Floats | None
    ) -> Totals:
        """Add Pearson's statistic, the full likelihood, and whatever else the errors need."""
        problem, predictor = rows.likelihood.problem, rows.at.predictor
        family, response, weights = problem.glm, problem.response, problem.weights
        mean, observed, products = family.mean(predictor), None, common.score_products
        if trials is None and family.name == "binomial":
            trials = weights if self.weights_are_trials else np.ones(problem.count)

        def saturated(dispersion: float) -> float:
            logs = log_density(family, response, mean, weights, dispersion, trials)
            return np.nan if logs is None else logs.sum() + common.deviance / (2 * dispersion)

        here = saturated(last.dispersion)
        above = here if family.fixed_scale else saturated(last.dispersion * np.exp(DISPERSION_STEP))
        if last.cov_type != "model" and family.form == "general":
            observed = rows.gram({(0, 0): working_rows(problem, predictor, observed=True)[1]})
        if last.cov_type == "model" and family.bernoulli:
            variances = last.dispersion * weights * family.score_variance(predictor)
            products = rows.gram({(0, 0): variances})
        return replace(
            common,
            score_products=products,
            observed=observed,
            pearson=pearson(problem, mean),
            log_likelihood=float(here - common.deviance / (2 * last.dispersion)),
            dispersion_slope=float(above - here) / DISPERSION_STEP,
        )

    def after_pass(self, sample: NodeDesign, sums: Sums) -> tuple[Self, Sums]:
        """Take a Newton step in the family's parameter."""
        if self.shape is None or sums.of_family is None:
            return self, sums
        return replace(self, shape=self.shape.stepped(sums.of_family)), sums

    @property
    def parameter_step(self) -> float:
        """The length of that step, in standard errors."""
        return self.shape.last_step if self.shape else 0.0

    def squared_error(self, model: Pass, coefficients: Floats) -> float:
        """Were a row's response its new mean, its true score would be zero. The model's is not."""
        problem, family = model.design.problem, model.design.problem.glm
        predictors = model.at.predictor, model.design.predictor(coefficients)
        before, after = (family.clip(inside_bounds(problem, eta)) for eta in predictors)
        with np.errstate(over="ignore", invalid="ignore"):
            _, score, information = family.derivatives(family.mean(after), before)
            errors = score - information * (after - before)
            # Where the information is all but nil, the score is too.
            least = NEGLIGIBLE_SHARE * np.average(information, weights=problem.weights)
            squares = problem.weights @ (errors**2 / (information + least + 1e-300))
        return float(squares * model.sums.count / problem.count)

    def is_safe(self, sample: Likelihood, old: Expansion, new: Expansion) -> bool:
        """Tell whether no row moves far, or has its information changed much."""
        weights = sample.problem.weights
        floor = NEGLIGIBLE_SHARE * weights * old.row_information.sum() / weights.sum()
        with np.errstate(over="ignore", invalid="ignore"):
            ratios = (new.row_information + floor) / (old.row_information + floor)
        near = sample.reach(old, new) <= LONGEST_STEP
        return bool(near and ratios.min() >= 1 / SAFE_CHANGE and ratios.max() <= SAFE_CHANGE)


def pearson(problem: Problem, mean: Floats) -> float:
    """Return Pearson's statistic."""
    return _weighted_sum(problem, (problem.response - mean) ** 2 / problem.glm.variance(mean))


def _weighted_sum(problem: Problem, values: Floats) -> float:
    return float(np.einsum("i,i->", problem.weights, np.broadcast_to(values, problem.count)))
