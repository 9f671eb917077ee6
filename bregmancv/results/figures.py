"""The members of a result that draw. Matplotlib is imported on first use."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .predictions import effects
from .predictions.slopes import slopes
from .state import FitState

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Figures:
    """The figures of a fit. None of them calls ``show()``."""

    _state: FitState

    def plot(
        self,
        ax: Any = None,
        *,
        deriv: int = 0,
        level: float = 0.95,
        band: str = "pointwise",
        residuals: bool = False,
    ) -> "Figure":
        """Draw each curve with its band, each surface as contours, and each random term.

        A curve whose level is swamped by constant terms far from zero is drawn at their means.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each coefficient, and then each random term. By default a new figure is made.
        deriv, level, band
            As for `curves`. They apply to the curves.
        residuals : bool
            Whether to add partial residuals to the curves.

        Returns
        -------
        Figure
        """
        from .plots import plot_terms

        return plot_terms(self._state, ax, deriv, level, band, residuals)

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

        return plot_diagnostics(self._state, ax)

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
        """Draw `effect`: a line with its band, or points with bars, for each level of `by`.

        Parameters
        ----------
        along, by, at, type, level, band
            As for `effect`.
        ax : Axes, optional
            By default a new figure is made.

        Returns
        -------
        Figure
        """
        from .plots import plot_effect

        answer = effects.effect(self._state, along, by, at, type, level, band)
        return plot_effect(self._state, answer, ax, type, level, band)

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
        """Draw `contrast`, with a line at no difference. Ratios are on a log axis.

        Parameters
        ----------
        change, reference, along, at, type, level, band
            As for `contrast`.
        ax : Axes, optional
            By default a new figure is made.

        Returns
        -------
        Figure
        """
        from .plots import plot_contrast

        answer = effects.contrast(self._state, change, reference, along, at, type, level, band)
        return plot_contrast(self._state, answer, ax, (change, reference), type, level, band)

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
        """Draw `slopes`, with a line at zero.

        Parameters
        ----------
        variable, by, along, at, type, level
            As for `slopes`.
        ax : Axes, optional
            By default a new figure is made.

        Returns
        -------
        Figure
        """
        from .plots import plot_slopes

        answer = slopes(self._state, variable, by, along, at, type, level)
        return plot_slopes(self._state, answer, ax, variable, type, level)
