"""Tails of a distribution that are too small for its distribution function."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from .base import ResponseFamily

# A smaller tail is lost to rounding, and is found from the density.
LEAST_TAIL = 1e-280
# The nodes of the Gauss-Laguerre rule, and the counts that are added before a geometric series.
NODES, COUNTS = 8, 40


@np.errstate(all="ignore")
def log_far_tail(
    family: ResponseFamily,
    upper: int,
    y: Floats,
    outward: Floats,
    weights: Floats,
    predictors: Sequence[Floats] | Floats,
    dispersion: float,
) -> Floats:
    """Integrate or add up the density beyond y, where it falls all but exponentially.

    `outward` is the share of a step of the distribution at y that lies in the tail.
    """

    def log_density(distance: Floats | float) -> Floats:
        at = y + distance if upper else y - distance
        possible = family.is_inside(at) | (at == y)
        logs = family.log_density_at(np.where(possible, at, y), [*predictors], weights, dispersion)
        return np.where(possible, logs, -np.inf)

    here = log_density(0.0)
    if family.discrete:
        each = np.exp([log_density(count / weights) - here for count in range(1, COUNTS)])
        length = outward + each.sum(axis=0) + np.nan_to_num(each[-1] / (each[-2] / each[-1] - 1))
    else:
        # The density's slope is taken over a small part of the room that y has.
        room = np.abs(
            [y - edge for edge in (family.range_of(0).mean(predictors[0]), *family.support)]
        )
        step = 1e-6 * room.min(axis=0, where=room > 0, initial=np.inf) + np.abs(np.spacing(y))
        reach = step / np.abs(log_density(-step) - here)
        rule = zip(*np.polynomial.laguerre.laggauss(NODES), strict=True)
        excess = np.sum([w * np.exp(x + log_density(x * reach) - here) for x, w in rule], axis=0)
        # Where the log density is vast, its differences are rounding.
        length = reach * np.where((excess > 0.1) & (excess < 10), excess, 1.0)
        length = np.where((y == 0) & family.has_atom, outward, length)
    # Where even the log density overflows, the tail is as small as can be held.
    return np.fmax(here + np.log(length), -1e300).clip(max=np.log(LEAST_TAIL))
