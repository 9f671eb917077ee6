"""gamlss's BCT: the Box-Cox family, with a z that has Student's t distribution.

With ``u = log(y / M)``, and T the distribution function of that t, the log density is

    log t(z) + L u - log y - log S - log T(1 / (S |L|)).
"""

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats
from ..base import LogProbability, Pairs
from .box_cox import BoxCox
from .student_t import FIRST_DF, StudentT

STUDENT, ZERO = StudentT(), np.zeros(1)
# T has no closed slope in the log of the degrees of freedom, so it is differenced over this step.
STEP = 1e-3


class BoxCoxT(BoxCox):
    name = "box_cox_t"
    parameters = (*BoxCox.parameters, STUDENT.parameters[2])

    def start(self, y: Floats, weights: Floats) -> list[float]:
        return [*STUDENT.start(np.log(y), weights)[:2], 0.0, np.log(2 * FIRST_DF)]

    def log_density_of_z(
        self, z: Floats, shapes: Sequence[Floats], curvature: bool
    ) -> LogProbability:
        standard = [ZERO, ZERO, *shapes]
        logs, (psi, _, in_df) = STUDENT.derivatives(z, standard)
        if not curvature:
            return LogProbability(logs, [psi, in_df], {})
        of_t = STUDENT.information(z, standard, True)
        pairs = {(0, 0): of_t[0, 0], (0, 1): of_t[0, 2], (1, 1): of_t[2, 2]}
        return LogProbability(logs, [psi, in_df], pairs)

    def log_mass_below(self, cut: Floats, shapes: Sequence[Floats]) -> LogProbability:
        from scipy.special import stdtr

        near = (np.exp(shapes[0] + step) for step in (-STEP, 0.0, STEP))
        fewer, logs, more = (np.log1p(-stdtr(df, -cut)) for df in near)
        at_cut, (psi, in_df), _ = self.log_density_of_z(cut, shapes, False)
        slope, of_df = cut * np.exp(at_cut - logs), (more - fewer) / (2 * STEP)
        information = {
            (0, 0): slope * (cut * psi + slope - 1),
            (0, 1): slope * (of_df - in_df),
            (1, 1): (2 * logs - more - fewer) / STEP**2,
        }
        return LogProbability(logs, [slope, of_df], information)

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
