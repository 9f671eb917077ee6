"""Survival curves: of single rows, and averaged over rows. Errors are by the delta method.

A row's cumulative hazard is ``H(t) = sum r_m h`` over the baseline's jumps up to t, where r_m is
its relative hazard in the jump's cell, and its survival is ``exp(-H)``. The jumps' own errors are
independent of each other, and of the coefficients'.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, chunks, dense
from ..model.covariance import Covariance
from ..model.estimates import Estimates
from .baseline import Baseline, Steps
from .design import TimeDesign, lay_rows
from .problem import SurvivalProblem
from .risk_sets import as_matrix, rows_of

# Rows times steps that are held at once, and the rows whose covariance is.
AT_ONCE, ROWS_WITH_ERRORS = 500_000, 200
# Past this log relative hazard, survival is 0 or 1 to every digit.
LARGEST_PREDICTOR = 100.0
# The restricted mean has a step for each time of an event, or else about this many.
MOST_STEPS = 1000


@dataclass(frozen=True, eq=False)
class Subjects:
    """Rows that are followed from time 0 with their covariates held."""

    problem: SurvivalProblem
    strata: Ints | None
    estimates: Estimates
    baseline: Baseline

    @cached_property
    def _predictor(self) -> tuple[Floats, Floats, Floats]:
        """The steady part, the columns z, and their coefficients in each cell."""
        estimates, offset = self.estimates, self.problem.offset
        grids = [curves.grid for curves in estimates.curves]
        design = lay_rows(self.problem, grids, self.baseline.time.centres, extended=True)
        values = (curves.extended(0).T.ravel() for curves in estimates.curves)
        coefficients = np.concatenate([*values, estimates.constants, *estimates.effects])
        steady = design.steady(coefficients)
        steady += 0.0 if offset is None else offset - self.baseline.mean_offset
        return steady, design.varying, design.to_cells @ coefficients

    def risks(self, rows: Ints) -> Floats:
        """Return some rows' relative hazards, as (rows, cells)."""
        steady, varying, slopes = self._predictor
        predictor = steady[rows, None] + (slopes @ varying[:, rows]).T
        return np.exp(predictor.clip(-LARGEST_PREDICTOR, LARGEST_PREDICTOR))

    def design(self, covariance: Covariance) -> TimeDesign:
        """Lay the rows on the coefficients of a covariance."""
        return lay_rows(self.problem, covariance.grids, self.baseline.time.centres, extended=True)

    def by_stratum(self, steps: Steps, at_once: int) -> Iterator[tuple[slice, list[Ints]]]:
        """Yield each stratum's steps, with its rows in parts."""
        strata = np.zeros(self.problem.count, np.intp) if self.strata is None else self.strata
        order = np.argsort(strata, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
            parts = [rows[part] for part in chunks(len(rows), at_once)]
            yield steps.of_stratum(strata[rows[0]]), parts


def _between(covariance: Covariance, loads: Floats) -> Floats:
    return covariance.between(*np.hsplit(loads, [len(covariance.matrix)]))


def cumulative_hazards(subjects: Subjects, times: Floats) -> Floats:
    """Return each row's H, as (rows, times)."""
    ends, steps = subjects.baseline.steps(times)
    found = np.zeros((subjects.problem.count, len(times)))
    for own, parts in subjects.by_stratum(steps, AT_ONCE // len(ends)):
        counts = steps.ends[own].searchsorted(ends.searchsorted(times), "right")
        for rows in parts:
            rises = subjects.risks(rows)[:, steps.cells[own]] * steps.jumps[own]
            found[rows] = np.pad(rises.cumsum(axis=1), ((0, 0), (1, 0)))[:, counts]
    return found


def hazard_variances(subjects: Subjects, times: Floats, covariance: Covariance) -> Floats:
    """Return the variance of each of `cumulative_hazards`."""
    (ends, steps), design = subjects.baseline.steps(times), subjects.design(covariance)
    found = np.zeros((subjects.problem.count, len(times)))
    for own, parts in subjects.by_stratum(steps, ROWS_WITH_ERRORS):
        counts = steps.ends[own].searchsorted(ends.searchsorted(times), "right")
        each = steps.cells[own], steps.jumps[own], steps.variances[own]
        gradients = steps.gradients(own, design)
        for rows in parts:
            risks, steady = subjects.risks(rows), np.zeros((len(rows), design.size))
            for places, block in design.blocks:
                steady[:, places] = dense(as_matrix(rows_of(block, rows)))
            loads, noise = np.zeros(steady.shape), np.zeros(len(rows))
            for number, (cell, jump, variance) in enumerate(zip(*each, strict=True)):
                columns = steady + design.varying[:, rows].T @ design.to_cells[cell]
                loads += risks[:, cell, None] * (jump * columns - gradients[number])
                noise += risks[:, cell] ** 2 * variance
                if len(asked := np.flatnonzero(counts == number + 1)):
                    total = noise + _between(covariance, loads).diagonal()
                    found[np.ix_(rows, asked)] = total[:, None]
    return found


@dataclass(frozen=True)
class Average:
    """Estimates at some times, with their gradients in the coefficients and in the steps."""

    estimate: Floats
    loads: Floats
    # Each is multiplied by its step's own standard error.
    noise: Floats

    def __sub__(self, other: "Average") -> "Average":
        return Average(
            self.estimate - other.estimate, self.loads - other.loads, self.noise - other.noise
        )

    def covariance(self, covariance: Covariance) -> Floats:
        """Return the covariance of the estimates."""
        return _between(covariance, self.loads) + self.noise @ self.noise.T


def step_times(baseline: Baseline, times: Floats, restricted_mean: bool) -> Floats:
    """Return the times at which survival must be known."""
    if not restricted_mean:
        return times
    events = np.unique(baseline.times[baseline.times <= times.max()])
    if len(events) > MOST_STEPS:
        even = np.linspace(0.0, times.max(), MOST_STEPS // 4)
        events = np.append(even, events[:: 4 * len(events) // MOST_STEPS])
    return np.union1d(times, events)


def standardise(
    subjects: Subjects, shares: Floats, times: Floats, restricted_mean: bool, errors: Covariance
) -> Average:
    """Average the rows' survival at some times, or its integral up to them."""
    ends, steps = subjects.baseline.steps(step_times(subjects.baseline, times, restricted_mean))
    design = subjects.design(errors)
    estimate, loads = np.zeros(len(times)), np.zeros((len(times), design.size))
    noise = np.zeros((len(times), len(steps.jumps)))
    for own, parts in subjects.by_stratum(steps, AT_ONCE // len(ends)):
        # An answer is a weighted sum of the survival before the first step, and after each.
        if restricted_mean:
            marks = np.concatenate([[0.0], steps.times[own], [np.inf]])
            weights = np.diff(np.minimum(marks, times[:, None]), axis=1)
        else:
            counts = steps.ends[own].searchsorted(ends.searchsorted(times), "right")
            weights = 1.0 * (np.arange(own.stop - own.start + 1) == counts[:, None])
        each = [_after_steps(subjects, design, steps, own, rows, shares[rows]) for rows in parts]
        survival, by_coefficient, by_cell = (np.sum(one, axis=0) for one in zip(*each, strict=True))
        by_jump = weights[:, 1:] @ np.tril(by_cell[:, steps.cells[own]])
        estimate += weights @ np.append(sum(shares[rows].sum() for rows in parts), survival)
        loads += weights[:, 1:] @ by_coefficient - by_jump @ steps.gradients(own, design)
        noise[:, own] = by_jump * np.sqrt(steps.variances[own])
    return Average(estimate, loads, noise)


def _after_steps(
    subjects: Subjects, design: TimeDesign, steps: Steps, own: slice, rows: Ints, shares: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return what some rows add to the survival after each step, and its gradients.

    Those are in the coefficients with the baseline held, and in an earlier jump in each cell.
    """
    risks, cells, jumps = subjects.risks(rows), steps.cells[own], steps.jumps[own]
    hazards = (risks[:, cells] * jumps).cumsum(axis=1)
    survival = np.exp(-hazards) * shares[:, None]
    hazards *= survival
    by_coefficient = np.zeros((len(jumps), design.size))
    for places, block in design.blocks:
        by_coefficient[:, places] = -(as_matrix(rows_of(block, rows)).T @ hazards).T
    so_far = ((cells[:, None] == np.arange(risks.shape[1])) * jumps[:, None]).cumsum(axis=0)
    for number, column in enumerate(design.varying):
        loaded = survival.T @ (risks * column[rows, None])
        by_coefficient -= (loaded * so_far) @ design.to_cells[:, number]
    return survival.sum(axis=0), by_coefficient, -survival.T @ risks
