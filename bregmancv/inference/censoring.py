"""Inverse probability of censoring weights, by which the rows whose fate is known stand for all."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Censoring:
    """Kaplan and Meier's estimate of the censoring. At one time, events come before it."""

    stop: Floats
    event: Floats
    weights: Floats

    def _table(self) -> tuple[Floats, Ints, Floats, Floats]:
        """Return the times, each row's place among them, the weight at risk, and the hazards."""
        times, places = np.unique(self.stop, return_inverse=True)
        censored = np.bincount(places, self.weights * (self.event == 0))
        ending = np.bincount(places, self.weights)
        at_risk = np.maximum(np.cumsum(ending[::-1])[::-1] - ending + censored, 1e-300)
        return times, places, at_risk, censored / at_risk

    def _passed(self, times: Floats, places: Ints, time: float) -> Ints:
        """Count the times of censoring that each row had to get past, for its fate to be known."""
        return np.minimum(places, times.searchsorted(time, "right"))

    def weights_at(self, time: float) -> Floats:
        """Return each row's weight over its chance of being followed. It is 0 if it was lost."""
        times, places, _, hazards = self._table()
        followed = np.append(1.0, np.cumprod(1 - hazards))[self._passed(times, places, time)]
        known = (self.stop > time) | (self.event > 0)
        return known * self.weights / np.maximum(followed, 1e-300)

    def with_own_error(self, influence: Floats, time: float) -> Floats:
        """Add what each row does through those weights to its `influence`, with them held."""
        times, places, at_risk, hazards = self._table()
        by_count = np.bincount(self._passed(times, places, time), influence, len(times) + 1)
        # For each time of censoring, the influence of the rows that got past it.
        rates = np.cumsum(by_count[::-1])[::-1][1:] / at_risk
        expected = np.append(0.0, np.cumsum(rates * hazards))[places + (self.event == 0)]
        return influence + self.weights * ((self.event == 0) * rates[places] - expected)
