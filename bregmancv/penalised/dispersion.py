"""The dispersion, integrated out of the marginal likelihood and never plugged in.

A plugged-in dispersion chases a small sample's fit down to zero.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats


@dataclass(frozen=True)
class Dispersion:
    """A penalised sum of `squares` R on `df` degrees of freedom, and limits on the dispersion.

    Minus twice the log-likelihood has ``df log R``, which goes on as ``R / least`` where R / df
    would fall below `least`. If the dispersion is `known`, it is 1.
    """

    squares: float
    df: float
    least: float
    known: bool = False

    def gain(self, explained: Floats) -> Floats:
        """Return twice the rise in the log-likelihood, if so much of `squares` is explained."""
        if self.known:
            return explained
        floor = self.df * self.least
        above = np.minimum(explained, max(self.squares - floor, 0.0))
        left = np.maximum(self.squares - explained, floor)
        return self.df * np.log(max(self.squares, floor) / left) + (explained - above) / self.least

    def criterion(self, explained: float) -> float:
        """Return minus twice the log-likelihood, up to a constant that depends on `df` alone."""
        left = self.squares - explained
        return self.df * np.log(self.scale(explained)) + left / self.scale(explained)

    def scale(self, explained: float) -> float:
        """Estimate the dispersion."""
        return 1.0 if self.known else max((self.squares - explained) / self.df, self.least)
