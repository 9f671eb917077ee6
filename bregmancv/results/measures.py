"""The members of a result that take no arguments, and the constant terms' inference."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..families.distributions import family_params
from .quality import likelihood
from .quality.error import honest_method, left_out_predictor
from .state import FitState
from .terms import constants, randoms, tables


@dataclass(frozen=True, eq=False, repr=False)
class Measures:
    """The numbers and tables of a fit."""

    _state: FitState

    @property
    def bandwidths(self) -> pd.Series:
        """The bandwidth of each term, or its span if it has nearest-neighbour windows.

        ``te(a, b)`` has one for each direction. In the accurate preset each coefficient has its
        own: the most heavily weighted one or, where priors are averaged, that of local lines
        with the same degrees of freedom.
        """
        return tables.bandwidths(self._state)

    @property
    def bandwidth(self) -> float | None:
        """The one value of `bandwidths`; infinite for a GLM, and None if there are several."""
        sizes = self.bandwidths.tolist() or [np.inf]
        return float(sizes[0]) if len(sizes) == 1 else None

    @property
    def edf(self) -> float:
        """The effective degrees of freedom: the sum of `leverage`."""
        return self._state.fit.edf

    @property
    def edf_terms(self) -> pd.Series:
        """The effective degrees of freedom of each curve or surface.

        They count a curve's level unless it is centred. With one for each of `params`, and those
        of any random effects, they add up to `edf`.
        """
        return tables.curve_edfs(self._state)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._state.problem.count

    @property
    def deviance(self) -> float:
        """The deviance, or for a `Family` the Bregman divergence that was fitted."""
        return float(likelihood.deviances(self._state).sum())

    @property
    def null_deviance(self) -> float:
        """The deviance of an intercept and the offset alone.

        That holds for a formula without an intercept too, where R takes a linear predictor of
        zero. Curves and factors supply a level in such a formula all the same, and models of one
        response need one baseline if their `deviance_explained` is to be compared.
        """
        return likelihood.null_deviance(self._state.problem)

    @property
    def deviance_explained(self) -> float:
        """The fraction of `null_deviance` that the model removes."""
        return likelihood.explained(self.deviance, self.null_deviance)

    @property
    def family_params(self) -> dict[str, float]:
        """The negative binomial's ``theta`` as R counts it, the Tweedie ``power``, or nothing."""
        return family_params(self._state.problem.family)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each level's predicted effect: ``term``, ``level``, ``estimate`` and ``se``."""
        return randoms.effects(self._state)

    @property
    def variance_components(self) -> pd.Series:
        """The variance of each random term, on the scale of the link."""
        return randoms.variances(self._state)

    @property
    def random_correlations(self) -> pd.Series:
        """The correlation of each pair of correlated effects, and of ``ar1`` noise.

        The latter is between rows one unit of time apart, or one day if the times are dates.
        """
        return randoms.correlations(self._state)

    @property
    def scale(self) -> float:
        """The dispersion: 1 if the family fixes it, else Pearson's over the residual df."""
        return self._state.inference.scale

    @property
    def aic(self) -> float:
        """``-2 log-likelihood + 2 edf``, or NaN for quasi and Bregman fits.

        Counts and proportions agree with R's ``glm``, and other families with statsmodels. R counts
        their dispersion, which adds 2. For gamma and inverse Gaussian fits it also takes the mean
        deviance for the dispersion, and a weight as copies of the row. Here both mean what they do
        in the standard errors, so the unit of the weights does not matter.

        An estimated shape counts as one more parameter, and goes with the likeliest dispersion.
        The likelihood is conditional on any random effects, as in mgcv and unlike lme4.
        """
        return likelihood.akaike(self._state)

    @property
    def llf(self) -> float:
        """The log-likelihood, as `aic` takes it. A quasi or Bregman fit has none, and says so."""
        problem = self._state.problem
        if np.isnan(aic := self.aic):
            likelihood.check_distribution(problem)
        return self.edf + problem.family.estimated + bool(problem.serial) - aic / 2

    @property
    def converged(self) -> bool:
        """Whether every iteration of the final fit converged."""
        return self._state.fit.estimates.converged

    @property
    def linear_predictor(self) -> pd.Series:
        """The fitted values on the scale of the link, offset included."""
        return self._state.per_row(self._state.fit.predictor, "linear_predictor")

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means."""
        return self._state.per_row(self._state.means(), "fittedvalues")

    @property
    def loo_fittedvalues(self) -> pd.Series:
        """Each row's predicted mean with that row left out, or its group if there are `groups`.

        They are those of the ``"alo"`` or ``"group"`` criterion, at the fitted smoothness.
        """
        state = self._state
        predictor = left_out_predictor(state, honest_method(state))
        return state.per_row(state.problem.family.mean(predictor), "loo_fittedvalues")

    @property
    def leverage(self) -> pd.Series:
        """How far each fitted mean follows its own response."""
        return self._state.per_row(self._state.fit.leverage, "leverage")

    @property
    def resid_response(self) -> pd.Series:
        """The responses less the fitted means."""
        return self._state.per_row(
            self._state.problem.response - self._state.means(), "resid_response"
        )

    @property
    def resid_pearson(self) -> pd.Series:
        """Residuals over their standard deviations, without the dispersion."""
        return self._state.per_row(self._state.inference.pearson_residuals, "resid_pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        """Signed roots of each row's share of the deviance."""
        return self._state.per_row(likelihood.deviance_residuals(self._state), "resid_deviance")

    @property
    def params(self) -> pd.Series:
        """The constant terms."""
        return constants.estimates(self._state.inference)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the constant terms, which allows for the estimated curves."""
        return constants.covariance(self._state.inference)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the constant terms."""
        return constants.standard_errors(self._state.inference)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the constant terms.

        They use the t distribution if the dispersion is estimated or the errors are clustered.
        With random effects or serial noise, its degrees of freedom are Satterthwaite's.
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
    def cv_curve(self) -> pd.DataFrame:
        """The scores behind each bandwidth.

        The columns are ``bandwidth``, ``edf``, ``apparent``, ``penalty`` (with the penalty
        factor), their sum ``score``, ``admissible`` and ``term``. A term's scores are found with
        the rest of the model held fixed.
        """
        return tables.score_table(self._state)
