"""The sampling errors of a fit: its dispersion, the noise in its scores, and its covariance."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..model.clusters import Strata
from ..model.covariance import Covariance, Noise, Wanted
from ..model.fit import Fit
from ..model.left_out import hc3_multiples
from ..model.problem import Problem
from .errors import Errors
from .satterthwaite import dispersion_dof, with_estimated_variances

# At a maximum of the likelihood, predicted effects vary less than their variance says. If they vary
# this many times as much, the search stopped at its bound.
AT_BOUND = 10.0


@dataclass(frozen=True, eq=False)
class Inference(Errors):
    """The sampling errors of a fit, to first order, as they follow from its rows."""

    fit: Fit
    # For each term, whether the data chose its bandwidth.
    searched: tuple[bool, ...] = ()
    strata: Strata | None = None
    # By order of derivative, those that serve the whole range.
    _whole: dict[int, Covariance] = field(default_factory=dict, init=False, repr=False)

    @property
    def count(self) -> int:
        """The number of rows that were fitted."""
        return self.fit.count

    def covariance(self, wanted: Wanted | None = None, deriv: int = 0) -> Covariance:
        """Return the covariance of curves and constants, good at least at the `wanted` points."""
        known = self._whole.get(deriv)
        if known is None or not (wanted is None or known.everywhere):
            known = self.fit.covariance(
                self.noise, wanted or (None,) * len(self.problem.terms), deriv
            )
            if self.bias_reduced:
                known = self._with_curve_dof(known, deriv)
            elif self.by_satterthwaite and not deriv:
                dof = dispersion_dof(self.problem, self.count)
                known = self._with_curve_dof(with_estimated_variances(known, self.fit, dof), 0)
            if wanted is None or known.everywhere:
                self._whole[deriv] = known
        return known

    def _with_curve_dof(self, covariance: Covariance, deriv: int) -> Covariance:
        """Lower the curves' degrees of freedom at each node, which is all that derivatives read."""
        lowered = []
        for number, (grid, most) in enumerate(zip(covariance.grids, covariance.dof, strict=True)):
            mixes = self.problem.terms[number].block.basis.to_raw()
            pairs = zip(mixes, self.readout.levels[number] * (deriv == 0), strict=True)
            each = (covariance.curve_rows(number, grid.points, *pair) for pair in pairs)
            at_nodes = np.column_stack(
                [self.own_dof(covariance, rows.matrix(), rows.forms) for rows in each]
            )
            beyond = at_nodes[[0, -1]].repeat((grid.extended_size - grid.size) // 2, axis=0)
            lowered.append(np.minimum(most, np.vstack([at_nodes, beyond])))
        return replace(
            covariance, dof=tuple(lowered), clusters=None if deriv else covariance.clusters
        )

    @cached_property
    def corrected(self) -> "Inference":
        """The fit one degree higher at the same bandwidths.

        That equals subtracting an estimate of the bias and adding that estimate's variance: the
        robust bias correction of Calonico, Cattaneo and Farrell. A prior is loosened.
        """
        fit = self.fit.less_biased(self.searched)
        return self if fit is self.fit else replace(self, fit=fit)

    @cached_property
    def for_tests(self) -> "Inference":
        """Those of the fit without shapes. Tests of terms look for effects of any shape."""
        fit = self.fit.without_shapes()
        return self if fit is self.fit else replace(self, fit=fit)

    @cached_property
    def residual_df(self) -> float:
        """The expected Pearson statistic, in units of the dispersion."""
        return max(self.fit.count - 2 * self.fit.edf + self.fit.variance_df(), 1e-3)

    @cached_property
    def pearson_residuals(self) -> Floats:
        """Residuals over the standard deviations that the family gives them, less the scale."""
        problem, predictors = self.problem, self.fit.predictors
        residuals = problem.response - problem.family.expectation(predictors)
        return residuals * np.sqrt(problem.weights / problem.family.variances(predictors))

    @cached_property
    def dispersion(self) -> float:
        """The Pearson estimate of the dispersion, whether or not the family fixes it."""
        if not self.problem.family.is_glm:
            return 1.0
        if (whole := self.fit.whole_data) is not None:
            pearson = whole.pearson / self.residual_df
        else:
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

    @cached_property
    def dof(self) -> float:
        """The degrees of freedom for a quantity to which every row contributes."""
        if self.strata is not None:
            left = residual_design_dof(self.problem, self.strata)
            return float(left if left > 0 else max(self.strata.dof, 1))
        if self.clustered and self.problem.groups is not None:
            return float(self.problem.groups.max())
        return self.problem.noise_dof if self.problem.known_scale else max(self.residual_df, 1.0)

    @cached_property
    def noise(self) -> Noise:
        """What `cov_type` assumes of the rows' scores."""
        problem, fit, clusters = self.problem, self.fit, None
        multiples: Floats | float = 1.0
        if self.cov_type == "HC3":
            multiples = hc3_multiples(problem, fit.leverage)
        if self.clustered:
            clusters, spare = problem.groups, max(fit.count - fit.edf, 1.0)
            multiples = np.sqrt((self.dof + 1) / self.dof * (fit.count - 1) / spare)
        of_clusters = clusters, self.dof, self.bias_reduced, self.strata
        return Noise(problem, fit.predictor, self.scale, self.robust, multiples, *of_clusters)


def residual_design_dof(problem: Problem, strata: Strata) -> int:
    """Return a survey's degrees of freedom, less the most constants in a predictor, plus one."""
    constants = max(len(predictor.constants) for predictor in problem.predictors)
    return strata.dof + 1 - constants - problem.family.has_thresholds
