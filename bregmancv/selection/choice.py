"""What is asked of a term's smoothness, and what was chosen."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..model.estimates import Smoothing
from .trials import Rules, Trial


@dataclass(frozen=True)
class Choice:
    """A term's smoothing, or the heaviest of a curve's average, and the scores behind it."""

    smoothing: Smoothing
    # One row for each size tried, from the smallest: size, edf, apparent, penalty, admissible.
    table: Floats
    # "fixed", "candidates", "search", "screen", "average" or "evidence".
    method: str
    # "largest" or "smallest" if the winner is at that end of what could win.
    end: str | None = None
    # Whether the scores are right only up to a shift, which the final fit's own score supplies.
    relative: bool = False
    # What the search could not do. They become notes of the result, and are not saved here.
    warnings: tuple[str, ...] = ()

    @property
    def winning_row(self) -> Floats:
        """The winner's row of the table."""
        return self.table[self.table[:, 0] == self.smoothing.size][0]


@dataclass(frozen=True)
class Request:
    """What the user asks of one term. `sizes` None is a search; otherwise the candidates."""

    sizes: tuple[float, ...] | None
    degrees: tuple[int, ...]
    nearest: bool = False
    # On a surface, the second bandwidth over the first, unless that is to be searched.
    aspect: float | None = 1.0
    # For each curve, beyond its level.
    most_edf: float = np.inf
    # Whether each column averages its candidates, and whether those are priors.
    averaged: bool = False
    priors: bool = False

    @property
    def fixed(self) -> bool:
        """Whether there is nothing to choose."""
        return self.sizes is not None and len(self.sizes) == len(self.degrees) == 1

    def fixed_choice(self) -> Choice:
        """Return the one smoothing that a fixed request allows."""
        assert self.sizes is not None
        smoothing = Smoothing(self.sizes[0], self.degrees[0], self.nearest, self.aspect or 1.0)
        return Choice(smoothing, np.zeros((0, 5)), "fixed")


def choose(trials: list[Trial], rules: Rules, polynomial: Smoothing, method: str) -> Choice:
    """Pick the winner of trials that are sorted from the largest size down."""
    allowed, best = rules.admissible(trials), rules.best(trials)
    rows = [
        (t.size, t.edf, t.apparent, t.penalty, ok) for t, ok in zip(trials, allowed, strict=True)
    ]
    end = "largest" if best == 0 else None if allowed[best + 1 :].any() else "smallest"
    smoothing = replace(polynomial, size=trials[best].size)
    return Choice(
        smoothing, np.array(rows[::-1], dtype=float), method, end if len(rows) > 1 else None
    )
