"""Curves that must rise, fall, or bend one way."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats
from ..kernels.grid import Grid
from ..kernels.splines import SplineGrid, abscissae
from .cubics import OpenCurve
from .quantiles import Summaries
from .spacing import blended_steps, nodes_along, with_nodes_in_gaps

# For each shape: the order of the derivative that it limits, and the sign of that.
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
# The first knots of an index with no more values than this can give those any values of a shape.
FEW_VALUES = 12
# A corner is three knots within this share of an interval, at values that have so many rows.
CORNER, ROWS_FOR_CORNERS = 0.002, 20


@dataclass(frozen=True)
class ShapedCurve(OpenCurve):
    """A cubic spline under an open curve's priors, with constraints on its coefficients."""

    name = "shaped"
    grid_type = SplineGrid
    takes_periods = False
    # A monotone spline takes three intervals to make a step.
    nodes_per_value = 4
    # It takes no banded prior, so its cost is cubic in its nodes. Only a jump asks for more.
    most_dense = 450

    def _through(self, breaks: Floats) -> Grid:
        return self.grid((abscissae(breaks),))

    def _laid(self, summaries: Summaries, counts: tuple[int, ...]) -> Grid:
        (summary,), (count,) = summaries, counts
        steps = blended_steps(summary, count)
        if len(summary.values) <= FEW_VALUES:
            # However uneven some doses are, the curve can step from any to the next.
            steps, count = np.ones(len(steps)), max(count, self.nodes_per_value * len(steps) + 2)
        knots = nodes_along(summary, steps, count)
        return self._through(with_nodes_in_gaps(knots, summary, count, self.widest_gap))

    def first_grid(self, summaries: Summaries, rows: float) -> Grid:
        """With many rows at each of a few values, a convex curve may need a corner at any."""
        values, bends = summaries[0].values, any(SHAPES[name][0] == 2 for name in self.shape)
        if not (bends and len(values) <= min(FEW_VALUES, rows / ROWS_FOR_CORNERS)):
            return super().first_grid(summaries, rows)
        beside = CORNER * np.diff(values)
        return self._through(np.sort(np.r_[values, values[:-1] + beside, values[1:] - beside]))

    def is_resolved(self, grid: Grid, summaries: Summaries) -> bool:
        return len(summaries[0].values) <= FEW_VALUES or super().is_resolved(grid, summaries)

    def degree_beyond(self, grid: Grid, taylor: list[Floats]) -> int:
        """Go on straight. A curve that was held at a steep end would not be convex."""
        return 1

    def needs_bands(self, summaries: Summaries, wanted: Floats) -> Flags:
        return np.zeros(len(wanted), dtype=bool)

    def constraints(self, grid: Grid) -> Floats:
        """Limit the slopes between coefficients, or their changes."""
        steps = np.diff(grid.nodes[0])
        slopes = np.diff(np.eye(grid.size), axis=0) * (steps.mean() / steps)[:, None]
        signs = dict(SHAPES[name] for name in self.shape)
        if 2 not in signs:
            return signs[1] * slopes
        bends = signs[2] * np.diff(slopes, axis=0)
        if 1 not in signs:
            return bends
        # A curve that bends one way is flattest at one end.
        return np.vstack([bends, signs[1] * slopes[0 if signs[1] == signs[2] else -1]])
