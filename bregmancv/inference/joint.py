"""The sampling errors of a fit with several linear predictors, and of any function of those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import cast

import numpy as np

from ..arrays import Floats, Ints, chunks, ones
from ..model.covariance import ROWS_AT_ONCE, Covariance, Noise, Wanted, grid_rows
from ..model.fit import Fit
from ..model.joint import JointProblem, predict_each
from ..model.levels import level_rows
from ..model.problem import Problem
from ..model.sparse import SparseRows, dense_rows, side_by_side
from ..model.terms import RandomTerm
from .averages import AT_ONCE, Averages, Question, Side, corrected, difference, sample_rows
from .population import POINTS, effect_variance
from .sampling import Inference
from .variances import checked_variances

# Takes the linear predictors to a value in each row, and its slope in each predictor that matters.
Quantity = Callable[[Sequence[Floats]], tuple[Floats, dict[int, Floats]]]


@dataclass(frozen=True, eq=False)
class JointInference(Inference):
    """Every parameter is among the coefficients, so there is no dispersion to estimate."""

    @cached_property
    def dispersion(self) -> float:
        """It is 1."""
        return 1.0

    @cached_property
    def pearson_residuals(self) -> Floats:
        """Residuals over the standard deviations of the rows' own distributions."""
        problem, predictors = cast(JointProblem, self.problem), predict_each(self.fit, self.problem)
        residuals = problem.response - problem.density.mean(predictors)
        return residuals * np.sqrt(problem.weights / problem.density.distribution(predictors).var())

    @cached_property
    def noise(self) -> Noise:
        """What `cov_type` assumes. Its `rows` are what each row's scores are multiplied by."""
        problem, rows = self.problem, ones(self.problem.count)
        if self.cov_type == "HC3":
            # The leverage is a sum over the predictors, and each score has lost its own part.
            each = self.fit.leverage / len(cast(JointProblem, problem).predictors)
            rows = 1 / (1 - each.clip(0.0, 0.99))
        if self.clustered:
            spare = max(problem.count - self.fit.edf, 1.0)
            rows = rows * np.sqrt((self.dof + 1) / self.dof * (problem.count - 1) / spare)
        return Noise(1.0, rows, self.robust, problem.groups if self.clustered else None, self.dof)


def gradients(
    covariance: Covariance, new: Problem, slopes: dict[int, Floats], rows: slice
) -> tuple[SparseRows, list[RandomTerm]]:
    """Return the gradient of a quantity in some rows, as a design and its random terms."""
    assert isinstance(new, JointProblem)
    count, block, parts, randoms = rows.stop - rows.start, new.constants, [], []
    centred = np.empty((len(block.names), count))
    for number, one in enumerate(new.predictors):
        slope = np.broadcast_to(slopes.get(number, 0.0), new.count)[rows]
        for grid, term in ((covariance.grids[n], new.terms[n]) for n in one.terms):
            points = tuple(index[rows] for index in term.indexes)
            parts.append(grid_rows(grid, points, slope * term.block.whitened(rows)))
        for place in one.constants:
            centred[place] = slope * (block.columns[place][rows] - block.basis.shift[place])
        for random in (new.randoms[n].take(rows) for n in one.randoms):
            randoms.append(replace(random, column=slope * random.loads))
    return side_by_side([*parts, dense_rows(block.basis.matrix @ centred)]), randoms


def row_variances(inference: Inference, new: Problem, slopes: dict[int, Floats]) -> Floats:
    """Return the variance of a quantity at each row of `new`, by the delta method."""
    covariance, found = inference.covariance(), np.empty(new.count)
    for rows in chunks(new.count, ROWS_AT_ONCE):
        found[rows] = covariance.variances(*gradients(covariance, new, slopes, rows))
    return checked_variances(found, covariance.matrix)


def _over_population(
    quantity: Quantity, fit: Fit, population: tuple[int, ...], new: Problem
) -> tuple[Floats, dict[int, Floats]]:
    """Return a quantity and its slopes, with the `population`'s effects integrated out."""
    spreads, level = {}, fit.estimates.level_covariance
    for number, one in enumerate(cast(JointProblem, new).predictors):
        if own := {n: new.randoms[n].column for n in one.randoms if n in population}:
            spreads[number] = np.sqrt(effect_variance(level, own))
    predictors = list(predict_each(fit, new))
    nodes, weights = np.polynomial.hermite_e.hermegauss(
        max(round(POINTS ** (1 / max(len(spreads), 1))), 3)
    )
    total, slopes = np.zeros(new.count), dict[int, Floats]()
    for places in product(range(len(nodes)), repeat=len(spreads)):
        shifted, weight = predictors.copy(), np.prod(weights[list(places)] / weights.sum())
        for (number, spread), place in zip(spreads.items(), places, strict=True):
            shifted[number] = predictors[number] + nodes[place] * spread
        value, own_slopes = quantity(shifted)
        total += weight * value
        slopes = {n: slopes.get(n, 0.0) + weight * slope for n, slope in own_slopes.items()}
    return total, slopes


def _side(
    covariance: Covariance,
    evaluate: Callable[[Problem], tuple[Floats, dict[int, Floats]]],
    side: Side,
    rows: Ints,
    shares: Floats,
) -> tuple[Floats, Floats]:
    """Return the quantity in some rows under each answer's setting, and its average's gradient."""
    from scipy.sparse import eye_array, hstack, kron

    values, loads, settings = [], [], np.arange(side.picks.max() + 1)
    for part in chunks(len(settings), AT_ONCE // len(rows)):
        new = side.replay(rows, settings[part])
        own, slopes = evaluate(new)
        values.append(own.reshape(-1, len(rows)))
        fixed, randoms = gradients(covariance, new, slopes, slice(0, new.count))
        designs = [fixed, level_rows(randoms)] if randoms else [fixed]
        averaging = kron(eye_array(len(values[-1])), shares[None], "csr")
        loads.append(hstack([averaging @ design.matrix() for design in designs]).toarray())
    return np.vstack(values)[side.picks], np.vstack(loads)[side.picks]


def average_of(
    quantity: Quantity, inference: Inference, question: Question, wanted: Wanted
) -> Averages:
    """Average a quantity over the fitted rows. Of many, a sample is corrected as `average`'s is."""
    fit, covariance, problem = inference.fit, inference.covariance(), inference.problem
    sample = sample_rows(fit, replace(question, of_means=False), covariance)
    rows, weights = sample or (np.arange(problem.count), problem.weights)
    shares = weights / weights.sum()
    evaluate = partial(_over_population, quantity, fit, question.population)
    each = [_side(covariance, evaluate, side, rows, shares) for side in question.sides]
    values, loads = (difference(list(one)) for one in zip(*each, strict=True))
    fixed, levels = np.hsplit(loads, [len(covariance.matrix)])
    matrix = covariance.between(fixed, levels)
    np.fill_diagonal(matrix, checked_variances(np.diag(matrix), covariance.matrix))

    def from_all_rows(answer: int) -> float:
        total = 0.0
        for sign, side in zip((1.0, -1.0), question.sides, strict=False):
            for part in chunks(problem.count, AT_ONCE):
                new = side.replay(np.arange(part.start, part.stop), side.picks[[answer]])
                total += sign * np.sum(evaluate(new)[0] * problem.weights[part])
        return float(total / problem.weights.sum())

    estimate = values @ shares
    if fit.unsampled is not None:
        # The average over all rows is known only to within the sample's own error.
        own = (fit.unsampled * problem.weights / problem.weights.sum())[rows]
        deviations = values - estimate[:, None]
        matrix += (deviations * shares * own) @ deviations.T
    if sample:
        estimate = corrected(values, shares, matrix, np.abs(each[0][0]).max(), from_all_rows)
    return Averages(estimate, matrix, (0.0, 0.0), inference.dof_of(covariance, fixed, levels))
