"""gamlss's BCT: the Box-Cox family, with a z that has Student's t distribution.

With ``u = log(y / M)``, and T the distribution function of that t, the log density is

    log t(z) + L u - log y - log S - log T(1 / (S |L|)).
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from ...arrays import Floats
from ..base import Pairs
from .box_cox import BoxCox, cut_of, relative_growth
from .student_t import FIRST_DF, StudentT

STUDENT, ZERO = StudentT(), np.zeros(1)
# T has no closed slope in the log of the degrees of freedom, so it is differenced over this step.
STEP = 1e-3


class BoxCoxT(BoxCox):
    name = "box_cox_t"
    parameters = (*BoxCox.parameters, STUDENT.parameters[2])

    def start(self, y: Floats, weights: Floats) -> list[float]:
        return [*STUDENT.start(np.log(y), weights)[:2], 0.0, np.log(2 * FIRST_DF)]

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        log_median, log_scale, power, log_df = predictors
        scale, logs = np.exp(log_scale), np.log(y)
        u = logs - log_median
        growth, rate = relative_growth(power * u, 1)
        z, (cut, root) = u * growth / scale, cut_of(scale, power)
        density, (pull, _, in_df) = STUDENT.derivatives(z, [ZERO, ZERO, log_df])
        (fewer, kept, more), slope = _log_kept(cut, log_df)
        return density + power * u - logs - log_scale - kept, [
            pull * (1 / scale + power * z) - power,
            pull * z - 1 + slope,
            u - pull * u * u * rate / scale + slope * root,
            in_df - (more - fewer) / (2 * STEP),
        ]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        if not observed:
            return self._expected_information(predictors)
        log_median, log_scale, power, log_df = predictors
        scale, u = np.exp(log_scale), np.log(y) - log_median
        growth, rate, bend = relative_growth(power * u, 2)
        # z, with its first and second slopes in the first three predictors.
        z, in_u, in_power = u * growth / scale, np.exp(power * u) / scale, u * u * rate / scale
        first = -in_u, -z, in_power
        second = power * in_u, in_u, -u * in_u, z, -in_power, u**3 * bend / scale
        of_t = STUDENT.information(z, [ZERO, ZERO, log_df], True)
        pull = STUDENT.derivatives(z, [ZERO, ZERO, log_df])[1][0]
        pairs = {
            (a, b): of_t[0, 0] * first[a] * first[b] + pull * own
            for (a, b), own in zip(combinations_with_replacement(range(3), 2), second, strict=True)
        }
        pairs |= {(a, 3): -of_t[0, 2] * first[a] for a in range(3)} | {(3, 3): of_t[2, 2]}
        cut, root = cut_of(scale, power)
        (fewer, kept, more), slope = _log_kept(cut, log_df)
        _, (at_cut, _, in_df) = STUDENT.derivatives(cut, [ZERO, ZERO, log_df])
        curved = slope * (1 - cut * at_cut - slope)
        crossed = -slope * (in_df - (more - fewer) / (2 * STEP))
        added = {(0, 2): 1.0, (1, 1): curved, (1, 2): curved * root, (1, 3): crossed}
        added |= {(2, 2): (slope + curved) * root**2, (2, 3): crossed * root}
        added[3, 3] = (more - 2 * kept + fewer) / STEP**2
        return {pair: values + added.get(pair, 0.0) for pair, values in pairs.items()}

    def _approximate_information(self, predictors: Sequence[Floats]) -> Pairs:
        """Expand the scores to first order in the scale. That of the power needs over 2 df."""
        scale, power, df = np.exp(predictors[1]), predictors[2], np.exp(predictors[3])
        of_t, some = STUDENT.information(ZERO, [ZERO, ZERO, predictors[3]], False), df.clip(3.0)
        return {
            (0, 0): of_t[0, 0] / scale**2 + power**2 * of_t[1, 1],
            (0, 1): power * of_t[1, 1],
            (0, 2): 1 - 1.5 * of_t[0, 0],
            (0, 3): power * of_t[1, 2],
            (1, 1): of_t[1, 1],
            (1, 2): ZERO,
            (1, 3): of_t[1, 2],
            (2, 2): scale**2 * some / (some - 2) * (3.75 * (some + 1) / (some + 3) - 2),
            (2, 3): ZERO,
            (3, 3): of_t[2, 2],
        }


def _log_kept(cut: Floats, log_df: Floats) -> tuple[list[Floats], Floats]:
    """Return log T at the cut, for three near degrees of freedom; and its elasticity in the cut."""
    from scipy.special import stdtr

    logs = [np.log1p(-stdtr(np.exp(log_df + step), -cut)) for step in (-STEP, 0.0, STEP)]
    return logs, cut * np.exp(STUDENT.derivatives(cut, [ZERO, ZERO, log_df])[0] - logs[1])
