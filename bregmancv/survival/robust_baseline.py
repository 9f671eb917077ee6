"""The sandwich for the baselines' errors, which goes with that for the coefficients'.

With the coefficients held, cluster g moves the jump at an event time by ``dM_g / S``: its events
less those that it expects, over the risk set's total risk (Spiekerman and Lin, 1998). One time
has too few events to show the covariance of these, so they are added up within bins of time.

An answer has the slope b in each jump, whose own variance is v. Let c be the mean of b in each bin,
weighted by v, and l the answer's gradient in the coefficients. Its variance is then

    l'V l  +  sum b^2 v  +  c'D c  +  2 c'C l

where C is the bins' covariance with the coefficients, and D is their covariance with each other,
less the sums of v that are counted already.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints
from ..model.clusters import Strata
from ..model.sparse import sum_by_group
from ..penalised.posterior import extended_rows
from .baseline import Baseline, Steps
from .influence import CoxInfluence

# The events of all causes are cut into about so many bins, each of at least so many events.
BINS, LEAST_EVENTS = 40, 10
# Residuals are scaled up for what they cannot show, unless they show under this share of a
# variance. The model then supplies the rest.
LEAST_SEEN = 0.5


@dataclass(frozen=True)
class RobustBaselines:
    """What the sandwich changes in the errors of the baselines."""

    # For each cause and each of its jumps: the bin, and v.
    bins: tuple[Ints, ...]
    variances: tuple[Floats, ...]
    # D, and C over the vector of a `Covariance`.
    excess: Floats
    with_coefficients: Floats

    def steps(self, cause: int, baseline: Baseline, ends: Floats) -> Steps:
        """Add up a cause's jumps between some times, with their v and what takes b to c."""
        from scipy.sparse import csr_array

        bins, variances = self.bins[cause], self.variances[cause]
        shares = variances / np.bincount(bins, variances)[bins]
        matrix = csr_array((shares, bins, np.arange(len(bins) + 1)), (len(bins), len(self.excess)))
        return replace(baseline, variances=variances).steps(ends, matrix)

    def added(self, slopes: Floats, loads: Floats) -> Floats:
        """Return what is added to the covariance of some answers, given their c and their l."""
        crossed = slopes @ self.with_coefficients @ loads.T
        return slopes @ self.excess @ slopes.T + crossed + crossed.T


def _bins(strata: Ints, times: Floats, events: Ints, size: float) -> Ints:
    """Cut a baseline's jumps into bins of about `size` events. Small strata share their bins."""
    is_small = np.bincount(strata, events)[strata] < size
    lines, bins = np.where(is_small, -1, strata), np.zeros(len(times), dtype=np.intp)
    for line in np.unique(lines):
        own = np.flatnonzero(lines == line)
        places = np.unique(times[own], return_inverse=True)[1]
        counts = np.bincount(places, events[own])
        number = max(counts.sum() // size, 1)
        middles = (counts.cumsum() - counts / 2) / counts.sum()
        bins[own] = bins.max() + 1 + (number * middles).astype(np.intp)[places]
    return np.unique(bins, return_inverse=True)[1]


def _row_terms(cause: CoxInfluence, bins: Ints) -> tuple[Floats, Floats, Floats]:
    """Return each event's ``dN / S``, the rows' expectations of it as (bins, rows), and each v."""
    likelihood, sets = cause.likelihood, cause.likelihood.sets
    observed, variances = np.zeros((2, len(sets.dying)))
    expected = np.zeros((bins.max() + 1, len(sets.order)))
    for one in likelihood.hazards(cause.at.coefficients):
        cell, rows = one.cell, sets.order[one.cell.rows]
        own, weights = bins[sets.ties[cell.events]], likelihood.weights[sets.dying[cell.events]]
        observed[cell.events] = weights * cell.mean_over_ties(1 / one.totals)
        variances[cell.events] = cell.mean_over_ties(weights**2) / one.totals**2
        for number in np.unique(own):
            listed, throughout = cell.while_at_risk((own == number) * one.jumps / one.totals)
            sums = np.append(listed, np.full(len(rows) - len(listed), throughout))
            expected[number, rows] += one.risks * sums
    return observed, expected, np.bincount(sets.ties, variances)


def _seen(expected: Floats, groups: Ints, strata: Ints) -> Floats:
    """Return the (bins, strata) share of a variance that the clusters' residuals show.

    That is 1 less the sum of their squared shares of the risk sets: none, if a stratum has but one.
    """
    pairs, owners = np.unique(strata * (groups.max() + 1) + groups, return_inverse=True)
    of_pairs, found = pairs // (groups.max() + 1), []
    for in_bin in expected:
        sums = np.bincount(owners, in_bin)
        shares = sums / np.bincount(of_pairs, sums)[of_pairs].clip(1e-300)
        found.append(1 - np.bincount(of_pairs, shares**2))
    return np.array(found)


def _influences(
    cause: CoxInfluence, baseline: Baseline, bins: Ints, groups: Ints
) -> tuple[Floats, Floats, Floats]:
    """Return the (clusters, bins) influences, the part of each bin's v in them, and each v."""
    sets, strata = cause.likelihood.sets, cause.likelihood.problem.follow_up.strata
    strata = np.zeros(len(groups), np.intp) if strata is None else strata.astype(np.intp)
    observed, expected, variances = _row_terms(cause, bins)
    seen = np.bincount(bins, _seen(expected, groups, strata)[bins, baseline.strata] * variances)
    inflation = 1 / (seen / np.bincount(bins, variances)).clip(LEAST_SEEN)
    expected[bins[sets.ties], sets.order[sets.dying]] -= observed
    influences = sum_by_group(expected, groups, groups.max() + 1).T
    influences *= -np.sqrt(inflation)
    return influences, inflation * seen, variances


def robust_baselines(
    influence: CoxInfluence, baselines: Sequence[Baseline], survey: Strata | None
) -> RobustBaselines:
    """Take the sandwich over the bins and the coefficients. Without clusters, each row is one."""
    likelihood, posterior, problem = influence.likelihood, influence.observed, influence.problem
    groups = np.arange(problem.count) if problem.groups is None else problem.groups
    size, bins, each, width = max(influence.events / BINS, LEAST_EVENTS), [], [], 0
    for cause, baseline in zip(influence.causes, baselines, strict=True):
        own = _bins(baseline.strata, baseline.times, np.bincount(cause.likelihood.sets.ties), size)
        each.append(_influences(cause, baseline, own, groups))
        bins.append(width + own)
        width += int(own.max()) + 1
    influences, counted, variances = zip(*each, strict=True)

    scores = likelihood.group_scores(posterior.absorbed, influence.at, groups, groups.max() + 1)
    totals = np.hstack([*influences, scores])
    products = (totals.T @ totals if survey is None else survey.covariance(totals))[:, :width]
    crossed = posterior.operator @ products[width:]
    return RobustBaselines(
        bins=tuple(bins),
        variances=variances,
        excess=products[:width] - np.diag(np.concatenate(counted)),
        with_coefficients=extended_rows(influence.design, influence.estimates.curves, 0, crossed).T,
    )
