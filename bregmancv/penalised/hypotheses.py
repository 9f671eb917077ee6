"""Is a curve zero, constant or straight? These score tests serve any likelihood.

The model is refitted under the null, and its score is taken along polynomials in the ranks of the
index. Made orthonormal in turn, those are independent standard normals z, and the statistic is
``sum z_k^2 / k^1.5``. In Cox's model, its first term alone would be the test of Grambsch and
Therneau; the others see an effect that comes and goes. The curve's own smoothness does not enter.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ..arrays import Floats
from ..inference.hypotheses import Verdict
from ..inference.sampling import Inference
from ..model.basis import independent
from ..model.estimates import Prior
from .fit import PenalisedFit

DECAY = 1.5
# Each further degree among the alternatives needs this many events.
EVENTS_PER_DEGREE = 5
# A direction with less than this share of its variance left over is not a new one.
SPANNED = 1e-6
# The prior standard deviation, across the range, of a line that is free under the null.
VAGUE = 100.0


def check_curves(inference: Inference, nulls: Sequence[str]) -> list[Verdict]:
    """Test every curve against some of "zero", "constant" and "linear"."""
    verdicts = []
    for number, term in enumerate(inference.problem.terms):
        for column in range(term.width):
            found: dict[bool, tuple[Callable[[], float], Floats]] = {}
            for null in nulls:
                if (linear := null == "linear") not in found:
                    found[linear] = _components(inference, number, column, linear)
                level, shape = found[linear]
                # A curve that averages to zero is zero if it is constant.
                with_level = null == "zero" and not inference.readout.centred[number][column]
                scores = np.append(level(), shape) if with_level else shape
                verdicts.append(Verdict(number, column, null, *weighted_squares(scores)))
    return verdicts


def _under_null(fit: PenalisedFit, number: int, column: int, linear: bool) -> PenalisedFit:
    """Refit with one curve constant, or straight."""
    block, problem = fit.design.blocks[number], fit.problem
    open_axes = block.term.kind.lines(block.grid.points)
    factor = np.zeros((block.grid.size, 0))
    if lines := [
        VAGUE * fit.influence.unit_of(number) * at / np.ptp(at) for at in open_axes if linear
    ]:
        factor = block.centred(np.column_stack(lines), slice(column, column + 1))
    plans = [list(plan) for plan in fit.estimates.plans]
    plans[number][column] = Prior(factor)
    terms, own = list(problem.terms), problem.terms[number].block
    if column == 0 and own.basis.intercept and own.basis.shift.any():
        # The intercept's curve is fitted at the other columns' means, and reported at their zeros.
        basis = replace(own.basis, shift=0 * own.basis.shift)
        terms[number] = replace(terms[number], block=replace(own, basis=basis))
        vars(terms[number])["summaries"] = problem.terms[number].summaries
        problem = problem.derived(terms=tuple(terms))
    return fit.under_null(problem, tuple(map(tuple, plans)))


def _components(
    inference: Inference, number: int, column: int, linear: bool
) -> tuple[Callable[[], float], Floats]:
    """Return what finds the z of a curve's level, which can be slow, and those of its shape."""
    null = _under_null(cast(PenalisedFit, inference.fit), number, column, linear)
    block, influence = null.design.blocks[number], null.influence
    posterior, errors = (
        influence.posterior,
        replace(inference, fit=null, bias_reduced=inference.bias_reduced and inference.robust),
    )
    degree = influence.events // EVENTS_PER_DEGREE + 2
    shapes = block.term.kind.alternatives(block.grid, block.term.summaries, degree, linear)
    shapes = block.centred(shapes, slice(column, column + 1))
    gram, first = posterior.absorbed.gram, null.design.places[number].start + column * len(shapes)
    directions = np.zeros((len(gram), shapes.shape[1]))
    directions[first : first + len(shapes)] = shapes
    # What is left of each direction once the rest of the model has answered it.
    efficient = directions - posterior.operator @ (gram @ directions)
    unit = max(errors.scale, 1e-300) * null.problem.weight_unit
    variance = unit * directions.T @ gram @ efficient
    largest = np.einsum("ki,ki->i", directions, gram @ directions).max(initial=0.0)
    sizes = np.full(len(variance), unit * largest)
    kept = independent(variance, sizes, SPANNED)[0]
    variance = variance[np.ix_(kept, kept)]
    by_cluster = None
    if inference.robust and kept:
        # The residuals' covariance takes the place of the model's, and the priors' part stays.
        along, noise = efficient[:, kept], replace(errors.noise, multiples=1.0)
        if noise.bias_reduced or noise.strata:
            by_cluster = null.clusters.under_null(noise, posterior.absorbed, along)
            seen = by_cluster.products + null.clusters.of_effects(noise, posterior.absorbed, along)
        else:
            seen = influence.score_covariance(noise, posterior.absorbed, along)
        variance = variance + seen - unit * along.T @ gram @ along
    used, whitening = independent(variance, sizes[kept], SPANNED)
    scores = whitening @ (influence.at.score[: len(gram)] @ directions)[kept][used]
    scores = by_cluster.as_normal(scores, whitening, used) if by_cluster else scores
    return partial(_z_of_constants, errors, inference.readout.levels[number][column]), scores


def _z_of_constants(errors: Inference, loads: Floats) -> float:
    spread = loads @ errors.constants_covariance @ loads
    return float(loads @ errors.fit.estimates.constants / np.sqrt(max(spread, 1e-300)))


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
