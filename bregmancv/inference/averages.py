"""Predictions averaged over the fitted rows, with some columns set, and their covariance.

Only the terms that read a set column move, and they are evaluated once for each cell: the rows
that agree in the other columns that those terms read. With many rows, a sample gives the
gradient. Its averages are then corrected by regression on a few that are found from all rows,
until the error that is left is a small part of each standard error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, chunks
from ..model.covariance import Covariance, Wanted
from ..model.fit import Fit
from ..model.problem import Problem
from .parts import Parts, whitened_loads
from .sampling import Inference
from .variances import checked_variances

# Every row is used up to this many rows, if there are at most this many predictions to average.
EXACT_ROWS, EXACT_PREDICTIONS = 100_000, 2_000_000
# A sample makes about this many predictions, within these limits on its rows.
SAMPLE_PREDICTIONS, FEWEST_ROWS, MOST_ROWS = 200_000, 3000, 30_000
# Sampling adds about (coefficients / rows) to a variance. A curve has several nodes for each.
ROWS_PER_COEFFICIENT, ROWS_PER_NODE = 50, 10
# The sampling error that is left in an estimate, in its standard errors.
TOLERANCE = 0.02
# Predictions made at once.
AT_ONCE = 125_000
# A difference this small beside what was subtracted is rounding error.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Side:
    """Some settings of columns, of which each row of the answer takes the one in `picks`."""

    picks: Ints
    # (rows, settings) -> the model on those fitted rows, under each of those settings in turn.
    replay: Callable[[Ints, Ints], Problem]


@dataclass(frozen=True)
class Question:
    """The average of one side, or of the first less the second."""

    sides: tuple[Side, ...]
    moving: Parts
    # The columns that moving terms read, and that a side leaves as they are.
    companions: tuple[Floats, ...]
    # Whether means are averaged, and not linear predictors.
    of_means: bool

    @property
    def cancels(self) -> bool:
        """Whether the terms that do not move drop out."""
        return len(self.sides) == 2 and not self.of_means


@dataclass(frozen=True)
class Averages:
    """The answers to a question, their covariance, and the extreme linear predictors met."""

    estimate: Floats
    covariance: Floats
    extremes: tuple[float, float]


@dataclass(frozen=True)
class _Pool:
    """Some rows with their shares of an average, their cells, and one fitted row of each cell."""

    problem: Problem
    shares: Floats
    cells: Ints
    examples: Ints
    # What the terms that do not move add to each row.
    rest: Floats


def cells_of(columns: list[Floats], count: int) -> tuple[Ints, Ints]:
    """Return each row's cell, and a row of each cell."""
    cells = np.zeros(count, dtype=np.intp)
    for column in columns:
        some = column[:: count // FEWEST_ROWS + 1]
        if 1.1 * len(pd.unique(some)) > len(some):
            return np.arange(count), np.arange(count)
        codes, distinct = pd.factorize(column)
        cells = pd.factorize(cells * len(distinct) + codes)[0] if cells.any() else codes
    examples = np.empty(cells.max() + 1, dtype=np.intp)
    examples[cells] = np.arange(count)
    return cells, examples


def _pool(fit: Fit, question: Question, sample: tuple[Ints, Floats] | None) -> _Pool:
    rows, weights = sample or (np.arange(fit.problem.count), fit.problem.weights)
    problem = fit.problem.take(rows) if sample else fit.problem
    columns = [column[rows] if sample else column for column in question.companions]
    cells, examples = cells_of(columns, len(rows))
    rest = np.zeros(len(rows))
    if not question.cancels:
        rest = fit.predictor[rows] - question.moving.predictor(fit, problem)
    return _Pool(problem, weights / weights.sum(), cells, rows[examples], rest)


def sample_rows(fit: Fit, question: Question, covariance: Covariance) -> tuple[Ints, Floats] | None:
    """Draw rows, with the weights that make them stand for all, unless all can be used."""
    problem, settings = fit.problem, sum(side.picks.max() + 1 for side in question.sides)
    free = len(problem.constants.columns) + sum(term.levels for term in problem.randoms)
    size = max(
        int(np.clip(SAMPLE_PREDICTIONS // settings, FEWEST_ROWS, MOST_ROWS)),
        ROWS_PER_COEFFICIENT * free + ROWS_PER_NODE * covariance.starts[-1],
    )
    if problem.count <= max(2 * size, min(EXACT_ROWS, EXACT_PREDICTIONS // settings)):
        return None
    # Favour the rows that would otherwise be missed: rare levels, far values and large means.
    needs = [problem.weights, fit.leverage]
    if question.of_means:
        needs.append(problem.weights * np.abs(problem.family.slope(fit.predictor)))
    chances = np.sum([need / (need.sum() + 1e-300) for need in needs], axis=0)
    ladder = np.cumsum(chances)
    draws = (np.arange(size) + np.random.default_rng(0).random(size)) * ladder[-1] / size
    rows = ladder.searchsorted(draws).clip(max=problem.count - 1)
    return rows, problem.weights[rows] / chances[rows]


def _summed(design_rows: Ints, values: Floats, size: int) -> Floats:
    """Add up `values` at their places, separately along the first axis of both."""
    places = design_rows.reshape(len(values), -1) + size * np.arange(len(values))[:, None]
    return np.bincount(places.ravel(), values.ravel(), size * len(values)).reshape(-1, size)


def _side(
    fit: Fit, question: Question, pool: _Pool, side: Side, covariance: Covariance
) -> tuple[Floats, Floats]:
    """Return each setting's linear predictor in each row, and the gradient of its average."""
    count, cells, problem = side.picks.max() + 1, len(pool.examples), fit.problem
    levels = sum(term.levels for term in problem.randoms)
    predictors = np.empty((count, len(pool.shares)))
    loads = np.zeros((count, len(covariance.matrix) + levels))
    still = question.moving.others(problem)
    designs = [] if question.cancels else still.designs(covariance, pool.problem)
    matrices = [(start, rows.matrix().T) for start, rows in designs]
    for part in chunks(count, AT_ONCE // len(pool.shares)):
        new = side.replay(pool.examples, np.arange(count)[part])
        moved = question.moving.predictor(fit, new).reshape(-1, cells)
        predictors[part] = predictor = moved[:, pool.cells] + pool.rest
        slopes = problem.family.slope(predictor) if question.of_means else 1.0
        pulls = np.broadcast_to(slopes * pool.shares, predictor.shape)
        for start, matrix in matrices:
            loads[part, start : start + matrix.shape[0]] = (matrix @ pulls.T).T
        by_cell = _summed(np.broadcast_to(pool.cells, pulls.shape), pulls, cells)
        for start, rows in question.moving.designs(covariance, new):
            values = rows.values.reshape(*by_cell.shape, -1) * by_cell[:, :, None]
            loads[part, start : start + rows.size] = _summed(rows.places, values, rows.size)
    return predictors, loads


def _from_all_rows(fit: Fit, question: Question, pool: _Pool, answer: int) -> float:
    """Return one of the answers exactly."""
    total = 0.0
    for sign, side in zip((1.0, -1.0), question.sides, strict=False):
        parts = (pool.examples[part] for part in chunks(len(pool.examples), AT_ONCE))
        news = (side.replay(rows, side.picks[[answer]]) for rows in parts)
        moved = np.concatenate([question.moving.predictor(fit, new) for new in news])
        for rows in chunks(len(pool.cells)):
            values = moved[pool.cells[rows]] + pool.rest[rows]
            values = fit.problem.family.mean(values) if question.of_means else values
            total += sign * float(values @ pool.shares[rows])
    return total


def corrected(
    values: Floats, shares: Floats, covariance: Floats, size: float, exact: Callable[[int], float]
) -> Floats:
    """Average a sample, then make the least certain answer `exact` and let the others follow.

    The `values` are differences of numbers of some `size`.
    """
    estimate = values @ shares
    allowed = TOLERANCE * np.sqrt(np.diag(covariance).clip(0.0)) + ROUNDING * size + 1e-150
    # Each estimate's sampling error is a sum of independent terms like these.
    deviations = (values - estimate[:, None]) * shares
    for step in range(len(estimate)):
        noise = np.einsum("an,an->a", deviations, deviations)
        worst = int(np.argmax(noise / allowed**2))
        if noise[worst] <= (allowed[worst] ** 2 if step else 0.0):
            break
        follows = deviations @ deviations[worst] / noise[worst]
        estimate = estimate + follows * (exact(worst) - estimate[worst])
        deviations -= np.outer(follows, deviations[worst])
    return estimate


def difference(sides: list[Floats]) -> Floats:
    """Subtract the second array, if there is one. Rows that differ only by rounding are zero."""
    if len(sides) == 1:
        return sides[0]
    gap = sides[0] - sides[1]
    return gap * (np.abs(gap).max(axis=1) > ROUNDING * np.abs(sides[0]).max(axis=1))[:, None]


def average(inference: Inference, question: Question, wanted: Wanted) -> Averages:
    """Answer a question. The curves will be read at the `wanted` points."""
    fit, covariance = inference.fit, inference.covariance(wanted)
    sample = sample_rows(fit, question, covariance)
    pool = _pool(fit, question, sample)
    transform = fit.problem.family.mean if question.of_means else np.asarray
    each, gradients, extremes = [], [], []
    for side in question.sides:
        predictors, loads = _side(fit, question, pool, side, covariance)
        each.append(transform(predictors)[side.picks])
        gradients.append(loads[side.picks])
        extremes += [predictors.min(), predictors.max()]
    values = difference(each)
    matrix = covariance.between(*whitened_loads(covariance, fit.problem, difference(gradients)))
    np.fill_diagonal(matrix, checked_variances(np.diag(matrix), covariance.matrix))
    estimate = values @ pool.shares
    if sample:
        whole = _pool(fit, question, None)
        exact = partial(_from_all_rows, fit, question, whole)
        estimate = corrected(values, pool.shares, matrix, np.abs(each[0]).max(), exact)
    return Averages(estimate, matrix, (min(extremes), max(extremes)))
