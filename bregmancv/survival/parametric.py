"""Survival under a family that has a distribution function. Errors are by the delta method."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, chunks, predictors_at
from ..families.base import LogProbability
from ..model.covariance import Covariance, effect_rows, predictor_rows
from ..model.joint import JointProblem
from ..model.levels import level_rows
from .cohorts import Average, CurveErrors, Outcome

# Rows times points that are held at once.
AT_ONCE = 100_000
# A restricted mean is a Gauss-Legendre sum over panels: some even in time, and some in its log,
# down to this share of the last time.
PANELS, NODES, SHORTEST = 40, 4, 1e-6
# Up to this count, the steps of a discrete distribution are panels of their own.
MOST_COUNTS = 1000


def _integration(times: Floats, is_discrete: bool) -> tuple[Floats, Floats]:
    """Return some points, and the (times, points) weights that integrate from 0 to each time."""
    last = times.max() or 1.0
    edges = [times, np.linspace(0, last, PANELS), np.geomspace(SHORTEST * last, last, PANELS)]
    edges += [np.arange(min(last, MOST_COUNTS))] * is_discrete
    ends = np.unique(np.concatenate(edges))
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    halves = np.diff(ends)[:, None] / 2
    points = (ends[:-1, None] + halves * (1 + nodes)).ravel()
    return points, (points < times[:, None]) * (halves * weights).ravel()


@dataclass(frozen=True, eq=False)
class ParametricCohort:
    """Some rows with their linear predictors. There is one cause."""

    problem: JointProblem
    predictors: Sequence[Floats]

    def _parts(self, times: Floats) -> Iterator[tuple[slice, LogProbability]]:
        """Yield some rows, and their (rows, times) log survival with its slopes."""
        for rows in chunks(self.problem.count, max(AT_ONCE // len(times), 1)):
            shape, low = (
                (rows.stop - rows.start, len(times)),
                np.tile(times, rows.stop - rows.start),
            )
            eta = [
                np.broadcast_to(one[:, None], shape).ravel()
                for one in predictors_at(self.predictors, rows)
            ]
            with np.errstate(all="ignore"):
                logs, scores, _ = self.problem.family.between(low, low + np.inf, eta, False)
            # Where survival is 0 to every digit, so are its slopes.
            slopes = [np.nan_to_num(one, posinf=0, neginf=0).reshape(shape) for one in scores]
            yield rows, LogProbability(logs.clip(-1e100).reshape(shape), slopes, {})

    def by_row(self, times: Floats, cause: int | None) -> Floats:
        """Return the cumulative hazard."""
        return np.vstack([-own.logs for _, own in self._parts(times)])

    def variances(self, times: Floats, cause: int | None, errors: CurveErrors) -> Floats:
        """Return the variance of each of those."""
        slopes = np.concatenate([own.scores for _, own in self._parts(times)], axis=1)
        each = (
            dict(enumerate(at_time)) for at_time in slopes.clip(-1e100, 1e100).transpose(2, 0, 1)
        )
        variance = errors.covariance.predictor_variance
        return np.column_stack([variance(self.problem, one) for one in each])

    def average(
        self, shares: Floats, times: Floats, outcome: Outcome, errors: CurveErrors
    ) -> Average:
        """Average survival, or its integral, over the rows."""
        problem, points, weights = self.problem, times, np.eye(len(times))
        if outcome.restricted_mean:
            points, weights = _integration(times, problem.family.discrete)
        estimate, loads = np.zeros(len(points)), 0.0
        for rows, own in self._parts(points):
            survival = np.exp(own.logs) * shares[rows, None]
            estimate += survival.sum(axis=0)
            for number, slopes in enumerate(own.scores):
                design = self._design(errors.covariance, rows, number)
                loads = loads + design.T @ (survival * slopes)
        none = np.zeros((len(times), 0))
        return Average(weights @ estimate, weights @ np.transpose(loads), none, none)

    def _design(self, covariance: Covariance, rows: slice, number: int) -> Any:
        """Return some rows of one predictor's design, over all the coefficients."""
        from scipy.sparse import hstack

        unit = {number: np.ones(1)}
        parts = [predictor_rows(covariance.grids, self.problem, rows, unit)]
        parts += [level_rows(effect_rows(self.problem, rows, unit))] if self.problem.randoms else []
        return hstack([part.matrix() for part in parts])
