"""What every model's inference shares: the dispersion, and the noise in each row's score."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..engine.fit import ModelFit
from ..model.problem import Problem

COV_TYPES = ("model", "HC0", "HC3", "cluster")


@dataclass(frozen=True)
class Readout:
    """How whitened coefficients become the raw ones that are reported."""

    names: tuple[str, ...]
    # Takes the fitted constants to the named ones.
    constants: Floats
    # For each term: takes the fitted constants to what they add to each of its curves.
    levels: tuple[Floats, ...]
    # For each term: which curves have no level of their own, and so average to zero.
    centred: tuple[tuple[bool, ...], ...]


@dataclass(frozen=True)
class CurveErrors:
    """Errors of (points, columns) estimates."""

    variance: Floats
    # The degrees of freedom with which that variance is known.
    dof: Floats
    # The covariance of each point's estimate with the next one's.
    with_next: Floats


@dataclass(frozen=True)
class Inference(ABC):
    """The sampling errors of a fit, to first order."""

    problem: Problem
    fit: ModelFit
    readout: Readout
    cov_type: str

    @abstractmethod
    def variance_df(self) -> float:
        """Return the trace of the smoother times its transpose."""

    @abstractmethod
    def curve_edf(self, number: int) -> float:
        """Return the degrees of freedom of a term's roughest curve."""

    @abstractmethod
    def constants_covariance(self) -> Floats:
        """Return the covariance of the fitted, whitened constants."""

    @abstractmethod
    def curve_errors(self, number: int, points: Floats, deriv: int) -> CurveErrors:
        """Return the errors of one term's raw Taylor coefficients at sorted, distinct points."""

    @abstractmethod
    def band_points(self, number: int) -> Floats:
        """Return points close enough together to trace how a curve's error turns."""

    @abstractmethod
    def predictor_variance(self, new: Problem) -> Floats:
        """Return the variance of the linear predictor at the rows of `new`."""

    @cached_property
    def edf(self) -> float:
        """The sum of the leverages."""
        return float(self.fit.leverage.sum())

    @cached_property
    def residual_df(self) -> float:
        """The expected Pearson statistic, in units of the dispersion."""
        return max(self.problem.count - 2 * self.edf + self.variance_df(), 1e-3)

    @cached_property
    def pearson_residuals(self) -> Floats:
        """Residuals over the standard deviations that the family gives them, less the scale."""
        family = self.problem.family
        mean = family.mean(self.fit.predictor)
        return (self.problem.response - mean) * np.sqrt(
            self.problem.weights / family.variance(mean)
        )

    @cached_property
    def dispersion(self) -> float:
        """The Pearson estimate of the dispersion, whether or not the family fixes it."""
        return float(self.pearson_residuals @ self.pearson_residuals) / self.residual_df

    @property
    def scale(self) -> float:
        """The dispersion that model-based errors use."""
        return 1.0 if self.problem.family.fixed_scale else self.dispersion

    @property
    def robust(self) -> bool:
        """Whether variances come from the residuals."""
        return self.cov_type != "model"

    @property
    def clusters(self) -> Ints | None:
        """The groups whose scores are summed, if errors are clustered."""
        return self.problem.groups if self.cov_type == "cluster" else None

    @cached_property
    def dof(self) -> float:
        """The degrees of freedom for a quantity to which every row contributes."""
        if self.clusters is not None:
            return float(self.clusters.max())
        return np.inf if self.problem.family.fixed_scale else max(self.residual_df, 1.0)

    @cached_property
    def information(self) -> Floats:
        """Each row's information. Robust errors use the observed one, as statsmodels does."""
        return self.problem.information(self.fit.predictor, self.robust)

    @cached_property
    def score_noise(self) -> Floats:
        """For each row, a number whose square estimates the variance of its score."""
        problem, predictor = self.problem, self.fit.predictor
        if not self.robust:
            return np.sqrt(self.scale * problem.weights * problem.family.score_variance(predictor))
        score = problem.score_and_information(predictor)[0]
        if self.cov_type == "HC3":
            return score / np.maximum(1 - self.fit.leverage, 1e-4)
        if self.clusters is None:
            return score
        spare = max(problem.count - self.edf, 1.0)
        return score * np.sqrt((self.dof + 1) / self.dof * (problem.count - 1) / spare)


def sum_by_group(values: Floats, groups: Ints, count: int) -> Floats:
    """Sum the last axis of `values` within each of `count` groups."""
    from scipy.sparse import csc_array

    rows = len(groups)
    indicator = csc_array((np.ones(rows), groups, np.arange(rows + 1)), shape=(count, rows))
    return (indicator @ values.reshape(-1, rows).T).T.reshape(*values.shape[:-1], count)
