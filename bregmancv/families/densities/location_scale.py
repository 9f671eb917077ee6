"""Families in which ``z = (t(y) - location) / scale`` has one fixed distribution.

Here t(y) is y, or its log. The log of a chance or a density is then a function g of z, at one
value or at the two ends of an interval. With s the log scale, the chain rule gives the scores

    in the location   -sum g' / scale
    in s              -sum g' z

and, with A minus the second derivatives of g, and J the rows ``(1 / scale, z)``, the information
``J'A J`` plus a part that is linear in the scores.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ...arrays import Floats
from ..base import LogProbability, Pairs
from .base import Density
from .latent import Latent


def from_moments(
    scores: list[Floats], moments: Sequence[Floats] | Floats, inverse: Floats
) -> Pairs:
    """Return the observed information, given the sums of A, ``A z`` and ``z A z``."""
    return {
        (0, 0): moments[0] * inverse**2,
        (0, 1): moments[1] * inverse + scores[0],
        (1, 1): moments[2] + scores[1],
    }


class LocationScale(Density):
    """The chance of an interval has a closed form, which holds far into the tails."""

    latent: ClassVar[Latent]

    def transformed(self, y: Floats) -> Floats:
        """Return t(y)."""
        return y

    def between(
        self, low: Floats, high: Floats, predictors: Sequence[Floats], curvature: bool
    ) -> LogProbability:
        latent, inverse = self.latent, np.exp(-predictors[1])
        lower, upper = ((self.transformed(end) - predictors[0]) * inverse for end in (low, high))
        logs = latent.log_between(lower, upper)
        slope, slope_z, bend, bend_z, bend_zz = sums = np.zeros((5, len(logs)))
        for end, sign in ((lower, -1.0), (upper, 1.0)):
            # An open end has no part in any derivative.
            rows = slice(None) if (closed := np.isfinite(end)).all() else np.flatnonzero(closed)
            z = end[rows]
            ratio = sign * np.exp(latent.log_pdf(z) - logs[rows])
            parts = [ratio, ratio * z]
            if curvature:
                own = -ratio * latent.log_slope(z)
                parts += [own, own * z, own * z * z]
            for total, part in zip(sums, parts, strict=False):
                total[rows] += part
        scores = [-slope * inverse, -slope_z]
        if not curvature:
            return LogProbability(logs, scores, {})
        moments = bend + slope**2, bend_z + slope * slope_z, bend_zz + slope_z**2
        return LogProbability(logs, scores, from_moments(scores, moments, inverse))
