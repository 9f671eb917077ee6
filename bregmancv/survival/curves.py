"""Survival and incidence under Cox's model: of single rows, and averaged over rows.

Errors are by the delta method, through each step's hazard as `paths` describes it. The jumps' own
errors are independent of each other and of the coefficients', but for what `robust_baseline` adds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, chunks, dense
from ..model.covariance import Covariance
from ..model.estimates import Estimates
from .baseline import Baseline, Steps
from .cohorts import Average, CurveErrors, Outcome
from .competing import by_cause
from .design import TimeDesign, lay_rows
from .paths import Path, incidence, step_times
from .problem import SurvivalProblem
from .risk_sets import as_matrix, rows_of
from .robust_baseline import RobustBaselines
from .subjects import Subjects

# Rows times steps that are held at once, and the rows whose covariance is.
AT_ONCE, ROWS_WITH_ERRORS = 200_000, 200


@dataclass(frozen=True, eq=False)
class _CauseDesign:
    """One cause's design on a covariance's grids, and its coefficients' places among all."""

    design: TimeDesign
    places: Ints

    def gradients(self, steps: Steps, path: Path, cause: int) -> Floats:
        """Return how far each jump of a path falls for each unit that a coefficient rises."""
        return path.spread(cause, steps.gradients(path.own[cause], self.design))


@dataclass(frozen=True, eq=False)
class CoxCohort:
    """Some rows, with a baseline for each cause."""

    problem: SurvivalProblem
    strata: Ints | None
    estimates: Estimates
    baselines: Sequence[Baseline]

    @cached_property
    def causes(self) -> list[Subjects]:
        """The rows under each cause's fit."""
        estimates = by_cause(self.problem, self.estimates)
        return list(map(Subjects, self.problem.causes, estimates, self.baselines))

    def _designs(self, covariance: Covariance) -> list[_CauseDesign]:
        levels = [term.levels for term in self.problem.randoms]
        effects, starts = np.cumsum([len(covariance.matrix), *levels]), covariance.starts
        found = []
        for cause, parts in zip(self.causes, self.problem.predictors, strict=True):
            grids = [covariance.grids[number] for number in parts.terms]
            places = np.r_[
                starts[parts.terms.start] : starts[parts.terms.stop],
                starts[-1] + parts.constants.start : starts[-1] + parts.constants.stop,
                effects[parts.randoms.start] : effects[parts.randoms.stop],
            ]
            design = lay_rows(cause.problem, grids, cause.baseline.time.centres, extended=True)
            found.append(_CauseDesign(design, places))
        return found

    def _paths(
        self,
        times: Floats,
        every_event: bool,
        robust: RobustBaselines | None = None,
        at_once: int | None = None,
    ) -> tuple[list[Steps], Iterator[tuple[Path, Ints, list[Ints]]]]:
        """Return each cause's steps. Yield each stratum's path, steps by each time, and rows."""
        ends = step_times(self.baselines, times, every_event)
        steps = [
            baseline.steps(ends) if robust is None else robust.steps(cause, baseline, ends)
            for cause, baseline in enumerate(self.baselines)
        ]
        cells = np.array([baseline.time.edges.searchsorted(ends) for baseline in self.baselines])
        strata = np.zeros(self.problem.count, np.intp) if self.strata is None else self.strata
        order = np.argsort(strata, kind="stable")

        def by_stratum() -> Iterator[tuple[Path, Ints, list[Ints]]]:
            for rows in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
                path = Path.of(steps, cells, strata[rows[0]])
                parts = [rows[part] for part in chunks(len(rows), at_once or AT_ONCE // len(ends))]
                yield path, path.ends.searchsorted(ends.searchsorted(times), "right"), parts

        return steps, by_stratum()

    def by_row(self, times: Floats, cause: int | None) -> Floats:
        """Return a cause's cumulative incidence, or for None the cumulative hazard of them all."""
        found = np.zeros((self.problem.count, len(times)))
        for path, counts, parts in self._paths(times, cause is not None)[1]:
            for rows in parts:
                hazards = path.follow([one.risks(rows) for one in self.causes])
                values = hazards.sum(0).cumsum(1) if cause is None else incidence(hazards, cause)[0]
                found[rows] = np.pad(values, ((0, 0), (1, 0)))[:, counts]
        return found

    def variances(self, times: Floats, cause: int | None, errors: CurveErrors) -> Floats:
        """Return the variance of each of those."""
        designs = self._designs(errors.covariance)
        found = np.zeros((self.problem.count, len(times)))
        steps, paths = self._paths(times, cause is not None, errors.robust, ROWS_WITH_ERRORS)
        for path, counts, parts in paths:
            gradients = [one.gradients(steps[k], path, k) for k, one in enumerate(designs)]
            shares = [path.spread(k, one.bin_shares[path.own[k]]) for k, one in enumerate(steps)]
            for rows in parts:
                risks = [one.risks(rows) for one in self.causes]
                # The cumulative hazard has a slope of 1 in every hazard.
                value = np.zeros((len(rows), len(path.ends)))
                direct = [np.ones((1, 1))] * len(designs)
                if cause is not None:
                    value, direct = incidence(path.follow(risks), cause)
                for count in np.unique(counts[counts > 0]):
                    loads = np.zeros((len(rows), sum(one.design.size for one in designs)))
                    noise, of_bins = np.zeros(len(rows)), np.zeros((len(rows), errors.bins))
                    for k, one in enumerate(designs):
                        cells, jumps = path.cells[k, :count], path.jumps[k, :count]
                        by_hazard = direct[k][:, :count] - value[:, [count - 1]]
                        by_jump = by_hazard * risks[k][:, cells]
                        own = _held_baseline(one.design, rows, by_jump * jumps, cells)
                        loads[:, one.places] = own - by_jump @ gradients[k][:count]
                        noise += by_jump**2 @ path.variances[k, :count]
                        of_bins += by_jump @ shares[k][:count]
                    total = noise + errors.between(loads, of_bins).diagonal()
                    found[np.ix_(rows, counts == count)] = total[:, None]
        return found

    def average(
        self, shares: Floats, times: Floats, outcome: Outcome, errors: CurveErrors
    ) -> Average:
        """Average an outcome over the rows."""
        designs, cause = self._designs(errors.covariance), outcome.cause
        every_event = outcome.restricted_mean or cause is not None
        steps, paths = self._paths(times, every_event, errors.robust)
        estimate, of_bins = np.zeros(len(times)), np.zeros((len(times), errors.bins))
        loads = np.zeros((len(times), sum(one.design.size for one in designs)))
        noises = [np.zeros((len(times), len(own.jumps))) for own in steps]
        for path, counts, parts in paths:
            # An answer is a weighted sum of the outcome before the first step, and after each.
            weights = 1.0 * (np.arange(len(path.ends) + 1) == counts[:, None])
            if outcome.restricted_mean:
                marks = np.concatenate([[0.0], path.times, [np.inf]])
                weights = np.diff(np.minimum(marks, times[:, None]), axis=1)
            estimate += weights[:, 0] * sum(shares[rows].sum() for rows in parts) * (cause is None)
            used = np.flatnonzero(weights[:, 1:].any(axis=0))
            weights, sums = weights[:, 1 + used], list[_Sums]()
            for rows in parts:
                value, own = self._after_steps(designs, path, used, rows, shares[rows], cause)
                estimate += weights @ value
                sums = [a.plus(b) for a, b in zip(sums, own, strict=True)] if sums else own
            for k, (one, own_sums) in enumerate(zip(designs, sums, strict=True)):
                by_jump, held = own_sums.slopes(one.design, path, k, used, weights)
                loads[:, one.places] += held - by_jump @ one.gradients(steps[k], path, k)
                of_bins += by_jump @ path.spread(k, steps[k].bin_shares[path.own[k]])
                by_jump *= np.sqrt(path.variances[k])
                noises[k][:, path.own[k]] = by_jump[:, path.places[k]]
        return Average(estimate, loads, np.hstack(noises), of_bins)

    def _after_steps(
        self,
        designs: list[_CauseDesign],
        path: Path,
        used: Ints,
        rows: Ints,
        shares: Floats,
        cause: int | None,
    ) -> tuple[Floats, list["_Sums"]]:
        """Return what some rows add to an outcome after the `used` steps, and to its slopes."""
        risks = [one.risks(rows) for one in self.causes]
        hazards, direct, sums = path.follow(risks), None, []
        so_far = hazards.cumsum(axis=2)[:, :, used]
        if cause is None:
            value = np.exp(-so_far.sum(axis=0))
        else:
            value, direct = incidence(hazards, cause)
            value = value[:, used]
        for k, design in enumerate(one.design for one in designs):
            columns = shares * np.vstack([np.ones(len(rows)), design.varying[:, rows]])
            of_level, of_direct = -value * so_far[k], np.zeros((len(columns), len(path.ends)))
            if direct is not None:
                of_level += (direct[k] * hazards[k]).cumsum(axis=1)[:, used]
                of_direct = columns @ (direct[k] * risks[k][:, path.cells[k]])
            steady = np.zeros((len(used), design.size))
            for places, block in design.blocks:
                steady[:, places] = (
                    as_matrix(rows_of(block, rows)).T @ (shares[:, None] * of_level)
                ).T
            sums.append(_Sums(steady, of_direct, value.T @ (columns[:, :, None] * risks[k])))
        return shares @ value, sums


@dataclass(frozen=True)
class _Sums:
    """One cause's part in the slopes of an average. Its columns are 1, and then those in time."""

    # After each used step: the slope in the steady coefficients, with the baseline held.
    steady: Floats
    # Of each column times r: by step, its sum times G; and by used step and cell, that times V.
    direct: Floats
    later: Floats

    def plus(self, other: "_Sums") -> "_Sums":
        return _Sums(
            self.steady + other.steady, self.direct + other.direct, self.later + other.later
        )

    def slopes(
        self, design: TimeDesign, path: Path, cause: int, used: Ints, weights: Floats
    ) -> tuple[Floats, Floats]:
        """Return those of some answers: in each jump, and in the coefficients with jumps held."""
        cells, earlier = path.cells[cause], np.arange(len(path.ends)) <= used[:, None]
        by_jump, *varying = (
            weights @ (earlier * (direct - later[:, cells]))
            for direct, later in zip(self.direct, self.later, strict=True)
        )
        held = weights @ self.steady
        in_cells = (cells[:, None] == np.arange(len(design.to_cells))) * path.jumps[cause][:, None]
        for number, own in enumerate(varying):
            held += own @ in_cells @ design.to_cells[:, number]
        return by_jump, held


def _held_baseline(design: TimeDesign, rows: Ints, slopes: Floats, cells: Ints) -> Floats:
    """Take (rows, steps) slopes in the log hazards to slopes in the coefficients."""
    found = np.zeros((len(rows), design.size))
    for places, block in design.blocks:
        found[:, places] = dense(as_matrix(rows_of(block, rows))) * slopes.sum(axis=1)[:, None]
    by_cell = slopes @ (cells[:, None] == np.arange(len(design.to_cells)))
    for number, column in enumerate(design.varying):
        found += column[rows, None] * (by_cell @ design.to_cells[:, number])
    return found
