"""The sampling errors of a fit: its dispersion, the noise in its scores, and its covariance."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, chunks
from ..model.covariance import ROWS_AT_ONCE, Covariance, Noise, Wanted, predictor_rows
from ..model.estimates import Prior
from ..model.fit import Fit
from ..model.problem import Problem
from ..model.readout import Readout
from .satterthwaite import dispersion_dof, satterthwaite, with_estimated_variances
from .variances import checked_variances

COV_TYPES = ("model", "HC0", "HC3", "cluster")
# At a maximum of the likelihood, predicted effects vary less than their variance says. If they vary
# this many times as much, the search stopped at its bound.
AT_BOUND = 10.0


@dataclass(frozen=True, eq=False)
class Inference:
    """The sampling errors of a fit, to first order."""

    fit: Fit
    readout: Readout
    cov_type: str
    # For each term, whether the data chose its bandwidth.
    searched: tuple[bool, ...] = ()
    # By order of derivative, those that serve the whole range.
    _whole: dict[int, Covariance] = field(default_factory=dict, init=False, repr=False)

    @property
    def problem(self) -> Problem:
        """What was fitted."""
        return self.fit.problem

    def covariance(self, wanted: Wanted | None = None, deriv: int = 0) -> Covariance:
        """Return the covariance of curves and constants, good at least at the `wanted` points."""
        known = self._whole.get(deriv)
        if known is None or not (wanted is None or known.everywhere):
            known = self.fit.covariance(
                self.noise, wanted or (None,) * len(self.problem.terms), deriv
            )
            if self.by_satterthwaite and not deriv:
                known = with_estimated_variances(
                    known, self.problem, self.fit.estimates, self.readout
                )
            if wanted is None or known.everywhere:
                self._whole[deriv] = known
        return known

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
        """Whether errors rest on estimated variances of effects, or on a serial correlation."""
        return bool(self.problem.randoms or self.problem.serial) and not self.clustered

    def dof_of(self, covariance: Covariance, loads: Floats, of_levels: Floats) -> Floats:
        """Return the degrees of freedom of some linear functions, as `Covariance.between` takes.

        One that involves a level's own effect rests on the rows within it.
        """
        if not covariance.changes:
            return np.full(len(loads), self.dof)
        dof = dispersion_dof(self.problem)
        found = satterthwaite(covariance, lambda one: ((loads @ one) * loads).sum(axis=1), dof)
        return np.where(of_levels.any(axis=1), self.dof, found)

    @cached_property
    def constants_dof(self) -> Floats:
        """The degrees of freedom of each reported constant."""
        reported = self.readout.constants
        if not (self.by_satterthwaite and len(reported)):
            return np.full(len(reported), self.dof)
        covariance = self._at_no_points
        loads = np.hstack([np.zeros((len(reported), covariance.starts[-1])), reported])
        return self.dof_of(covariance, loads, loads[:, :0])

    def predictor_dof(self, new: Problem) -> Floats:
        """Return the degrees of freedom of the linear predictor at the rows of `new`."""
        dof = np.full(new.count, self.dof if self.by_t else np.inf)
        seen = np.any([term.codes >= 0 for term in new.randoms] or [dof < 0], axis=0)
        if self.by_satterthwaite and not seen.all():
            covariance = self.covariance(tuple(term.indexes for term in new.terms))
            for rows in chunks(new.count, ROWS_AT_ONCE) if covariance.changes else ():
                forms = predictor_rows(covariance.grids, new, rows).forms
                found = satterthwaite(covariance, forms, dispersion_dof(self.problem))
                dof[rows] = np.where(seen[rows], dof[rows], found)
        return dof

    def predictor_variance(self, new: Problem) -> Floats:
        """Return the variance of the linear predictor at the rows of `new`."""
        covariance = self.covariance(tuple(term.indexes for term in new.terms))
        return checked_variances(covariance.predictor_variance(new), covariance.matrix)

    @cached_property
    def corrected(self) -> "Inference":
        """The fit one degree higher at the same bandwidths.

        That equals subtracting an estimate of the bias and adding that estimate's variance: the
        robust bias correction of Calonico, Cattaneo and Farrell. A prior is loosened.
        """
        fit = self.fit.less_biased(self.searched)
        return self if fit is self.fit else replace(self, fit=fit)

    @cached_property
    def residual_df(self) -> float:
        """The expected Pearson statistic, in units of the dispersion."""
        return max(self.problem.count - 2 * self.fit.edf + self.fit.variance_df(), 1e-3)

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
        residuals = self.fit.independent_residuals(self.pearson_residuals)
        pearson = float(residuals @ residuals) / self.residual_df
        if self.problem.known_scale:
            return pearson
        # A variance is held as a multiple of the dispersion. Where the effects leave no noise, that
        # multiple stops at its bound, and the dispersion must be what gives them their own spread.
        pairs = zip(self.fit.estimates.effects, self.fit.estimates.penalties, strict=True)
        implied = max((ratio * own @ own / (len(own) - 1) for own, ratio in pairs), default=0.0)
        return float(implied) if implied > AT_BOUND * pearson else pearson

    @property
    def scale(self) -> float:
        """The dispersion that model-based errors use."""
        if self.problem.known_scale:
            return 1.0
        return max(self.dispersion, self.fit.least_dispersion())

    @property
    def robust(self) -> bool:
        """Whether variances come from the residuals."""
        return self.cov_type != "model"

    @property
    def clustered(self) -> bool:
        """Whether scores are summed within groups."""
        return self.cov_type == "cluster"

    @cached_property
    def dof(self) -> float:
        """The degrees of freedom for a quantity to which every row contributes."""
        if self.clustered and self.problem.groups is not None:
            return float(self.problem.groups.max())
        return np.inf if self.problem.known_scale else max(self.residual_df, 1.0)

    @property
    def by_t(self) -> bool:
        """Whether pointwise limits use the t distribution. The paper's use the normal."""
        plans = self.fit.estimates.plans
        priors = any(isinstance(plan[0], Prior) for plan in plans)
        return self.clustered or self.by_satterthwaite or priors

    @cached_property
    def noise(self) -> Noise:
        """What `cov_type` assumes of the rows' scores."""
        problem, predictor = self.problem, self.fit.predictor
        if not self.robust:
            rows = np.sqrt(self.scale * problem.weights * problem.family.score_variance(predictor))
        else:
            rows = problem.score_and_information(predictor)[0]
        if self.cov_type == "HC3":
            rows /= np.maximum(1 - self.fit.leverage, 1e-4)
        if self.clustered:
            spare = max(problem.count - self.fit.edf, 1.0)
            rows *= np.sqrt((self.dof + 1) / self.dof * (problem.count - 1) / spare)
        clusters = problem.groups if self.clustered else None
        return Noise(self.scale, rows, self.robust, clusters, self.dof)
