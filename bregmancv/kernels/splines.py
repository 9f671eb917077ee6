"""Cubic B-splines, whose coefficients pass their shape on to the curve.

Coefficient k stands at the mean of three neighbouring knots, Greville's abscissa, and those are the
grid's nodes. The curve lies near the broken line through the coefficients, and meets it at both
ends. If that line rises, or is convex, so is the curve, everywhere.
"""

from collections.abc import Callable
from functools import cached_property
from math import factorial
from typing import Any

import numpy as np

from ..arrays import Floats
from .grid import Grid, Ruler


def _padded(knots: Floats, times: int) -> Floats:
    return np.concatenate([knots[:1].repeat(times), knots, knots[-1:].repeat(times)])


def abscissae(knots: Floats) -> Floats:
    """Return where the coefficients stand, given the knots from end to end."""
    padded = _padded(knots - knots[0], 2)
    inner = (padded[1:-3] + padded[2:-2] + padded[3:-1]) / 3
    return np.concatenate([knots[:1], knots[0] + inner, knots[-1:]])


class SplineGrid(Grid):
    """A curve with two ends, whose nodes are the `abscissae` of some knots."""

    movable = False

    @cached_property
    def knots(self) -> Floats:
        """Where the cubics join, from end to end."""
        nodes, found = self.nodes[0], [0.0, 0.0]
        for node in nodes[1:-3] - nodes[0]:
            found.append(3 * node - found[-1] - found[-2])
        return np.append(nodes[0] + np.array(found[1:]), nodes[-1])

    def _spline(self, coefficients: Floats) -> Any:
        from scipy.interpolate import BSpline

        return BSpline(_padded(self.knots, 3), coefficients, 3)

    @cached_property
    def rulers(self) -> tuple[Ruler, ...]:
        """The four B-splines of each interval. The last knot is an interval of its own."""
        knots = self.knots
        places = np.arange(len(knots)).clip(max=len(knots) - 2)[:, None] + np.arange(4)
        # No interval has two B-splines whose numbers differ by four.
        every_fourth = self._spline(np.eye(4)[np.arange(self.size) % 4])
        weights = [
            np.take_along_axis(every_fourth(knots, power), places % 4, 1) / factorial(power)
            for power in range(4)
        ]
        return (Ruler(knots, places, np.array(weights), None),)

    def breaks(self, axis: int) -> Floats:
        """Return the knots."""
        return self.knots

    def carried(self, values: Floats, new: Grid) -> Floats:
        """Return the coefficients on a `new` grid that give the same values at its nodes."""
        return np.linalg.solve(new.matrix(new.points), super().carried(values, new))

    def read_power(
        self, entries: Callable[[int], Floats], points: tuple[Floats, ...], power: int
    ) -> Floats:
        """Differentiate the spline itself, so that derivatives have just the signs that it has."""
        if not power:
            return self.read(entries(0), points)
        inside = points[0].clip(*self.knots[[0, -1]])
        found = self._spline(entries(0)[: self.size])(inside, power).T / factorial(power)
        return found if power == 1 else found * (inside == points[0])
