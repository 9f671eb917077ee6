"""The members of a result that take no arguments, and the constant terms' inference."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..progress import with_clocks
from .predictions.new_rows import Target
from .predictions.rows import links
from .quality import likelihood
from .quality.error import deletion, honest_method
from .record import Fitted
from .refusals import lacking, refusable
from .survival.model import concordances
from .terms import constants, randoms, tables

FIT_QUARTILES = "For the spread, fit Quantile([0.25, 0.75])."


@with_clocks
@dataclass(frozen=True, eq=False, repr=False)
class Measures:
    """The numbers and tables of a fit."""

    _state: Fitted

    @property
    @refusable
    def bandwidths(self) -> pd.Series:
        """The bandwidth of each term, or its span if it has nearest-neighbour windows.

        ``te(a, b)`` has one for each direction. In the accurate preset each coefficient has its
        own: the most heavily weighted one or, where priors are averaged, that of local lines
        with the same degrees of freedom.
        """
        return tables.bandwidths(self._state)

    @property
    @refusable
    def bandwidth(self) -> float | None:
        """The one value of `bandwidths`; infinite for a GLM, and None if there are several."""
        sizes = self.bandwidths.tolist() or [np.inf]
        return float(sizes[0]) if len(sizes) == 1 else None

    @property
    @refusable
    def edf(self) -> float:
        """The effective degrees of freedom: the sum of `leverage`."""
        return self._state.edf

    @property
    @refusable
    def edf_terms(self) -> pd.Series:
        """The effective degrees of freedom of each curve or surface.

        They count a curve's level unless it is centred. With one for each of `params`, and those
        of any random effects, they add up to `edf`.
        """
        return tables.curve_edfs(self._state)

    @property
    @refusable
    def nobs(self) -> int:
        """The number of rows used, each counted as often as its frequency."""
        return self._state.count

    @property
    @refusable
    def deviance(self) -> float:
        """The deviance, or for a `Family` the Bregman divergence that was fitted.

        With several parameters, and in Cox's model, it is minus twice `llf`. For a `Quantile` it is
        the pinball loss.
        """
        return likelihood.deviance(self._state)

    @property
    @refusable
    def null_deviance(self) -> float:
        """The deviance of an intercept and the offset alone.

        That holds for a formula without an intercept too, where R takes a linear predictor of
        zero. Curves and factors supply a level in such a formula all the same, and models of one
        response need one baseline if their `deviance_explained` is to be compared.
        """
        return likelihood.null_deviance(self._state)

    @property
    @refusable
    def deviance_explained(self) -> float:
        """The fraction of `null_deviance` that the model removes."""
        state = self._state
        if state.family.has_baseline:
            raise lacking(state, "deviance_explained", "Use concordance.")
        if not state.family.has_deviance:
            raise lacking(
                state, "saturated model to measure a share of the deviance from", "Use compare()."
            )
        return likelihood.explained(self.deviance, self.null_deviance)

    @property
    @refusable
    def family_params(self) -> dict[str, float]:
        """The parameters that have no terms.

        They are the negative binomial's ``theta`` as R counts it, the Tweedie ``power``, Student's
        ``df``, or the ordinal thresholds.
        """
        return likelihood.family_params(self._state)

    @property
    @refusable
    def concordance(self) -> Any:
        """Harrell's C: the share of pairs in which the row that failed first had the higher hazard.

        Only Cox's model has it. Pairs lie within a stratum, and are ranked at the time of the event
        by one step toward the fit without both. So it is a little below that of R, which ranks the
        rows that were fitted. With competing risks it is a Series, by cause.
        """
        if not self._state.family.has_baseline:
            raise lacking(self._state, "concordance", "Use validate() or prediction_error().")
        each, causes = concordances(self._state), pd.Index(self._state.family.outputs, name="cause")
        return pd.Series(each, causes, name="concordance") if len(causes) else each[0]

    @property
    @refusable
    def random_effects(self) -> pd.DataFrame:
        """Each level's predicted effect: ``term``, ``level``, ``estimate`` and ``se``.

        A random curve's is its average along the curve.
        """
        return randoms.effects(self._state)

    @property
    @refusable
    def variance_components(self) -> pd.Series:
        """The variance of each random term, on the scale of the link."""
        return randoms.variances(self._state)

    @property
    @refusable
    def random_correlations(self) -> pd.Series:
        """The correlation of each pair of correlated effects, and of ``ar1`` noise.

        The latter is between rows one unit of time apart, or one day if the times are dates.
        """
        return randoms.correlations(self._state)

    @property
    @refusable
    def scale(self) -> float:
        """The dispersion: 1 if the family fixes it, else Pearson's over the residual df."""
        state = self._state
        if not (state.family.is_glm or state.family.has_baseline):
            cure = "Use predict(type='parameters')."
            raise lacking(
                state, "one dispersion", FIT_QUARTILES if state.family.is_quantile else cure
            )
        return state.inference.scale

    @property
    @refusable
    def aic(self) -> float:
        """``-2 log-likelihood + 2 edf``, or NaN for quasi and Bregman fits, and for surveys.

        Counts and proportions agree with R's ``glm``, and other families with statsmodels. R counts
        their dispersion, which adds 2. For gamma and inverse Gaussian fits it also takes the mean
        deviance for the dispersion, and a weight as copies of the row. Here both mean what they do
        in the standard errors, so the unit of the weights does not matter.

        An estimated shape counts as one more parameter, and goes with the likeliest dispersion.
        The likelihood is conditional on any random effects, as in mgcv and unlike lme4.
        """
        return likelihood.akaike(self._state)

    @property
    @refusable
    def llf(self) -> float:
        """The log-likelihood, as `aic` takes it: in Cox's model, the partial one.

        A quasi or Bregman fit has none, and says so. Nor has a fit to a survey.
        """
        if self._state.cov_type == "survey":
            raise lacking(self._state, "likelihood under survey=", "To rank fits, use compare().")
        return likelihood.log_likelihood(self._state)

    @property
    @refusable
    def converged(self) -> bool:
        """Whether every iteration of the final fit converged."""
        return self._state.estimates.converged

    @property
    @refusable
    def linear_predictor(self) -> Any:
        """The fitted values on the scale of the link, offset included.

        It is a frame if several parameters can have terms. In Cox's model it is the log hazard at a
        row's own time, relative to the average row's.
        """
        values = self._state.without_copies(links(self._state, Target(None)))
        return values.rename("linear_predictor") if values.ndim == 1 else values

    def _by_row(self, values: Floats, name: str) -> Any:
        """Label a value for each row, or one for each level along a first axis."""
        state = self._state
        if values.ndim == 1:
            return state.without_copies(state.per_row(values, name))
        labels, levels = state.all_rows().labels.copy(), list(state.family.outputs)
        return state.without_copies(pd.DataFrame(values.T, labels, levels))

    @property
    @refusable
    def fittedvalues(self) -> Any:
        """The fitted means or relative hazards; for levels, a frame of their probabilities."""
        return self._by_row(self._state.means(), "fittedvalues")

    @property
    @refusable
    def loo_fittedvalues(self) -> Any:
        """Each row's predicted mean with that row left out, or its group if there are `groups`.

        They are those of the ``"alo"`` or ``"group"`` criterion, at the fitted smoothness.
        """
        state = self._state
        if state.family.has_baseline:
            raise lacking(state, "loo_fittedvalues", "Use prediction_error() or concordance.")
        predictors = deletion(state, honest_method(state)).predictors
        return self._by_row(state.family.expectation(predictors), "loo_fittedvalues")

    @property
    @refusable
    def leverage(self) -> pd.Series:
        """How far each fitted mean follows its own response."""
        state = self._state
        if state.family.has_baseline:
            raise lacking(
                state, "leverage", "prediction_error().pointwise shows the rows that matter."
            )
        return self._by_row(state.fit.leverage, "leverage")

    def _check_numbers(self) -> None:
        if self._state.family.is_censored:
            raise lacking(self._state, "such residuals where rows are censored", "Use zscores().")
        if self._state.family.levels:
            raise lacking(
                self._state,
                "mean to take residuals from",
                "Use plot_diagnostics() or fittedvalues.",
            )

    @property
    @refusable
    def resid_response(self) -> pd.Series:
        """The responses less the fitted means: in Cox's model, the martingale residuals."""
        self._check_numbers()
        return self._by_row(likelihood.response_residuals(self._state), "resid_response")

    @property
    @refusable
    def resid_pearson(self) -> pd.Series:
        """Residuals over their standard deviations, without the dispersion."""
        state = self._state
        self._check_numbers()
        if state.family.has_baseline:
            raise lacking(state, "resid_pearson", "Use resid_response or resid_deviance.")
        return self._by_row(state.from_rows.pearson_residuals, "resid_pearson")

    @property
    @refusable
    def resid_deviance(self) -> pd.Series:
        """Signed roots of each row's share of the deviance."""
        state = self._state
        if not (state.family.is_glm or state.family.has_baseline):
            other = "resid_response" if state.family.is_quantile else "zscores()"
            raise lacking(state, "deviance residuals", f"Use {other} or plot_diagnostics().")
        return self._by_row(likelihood.deviance_residuals(state), "resid_deviance")

    @property
    @refusable
    def params(self) -> pd.Series:
        """The constant terms."""
        return constants.estimates(self._state.inference)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the constant terms, which allows for the estimated curves."""
        return constants.covariance(self._state.inference)

    @property
    @refusable
    def bse(self) -> pd.Series:
        """The standard errors of the constant terms."""
        return constants.standard_errors(self._state.inference)

    @property
    @refusable
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the constant terms.

        They use the t distribution if the dispersion is estimated or the errors are clustered.
        With random effects or serial noise, its degrees of freedom are Satterthwaite's; with the
        clustered errors of `gam`, Bell and McCaffrey's; and in a survey, those of ``svyglm``.
        """
        return constants.pvalues(self._state.inference)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for the constant terms.

        Parameters
        ----------
        alpha : float
            One less the confidence level, as in statsmodels.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        return constants.intervals(self._state.inference, 1 - tables.check_level(alpha, "alpha"))

    @property
    @refusable
    def cv_curve(self) -> pd.DataFrame:
        """The scores behind each bandwidth.

        The columns are ``bandwidth``, ``edf``, ``apparent``, ``penalty`` (with the penalty
        factor), their sum ``score``, ``admissible`` and ``term``. A term's scores are found with
        the rest of the model held fixed.
        """
        return tables.score_table(self._state)
