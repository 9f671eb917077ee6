"""What `gam` and `smooth_glm` return."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..families import Loss
from ..formula.tables.sources import is_dask
from . import verbs
from .figures import Figures
from .measures import Measures
from .predictions import quantiles
from .predictions.answers import Options
from .predictions.lazy import lazily
from .quality.error import PredictionError, prediction_error
from .saving import save
from .saving.rowless import without_sample
from .summary.rendering import Summary
from .summary.sections import summarise
from .terms import tables
from .terms.surfaces import surface_table


@dataclass(frozen=True, eq=False, repr=False)
class SmoothGLMResult(Measures, Figures):
    """A fitted model. It is immutable, and per-row values are Series on the rows used."""

    def __repr__(self) -> str:
        state = self._state
        facts = f"{state.family.name}, {self.nobs} rows, edf {self.edf:.2f}"
        return f"<SmoothGLMResult {state.formula!r}: {facts}>"

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Nothing can change a result, and the user's own functions need not survive a pickle.
        return self

    def curves(
        self, at: Any = None, *, deriv: int = 0, level: float = 0.95, band: str = "pointwise"
    ) -> pd.DataFrame:
        """Return the coefficients that vary along one index, with standard errors and a band.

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
        return tables.curve_table(self._state, at, deriv, level, band)

    def surface(
        self, term: str | None = None, at: Any = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Return the terms with two indexes, with standard errors and a pointwise band.

        Parameters
        ----------
        term : str, optional
            A term's label, or the name of one coefficient. It is needed only if the surfaces lie
            over different columns.
        at : DataFrame or dict, optional
            Both indexes, with a pair for each point. The default is an even grid, less the points
            that are far from the data.
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            The two indexes, ``term``, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        return surface_table(self._state, term, at, tables.check_level(level))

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
        """Return adjusted means: set a column in every row used, and average the predictions.

        The average uses the prior weights. Other columns and random effects stay as they are in
        each row, and the errors take those columns as fixed.

        Parameters
        ----------
        along : str
            A column of the data that the formula reads.
        by : str, optional
            Another, set to each of its levels, or to its 10%, 50% and 90% points if it has many
            numbers.
        at : sequence or dict, optional
            The values of `along`; by default its levels, or a grid. A dict may give those of `by`
            too, and one value for any other column.
        type : {"response", "link", "survival", "rmst"}
            The scale on which predictions are averaged. A response of levels has a row for each
            ``level``'s probability. The last two are for Cox's model: standardised survival, and
            the restricted mean, which is the average time without an event up to each time. They
            are along ``"time"``, or at the one that `at` gives, and allow for the baseline's error.
        level : float
            The confidence level.
        band : {"pointwise", "corrected", "simultaneous"}
            As for `curves`. A simultaneous band holds all the values of `along` at once.
        parameter : str, optional
            A parameter, such as ``"scale"``, in place of the mean.

        Returns
        -------
        DataFrame
            `along`, `by`, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        return verbs.effect(self._state, along, by, at, Options(type, level, band, parameter)).table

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
        """Return the average difference between the predictions under two settings of columns.

        Parameters
        ----------
        change, reference : dict
            From column to value. A sequence in `change` gives a row for each value. A column
            that one of them leaves out stays as it is in each row.
        along : str, optional
            A column that is set on both sides, to each of its values in turn.
        at, level, band
            As for `effect`.
        type : {"link", "response", "ratio", "survival", "rmst"}
            ``"ratio"`` is the exponential of ``"link"``: an odds ratio under the logit link, and
            a relative risk or rate under the log link. For a response such as ``log(y)``, it is a
            ratio of geometric means, and the frame's ``attrs`` say so. For levels, ``"response"``
            has a row for each, and the others compare the odds of a higher level, or those of each
            against the first. Cox's model has hazard ratios, and in place of ``"response"`` the
            differences in what `effect` gives.
        parameter : str, optional
            A parameter, such as ``"scale"``, in place of the mean.

        Returns
        -------
        DataFrame
            The columns that vary, ``estimate``, ``se``, ``lower``, ``upper``, and each row's own
            ``pvalue`` for no difference.
        """
        options = Options(type, level, band, parameter)
        return verbs.contrast(self._state, change, reference, along, at, options).table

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
        """Return the average marginal effect: the prediction's slope in a column, over the rows.

        It passes through every term that reads the column, and is averaged as `effect` is.

        Parameters
        ----------
        variable : str
            A column of the data. Dates and durations give the slope for each day. A factor or a
            boolean gives each level's difference from the first.
        by, along : str, optional
            Columns that are set in every row, as in `effect`. `along` may be `variable` itself.
        at : sequence or dict, optional
            The values of `along`, or a dict of values for any columns.
        type : {"response", "link", "survival", "rmst"}
            As for `effect`.
        level : float
            The confidence level.
        parameter : str, optional
            A parameter, such as ``"scale"``, in place of the mean.

        Returns
        -------
        DataFrame
            The columns that vary, ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``.
        """
        options = Options(type, level, "pointwise", parameter)
        return verbs.slopes(self._state, variable, by, along, at, options).table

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
        error, rows = prediction_error(self._state, method, loss), self._state.some_rows()
        if rows.copies is None or error.pointwise is None:
            return error
        # A row's share is that of all its copies.
        shares = self._state.without_copies(error.pointwise).copy()
        shares[:] = np.add.reduceat(error.pointwise.to_numpy(), rows.copies.cumsum() - rows.copies)
        return replace(error, pointwise=shares)

    def predict(
        self, data: Any = None, type: str = "response", *, times: Any = None, exclude: Any = None
    ) -> Any:
        """Predict the mean of every row given.

        Parameters
        ----------
        data : DataFrame or dict, optional
            It need not hold the response. The default is the rows that were fitted. A Dask frame
            gives a Dask series or frame, and nothing is computed yet.
        type : {"response", "link", "terms", "parameters", "survival"}
            The scale of the prediction; its parts on the scale of the link; or the ``location``
            and any ``scale``, ``skew`` or ``zero`` of the fitted distribution. Levels give a frame
            of their probabilities. Cox's model gives the relative hazard at each row's own time,
            or survival from time 0, with a column for each time.
        times : scalar or sequence, optional
            For survival. By default the times of the events, or a grid if those are over 200.
        exclude : str or sequence of str, optional
            Terms to leave out, named as the columns of ``type="terms"``. `data` need not hold the
            columns that only they read.

        Returns
        -------
        Series or DataFrame
            On the index of `data`, with NaN only where an input is missing. ``"terms"`` gives a
            column for each term, and for any ``Intercept`` and ``offset``; they add up to the
            linear predictor. A curve's column includes the level that `curves` gives it.
        """
        if is_dask(data):
            return lazily(
                self._portable(), data, "predict", type=type, times=times, exclude=exclude
            )
        return self._state.without_copies(
            verbs.predict(self._state, data, type, times, exclude), data
        )

    def predict_frame(
        self,
        data: Any = None,
        type: str = "response",
        level: float = 0.95,
        interval: str = "mean",
        *,
        times: Any = None,
        exclude: Any = None,
        parameter: str | None = None,
    ) -> pd.DataFrame:
        """Predict with standard errors and pointwise intervals.

        Parameters
        ----------
        data : DataFrame or dict, optional
            As for `predict`.
        type : {"response", "link", "survival"}
            The scale of the prediction. The limits of survival are found on the log-log scale, and
            allow for the baseline.
        level : float
            The confidence level.
        interval : {"mean", "prediction"}
            Limits for the mean, found on the scale of the link; or for a new response, whose
            noise ``se`` then includes. Counts and proportions are taken to follow the fitted
            distribution. Other responses may have noise of any shape, but it must be one shape in
            all rows once divided by the family's standard deviation: it is read from the left-out
            residuals. With several parameters, the limits are quantiles of the fitted distribution,
            mixed over the errors of them all.
        times : scalar or sequence, optional
            For survival. By default the times of the events, or a grid if those are over 200.
        exclude : str or sequence of str, optional
            As for `predict`. The errors leave those terms out too.
        parameter : str, optional
            A parameter, such as ``"scale"``, in place of the mean.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``. Each row has a row for each ``level`` of
            a response of levels, or for each ``time`` of survival.
        """
        if is_dask(data):
            asked = {"type": type, "level": level, "interval": interval, "parameter": parameter}
            return lazily(
                self._portable(), data, "predict_frame", times=times, exclude=exclude, **asked
            )
        options = Options(type, level, "pointwise", parameter)
        frame = verbs.predict_frame(self._state, data, options, interval, times, exclude)
        return self._state.without_copies(frame, data)

    def _portable(self) -> "SmoothGLMResult":
        """Return the result that is sent to Dask's workers, which need no sample."""
        return SmoothGLMResult(without_sample(self._state))

    def quantiles(self, probabilities: Any, data: Any = None) -> pd.DataFrame:
        """Return quantiles of each row's fitted distribution. They never cross.

        They take the estimates as true. `predict_frame` adds their error to a prediction interval.

        Parameters
        ----------
        probabilities : float or sequence of float
            Between 0 and 1.
        data : DataFrame or dict, optional
            As for `predict`.

        Returns
        -------
        DataFrame
            A column for each probability, with that as its label.
        """
        verbs.check_rows_have_distributions(self._state)
        return self._state.without_copies(
            quantiles.quantiles(self._state, probabilities, data), data
        )

    def zscores(self, data: Any = None) -> pd.Series:
        """Return each response's normal score: standard normal, if the model is right.

        Counts and ordered levels get randomised quantile residuals, drawn with the fit's seed.

        Parameters
        ----------
        data : DataFrame or dict, optional
            It must hold the response. The default is the rows that were fitted.

        Returns
        -------
        Series
            On the index of `data`, with NaN only where an input or the response is missing.
        """
        verbs.check_rows_have_distributions(self._state)
        return self._state.without_copies(quantiles.zscores(self._state, data), data)

    def test_terms(self, nulls: str | Sequence[str] = ("zero", "constant")) -> pd.DataFrame:
        """Test that each varying coefficient is zero, that it is constant, or that it is linear.

        The tests are calibrated by resampling, follow `cov_type`, and allow for the smoothness
        having been chosen from the data.

        Parameters
        ----------
        nulls : str or sequence of str
            Any of ``"zero"``, ``"constant"`` and ``"linear"``. Linear is a straight line in the
            index as the formula has it, or a plane. Around a cycle, it is constant.

        Returns
        -------
        DataFrame
            ``term``, ``null``, ``statistic`` and ``pvalue``, and ``variable`` if the model has
            several indexes.
        """
        return tables.verdict_table(self._state, nulls)

    def summary(self) -> Summary:
        """Describe the fit.

        Returns
        -------
        Summary
            It prints as text, shows as HTML in a notebook, and has ``as_latex()``.
        """
        return summarise(self._state)

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write the fit to a file that `bregmancv.load` opens.

        Parameters
        ----------
        path : str or path
            Any existing file is replaced, atomically.
        data : bool
            Whether the file holds the rows used. Without them it still gives the summary, curves
            and predictions with their errors, and whatever needs rows says so. The file of a fit to
            a Dask frame never holds rows.
        """
        save(self._state, path, data)
