"""The residuals' autocorrelation, before and after serial noise is allowed for."""

import numpy as np
from matplotlib.axes import Axes

from ...arrays import Floats
from ...model.serial import Serial
from ..predictions.quantiles import row_scores
from ..record import Fitted
from .panels import ACCENT, GREY, INK, label

MOST_LAGS = 30


def autocorrelations(serial: Serial, residuals: Floats, lags: int) -> tuple[Floats, Floats]:
    """Correlate rows of one series that are 1, 2, ... rows apart, and count those pairs."""
    ordered = residuals[serial.sequence.order]
    series, ordered = np.isinf(serial.sequence.gaps).cumsum(), ordered - ordered.mean()
    found, counts = np.zeros(lags), np.zeros(lags)
    for lag in range(1, lags + 1):
        same = series[lag:] == series[:-lag]
        counts[lag - 1] = same.sum()
        found[lag - 1] = (ordered[lag:] * ordered[:-lag])[same].sum()
    return found / np.maximum(counts, 1) / max(np.mean(ordered**2), 1e-300), counts


def plot_autocorrelation(state: Fitted, axes: list[Axes]) -> None:
    """Draw one panel for the Pearson residuals or normal scores, and one for their innovations."""
    serial, is_glm = state.problem.serial, state.family.is_glm
    pearson = state.from_rows.pearson_residuals if is_glm else row_scores(state, None).to_numpy()
    assert serial is not None
    longest = np.diff(np.flatnonzero(np.append(np.isinf(serial.sequence.gaps), True))).max()
    lags = np.arange(1, min(MOST_LAGS, longest - 1, len(pearson) // 4 + 1) + 1)
    views = {"before": pearson, "after": state.fit.independent_residuals(pearson)}
    for ax, (when, residuals) in zip(axes, views.items(), strict=True):
        values, counts = autocorrelations(serial, residuals, len(lags))
        ax.vlines(lags, 0.0, values, INK, linewidth=1.5)
        ax.axhline(0.0, color=GREY, linewidth=0.8)
        for sign in (-1, 1):
            ax.plot(
                lags, sign * 1.96 / np.sqrt(counts), color=ACCENT, linewidth=0.8, linestyle="--"
            )
        ax.locator_params(axis="x", integer=True)
        label(ax, f"Residuals {when} {serial.label}", "lag, in rows", "autocorrelation")
    axes[1].sharey(axes[0])
    axes[0].autoscale()
