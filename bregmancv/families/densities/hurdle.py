"""A zero with the chance `hurdle`, and otherwise a positive value of another density.

If that density has zeros of its own, with the chance f0, it is truncated: divided by ``1 - f0``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ...arrays import Floats
from ..base import Distribution, Pairs, Parameter
from ..links import LOGIT
from .base import VAGUE, Density
from .numerics import logistic, made_positive, softplus

HURDLE = Parameter(
    "hurdle",
    LOGIT,
    prior_sd=VAGUE,
    at_edge="In some or all rows the response is never zero, or always, so a weak penalty is what "
    "keeps the estimates for 'hurdle' finite. Give it fewer terms, or leave its formula out.",
)


@dataclass(frozen=True)
class WithZeros:
    """Zeros, and the positive part of a distribution that has this mean."""

    rest: Distribution
    mean: Floats
    zero: Floats

    @property
    def _factor(self) -> Floats:
        return (1 - self.zero) / self.rest.sf(np.zeros(1))

    def cdf(self, values: Floats) -> Floats:
        above_zero = self.rest.cdf(values) - self.rest.cdf(np.zeros(1))
        return np.where(values < 0, 0.0, self.zero + self._factor * above_zero)

    def sf(self, values: Floats) -> Floats:
        return np.where(values < 0, 1.0, self._factor * self.rest.sf(values))

    def ppf(self, probabilities: Floats) -> Floats:
        within = (1 - (1 - probabilities) / self._factor).clip(0.0, 1 - 1e-16)
        return np.where(probabilities > self.zero, self.rest.ppf(within), 0.0)

    def var(self) -> Floats:
        return self._factor * (self.rest.var() + (1 - self._factor) * self.mean**2)


class Hurdle(Density):
    located_at_mean = False

    def __init__(self, rest: Density) -> None:
        self.rest, self.name, self.discrete = rest, rest.name, rest.discrete
        self.parameters = (*rest.parameters, HURDLE)

    @property
    def has_atom(self) -> bool:
        return True

    @property
    def takes_serial_noise(self) -> bool:
        """Its zeros have no residuals to correlate."""
        return False

    def check_values(self, name: str, y: Floats) -> None:
        self.rest.check_values(name, y[y != 0])

    def check(self, name: str, y: Floats) -> None:
        super().check(name, y)
        if not self.discrete:
            self.rest.check(f"{name}, where it is not zero,", y[y > 0])

    def start(self, y: Floats, weights: Floats) -> list[float]:
        zero = np.clip(np.average(y == 0, weights=weights), 0.01, 0.99)
        return [*self.rest.start(y[y > 0], weights[y > 0]), np.log(zero / (1 - zero))]

    def least_scale(self, y: Floats) -> float:
        return self.rest.least_scale(y[y > 0])

    def _own_zeros(self, own: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        """Return ``f0 / (1 - f0)``, and the scores of a zero."""
        if not self.discrete:
            return np.zeros(1), [np.zeros(1)] * len(own)
        log_zero, scores = self.rest.derivatives(np.zeros(1), own)
        return 1 / np.expm1(np.minimum(-log_zero, 700.0)), scores

    def _positive(self, y: Floats) -> Floats:
        """Put a possible value in place of each zero."""
        return np.where(y > 0, y, 1.0 if self.discrete else 0.5)

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        (*own, logit), is_zero = predictors, y == 0
        density, scores = self.rest.derivatives(self._positive(y), own)
        odds, of_zero = self._own_zeros(own)
        density = np.where(is_zero, logit, density + np.log1p(odds)) - softplus(logit)
        scores = [
            np.where(is_zero, 0.0, s + odds * z) for s, z in zip(scores, of_zero, strict=True)
        ]
        return density, [*scores, is_zero - logistic(logit)]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        """The two parts are fitted apart, so the expectation is given which rows are zero."""
        *own, logit = predictors
        pairs = self.rest.information(self._positive(y), own, observed)
        if self.discrete:
            odds, scores = self._own_zeros(own)
            at_zero = self.rest.information(np.zeros(1), own, True) if observed else pairs
            pairs = {
                (a, b): pairs.get((a, b), 0.0)
                + odds * (at_zero.get((a, b), 0.0) - (1 + odds) * scores[a] * scores[b])
                for a, b in combinations_with_replacement(range(len(own)), 2)
            }
            pairs = pairs if observed else made_positive(pairs)
        pairs = {pair: np.where(y > 0, values, 0.0) for pair, values in pairs.items()}
        return pairs | {(len(own), len(own)): logistic(logit) * logistic(-logit)}

    def expectation(self, predictors: Sequence[Floats]) -> Floats:
        *own, logit = predictors
        return logistic(-logit) * self.rest.expectation(own) * (1 + self._own_zeros(own)[0])

    def distribution(self, predictors: Sequence[Floats]) -> Distribution:
        *own, logit = predictors
        return WithZeros(self.rest.distribution(own), self.rest.expectation(own), logistic(logit))
