"""Residuals and leverages."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...arrays import Floats, Ints
from .panels import ACCENT, GREY, INK, label, panels

if TYPE_CHECKING:
    from ..result import SmoothGLMResult

# Of more rows than this, a sample is drawn, and with it the extremes in each direction.
MOST_POINTS, EXTREMES = 4000, 25
RESIDUAL = "standardised deviance residual"


def plot_diagnostics(result: "SmoothGLMResult", ax: Any) -> Figure:
    """Draw the four panels that R draws for a GLM."""
    from scipy.special import ndtri

    figure, axes = panels(ax, 4, "residuals, their quantiles, their spread and leverage")
    fit, count = result._state.fit, result.nobs
    spread = np.sqrt(max(result.scale, 1e-300) * np.maximum(1 - fit.leverage, 1e-8))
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
        sampled = "" if count <= MOST_POINTS else " (a sample, and the extremes)"
        _scatter(panel, across, up)
        label(panel, title + sampled, x, y)
    for panel in (axes[0], axes[3]):
        panel.axhline(0.0, color=GREY, linewidth=0.8, linestyle="--")
    axes[1].axline((0.0, 0.0), slope=1.0, color=GREY, linewidth=0.8, linestyle="--")
    _trend(axes[0], fit.predictor, residuals)
    _trend(axes[2], fit.predictor, size)
    return figure


def _scatter(ax: Axes, across: Floats, up: Floats) -> None:
    rows = _shown_rows(across, up)
    size, alpha = (12, 0.6) if len(rows) < 1000 else (4, 0.35)
    ax.scatter(across[rows], up[rows], s=size, color=INK, alpha=alpha, linewidths=0)


def _shown_rows(across: Floats, up: Floats) -> Ints:
    if len(up) <= MOST_POINTS:
        return np.arange(len(up))
    rows = [np.random.default_rng(0).choice(len(up), MOST_POINTS, replace=False)]
    for values in (across, up):
        order = np.argpartition(values, [EXTREMES, len(up) - EXTREMES])
        rows += [order[:EXTREMES], order[-EXTREMES:]]
    return np.unique(np.concatenate(rows))


def _trend(ax: Axes, across: Floats, up: Floats) -> None:
    """Join the means of bins with equal numbers of rows, which show what 0/1 residuals hide."""
    edges = np.quantile(across, np.linspace(0, 1, int(np.clip(len(up) // 20, 1, 20)) + 1)[1:-1])
    bins = edges.searchsorted(across)
    counts = np.bincount(bins)
    x, y = (np.bincount(bins, values)[counts > 0] / counts[counts > 0] for values in (across, up))
    ax.plot(x, y, color=ACCENT, linewidth=1.2)
