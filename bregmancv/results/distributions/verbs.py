"""The members of a result that read its whole distribution, and not its mean alone."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..state import FitState
from . import quantiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Those of a growth chart.
CENTILES = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)


@dataclass(frozen=True, eq=False, repr=False)
class Quantiles:
    """Quantiles and normal scores. A quasi family has neither, and says so."""

    _state: FitState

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
        return quantiles.quantiles(self._state, probabilities, data)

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
        return quantiles.zscores(self._state, data)

    def plot_quantiles(
        self, along: str, probabilities: Any = CENTILES, *, at: Any = None, ax: Any = None
    ) -> "Figure":
        """Draw a centile chart over the data.

        Parameters
        ----------
        along : str
            A column of the data that the formula reads.
        probabilities : sequence of float
            By default those of a growth chart, from 3% to 97%.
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
        from ..plots.quantiles import plot_quantiles

        return plot_quantiles(self._state, along, probabilities, at, ax)
