"""A quantity averaged over some rows, with some columns set, and their covariance.

Only the terms that read a set column move, and they are evaluated once for each cell: the rows
that agree in the other columns that those terms read. With many rows, a sample gives the
gradient. Its averages are then corrected by regression on a few that are found from all rows,
until the error that is left is a small part of each standard error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, chunks, predictors_at
from ..families.base import ResponseFamily
from ..model.covariance import Covariance, Wanted
from ..model.equation import Equation
from ..model.problem import Problem
from .errors import Errors
from .parts import Parts, whitened_loads
from .population import FEW_POINTS, effect_variance, integrated, unseen
from .quantities import RowQuantity
from .variances import checked_variances

# Every row is used up to this many rows, if there are at most this many predictions to average.
EXACT_ROWS, EXACT_PREDICTIONS = 100_000, 2_000_000
# A sample makes about this many predictions, within these limits on its rows.
SAMPLE_PREDICTIONS, FEWEST_ROWS, MOST_ROWS = 200_000, 3000, 30_000
# Sampling adds about (coefficients / rows) to a variance. A curve has several nodes for each.
ROWS_PER_COEFFICIENT, ROWS_PER_NODE = 50, 10
# The sampling error that is left in an estimate, in its standard errors.
TOLERANCE = 0.02
# Predictions made at once, if each reads about this many coefficients.
AT_ONCE, USUAL_ENTRIES = 125_000, 16
# A difference this small beside what was subtracted is rounding error.
ROUNDING = 1e-12


@dataclass(frozen=True)
class AveragedRows:
    """The rows that an average runs over, with their weights and their linear predictors."""

    problem: Problem
    predictors: list[Floats]
    # For fitted rows, what finds their leverages.
    leverage: Callable[[], Floats] | None = None
    # If they are a sample of those fitted, each one's finite population correction.
    unsampled: Floats | None = None

    def take(self, rows: Ints) -> "AveragedRows":
        """Keep some rows."""
        leverage = self.leverage
        return AveragedRows(
            self.problem.take(rows),
            predictors_at(self.predictors, rows),
            leverage and (lambda: leverage()[rows]),
            None if self.unsampled is None else self.unsampled[rows],
        )


@dataclass(frozen=True)
class Side:
    """Some settings of columns, of which each row of the answer takes the one in `picks`."""

    picks: Ints
    # (rows, settings) -> the model on those rows, under each of those settings in turn.
    replay: Callable[[Ints, Ints], Problem]


@dataclass(frozen=True)
class Question:
    """The average of one side, or of the first less the second."""

    rows: AveragedRows
    sides: tuple[Side, ...]
    moving: Parts
    # The columns that moving terms read, and that a side leaves as they are.
    companions: tuple[Floats, ...]
    quantity: RowQuantity
    # The random terms whose levels are a sample, so that the answer is about their population.
    population: tuple[int, ...] = ()

    @property
    def cancels(self) -> bool:
        """Whether the terms that do not move drop out."""
        return len(self.sides) == 2 and self.quantity.is_linear


@dataclass(frozen=True)
class Averages:
    """The answers to a question, with their covariance and degrees of freedom."""

    estimate: Floats
    covariance: Floats
    dof: Floats
    # The least and greatest linear predictors of the location that were met.
    extremes: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class _Pool:
    """Some rows with their shares of an average, their cells, and one row of each cell."""

    problem: Problem
    shares: Floats
    cells: Ints
    examples: Ints
    # What the terms that do not move add to each row, in each linear predictor.
    rest: list[Floats]


def cells_of(columns: list[Floats], count: int) -> tuple[Ints, Ints]:
    """Return each row's cell, and a row of each cell."""
    cells = np.zeros(count, dtype=np.intp)
    for column in columns:
        some = column[:: count // FEWEST_ROWS + 1]
        if 1.1 * len(pd.unique(some)) > len(some):
            return np.arange(count), np.arange(count)
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        cells = pd.factorize(cells * len(distinct) + codes)[0] if cells.any() else codes
    examples = np.empty(cells.max() + 1, dtype=np.intp)
    examples[cells] = np.arange(count)
    return cells, examples


def _pool(fit: Equation, question: Question, sample: tuple[Ints, Floats] | None) -> _Pool:
    problem = question.rows.problem
    rows, weights = sample or (np.arange(problem.count), problem.weights)
    problem = problem.take(rows) if sample else problem
    columns = [column[rows] if sample else column for column in question.companions]
    cells, examples = cells_of(columns, len(rows))
    rest = [np.zeros(len(rows))] * len(problem.predictors)
    if not question.cancels:
        moving = question.moving
        gone = replace(moving, randoms=tuple(sorted({*moving.randoms, *question.population})))
        pairs = zip(
            predictors_at(question.rows.predictors, rows),
            gone.predictors(fit, problem),
            strict=True,
        )
        rest = [whole - part for whole, part in pairs]
    problem = unseen(problem, question.population)
    return _Pool(problem, weights / weights.sum(), cells, rows[examples], rest)


def _effort(question: Question, covariance: Covariance) -> int:
    """Return about how many usual predictions one costs. A product term reads its whole basis."""
    terms = question.rows.problem.terms
    dense = (n for n in question.moving.terms if terms[n].kind.by_rows)
    entries = sum(terms[n].width * covariance.grids[n].size for n in dense)
    return max(entries // USUAL_ENTRIES, 1) if question.companions else 1


def _sample_rows(question: Question, covariance: Covariance) -> tuple[Ints, Floats] | None:
    """Draw rows, with the weights that make them stand for all, unless all can be used."""
    problem, leverage = question.rows.problem, question.rows.leverage
    settings = sum(side.picks.max() + 1 for side in question.sides) * _effort(question, covariance)
    if question.population and not question.quantity.is_linear:
        # Each prediction is then an integral.
        settings *= FEW_POINTS
    free = len(problem.constants.columns) + sum(term.levels for term in problem.randoms)
    size = max(
        int(np.clip(SAMPLE_PREDICTIONS // settings, FEWEST_ROWS, MOST_ROWS)),
        ROWS_PER_COEFFICIENT * free + ROWS_PER_NODE * covariance.starts[-1],
    )
    if problem.count <= max(2 * size, min(EXACT_ROWS, EXACT_PREDICTIONS // settings)):
        return None
    # Favour the rows that would otherwise be missed: rare levels, far values and large means.
    needs = [problem.weights, leverage() if leverage else problem.weights]
    if (number := question.quantity.predictor) is not None and not question.quantity.is_linear:
        slopes = question.quantity.scale.slope(question.rows.predictors[number])
        needs.append(problem.weights * np.abs(slopes))
    chances = np.sum([need / (need.sum() + 1e-300) for need in needs], axis=0)
    ladder = np.cumsum(chances)
    draws = (np.arange(size) + np.random.default_rng(0).random(size)) * ladder[-1] / size
    rows = ladder.searchsorted(draws).clip(max=problem.count - 1)
    return rows, problem.weights[rows] / chances[rows]


def _summed(design_rows: Ints, values: Floats, size: int) -> Floats:
    """Add up `values` at their places, separately along the first axis of both."""
    places = design_rows.reshape(len(values), -1) + size * np.arange(len(values))[:, None]
    return np.bincount(places.ravel(), values.ravel(), size * len(values)).reshape(-1, size)


def _variances(matrix: Floats, question: Question, pool: _Pool, new: Problem) -> dict[int, Floats]:
    """Return ``z' matrix z`` over the population's terms, for each predictor that has some.

    Rows run within settings. On a link with units, nothing is integrated out.
    """
    settings, variances = max(new.count // len(pool.examples), 1), {}
    for number, predictor in enumerate(() if question.quantity.is_linear else new.predictors):
        own = [term for term in question.population if term in predictor.randoms]
        if not own or new.family.parameters[number].has_units:
            continue
        if set(own).isdisjoint(question.moving.randoms):
            found = effect_variance(matrix, {n: pool.problem.randoms[n].column for n in own})
            variances[number] = np.tile(found, settings) if len(found) > 1 else found
            continue
        columns = {}
        for term in own:
            moves = term in question.moving.randoms
            column = (new if moves else pool.problem).randoms[term].column
            if column is not None:
                column = _by_row(column, pool) if moves else np.tile(column, settings)
            columns[term] = column
        variances[number] = effect_variance(matrix, columns)
    return variances


def _by_row(by_cell: Floats, pool: _Pool) -> Floats:
    """Give each row the value of its cell, under each setting in turn."""
    return by_cell.reshape(-1, len(pool.examples))[:, pool.cells].ravel()


def _predictors(moved: list[Floats], pool: _Pool, family: ResponseFamily) -> list[Floats]:
    """Add what moves in each cell to the rest. A parameter that has no terms keeps one value."""
    each = zip(moved, pool.rest, family.parameters, strict=True)
    return [
        (part.reshape(-1, len(pool.examples))[:, pool.cells] + rest).ravel()
        if parameter.takes_terms
        else rest[:1]
        for part, rest, parameter in each
    ]


def _side(
    errors: Errors, question: Question, pool: _Pool, side: Side, covariance: Covariance
) -> tuple[Floats, Floats, tuple[float, float]]:
    """Return each setting's value in each row, the gradient of its average, and the extremes.

    The gradient ends with the changes that one standard error of the effects' variances makes.
    """
    fit, problem = errors.fit, errors.problem
    level = errors.scale * fit.estimates.level_covariance
    changes = covariance.random.changes if covariance.random else ()
    count, cells, shares = side.picks.max() + 1, len(pool.examples), pool.shares
    size = len(covariance.matrix) + sum(term.levels for term in problem.randoms)
    values, loads = np.empty((count, len(shares))), np.zeros((count, size + len(changes)))
    still, extremes = question.moving.others(problem), []
    designs = (
        [] if question.cancels else still.within(parts).designs(covariance, pool.problem)
        for parts in problem.predictors
    )
    matrices = [[(start, rows.matrix().T) for start, rows in own] for own in designs]
    for part in chunks(count, AT_ONCE // (len(shares) * _effort(question, covariance))):
        new, shape = side.replay(pool.examples, np.arange(count)[part]), values[part].shape
        predictors = _predictors(question.moving.predictors(fit, new), pool, problem.family)
        extremes += [predictors[0].min(), predictors[0].max()]
        variances = _variances(level, question, pool, new)
        value, slopes, rates = integrated(question.quantity, predictors, variances)
        values[part] = value.reshape(shape)
        for place, change in enumerate(changes if rates else (), start=size):
            moved = _variances(change, question, pool, new)
            rises = sum((rates[n] * moved[n] for n in rates), np.zeros(len(value)))
            loads[part, place] = rises.reshape(shape) @ shares
        for number, slope in slopes.items():
            pulls = np.broadcast_to(slope, value.shape).reshape(shape) * shares
            for start, matrix in matrices[number]:
                loads[part, start : start + matrix.shape[0]] = (matrix @ pulls.T).T
            by_cell = _summed(np.broadcast_to(pool.cells, shape), pulls, cells)
            for start, rows in question.moving.within(problem.predictors[number]).designs(
                covariance, new
            ):
                entries = rows.values.reshape(*by_cell.shape, -1) * by_cell[:, :, None]
                loads[part, start : start + rows.size] = _summed(rows.places, entries, rows.size)
    return values[side.picks], loads[side.picks], (min(extremes), max(extremes))


def _from_all_rows(errors: Errors, question: Question, pool: _Pool, answer: int) -> float:
    """Return one of the answers exactly."""
    total, fit, level = 0.0, errors.fit, errors.scale * errors.fit.estimates.level_covariance
    for sign, side in zip((1.0, -1.0), question.sides, strict=False):
        parts = (pool.examples[part] for part in chunks(len(pool.examples), AT_ONCE))
        news = [side.replay(rows, side.picks[[answer]]) for rows in parts]
        each = zip(*(question.moving.predictors(fit, new) for new in news), strict=True)
        predictors = _predictors(list(map(np.concatenate, each)), pool, fit.problem.family)
        variances = _variances(level, question, pool, _joined_slopes(news))
        values = integrated(question.quantity, predictors, variances)[0]
        total += sign * float(values @ pool.shares)
    return total


def _joined_slopes(parts: list[Problem]) -> Problem:
    """Return the first of some problems, with the random terms' columns of them all."""
    randoms = (
        each[0]
        if each[0].column is None
        else replace(each[0], column=np.concatenate([one.column for one in each]))
        for each in zip(*(part.randoms for part in parts), strict=True)
    )
    return replace(parts[0], randoms=tuple(randoms))


def _corrected(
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


def _difference(sides: list[Floats]) -> Floats:
    """Subtract the second array, if there is one. Rows that differ only by rounding are zero."""
    if len(sides) == 1:
        return sides[0]
    gap = sides[0] - sides[1]
    return gap * (np.abs(gap).max(axis=1) > ROUNDING * np.abs(sides[0]).max(axis=1))[:, None]


def average(inference: Errors, question: Question, wanted: Wanted) -> Averages:
    """Answer a question. The curves will be read at the `wanted` points."""
    fit, covariance = inference.fit, inference.covariance(wanted)
    sample = _sample_rows(question, covariance)
    pool = _pool(fit, question, sample)
    sides = (_side(inference, question, pool, side, covariance) for side in question.sides)
    each, gradients, extremes = zip(*sides, strict=True)
    values, size = _difference(list(each)), len(covariance.matrix)
    size += sum(term.levels for term in fit.problem.randoms)
    gradient, by_variances = np.hsplit(_difference(list(gradients)), [size])
    loads = whitened_loads(covariance, fit.problem, gradient)
    matrix = covariance.between(*loads) + by_variances @ by_variances.T
    if by_variances.size and covariance.random and covariance.random.shifts is not None:
        shared = loads[0] @ covariance.random.shifts @ by_variances.T
        matrix += shared + shared.T
    np.fill_diagonal(matrix, checked_variances(np.diag(matrix), covariance.matrix))
    estimate = values @ pool.shares
    if (unsampled := question.rows.unsampled) is not None:
        # The average over all rows is known only to within the sample's own error.
        weights = question.rows.problem.weights
        own = unsampled * weights / weights.sum()
        deviations = values - estimate[:, None]
        matrix += (deviations * pool.shares * (own[sample[0]] if sample else own)) @ deviations.T
    if sample:
        whole = _pool(fit, question, None)
        exact = partial(_from_all_rows, inference, question, whole)
        estimate = _corrected(values, pool.shares, matrix, np.abs(each[0]).max(), exact)
    dof = inference.dof_of(covariance, *loads)
    return Averages(estimate, matrix, dof, (np.min(extremes), np.max(extremes)))
