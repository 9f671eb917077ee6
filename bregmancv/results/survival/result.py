"""What `gam` returns for a `Surv` response."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from ...errors import BregmanCVError, one_of
from ...formula.tables.sources import is_dask
from ..predictions.exclusion import excluding
from ..predictions.lazy import lazily
from ..quality import likelihood
from ..result import SmoothGLMResult
from ..saving.rowless import tables_of
from ..terms.tables import check_level
from . import effects, measures, predictions, summary  # noqa: F401 (it registers the summary)
from .state import SurvivalState

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _refuse(name: str, instead: str) -> NoReturn:
    raise BregmanCVError(f"A Cox model has no {name}. {instead}")


def _meaningless(name: str, instead: str) -> Any:
    return property(lambda _: _refuse(name, instead), doc=f"Not for a Cox model. {instead}")


@dataclass(frozen=True, eq=False, repr=False)
class SurvivalResult(SmoothGLMResult):
    """A fitted Cox model.

    Coefficients are log hazard ratios. The linear predictor is the log hazard at a row's own time,
    relative to the average row's, and `fittedvalues` is its exponential.
    """

    _state: SurvivalState

    deviance_explained = _meaningless("deviance_explained", "Use concordance.")
    leverage = _meaningless("leverage", "prediction_error().pointwise shows the rows that matter.")
    loo_fittedvalues = _meaningless("loo_fittedvalues", "Use prediction_error() or concordance.")
    resid_pearson = _meaningless("resid_pearson", "Use resid_response or resid_deviance.")

    @property
    def concordance(self) -> float:
        """Harrell's C: the share of pairs in which the row that failed first had the higher hazard.

        Pairs lie within a stratum, and are ranked at the time of the event by one step toward the
        fit without both. So it is a little below that of R, which ranks the rows that were fitted.
        """
        return measures.concordance(self._state)

    @property
    def deviance(self) -> float:
        """Minus twice the log partial likelihood."""
        tables = tables_of(self._state)
        return tables.deviance if tables else float(likelihood.deviances(self._state).sum())

    @property
    def null_deviance(self) -> float:
        """The same for the offset alone."""
        tables = tables_of(self._state)
        return tables.null_deviance if tables else likelihood.null_deviance(self._state.problem)

    @property
    def llf(self) -> float:
        """The log partial likelihood, given any random effects."""
        return -self.deviance / 2

    @property
    def aic(self) -> float:
        """``-2 llf + 2 edf``."""
        return self.deviance + 2 * self.edf

    @property
    def resid_response(self) -> pd.Series:
        """Martingale residuals: each row's event, less the number that it was expected to have."""
        return self._state.per_row(measures.martingale_residuals(self._state), "resid_response")

    @property
    def resid_deviance(self) -> pd.Series:
        """The martingale residuals, made more symmetric as in R."""
        return self._state.per_row(measures.deviance_residuals(self._state), "resid_deviance")

    def predict(
        self, data: Any = None, type: str = "response", *, times: Any = None, exclude: Any = None
    ) -> Any:
        """Predict each row's relative hazard, or its survival curve.

        Parameters
        ----------
        data : DataFrame or dict, optional
            The default is the rows that were fitted.
        type : {"response", "link", "terms", "survival"}
            The relative hazard, its log, or that term by term. If these change with time, they are
            at each row's own. Survival is from time 0, with the row's covariates held.
        times : scalar or sequence, optional
            For survival. By default the times of the events, or a grid if those are over 200.
        exclude : str or sequence of str, optional
            Terms to leave out, named as the columns of ``type="terms"``. `data` need not hold the
            columns that only they read.

        Returns
        -------
        Series or DataFrame
            On the index of `data`. Survival has a column for each time.
        """
        if is_dask(data):
            return lazily(self, data, "predict", type=type, times=times, exclude=exclude)
        if _is_survival(type, times, "terms"):
            return predictions.survival(excluding(self._state, exclude), data, times)
        found = super().predict(data, type, exclude=exclude)
        if type == "terms":
            found.insert(
                0,
                "Intercept",
                predictions.centring(self._state) + 0 * found.sum(axis=1, skipna=False),
            )
        return found

    def predict_frame(
        self,
        data: Any = None,
        type: str = "response",
        level: float = 0.95,
        interval: str = "mean",
        *,
        times: Any = None,
        exclude: Any = None,
    ) -> pd.DataFrame:
        """Predict with standard errors and pointwise intervals.

        Parameters
        ----------
        data, times, exclude
            As for `predict`.
        type : {"response", "link", "survival"}
            The limits of survival are found on the log-log scale, and allow for the baseline.
        level : float
            The confidence level.
        interval : {"mean"}
            A survival curve is itself the distribution of a new row's time.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``. Survival has ``time`` too, and a row for
            each time under each label of `data`.
        """
        if is_dask(data):
            return lazily(
                self,
                data,
                "predict_frame",
                type=type,
                level=level,
                interval=interval,
                times=times,
                exclude=exclude,
            )
        if one_of("interval", interval, ("mean", "prediction")) == "prediction":
            _refuse("prediction interval", "type='survival' gives a new row's distribution.")
        if _is_survival(type, times):
            state = excluding(self._state, exclude)
            return predictions.survival_with_limits(state, data, times, check_level(level))
        return super().predict_frame(data, type, level, exclude=exclude)

    def effect(
        self,
        along: str,
        by: str | None = None,
        *,
        at: Any = None,
        type: str = "response",
        level: float = 0.95,
        band: str = "pointwise",
    ) -> pd.DataFrame:
        """Set a column in every subject, and average the predictions.

        Parameters
        ----------
        along, by, at, level, band
            As for any fit. ``"time"`` names the response's time.
        type : {"response", "link", "survival", "rmst"}
            The relative hazard, its log, standardised survival, or the restricted mean: the
            average time without an event, up to each time. The last two are along the time, or
            at the one that `at` gives, and their errors include the baseline's.

        Returns
        -------
        DataFrame
            `along`, `by`, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        return effects.effect(self._state, along, by, at, type, level, band).table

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
    ) -> pd.DataFrame:
        """Compare two settings of columns.

        Parameters
        ----------
        change, reference, along, at, level, band
            As for any fit. ``"time"`` names the response's time.
        type : {"link", "ratio", "survival", "rmst"}
            The log hazard ratio, the hazard ratio, or the difference in what `effect` gives.

        Returns
        -------
        DataFrame
            The columns that vary, ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``.
        """
        return effects.contrast(self._state, change, reference, along, at, type, level, band).table

    def slopes(
        self,
        variable: str,
        by: str | None = None,
        *,
        along: str | None = None,
        at: Any = None,
        type: str = "response",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Average the slope in a column of what `effect` averages.

        The arguments are as for any fit, with the types of `effect`. ``"link"`` is the log hazard
        ratio for each unit. ``"response"`` is on the hazard relative to the average row's.
        """
        return effects.slopes(self._state, variable, by, along, at, type, level).table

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
    ) -> "Figure":
        """Draw `slopes`, on `ax` or a new figure."""
        from ..plots import plot_slopes
        from .plots import EFFECTS

        answer = effects.slopes(self._state, variable, by, along, at, type, level)
        what = EFFECTS[type].removeprefix("adjusted ")
        return plot_slopes(self._state, answer, ax, variable, type, level, what)

    def plot(
        self,
        ax: Any = None,
        *,
        deriv: int = 0,
        level: float = 0.95,
        band: str = "pointwise",
        residuals: bool = False,
    ) -> "Figure":
        """Draw each term on the scale of the log hazard, as for any fit but without residuals."""
        if residuals is True:
            _refuse("partial residuals", "Leave out residuals=.")
        return super().plot(ax, deriv=deriv, level=level, band=band, residuals=residuals)

    def plot_diagnostics(self, ax: Any = None) -> NoReturn:
        """Refuse: these panels are for a response that is seen in every row."""
        _refuse(
            "plot_diagnostics",
            "To check proportional hazards, fit vc(time, x) and use test_terms() and plot(). "
            "resid_response has the martingale residuals.",
        )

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
    ) -> "Figure":
        """Draw `effect`, on `ax` or a new figure."""
        from . import plots

        answer = effects.effect(self._state, along, by, at, type, level, band)
        return plots.draw_effect(self._state, answer, ax, type, level, band)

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
    ) -> "Figure":
        """Draw `contrast`, on `ax` or a new figure. Hazard ratios are on a log axis."""
        from . import plots

        answer = effects.contrast(self._state, change, reference, along, at, type, level, band)
        return plots.draw_contrast(self._state, answer, ax, (change, reference), type, level, band)


def _is_survival(scale: str, times: Any, *others: str) -> bool:
    wanted = one_of("type", scale, ("response", "link", *others, "survival")) == "survival"
    if times is not None and not wanted:
        raise BregmanCVError(
            "times= is for type='survival'. For a relative hazard at some time, put that time in "
            "the data."
        )
    return wanted
