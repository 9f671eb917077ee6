"""One bandwidth's score, and the rules for which bandwidths may win."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Flags, Floats

# Shares of the rows past which a bandwidth is suspect, and past which it is not really in use.
SEPARATED_SHARE = 0.02
WIDENED_SHARE = 0.5


@dataclass(frozen=True)
class Trial:
    """A scored bandwidth or span. `penalty` includes the penalty factor."""

    size: float
    edf: float
    apparent: float
    penalty: float
    # The deviance plus a penalty that separated windows cannot shrink.
    cautious: float = 0.0
    # The part of the score that is a few rows' wild guesses.
    erratic: float = 0.0
    separated: float = 0.0
    widened: float = 0.0
    # What the engine can start a neighbour from. None if the score came from binned sums.
    fit: Any = None

    @property
    def score(self) -> float:
        """What the search minimises."""
        return self.apparent + self.penalty

    @property
    def bulk(self) -> float:
        """The score without its erratic part."""
        return self.score - self.erratic

    def shifted(self, reference: "Trial", truth: "Trial") -> "Trial":
        """Move the scores by as much as `truth` differs from `reference`, its approximation."""
        names = ("apparent", "penalty", "cautious", "erratic")
        moved = {n: getattr(self, n) + (getattr(truth, n) - getattr(reference, n)) for n in names}
        return replace(self, **moved)


@dataclass(frozen=True)
class Rules:
    """What decides between trials, beyond their scores."""

    floor: float = 0.0
    # Scores closer than this are tied, and the tie goes to more smoothing.
    rounding: float = 0.0
    # Whether ties are so heavy that even the narrowest windows hold plenty of rows.
    tied: bool = False

    def admissible(self, trials: list[Trial]) -> Flags:
        """Say which trials, sorted from the largest size down, may win."""
        sizes, scores = np.array([(trial.size, trial.score) for trial in trials]).T
        in_use = np.array([self.tied or trial.widened <= WIDENED_SHARE for trial in trials])
        allowed = np.isfinite(scores) & in_use
        if not allowed.any():
            return np.arange(len(trials)) == 0
        separated = np.array([trial.separated for trial in trials])
        suspect = (separated > separated[0] + SEPARATED_SHARE) | (sizes < self.floor)
        if suspect.any():
            wanted = self._lowest(np.array([trial.cautious for trial in trials]), allowed)
            allowed &= ~np.logical_or.accumulate(suspect) | (sizes >= sizes[wanted])
        bulk = np.array([trial.bulk for trial in trials])
        if (bulk != scores).any():
            favourite = self._lowest(bulk, allowed)
            # A few rows must not choose the bandwidth for all the other rows.
            worse = bulk > bulk[favourite] + 4 * unit_of(trials[favourite])
            allowed &= ~(worse & (scores < scores[favourite]))
        return allowed

    def best(self, trials: list[Trial]) -> int:
        """Return the position of the winner."""
        return self._lowest(np.array([trial.score for trial in trials]), self.admissible(trials))

    def _lowest(self, scores: Floats, allowed: Flags) -> int:
        scores = np.where(allowed & ~np.isnan(scores), scores, np.inf)
        return int(np.argmax(scores <= scores.min() + 1e-10 * abs(scores.min()) + self.rounding))


def unit_of(trial: Trial) -> float:
    """Return what one degree of freedom gains in fit: the dispersion, under the deviance."""
    return max(trial.penalty - trial.erratic, 0.0) / (2 * trial.edf + 1e-300)
