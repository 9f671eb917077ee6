"""What any survival model says of some rows, followed from time 0 with their covariates held."""

from dataclasses import dataclass
from typing import Protocol

from ..arrays import Floats
from ..model.covariance import Covariance
from .robust_baseline import RobustBaselines


@dataclass(frozen=True)
class Outcome:
    """Survival free of all causes, its integral, or the cumulative incidence of one cause."""

    restricted_mean: bool = False
    cause: int | None = None


@dataclass(frozen=True)
class CurveErrors:
    """The coefficients' covariance, and what a sandwich changes in the errors of any baselines."""

    covariance: Covariance
    robust: RobustBaselines | None = None

    @property
    def bins(self) -> int:
        """The number of bins of time in that sandwich."""
        return 0 if self.robust is None else len(self.robust.excess)

    def between(self, loads: Floats, of_bins: Floats) -> Floats:
        """Return the covariance of some answers, but for the jumps' own variances."""
        size = len(self.covariance.matrix)
        found = self.covariance.between(loads[:, :size], loads[:, size:])
        return found if self.robust is None else found + self.robust.added(of_bins, loads)


@dataclass(frozen=True)
class Average:
    """Estimates at some times, with their gradients in the coefficients and in any baseline."""

    estimate: Floats
    loads: Floats
    # The slope in each step, times the step's own standard error; and the mean slope in each bin.
    noise: Floats
    of_bins: Floats

    def __sub__(self, other: "Average") -> "Average":
        return Average(
            self.estimate - other.estimate,
            self.loads - other.loads,
            self.noise - other.noise,
            self.of_bins - other.of_bins,
        )

    def covariance(self, errors: CurveErrors) -> Floats:
        """Return the covariance of the estimates."""
        return errors.between(self.loads, self.of_bins) + self.noise @ self.noise.T


class Cohort(Protocol):
    """Results by row are (rows, times)."""

    def by_row(self, times: Floats, cause: int | None) -> Floats:
        """Return a cause's cumulative incidence, or for None the cumulative hazard of them all."""

    def variances(self, times: Floats, cause: int | None, errors: CurveErrors) -> Floats:
        """Return the variance of each of those."""

    def average(
        self, shares: Floats, times: Floats, outcome: Outcome, errors: CurveErrors
    ) -> Average:
        """Average an outcome over the rows."""
