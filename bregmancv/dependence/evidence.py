"""Two tests on a sequence of residuals: do neighbours share noise, and do the rows of a group?

Each compares differences at two distances, which a smooth error in the fit hardly changes. Each
asks for significance, for a material size, and for a shape that a curve would not give.
"""

import math

import numpy as np

from ..arrays import Flags, Floats, Ints

# In standard errors. A fit gets up to about twenty tests, and 0.2% of fits may raise an alarm.
SIGNIFICANT = 3.7
# With fewer rows or groups, dependence cannot be told from a curve.
FEWEST_ROWS = 50
FEWEST_GROUPS = 25

LAGS = (1, 2, 3, 4)
WINDOW = 2 * LAGS[-1] + 1
# Second differences at the longer lags must have this many times the variance of those at the
# first. AR(1) noise of 0.25 gives about this.
MATERIAL_RATIO = 1.3
# The standard error of that ratio's logarithm is this over sqrt(rows), for Gaussian noise.
# Skewed and heavy-tailed noise give less.
NULL_SPREAD = 1.5
# From lag 4 to lag 8 the variance may rise this many times as much as from lag 1 to lag 4. AR(1)
# noise gives less than a random walk's 4/3, and a smooth curve up to 15.
LATE_RISE = 2.5
# First differences at lag 8 may have this many times the variance of second differences at lag 2.
# A random walk gives 2, and a trend sampled at uneven steps gives 18.
MOST_TREND = 4.0
# A curve's trend is its slope over this many rows.
TREND_ROWS = 12

# The least correlation within groups that is worth a warning.
MATERIAL_CORRELATION = 0.2
# Differences of means are capped at this many times their mean size, so that no outlier decides.
CAP = 4.0
# The median of a squared standard normal.
MEDIAN_SQUARE = 0.455


def with_wiggles(residuals: Floats, slopes: Floats, index: Floats, curve: Floats) -> Floats:
    """Put back what a curve does beyond its local trend: it may have absorbed the dependence."""
    lag, steps = TREND_ROWS, len(index) - 1
    span, trends = index[lag:] - index[:-lag], np.zeros(steps + lag + 1)
    np.divide(curve[lag:] - curve[:-lag], span, out=trends[lag : steps + 1], where=span > 0)
    # The gentler of the slopes before and after a step, so that a jump is not smeared.
    before, after = trends[:steps], trends[lag + 1 :]
    trend = np.minimum(np.maximum(before, np.minimum(after, 0)), np.maximum(after, 0))
    wiggles = curve[1:] - curve[:-1] - trend * (index[1:] - index[:-1])
    restored = residuals.astype(float)
    restored[1:] += (wiggles * (slopes[1:] + slopes[:-1])).cumsum() / 2
    return restored


def serial_ratio(values: Floats, response: Floats, floor: float) -> tuple[float, float] | None:
    """If neighbours share noise, return how much more distant rows differ, and the z-score.

    Second differences are measured against the variance of their window of rows. That does not
    depend on the order within the window, so every lag has the same mean under any distribution.
    Noise under `floor` is rounding, or the error of a fit to data without noise.
    """
    edge, length = LAGS[-1], len(values) - WINDOW + 1
    windows = np.empty((WINDOW, length))
    for place, row in enumerate(windows):
        row[:] = values[place : place + length]
    windows -= values[edge:-edge]
    variance = np.einsum("ij,ij->j", windows, windows) - windows.sum(axis=0) ** 2 / WINDOW
    variance /= WINDOW - 1
    # The median keeps a window that is quiet by chance from counting for too much.
    median = np.partition(variance, length // 2)[length // 2]
    squares = (windows[edge + 1 :] + windows[edge - 1 :: -1]) ** 2 / (3 * (variance + median))
    # Where the response never changes, as among zeros, the residuals only trace the fit.
    changes = np.concatenate(([False], response[1:] != response[:-1])).cumsum()
    squares[:, ~(variance > floor * floor) | (changes[WINDOW - 1 :] == changes[:length])] = 1.0
    near, *others = squares.sum(axis=1).tolist()
    far = sum(others) / len(others)
    if not far > MATERIAL_RATIO * near > 0:
        return None
    score = math.log(far / near) * math.sqrt(length) / NULL_SPREAD
    return (far / near, score) if score > SIGNIFICANT and _levels_off(values) else None


def _levels_off(values: Floats) -> bool:
    """Tell noise from a curve or a trend, whose differences grow ever faster with the lag."""

    def second(lag: int) -> float:
        return np.abs(values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag]).mean() ** 2

    drift = np.median((values[8:] - values[:-8]) ** 2)
    bend = np.median((values[4:] - 2 * values[2:-2] + values[:-4]) ** 2)
    bounded = second(8) - second(4) < LATE_RISE * (second(4) - second(1))
    return bool(bounded and drift < MOST_TREND * bend)


def group_correlation(values: Floats, same: Flags, floor: float) -> tuple[float, float] | None:
    """If the rows of a group share noise, return their correlation and the z-score.

    Groups are runs: `same` flags the rows that are in the group of the next. This is an analysis
    of variance in which each group's mean is compared with the next group's.
    """
    if np.count_nonzero(same) < FEWEST_GROUPS:
        return None
    starts, sizes = runs_of(same)
    repeated = sizes > 1
    count = np.count_nonzero(repeated)
    if count < FEWEST_GROUPS:
        return None
    means = np.add.reduceat(values, starts) / sizes
    deviations = values - means.repeat(sizes)
    variances = np.add.reduceat(deviations**2, starts)[repeated] / (sizes[repeated] - 1)
    means, sizes = means[repeated], sizes[repeated]
    steps, strides = np.abs(means[1:] - means[:-1]), np.abs(means[2:] - means[:-2])
    unit = steps.sum() / len(steps)
    if not floor < unit < np.inf:
        return None
    # Where the differences of means are capped, so is the noise that they are compared with.
    between = np.minimum(steps / unit, CAP) ** 2 / 2
    chance = np.minimum(variances / sizes / unit**2, CAP**2)
    seen, expected = between.sum() / len(between), chance.sum() / count
    shared = seen - expected
    correlation = shared / (shared + chance @ sizes / count)
    if not correlation > MATERIAL_CORRELATION:
        return None
    # A few jumps in a curve can give that much, so it must hold for the median step too.
    typical = np.median(between) / MEDIAN_SQUARE - expected
    if typical < MATERIAL_CORRELATION * (typical + chance @ sizes / count):
        return None
    # Over two steps a smooth curve moves twice as far; groups' own noise moves no further.
    if np.mean(np.minimum(strides / unit, 2 * CAP) ** 2) / 2 - seen > shared:
        return None
    # Rows that are exact copies leave no noise to compare with.
    expected = max(expected, seen / len(values))
    influence = between / seen - (chance[1:] + chance[:-1]) / (2 * expected)
    # Neighbouring differences share a group, which adds a half to the variance.
    variance = max(1.5 * influence.var(), 3 + 2 * np.mean(1 / (sizes - 1))) / count
    score = math.log(seen / expected) / math.sqrt(variance)
    return (float(correlation), score) if score > SIGNIFICANT else None


def runs_of(same: Flags) -> tuple[Ints, Ints]:
    """Return where runs start and their lengths, given which rows are like the next."""
    edges = np.flatnonzero(np.concatenate(([True], ~same, [True])))
    return edges[:-1], edges[1:] - edges[:-1]
