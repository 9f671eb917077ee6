"""What any survival model says of some rows, followed from time 0 with their covariates held."""

from dataclasses import dataclass
from typing import Protocol

from ..arrays import Floats
from ..model.covariance import Covariance


@dataclass(frozen=True)
class Outcome:
    """Survival free of all causes, its integral, or the cumulative incidence of one cause."""

    restricted_mean: bool = False
    cause: int | None = None


def between(covariance: Covariance, loads: Floats) -> Floats:
    """Return the covariance of some linear functions of all the coefficients."""
    size = len(covariance.matrix)
    return covariance.between(loads[:, :size], loads[:, size:])


@dataclass(frozen=True)
class Average:
    """Estimates at some times, with their gradients in the coefficients and in any baseline."""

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
        return between(covariance, self.loads) + self.noise @ self.noise.T


class Cohort(Protocol):
    """Results by row are (rows, times)."""

    def by_row(self, times: Floats, cause: int | None) -> Floats:
        """Return a cause's cumulative incidence, or for None the cumulative hazard of them all."""

    def variances(self, times: Floats, cause: int | None, covariance: Covariance) -> Floats:
        """Return the variance of each of those."""

    def average(
        self, shares: Floats, times: Floats, outcome: Outcome, covariance: Covariance
    ) -> Average:
        """Average an outcome over the rows."""
