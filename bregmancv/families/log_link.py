"""Closed forms under the log link, for the gamma, inverse Gaussian, Tweedie and negative binomial.

Each takes predictors that are already clipped, and returns what `ModelFamily` does.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from .losses import Loss, NamedLoss


class _Gamma:
    def scoring(self, response: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        score = response * np.exp(-predictor)
        score -= 1
        return score, np.broadcast_to(1.0, score.shape)

    def derivatives(
        self, response: Floats, predictor: Floats, observed: bool
    ) -> tuple[Floats, Floats, Floats]:
        ratio = response * np.exp(-predictor)
        score = ratio - 1
        return predictor + score, score, ratio if observed else np.ones_like(score)


@dataclass(frozen=True)
class _Power:
    power: float

    def _parts(self, response: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        """Return ``y m ** (1 - p)`` and ``m ** (2 - p)``."""
        information = np.exp((2 - self.power) * predictor)
        falling = information**2 if self.power == 3 else np.exp((1 - self.power) * predictor)
        return response * falling, information

    def scoring(self, response: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        pull, information = self._parts(response, predictor)
        pull -= information
        return pull, information

    def derivatives(
        self, response: Floats, predictor: Floats, observed: bool
    ) -> tuple[Floats, Floats, Floats]:
        pull, information = self._parts(response, predictor)
        above, below = self.power - 1, 2 - self.power
        loss, score = pull * (1 / above) + information * (1 / below), pull - information
        return loss, score, above * pull + below * information if observed else information


@dataclass(frozen=True)
class _NegativeBinomial:
    size: float

    def scoring(self, response: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        mean = np.exp(predictor)
        share = self.size / (mean + self.size)
        return (response - mean) * share, mean * share

    def derivatives(
        self, response: Floats, predictor: Floats, observed: bool
    ) -> tuple[Floats, Floats, Floats]:
        mean = np.exp(predictor)
        total = mean + self.size
        share, log_total = self.size / total, np.log(total)
        loss = self.size * log_total + response * (log_total - predictor)
        information = mean * share
        if observed:
            information = information * (response + self.size) / total
        return loss, (response - mean) * share, information


LogLinkForm = _Gamma | _Power | _NegativeBinomial


def log_link_form(loss: Loss) -> LogLinkForm | None:
    """Return the closed forms of this loss, if it has them."""
    match loss.origin if isinstance(loss, NamedLoss) else ():
        case ("negative_binomial", alpha):
            return _NegativeBinomial(1 / alpha)
        case ("tweedie", power) if power > 1:
            return _Gamma() if power == 2 else _Power(power)
    return None
