"""The criterion against the bandwidth."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...arrays import Floats
from ...errors import BregmanCVError
from ...families.losses import loss_name
from ...model.estimates import Prior
from ..record import Fitted
from ..summary.numerals import brief
from ..summary.smoothness import size_name, size_text
from ..terms.tables import score_table
from .panels import ACCENT, GREY, INK, label, padded, panels
from .scales import mark_logs, round_ticks

# An infinite bandwidth is drawn at this multiple of the largest finite one.
INFINITY_AT = 3.0
# Scores beyond this multiple of the lowest are off the scale.
MOST_RISE = 1000
EVIDENCE = "marginal likelihood, as a deviance"
MARKS = {"fixed": "fixed", "average": "heaviest", "evidence": "likeliest"}


def plot_scores(state: Fitted, ax: Any) -> Figure:
    """Draw one panel for each smoother."""
    if not state.terms:
        raise BregmanCVError(
            f"{state.formula!r} has no smooth term, so there is no bandwidth to plot. "
            "prediction_error() gives its score."
        )
    table, start = score_table(state), 0
    figure, axes = panels(ax, len(state.choices), "one for each term of cv_curve")
    score = f"{state.scoring.criterion} score ({loss_name(state.scoring.loss)} loss)"
    smoothers = [one for plan in state.estimates.plans for one in plan]
    for panel, choice, smoother, (name, number) in zip(
        axes, state.choices, smoothers, state.choice_labels(), strict=True
    ):
        rows = table.iloc[start : (start := start + max(len(choice.table), 1))]
        smoothing, term = choice.smoothing, state.terms[number]
        mark = MARKS.get(choice.method, "minimum")
        _draw_scores(panel, rows, smoothing.size, f"{mark}: {size_text(state, number, smoothing)}")
        across = size_name(smoothing)
        if not smoothing.nearest:
            two = len(term.axes) > 1 and not state.model.terms[number].isotropic
            across += f" in {term.variables[0]}" * two + " (days)" * (term.axis.kind != "number")
        prior = isinstance(smoother, Prior)
        across = f"equivalent {across}" if prior else f"{across}, degree {smoothing.degree}"
        label(panel, name, across, EVIDENCE if choice.method == "evidence" else score)
    return figure


def _draw_scores(ax: Axes, rows: pd.DataFrame, chosen: float, caption: str) -> None:
    sizes, scores, allowed = (
        rows[name].to_numpy() for name in ("bandwidth", "score", "admissible")
    )
    finite, best = np.isfinite(sizes), int(np.argmax(sizes == chosen))
    across = np.where(finite, sizes, INFINITY_AT * max(sizes[finite], default=1.0))
    low, high = _limits(scores, allowed, best, abs(rows["penalty"].iloc[best]))
    shown = (scores >= low) & (scores <= high)
    line = np.where(allowed & np.isfinite(scores), scores, np.nan).clip(max=11 * high - 10 * low)
    ax.plot(across, line, ".-", color=INK, linewidth=1.2, markersize=4)
    if (refused := shown & ~allowed).any():
        ax.plot(across[refused], scores[refused], "x", color=GREY, ms=4, label="inadmissible")
    for beyond, edge, marker in ((~(scores <= high), high, "^"), (scores < low, low, "v")):
        if beyond.any():
            heights = np.full(beyond.sum(), edge)
            ax.plot(across[beyond], heights, marker, color=GREY, ms=4, label="off the scale")
    ax.axvline(across[best], color=ACCENT, linewidth=0.8, linestyle=":")
    ax.plot(across[best], scores[best], "o", color=ACCENT, markersize=6, label=caption)
    _score_axis(ax, low, high)
    _log_axis(ax, across, finite)
    ax.legend(fontsize="small", framealpha=0.85, edgecolor="none")


def _limits(scores: Floats, allowed: Floats, best: int, penalty: float) -> tuple[float, float]:
    """Frame the admissible scores, but for any so large that they would hide the minimum."""
    usable = scores[allowed & np.isfinite(scores)]
    if len(usable) < 3:
        usable = scores[np.isfinite(scores)]
    if not len(usable):
        return 0.0, 1.0
    low = float(usable.min())
    # The widest window is the global polynomial, which is always worth comparing with.
    rise = max(8 * (float(np.median(usable)) - low), 1.5 * (float(usable[-1]) - low))
    # Differences much smaller than the penalty are noise, and should look flat.
    rise = min(max(rise, penalty), MOST_RISE * abs(low) or np.inf)
    near = np.append(scores[np.abs(scores - low) <= rise], scores[best])
    if not np.ptp(near):
        near = np.append(near, near[0] + min(penalty, rise))
    return float(near.min()), float(near.max())


def _score_axis(ax: Axes, low: float, high: float) -> None:
    """Take logs where the scores of wide windows would flatten those near the minimum."""
    if 0 < 8 * low < high:
        ax.set_yscale("log")
        ax.set_ylim(*np.exp(padded(np.log(low), np.log(high))))
        mark_logs(ax.yaxis, round_ticks(*ax.get_ylim()))
    else:
        ax.set_ylim(*padded(low, high))
        ax.ticklabel_format(axis="y", useOffset=False, scilimits=(-5, 8))


def _log_axis(ax: Axes, across: Floats, finite: Floats) -> None:
    ax.set_xscale("log")
    low, high = across.min() / 1.25, across.max() * 1.25
    ticks = round_ticks(low, high)
    ticks = ticks if finite.all() else ticks[ticks <= high / 2]
    places = {tick: brief(tick) for tick in ticks if finite.any()}
    if not finite.all():
        places[across.max()] = "\N{INFINITY}"
    ax.set_xticks(list(places), list(places.values()))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.set_xlim(low, high)
