"""The Tweedie density for a power between 1 and 2, by the series of Dunn and Smyth (2005).

A positive response ``y`` is a sum of ``j`` gamma amounts, and the series runs over ``j``. Its terms
peak near ``y ** (2 - power) / (dispersion * (2 - power))``, and the log density is
``remainder(log peak) - log y - deviance / (2 dispersion)``.
"""

import numpy as np

from ..arrays import CHUNK, Floats, chunks

# With strides of a third to a half of the terms' standard deviation, these reach past 8 of them.
_TERMS = 64
# Past this ``(2 - power) * peak`` the saddlepoint expansion is good to 1e-9. The series is not, as
# its terms cancel.
_SADDLEPOINT = 1e4


def remainder(log_peak: Floats, power: float) -> tuple[Floats, Floats, Floats]:
    """Return what the series adds to the log density, and two derivatives in `log_peak`."""
    log_size = log_peak + np.log(2 - power)
    far = log_size > np.log(_SADDLEPOINT)
    found = np.empty((3, len(log_peak)))
    correction = power * (power - 3) / 24 * np.exp(-log_size[far])
    level = 0.5 * (log_size[far] - np.log(2 * np.pi))
    found[:, far] = level + correction, 0.5 - correction, correction
    near = np.flatnonzero(~far)
    for part in chunks(len(near), 2 * CHUNK // _TERMS):
        found[:, near[part]] = _series(log_peak[near[part]], power)
    return found[0], found[1], found[2]


def _series(log_peak: Floats, power: float) -> tuple[Floats, Floats, Floats]:
    from scipy.special import gammaln

    shape, rate, peak = (2 - power) / (power - 1), 1 / (power - 1), np.exp(log_peak)
    # The terms are so smooth in j that every few of them give the whole sum to rounding.
    stride = np.maximum(np.sqrt(peak / rate) // 2, 1).astype(np.intp)
    first = np.maximum(peak.astype(np.intp) - _TERMS // 2 * stride, 1)
    steps = np.arange(_TERMS)
    events = first[:, None] + stride[:, None] * steps
    largest = int(events[:, -1].max())
    needed = np.arange(largest + 1) if largest < events.size else events
    divisors = gammaln(needed + 1) + gammaln(needed * shape)
    terms = events * (rate * log_peak + shape * np.log(shape))[:, None]
    terms -= divisors if needed is events else divisors[events]
    top = terms.max(axis=1)
    terms -= top[:, None]
    # The floor avoids subnormal numbers, which are slow.
    np.exp(np.maximum(terms, -60, out=terms), out=terms)
    total, moment, square = (terms @ np.vander(steps, 3, increasing=True).astype(float)).T
    centre = moment / total
    mean, variance = first + stride * centre, stride**2 * (square / total - centre**2)
    level = top + np.log(total * stride) - rate * peak
    return level, rate * (mean - peak), rate * (rate * variance - peak)
