"""The range of a mean or a parameter, and the link that maps the real line onto it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats
from .links import Link


class Linked:
    """A link, held to where its inverse gives one of the possible `means`."""

    link: Link
    means: tuple[float, float]

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The linear predictors between which the mean is possible."""
        if self.means == self.link.means and (self.link.unitless or self.means[0] < 0):
            return -np.inf, np.inf
        with np.errstate(divide="ignore"):
            low, high = np.sort(self.link.forward(np.array(self.means)))
        return float(low), float(high)

    @cached_property
    def _clips(self) -> tuple[float, float]:
        low, high = self.bounds
        low += 1e-30 if low == 0 and high == np.inf else 1e-12
        return max(low, self.link.limits[0]), min(high - 1e-12, self.link.limits[1])

    def clip(self, predictor: Floats) -> Floats:
        """Bring linear predictors to where the mean is possible and representable."""
        low, high = self._clips
        return predictor if low == -np.inf and high == np.inf else predictor.clip(low, high)

    def mean(self, predictor: Floats) -> Floats:
        """Apply the inverse link."""
        return self.link.mean(self.clip(predictor))

    def slope(self, predictor: Floats) -> Floats:
        """Return the derivative of the mean in the linear predictor."""
        return self.link.slope(self.clip(predictor))


@dataclass(frozen=True)
class Range(Linked):
    """All the values that a link can give."""

    link: Link
    means: tuple[float, float]

    @classmethod
    def of(cls, link: Link) -> "Range":
        """Take a link's own range."""
        return cls(link, link.means)
