"""The usual figures of effects and contrasts, in the words of survival analysis."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..plots import plot_contrast, plot_effect
from ..plots.panels import panels
from ..predictions.effects import Answer
from .state import SurvivalState

EFFECTS = {
    "response": "adjusted relative hazard",
    "link": "adjusted log relative hazard",
    "survival": "standardised survival",
    "rmst": "restricted mean",
}
CONTRASTS = {
    "link": "log hazard ratio",
    "ratio": "hazard ratio",
    "survival": "difference in survival",
    "rmst": "difference in restricted mean",
}


def _named(state: SurvivalState, figure: Figure, given: Any, what: str) -> Axes:
    """Put `what` in place of the first line of the vertical label."""
    ax = figure.axes[0] if given is None else panels(given, 1, "")[1][0]
    days = " (days)" * (what.endswith("mean") and state.problem.axis.kind != "number")
    ax.set_ylabel("\n".join([what + days, *ax.get_ylabel().splitlines()[1:]]))
    return ax


def draw_effect(
    state: SurvivalState, answer: Answer, ax: Any, scale: str, level: float, band: str
) -> Figure:
    """Draw standardised survival, restricted means or relative hazards."""
    figure = plot_effect(state, answer, ax, scale, level, band)
    panel = _named(state, figure, ax, EFFECTS[scale])
    if scale == "survival":
        low, high = panel.get_ylim()
        panel.set_ylim(max(low, 0.0), min(high, 1.02))
    return figure


def draw_contrast(
    state: SurvivalState,
    answer: Answer,
    ax: Any,
    sides: tuple[Mapping[str, Any], ...],
    scale: str,
    level: float,
    band: str,
) -> Figure:
    """Draw hazard ratios, or differences."""
    figure = plot_contrast(state, answer, ax, sides, scale, level, band)
    _named(state, figure, ax, CONTRASTS[scale])
    return figure
