"""The search for one term's bandwidth: a geometric scan, refined at its minimum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..progress import track
from .trials import WIDENED_SHARE, Rules, Trial, unit_of

# Sizes lie on a lattice with this many steps to a halving, so that rounding cannot move them.
OCTAVE = 32
SCAN_STEP = OCTAVE // 2

# Scores a size, given the trial nearest to it to start from.
Evaluate = Callable[[float, Trial | None], Trial]


@dataclass(frozen=True)
class Lattice:
    """Sizes ``origin * 2 ** (-position / OCTAVE)``, from the position `top` downward."""

    origin: float
    top: int
    smallest: float
    # How many rows the data are worth, which limits the degrees of freedom tried.
    rows: int

    def size(self, position: int) -> float:
        """Return the size at a position."""
        return float(self.origin * 2.0 ** (-position / OCTAVE))


@dataclass(frozen=True)
class Search:
    """Trials by position on a lattice, and the means to make more."""

    lattice: Lattice
    rules: Rules
    evaluate: Evaluate
    trials: dict[int, Trial]
    progress: bool | None = False

    def ordered(self) -> tuple[list[int], list[Trial]]:
        """Return the positions and their trials, from the largest size down."""
        positions = sorted(self.trials)
        return positions, [self.trials[position] for position in positions]

    def best(self) -> int:
        """Return the position of the winner so far."""
        positions, trials = self.ordered()
        return positions[self.rules.best(trials)]

    def visit(self, position: int) -> Trial:
        """Score a position."""
        fitted = [known for known, trial in self.trials.items() if trial.fit is not None]
        near = min(fitted, key=lambda known: (abs(known - position), known), default=None)
        trial = self.evaluate(
            self.lattice.size(position), None if near is None else self.trials[near]
        )
        self.trials[position] = trial
        return trial

    def run(self, plan: Callable[["Search"], int | None]) -> None:
        """Visit the positions that `plan` asks for, until it asks for none."""
        for position in track(iter(lambda: plan(self), None), None, "Bandwidths", self.progress):
            self.visit(position)


def scan(search: Search) -> int | None:
    """Go down from the global polynomial, far enough to meet any fine structure."""
    lattice = search.lattice
    if not search.trials:
        return lattice.top
    last = max(search.trials)
    if last < SCAN_STEP:
        # Above the index's range little changes. An outlier can make that stretch long.
        return max(last + OCTAVE, -2 * OCTAVE) if last < 0 else last + SCAN_STEP
    *_, previous, trial = search.ordered()[1]
    best = search.trials[search.best()]
    hopeless = trial.bulk > best.bulk + 8 * unit_of(best) or trial.size < best.size / 2
    # While the score is plunging, its minimum is still far off.
    plunging = previous.bulk - trial.bulk > 200 * unit_of(trial)
    step = OCTAVE if hopeless or (plunging and trial.edf < lattice.rows / 20) else SCAN_STEP
    most_edf = 0.8 * lattice.rows
    if hopeless:
        most_edf = max(min(lattice.rows / 3, 120), 5 * np.sqrt(lattice.rows))
    collapsing = trial.separated > 0.1 and trial.cautious > best.cautious and hopeless
    too_rough = trial.edf * 2 ** (step / OCTAVE) > 1.5 * most_edf
    if trial.widened > WIDENED_SHARE or too_rough or collapsing:
        return None
    return last + step if lattice.size(last + step) >= lattice.smallest else None


def refine(search: Search) -> int | None:
    """Fill in beside the winner, and beside any rival that a finer look might favour."""
    positions, trials = search.ordered()
    at = search.rules.best(trials)
    allowed, unit = search.rules.admissible(trials), unit_of(trials[at])
    rivals = [n for n, t in enumerate(trials) if allowed[n] and t.bulk < trials[at].bulk + unit / 2]
    for number in sorted(rivals, key=lambda n: trials[n].bulk)[:3]:
        # Above the index's range the score is too flat to need a closer look.
        widest = SCAN_STEP - (number != at) if positions[number] > 0 else OCTAVE
        for other in (number - 1, number + 1):
            if 0 <= other < len(trials) and abs(positions[other] - positions[number]) > widest:
                return (positions[number] + positions[other]) // 2
    here = positions[at]
    above, below = here - positions[max(at - 1, 0)], positions[min(at + 1, len(trials) - 1)] - here
    if above and below and allowed[at - 1] and allowed[at + 1]:
        vertex = _vertex(above, below, *(trial.bulk for trial in trials[at - 1 : at + 2]))
        if vertex and -above < vertex < below:
            return here + vertex
        # The parabola is content; look once on each side that it knows only from afar.
        finest = 8 if here <= 0 else 4
        if max(above, below) <= finest:
            return None
        return here - max(above // 4, 2) if above >= below else here + max(below // 4, 2)
    if max(above, below) <= (2 if above else SCAN_STEP):
        return None
    return here - above // 2 if above >= below else here + below // 2


def _vertex(above: int, below: int, before: float, middle: float, after: float) -> int:
    """Return the nearest lattice offset to the vertex of the parabola through three scores."""
    falling, rising = (before - middle) / above, (after - middle) / below
    if not falling + rising > 0:
        return 0
    return round((falling * below - rising * above) / (2 * (falling + rising)))
