"""Means over a population of levels: the random effects are integrated out, not set to zero."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..model.covariance import Slopes
from ..model.problem import Problem
from ..model.terms import to_reported, written_loads
from ..quadrature import pruned_gauss_hermite
from .quantities import RowQuantity

# Under this standard deviation of one effect, these few are within 1e-6.
NARROW, FEW_POINTS = 1.2, 12
# A smaller variance would lose its derivative in rounding.
LEAST_VARIANCE = 1e-10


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
    if quantity.average is not None:
        return quantity.average(predictors, spreads)
    narrow = len(spreads) == 1 and max(map(np.max, spreads.values())) < NARROW
    rule = pruned_gauss_hermite(1, FEW_POINTS) if narrow else pruned_gauss_hermite(len(spreads))
    total, slopes, rates = np.zeros(count), dict[int, Floats](), dict[int, Floats]()
    for point, weight in zip(*rule, strict=True):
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
