"""The pinball loss, smoothed and scaled so that the engine can take it for a likelihood.

For each quantile, a row with the weight w and the residual ``y - eta = u h s`` has

    the loss          c w m h s (phi(u) + u (Phi(u) - 1 + p))
    the score         c w m (Phi(u) - 1 + p)
    the information   c w m phi(u) / (h s),  whose expectation is  c w m f / s

    s  the spread of the row's noise: see `pilot`
    m  ``1 / s``, which is the efficient choice. With constants alone it is 1, as in R's ``rq``
    h  the width of the normal kernel by which the loss is smoothed, in units of s
    p  the quantile's probability, moved so as to undo the bias of that smoothing
    c  a multiple
    f  the mean of ``phi(u) / h``: about the density of the standardised noise at the quantile
    v  the variance of ``Phi(u)``

`calibration` finds the last five.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from ..arrays import Floats, predictors_at
from ..families.base import Pairs
from ..model.terms import Term
from ..penalised.joint import JointExpansion, JointLikelihood
from ..penalised.likelihood import Expansion, Solved, Traits
from ..penalised.solve import PARAMETER_TOL
from .calibration import calibrated, normal_density
from .exact import least_pinball
from .problem import QuantileProblem

# Errors rest on this share of the observed information, and for the rest on its expectation. The
# first needs no model of the spread, and the second is steady where few rows lie near the fit.
OBSERVED_SHARE = 0.5
# A loss has settled when the next would change the information by under this share, and move the
# fit by under this many of its intercept's standard errors.
SETTLED, MOST_RENEWALS = 0.2, 8


@dataclass(frozen=True, eq=False)
class QuantileLikelihood(JointLikelihood):
    """The sum of the quantiles' smoothed losses. Steps are taken by the expected information."""

    # How many more small changes the losses may make. A limit ends any cycle, and with none left
    # they are held, as they must be for two fits' to be compared.
    renewals: int = MOST_RENEWALS

    @property
    def problem(self) -> QuantileProblem:
        """The terms, and how each loss is smoothed."""
        return cast(QuantileProblem, self.design.problem)

    @cached_property
    def traits(self) -> Traits:
        """Random effects are taken at their mode."""
        return Traits(self.problem.count)

    @property
    def spreads(self) -> Floats:
        """s."""
        return cast(Floats, self.problem.spreads)

    @cached_property
    def emphases(self) -> Floats:
        """m."""
        return np.ones(self.spreads.shape) if self.problem.is_linear else 1 / self.spreads

    def row_derivatives(self, eta: Sequence[Floats], rows: slice) -> tuple[Floats, list[Floats]]:
        """Return minus some rows' losses, and their scores, without their weights."""
        from scipy.special import ndtr

        total, scores, y = np.zeros(1), [], self.problem.response[rows]
        for number, loss in enumerate(self.problem.smoothed):
            widths, residuals = loss.width * self.spreads[rows], y - eta[number]
            u, multiples = residuals / widths, loss.multiple * self.emphases[rows]
            scores.append(multiples * (ndtr(u) + (loss.level - 1)))
            total = total - multiples * widths * normal_density(u) - residuals * scores[-1]
        return total, scores

    def _unweighted_information(self, at: JointExpansion, rows: slice, observed: bool) -> Pairs:
        pairs, eta = {}, predictors_at(at.predictors, rows)
        for number, loss in enumerate(self.problem.smoothed):
            spreads, density = self.spreads[rows], np.array(loss.density)
            if observed:
                u = (self.problem.response[rows] - eta[number]) / (loss.width * spreads)
                density = density + OBSERVED_SHARE * (normal_density(u) / loss.width - density)
            pairs[number, number] = loss.multiple * density * self.emphases[rows] / spreads
        return pairs

    def drift(self, one: Expansion, other: Expansion) -> float:
        """The expected information does not depend on the coefficients."""
        return 0.0

    def reach(self, one: Expansion, other: Expansion) -> float:
        """Scores are bounded, so no step can run away."""
        return 0.0

    def has_isolated_outliers(self, at: Expansion, term: Term) -> bool:
        """Scores are bounded."""
        return False

    def recalibrated(self, predictors: Sequence[Floats], edf: float) -> tuple[Self, Floats]:
        """Choose each loss from its residuals. Also return how far each quantile would move."""
        problem, found = self.problem, []
        for number, probability in enumerate(problem.family.probabilities):
            rows = problem.response - predictors[number], self.spreads
            last = problem.smoothed[number] if problem.smoothed else None
            pulls = problem.weights * self.emphases
            found.append(
                calibrated(
                    probability, *rows, pulls, edf / len(predictors), problem.least_scale, last
                )
            )
        smoothed, shifts = zip(*found, strict=True)
        return self.on(self.design.of(problem.derived(smoothed=smoothed))), np.array(shifts)

    def reestimated(self, at: Expansion, edf: float, model: Solved) -> tuple[Self, float]:
        """Choose the losses again, unless that would move no fit, nor its information, by much.

        A change in the information calls for another round, as that of a family's variance does.
        """
        if not self.renewals:
            return self, 0.0
        likelihood, shifts = self.recalibrated(cast(JointExpansion, at).predictors, edf)
        each, moved = (self.problem.smoothed, likelihood.problem.smoothed, shifts), 0.0
        for old, new, shift in zip(*each, strict=True):
            change = abs(np.log(new.multiple * new.density / (old.multiple * old.density)))
            if (
                max(change, abs(shift) * new.density * np.sqrt(self.problem.count / new.variance))
                > SETTLED
            ):
                moved = max(moved, change / 3, PARAMETER_TOL)
        if 0 < moved < 1 / 3:
            likelihood = replace(likelihood, renewals=self.renewals - 1)
        return likelihood, moved

    def exact(self, at: Expansion) -> Expansion:
        """With constants alone, move to the least of the loss that is not smoothed."""
        problem, coefficients = self.problem, at.coefficients.copy()
        if not problem.is_linear:
            return at
        each = zip(
            problem.singles, self.joint.places, cast(JointExpansion, at).predictors, strict=True
        )
        for number, (single, places, near) in enumerate(each):
            residuals = (problem.response - near) / problem.family.unit
            columns = single.constant_columns / problem.family.unit
            probability = problem.family.probabilities[number]
            coefficients[places] += least_pinball(columns, residuals, problem.weights, probability)
        return self.expand(coefficients)
