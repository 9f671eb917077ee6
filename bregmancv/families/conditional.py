"""The distribution of a response under a family with one linear predictor.

Weights are prior weights: they divide the dispersion, or count the trials.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import BregmanCVError
from . import discrete
from .base import Distribution
from .densities.gamma import Gamma
from .densities.gaussian import Gaussian
from .distributions import variance_power
from .quasi import QuasiLikelihood

COUNTED = ("binomial", "poisson", "negative_binomial")
# A compound Poisson sum is taken over this many standard deviations of its number of terms, at no
# more than this many of those numbers.
REACH, MOST_TERMS = 9.0, 120
BISECTIONS = 60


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
    from scipy.stats import invgauss

    if is_counted(family):
        return Counted(family, mean, weights)
    power, own = variance_power(family), np.maximum(dispersion / weights, 1e-300)
    assert power is not None
    if power == 0:
        return Gaussian().distribution([mean, np.log(own) / 2])
    if power == 2:
        return Gamma().distribution([np.log(mean), np.log(own) / 2])
    return invgauss(mean * own, scale=1 / own) if power == 3 else CompoundPoisson(mean, own, power)


@dataclass(frozen=True)
class Counted:
    """The average of so many `draws` of a count, or of a trial."""

    family: QuasiLikelihood
    mean: Floats
    draws: Floats

    def cdf(self, values: Floats) -> Floats:
        return discrete.cdf(self.family, values, self.mean, self.draws, 1.0)

    def sf(self, values: Floats) -> Floats:
        return 1 - self.cdf(values)

    def ppf(self, probabilities: Floats) -> Floats:
        return discrete.quantile(self.family, probabilities, self.mean, self.draws, 1.0)

    def var(self) -> Floats:
        return self.family.variance(self.mean) / self.draws


@dataclass(frozen=True)
class CompoundPoisson:
    """Tweedie's, for a power between 1 and 2: a Poisson number of gamma terms."""

    mean: Floats
    dispersion: Floats
    power: float

    def cdf(self, values: Floats) -> Floats:
        from scipy.special import gammainc, gammaln, xlogy

        power, found, total = self.power, 0.0, 0.0
        rate = self.mean ** (2 - power) / (self.dispersion * (2 - power))
        shape = (2 - power) / (power - 1)
        scaled, span = np.maximum(values, 0.0) * rate * shape / self.mean, REACH * (rate**0.5 + 1)
        # Among very many terms the summand is smooth, and evenly spaced ones stand for all.
        first, step = np.floor(rate - span).clip(0.0), np.ceil(2 * span / MOST_TERMS)
        for number in range(int(np.max(2 * span / step)) + 1):
            terms = first + number * step
            chance = np.exp(xlogy(terms, rate) - rate - gammaln(terms + 1))
            upto = np.where(terms > 0, gammainc(np.maximum(terms, 1) * shape, scaled), 1.0)
            found, total = found + chance * upto, total + chance
        return np.where(values < 0, 0.0, found / total)

    def sf(self, values: Floats) -> Floats:
        return 1 - self.cdf(values)

    def ppf(self, probabilities: Floats) -> Floats:
        # Cantelli's inequality bounds it.
        high = self.mean + np.sqrt(self.var() * probabilities / (1 - probabilities))
        return least_reaching(self.cdf, probabilities, 0 * high, high)

    def var(self) -> Floats:
        return self.dispersion * self.mean**self.power


def least_reaching(
    cdf: Callable[[Floats], Floats], probabilities: Floats | float, low: Floats, high: Floats
) -> Floats:
    """Find by bisection the least values, between two limits, at which `cdf` is so high."""
    high = np.where(cdf(low) >= probabilities, low, high)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        if ((high - low) <= 1e-10 * np.abs(middle)).all():
            break
        reached = cdf(middle) >= probabilities
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high
