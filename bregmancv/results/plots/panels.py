"""What the figures share: their axes, colours and labels."""

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...arrays import Floats, Ints
from ...errors import BregmanCVError
from ..summary.numerals import counted

INK, ACCENT, GREY = "#1f4e79", "#b5452a", "0.45"
# Of more rows than this, a sample is drawn.
MOST_POINTS = 4000
# A frame holds the band up to this many times its usual width.
WIDE = 3.0
# It holds the whole band, unless that would stretch it this many times.
EXPLODES = 3.0
# In inches.
PANEL = np.array([3.9, 3.0])


def panels(given: Any, count: int, what: str) -> tuple[Figure, list[Axes]]:
    """Return `count` axes and their figure: those given, or new ones."""
    if given is None:
        return _new_panels(count)
    if isinstance(given, dict | np.ndarray):
        given = given.values() if isinstance(given, dict) else given.flat
    axes = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(ax, Axes) for ax in axes):
        raise BregmanCVError("ax must be a matplotlib Axes or a sequence of them, or None.")
    if len(axes) != count:
        raise BregmanCVError(
            f"ax holds {len(axes)} axes, but this plot has {counted(count, 'panel')}: {what}. "
            f"Pass the axes of plt.subplots(1, {count}), or none."
        )
    # Axes may belong to a subfigure, whose own `figure` is the whole one.
    return axes[0].figure.figure, axes


def _new_panels(count: int) -> tuple[Figure, list[Axes]]:
    from matplotlib import pyplot

    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size = PANEL * (columns, rows) * (1.3 if count == 1 else 1.0)
    figure = pyplot.figure(figsize=tuple(size), layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def label(ax: Axes, title: str, x: str, y: str) -> None:
    """Label a panel. Names are the user's, so a dollar sign in one is not mathematics."""
    ax.set_title(textwrap.fill(title, 44), parse_math=False, fontsize="medium")
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)


def some_rows(count: int) -> Ints:
    """Return all of `count` rows, or as many as a panel can show, the same ones every time."""
    if count <= MOST_POINTS:
        return np.arange(count)
    return np.random.default_rng(0).choice(count, MOST_POINTS, replace=False)


def framed(estimate: Floats, lower: Floats, upper: Floats, usual: float) -> tuple[float, float]:
    """Return limits that hold the estimate, and a band of some `usual` width unless it explodes."""
    narrow = upper - lower <= WIDE * usual
    inner = np.concatenate([lower[narrow], upper[narrow], estimate])
    low, high, room = (
        np.fmin(lower, estimate).min(),
        np.fmax(upper, estimate).max(),
        np.ptp(inner) / 3,
    )
    if high - low <= EXPLODES * np.ptp(inner):
        return low, high
    return max(low, inner.min() - room), min(high, inner.max() + room)


def padded(low: float, high: float) -> tuple[float, float]:
    """Return limits that leave a margin around a range, even an empty one."""
    margin = max(0.07 * (high - low), 1e-9 * max(abs(low), abs(high))) or 1.0
    return low - margin, high + margin
