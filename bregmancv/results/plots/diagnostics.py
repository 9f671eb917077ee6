"""Residuals and leverages."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...arrays import Floats, Ints
from ..notes import HIGH_LEVERAGE
from .panels import ACCENT, GREY, INK, label, panels

if TYPE_CHECKING:
    from ..result import SmoothGLMResult

# Of more rows than this, a sample is drawn, and with it the extremes in each direction.
MOST_POINTS, EXTREMES = 4000, 25
CROWD = 1000
RESIDUAL = "std. deviance residual"


def plot_diagnostics(result: "SmoothGLMResult", ax: Any) -> Figure:
    """Draw the four panels that R draws for a GLM."""
    from scipy.special import ndtri

    figure, axes = panels(ax, 4, "residuals, their quantiles, their spread and leverage")
    fit, count = result._state.fit, result.nobs
    # Near a leverage of 1, standardising would turn a tiny residual into an outlier.
    spread = np.sqrt(max(result.scale, 1e-300) * (1 - np.minimum(fit.leverage, HIGH_LEVERAGE)))
    residuals = result.resid_deviance.to_numpy() / spread
    size = np.sqrt(np.abs(residuals))
    quantiles = ndtri((np.arange(count) + 0.5) / count)
    views = (
        (fit.predictor, residuals, "Residuals", "linear predictor", RESIDUAL),
        (quantiles, np.sort(residuals), "Normal Q-Q", "normal quantile", RESIDUAL),
        (fit.predictor, size, "Scale-location", "linear predictor", "root of |residual|"),
        (fit.leverage, residuals, "Residuals and leverage", "leverage", RESIDUAL),
    )
    for panel, (across, up, title, x, y) in zip(axes, views, strict=True):
        sampled = "" if count <= MOST_POINTS else " (thinned)"
        _scatter(panel, across, up)
        label(panel, title + sampled, x, y)
    for panel in (axes[0], axes[3]):
        panel.axhline(0.0, color=GREY, linewidth=0.8, linestyle="--")
    axes[1].axline((0.0, 0.0), slope=1.0, color=GREY, linewidth=0.8, linestyle="--")
    _trend(axes[0], fit.predictor, residuals)
    _trend(axes[2], fit.predictor, size)
    return figure


def _scatter(ax: Axes, across: Floats, up: Floats) -> None:
    """Draw a crowd faintly, but never the extremes, which are what a reader looks for."""
    rows = np.arange(len(up))
    if len(rows) >= CROWD:
        extremes = np.union1d(_extremes(across), _extremes(up))
        sample = np.random.default_rng(0).choice(rows, min(len(rows), MOST_POINTS), replace=False)
        crowd, rows = np.setdiff1d(sample, extremes), extremes
        ax.scatter(across[crowd], up[crowd], s=5, color=INK, alpha=0.35, linewidths=0)
    ax.scatter(across[rows], up[rows], s=12, color=INK, alpha=0.6, linewidths=0)


def _extremes(values: Floats) -> Ints:
    order = np.argpartition(values, [EXTREMES, len(values) - EXTREMES])
    return np.concatenate([order[:EXTREMES], order[-EXTREMES:]])


def _trend(ax: Axes, across: Floats, up: Floats) -> None:
    """Join the means of bins with equal numbers of rows, which show what 0/1 residuals hide."""
    edges = np.quantile(
        across, np.linspace(0, 1, int(np.clip(np.sqrt(len(up)) / 2, 1, 20)) + 1)[1:-1]
    )
    bins = edges.searchsorted(across)
    counts = np.bincount(bins)
    x, y = (np.bincount(bins, values)[counts > 0] / counts[counts > 0] for values in (across, up))
    ax.plot(x, y, color=ACCENT, linewidth=1.2)
