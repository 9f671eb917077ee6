"""What `smooth_glm` returns."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import one_of
from ..families import Loss
from ..inference.bands import BANDS
from ..inference.hypotheses import check_curves
from ..inference.sampling import Inference
from . import constants, likelihood, tables
from .error import PredictionError, estimate_error, scoring_for
from .prediction import predictions
from .state import FitState

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .rendering import Summary


@dataclass(frozen=True, eq=False, repr=False)
class SmoothGLMResult:
    """A fitted model. It is immutable, and per-row values are Series on the rows used."""

    _state: FitState

    def __repr__(self) -> str:
        state = self._state
        facts = f"{state.problem.family.name}, {self.nobs} rows, edf {self.edf:.2f}"
        return f"<SmoothGLMResult {state.formula!r}: {facts}>"

    @property
    def _inference(self) -> Inference:
        return self._state.inference

    @cached_property
    def _error(self) -> PredictionError:
        return estimate_error(self._state, self._state.scoring)

    def _per_row(self, values: Floats, name: str) -> pd.Series:
        return self._state.per_row(values, name)

    @property
    def bandwidths(self) -> pd.Series:
        """The bandwidth of each term, or its span if it has nearest-neighbour windows.

        In the accurate preset, each coefficient's most heavily weighted one.
        """
        sizes = [choice.smoothing.size for choice in self._state.choices]
        names = pd.Index([label for label, _ in self._state.choice_labels()], name="term")
        return pd.Series(sizes, index=names, name="bandwidth", dtype=float)

    @property
    def bandwidth(self) -> float | None:
        """The one value of `bandwidths`; infinite for a GLM, and None if there are several."""
        sizes = [choice.smoothing.size for choice in self._state.choices] or [np.inf]
        return float(sizes[0]) if len(sizes) == 1 else None

    @property
    def edf(self) -> float:
        """The effective degrees of freedom: the sum of `leverage`."""
        return self._state.fit.edf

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
        """The deviance of an intercept and the offset alone."""
        return likelihood.null_deviance(self._state.problem)

    @property
    def scale(self) -> float:
        """The dispersion: 1 if the family fixes it, else Pearson's over the residual df."""
        return self._inference.scale

    @property
    def aic(self) -> float:
        """``-2 log-likelihood + 2 edf``, or NaN for quasi and Bregman fits."""
        return likelihood.akaike(self._state)

    @property
    def converged(self) -> bool:
        """Whether every iteration of the final fit converged."""
        return self._state.fit.estimates.converged

    @property
    def linear_predictor(self) -> pd.Series:
        """The fitted values on the scale of the link, offset included."""
        return self._per_row(self._state.fit.predictor, "linear_predictor")

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means."""
        return self._per_row(self._state.means(), "fittedvalues")

    @property
    def leverage(self) -> pd.Series:
        """How far each fitted mean follows its own response."""
        return self._per_row(self._state.fit.leverage, "leverage")

    @property
    def resid_response(self) -> pd.Series:
        """The responses less the fitted means."""
        return self._per_row(self._state.problem.response - self._state.means(), "resid_response")

    @property
    def resid_pearson(self) -> pd.Series:
        """Residuals over their standard deviations, without the dispersion."""
        return self._per_row(self._inference.pearson_residuals, "resid_pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        """Signed roots of each row's share of the deviance."""
        return self._per_row(likelihood.deviance_residuals(self._state), "resid_deviance")

    @property
    def params(self) -> pd.Series:
        """The constant terms."""
        return constants.estimates(self._inference)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the constant terms, which allows for the estimated curves."""
        return constants.covariance(self._inference)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the constant terms."""
        return constants.standard_errors(self._inference)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the constant terms.

        They use the t distribution if the dispersion is estimated or the errors are clustered.
        """
        return constants.pvalues(self._inference)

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
        return constants.intervals(self._inference, 1 - tables.check_level(alpha, "alpha"))

    def curves(
        self, at: Any = None, *, deriv: int = 0, level: float = 0.95, band: str = "pointwise"
    ) -> pd.DataFrame:
        """Return the varying coefficients, with standard errors and a band.

        Parameters
        ----------
        at : scalar, sequence or mapping, optional
            Values of the index, or a mapping from each index's name to its values. The default
            is an even grid over the data.
        deriv : int
            The order of derivative, up to the degree.
        level : float
            The confidence level.
        band : {"pointwise", "corrected", "simultaneous"}
            The paper's band, which ignores smoothing bias; intervals corrected for that bias;
            or a corrected band that holds the whole curve. The last two are centred on the
            bias-corrected estimate, and return it.

        Returns
        -------
        DataFrame
            ``term``, ``variable``, ``point``, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        state, band = self._state, one_of("band", band, BANDS)
        deriv, level = tables.check_deriv(state, deriv), tables.check_level(level)
        points = tables.points_by_term(state, at)
        inference = (
            self._inference if band == "pointwise" or not points else self._inference.corrected
        )
        return tables.curve_table(state, inference, points, deriv, level, band)

    @property
    def cv_curve(self) -> pd.DataFrame:
        """The scores behind each bandwidth.

        The columns are ``bandwidth``, ``edf``, ``apparent``, ``penalty`` (with the penalty
        factor), their sum ``score``, ``admissible`` and ``term``. A term's scores are found with
        the rest of the model held fixed.
        """
        return tables.score_table(self._state, lambda: self._error)

    def prediction_error(
        self, method: str | None = None, loss: str | Loss | None = None
    ) -> PredictionError:
        """Estimate the loss on new responses, at the fitted bandwidth.

        Parameters
        ----------
        method : str, optional
            Any criterion. The default is the one that chose the bandwidth.
        loss : str or Loss, optional
            The default is the one that chose the bandwidth.

        Returns
        -------
        PredictionError
            With ``total``, ``apparent``, ``penalty``, ``mean``, ``se`` and ``pointwise``. The
            penalty factor plays no part.
        """
        scoring = scoring_for(self._state, method, loss)
        if scoring != self._state.scoring:
            return estimate_error(self._state, scoring)
        return replace(self._error, pointwise=self._error.pointwise.copy())

    def predict(self, data: Any = None, type: str = "response") -> pd.Series:
        """Predict the mean of every row given.

        Parameters
        ----------
        data : DataFrame or dict, optional
            It need not hold the response. The default is the rows that were fitted.
        type : {"response", "link"}
            The scale of the prediction.

        Returns
        -------
        Series
            On the index of `data`, with NaN only where an input is missing.
        """
        return self._predict(data, type, None)["estimate"].rename("prediction")

    def predict_frame(
        self, data: Any = None, type: str = "response", level: float = 0.95
    ) -> pd.DataFrame:
        """Predict with standard errors and pointwise confidence intervals for the mean.

        Parameters
        ----------
        data, type
            As for `predict`.
        level : float
            The confidence level. Limits are found on the scale of the link, then transformed.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        return self._predict(data, type, tables.check_level(level))

    def _predict(self, data: Any, scale: str, level: float | None) -> pd.DataFrame:
        return predictions(
            self._state, self._inference, data, one_of("type", scale, ("response", "link")), level
        )

    @cached_property
    def _tests(self) -> pd.DataFrame:
        resampling = self._state.scoring.resampling
        return tables.verdict_table(
            self._state, check_curves(self._inference, resampling.seed, resampling.count)
        )

    def test_terms(self) -> pd.DataFrame:
        """Test that each varying coefficient is zero, and that it is constant.

        The tests are calibrated by resampling, follow `cov_type`, and allow for the smoothness
        having been chosen from the data.

        Returns
        -------
        DataFrame
            ``term``, ``null``, ``statistic`` and ``pvalue``, and ``variable`` if the model has
            several indexes.
        """
        return self._tests.copy()

    def summary(self) -> "Summary":
        """Describe the fit.

        Returns
        -------
        Summary
            It prints as text, shows as HTML in a notebook, and has ``as_latex()``.
        """
        from .summary import summarise

        return summarise(self)

    def plot(
        self, ax: Any = None, *, deriv: int = 0, level: float = 0.95, band: str = "pointwise"
    ) -> "Figure":
        """Draw each varying coefficient with its band, a zero line and a rug.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each coefficient. By default a new figure is made.
        deriv, level, band
            As for `curves`.

        Returns
        -------
        Figure
        """
        from .plots import plot_curves

        return plot_curves(self, ax, deriv, level, band)

    def plot_cv(self, ax: Any = None) -> "Figure":
        """Draw the criterion against the bandwidth, with its minimum marked.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each entry of `bandwidths`. By default a new figure is made.

        Returns
        -------
        Figure
        """
        from .plots import plot_scores

        return plot_scores(self, ax)

    def plot_diagnostics(self, ax: Any = None) -> "Figure":
        """Draw four panels of residuals and leverages.

        Parameters
        ----------
        ax : sequence of Axes, optional
            Four of them. By default a new figure is made.

        Returns
        -------
        Figure
        """
        from .plots import plot_diagnostics

        return plot_diagnostics(self, ax)

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write the fit to a file that `bregmancv.load` opens.

        Parameters
        ----------
        path : str or path
            Any existing file is replaced, atomically.
        data : bool
            Whether the file holds the rows used. Without them it still gives the summary, curves
            and predictions with their errors, and whatever needs rows says so.
        """
        from .saving import save

        save(self._state, path, data)
