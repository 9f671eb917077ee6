"""The sampling errors of a fit, in the one form that every band, test and average reads."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, chunks
from ..errors import needs_rows
from ..model.covariance import LOCATION, ROWS_AT_ONCE, Covariance, Slopes, Wanted, predictor_rows
from ..model.equation import Equation
from ..model.estimates import Prior
from ..model.problem import Problem
from ..model.readout import Readout
from .satterthwaite import dispersion_dof, satterthwaite
from .variances import checked_variances

COV_TYPES = ("model", "HC0", "HC3", "cluster")
# With more degrees of freedom, a tenth more or fewer moves a prediction's limits by under 0.5%.
AMPLE_DOF = 30.0


@dataclass(frozen=True, eq=False)
class Errors(ABC):
    """Estimates and their covariance, whether that is derived from rows or was stored."""

    fit: Equation
    readout: Readout
    # One of those, or "survey".
    cov_type: str
    # Whether errors are corrected for few clusters, or for few rows behind a scale.
    bias_reduced: bool = field(default=False, kw_only=True)

    @abstractmethod
    def covariance(self, wanted: Wanted | None = None, deriv: int = 0) -> Covariance:
        """Return the covariance of curves and constants, good at least at the `wanted` points."""

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of rows that were fitted."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """The dispersion that model-based errors use."""

    @property
    @abstractmethod
    def dof(self) -> float:
        """The degrees of freedom for a quantity to which every row contributes."""

    @property
    @abstractmethod
    def corrected(self) -> "Errors":
        """Those of the less biased fit on which the wider bands are centred."""

    @property
    def problem(self) -> Problem:
        """What was fitted. It may have no rows."""
        return self.fit.problem

    @cached_property
    def _at_no_points(self) -> Covariance:
        nowhere = tuple((np.zeros(0),) * len(term.indexes) for term in self.problem.terms)
        return self.covariance(nowhere)

    @cached_property
    def constants_covariance(self) -> Floats:
        """The covariance of the fitted, whitened constants."""
        if not len(self.fit.estimates.constants):
            return np.zeros((0, 0))
        return self._at_no_points.of_constants

    @property
    def by_satterthwaite(self) -> bool:
        """Whether each quantity has its own degrees of freedom.

        It does if errors rest on estimated variances of effects or a serial correlation, and if
        they are bias-reduced.
        """
        estimated = bool(self.problem.randoms or self.problem.serial)
        return self.bias_reduced or (estimated and not self.clustered)

    def dof_of(self, covariance: Covariance, loads: Floats, of_levels: Floats) -> Floats:
        """Return the degrees of freedom of some linear functions, as `Covariance.between` takes.

        One that involves a level's own effect rests on the rows within it.
        """
        dof = self.own_dof(covariance, loads, lambda one: ((loads @ one) * loads).sum(axis=1))
        return np.where(of_levels.any(axis=1), self.dof, dof)

    def own_dof(
        self,
        covariance: Covariance,
        loads: Any,
        forms: Callable[[Floats], Floats],
        exact_below: float = np.inf,
    ) -> Floats:
        """Return those of each row of dense or sparse `loads`, whose variances `forms` reads."""
        if covariance.clusters is not None:
            return np.minimum(covariance.clusters.dof(loads, exact_below), self.dof)
        if not covariance.changes:
            return np.full(loads.shape[0], self.dof)
        return satterthwaite(covariance, forms, dispersion_dof(self.problem, self.count))

    @cached_property
    def constants_dof(self) -> Floats:
        """The degrees of freedom of each reported constant."""
        return self.dof_of_constants(self.readout.constants)

    def dof_of_constants(self, loads: Floats) -> Floats:
        """Return those of each row of `loads` times the fitted constants."""
        if not (self.by_satterthwaite and len(loads)):
            return np.full(len(loads), self.dof)
        covariance = self._at_no_points
        loads = np.hstack([np.zeros((len(loads), covariance.starts[-1])), loads])
        return self.dof_of(covariance, loads, loads[:, :0])

    def predictor_dof(self, new: Problem, slopes: Slopes) -> Floats:
        """Return the degrees of freedom of a quantity with these `slopes`, at the rows of `new`."""
        dof = np.full(new.count, self.dof if self.by_t else np.inf)
        seen = np.any([term.codes >= 0 for term in new.randoms] or [dof < 0], axis=0)
        if self.by_satterthwaite and not seen.all():
            covariance = self.covariance(tuple(term.indexes for term in new.terms))
            for rows in chunks(new.count, ROWS_AT_ONCE):
                design = predictor_rows(covariance.grids, new, rows, slopes)
                unseen = self.own_dof(covariance, design.matrix(), design.forms, AMPLE_DOF)
                dof[rows] = np.where(seen[rows], dof[rows], unseen)
        return dof

    def predictor_variance(self, new: Problem, slopes: Slopes = LOCATION) -> Floats:
        """Return the variance of a quantity with these `slopes`, at the rows of `new`."""
        covariance = self.covariance(tuple(term.indexes for term in new.terms))
        return checked_variances(covariance.predictor_variance(new, slopes), covariance.matrix)

    @property
    def robust(self) -> bool:
        """Whether variances come from the residuals."""
        return self.cov_type != "model"

    @property
    def clustered(self) -> bool:
        """Whether scores are summed within groups."""
        return self.cov_type in ("cluster", "survey")

    @property
    def by_t(self) -> bool:
        """Whether pointwise limits use the t distribution. The paper's use the normal."""
        plans = self.fit.estimates.plans
        priors = any(isinstance(plan[0], Prior) for plan in plans)
        return self.clustered or self.by_satterthwaite or priors


@dataclass(frozen=True, eq=False)
class StoredErrors(Errors):
    """Errors that were worked out while the rows were there."""

    # By order of derivative.
    covariances: tuple[Covariance, ...]
    rows_fitted: int
    dispersion: float
    residual_dof: float
    less_biased: "StoredErrors | None" = None

    def covariance(self, wanted: Wanted | None = None, deriv: int = 0) -> Covariance:
        """Return the covariance of curves and constants, which is good at any points."""
        if deriv >= len(self.covariances):
            raise needs_rows()
        return self.covariances[deriv]

    @property
    def count(self) -> int:
        """The number of rows that were fitted."""
        return self.rows_fitted

    @property
    def scale(self) -> float:
        """The dispersion that model-based errors use."""
        return 1.0 if self.problem.known_scale else self.dispersion

    @property
    def dof(self) -> float:
        """The degrees of freedom for a quantity to which every row contributes."""
        return self.residual_dof

    @property
    def corrected(self) -> Errors:
        """Those of the less biased fit on which the wider bands are centred."""
        return self.less_biased or self
