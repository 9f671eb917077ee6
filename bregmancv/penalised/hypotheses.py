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
from ..inference.tails import weighted_squares
from ..model.estimates import Prior
from .fit import PenalisedFit
from .scores import LEAST_LEFT, SPANNED, NullModel, less_intercepts, normal_scores, scale_dof

# Each further degree among the alternatives needs this many events.
EVENTS_PER_DEGREE = 5
# The prior standard deviation, across the range, of a line that is free under the null.
VAGUE = 100.0


def check_curves(inference: Inference, nulls: Sequence[str]) -> list[Verdict]:
    """Test every curve against some of "zero", "constant" and "linear"."""
    verdicts = []
    for number, term in enumerate(inference.problem.terms):
        for column in range(term.width):
            found: dict[str, tuple[Callable[[], float], Floats, float]] = {}
            for null in nulls:
                # A curve's level is among the constants, so one refit serves for zero too.
                held = "constant" if null == "zero" and term.kind.can_be_constant else null
                if held not in found:
                    found[held] = _components(inference, number, column, held)
                level, shape, dof = found[held]
                # A curve that averages to zero is zero if it is constant.
                with_level = null == "zero" and not inference.readout.centred[number][column]
                scores = np.append(level(), shape) if with_level else shape
                verdicts.append(Verdict(number, column, null, *weighted_squares(scores, dof)))
    return verdicts


def highest_degree(fit: PenalisedFit) -> int:
    """Return that of the alternatives, as far as the events can afford them."""
    return fit.influence.events // EVENTS_PER_DEGREE + 2


def _under_null(fit: PenalisedFit, number: int, column: int, null: str) -> PenalisedFit:
    """Refit with one curve constant, or straight."""
    block, problem = fit.design.blocks[number], fit.problem
    factor, spread = np.zeros((block.grid.size, 0)), VAGUE * fit.influence.unit_of(number)
    if block.term.kind.directions < len(block.term.indexes):
        spread /= block.term.indexes[-1].std() or np.abs(block.term.indexes[-1]).max()
    if lines := [spread * at / np.ptp(at) for at in block.term.kind.null_shapes(block.grid, null)]:
        factor = block.centred(np.column_stack(lines), slice(column, column + 1))
    plans = [list(plan) for plan in fit.estimates.plans]
    plans[number][column] = Prior(factor)
    if block.term.kind.by_rows:
        fit = fit.with_variances_under(tuple(map(tuple, plans)))
    terms, own = list(problem.terms), problem.terms[number].block
    if column == 0 and own.basis.intercept and own.basis.shift.any():
        # The intercept's curve is fitted at the other columns' means, and reported at their zeros.
        basis = replace(own.basis, shift=0 * own.basis.shift)
        terms[number] = replace(terms[number], block=replace(own, basis=basis))
        terms[number].set_summaries(problem.terms[number].summaries)
        problem = problem.derived(terms=tuple(terms))
    return fit.under_null(problem, tuple(map(tuple, plans)))


def _components(
    inference: Inference, number: int, column: int, held: str
) -> tuple[Callable[[], float], Floats, float]:
    """Return what finds the z of a curve's level, which can be slow; its shape's; and their dof."""
    null = _under_null(cast(PenalisedFit, inference.fit), number, column, held)
    block, influence = null.design.blocks[number], null.influence
    posterior, errors = (
        influence.posterior,
        replace(inference, fit=null, bias_reduced=inference.bias_reduced and inference.robust),
    )
    degree = highest_degree(null)
    shapes = block.term.kind.beyond(block.grid, block.term.summaries, degree, held)
    shapes = block.centred(shapes, slice(column, column + 1))
    gram, first = posterior.absorbed.gram, null.design.places[number].start + column * len(shapes)
    directions = np.zeros((len(gram), shapes.shape[1]))
    directions[first : first + len(shapes)] = shapes
    if block.term.kind.summed:
        directions = less_intercepts(null.problem, gram, directions)
    model = NullModel(posterior.absorbed, posterior.operator.dot, influence.at.score)
    # A product may have more functions than its index has values.
    least = LEAST_LEFT if block.term.kind.by_rows else SPANNED
    scores = normal_scores(null, replace(errors.noise, multiples=1.0), model, directions, least)[0]
    level = partial(_z_of_constants, errors, inference.readout.levels[number][column])
    return level, scores, scale_dof(inference, model, directions)


def _z_of_constants(errors: Inference, loads: Floats) -> float:
    spread = loads @ errors.constants_covariance @ loads
    return float(loads @ errors.fit.estimates.constants / np.sqrt(max(spread, 1e-300)))
