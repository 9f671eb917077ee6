"""Means over a population of levels: the random effects are integrated out, not set to zero."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from ..arrays import Floats
from ..model.covariance import Slopes
from ..model.problem import Problem
from ..model.terms import to_reported, written_loads
from .quantities import Function

# Gauss-Hermite points in all. A logistic mean is within 0.0004 up to a standard deviation of 5.
POINTS = 40
# Of a difference, on a link with no units.
STEP = 1e-4


@cache
def _rule(dimensions: int) -> list[tuple[Floats, float]]:
    """List the points and weights of a Gauss-Hermite rule, but for those that weigh nothing."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(max(round(POINTS ** (1 / dimensions)), 3))
    places = (list(at) for at in product(range(len(nodes)), repeat=dimensions))
    rule = ((nodes[at], float(np.prod(weights[at] / weights.sum()))) for at in places)
    return [(point, weight) for point, weight in rule if weight > 1e-13 / weights.sum()]


def integrated(
    function: Function, predictors: Sequence[Floats], variances: Mapping[int, Floats]
) -> tuple[Floats, Slopes]:
    """Average a function and its slopes over normal effects, each in one of the predictors."""
    if not variances:
        return function(predictors)
    spreads = {number: np.sqrt(variance) for number, variance in variances.items()}
    total, slopes = np.zeros(1), dict[int, Floats]()
    for point, weight in _rule(len(spreads)):
        moved = list(predictors)
        for (number, spread), node in zip(spreads.items(), point, strict=True):
            moved[number] = predictors[number] + node * spread
        value, at_point = function(moved)
        total = total + weight * value
        slopes = {n: slopes.get(n, 0.0) + weight * slope for n, slope in at_point.items()}
    return total, slopes


def unseen(problem: Problem, terms: Sequence[int]) -> Problem:
    """Give every row a new level of some random terms, whose effect is then not predicted."""
    if not terms:
        return problem
    codes = np.broadcast_to(-1, problem.count)
    randoms = [
        replace(one, codes=codes) if n in terms else one for n, one in enumerate(problem.randoms)
    ]
    for block in split_blocks(problem, terms):
        # The terms are named by the formula's columns, of which the fitted ones are mixes.
        own = [problem.randoms[n] for n in block]
        loads = written_loads(own) * np.array([[n not in terms] for n in block])
        for number, term, column in zip(block, own, to_reported(own).T @ loads, strict=True):
            randoms[number] = replace(term, column=column)
    return replace(problem, randoms=tuple(randoms))


def split_blocks(problem: Problem, terms: Sequence[int]) -> list[range]:
    """List the blocks that are fitted on mixed columns, of which only some are among `terms`."""
    mixed = (own for own in problem.random_blocks if any(problem.randoms[n].shifts for n in own))
    return [block for block in mixed if 0 < len({*block} & {*terms}) < len(block)]


def effect_variance(covariance: Floats, columns: Mapping[int, Floats | None]) -> Floats:
    """Return ``z' D z``, given the columns of some random terms. None is a column of ones."""
    loads = {term: 1.0 if column is None else column for term, column in columns.items()}
    products = (covariance[a, b] * loads[a] * loads[b] for a in loads for b in loads)
    return sum(products, np.zeros(1))


def by_variance(
    function: Function,
    predictors: Sequence[Floats],
    variances: Mapping[int, Floats],
    slopes: Slopes,
) -> dict[int, Floats]:
    """Return the derivative of `integrated` in each variance: half that of its `slopes`."""
    rates = {}
    for number in variances.keys() & slopes.keys():
        moved = [eta + STEP * (n == number) for n, eta in enumerate(predictors)]
        rates[number] = (integrated(function, moved, variances)[1][number] - slopes[number]) / (
            2 * STEP
        )
    return rates
