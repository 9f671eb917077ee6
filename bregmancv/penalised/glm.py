"""The likelihood, or quasi-likelihood, of a family with one linear predictor."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..arrays import CHUNK, Floats, chunks, is_uniform, ones, thinned
from ..families.catalogue import likeliest_family
from ..families.checks import is_binary
from ..families.links import EXP_LIMIT
from ..model.bounds import inside_bounds
from ..model.problem import Problem
from ..nodes.design import Gram
from .likelihood import Curvatures, Expansion, Likelihood, Solved, Traits, relative_change

# A 0/1 response whose dispersion falls below this share of the binomial's is being separated.
LEAST_BINARY_SCALE = 0.05
# With fewer rows than this for each coefficient, a fit can come near to interpolating.
ROWS_PER_COEFFICIENT = 3
# The step of the central difference that gives the slope of a row's information.
STEP = 1e-4


@dataclass(frozen=True, eq=False)
class GeneralisedLinear(Likelihood):
    """Half the deviance, with the expected information: Fisher scoring."""

    @cached_property
    def traits(self) -> Traits:
        """For least squares, the mode of the effects is their integral."""
        problem, family, units = self.problem, self.problem.glm, self.problem.units
        if family.fixed_scale:
            weight = float(problem.weights.mean())
            least = weight if is_binary(problem.response) else min(units.noise, weight)
        else:
            binary = units.event and is_binary(problem.response)
            least = (LEAST_BINARY_SCALE if binary else 1e-14) * units.noise
        quadratic = family.least_squares
        by_sample = not (quadratic or problem.randoms) and family.link.unitless
        return Traits(
            problem.count, family.fixed_scale, least, quadratic, not quadratic, by_sample=by_sample
        )

    def start(self) -> Floats:
        """Return the GLM of the constants alone."""
        problem = self.problem
        return problem.pilot.coefficients[0] if problem.constants.columns else np.zeros(0)

    @cached_property
    def _by_pearson(self) -> bool:
        """Whether the dispersion follows from ``sum s^2 / w``, and not from ``sum s^2 / sum w``.

        Pearson's statistic is ruled by any one event that the fit thought all but impossible. But
        it is what curves can explain. Where they could nearly interpolate, any other sum would
        leave them less than nothing, or a residue that looks like overdispersion.
        """
        problem = self.problem
        if not (problem.glm.fixed_scale or problem.units.event):
            return True
        few_rows = problem.count < ROWS_PER_COEFFICIENT * self.design.constants.stop
        return few_rows and not (problem.glm.fixed_scale and is_binary(problem.response))

    def expand(self, coefficients: Floats) -> Expansion:
        """Make one pass over the rows, for the loss and its score."""
        problem, predictor = self.problem, self.design.predictor(coefficients)
        scores, by_pearson = np.empty(problem.count), self._by_pearson
        information = problem.weights if self.problem.glm.least_squares else np.empty(problem.count)

        def summed(rows: slice) -> tuple[Any, Any, Any]:
            loss, score, curvature = _derivatives(problem, predictor[rows], rows)
            scores[rows] = score
            if not self.problem.glm.least_squares:
                information[rows] = curvature
            if not by_pearson:
                return loss.sum(), score @ score, curvature.sum()
            return loss.sum(), score @ (score / np.maximum(curvature, 1e-300)), len(score)

        with np.errstate(over="ignore", invalid="ignore"):
            parts = problem.each(summed, chunks(problem.count, 2 * CHUNK))
            loss, squares, total = np.sum(parts, axis=0)
            squares *= problem.count / max(total, 1e-300)
            score = self.design.sums(scores)
        return Expansion(coefficients, loss, score, squares, predictor, scores, information)

    def information(self, at: Expansion) -> Gram:
        """Sum the expected information."""
        return self.design.gram(at.row_information)

    def drift(self, one: Expansion, other: Expansion) -> float:
        """Return the root mean square of the relative change in the rows' information."""
        if one.row_information is other.row_information:
            return 0.0
        rows = thinned(self.problem.count)
        return relative_change(one.row_information[rows], other.row_information[rows])

    def reach(self, one: Expansion, other: Expansion) -> float:
        """Return the most that a linear predictor moves, or 0 where that has units."""
        if self.problem.glm.least_squares or not self.problem.glm.link.unitless:
            return 0.0
        parts = chunks(self.problem.count, 2 * CHUNK)
        return max(float(np.abs(one.predictor[r] - other.predictor[r]).max()) for r in parts)

    def curvatures(self, at: Expansion) -> Curvatures:
        """The determinant is made of the expected information, as in lme4."""
        problem, inside = self.problem, inside_bounds(self.problem, at.predictor)
        steps = STEP * (ones(len(inside)) if problem.glm.link.unitless else np.abs(inside))
        rise = problem.information(inside + steps) - problem.information(inside - steps)
        slope = np.where(inside == at.predictor, rise / (2 * steps + 1e-300), 0.0)
        observed = expected = {(0, 0): at.row_information}
        if problem.glm.form == "general":
            least = 0.01 * at.row_information
            observed = {(0, 0): np.maximum(problem.information(inside, True), least)}
        return Curvatures(
            observed,
            expected,
            share=1.0,
            gradient=lambda variances: self.design.sums(variances[0, 0] * slope),
            sums=lambda values: self.design.sums(values[0]),
        )

    def reestimated(self, at: Expansion, edf: float, model: Solved) -> tuple[Self, float]:
        """Estimate the negative binomial's alpha or the Tweedie power, given the means."""
        problem = self.problem
        if not problem.glm.estimated:
            return self, 0.0
        means = problem.glm.mean(at.predictor)
        weights = problem.weights / problem.weight_unit
        family, moved = likeliest_family(problem.glm, problem.response, means, weights, edf)
        return self.on(self.design.of(problem.derived(family=family))), moved


def _derivatives(problem: Problem, predictor: Floats, rows: slice) -> tuple[Floats, Floats, Floats]:
    """Return some rows' weighted loss, score and information: quadratic past a mean's bound."""
    family, inside = problem.glm, inside_bounds(problem, predictor)
    response, weights = problem.fitted_response[rows], problem.weights[rows]
    loss, score, information = family.derivatives(response, inside)
    if inside is not predictor:
        beyond = predictor - inside
        loss = loss + beyond * (information * beyond / 2 - score)
        score = score - information * beyond
    elif family.form in ("poisson", "logistic") and np.abs(predictor).max() > EXP_LIMIT:
        # The closed forms clip the predictor, and their loss would stop rising.
        loss = loss - score * (predictor - predictor.clip(-EXP_LIMIT, EXP_LIMIT))
    if is_uniform(weights) and weights[0] == 1:
        return loss, score, information
    return loss * weights, score * weights, information * weights
