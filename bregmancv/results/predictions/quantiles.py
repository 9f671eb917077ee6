"""Quantiles, normal scores and parameters, for every family that states a distribution."""

from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import BregmanCVError, caller_namespace, is_number
from ...families.base import Distribution
from ...formula.new_responses import new_responses
from ..quality.likelihood import check_distribution
from ..record import Fitted
from .intervals import row_weights
from .new_rows import Evaluated, Target, on_rows

# A probability nearer than this to 0 or 1 is lost to rounding, unless the tail has its own formula.
LEAST_TAIL = 1e-300
# Less than this below a value, a distribution function has not yet made its step there.
BELOW = 1e-4


def check_probabilities(given: Any) -> list[float]:
    """Return one or more different probabilities, as a list."""
    values = [given] if is_number(given) else given
    try:
        values = list(values)
    except TypeError:
        values = []
    if not values or not all(is_number(value) and 0 < value < 1 for value in values):
        raise BregmanCVError(
            f"probabilities={given!r} must be numbers between 0 and 1, such as [0.03, 0.5, 0.97]."
        )
    return list(dict.fromkeys(map(float, values)))


def quantile_codes(state: Fitted, probabilities: Any, data: Any) -> pd.DataFrame:
    """Return a column of quantiles for each probability. Levels are coded 0, 1, ..."""
    check_distribution(state.model)
    chances = check_probabilities(probabilities)

    def compute(rows: Evaluated) -> list[Floats]:
        weights = row_weights(state, Target(data), rows)
        fitted = state.family.distribution_at(rows.predictors, weights, state.inference.scale)
        return [fitted.ppf(np.full(rows.problem.count, chance)) for chance in chances]

    return on_rows(state, Target(data), chances, compute)


def quantiles(state: Fitted, probabilities: Any, data: Any) -> pd.DataFrame:
    """Return a column of quantiles for each probability."""
    frame = quantile_codes(state, probabilities, data)
    if levels := state.family.levels:
        for name, codes in frame.fillna(-1).astype(int).items():
            frame[name] = pd.Categorical.from_codes(codes, list(levels), ordered=True)
    return frame


def normal_scores(state: Fitted, own: Distribution, y: Floats, draws: Floats | None) -> Floats:
    """Return Dunn and Smyth's residuals. Where a distribution has a step, a draw is taken from it.

    A counted response is an average of so many `draws`.
    """
    from scipy.special import ndtri

    lower, upper = own.cdf(y), own.sf(y)
    # Otherwise the only step there can be is Tweedie's, at zero.
    before = np.where(y == 0, -1e-300, y) if draws is None else y - BELOW / draws
    if (before != y).any():
        # The second key keeps these draws apart from those of data simulated with the same seed.
        uniform = np.random.default_rng([state.scoring.resampling.seed, 1]).random(len(y))
        lower = lower + (1 - uniform) * (own.cdf(before) - lower)
        upper = upper + (1 - uniform) * (own.sf(before) - upper)
    tail = ndtri(np.minimum(lower, upper).clip(LEAST_TAIL))
    return np.where(lower < upper, tail, -tail)


def row_scores(state: Fitted, data: Any) -> pd.Series:
    """Return each response's normal score, with levels in the order of their codes."""
    family = state.family
    if data is None:
        y, present = state.problem.response, np.ones(state.count, dtype=bool)
    else:
        known = family.levels, state.positive_level
        y, present = new_responses(state.recipe.formula, data, caller_namespace(), *known)

    def compute(rows: Evaluated) -> list[Floats]:
        seen, weights = present[rows.complete], row_weights(state, Target(data), rows)
        values = np.where(seen, y[rows.complete], 0.0)
        family.check_new(state.response_name, values[seen], weights[seen])
        fitted = family.distribution_at(rows.predictors, weights, state.inference.scale)
        scores = normal_scores(state, fitted, values, weights if family.discrete else None)
        return [np.where(seen, scores, np.nan)]

    return on_rows(state, Target(data), ["zscore"], compute)["zscore"]


def zscores(state: Fitted, data: Any) -> pd.Series:
    """Return each response's normal score."""
    check_distribution(state.model)
    return row_scores(state, data)
