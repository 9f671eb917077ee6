"""The measures that suit a family, for responses that are not censored."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import BregmanCVError, warn
from ...families.discrete import is_whole
from ...families.quantile import Quantiles, pinball
from ...inference.recalibration import regress
from ..joint_tests.labels import constant_terms
from ..record import Fitted
from .held_out import HeldOut, Units, held_out
from .measures import Estimate, Undefined, mean_of, ranking_of_values, unexplained

# Gives a measure and its two limits.
Measure = Callable[[], Floats]


def refuse_times(times: Any) -> None:
    """Refuse the times of a model that has none."""
    if times is not None:
        raise BregmanCVError("times= is for a model of a Surv() response. Leave it out.")


def tabulated(measures: Iterable[tuple[str, Measure]]) -> pd.DataFrame:
    """List some measures, by their places. Warn of those that the rows cannot give."""
    rows, lacking = {}, dict[str, list[str]]()
    for place, (name, measure) in enumerate(measures):
        try:
            rows[place] = name, *measure()
        except Undefined as reason:
            lacking.setdefault(str(reason), []).append(name)
    for why, names in lacking.items():
        warn(f"There is no {' or '.join(dict.fromkeys(names))} for these rows: {why}.")
    return pd.DataFrame(list(rows.values()), list(rows), ["measure", "estimate", "lower", "upper"])


def as_trials(state: Fitted, found: HeldOut) -> HeldOut | None:
    """Give the events and the other trials of each row a row of their own, if there are trials."""
    rows, family = found.rows, state.family
    if not (family.is_glm and state.model.glm.means[1] == 1):
        return None
    if is_whole(rows.response):
        return found
    if not (is_whole(rows.weights) and is_whole(rows.weights * rows.response)):
        return None
    shares = np.concatenate([rows.response, 1 - rows.response])
    kept = np.flatnonzero(shares)
    owners = kept % rows.count
    split = replace(rows.take(owners), response=1.0 * (kept < rows.count))
    split = replace(split, weights=split.weights * shares[kept])
    # Unless its trials are independent, they stay together.
    groups = np.arange(rows.count) if found.units.groups is None else found.units.groups
    apart = np.array_equal(found.units.copies, rows.weights)
    units = Units(None, split.weights) if apart else Units(groups[owners], np.ones(len(kept)))
    ties = None if found.ties is None else found.ties[owners]
    return HeldOut(split, found.labels[owners], [found.predictors[0][owners]], units, ties)


def validation_table(state: Fitted, data: Any, times: Any) -> pd.DataFrame:
    """Measure the predictions of new rows, or the left-out ones of the fitted rows."""
    refuse_times(times)
    found = held_out(state, data)
    if isinstance(state.family, Quantiles):
        return _of_quantiles(state.family, found)
    trials = as_trials(state, found)
    if trials is not None or state.family.levels:
        measures = _of_classes(state, found := trials or found)
    else:
        measures = _of_numbers(state, found)
    measures["calibration_slope"] = lambda: calibration_slope(state, found).with_limits(found.units)
    return tabulated(measures.items()).reset_index(drop=True)


def _of_quantiles(family: Quantiles, found: HeldOut) -> pd.DataFrame:
    """Give each quantile's mean loss, and the share of rows below it."""
    y, weights, units, frames = found.rows.response, found.rows.weights, found.units, []
    for p, quantile in zip(family.probabilities, family.in_order(found.predictors), strict=True):
        loss, below = (
            mean_of(pinball(y - quantile, p), weights),
            mean_of(1.0 * (y < quantile), weights),
        )
        frame = tabulated(
            [
                ("pinball", partial(loss.with_log_limits, units)),
                ("below", partial(below.with_logit_limits, units, units.dof + 1)),
            ]
        )
        if family.outputs:
            frame.insert(1, "level", p)
        frames.append(frame)
    return pd.concat(frames, ignore_index=True)


def _concordance(found: HeldOut, predictions: Floats) -> Floats:
    rows = found.rows
    ranked = ranking_of_values(predictions, rows.response, rows.weights, found.ties)
    return ranked.with_logit_limits(found.units, _disjoint_pairs(found))


def _disjoint_pairs(found: HeldOut) -> float:
    """Count the pairs of unequal responses that can be made, with no unit in two."""
    counts = np.bincount(np.unique(found.rows.response, return_inverse=True)[1], found.units.copies)
    return min(counts.sum() - counts.max(), (found.units.dof + 1) // 2)


def _of_numbers(state: Fitted, found: HeldOut) -> dict[str, Measure]:
    y, weights, units = found.rows.response, found.rows.weights, found.units
    means = state.family.expectation(found.predictors)
    return {
        "rmse": lambda: np.sqrt(mean_of((y - means) ** 2, weights).with_log_limits(units)),
        "r2": lambda: 1 - unexplained(y, means, weights).with_log_limits(units)[[0, 2, 1]],
        "concordance": lambda: _concordance(found, means),
    }


def classes_of(state: Fitted, found: HeldOut) -> tuple[Floats, Floats]:
    """Return whether each row is in each class, and its chance, as (classes, rows).

    Of 0 and 1, only the second is a class.
    """
    chances = np.atleast_2d(state.family.expectation(found.predictors))
    codes = np.arange(len(chances)) if state.family.levels else np.ones(1)
    return 1.0 * (found.rows.response == codes[:, None]), chances


def _of_classes(state: Fitted, found: HeldOut) -> dict[str, Measure]:
    (seen, chances), weights, units = classes_of(state, found), found.rows.weights, found.units

    def auc() -> Floats:
        """With several classes, it is the mean of each one's against the rest."""
        if not (present := np.flatnonzero(np.ptp(seen, axis=1))).size:
            raise Undefined("they are all of one class")
        each = [ranking_of_values(chances[n], seen[n], weights, found.ties) for n in present]
        value = float(np.mean([one.value for one in each]))
        mean = Estimate(value, np.mean([one.influence for one in each], axis=0))
        return mean.with_logit_limits(units, _disjoint_pairs(found))

    def brier() -> Floats:
        squares = ((seen - chances) ** 2).sum(axis=0)
        return mean_of(squares, weights).with_log_limits(units).clip(max=min(len(seen), 2))

    if state.family.has_thresholds:
        expected = np.arange(len(chances)) @ chances
        return {"brier": brier, "concordance": lambda: _concordance(found, expected)}
    return {"auc": auc, "brier": brier}


def calibration_slope(state: Fitted, found: HeldOut) -> Estimate:
    """Regress the response on its linear predictor, less any offset, with a new intercept."""
    family, rows = state.family, found.rows
    numbers = family.modelled if family.levels else [0]
    if not np.ptp(rows.values):
        raise Undefined("they are all of one class" if family.discrete else "they do not vary")
    if found.units.dof < len(numbers) + 2:
        raise Undefined("they are too few to show how far a line misses them")
    designs = {}
    for place, number in enumerate(numbers):
        offset = rows.offset_of(number)
        predictor = found.predictors[number] - (0.0 if offset is None else offset)
        design = designs[number] = np.zeros((rows.count, len(numbers) + 1))
        design[:, 0] = predictor - np.average(predictor, weights=rows.weights)
        design[:, 1 + place] = 1.0
    fitted = state.terms or state.randoms or len(constant_terms(state))
    if not fitted or np.ptp(designs[0][:, 0]) <= 1e-12 * np.abs(found.predictors[0]).max():
        raise Undefined("they all have the same prediction")
    fit = regress(family, rows.response, rows.weights, found.predictors, designs)
    if fit is None:
        raise Undefined("the predictions part them perfectly, or a level is absent")
    return Estimate(1 + fit[0][0], fit[1][:, 0])
