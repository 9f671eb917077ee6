"""How a response scatters about its mean, and the family that each side fits to it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, xlogy

Draw = Callable[[np.ndarray, np.random.Generator], np.ndarray]

_IN_R = {
    "gamma": "Gamma('log')",
    "inverse_gaussian": "inverse.gaussian('log')",
    "negative_binomial": "nb()",
    "tweedie": "tw()",
}


@dataclass(frozen=True)
class Noise:
    """A family with its default link, and a way to draw responses with given means."""

    family: str
    draw: Draw | None = None
    # The true theta of a negative binomial, or the true Tweedie power.
    shape: float = 0.0

    @property
    def in_r(self) -> str:
        """The family as R writes it."""
        return _IN_R.get(self.family, f"{self.family}()")

    def mean(self, eta: ArrayLike) -> np.ndarray:
        """Apply the inverse link."""
        eta = np.asarray(eta, float)
        if self.family == "gaussian":
            return eta
        return expit(eta.clip(-34, 34)) if self.family == "binomial" else np.exp(eta.clip(-99, 99))

    def deviances(self, response: ArrayLike, eta: ArrayLike) -> np.ndarray:
        """Return each row's deviance. Computed here, it is the same yardstick for every fit."""
        y, m, shape = np.asarray(response, float), self.mean(eta), self.shape
        match self.family:
            case "gaussian":
                return (y - m) ** 2
            case "binomial":
                return 2 * (xlogy(y, y / m) + xlogy(1 - y, (1 - y) / (1 - m)))
            case "poisson" | "quasipoisson":
                return 2 * (xlogy(y, y / m) - y + m)
            case "gamma":
                return 2 * (y / m - 1 - np.log(y / m))
            case "inverse_gaussian":
                return (y - m) ** 2 / (y * m**2)
            case "negative_binomial":
                return 2 * (xlogy(y, y / m) - (y + shape) * np.log((y + shape) / (m + shape)))
        rise = (y ** (2 - shape) - m ** (2 - shape)) / (2 - shape)
        return 2 * ((y - m) * m ** (1 - shape) - rise) / (shape - 1)

    def excess(self, truth: ArrayLike, estimate: ArrayLike) -> float:
        """Return the deviance of fitted from true means, given both on the scale of the link."""
        return float(self.deviances(self.mean(truth), estimate).sum())


def gamma(shape: float) -> Noise:
    """Gamma responses, whose variance is the squared mean over `shape`."""
    return Noise("gamma", lambda m, random: np.maximum(random.gamma(shape, m / shape), 1e-300))


def negative_binomial(theta: float) -> Noise:
    """Counts whose variance is ``m + m ** 2 / theta``."""
    return Noise(
        "negative_binomial", lambda m, random: random.poisson(random.gamma(theta, m / theta)), theta
    )


def tweedie(power: float, scale: float) -> Noise:
    """Sums of a Poisson number of gamma amounts, whose variance is ``scale * m ** power``."""

    def draw(m: np.ndarray, random: np.random.Generator) -> np.ndarray:
        events = random.poisson(m ** (2 - power) / (scale * (2 - power)))
        amount = scale * (power - 1) * m ** (power - 1)
        return random.gamma(events * (2 - power) / (power - 1), amount)

    return Noise("tweedie", draw, power)


GAUSSIAN = Noise("gaussian", lambda m, random: random.normal(m))
POISSON = Noise("poisson", lambda m, random: random.poisson(m))
BINOMIAL = Noise("binomial", lambda m, random: random.binomial(1, m))
NOISES = {noise.family: noise for noise in (GAUSSIAN, POISSON, BINOMIAL)}
