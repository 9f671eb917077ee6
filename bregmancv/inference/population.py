"""Means over a population of levels: the random effects are integrated out, not set to zero."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from ..arrays import Floats, chunks
from ..model.covariance import Slopes
from ..model.problem import Problem
from ..model.terms import to_reported, written_loads
from .quantities import RowQuantity

# Gauss-Hermite points in all. A logistic mean is within 0.0004 up to a standard deviation of 5.
POINTS = 40
# Under this standard deviation of one effect, these few are within 1e-6.
NARROW, FEW_POINTS = 1.2, 12
# With their opposites, these give a multinomial's probability to about 0.002.
SOBOL_POINTS = 128
# Rows times points that are held at once, and the largest effect that is not clipped.
AT_ONCE, LARGEST = 50_000, 100.0
# A smaller variance would lose its derivative in rounding.
LEAST_VARIANCE = 1e-10


@cache
def _hermite(dimensions: int, points: int = POINTS) -> tuple[Floats, Floats]:
    """Return the (points, dimensions) nodes and the weights of a product of Gauss-Hermite rules."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(max(round(points ** (1 / dimensions)), 3))
    places = np.array(list(product(range(len(nodes)), repeat=dimensions)))
    masses = (weights / weights.sum())[places].prod(axis=1)
    kept = masses > 1e-13 / weights.sum()
    return nodes[places[kept]], masses[kept]


@cache
def _sobol(dimensions: int) -> tuple[Floats, Floats]:
    """Return Sobol's points and their opposites, scaled to have the identity for covariance."""
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol

    count = max(SOBOL_POINTS, 2 ** int(np.ceil(np.log2(4 * dimensions))))
    half = ndtri(Sobol(dimensions, seed=0).random(count))
    sizes, axes = np.linalg.eigh(half.T @ half / count)
    half = half @ (axes / np.sqrt(sizes)) @ axes.T
    return np.vstack([half, -half]), np.full(2 * count, 0.5 / count)


def integrated(
    quantity: RowQuantity, predictors: Sequence[Floats], variances: Mapping[int, Floats]
) -> tuple[Floats, Slopes, Slopes]:
    """Average a quantity and its slopes over normal effects, each in one of the predictors.

    Last comes the average's derivative in each variance. With the effect ``s z``, that is the
    average of ``z slope / 2 s``.
    """
    count = max(map(len, predictors))
    # A further predictor with one value costs its special functions only once.
    predictors = [predictors[0], *(eta if np.ptp(eta) else eta[:1] for eta in predictors[1:])]
    if not variances:
        value, slopes = quantity.evaluate(predictors)
        return np.broadcast_to(value, count), slopes, {}
    spreads = {number: np.sqrt(one.clip(LEAST_VARIANCE)) for number, one in variances.items()}
    if quantity.softmax is not None:
        return _softmax_average(quantity.softmax, predictors, spreads)
    narrow = len(spreads) == 1 and max(map(np.max, spreads.values())) < NARROW
    total, slopes, rates = np.zeros(count), dict[int, Floats](), dict[int, Floats]()
    for point, weight in zip(
        *_hermite(len(spreads), FEW_POINTS if narrow else POINTS), strict=True
    ):
        nodes, moved = dict(zip(spreads, point, strict=True)), list(predictors)
        for number, node in nodes.items():
            moved[number] = predictors[number] + node * spreads[number]
        value, at_point = quantity.evaluate(moved)
        total = total + weight * value
        for number, slope in at_point.items():
            slopes[number] = slopes.get(number, 0.0) + weight * slope
            if number in nodes:
                rates[number] = rates.get(number, 0.0) + weight * nodes[number] * slope
    return total, slopes, {number: rate / (2 * spreads[number]) for number, rate in rates.items()}


def _softmax_average(
    level: int, predictors: Sequence[Floats], deviations: Mapping[int, Floats]
) -> tuple[Floats, Slopes, Slopes]:
    """Do as `integrated` does for a multinomial's probability p, by products of matrices.

    With ``a = exp(predictor)`` and ``b = exp(effect)``, class j has ``p_j = a_j b_j / sum(a b)``.
    In its predictor, p has the slope ``p ([j = level] - p_j)``, and that times ``1 - 2 p_j`` for
    its second derivative, which is twice that in the variance.
    """
    logs = np.array(np.broadcast_arrays(0.0, *predictors)).T
    odds, classes = np.exp(logs - logs.max(axis=1, keepdims=True)), [n + 1 for n in deviations]
    spreads = np.array(np.broadcast_arrays(*deviations.values())).T
    # Gauss and Hermite's points would grow exponentially with the classes.
    nodes, weights = (_hermite if len(classes) < 3 else _sobol)(len(classes))
    # The averages of p, of p p_j, and of p p_j^2.
    value, (once, twice) = np.empty(len(odds)), np.empty((2, *odds.shape))

    def factors(spread: Floats) -> Floats:
        found = np.ones((len(spread), odds.shape[1], len(nodes)))
        found[:, classes] = np.exp((spread[:, :, None] * nodes.T).clip(-LARGEST, LARGEST))
        return found

    def times(rows: Floats, matrices: Floats) -> Floats:
        return rows @ matrices[0] if len(matrices) == 1 else (rows[:, None] @ matrices)[:, 0]

    shared = factors(spreads) if len(spreads) == 1 else None
    for rows in chunks(len(odds), AT_ONCE // len(nodes)):
        a, b = odds[rows], factors(spreads[rows]) if shared is None else shared
        shares = 1 / times(a, b)
        chances = shares * (weights * b[:, level])
        value[rows] = a[:, level] * chances.sum(axis=1)
        chances *= shares
        once[rows] = a[:, [level]] * a * times(chances, b.swapaxes(1, 2))
        chances *= shares
        twice[rows] = a[:, [level]] * a**2 * times(chances, b.swapaxes(1, 2) ** 2)
    slopes = {n: (n + 1 == level) * value - once[:, n + 1] for n in range(len(predictors))}

    def rate(n: int) -> Floats:
        return slopes[n] / 2 - (n + 1 == level) * once[:, level] + twice[:, n + 1]

    return value, slopes, {n: rate(n) for n in deviations}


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
    if not columns:
        return np.zeros(1)
    loads = np.array(
        np.broadcast_arrays(*(np.ones(1) if z is None else z for z in columns.values()))
    )
    return (covariance[np.ix_([*columns], [*columns])] @ loads * loads).sum(axis=0)
