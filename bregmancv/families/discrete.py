"""Distribution functions of the discrete families.

A row of weight ``w`` is the average of ``w`` trials or counts, so its values are multiples of
``1 / w``. A quasi family gets a distribution on those same values with its mean and variance:
negative binomial or beta-binomial if it is overdispersed, and otherwise a binomial with the fewest
trials that give at least that variance. Values past those trials then have probability zero.
"""

import numpy as np

from ..arrays import Floats
from .checks import is_binary
from .quasi import QuasiLikelihood

_PROPORTIONS = ("binomial", "quasibinomial")
_COUNTS = ("poisson", "quasipoisson", "negative_binomial")
# A count that was divided by its weight and multiplied again is whole to within this.
ROUNDING = 1e-6
# A dispersion this near to 1 is taken as 1, where the wider families lose their precision.
_PLAIN = 1e-6
# Past this many trials a beta-binomial is not summed: a beta with its two moments stands for it.
_MOST_SUMMED = 500


def is_whole(values: Floats) -> bool:
    """Tell whether every value is a whole number, to rounding."""
    return bool((np.abs(values - np.rint(values)) <= ROUNDING).all())


def is_discrete(family: QuasiLikelihood, response: Floats, weights: Floats | None = None) -> bool:
    """Tell whether `cdf` and `quantile` describe this response.

    Without `weights`, a binomial proportion is taken to come from trials, and all else to be
    unweighted.
    """
    if family.name not in (*_PROPORTIONS, *_COUNTS) and not family.bernoulli:
        return False
    if weights is not None:
        return is_whole(response * weights) and (family.name in _COUNTS or is_whole(weights))
    if family.name in _COUNTS:
        return is_whole(response)
    return family.name == "binomial" or is_binary(response)


def cdf(
    family: QuasiLikelihood,
    values: Floats,
    mean: Floats,
    weights: Floats,
    scale: float,
    strict: bool = False,
) -> Floats:
    """Return each row's ``P(Y <= value)``, or ``P(Y < value)`` if `strict`."""
    values, mean, weights = np.broadcast_arrays(values, mean, _draws(family, weights))
    total = values * weights
    counts = np.ceil(total - ROUNDING) - 1 if strict else np.floor(total + ROUNDING)
    return _count_cdf(family, counts, mean, weights, scale)


def quantile(
    family: QuasiLikelihood,
    probability: Floats | float,
    mean: Floats,
    weights: Floats,
    scale: float,
) -> Floats:
    """Return each row's least value whose `cdf` reaches `probability`, which is inside (0, 1)."""
    probability, mean, weights = np.broadcast_arrays(probability, mean, _draws(family, weights))
    # Cantelli's inequality brackets it. No distribution here has more than this variance.
    spread = np.sqrt(max(scale, 1.0) * weights * family.variance(mean))
    odds = np.sqrt(probability / (1 - probability))
    low = np.maximum(np.floor(mean * weights - spread / odds) - 1, -1.0)
    high = np.ceil(mean * weights + spread * odds)
    while True:
        middle = np.floor((low + high) / 2)
        rows = (low < middle) & (middle < high)
        if not rows.any():
            return high / weights
        at = middle[rows]
        reached = _count_cdf(family, at, mean[rows], weights[rows], scale) >= probability[rows]
        low[rows], high[rows] = np.where(reached, low[rows], at), np.where(reached, at, high[rows])


def _draws(family: QuasiLikelihood, weights: Floats) -> Floats:
    if family.name in _COUNTS:
        return weights
    assert family.name in _PROPORTIONS or family.bernoulli, "The family is not discrete."
    return np.maximum(np.rint(weights), 1.0)


def _count_cdf(
    family: QuasiLikelihood, counts: Floats, mean: Floats, draws: Floats, scale: float
) -> Floats:
    from scipy.special import betainc, gammaincc

    plain = family.fixed_scale or abs(scale - 1) < _PLAIN
    kept, total = np.maximum(counts, 0), mean * draws
    if family.name not in _COUNTS:
        found = _binomial(kept, draws, mean) if plain else _quasibinomial(kept, draws, mean, scale)
    elif family.shape is not None:
        found = betainc(draws / family.shape, kept + 1, 1 / (1 + family.shape * mean))
    elif plain:
        found = gammaincc(kept + 1, total)
    elif scale > 1:
        found = betainc(total / (scale - 1), kept + 1, 1 / scale)
    else:
        found = _narrow(kept, total, scale)
    return np.where(counts < 0, 0.0, found)


def _binomial(counts: Floats, trials: Floats, chance: Floats) -> Floats:
    from scipy.special import betainc

    inside = betainc(np.maximum(trials - counts, 1), np.maximum(counts + 1, 1), 1 - chance)
    return np.where(counts < 0, 0.0, np.where(counts >= trials, 1.0, inside))


def _narrow(counts: Floats, total: Floats, ratio: Floats | float) -> Floats:
    """Return the cdf of a count with mean `total` and a variance of `ratio` < 1 times that."""
    trials = np.maximum(np.ceil(total / (1 - ratio) - ROUNDING), np.ceil(total))
    return _binomial(counts, trials, total / trials)


def _quasibinomial(counts: Floats, trials: Floats, mean: Floats, scale: float) -> Floats:
    from scipy.special import betainc

    if scale < 1:
        # Narrow the rarer outcome, which has the more room.
        rare, flipped = np.minimum(mean, 1 - mean), mean > 0.5
        at = np.where(flipped, trials - counts - 1, counts)
        found = _narrow(at, trials * rare, scale * (1 - rare))
        return np.where(flipped, 1 - found, found)
    # The variance cannot pass that of all or nothing, where the concentration is zero.
    concentration = np.maximum((trials - scale) / (scale - 1), _PLAIN)
    found = np.ones(counts.shape)
    few, many = (
        (counts < trials) & (trials <= _MOST_SUMMED),
        (counts < trials) & (trials > _MOST_SUMMED),
    )
    found[few] = _beta_binomial(counts[few], trials[few], mean[few], concentration[few])
    wide = np.maximum(trials[many] / scale - 1, _PLAIN)
    found[many] = betainc(
        wide * mean[many], wide * (1 - mean[many]), (counts[many] + 0.5) / trials[many]
    )
    return found


def _beta_binomial(counts: Floats, trials: Floats, mean: Floats, concentration: Floats) -> Floats:
    from scipy.special import betaln

    # In this order, the rows that still need a term are the first ones.
    order = np.argsort(-counts)
    n, a, b = trials[order], (concentration * mean)[order], (concentration * (1 - mean))[order]
    log_mass = betaln(a, n + b) - betaln(a, b)
    total = np.exp(log_mass)
    for k, left in enumerate(np.searchsorted(-counts[order], -np.arange(counts.max(initial=0)))):
        n, a, b = n[:left], a[:left], b[:left]
        log_mass = log_mass[:left] + np.log((n - k) * (a + k) / ((k + 1) * (n - k - 1 + b)))
        total[:left] += np.exp(log_mass)
    return np.minimum(total, 1.0)[np.argsort(order)]
