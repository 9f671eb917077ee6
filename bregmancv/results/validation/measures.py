"""Measures of accuracy, discrimination and calibration. Limits follow from each row's influence."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints
from ...inference.bands import quantile
from ...inference.concordance import concordance, pair_counts
from .held_out import Units

LEVEL = 0.95


class Undefined(Exception):
    """Why these rows cannot give a measure."""


@dataclass(frozen=True)
class Estimate:
    """A value, and what each row adds to its error."""

    value: float
    influence: Floats

    def margin(self, units: Units, dof: float, skewness: float = 0.0) -> Floats:
        """Return what to add to the value for its two limits.

        With t the quantile on `dof`, Johnson's (1978) correction is ``skewness (2 t^2 + 1) / 6``
        standard errors. It only moves a limit outward, as a sample shows too little of a long tail.
        """
        reach = float(quantile(LEVEL, dof))
        shift = skewness * (2 * reach**2 + 1) / 6
        ratios = np.array([-reach + min(shift, 0.0), reach + max(shift, 0.0)])
        return ratios * units.error(self.influence)

    def with_limits(self, units: Units) -> Floats:
        """Return the value and its limits."""
        dof = units.dof_and_skewness(self.influence)[0]
        return np.append(self.value, self.value + self.margin(units, dof))

    def with_log_limits(self, units: Units) -> Floats:
        """Make them on the log scale, which suits a mean of squares."""
        margin = self.margin(units, *units.dof_and_skewness(self.influence))
        logs = np.append(0.0, margin / max(self.value, 1e-300))
        return self.value * np.exp(logs.clip(max=700.0))

    def with_logit_limits(self, units: Units, pairs: float) -> Floats:
        """Make them on the logit scale. At 0 or 1, they are those of independent `pairs`."""
        from scipy.special import expit, logit

        if 1e-9 < self.value < 1 - 1e-9:
            margin = self.margin(units, units.dof) / (self.value * (1 - self.value))
            return np.append(self.value, expit(logit(self.value) + margin))
        reach = ((1 - LEVEL) / 2) ** (1 / max(pairs, 1.0))
        return np.array([1.0, reach, 1.0] if self.value > 0.5 else [0.0, 0.0, 1 - reach])


def mean_of(values: Floats, weights: Floats) -> Estimate:
    """Return a weighted mean."""
    mean = float(np.average(values, weights=weights))
    return Estimate(mean, weights * (values - mean) / weights.sum())


def unexplained(response: Floats, means: Floats, weights: Floats) -> Estimate:
    """Return the mean squared error over the variance of the responses: one less R squared."""
    if not np.ptp(response):
        raise Undefined("every response is the same")
    error = mean_of((response - means) ** 2, weights)
    variance = mean_of((response - np.average(response, weights=weights)) ** 2, weights)
    ratio = error.value / variance.value
    return Estimate(ratio, (error.influence - ratio * variance.influence) / variance.value)


def ranking(
    risks: Floats,
    follow_up: tuple[Floats | None, Floats, Floats],
    weights: Floats,
    ties: Ints | None,
    strata: Ints | None = None,
) -> Estimate:
    """Return the concordance of some risks with a start, a stop and an event. `ties` count half."""
    strata = np.zeros(len(risks), dtype=np.intp) if strata is None else strata
    counts = pair_counts(risks, *follow_up, weights, strata)
    if not counts[1].sum() > 1e-12 * weights.max() ** 2:
        raise Undefined("every response is the same, so no two rows can be ranked")
    if ties is not None and ties.max() + 1 < len(ties):
        tied = pair_counts(risks, *follow_up, weights, ties * (strata.max() + 1) + strata)
        counts[0] += tied[1] / 2 - tied[0]
    return Estimate(*concordance(counts))


def ranking_of_values(
    predictions: Floats, response: Floats, weights: Floats, ties: Ints | None
) -> Estimate:
    """Return the share of pairs in which the higher response has the higher prediction."""
    return ranking(predictions, (None, -response, np.ones(len(response))), weights, ties)
