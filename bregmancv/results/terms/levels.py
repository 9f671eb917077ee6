"""The level at which a curve is shown, where its own would hide its shape.

Beside a constant term such as the year, a curve's level is its value in the year 0. The error of
that level swamps the errors of the shape, so the curve is shown at the constants' means.
"""

import numpy as np

from ...arrays import Floats
from ...formula import INTERCEPT
from ...inference.bands import curve_band
from ..record import Fitted

QUANTILES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
# A level swamps a curve if it makes the typical standard error this many times as large.
SWAMPED = 3.0
# Enough rows to find a column's mean, for a picture.
SAMPLE_ROWS = 100_000


def five_points(state: Fitted, number: int, index: int = 0) -> Floats:
    """Take quantiles of the rows or, where ties make those repeat, of the distinct values."""
    summary = state.problem.terms[number].summaries[index]
    points = np.unique(summary.quantiles(QUANTILES))
    if len(points) == len(QUANTILES):
        return points
    ranks = np.linspace(0, len(summary.values) - 1, len(QUANTILES))
    return np.unique(summary.values[ranks.round().astype(int)])


def shown_levels(state: Fitted, number: int) -> Floats | None:
    """Return a term's levels at the means of the constant terms, if its own are swamped."""
    if state.tables is not None:
        return state.tables.shown_levels[number]
    return state.once(("shown levels", number), lambda: _unswamped(state, number))


def _unswamped(state: Fitted, number: int) -> Floats | None:
    readout, problem = state.readout, state.problem
    # With several predictors, each curve is shown at its own level.
    if (
        not readout.names
        or INTERCEPT in readout.names
        or len(problem.predictors) > 1
        or state.family.levels
    ):
        return None
    rows, term = slice(None, None, problem.count // SAMPLE_ROWS + 1), problem.terms[number]
    # The curves that hold the level are those whose columns add up to one.
    columns = np.column_stack([column[rows] for column in term.block.columns])
    shares = np.linalg.lstsq(columns, np.ones(len(columns)), rcond=None)[0].round(9)
    shares *= np.logical_not(readout.centred[number])
    if not np.allclose(columns @ shares, 1.0):
        return None
    weights = problem.weights[rows]
    means = [
        np.average(problem.constants.columns[place][rows], weights=weights)
        for place in state.reported_places()
    ]
    levels = readout.levels[number] + np.outer(shares, means @ readout.constants)
    each = [five_points(state, number, index) for index in range(term.kind.directions)]
    points = tuple(axis.ravel() for axis in np.meshgrid(*each))
    own, moved = (
        np.median(curve_band(state.inference, number, points, 0, 0.5, "pointwise", at).se, axis=0)
        for at in (None, levels)
    )
    return levels if (own > SWAMPED * moved).any() else None
