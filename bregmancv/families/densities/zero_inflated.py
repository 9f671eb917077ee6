"""Counts with extra zeros: a zero with the chance `zero`, and otherwise a count."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ...arrays import Floats
from ..base import Distribution, Pairs, Parameter
from ..links import LOGIT
from .base import VAGUE
from .negative_binomial import NegativeBinomial
from .numerics import logistic, moments, softplus
from .poisson import Counts, Poisson

ZERO = Parameter(
    "zero",
    LOGIT,
    prior_sd=VAGUE,
    at_edge="In some or all rows the data show no extra zeros, or cannot tell them from the "
    "count's own, so a weak penalty is what keeps the estimates for 'zero' finite. Predictions "
    "hold. Give 'zero' fewer terms, or leave its formula out.",
)


@dataclass(frozen=True)
class Inflated:
    """A distribution of counts with this mean, mixed with zeros."""

    counts: Distribution
    mean: Floats
    zero: Floats

    def cdf(self, values: Floats) -> Floats:
        return self.zero * (values >= 0) + (1 - self.zero) * self.counts.cdf(values)

    def sf(self, values: Floats) -> Floats:
        return self.zero * (values < 0) + (1 - self.zero) * self.counts.sf(values)

    def ppf(self, probabilities: Floats) -> Floats:
        within = (probabilities - self.zero) / (1 - self.zero)
        return self.counts.ppf(within.clip(0.0)).clip(0.0)

    def var(self) -> Floats:
        return (1 - self.zero) * (self.counts.var() + self.zero * self.mean**2)


class ZeroInflated(Counts):
    located_at_mean = False
    counts: Counts

    def start(self, y: Floats, weights: Floats) -> list[float]:
        own = self.counts.start(y, weights)
        expected = np.exp(self.counts.derivatives(np.zeros(1), [np.full(1, v) for v in own])[0][0])
        zero = np.clip((moments(y == 0, weights)[0] - expected) / (1 - expected), 0.1, 0.9)
        return [own[0] - np.log1p(-zero), *own[1:], np.log(zero / (1 - zero))]

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        *own, logit = predictors
        density, scores = self.counts.derivatives(y, own)
        # The chance that a row is an extra zero, given its response.
        extra = logistic(logit - density) * (y == 0)
        density = density + softplus(logit - density) * (y == 0) - softplus(logit)
        return density, [*(score * (1 - extra) for score in scores), extra - logistic(logit)]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        """Return that of data whose extra zeros are marked, less what is lost with the marks."""
        *own, logit = predictors
        density, scores = self.counts.derivatives(y if observed else np.zeros(1), own)
        zero, extra = logistic(logit), logistic(logit - density)
        if observed:
            kept = 1 - extra * (y == 0)
            lost = kept * extra * (y == 0)
        else:
            kept = 1 - zero
            lost = kept * np.exp(density) * extra
        marked, last = self.counts.information(y, own, observed), len(own)
        found = {
            (a, b): kept * marked.get((a, b), 0.0) - lost * scores[a] * scores[b]
            for a, b in combinations_with_replacement(range(last), 2)
        }
        found |= {(a, last): lost * scores[a] for a in range(last)}
        return found | {(last, last): zero * (1 - zero) - lost}

    def expectation(self, predictors: Sequence[Floats]) -> Floats:
        return self.counts.expectation(predictors[:-1]) * logistic(-predictors[-1])

    def distribution(self, predictors: Sequence[Floats]) -> Distribution:
        *own, logit = predictors
        return Inflated(
            self.counts.distribution(own), self.counts.expectation(own), ZERO.natural(logit)
        )


class ZeroInflatedPoisson(ZeroInflated):
    name, counts, parameters = Poisson.name, Poisson(), (*Poisson.parameters, ZERO)


class ZeroInflatedNegativeBinomial(ZeroInflated):
    name, counts = NegativeBinomial.name, NegativeBinomial()
    parameters = (*NegativeBinomial.parameters, ZERO)
