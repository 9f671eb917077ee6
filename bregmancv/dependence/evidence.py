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

# Rows are compared at lags from 1 to this.
LAST_LAG = 4
WINDOW = 2 * LAST_LAG + 1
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
MOST_TREND = 4.4
# The evidence may not come from one stretch, as a curve's sharpest does. Without the part that
# gives most, of this many, the z-score must still be this.
PARTS, ELSEWHERE = 4, 2.2
# The full test is skipped unless second differences at lag 3 outweigh those at lag 1 by this much.
# That skips most samples of independent rows, and almost none that would raise an alarm.
WORTH_TESTING = 0.025
# A curve's trend is its slope over this many rows.
TREND_ROWS = 12

# The least correlation within groups that is worth a warning.
MATERIAL_CORRELATION = 0.2
# Differences of means are capped at this many times their mean size, so that no outlier decides.
CAP = 4.0
# The median of a squared t statistic on a few degrees of freedom.
MEDIAN_SQUARE = 0.5
# Keeps 0 / 0 at 0.
TINY = 1e-300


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


def serial_ratio(
    values: Floats, response: Floats, floor: float, breaks: Flags | None = None
) -> tuple[float, float] | None:
    """If neighbours share noise, return how much more distant rows differ, and the z-score.

    Second differences are measured against the variance of their window of rows. That does not
    depend on the order within the window, so every lag has the same mean under any distribution.
    Noise under `floor` is rounding, or the error of a fit to data without noise. `breaks` flags
    the rows that are not to be compared with the next.
    """
    if not _worth_testing(values):
        return None
    edge, length = LAST_LAG, len(values) - WINDOW + 1
    windows = np.empty((WINDOW, length))
    for place, row in enumerate(windows):
        row[:] = values[place : place + length]
    windows -= values[edge:-edge]
    variance = np.einsum("ij,ij->j", windows, windows) - windows.sum(axis=0) ** 2 / WINDOW
    variance /= WINDOW - 1
    # The median keeps a window that is quiet by chance from counting for too much.
    unit = 3 * (variance + _median(variance))
    squares = (windows[edge + 1 :] + windows[edge - 1 :: -1]) ** 2 / unit
    # Where the response never changes, as among zeros, the residuals only trace the fit.
    silent = ~(variance > floor * floor) | ~_any_in_window(response[1:] != response[:-1])
    squares[:, silent if breaks is None else silent | _any_in_window(breaks)] = 1.0
    parts = np.add.reduceat(squares, np.arange(PARTS) * length // PARTS, axis=1)
    near, far = parts[0], parts[1:].mean(axis=0)
    ratio, rest = far.sum() / near.sum(), np.min((far.sum() - far) / (near.sum() - near))
    score = np.log(ratio) * math.sqrt(length) / NULL_SPREAD
    elsewhere = np.log(rest) * math.sqrt(length - length / PARTS) / NULL_SPREAD
    found = ratio > MATERIAL_RATIO and score > SIGNIFICANT and elsewhere > ELSEWHERE
    return (float(ratio), float(score)) if found and _levels_off(values) else None


def _second_differences(values: Floats, lag: int) -> Floats:
    """Return their sizes."""
    steps = values[lag:] - values[:-lag]
    return np.abs(steps[lag:] - steps[:-lag])


def _worth_testing(values: Floats) -> bool:
    near, far = _second_differences(values[2:-2], 1), _second_differences(values, 3)
    return bool((far - near) @ (1 / (far + near + TINY)) > WORTH_TESTING * len(near))


def _any_in_window(steps: Flags) -> Flags:
    counts = np.concatenate(([False], steps)).cumsum()
    return counts[WINDOW - 1 :] > counts[: 1 - WINDOW]


def _median(values: Floats) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _levels_off(values: Floats) -> bool:
    """Tell noise from a curve or a trend, whose differences grow ever faster with the lag."""
    first, fourth, eighth = (_second_differences(values, lag).mean() ** 2 for lag in (1, 4, 8))
    drift, bend = _median(np.abs(values[8:] - values[:-8])), _median(_second_differences(values, 2))
    return bool(eighth - fourth < LATE_RISE * (fourth - first) and drift < MOST_TREND**0.5 * bend)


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
    # A few jumps in a curve can give that much, so the median step must show half of it.
    noise = (chance[1:] + chance[:-1]) / 2
    typical = (_median(between / (noise + TINY)) / MEDIAN_SQUARE - 1) * np.mean(1 / sizes)
    if typical < MATERIAL_CORRELATION / 2:
        return None
    # Over two steps a smooth curve moves twice as far; groups' own noise moves no further.
    if np.mean(np.minimum(strides / unit, 2 * CAP) ** 2) / 2 - seen > shared:
        return None
    # Rows that are exact copies leave no noise to compare with.
    expected = max(expected, seen / len(values))
    influence = between / seen - noise / expected
    # Neighbouring differences share a group, which adds a half to the variance.
    variance = max(1.5 * influence.var(), 3 + 2 * np.mean(1 / (sizes - 1))) / count
    score = math.log(seen / expected) / math.sqrt(variance)
    return (float(correlation), score) if score > SIGNIFICANT else None


def runs_of(same: Flags) -> tuple[Ints, Ints]:
    """Return where runs start and their lengths, given which rows are like the next."""
    edges = np.flatnonzero(np.concatenate(([True], ~same, [True])))
    return edges[:-1], edges[1:] - edges[:-1]


def frailty_variance(events: Floats, expected: Floats, labels: Ints) -> tuple[float, float] | None:
    """If the subjects differ in their rates of events, return a frailty's variance and the z-score.

    A subject with O events, where E are expected, has ``(O - E)^2 - O`` near ``variance E^2``. That
    holds however its time is cut into rows, which the analysis of variance does not.
    """
    seen, expected = np.bincount(labels, events), np.bincount(labels, expected)
    # With one event each, a frailty cannot be told from a covariate of the wrong shape.
    if np.count_nonzero(seen > 1) < FEWEST_GROUPS / 2:
        return None
    excess, squares = np.sum((seen - expected) ** 2 - seen), expected @ expected
    # Poisson counts give the first term; the second is for the skew that few events bring.
    score = excess / math.sqrt(2 * squares + 2 * expected.max() ** 2)
    found = excess / squares > MATERIAL_CORRELATION and score > SIGNIFICANT
    return (float(excess / squares), float(score)) if found else None
