"""Quantiles, normal scores and parameters, for every family that states a distribution."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats, ones
from ...errors import BregmanCVError, caller_namespace, is_number
from ...families import conditional
from ...families.densities import Distribution
from ...formula.new_responses import new_responses
from ...model.problem import Problem
from ..predictions.intervals import response_weights
from ..predictions.rows import on_rows
from ..quality.likelihood import check_distribution, draws_per_row
from ..state import FitState
from .state import JointState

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


def _levels(state: FitState) -> tuple[Any, ...]:
    return state.density.levels if isinstance(state, JointState) else ()


def check_ordered(state: FitState) -> None:
    """Refuse a model whose response has no distribution function."""
    if not isinstance(state, JointState):
        check_distribution(state.problem)
    elif state.density.levels and not state.density.has_thresholds:
        raise BregmanCVError(
            f"The levels of {state.response_name!r} have no order, so they have no quantiles or "
            "z-scores. predict() gives each one's probability."
        )


def _weights(state: FitState, data: Any, complete: Flags) -> Floats:
    """Return each row's prior weight or number of trials, in a model with one predictor."""
    recipe = state.recipe
    if not recipe.has_rows and state.trials is None and recipe.weights_column is None:
        return ones(int(complete.sum()))
    if conditional.is_counted(state.problem.family) and draws_per_row(state) is None:
        raise BregmanCVError(
            f"{state.response_name!r} does not hold whole numbers of events, so the "
            f"{state.problem.family.name} distribution does not describe it. Give the counts, or "
            "their denominators as weights=."
        )
    return response_weights(state, data, complete)


def distribution_at(state: FitState, new: Problem, weights: Callable[[], Floats]) -> Distribution:
    """Return the fitted distribution of each row of `new`."""
    if isinstance(state, JointState):
        return state.density.distribution(state.predictors(new))
    family, fit = state.problem.family, state.fit
    mean = family.mean(fit.predictor if new is state.problem else fit.predict(new))
    return conditional.distribution_of(family, mean, weights(), state.inference.scale)


def parameters(state: FitState, data: Any) -> pd.DataFrame:
    """Predict the mean and any scale of a family with one linear predictor."""
    family = state.problem.family
    conditional.check_has_distribution(family)
    has_scale = conditional.scale_parameter(family, ones(1), 1.0) is not None

    def compute(new: Problem, complete: Flags) -> list[Any]:
        weights = ones(new.count) if family.fixed_scale else _weights(state, data, complete)
        scale = conditional.scale_parameter(family, weights, state.inference.scale)
        return [family.mean(state.fit.predict(new)), scale][: 1 + has_scale]

    return on_rows(state, data, ["location", "scale"][: 1 + has_scale], compute)


def quantile_codes(state: FitState, probabilities: Any, data: Any) -> pd.DataFrame:
    """Return a column of quantiles for each probability. Levels are coded 0, 1, ..."""
    check_ordered(state)
    chances = check_probabilities(probabilities)

    def compute(new: Problem, complete: Flags) -> list[Floats]:
        own = distribution_at(state, new, lambda: _weights(state, data, complete))
        return [own.ppf(np.full(new.count, chance)) for chance in chances]

    return on_rows(state, data, chances, compute)


def quantiles(state: FitState, probabilities: Any, data: Any) -> pd.DataFrame:
    """Return a column of quantiles for each probability."""
    frame = quantile_codes(state, probabilities, data)
    if levels := _levels(state):
        for name, codes in frame.fillna(-1).astype(int).items():
            frame[name] = pd.Categorical.from_codes(codes, list(levels), ordered=True)
    return frame


def normal_scores(state: FitState, own: Distribution, y: Floats, draws: Floats | None) -> Floats:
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


def row_scores(state: FitState, data: Any) -> pd.Series:
    """Return each response's normal score, with levels in the order of their codes."""
    family, y, present = state.problem.family, state.problem.response, None
    if data is not None:
        known = _levels(state), state.positive_level
        y, present = new_responses(state.recipe.formula, data, caller_namespace(), *known)

    def compute(new: Problem, complete: Flags) -> list[Floats]:
        seen = np.ones(new.count, dtype=bool) if present is None else present[complete]
        own = y if present is None else np.where(seen, y[complete], 0.0)
        if isinstance(state, JointState):
            weights, counted = ones(new.count), state.density.discrete
            state.density.check_values(state.response_name, own[seen])
        else:
            weights, counted = _weights(state, data, complete), conditional.is_counted(family)
            conditional.check_values(family, state.response_name, own[seen], weights[seen])
        fitted = distribution_at(state, new, lambda: weights)
        scores = normal_scores(state, fitted, own, weights if counted else None)
        return [np.where(seen, scores, np.nan)]

    return on_rows(state, data, ["zscore"], compute)["zscore"]


def zscores(state: FitState, data: Any) -> pd.Series:
    """Return each response's normal score."""
    check_ordered(state)
    return row_scores(state, data)
