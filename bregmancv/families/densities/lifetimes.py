"""Accelerated failure times, as in R's ``survreg``: ``log(y) = location + scale z``.

A coefficient of the location is a log time ratio, since it multiplies every quantile alike.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...arrays import Floats
from ...errors import BregmanCVError
from ..base import Distribution, Pairs, Parameter
from ..links import LOG
from .latent import LATENTS, LOGISTIC
from .location_scale import LocationScale, from_moments
from .numerics import logistic, moments, resolution


@dataclass(frozen=True)
class LifetimeDistribution:
    """Tails are read from z, since SciPy's lose their digits or overflow. The rest is SciPy's."""

    family: "Lifetime"
    location: Floats
    scale: Floats

    def _z(self, values: Floats) -> Floats:
        return (self.family.transformed(values) - np.log(self.location)) / self.scale

    @np.errstate(over="ignore")
    def cdf(self, values: Floats) -> Floats:
        return np.exp(self.family.latent.log_cdf(self._z(values)))

    @np.errstate(over="ignore")
    def sf(self, values: Floats) -> Floats:
        return np.exp(self.family.latent.log_sf(self._z(values)))

    def ppf(self, probabilities: Floats) -> Floats:
        return self.family.in_scipy(self.location, self.scale).ppf(probabilities)

    def var(self) -> Floats:
        return self.family.in_scipy(self.location, self.scale).var()


class Lifetime(LocationScale):
    located_at_mean, has_time_ratios = False, True
    parameters = (Parameter("location", LOG), Parameter("scale", LOG))
    # Of z: its mean and standard deviation; and the expected information where the scale is 1.
    of_z: ClassVar[tuple[float, float]]
    expected: ClassVar[tuple[float, float, float]]

    @abstractmethod
    def curvature(self, z: Floats) -> Floats:
        """Return minus the second derivative of the log density of z."""

    @abstractmethod
    def in_scipy(self, location: Floats, scale: Floats) -> Distribution:
        """Return SciPy's frozen distribution."""

    def transformed(self, y: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(y, 0.0))

    def check_values(self, name: str, y: Floats) -> None:
        self.check_positive(name, y)

    def start(self, y: Floats, weights: Floats) -> list[float]:
        mean, sd = moments(np.log(y), weights)
        return [mean - self.of_z[0] * sd / self.of_z[1], np.log(sd / self.of_z[1])]

    def least_scale(self, y: Floats) -> float:
        return resolution(np.log(y))

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        logs, inverse = np.log(y), np.exp(-predictors[1])
        z = (logs - predictors[0]) * inverse
        slope = self.latent.log_slope(z)
        return self.latent.log_pdf(z) - predictors[1] - logs, [-slope * inverse, -slope * z - 1]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        inverse = np.exp(-predictors[1])
        if not observed:
            return from_moments([np.zeros(1)] * 2, np.array(self.expected)[:, None], inverse)
        z = (np.log(y) - predictors[0]) * inverse
        slope, curvature = self.latent.log_slope(z), self.curvature(z)
        scores = [-slope * inverse, -slope * z - 1]
        return from_moments(scores, (curvature, curvature * z, curvature * z * z + 1), inverse)

    def distribution(self, predictors: Sequence[Floats]) -> Distribution:
        return LifetimeDistribution(self, *self.natural(predictors))


class Weibull(Lifetime):
    name, latent = "weibull", LATENTS["cloglog"]
    of_z = -np.euler_gamma, np.pi / np.sqrt(6)
    expected = 1.0, 1 - np.euler_gamma, np.pi**2 / 6 + (1 - np.euler_gamma) ** 2

    def curvature(self, z: Floats) -> Floats:
        return np.exp(z)

    def expectation(self, predictors: Sequence[Floats]) -> Floats:
        from scipy.special import gamma

        location, scale = self.natural(predictors)
        return location * gamma(1 + scale)

    def in_scipy(self, location: Floats, scale: Floats) -> Distribution:
        from scipy.stats import weibull_min

        return weibull_min(1 / scale, scale=location)


class LogNormal(Lifetime):
    name, latent = "lognormal", LATENTS["probit"]
    of_z, expected = (0.0, 1.0), (1.0, 0.0, 2.0)

    def curvature(self, z: Floats) -> Floats:
        return np.ones(1)

    def expectation(self, predictors: Sequence[Floats]) -> Floats:
        location, scale = self.natural(predictors)
        return location * np.exp(scale**2 / 2)

    def in_scipy(self, location: Floats, scale: Floats) -> Distribution:
        from scipy.stats import lognorm

        return lognorm(scale, scale=location)


class LogLogistic(Lifetime):
    name, latent = "loglogistic", LOGISTIC
    of_z, expected = (0.0, np.pi / np.sqrt(3)), (1 / 3, 0.0, (3 + np.pi**2) / 9)

    def curvature(self, z: Floats) -> Floats:
        return 2 * logistic(z) * logistic(-z)

    def expectation(self, predictors: Sequence[Floats]) -> Floats:
        location, scale = self.natural(predictors)
        if (scale >= 1).any():
            raise BregmanCVError(
                f"A loglogistic scale of {scale.max():.3g} is 1 or more, so the mean is infinite. "
                "Use quantiles(0.5) or parameter='location' for the median, or type='rmst'."
            )
        return location / np.sinc(scale)

    def in_scipy(self, location: Floats, scale: Floats) -> Distribution:
        from scipy.stats import fisk

        return fisk(1 / scale, scale=location)
