"""The sandwich for the baselines' errors, which goes with that for the coefficients'.

With the coefficients held, cluster g moves the jump at an event time by ``dM_g / S``: its events
less those that it expects, over the risk set's total risk (Spiekerman and Lin, 1998). One time
has too few events to show the covariance of these, so they are added up within runs of events.

An answer has the slope b in each jump, whose own variance is v. Let c be the mean of b in each run,
weighted by v, and l the answer's gradient in the coefficients. Its variance is then

    l'V l  +  sum b^2 v  +  c'D c  +  2 c'C l

where C is the runs' covariance with the coefficients, and D is their covariance with each other,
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

# The events of all causes are cut into about so many runs, each of at least so many events.
RUNS, LEAST_EVENTS = 40, 10
# Residuals are scaled up for what they cannot show, unless they show under this share of a
# variance. The model then supplies the rest.
LEAST_SEEN = 0.5


@dataclass(frozen=True)
class RobustBaselines:
    """What the sandwich changes in the errors of the baselines."""

    # For each cause and each of its jumps: the run, and v.
    runs: tuple[Ints, ...]
    variances: tuple[Floats, ...]
    # D, and C over the vector of a `Covariance`.
    excess: Floats
    with_coefficients: Floats

    def steps(self, cause: int, baseline: Baseline, ends: Floats) -> Steps:
        """Add up a cause's jumps between some times, with their v and what takes b to c."""
        from scipy.sparse import csr_array

        runs, variances = self.runs[cause], self.variances[cause]
        shares = variances / np.bincount(runs, variances)[runs]
        matrix = csr_array((shares, runs, np.arange(len(runs) + 1)), (len(runs), len(self.excess)))
        return replace(baseline, variances=variances).steps(ends, matrix)

    def added(self, slopes: Floats, loads: Floats) -> Floats:
        """Return what is added to the covariance of some answers, given their c and their l."""
        crossed = slopes @ self.with_coefficients @ loads.T
        return slopes @ self.excess @ slopes.T + crossed + crossed.T


def _runs(strata: Ints, times: Floats, events: Ints, size: float) -> Ints:
    """Cut a baseline's jumps into runs of about `size` events. Small strata share their runs."""
    is_small = np.bincount(strata, events)[strata] < size
    lines, runs = np.where(is_small, -1, strata), np.zeros(len(times), dtype=np.intp)
    for line in np.unique(lines):
        own = np.flatnonzero(lines == line)
        places = np.unique(times[own], return_inverse=True)[1]
        counts = np.bincount(places, events[own])
        number = max(counts.sum() // size, 1)
        middles = (counts.cumsum() - counts / 2) / counts.sum()
        runs[own] = runs.max() + 1 + (number * middles).astype(np.intp)[places]
    return np.unique(runs, return_inverse=True)[1]


def _row_terms(cause: CoxInfluence, runs: Ints) -> tuple[Floats, Floats, Floats]:
    """Return the (rows, runs) sums of ``dN / S`` and of its expectation, and each jump's v."""
    likelihood, count = cause.likelihood, runs.max() + 1
    sets, variances = likelihood.sets, np.zeros(len(likelihood.sets.dying))
    observed, expected = np.zeros((2, len(sets.order), count))
    for one in likelihood.hazards(cause.at.coefficients):
        cell, dying = one.cell, sets.dying[one.cell.events]
        own, weights = runs[sets.ties[cell.events]], likelihood.weights[dying]
        observed[sets.order[dying], own] = weights * cell.mean_over_ties(1 / one.totals)
        variances[cell.events] = cell.mean_over_ties(weights**2) / one.totals**2
        rows = sets.order[cell.rows]
        for run in np.unique(own):
            listed, throughout = cell.while_at_risk((own == run) * one.jumps / one.totals)
            sums = np.append(listed, np.full(len(rows) - len(listed), throughout))
            expected[rows, run] += one.risks * sums
    return observed, expected, np.bincount(sets.ties, variances)


def _unseen(expected: Floats, groups: Ints, strata: Ints) -> Floats:
    """Return the (strata, runs) share of a variance that residuals do not show.

    That is the sum of the clusters' squared shares of the risk sets. It is all of it, for a stratum
    that is one cluster.
    """
    pairs, owners = np.unique(strata * (groups.max() + 1) + groups, return_inverse=True)
    of_pairs, own = sum_by_group(expected.T, owners, len(pairs)), pairs // (groups.max() + 1)
    totals = sum_by_group(of_pairs, own, own[-1] + 1)
    return sum_by_group((of_pairs / totals[:, own].clip(1e-300)) ** 2, own, own[-1] + 1).T


def robust_baselines(
    influence: CoxInfluence, baselines: Sequence[Baseline], survey: Strata | None
) -> RobustBaselines:
    """Sum each cluster's moves of the runs and the coefficients. Without clusters, rows serve."""
    problem, posterior = influence.likelihood.problem, influence.observed
    groups = np.arange(problem.count) if problem.groups is None else problem.groups
    strata, count = problem.follow_up.strata, int(groups.max()) + 1
    strata = np.zeros(problem.count, np.intp) if strata is None else strata.astype(np.intp)
    size = max(influence.events / RUNS, LEAST_EVENTS)

    runs, variances, moves, counted, width = [], [], [], [], 0
    for cause, baseline in zip(influence.causes, baselines, strict=True):
        own = _runs(baseline.strata, baseline.times, np.bincount(cause.likelihood.sets.ties), size)
        observed, expected, of_jumps = _row_terms(cause, own)
        seen = 1 - _unseen(expected, groups, strata)[baseline.strata, own]
        runs.append(width + own)
        width += int(own.max()) + 1
        variances.append(of_jumps)
        shown = np.bincount(own, seen * of_jumps)
        inflation = 1 / (shown / np.bincount(own, of_jumps)).clip(LEAST_SEEN)
        counted.append(inflation * shown)
        moves.append(sum_by_group((observed - expected).T, groups, count).T * np.sqrt(inflation))

    scores = influence.likelihood.group_scores(posterior.absorbed, influence.at, groups, count)
    totals = np.hstack([*moves, scores])
    products = (totals.T @ totals if survey is None else survey.covariance(totals))[:, :width]
    crossed = posterior.operator @ products[width:]
    return RobustBaselines(
        runs=tuple(runs),
        variances=tuple(variances),
        excess=products[:width] - np.diag(np.concatenate(counted)),
        with_coefficients=extended_rows(influence.design, influence.estimates.curves, 0, crossed).T,
    )
