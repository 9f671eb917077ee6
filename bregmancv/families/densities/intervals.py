"""The log chance of an interval under any density, with its derivatives by central differences."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ...arrays import Flags, Floats
from ..base import LogProbability, ResponseFamily
from ..tails import LEAST_TAIL, log_far_tail

# Steps, in units of what one row can tell. Second differences need the longer, against rounding.
SHORT_STEP, LONG_STEP = 1e-4, 4e-3


def _log_tails(family: ResponseFamily, y: Floats, upper: Flags, predictors: Floats) -> Floats:
    """Return ``log P(Y > y)`` in the `upper` rows, and ``log P(Y <= y)`` in the others."""
    logs = np.full(len(y), -np.inf)
    for side in (False, True):
        if not len(rows := np.flatnonzero((upper == side) & np.isfinite(y))):
            continue
        values, eta = y[rows], predictors[:, rows]
        distribution = family.distribution_at(list(eta), np.ones(1), 1.0)
        tails = distribution.sf(values) if side else distribution.cdf(values)
        logs[rows] = np.log(tails)
        if (far := (tails < LEAST_TAIL) & family.is_inside(values)).any():
            # A count's own step belongs to the lower tail.
            own, weights = np.full((2, far.sum()), [[float(not side)], [1.0]])
            logs[rows[far]] = log_far_tail(
                family, side, values[far], own, weights, eta[:, far], 1.0
            )
    return logs


def _log_chances(family: ResponseFamily, low: Floats, high: Floats, predictors: Floats) -> Floats:
    """Subtract the tails on the side where they are small."""
    upper = np.isinf(high) | (low > family.range_of(0).mean(predictors[0]))
    larger, smaller = (
        _log_tails(family, np.where(upper, one, other), upper, predictors)
        for one, other in ((low, high), (high, low))
    )
    return larger + np.log(-np.expm1(smaller - larger))


@np.errstate(all="ignore")
def by_differences(
    family: ResponseFamily,
    low: Floats,
    high: Floats,
    predictors: Sequence[Floats],
    units: Sequence[Floats],
    curvature: bool,
) -> LogProbability:
    """Return ``log P(low < Y <= high)``. `units` has a usual change for each predictor."""
    size, count = len(predictors), len(low)
    centres, steps = (np.array(np.broadcast_arrays(low, *one)[1:]) for one in (predictors, units))
    steps *= LONG_STEP if curvature else SHORT_STEP
    crossed = list(combinations(range(size), 2)) if curvature else []
    moves = np.vstack([np.eye(size), *(np.eye(size)[[*pair]].sum(axis=0) for pair in crossed)])
    moves = np.vstack([np.zeros(size), moves, -moves])
    # All points are evaluated in one call, since each call of SciPy's has a cost of its own.
    moved = np.hstack(list(centres + moves[:, :, None] * steps))
    ends = (np.tile(end, len(moves)) for end in (low, high))
    logs, *others = _log_chances(family, *ends, moved).reshape(len(moves), count)  # type: ignore[call-arg]
    up, down = np.reshape(others, (2, -1, count))
    scores = list((up - down)[:size] / (2 * steps))
    if not curvature:
        return LogProbability(logs, scores, {})
    falls = 2 * logs - up - down
    pairs = {(a, a): falls[a] / steps[a] ** 2 for a in range(size)}
    for both, (a, b) in zip(falls[size:], crossed, strict=True):
        pairs[a, b] = (both - falls[a] - falls[b]) / (2 * steps[a] * steps[b])
    return LogProbability(logs, scores, pairs)
