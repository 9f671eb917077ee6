"""The distribution of a response under a family with one linear predictor.

Weights are prior weights: they divide the dispersion, or count the trials.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import BregmanCVError
from . import discrete
from .base import Distribution
from .densities.gamma import Gamma
from .densities.gaussian import Gaussian
from .densities.numerics import gamma_peak
from .distributions import variance_power
from .quasi import QuasiLikelihood

COUNTED = ("binomial", "poisson", "negative_binomial")
# A compound Poisson sum is taken over this many standard deviations of its number of terms, at no
# more than this many of those numbers.
REACH, MOST_TERMS = 9.0, 120
# A quantile is found to this share of its size, or this near on the scale of normal scores.
TOLERANCE, MOST_STEPS = 1e-10, 100


@dataclass(frozen=True)
class Scatter:
    """All that the distribution of a new response takes from the fitted rows, but its mean."""

    dispersion: float
    # Whether the response is whole numbers of events, or averages of them.
    whole: bool
    # Whether a row's weight only says how often it counts, so that a new row needs none.
    repeats: bool
    # The weight, or number of trials, that all rows share. NaN if they differ.
    common_weight: float


def check_values(family: QuasiLikelihood, name: str, y: Floats, weights: Floats) -> None:
    """Refuse new responses that the family cannot produce."""
    power = variance_power(family)
    if is_counted(family):
        wrong = (
            (y < 0) | (y > family.means[1]) | (np.abs(y * weights - np.rint(y * weights)) > 1e-6)
        )
    else:
        wrong = (y < 0) & (power != 0) | (y == 0) & (power in (2, 3))
    if wrong.any():
        raise BregmanCVError(
            f"The response {name!r} has the value {y[wrong][0]:g}, which the {family.name} family "
            "cannot produce. Correct or drop such rows."
        )


def is_counted(family: QuasiLikelihood) -> bool:
    """Tell whether the response is a count, or an average of counts."""
    return family.name in COUNTED


def scale_parameter(family: QuasiLikelihood, weights: Floats, dispersion: float) -> Floats | None:
    """Return the scale as a formula for it would give it, or else any dispersion."""
    if is_counted(family):
        return None if family.shape is None else np.full(len(weights), family.shape)
    own = dispersion / weights
    return np.sqrt(own) if variance_power(family) in (0, 2) else own


def distribution_of(
    family: QuasiLikelihood, mean: Floats, weights: Floats, dispersion: float
) -> Distribution:
    """Return each row's distribution."""
    if is_counted(family):
        return Counted(family, mean, weights)
    power, own = variance_power(family), np.maximum(dispersion / weights, 1e-300)
    assert power is not None
    if power == 0:
        return Gaussian().distribution([mean, np.log(own) / 2])
    if power == 2:
        return Gamma().distribution([np.log(mean), np.log(own) / 2])
    return InverseGaussian(mean, own) if power == 3 else CompoundPoisson(mean, own, power)


@dataclass(frozen=True)
class Counted:
    """The average of so many `draws` of a count, or of a trial."""

    family: QuasiLikelihood
    mean: Floats
    draws: Floats

    def cdf(self, values: Floats) -> Floats:
        return discrete.cdf(self.family, values, self.mean, self.draws, 1.0)

    def sf(self, values: Floats) -> Floats:
        return self._of_total().sf(np.floor(values * self.draws + discrete.ROUNDING))

    def logpmf(self, values: Floats) -> Floats:
        return self._of_total().logpmf(np.rint(values * self.draws))

    def _of_total(self) -> Any:
        from scipy.stats import binom, nbinom, poisson

        if self.family.name == "binomial":
            return binom(np.maximum(np.rint(self.draws), 1.0), self.mean)
        if (shape := self.family.shape) is None:
            return poisson(self.draws * self.mean)
        return nbinom(self.draws / shape, 1 / (1 + shape * self.mean))

    def ppf(self, probabilities: Floats) -> Floats:
        return discrete.quantile(self.family, probabilities, self.mean, self.draws, 1.0)

    def var(self) -> Floats:
        return self.family.variance(self.mean) / self.draws


@dataclass(frozen=True)
class InverseGaussian:
    """With tails that hold at any mean. SciPy's overflow."""

    mean: Floats
    dispersion: Floats

    def _tail(self, values: Floats, side: float) -> Floats:
        from scipy.special import erfcx, ndtr

        root = np.sqrt(self.dispersion * np.maximum(values, 1e-200))
        z = (values / self.mean - 1) / root
        reflected = erfcx((z + 2 / root) / np.sqrt(2)) * np.exp(-(z.clip(-40, 40) ** 2) / 2) / 2
        return (ndtr(side * z) + side * reflected).clip(0.0, 1.0)

    def cdf(self, values: Floats) -> Floats:
        return self._tail(values, 1.0)

    def sf(self, values: Floats) -> Floats:
        return self._tail(values, -1.0)

    def ppf(self, probabilities: Floats) -> Floats:
        return _by_search(self, probabilities)

    def draw(self, generator: np.random.Generator) -> Floats:
        return generator.wald(self.mean, 1 / self.dispersion)

    def var(self) -> Floats:
        return self.dispersion * self.mean**3


@dataclass(frozen=True)
class CompoundPoisson:
    """Tweedie's, for a power between 1 and 2: a Poisson number of gamma terms."""

    mean: Floats
    dispersion: Floats
    power: float

    def cdf(self, values: Floats) -> Floats:
        return self._tail(values, upper=False)

    def sf(self, values: Floats) -> Floats:
        return self._tail(values, upper=True)

    def _tail(self, values: Floats, upper: bool) -> Floats:
        """Sum ``P(j terms) P(their total is below, or above, the value)`` over j."""
        from scipy.special import gammainc, gammaincc

        power, shape = self.power, (2 - self.power) / (self.power - 1)
        rate = self.mean ** (2 - power) / (self.dispersion * (2 - power))
        rate, ratio = np.broadcast_arrays(rate, np.maximum(values, 0.0) / self.mean)
        # Far out in a tail, the summand peaks at the likeliest j given the value.
        peak = rate * (np.maximum if upper else np.minimum)(ratio, 1.0) ** (2 - power)
        span = np.where(upper | (ratio > 0), REACH * (peak**0.5 + 1), 0.0)
        # Among very many terms the summand is smooth, and evenly spaced ones stand for all.
        first, step = np.floor(peak - span).clip(1.0), np.ceil(2 * span / MOST_TERMS).clip(1.0)
        counts = (span + np.minimum(span, peak)) / step
        total = np.zeros(rate.shape) if upper else np.array(np.exp(-rate))
        for number in range(int(np.ceil(counts.max(initial=0.0)))):
            at = number < counts
            terms, expected = first[at] + number * step[at], rate[at]
            logs = np.log(expected / terms)
            chance = np.exp(gamma_peak(terms) - terms * (np.expm1(logs) - logs)) / terms
            given = (gammaincc if upper else gammainc)(terms * shape, ratio[at] * expected * shape)
            total[at] += step[at] * chance * given
        return np.where(values < 0, float(upper), np.minimum(total, 1.0))

    def ppf(self, probabilities: Floats) -> Floats:
        return _by_search(self, probabilities)

    def draw(self, generator: np.random.Generator) -> Floats:
        shape = (2 - self.power) / (self.power - 1)
        rate = self.mean ** (2 - self.power) / (self.dispersion * (2 - self.power))
        rate = np.minimum(rate, 1e18)
        return generator.gamma(generator.poisson(rate) * shape, self.mean / (rate * shape))

    def var(self) -> Floats:
        return self.dispersion * self.mean**self.power


def draw_quickly(given: Distribution, uniform: Floats, generator: np.random.Generator) -> Floats:
    """Draw independent responses: at `uniform` quantiles, unless those would take a search."""
    if isinstance(given, InverseGaussian | CompoundPoisson):
        return given.draw(generator)
    return given.ppf(uniform)


def _by_search(positive: InverseGaussian | CompoundPoisson, probabilities: Floats) -> Floats:
    """Find quantiles, which Cantelli's inequality bounds."""
    high = positive.mean + np.sqrt(positive.var() * probabilities / (1 - probabilities))
    return least_reaching(positive.cdf, probabilities, 0 * high, high)


def least_reaching(
    cdf: Callable[[Floats], Floats],
    probabilities: Floats | float,
    low: Floats,
    high: Floats,
    step: Floats | None = None,
) -> Floats:
    """Find the least values, between two limits, at which `cdf` is so high.

    They may be multiples of a `step`. The search is by false position, in its Illinois form, on the
    scale of normal scores, where a distribution function is nearly straight.
    """
    from scipy.special import ndtri

    def excess(values: Floats) -> Floats:
        return ndtri(cdf(values).clip(1e-300, 1 - 1e-16)) - ndtri(probabilities)

    under, over, side = excess(low), excess(high).clip(0.0), np.zeros(1)
    high = np.where(under >= 0, low, high)
    for _ in range(MOST_STEPS):
        unsettled = high - low > (TOLERANCE * np.abs(high) if step is None else 1.5 * step)
        if not unsettled.any():
            break
        middle = low + (high - low) * under / np.where(unsettled, under - over, np.inf)
        if step is not None:
            middle = (np.rint(middle / step) * step).clip(low + step, high - step)
        value = excess(middle := np.where(unsettled, middle, high))
        reached, exact = value >= 0, (np.abs(value) < TOLERANCE) & (step is None)
        low = np.where(exact | ~reached, middle, low)
        high = np.where(exact | reached, middle, high)
        # An end that stays twice counts for half.
        under = np.where(reached, np.where(side > 0, under / 2, under), value)
        over = np.where(reached, value, np.where(side < 0, over / 2, over))
        side = np.where(reached, 1.0, -1.0)
    return high
