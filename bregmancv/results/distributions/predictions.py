"""Predictions of a model with several linear predictors."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats, ones
from ...errors import BregmanCVError
from ...families.conditional import least_reaching
from ...inference.bands import quantile
from ...inference.joint import row_variances
from ...model.problem import Problem
from ..predictions.rows import BAND_COLUMNS, on_rows
from .quantities import Asked, asked
from .state import JointState


def _columns(
    state: JointState,
    data: Any,
    names: list[Any],
    compute: Callable[[list[Floats]], Any],
    blank: bool = True,
) -> pd.DataFrame:
    def spread(new: Problem, _: Flags) -> list[Floats]:
        return [np.broadcast_to(one, new.count) for one in compute(state.predictors(new))]

    return on_rows(state, data, names, spread, blank)


def means(state: JointState, data: Any, blank: bool = True) -> Any:
    """Predict the mean or, for levels, each one's probability."""
    if levels := state.density.levels:
        return _columns(state, data, list(levels), state.density.mean, blank)
    frame = _columns(state, data, ["prediction"], lambda each: [state.density.mean(each)], blank)
    return frame["prediction"]


def _modelled(state: JointState) -> list[int]:
    return [number for number, one in enumerate(state.density.parameters) if one.takes_terms]


def links(state: JointState, data: Any) -> Any:
    """Predict the linear predictors that have formulas: a frame, unless there is only one."""
    density, numbers = state.density, _modelled(state)
    names = [density.parameters[number].name for number in numbers]
    if density.levels and not density.has_thresholds:
        return _columns(state, data, list(density.levels[1:]), list)
    frame = _columns(state, data, names, lambda each: [each[number] for number in numbers])
    return frame if len(names) > 1 else frame.iloc[:, 0].rename("prediction")


def parameters(state: JointState, data: Any) -> pd.DataFrame:
    """Predict each parameter that can have a formula, in its natural units."""
    own = [(number, state.density.parameters[number]) for number in _modelled(state)]
    names = [one.name for _, one in own]
    return _columns(state, data, names, lambda each: [one.natural(each[n]) for n, one in own])


def with_limits(
    state: JointState, data: Any, scale: str, level: float, interval: str, parameter: Any
) -> pd.DataFrame:
    """Predict with errors and limits. For levels, each row of `data` has a row for each."""
    if interval == "prediction":
        if scale == "link" or parameter is not None or state.density.levels:
            raise BregmanCVError(
                "interval='prediction' is for a response of numbers, on its own scale. Leave out "
                "type= and parameter=; for levels, predict() gives each one's probability."
            )
        return on_rows(state, data, BAND_COLUMNS, lambda new, _: _for_response(state, new, level))
    each = asked(state, parameter, scale == "link")

    def compute(new: Problem, _: Flags) -> Floats:
        return np.vstack([_for_mean(state, new, one, scale, level) for one in each])

    wide = on_rows(state, data, BAND_COLUMNS * len(each), compute)
    if each[0].level is None:
        return wide
    table = wide.to_numpy().reshape(-1, len(BAND_COLUMNS))
    frame = pd.DataFrame(table, wide.index.repeat(len(each)), BAND_COLUMNS)
    frame.insert(0, "level", [one.level for one in each] * len(wide))
    return frame


def _for_mean(state: JointState, new: Problem, one: Asked, scale: str, level: float) -> Floats:
    inference, family = state.inference, one.family
    estimate, slopes = one.quantity(state.predictors(new))
    se = np.sqrt(row_variances(inference, new, slopes))
    margin = se * quantile(level, inference.dof if inference.by_t else np.inf)
    if scale == "link":
        return np.array([estimate, se, estimate - margin, estimate + margin])
    # Made on the scale of the link, the limits stay inside the range.
    with np.errstate(divide="ignore"):
        centre = family.clip(family.link.forward(estimate.clip(*family.means)))
    margin /= np.maximum(family.slope(centre), 1e-300)
    return np.array([estimate, se, family.mean(centre - margin), family.mean(centre + margin)])


def _predictor_covariances(state: JointState, new: Problem) -> Floats:
    """Return (rows, predictors, predictors), with the variance of effects that were not seen."""
    size, estimates, one = len(state.problem.predictors), state.fit.estimates, np.ones(1)
    own = [row_variances(state.inference, new, {number: one}) for number in range(size)]
    found = np.empty((new.count, size, size))
    for a, b in combinations_with_replacement(range(size), 2):
        both = 4 * own[a] if a == b else row_variances(state.inference, new, {a: one, b: one})
        found[:, a, b] = found[:, b, a] = (both - own[a] - own[b]) / 2
    for number, predictor in enumerate(state.problem.predictors):
        if terms := [new.randoms[n] for n in predictor.randoms]:
            columns = [ones(new.count) if t.column is None else t.column for t in terms]
            unseen = np.array(columns) * [term.codes < 0 for term in terms]
            among = estimates.level_covariance[np.ix_(predictor.randoms, predictor.randoms)]
            found[:, number, number] += np.einsum("an,ab,bn->n", unseen, among, unseen)
    return found


def _for_response(state: JointState, new: Problem, level: float) -> list[Floats]:
    """Return the mean, and the spread and limits of a new response.

    Its distribution is mixed over the predictors' errors, by Gauss-Hermite sums.
    """
    density, centres = state.density, state.predictors(new)
    covariances = _predictor_covariances(state, new)
    spreads = np.sqrt(np.einsum("nkk->nk", covariances)) + 1e-150
    sizes, axes = np.linalg.eigh(covariances / spreads[:, None] / spreads[..., None])
    root = spreads[..., None] * (axes * np.sqrt(sizes.clip(0.0))[:, None]) @ axes.swapaxes(1, 2)
    # A new level's random effect can be larger than the noise, and then takes many nodes.
    counts = [15 if state.problem.predictors[0].randoms else 5, *[3] * (len(centres) - 1)]
    rules = [np.polynomial.hermite_e.hermegauss(count) for count in counts]
    grids = (np.meshgrid(*own, indexing="ij") for own in zip(*rules, strict=True))
    nodes, masses = (np.reshape(grid, (len(counts), -1)) for grid in grids)
    masses = masses.prod(axis=0) / masses.prod(axis=0).sum()
    moved = [centre + (root[:, number] @ nodes).T for number, centre in enumerate(centres)]
    mixed, each = density.distribution(moved), density.mean(moved)
    limits = []
    for tail in 0.5 + np.array([-0.5, 0.5]) * level:
        ends = mixed.ppf(np.array(tail))
        found = least_reaching(lambda y: masses @ mixed.cdf(y), tail, ends.min(0), ends.max(0))
        limits.append(np.rint(found) if density.discrete else found)
    variance = masses @ (mixed.var() + (each - masses @ each) ** 2)
    return [density.mean(centres), np.sqrt(variance), *limits]
