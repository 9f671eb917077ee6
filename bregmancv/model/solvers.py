"""Solvers for a batch of concave problems at once. They know nothing of windows or rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, Ints, invert
from ..families.quasi import IMPOSSIBLE


@dataclass(frozen=True)
class Sums:
    """Half the local loss, its negative gradient and its curvature, for each window.

    Coefficients are ordered by power of the index, then by column.
    """

    loss: Floats
    score: Floats
    information: Floats
    # The information between the coefficients and any extra columns.
    cross: Floats | None = None


# Takes coefficients, and which problems of the batch they belong to.
Objective = Callable[[Floats, Ints], Sums]

NEWTON_ITERATIONS = 100
LOWER_BOUND_ITERATIONS = 5000
# Past this `variance` a fit is running off to infinity, and iterating further is a waste.
HOPELESS = 2000.0
LONGEST_STEP = 8.0
# After this many steps to impossible means, the maximum is on the edge of their range.
MOST_BUMPS = 20


@dataclass(frozen=True)
class Stopping:
    """When to stop: a step of under `tol` standard errors, if the dispersion is `noise`."""

    tol: float
    max_iter: int | None
    noise: float
    # For unitless links: per problem, the matrix whose trace against the inverse information
    # is the variance of the linear predictor, summed over directions.
    spread: Floats | None = None
    abandon: bool = False

    def variance(self, inverse: Floats, active: Ints | slice) -> Floats:
        """Return the variance of the linear predictor, summed over directions."""
        if self.spread is None:
            return np.ones(len(inverse))
        return np.abs(np.einsum("mij,mji->m", inverse, self.spread[active]))


@dataclass(frozen=True)
class Solution:
    """Where a solver ended. `failed` means that more iterations would not have helped."""

    coefficients: Floats
    inverse: Floats
    converged: Flags
    failed: Flags


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("mij,mj->mi", matrices, vectors)


def least_squares(objective: Objective, start: Floats) -> Solution:
    """Solve quadratic problems, for which one Newton step is exact."""
    sums = objective(start, np.arange(len(start)))
    inverse = invert(sums.information)
    done = np.ones(len(start), dtype=bool)
    return Solution(start + _times(inverse, sums.score), inverse, done, ~done)


def newton(objective: Objective, start: Floats, stopping: Stopping) -> Solution:
    """Run Newton's method, halving any step that lowers the likelihood."""
    count, size = start.shape
    point, step, inverse = start.copy(), np.zeros_like(start), np.zeros((count, size, size))
    loss, decrement = np.full(count, np.inf), np.full(count, np.inf)
    halvings, bumps, steps = np.zeros((3, count), dtype=int)
    converged, failed = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
    limit = stopping.max_iter or NEWTON_ITERATIONS
    active = np.arange(count)
    while len(active):
        sums = objective(point[active] + step[active], active)
        before = loss[active]
        # Any step passes for rounding error if it is halved often enough, and would do so forever.
        rounding = np.where(halvings[active] < 10, 1e-11, -1e-15)
        better = sums.loss <= before + rounding * (np.abs(before) + stopping.noise)
        if not better.all():
            worse = active[~better]
            step[worse] *= 0.5
            halvings[worse] += 1
            bumps[active] += sums.loss > 1e-100 * IMPOSSIBLE
            cornered = stopping.abandon & (bumps[worse] > MOST_BUMPS)
            stuck = worse[(halvings[worse] > 30) | cornered]
            converged[stuck] = decrement[stuck] < 1e-6
            failed[stuck], step[stuck] = ~converged[stuck], 0.0
        moved, score = active[better], sums.score[better]
        point[moved] += step[moved]
        loss[moved], halvings[moved] = sums.loss[better], 0
        inverse[moved] = current = invert(sums.information[better])
        direction = _times(current, score)
        gain = np.abs(np.einsum("mi,mi->m", direction, score)) / stopping.noise
        variance = stopping.variance(current, moved)
        converged[moved] = _settled(gain, decrement[moved], variance, stopping.tol)
        failed[moved] = loss[moved] > 1e-100 * IMPOSSIBLE
        if stopping.abandon:
            failed[moved] |= (variance > HOPELESS) & (steps[moved] > 1)
        if stopping.spread is not None:
            allowed = LONGEST_STEP + np.abs(point[moved]).max(axis=1)
            direction *= (allowed / np.maximum(np.abs(direction).max(axis=1), allowed))[:, None]
        step[moved], decrement[moved] = direction, gain
        steps[moved] += 1
        active = active[~(converged | failed)[active] & (steps[active] <= limit)]
    converged &= ~failed
    # A user's own low limit is not evidence against the window.
    failed |= ~converged & (limit >= NEWTON_ITERATIONS)
    return Solution(point + step * converged[:, None], inverse, converged, failed)


def _settled(gain: Floats, previous: Floats, variance: Floats, tol: float) -> Flags:
    """Accept a small step, unless steps are shrinking at the slow rate that marks separation."""
    small = gain * np.minimum(variance, 1.0) <= tol**2
    at_rounding = (gain < 1e-20) | ((gain < 1e-9) & (gain > 0.9 * previous))
    return (small & (gain < 0.2 * previous)) | at_rounding


def one_step(objective: Objective, start: Floats, stopping: Stopping) -> Solution:
    """Take a single Newton step. It has failed if it was longer than two standard errors."""
    sums = objective(start, np.arange(len(start)))
    inverse = invert(sums.information)
    step = _times(inverse, sums.score)
    close = np.einsum("mi,mi->m", step, sums.score) < 4 * stopping.noise * start.shape[1]
    close &= sums.loss < 1e-100 * IMPOSSIBLE
    return Solution(start + step * close[:, None], inverse, close, ~close)


def lower_bound(objective: Objective, start: Floats, bound: Floats, stopping: Stopping) -> Solution:
    """Run iteration (4.2), whose fixed curvature `bound` makes every step an improvement.

    Each step is pushed further along the previous one, which cuts the thousands of steps of the
    plain iteration to their square root. A push that lowers the likelihood is taken back.
    """
    count = len(start)
    metric, point, plain, trial = invert(bound), start.copy(), start.copy(), start.copy()
    loss, run = np.full(count, np.inf), np.zeros(count)
    inverse, converged = np.zeros_like(metric), np.zeros(count, dtype=bool)
    active = np.arange(count)
    for _ in range(1 + (stopping.max_iter or LOWER_BOUND_ITERATIONS)):
        sums = objective(trial[active], active)
        # By Lemma 1 a step with no push cannot lose, so only rounding could fault it.
        pays = (sums.loss <= loss[active] + 1e-14 * np.abs(sums.loss)) | (run[active] <= 1)
        moved, dropped, score = active[pays], active[~pays], sums.score[pays]
        point[moved], loss[moved] = trial[moved], sums.loss[pays]
        travelled = point[moved] + _times(metric[moved], score) - plain[moved]
        plain[moved] += travelled
        run[moved] = run[moved] * (np.einsum("mi,mi->m", travelled, score) > 0) + 1
        trial[moved] = plain[moved] + ((run[moved] - 1) / (run[moved] + 2))[:, None] * travelled
        trial[dropped], run[dropped] = plain[dropped], 0
        inverse[moved] = invert(sums.information[pays])
        left = np.einsum("mi,mi->m", _times(inverse[moved], score), score)
        converged[moved] = left <= stopping.noise * max(stopping.tol**2, 1e-20)
        active = active[~converged[active]]
        if not len(active):
            break
    return Solution(point, inverse, converged, np.zeros(count, dtype=bool))
