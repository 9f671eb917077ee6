"""Residuals, leverages and calibration."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...arrays import Floats, Ints
from ...families.checks import is_binary
from ...families.distributions import cdf
from ..predictions.quantiles import row_scores
from ..quality.error import honest_method, left_out_predictor
from ..quality.likelihood import deviance_residuals, draws_per_row
from ..record import Fitted
from ..summary.notes import HIGH_LEVERAGE
from ..validation.held_out import held_out
from .autocorrelation import plot_autocorrelation
from .bins import BIN_ROWS, MOST_BINS, bins_of, shares_with_limits
from .panels import ACCENT, GREY, INK, MOST_POINTS, label, panels, some_rows
from .shares_below import draw_shares

# In a crowd of rows, this many extremes in each direction are always drawn.
CROWD, EXTREMES = 1000, 25
# A probability nearer than this to 0 or 1 is lost to rounding.
LEAST_TAIL = 1e-15


def plot_diagnostics(state: Fitted, ax: Any) -> Figure:
    """Draw the four panels that R draws for a GLM. For 0/1 data, calibration replaces spread."""
    from scipy.special import ndtri

    if state.family.is_quantile:
        return _of_quantiles(state, ax)
    fit, count = state.fit, state.count
    residuals, name = _residuals(state)
    what, serial = "residuals, their quantiles, their spread and leverage", state.model.serial
    what += ", and their autocorrelation before and after ar1" * bool(serial)
    figure, axes = panels(ax, 6 if serial else 4, what)
    if serial:
        plot_autocorrelation(state, axes[4:])

    size, quantiles = np.sqrt(np.abs(residuals)), ndtri((np.arange(count) + 0.5) / count)
    views = {
        0: (fit.predictor, residuals, "Residuals", "linear predictor", name),
        1: (quantiles, np.sort(residuals), "Normal Q-Q", "normal quantile", name),
        3: (fit.leverage, residuals, "Residuals and leverage", "leverage", name),
    }
    if state.family.is_glm and state.model.glm.means[1] == 1 and is_binary(state.problem.response):
        _calibration(axes[2], state)
    else:
        views[2] = (fit.predictor, size, "Scale-location", "linear predictor", "root of |residual|")
        _trend(axes[2], fit.predictor, size)
    for place, (across, up, title, x, y) in views.items():
        _scatter(axes[place], across, up)
        label(axes[place], title + " (thinned)" * (count > MOST_POINTS), x, y)
    for panel in (axes[0], axes[3]):
        panel.axhline(0.0, color=GREY, linewidth=0.8, linestyle="--")
    axes[1].axline((0.0, 0.0), slope=1.0, color=GREY, linewidth=0.8, linestyle="--")
    _trend(axes[0], fit.predictor, residuals)
    return figure


def _of_quantiles(state: Fitted, ax: Any) -> Figure:
    """Draw the middle quantile's residuals, and the share of rows below each left-out quantile."""
    fit, found, middle = state.fit, held_out(state, None), len(state.family.parameters) // 2
    figure, axes = panels(ax, 4, "residuals, leverage, and the shares below in two orders")
    fitted, name = fit.predictors[middle], f"{state.family.parameters[middle].name} quantile"
    views = (
        (fitted, "Residuals", f"fitted {name}"),
        (fit.leverage, "Residuals and leverage", "leverage"),
    )
    for panel, (across, title, x) in zip(axes, views, strict=False):
        _scatter(panel, across, state.problem.response - fitted)
        panel.axhline(0.0, color=GREY, linewidth=0.8, linestyle="--")
        label(
            panel,
            title + " (thinned)" * (state.count > MOST_POINTS),
            x,
            f"residual from the {name}",
        )
    draw_shares(axes[2], state, found)
    draw_shares(axes[3], state, found, np.arange(1.0, state.count + 1))
    label(axes[2], "Calibration", "left-out quantile", "share below\n95% intervals")
    label(axes[3], "Calibration by row", "place in the data", "share below\n95% intervals")
    return figure


def _residuals(state: Fitted) -> tuple[Floats, str]:
    """Return residuals that are standard normal under the model, and their name."""
    from scipy.special import ndtri

    if not state.family.is_glm:
        return row_scores(state, None).to_numpy(), "quantile residual"
    problem, scale = state.problem, state.inference.scale
    if problem.serial:
        innovations = state.fit.independent_residuals(state.from_rows.pearson_residuals)
        return innovations / np.sqrt(max(scale, 1e-300)), "std. innovation"
    if (draws := draws_per_row(state)) is None:
        # Near a leverage of 1, standardising would turn a tiny residual into an outlier.
        spread = np.sqrt(max(scale, 1e-300) * (1 - np.minimum(state.fit.leverage, HIGH_LEVERAGE)))
        return deviance_residuals(state) / spread, "std. deviance residual"
    # Dunn and Smyth's: a uniform draw from each response's step of its distribution function.
    given = (problem.glm, problem.response, state.means(), draws, scale)
    below, upto = cdf(*given, strict=True), cdf(*given)
    # The second key keeps these draws apart from those of data simulated with the same seed.
    uniform = np.random.default_rng([state.scoring.resampling.seed, 1]).random(problem.count)
    chance = (below + uniform * (upto - below)).clip(LEAST_TAIL, 1 - LEAST_TAIL)
    return ndtri(chance), "quantile residual"


def _calibration(ax: Axes, state: Fitted) -> None:
    """Set the share of ones against the left-out probability, with Wilson's 95% intervals."""
    problem = state.problem
    chance = problem.glm.mean(left_out_predictor(state, honest_method(state)))
    # Leaving a row out moves its prediction away from its response. Where predictions hardly
    # differ, that alone would sort the ones from the zeros, so close ones share a bin.
    blur = 2 * np.median(np.abs(chance - state.means()))
    count = np.clip(
        min(problem.count // BIN_ROWS, np.ptp(chance) / (2 * blur + 1e-300)), 1, MOST_BINS
    )
    bins = bins_of(chance, int(count))
    predicted = np.bincount(bins, problem.weights * chance) / np.bincount(bins, problem.weights)
    seen, lower, upper = shares_with_limits(bins, problem.response, problem.weights)
    ax.vlines(predicted, lower, upper, INK, linewidth=1.0)
    ax.plot(predicted, seen, "o", color=INK, markersize=4)
    ax.axline((predicted[0],) * 2, slope=1.0, color=GREY, linewidth=0.8, linestyle="--")
    label(ax, "Calibration", "left-out probability", "observed share\n95% intervals")


def _scatter(ax: Axes, across: Floats, up: Floats) -> None:
    """Draw a crowd faintly, but never the extremes, which are what a reader looks for."""
    rows = np.arange(len(up))
    if len(rows) >= CROWD:
        extremes = np.union1d(_extremes(across), _extremes(up))
        crowd, rows = np.setdiff1d(some_rows(len(rows)), extremes), extremes
        ax.scatter(across[crowd], up[crowd], s=5, color=INK, alpha=0.35, linewidths=0)
    ax.scatter(across[rows], up[rows], s=12, color=INK, alpha=0.6, linewidths=0)


def _extremes(values: Floats) -> Ints:
    order = np.argpartition(values, [EXTREMES, len(values) - EXTREMES])
    return np.concatenate([order[:EXTREMES], order[-EXTREMES:]])


def _trend(ax: Axes, across: Floats, up: Floats) -> None:
    """Join the means of bins with equal numbers of rows."""
    bins = bins_of(across, int(np.clip(np.sqrt(len(up)) / 2, 1, 20)))
    x, y = (np.bincount(bins, values) / np.bincount(bins) for values in (across, up))
    ax.plot(x, y, color=ACCENT, linewidth=1.2)
