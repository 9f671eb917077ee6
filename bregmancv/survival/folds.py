"""What leaving out a fold of subjects costs a curve's candidate smoothers in Cox's model.

Fold f has the score ``u = s - c``: its events less their compensator. c is also the information
between the curve and a shift in the fold's log hazard, which has the information I of its own. So
the fold takes ``b b'`` with it, where ``b = c / sqrt(I)``, and has the leverage ``h = b' S b``
under the smoother S. That is 1 for a curve that gives each fold a value of its own. Without the
fold, the curve steps back by

    d = S u + S b (b' S u) / (1 - h)

which adds ``2 u'd + (b'd)^2 + share d'W d`` to the loss. W is the information within folds, of
which each has its share of the expected events.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats


@dataclass(frozen=True)
class CoxFolds:
    """The information on one curve; and by fold, c, the expected events and I."""

    information: Floats
    compensators: Floats
    expected: Floats
    of_shifts: Floats

    def __call__(self, scores: Floats, smoothers: Floats, moves: Floats, kept: Floats) -> Floats:
        """Return each candidate's penalty. Arrays are by candidate, fold and node."""
        shares, kept = self.expected / self.expected.sum(), kept[:, None]
        means = self.compensators / self.expected.clip(1e-300)[:, None]
        within = self.information - means.T @ self.compensators
        answers = (moves @ means.T)[:, :, None] * self.compensators
        scores = scores - kept[:, None] * (answers + shares[:, None] * (moves @ within)[:, None])
        # A fold that is a whole stratum has no information in a shift, and c is rounding.
        of_shifts = np.maximum(self.of_shifts, 1e-9 * self.expected.mean())
        b = np.sqrt(kept / of_shifts)[:, :, None] * self.compensators
        steps, along_b = scores @ smoothers.swapaxes(1, 2), b @ smoothers.swapaxes(1, 2)
        # h is exact, so it needs no cap: that would favour the curves that fit every fold.
        leverage = (b * along_b).sum(axis=2)
        shifts = (b * steps).sum(axis=2) / np.maximum(1 - leverage, np.finfo(float).eps)
        steps += along_b * shifts[:, :, None]
        inside = kept * shares * (steps @ within * steps).sum(axis=2)
        return (2 * (scores * steps).sum(axis=2) + shifts**2 + inside).sum(axis=1)
