"""What `gam` and `smooth_glm` return."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..families import Loss
from ..formula.tables.sources import is_dask
from ..progress import with_clocks
from . import verbs
from .figures import Figures
from .joint_tests.terms import anova_table
from .measures import Measures
from .predictions import quantiles
from .predictions.answers import Options
from .predictions.draws import draws, simulate
from .predictions.lazy import lazily
from .quality.error import PredictionError
from .saving import save
from .saving.rowless import without_sample
from .summary.rendering import Summary
from .summary.sections import summarise
from .terms import tables
from .terms.concurvity import concurvity
from .terms.surfaces import surface_table


@with_clocks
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
        """Return the terms over several indexes or areas, with their errors and a pointwise band.

        Parameters
        ----------
        term : str, optional
            A term's label, or the name of one coefficient. It is needed only if the surfaces lie
            over different columns.
        at : DataFrame or dict, optional
            Every index, with a value for each point. The default is an even grid, less the points
            that are far from the data.
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            The indexes, ``term``, ``estimate``, ``se``, ``lower`` and ``upper``.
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
        within: str | Sequence[str] | None = None,
        data: Any = None,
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
        type : {"response", "link", "survival", "rmst", "incidence"}
            The scale on which predictions are averaged. A response of levels has a row for each
            ``level``'s probability. The last three are for a ``Surv`` response: standardised
            survival; the restricted mean, which is the average time without an event up to each
            time; and the risk of each competing ``cause``. They are along ``"time"``, or at the one
            that `at` gives, and allow for any baseline's error.
        level : float
            The confidence level.
        band : {"pointwise", "corrected", "simultaneous"}
            As for `curves`. A simultaneous band holds all the values of `along` at once.
        parameter : str, optional
            A parameter, such as ``"scale"``, in place of the mean.
        within : str or list of str, optional
            Columns whose observed groups each get their own average. Unlike ``by``, they are not
            set: the rows are parted by them. Without `data`, they must be read by the formula.
        data : DataFrame or dict, optional
            Rows to average over, in place of the fitted ones. A fit without rows needs them.

        Returns
        -------
        DataFrame
            `along`, `by`, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        return verbs.effect(
            self._state, along, by, at, Options(type, level, band, parameter, within, data)
        ).table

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
        within: str | Sequence[str] | None = None,
        data: Any = None,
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
        type : {"link", "response", "ratio", "survival", "rmst", "incidence"}
            ``"ratio"`` is the exponential of ``"link"``: an odds ratio under the logit link, and
            a relative risk or rate under the log link. For a response such as ``log(y)``, it is a
            ratio of geometric means, and the frame's ``attrs`` say so. For levels, ``"response"``
            has a row for each, and the others compare the odds of a higher level, or those of each
            against the first. Cox's model has hazard ratios, and in place of ``"response"`` the
            differences in what `effect` gives. Parametric survival has time ratios.
        parameter : str, optional
            A parameter, such as ``"scale"``, in place of the mean.
        within, data
            As for `effect`.

        Returns
        -------
        DataFrame
            The columns that vary, ``estimate``, ``se``, ``lower``, ``upper``, and each row's own
            ``pvalue`` for no difference.
        """
        options = Options(type, level, band, parameter, within, data)
        return verbs.contrast(self._state, change, reference, along, at, options).table

    def pairwise(
        self,
        column: str,
        *,
        along: str | None = None,
        at: Any = None,
        within: str | Sequence[str] | None = None,
        type: str = "link",
        level: float = 0.95,
        adjust: str = "tukey",
        parameter: str | None = None,
        data: Any = None,
    ) -> pd.DataFrame:
        """Return the `contrast` between every two levels of a column: the later less the earlier.

        Parameters
        ----------
        column : str
            A factor, or a column with up to 12 numbers.
        along, at, within, type, level
            As for `contrast`.
        adjust : {"tukey", "holm", "none"}
            How limits and p-values allow for the number of pairs. They hold for all pairs at once,
            at each value of `along` and in each group. Holm's p-values go with Bonferroni's limits.
        parameter, data
            As for `contrast`.

        Returns
        -------
        DataFrame
            The two levels as ``change`` and ``reference``, and the columns of `contrast`.
        """
        options = Options(type, level, "pointwise", parameter, within, data)
        return verbs.pairwise(self._state, column, along, at, adjust, options).table

    def slopes(
        self,
        variable: str | Sequence[str] | None = None,
        by: str | None = None,
        *,
        along: str | None = None,
        at: Any = None,
        type: str = "response",
        level: float = 0.95,
        parameter: str | None = None,
        within: str | Sequence[str] | None = None,
        data: Any = None,
    ) -> pd.DataFrame:
        """Return the average marginal effect: the prediction's slope in a column, over the rows.

        It passes through every term that reads the column, and is averaged as `effect` is.

        Parameters
        ----------
        variable : str or list of str, optional
            A column of the data. Dates and durations give the slope for each day. A factor or a
            boolean gives each level's difference from the first. A list, or nothing for every
            predictor, gives one frame whose ``variable`` and ``contrast`` say what each row is.
        by, along : str, optional
            Columns that are set in every row, as in `effect`. `along` may be `variable` itself.
        at : sequence or dict, optional
            The values of `along`, or a dict of values for any columns.
        type : {"response", "link", "survival", "rmst", "incidence"}
            As for `effect`.
        level : float
            The confidence level.
        parameter : str, optional
            A parameter, such as ``"scale"``, in place of the mean.
        within, data
            As for `effect`.

        Returns
        -------
        DataFrame
            The columns that vary, ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``.
        """
        options = Options(type, level, "pointwise", parameter, within, data)
        return verbs.slopes(self._state, variable, by, along, at, options).table

    def prediction_error(
        self, method: str | None = None, loss: str | Loss | None = None, *, data: Any = None
    ) -> PredictionError:
        """Estimate the loss on new responses, or measure it on new rows.

        Parameters
        ----------
        method : str, optional
            Any criterion, at the fitted bandwidth. The default is the one that chose it.
            ``"kfold"`` makes ten refits, each with its own search, and keeps any groups whole.
        loss : str or Loss, optional
            The default is the one that chose the bandwidth.
        data : DataFrame or dict, optional
            New rows with their responses, in place of a `method`. Their ``penalty`` is 0. For Cox's
            model, the loss is that of their own partial likelihood.

        Returns
        -------
        PredictionError
            With ``total``, ``apparent``, ``penalty``, ``mean``, ``se`` and ``pointwise``. The
            penalty factor plays no part.
        """
        error, rows = verbs.prediction_error(self._state, method, loss, data), self._state.rows
        if data is not None or rows is None or rows.copies is None or error.pointwise is None:
            return error
        # A row's share is that of all its copies.
        shares = self._state.without_copies(error.pointwise).copy()
        shares[:] = np.add.reduceat(error.pointwise.to_numpy(), rows.copies.cumsum() - rows.copies)
        return replace(error, pointwise=shares)

    def validate(self, data: Any = None, *, times: Any = None) -> pd.DataFrame:
        """Measure accuracy, discrimination and calibration, with 95% limits.

        Numbers get ``rmse``, ``r2`` and ``concordance``. Events and unordered levels get ``auc``
        and ``brier``, and ordered levels ``brier`` and ``concordance``. Survival gets
        ``concordance``, and at each time ``auc`` and ``brier``, weighted for censoring. All get
        ``calibration_slope``, which is 1 where predictions vary just as much as they should. A
        `Quantile` has only ``pinball``, its mean loss, and ``below``, the share of rows under it.

        Parameters
        ----------
        data : DataFrame or dict, optional
            New rows with their responses. By default each fitted row is predicted without itself or
            its group, and in Cox's model by the ten refits of ``prediction_error("kfold")``.
        times : scalar or sequence, optional
            For survival. By default the quartiles of the times of these rows' events.

        Returns
        -------
        DataFrame
            ``measure``, ``estimate``, ``lower`` and ``upper``. Survival adds ``time``, which is
            missing for a measure of the whole follow-up. One that the rows cannot give is left out,
            with a warning.
        """
        return verbs.validate(self._state, data, times)

    def predict(
        self, data: Any = None, type: str = "response", *, times: Any = None, exclude: Any = None
    ) -> Any:
        """Predict the mean of every row given.

        Parameters
        ----------
        data : DataFrame or dict, optional
            It need not hold the response. The default is the rows that were fitted. A Dask frame
            gives a Dask series or frame, and nothing is computed yet.
        type : {"response", "link", "terms", "parameters", "survival", "incidence"}
            The scale of the prediction; its parts on the scale of the link; or the ``location``
            and any further parameters of the fitted distribution. Levels give a frame of their
            probabilities, and Cox's model the relative hazard at each row's own time. For a
            ``Surv`` response, the last two give survival from time 0 and the risk of each
            competing ``cause``, with a column for each time.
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
        type : {"response", "link", "survival", "incidence"}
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

    def draws(
        self, count: int, data: Any = None, *, type: str = "response", seed: Any = None
    ) -> pd.DataFrame:
        """Predict under draws of the coefficients, to put limits on anything made from a curve.

        A row's draws have the uncertainty that `predict_frame` gives it.

        Parameters
        ----------
        count : int
            The number of draws.
        data : DataFrame or dict, optional
            As for `predict`. Rows whose draws are to be compared go in one table.
        type : {"response", "link"}
            As for `predict_frame`.
        seed : int or Generator, optional
            Without one, draws are the same on every run.

        Returns
        -------
        DataFrame
            A row for each row, and a column for each draw. A response of levels has a row for each
            ``level``, which the index adds.
        """
        return draws(self._state, count, data, type, seed)

    def simulate(self, count: int, data: Any = None, *, seed: Any = None) -> pd.DataFrame:
        """Draw new responses, each column under its own draw of the coefficients.

        A level of a random term keeps its fitted effect, or gets a new one if it was not fitted.
        Under ``ar1`` the noise is serial, and starts afresh. Successes are given as shares of their
        trials.

        Parameters
        ----------
        count, data, seed
            As for `draws`.

        Returns
        -------
        DataFrame
            A row for each row, and a column for each draw.
        """
        verbs.check_rows_have_distributions(self._state)
        return simulate(self._state, count, data, seed)

    def anova(self) -> pd.DataFrame:
        """Test each term of the formula, beside the terms that do not contain it.

        A constant term has Wald's test, with the errors of `cov_params`. A smooth term has a score
        test that it has no effect. A random term has a likelihood ratio, which allows for the bound
        at zero.

        Returns
        -------
        DataFrame
            ``term``, ``df``, ``statistic`` and ``pvalue``. The statistic is F where
            ``attrs["denominator_df"]`` is finite, and otherwise a chi-square. A smooth term's
            ``df`` are those of its test, and not its edf.
        """
        return anova_table(self._state)

    def concurvity(self) -> pd.Series:
        """Return the share of each smooth term that the other terms could stand in for.

        It is the adjusted R squared of the term's fitted values, on the constants and on smooth
        shapes of the other terms. Near 1, the term cannot be read apart from them.

        Returns
        -------
        Series
            From 0 to 1, by term.
        """
        return concurvity(self._state)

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
