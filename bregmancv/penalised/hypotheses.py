"""Is a curve zero, constant or straight? These score tests serve any likelihood.

The model is refitted under the null, and its score is taken along polynomials in the ranks of the
index. Made orthonormal in turn, those are independent standard normals z, and the statistic is
``sum z_k^2 / k^1.5``. In Cox's model, its first term alone would be the test of Grambsch and
Therneau; the others see an effect that comes and goes. The curve's own smoothness does not enter.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from ..arrays import Floats
from ..inference.hypotheses import Verdict
from ..inference.sampling import Inference
from ..model.basis import independent
from ..model.estimates import Plan, Prior
from ..model.terms import Term
from .fit import PenalisedFit
from .likelihood import Expansion

DECAY = 1.5
# Each further degree among the alternatives needs this many events.
EVENTS_PER_DEGREE = 5
# A direction with less than this share of its variance left over is not a new one.
SPANNED = 1e-6
# The prior standard deviation, across the range, of a line that is free under the null.
VAGUE = 100.0


class ScoredFit(PenalisedFit):
    """What these tests need of a fit."""

    @cached_property
    @abstractmethod
    def at(self) -> Expansion:
        """The likelihood at the estimates."""

    @property
    def events(self) -> int:
        """The number of rows that carry information."""
        return self.problem.count

    @property
    def weight_unit(self) -> float:
        """The weight of a row that counts once."""
        return 1.0

    def unit_of(self, number: int) -> float:
        """Return a usual size for a change in the linear predictor that has some term."""
        return 1.0

    @abstractmethod
    def under_null(self, terms: tuple[Term, ...] | None, plans: tuple[Plan, ...]) -> "ScoredFit":
        """Refit with other priors, and perhaps with the terms' columns in other bases."""

    @abstractmethod
    def robust_excess(self, directions: Floats, clustered: bool) -> Floats:
        """Return the residuals' covariance of the score along some directions, less the model's."""


def check_curves(inference: Inference, nulls: Sequence[str]) -> list[Verdict]:
    """Test every curve against some of "zero", "constant" and "linear"."""
    verdicts = []
    for number, term in enumerate(inference.problem.terms):
        for column in range(term.width):
            found: dict[bool, tuple[float, Floats]] = {}
            for null in nulls:
                if (linear := null == "linear") not in found:
                    found[linear] = _components(inference, number, column, linear)
                level, shape = found[linear]
                # A curve that averages to zero is zero if it is constant.
                with_level = null == "zero" and not inference.readout.centred[number][column]
                scores = np.append(level, shape) if with_level else shape
                verdicts.append(Verdict(number, column, null, *weighted_squares(scores)))
    return verdicts


def _under_null(fit: ScoredFit, number: int, column: int, linear: bool) -> ScoredFit:
    """Refit with one curve constant, or straight."""
    block, problem = fit.design.blocks[number], fit.problem
    open_axes = block.term.kind.lines(block.grid.points)
    factor = np.zeros((block.grid.size, 0))
    if lines := [VAGUE * fit.unit_of(number) * at / np.ptp(at) for at in open_axes if linear]:
        factor = block.centred(np.column_stack(lines), slice(column, column + 1))
    plans = [list(plan) for plan in fit.estimates.plans]
    plans[number][column] = Prior(factor)
    terms, own = list(problem.terms), problem.terms[number].block
    if column == 0 and own.basis.intercept and own.basis.shift.any():
        # The intercept's curve is fitted at the other columns' means, and reported at their zeros.
        basis = replace(own.basis, shift=0 * own.basis.shift)
        terms[number] = replace(terms[number], block=replace(own, basis=basis))
        return fit.under_null(tuple(terms), tuple(map(tuple, plans)))
    return fit.under_null(None, tuple(map(tuple, plans)))


def _components(
    inference: Inference, number: int, column: int, linear: bool
) -> tuple[float, Floats]:
    """Return the z of a curve's level, and those of its shape."""
    null = _under_null(cast(ScoredFit, inference.fit), number, column, linear)
    block, posterior = null.design.blocks[number], null.expected
    degree = null.events // EVENTS_PER_DEGREE + 2
    shapes = block.term.kind.alternatives(block.grid, block.term.summaries, degree, linear)
    shapes = block.centred(shapes, slice(column, column + 1))
    gram, first = posterior.absorbed.gram, null.design.places[number].start + column * len(shapes)
    directions = np.zeros((len(gram), shapes.shape[1]))
    directions[first : first + len(shapes)] = shapes
    # What is left of each direction once the rest of the model has answered it.
    efficient = directions - posterior.operator @ (gram @ directions)
    unit = null.weight_unit
    variance = unit * directions.T @ gram @ efficient
    largest = np.einsum("ki,ki->i", directions, gram @ directions).max(initial=0.0)
    sizes = np.full(len(variance), unit * largest)
    kept = independent(variance, sizes, SPANNED)[0]
    variance = variance[np.ix_(kept, kept)]
    if inference.robust and kept:
        variance = variance + null.robust_excess(efficient[:, kept], inference.clustered)
    used, whitening = independent(variance, sizes[kept], SPANNED)
    scores = whitening @ (null.at.score[: len(gram)] @ directions)[kept][used]
    level = inference.readout.levels[number][column]
    spread = level @ replace(inference, fit=null).constants_covariance @ level
    return float(level @ null.estimates.constants / np.sqrt(max(spread, 1e-300))), scores


def weighted_squares(scores: Floats) -> tuple[float, float]:
    """Return the statistic of standard normal scores, and its p-value.

    That is the saddlepoint approximation for a sum of weighted chi-squares (Kuonen, 1999).
    """
    from scipy.optimize import brentq
    from scipy.special import chdtrc, ndtr

    weights = np.arange(1.0, len(scores) + 1) ** -DECAY
    if (statistic := float(weights @ scores**2)) < 1e-12:
        return statistic, 1.0
    mean, squares = weights.sum(), weights @ weights
    if len(scores) == 1 or abs(statistic / mean - 1) < 1e-3:
        # The saddlepoint's formula is 0 / 0 at the mean, where matching two moments does well.
        return statistic, float(chdtrc(mean**2 / squares, statistic * mean / squares))
    ends = -len(scores) / statistic, 0.5 - 0.25 / max(statistic, 1.0)
    point = brentq(lambda t: (weights / (1 - 2 * weights * t)).sum() - statistic, *ends)
    left = 1 - 2 * weights * point
    signed = np.sign(point) * np.sqrt(2 * point * statistic + np.log(left).sum())
    scaled = point * np.sqrt(2 * ((weights / left) ** 2).sum())
    return statistic, float(ndtr(-signed - np.log(scaled / signed) / signed))
