"""The negative binomial's alpha and the Tweedie power that are most likely, given the means."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats, chunks
from . import tweedie
from .quasi import QuasiLikelihood

# As in mgcv's tw(). At the ends the density becomes a lattice, or loses its zeros.
POWERS = (1.01, 1.99)
# Counts with no overdispersion have alpha 0. This excess over the Poisson variance stands for it:
# a hundred million rows could not tell the two apart.
LEAST_EXCESS = 1e-4
# Reached only when nearly every count is zero.
LARGEST_ALPHA = 1e6
# Nodes of the series, in its log argument. The power then errs by about 1e-5.
_SPACING = 0.1
# The step of differences in the power's logit, which is well above the nodes' noise.
_POWER_STEP = 4e-3
# Halving alone narrows any of the brackets here to its tolerance in fewer steps.
_MOST_STEPS = 60
# On a large table, about this many rows find a start, which leaves a step or two on all of them.
_PILOT_ROWS = 20_000


def estimate_shape(
    family: QuasiLikelihood, response: Floats, mean: Floats, weights: Floats, edf: float = 0.0
) -> float:
    """Return the maximum-likelihood alpha or power, searching from `family.shape`.

    A positive `edf` allows for that many fitted parameters as REML does, if they share their
    leverage evenly. The Tweedie dispersion is maximised over, and a weight divides it.
    """
    assert family.shape is not None, "Only the negative binomial and Tweedie have a shape."
    if weights.min() <= 0:
        response, mean, weights = (values[weights > 0] for values in (response, mean, weights))
    start, stride = family.shape, len(response) // _PILOT_ROWS
    if stride > 4:
        start = estimate_shape(family, response[::stride], mean[::stride], weights[::stride])
    estimate = _power if family.name == "tweedie" else _alpha
    return estimate(start, response, mean, np.ascontiguousarray(weights, float), edf)


def _maximise(
    slopes: Callable[[float], tuple[float, float]],
    start: float,
    bounds: tuple[float, float],
    reach: float,
    tolerance: float,
) -> float:
    """Climb by Newton steps of at most `reach`, halving the bracket when one would leave it."""
    at, below, above = min(max(start, bounds[0]), bounds[1]), -np.inf, np.inf
    for _ in range(_MOST_STEPS):
        slope, bend = slopes(at)
        below, above = (at, above) if slope > 0 else (below, at)
        step = -slope / bend if abs(slope) < -bend * reach else reach if slope > 0 else -reach
        target = min(max(at + step, bounds[0]), bounds[1])
        if abs(target - at) >= tolerance and not below < target < above:
            target = (below + above) / 2
        at, moved = target, abs(target - at)
        if moved < tolerance:
            break
    return float(at)


def _pool(response: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the distinct responses, and the weight of each."""
    if (
        response.max() < 4 * len(response)
        and ((whole := response.astype(np.intp)) == response).all()
    ):
        totals = np.bincount(whole, weights)
        return np.flatnonzero(totals), totals[totals > 0]
    values, places = np.unique(response, return_inverse=True)
    return values, np.bincount(places, weights)


def _alpha(start: float, response: Floats, mean: Floats, weights: Floats, edf: float) -> float:
    from scipy.special import digamma, zeta

    counts, totals = _pool(response, weights)
    used_df = 0.5 * edf / totals.sum()

    def slopes(log_size: float) -> tuple[float, float]:
        size = np.exp(log_size)
        slope = size * (totals @ (digamma(counts + size) - digamma(size)))
        bend = size**2 * (totals @ (zeta(2, counts + size) - zeta(2, size)))
        for part in chunks(len(mean)):
            m, w = mean[part], weights[part]
            inverse = 1 / (m + size)
            share, gap = m * inverse, (m - response[part]) * inverse
            shares = w @ share
            slope += size * (w @ (gap - np.log1p(m * (1 / size)))) - used_df * shares
            bend += size * shares - size**2 * (w @ (gap * inverse))
        return slope, slope + bend

    typical = max(float(weights @ mean / totals.sum()), 1.0)
    bounds = -np.log(LARGEST_ALPHA), np.log(typical / LEAST_EXCESS)
    # Newton's error after a step is about the square of that step.
    return float(np.exp(-_maximise(slopes, -np.log(start), bounds, reach=2.0, tolerance=1e-3)))


class _TweedieProfile:
    """The log-likelihood of a power, at the best dispersion for it and up to a constant."""

    def __init__(self, response: Floats, mean: Floats, weights: Floats, edf: float) -> None:
        positive, log_mean = response > 0, np.log(mean)
        seen, zero = np.flatnonzero(positive), np.flatnonzero(~positive)
        # In units of the typical mean, the allowance for `edf` depends on the dispersion alone.
        unit = weights @ log_mean / weights.sum()
        log_mean -= unit
        self.zeros = log_mean[zero], weights[zero]
        self.log_mean, self.weights = log_mean[seen], weights[seen]
        self.log_response = np.log(response[seen]) - unit
        self.ratio = response[seen] / mean[seen]
        equal = self.weights.min() == self.weights.max()
        self.log_weights = np.log(self.weights[:1] if equal else self.weights)
        # With equal weights the rows keep their places as the power changes, so pool them once.
        self.pooled = _nodes(self.log_response, _SPACING / 100) if equal else None
        self.edf = edf
        # The log of the last best dispersion, over the deviance of a positive row.
        self.shift = 0.0

    def deviance(self, power: float) -> float:
        above, below = power - 1, 2 - power
        total = self.zeros[1] @ np.exp(below * self.zeros[0]) / below
        for part in chunks(len(self.ratio)):
            log_mean = self.log_mean[part]
            grown = np.expm1(below * (self.log_response[part] - log_mean))
            unit = (self.ratio[part] - 1) - grown * (1 / below)
            total += (self.weights[part] * np.exp(below * log_mean)) @ unit / above
        return 2 * float(total)

    def __call__(self, power: float) -> float:
        below, spacing = 2 - power, _SPACING * (power - 1)
        if self.pooled is None:
            nodes, counts = _nodes(below * self.log_response + self.log_weights, spacing)
        else:
            values, totals = self.pooled
            nodes, counts = _nodes(below * values + self.log_weights, spacing, totals)
        half = len(self.ratio) / 2
        log_guess = np.log(max(self.deviance(power), 1e-300) / (2 * half))
        best = 0.0

        def slopes(shift: float) -> tuple[float, float]:
            nonlocal best
            log_scale, misfit = log_guess + shift, half * np.exp(-shift)
            series = tweedie.remainder(nodes - log_scale - np.log(below), power)
            level, rise, curve = (counts @ values for values in series)
            slope, bend = misfit - rise + self.edf / 2, curve - misfit
            best = level - misfit + self.edf / 2 * log_scale
            # What the last small step will gain.
            best -= slope**2 / (2 * bend) if abs(slope) < -bend * 1e-3 else 0.0
            return slope, bend

        self.shift = _maximise(slopes, self.shift, (-20.0, 20.0), reach=1.0, tolerance=1e-3)
        return float(best)


def _nodes(values: Floats, spacing: float, counts: Floats | None = None) -> tuple[Floats, Floats]:
    """Spread each value over three nodes, so that sums of a quadratic are kept exactly."""
    place = values * (1 / spacing)
    nearest = np.rint(place)
    place -= nearest
    lowest = nearest.min() - 1
    cells = (nearest - lowest).astype(np.intp)
    size, first = cells.max() + 2, place if counts is None else counts * place
    mass, lean, spread = (np.bincount(cells, w, size) for w in (counts, first, first * place))
    totals = mass - spread + np.roll(spread + lean, 1) / 2 + np.roll(spread - lean, -1) / 2
    used = np.flatnonzero(totals)
    return (used + lowest) * spacing, totals[used]


def _power(start: float, response: Floats, mean: Floats, weights: Floats, edf: float) -> float:
    if not response.any():
        return start
    profile = _TweedieProfile(response, mean, weights, edf)

    def slopes(logit: float) -> tuple[float, float]:
        # The likelihood is far nearer to a parabola in the logit of the power.
        step = _POWER_STEP
        left, middle, right = (profile(power_at(logit + k * step)) for k in (-1, 0, 1))
        return (right - left) / (2 * step), (left - 2 * middle + right) / step**2

    def power_at(logit: float) -> float:
        return 1 + 1 / (1 + float(np.exp(-logit)))

    low, high, at = (np.log((p - 1) / (2 - p)) for p in np.clip([*POWERS, start], *POWERS))
    # The error after a step this small is under 1e-4 in the power.
    best = power_at(_maximise(slopes, at, (low, high), reach=1.5, tolerance=2e-2))
    return min(max(best, POWERS[0]), POWERS[1])
