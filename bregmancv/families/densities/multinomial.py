"""The multinomial logit: each predictor is the log odds of a level against the first."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import BregmanCVError
from ..base import Pairs, Parameter
from ..links import IDENTITY
from .base import SEPARATED, VERY_VAGUE
from .levels import Levels


def _log_chances(predictors: Sequence[Floats]) -> Floats:
    logs = np.array(np.broadcast_arrays(0.0, *predictors))
    logs -= logs.max(axis=0)
    return logs - np.log(np.exp(logs).sum(axis=0))


class Multinomial(Levels):
    name = "multinomial"
    ordered = False
    is_canonical = True

    def __init__(self, levels: Sequence[Any]) -> None:
        super().__init__(levels)
        self.parameters = tuple(
            Parameter(str(level), IDENTITY, prior_sd=VERY_VAGUE, at_edge=SEPARATED)
            for level in levels[1:]
        )

    def start(self, y: Floats, weights: Floats) -> list[float]:
        shares = self.shares(y, weights)
        return list(np.log(shares[1:] / shares[0]))

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        logs = _log_chances(predictors)
        own = logs[y.astype(np.intp), 0 if logs.shape[1] == 1 else np.arange(len(y))]
        return own, [(y == code) - np.exp(logs[code]) for code in range(1, len(logs))]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        chances = self.expectation(predictors)[1:]
        pairs = combinations_with_replacement(range(len(chances)), 2)
        return {(a, b): chances[a] * ((a == b) - chances[b]) for a, b in pairs}

    def standardised_scores(
        self, y: Floats, predictors: Sequence[Floats], number: int = 0
    ) -> tuple[Floats, Floats]:
        """One level's information needs none of the pairs, which are very many."""
        chance = np.broadcast_to(np.exp(_log_chances(predictors)[number + 1]), len(y))
        root = np.sqrt(np.maximum(chance * (1 - chance), 1e-300))
        return ((y == number + 1) - chance) / root, root

    def expectation(self, predictors: Sequence[Floats]) -> Floats:
        return np.exp(_log_chances(predictors))

    def check_distribution(self) -> None:
        raise BregmanCVError(
            "The levels of a multinomial response have no order, so they have no quantiles or "
            "z-scores. predict() gives each one's probability."
        )
