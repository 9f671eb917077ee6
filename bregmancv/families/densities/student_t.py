"""Student's t, shifted and scaled. Its degrees of freedom are one number, which is estimated."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats, thinned
from ..base import Distribution, Pairs, Parameter
from ..links import IDENTITY, LOG
from .base import VAGUE, Density
from .numerics import moments, resolution, trigamma

# The median absolute deviation of a t distribution with the first degrees of freedom.
FIRST_DF, MEDIAN_DEVIATION = 5.0, 0.727


class StudentT(Density):
    name = "student_t"
    parameters = (
        Parameter("location", IDENTITY, has_units=True),
        Parameter("scale", LOG),
        Parameter("df", LOG, takes_terms=False, prior_sd=VAGUE),
    )

    def start(self, y: Floats, weights: Floats) -> list[float]:
        some = y[thinned(len(y))]
        middle = float(np.median(some))
        scale = np.median(np.abs(some - middle)) / MEDIAN_DEVIATION or moments(y, weights)[1]
        return [middle, np.log(scale), np.log(FIRST_DF)]

    def least_scale(self, y: Floats) -> float:
        return resolution(y)

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        from scipy.special import betaln, digamma

        mean, log_scale, log_df = predictors
        inverse, df = np.exp(-log_scale), np.exp(log_df)
        z = (y - mean) * inverse
        squares = z * z
        weight, logs = (df + 1) / (df + squares), np.log1p(squares / df)
        constant = betaln(df / 2, 0.5) + log_df / 2 + log_scale
        in_scale = weight * squares - 1
        in_df = df / 2 * (digamma((df + 1) / 2) - digamma(df / 2) - logs) + in_scale / 2
        return -(df + 1) / 2 * logs - constant, [weight * z * inverse, in_scale, in_df]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        mean, log_scale, log_df = predictors
        inverse, df = np.exp(-log_scale), np.exp(log_df)
        bend = df**2 / 4 * (trigamma(df / 2) - trigamma((df + 1) / 2))
        if not observed:
            return {
                (0, 0): (df + 1) / (df + 3) * inverse**2,
                (1, 1): 2 * df / (df + 3),
                (1, 2): -2 * df / ((df + 1) * (df + 3)),
                (2, 2): bend - df * (df + 5) / (2 * (df + 1) * (df + 3)),
            }
        z = (y - mean) * inverse
        weight, share = (df + 1) / (df + z * z), z * z / (df + z * z)
        # The slope of the weight in the log of the degrees of freedom.
        rate = df * (z * z - 1) / (df + z * z) ** 2
        _, in_scale, in_df = self.derivatives(y, predictors)[1]
        return {
            (0, 0): weight * (1 - 2 * share) * inverse**2,
            (0, 1): 2 * weight * z * (1 - share) * inverse,
            (0, 2): -rate * z * inverse,
            (1, 1): 2 * weight * z * z * (1 - share),
            (1, 2): -rate * z * z,
            (2, 2): bend - in_df + (in_scale - df * share - rate * z * z) / 2,
        }

    def distribution(self, predictors: Sequence[Floats]) -> Distribution:
        from scipy.stats import t

        return t(np.exp(predictors[2]), predictors[0], np.exp(predictors[1]))
