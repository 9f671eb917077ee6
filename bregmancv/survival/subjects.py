"""Rows under the fit of one cause: their relative hazards in each cell of time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..model.estimates import Estimates
from .baseline import Baseline
from .design import lay_rows
from .problem import SurvivalProblem

# Past this log relative hazard, survival is 0 or 1 to every digit.
LARGEST_PREDICTOR = 100.0


@dataclass(frozen=True, eq=False)
class Subjects:
    """Rows that are followed from time 0 with their covariates held."""

    problem: SurvivalProblem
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
