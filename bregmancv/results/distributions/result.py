"""What `gam` returns for a model with several linear predictors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from ...arrays import Floats
from ...errors import BregmanCVError, one_of
from ...formula.tables.sources import is_dask
from ..predictions import rows
from ..predictions.exclusion import excluding
from ..predictions.lazy import lazily
from ..quality.error import honest_method
from ..quality.likelihood import explained
from ..result import SmoothGLMResult
from ..terms.tables import check_level
from . import effects, predictions, quality, summary  # noqa: F401 (it registers the summary)
from .state import JointState

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class DistributionResult(SmoothGLMResult):
    """A fitted distribution. The terms of a further parameter are named as ``scale: x`` is.

    Its `deviance` is minus twice `llf`, as in gamlss and polr.
    """

    _state: JointState

    def predict(self, data: Any = None, type: str = "response", *, exclude: Any = None) -> Any:
        """Predict every row given.

        Parameters
        ----------
        data : DataFrame or dict, optional
            It need not hold the response. The default is the rows that were fitted.
        type : {"response", "parameters", "link", "terms"}
            The mean, or for levels each one's probability; the parameters in their natural units;
            their linear predictors; or the parts of those.
        exclude : str or sequence of str, optional
            Terms to leave out, named as the columns of ``type="terms"``. `data` need not hold the
            columns that only they read.

        Returns
        -------
        Series or DataFrame
            On the index of `data`, with NaN only where an input is missing.
        """
        if is_dask(data):
            return lazily(self, data, "predict", type=type, exclude=exclude)
        kinds = {
            "response": predictions.means,
            "parameters": predictions.parameters,
            "link": predictions.links,
            "terms": rows.term_predictions,
        }
        return kinds[one_of("type", type, kinds)](excluding(self._state, exclude), data)

    def predict_frame(
        self,
        data: Any = None,
        type: str = "response",
        level: float = 0.95,
        interval: str = "mean",
        *,
        exclude: Any = None,
        parameter: str | None = None,
    ) -> pd.DataFrame:
        """Predict with standard errors and pointwise intervals.

        Parameters
        ----------
        data, type, level, exclude
            As for any result. Here ``"link"`` is the link of the mean, or of `parameter`.
        interval : {"mean", "prediction"}
            Limits for the estimate, or for a new response. Those are quantiles of its fitted
            distribution, mixed over the errors of all parameters.
        parameter : str, optional
            A parameter to predict in place of the mean, such as ``"scale"``.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``. For levels there is a row for each, with
            its ``level``.
        """
        if is_dask(data):
            return lazily(
                self,
                data,
                "predict_frame",
                type=type,
                level=level,
                interval=interval,
                exclude=exclude,
                parameter=parameter,
            )
        scale, level = one_of("type", type, ("response", "link")), check_level(level)
        interval = one_of("interval", interval, ("mean", "prediction"))
        state = excluding(self._state, exclude, interval)
        return predictions.with_limits(state, data, scale, level, interval, parameter)

    def effect(
        self,
        along: str,
        by: str | None = None,
        *,
        at: Any = None,
        type: str = "response",
        level: float = 0.95,
        band: str = "pointwise",
        parameter: str | None = None,
    ) -> pd.DataFrame:
        """Set a column in every row used, and average the mean, or one `parameter`.

        The other arguments are as for any result. For levels it averages their probabilities, and
        there is a row for each ``level``.
        """
        return effects.effect(self._state, parameter, along, by, at, type, level, band)[0].table

    def contrast(
        self,
        change: Mapping[str, Any],
        reference: Mapping[str, Any],
        *,
        along: str | None = None,
        at: Any = None,
        type: str = "link",
        level: float = 0.95,
        band: str = "pointwise",
        parameter: str | None = None,
    ) -> pd.DataFrame:
        """Compare the mean, or one `parameter`, under two settings of columns.

        The other arguments are as for any result. For levels, ``type="response"`` has a row for
        each ``level``. The other types compare the odds of a higher level, or those of each level
        against the first.
        """
        asked = change, reference, along, at, type, level, band
        return effects.contrast(self._state, parameter, *asked)[0].table

    def plot_effect(
        self,
        along: str,
        by: str | None = None,
        *,
        at: Any = None,
        type: str = "response",
        level: float = 0.95,
        band: str = "pointwise",
        ax: Any = None,
        parameter: str | None = None,
    ) -> "Figure":
        """Draw `effect`, on `ax` or a new figure."""
        from ..plots import plot_effect

        answer, what = effects.effect(self._state, parameter, along, by, at, type, level, band)
        return plot_effect(self._state, answer, ax, type, level, band, what)

    def plot_contrast(
        self,
        change: Mapping[str, Any],
        reference: Mapping[str, Any],
        *,
        along: str | None = None,
        at: Any = None,
        type: str = "link",
        level: float = 0.95,
        band: str = "pointwise",
        ax: Any = None,
        parameter: str | None = None,
    ) -> "Figure":
        """Draw `contrast`, on `ax` or a new figure."""
        from ..plots import plot_contrast

        shown = type, level, band
        answer, what = effects.contrast(
            self._state, parameter, change, reference, along, at, *shown
        )
        return plot_contrast(self._state, answer, ax, (change, reference), *shown, what)

    def slopes(
        self,
        variable: str,
        by: str | None = None,
        *,
        along: str | None = None,
        at: Any = None,
        type: str = "response",
        level: float = 0.95,
        parameter: str | None = None,
    ) -> pd.DataFrame:
        """Average the slope of the mean, or of one `parameter`, in a column.

        The other arguments are as for any result. For levels there is a row for each ``level``,
        and the slopes of their probabilities add up to zero.
        """
        return effects.slopes(self._state, parameter, variable, by, along, at, type, level)[0].table

    def plot_slopes(
        self,
        variable: str,
        by: str | None = None,
        *,
        along: str | None = None,
        at: Any = None,
        type: str = "response",
        level: float = 0.95,
        ax: Any = None,
        parameter: str | None = None,
    ) -> "Figure":
        """Draw `slopes`, on `ax` or a new figure."""
        from ..plots import plot_slopes

        answer, what = effects.slopes(self._state, parameter, variable, by, along, at, type, level)
        return plot_slopes(self._state, answer, ax, variable, type, level, what)

    def _by_row(self, means: Floats, name: str) -> Any:
        state = self._state
        if levels := state.density.levels:
            return pd.DataFrame(means.T, state.labels.copy(), list(levels))
        return state.per_row(means, name)

    @property
    def fittedvalues(self) -> Any:
        """The fitted means, or for levels a frame of their probabilities."""
        return self._by_row(self._state.means(), "fittedvalues")

    @property
    def loo_fittedvalues(self) -> Any:
        """The same with each row left out, or its group if there are `groups`."""
        means = quality.left_out_means(self._state, honest_method(self._state))
        return self._by_row(means, "loo_fittedvalues")

    @property
    def linear_predictor(self) -> Any:
        """As ``predict(type="link")``: a frame, if several parameters can have terms."""
        return predictions.links(self._state, None)

    @property
    def family_params(self) -> dict[str, float]:
        """The parameters that have no terms: Student's ``df``, or the ordinal thresholds."""
        return quality.constant_parameters(self._state)

    @property
    def deviance_explained(self) -> float:
        """For levels, the fraction of `null_deviance` that the model removes."""
        if not self._state.density.levels:
            self._lacks("saturated model to measure a share of the deviance from", "compare()")
        return explained(self.deviance, self.null_deviance)

    @property
    def resid_response(self) -> pd.Series:
        """The responses less the fitted means."""
        self._needs_numbers()
        return super().resid_response

    @property
    def resid_pearson(self) -> pd.Series:
        """Residuals over the standard deviations of the rows' own distributions."""
        self._needs_numbers()
        return super().resid_pearson

    @property
    def resid_deviance(self) -> pd.Series:
        """There are none."""
        self._lacks("deviance residuals", "zscores() or plot_diagnostics()")

    @property
    def scale(self) -> float:
        """There is no dispersion apart from the parameters."""
        self._lacks("one dispersion", "predict(type='parameters')")

    def _needs_numbers(self) -> None:
        if self._state.density.levels:
            self._lacks("mean to take residuals from", "plot_diagnostics() or fittedvalues")

    def _lacks(self, what: str, instead: str) -> NoReturn:
        raise BregmanCVError(f"This {self._state.density.name} model has no {what}. Use {instead}.")
