"""The members of a result that draw. Matplotlib is imported on first use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..errors import BregmanCVError
from ..progress import with_clocks
from . import verbs
from .predictions.answers import Options
from .record import Fitted
from .refusals import lacking

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@with_clocks
@dataclass(frozen=True, eq=False, repr=False)
class Figures:
    """The figures of a fit. None of them calls ``show()``."""

    _state: Fitted

    def plot(
        self,
        ax: Any = None,
        *,
        deriv: int = 0,
        level: float = 0.95,
        band: str = "pointwise",
        residuals: bool = False,
        terms: str | Sequence[str] | None = None,
    ) -> "Figure":
        """Draw each curve with its band, each surface as contours, and each random term.

        A curve whose level is swamped by constant terms far from zero is drawn at their means.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each panel: the coefficients, then the random terms. By default a new figure is
            made.
        deriv, level, band
            As for `curves`. They apply to the curves.
        residuals : bool
            Whether to add partial residuals to the curves.
        terms : str or sequence of str, optional
            Only these, each named as the formula has it, as `edf_terms` does, or by a panel's
            title.

        Returns
        -------
        Figure
        """
        from .plots import plot_terms

        if residuals is True and self._state.family.has_times:
            raise lacking(self._state, "partial residuals", "Leave out residuals=.")
        return plot_terms(self._state, ax, deriv, level, band, residuals, terms)

    def plot_cv(self, ax: Any = None) -> "Figure":
        """Draw the criterion against the bandwidth, with its minimum marked.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each term of `cv_curve`. By default a new figure is made.

        Returns
        -------
        Figure
        """
        from .plots import plot_scores

        return plot_scores(self._state, ax)

    def plot_diagnostics(self, ax: Any = None) -> "Figure":
        """Draw four panels of residuals and leverages.

        Counts and proportions get randomised quantile residuals, drawn with the fit's seed. For
        0/1 data, the third panel is the calibration of the left-out predictions. With ``ar1``, two
        more show the residuals' autocorrelation before and after it is allowed for.

        Parameters
        ----------
        ax : sequence of Axes, optional
            One for each panel. By default a new figure is made.

        Returns
        -------
        Figure
        """
        from .plots import plot_diagnostics

        if self._state.family.has_baseline:
            instead = (
                "To check proportional hazards, fit vc(time, x) and use test_terms() and plot(). "
                "resid_response has the martingale residuals."
            )
            raise lacking(self._state, "plot_diagnostics", instead)
        return plot_diagnostics(self._state, ax)

    def plot_calibration(self, data: Any = None, *, times: Any = None, ax: Any = None) -> "Figure":
        """Draw what was observed against what was predicted: in bins, and as a curve with a band.

        Each level of a response, and each time of survival, has its own curve.

        Parameters
        ----------
        data : DataFrame or dict, optional
            As for `validate`.
        times : scalar or sequence, optional
            For survival. By default the median time of these rows' events.
        ax : Axes, optional
            By default a new figure is made.

        Returns
        -------
        Figure
        """
        from .plots.calibration import plot_calibration

        return plot_calibration(self._state, data, times, ax)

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
        within: str | Sequence[str] | None = None,
        data: Any = None,
    ) -> "Figure":
        """Draw `effect`: a line with its band, or points with bars, for each level of `by`.

        Parameters
        ----------
        along, by, at, type, level, band
            As for `effect`.
        ax : Axes, optional
            By default a new figure is made.
        parameter : str, optional
            A parameter, such as ``"scale"``, in place of the mean.
        within, data
            As for `effect`.

        Returns
        -------
        Figure
        """
        from .plots import plot_effect

        options = Options(type, level, band, parameter, within, data)
        return plot_effect(verbs.effect(self._state, along, by, at, options), ax, options)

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
        within: str | Sequence[str] | None = None,
        data: Any = None,
    ) -> "Figure":
        """Draw `contrast`, with a line at no difference. Ratios are on a log axis.

        Parameters
        ----------
        change, reference, along, at, type, level, band
            As for `contrast`.
        ax : Axes, optional
            By default a new figure is made.
        parameter : str, optional
            A parameter, such as ``"scale"``, in place of the mean.
        within, data
            As for `effect`.

        Returns
        -------
        Figure
        """
        from .plots import plot_contrast

        options = Options(type, level, band, parameter, within, data)
        answer = verbs.contrast(self._state, change, reference, along, at, options)
        return plot_contrast(answer, ax, (change, reference), options)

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
        within: str | Sequence[str] | None = None,
        data: Any = None,
    ) -> "Figure":
        """Draw `slopes`, with a line at zero.

        Parameters
        ----------
        variable, by, along, at, type, level
            As for `slopes`.
        ax : Axes, optional
            By default a new figure is made.
        parameter : str, optional
            A parameter, such as ``"scale"``, in place of the mean.
        within, data
            As for `effect`.

        Returns
        -------
        Figure
        """
        from .plots import plot_slopes

        if not isinstance(variable, str):
            raise BregmanCVError(
                "plot_slopes draws one variable, as each has its own unit. slopes() takes several."
            )
        options = Options(type, level, "pointwise", parameter, within, data)
        answer = verbs.slopes(self._state, variable, by, along, at, options)
        return plot_slopes(self._state, answer, ax, variable, options)

    def plot_quantiles(
        self, along: str, probabilities: Any = None, *, at: Any = None, ax: Any = None
    ) -> "Figure":
        """Draw a centile chart over the data.

        Parameters
        ----------
        along : str
            A column of the data that the formula reads.
        probabilities : sequence of float
            By default those of a `Quantile` fit, or else those of a growth chart, from 3% to 97%.
        at : dict, optional
            One value for any other column, and perhaps the values of `along`. By default another
            column is held at its median, or its commonest level. Only rows at the same levels are
            drawn, and random effects are zero unless their level is given.
        ax : Axes, optional
            By default a new figure is made.

        Returns
        -------
        Figure
        """
        from .plots.quantiles import plot_quantiles

        verbs.check_rows_have_distributions(self._state)
        return plot_quantiles(self._state, along, probabilities, at, ax)
