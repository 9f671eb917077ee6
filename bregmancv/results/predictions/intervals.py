"""Where a new response will fall."""

from typing import Any

import numpy as np

from ...arrays import Flags, Floats, ones
from ...errors import BregmanCVError, warn
from ...families import distributions
from ...families.conditional import distribution_of
from ...families.discrete import is_whole
from ...formula.recipes.new_weights import new_trials, new_weights
from ...inference.bands import quantile
from ..quality.error import honest_method, left_out_predictor
from ..quality.likelihood import draws_per_row, scatter
from ..record import Fitted
from ..summary.numerals import counted
from .mixtures import mixed_limits, unseen_variances
from .new_rows import Evaluated, Target


def response_limits(state: Fitted, rows: Evaluated, weights: Floats, level: float) -> Floats:
    """Return the standard deviation of a new response about its prediction, and its limits.

    The limits are quantiles of the noise, about means that are moved outward by what the
    variance of the linear predictor adds. That keeps the noise's skew and its range.
    """
    problem, family, scale = state.problem, state.model.glm, scatter(state).dispersion
    # Residuals would smear the steps of counts, and Tweedie's at zero. But the family's own
    # distribution leaves out serial noise, which they hold.
    by_family = not problem.serial and (scatter(state).whole or family.is_compound)
    tails, predictor = 0.5 + np.array([-0.5, 0.5]) * level, rows.predictors[0]
    unseen = unseen_variances(state, rows.problem)[0]
    noise = scale * family.variance(family.mean(predictor)) / weights
    slope = family.slope(predictor)
    error = slope**2 * (state.inference.predictor_variance(rows.problem) + unseen)
    # Left-out residuals hold a typical row's error of estimation already.
    typical = 1.0 if by_family else 1 / max(1 - state.edf / problem.count, 0.05)
    extra = (noise + error - noise * typical).clip(0.0)
    outward = extra / (np.sqrt(noise * typical + extra) + np.sqrt(noise * typical) + 1e-300)
    outward *= quantile(level, np.inf) / np.where(slope == 0, np.inf, slope)
    means = [family.mean(predictor + sign * outward) for sign in (-1, 1)]
    if not by_family:
        lower, upper = (
            (mean + residual * np.sqrt(family.variance(mean) / weights)).clip(*family.means)
            for mean, residual in zip(means, _residual_quantiles(state, tails), strict=True)
        )
    else:
        lower, upper = (
            distribution_of(family, mean, weights, scale).ppf(tail)
            if family.is_compound
            else distributions.quantile(family, tail, mean, weights, scale)
            for mean, tail in zip(means, tails, strict=True)
        )
    limits = np.array([np.sqrt(noise + error), lower, upper])
    # A new level's effect is too large for that, where the noise grows with the mean.
    if by_family and (family.discrete or family.is_compound) and unseen.any():
        return np.where(unseen > 0, mixed_limits(state, rows, weights, level), limits)
    return limits


def response_weights(state: Fitted, data: Any, complete: Flags) -> Floats:
    """Return the weight, or the number of trials, of each complete row of `data`."""
    fitted, name, count = scatter(state), state.recipe.weights_column, int(complete.sum())
    if fitted.repeats:
        return ones(count)
    if data is None:
        draws = draws_per_row(state)
        return state.problem.weights if draws is None else draws
    if fitted.whole and state.has_trials:
        given, name = new_trials(state.formula, data), state.response_name
    else:
        given = new_weights(name, data)
    if given is not None:
        return _checked(given[complete], name, fitted.whole and state.model.glm.means[1] == 1)
    if not np.isnan(fitted.common_weight):
        return fitted.common_weight * ones(count)
    cure = f"Add the columns of {name!r}." if name else "To give them, fit with weights='column'."
    warn(
        "The fitted rows differ in their weights or trials, and new rows have none. The intervals "
        f"are for a response of weight 1, or a single trial. {cure}"
    )
    return ones(count)


def _checked(weights: Floats, name: str | None, of_trials: bool) -> Floats:
    if np.isfinite(weights).all() and (weights > 0).all() and (not of_trials or is_whole(weights)):
        return weights
    what = "whole number of trials" if of_trials else "weight"
    raise BregmanCVError(
        f"A prediction interval needs a positive {what} in every row, and {name!r} does not give "
        "one. Fill it in, or leave those rows out."
    )


def _residual_quantiles(state: Fitted, tails: Floats) -> Floats:
    """Return quantiles of the left-out Pearson residuals, among which a new one is one more."""
    problem, family = state.problem, state.model.glm
    if tails[0] * (problem.count + 1) < 1 - 1e-9:
        warn(
            f"{counted(problem.count, 'row')} cannot place a {100 * np.ptp(tails):g}% prediction "
            "interval. The extreme residuals were used, which cover less; lower the level."
        )
    # With random effects, a new level's own variation is added apart.
    method = "alo" if problem.randoms else honest_method(state)
    mean = family.mean(left_out_predictor(state, method))
    residuals = (problem.response - mean) * np.sqrt(problem.weights / family.variance(mean))
    return np.quantile(residuals, tails, method="weibull")


def row_weights(state: Fitted, target: Target, rows: Evaluated) -> Floats:
    """Return each row's prior weight or number of trials, as far as its distribution has them."""
    if not state.family.is_glm:
        return ones(rows.problem.count)
    if state.family.discrete and not scatter(state).whole:
        raise BregmanCVError(
            f"{state.response_name!r} does not hold whole numbers of events, so the "
            f"{state.family.name} distribution does not describe it. Give the counts, or "
            "their denominators as weights=."
        )
    return response_weights(state, target.data, rows.complete)
