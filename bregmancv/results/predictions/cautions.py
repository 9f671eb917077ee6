"""Warnings that an average asks about places where there are no data."""

import numpy as np

from ...errors import warn
from ...inference.averages import Question
from ...model.problem import Problem
from ..record import Fitted
from ..terms.support import support, warn_in_gaps

# An average is extrapolation if it puts over this share of some rows far from a surface's data.
MOSTLY, CHECKED_ROWS = 0.5, 200


def warn_set_in_gaps(
    state: Fitted, probes: list[Problem], pinned: list[int], always: set[str], tails: bool
) -> None:
    """Warn where an index is set to a value in a gap."""
    for number in (n for n in pinned if state.model.terms[n].is_plain_curve):
        terms = [probe.terms[number] for probe in probes]
        rows = np.hstack([[term.index, *term.block.columns] for term in terms])
        index, *levels = np.unique(rows, axis=1)
        # Unless the level is set too, the average runs over all of them.
        is_set = always.issuperset(state.recipe.columns_used()[state.terms[number].label])
        warn_in_gaps(state, number, index, tuple(levels) if is_set else None, tails)


def warn_off_surfaces(state: Fitted, question: Question) -> None:
    """Warn where a setting takes most rows away from the data of a surface."""
    rows = np.random.default_rng(0).integers(question.rows.problem.count, size=CHECKED_ROWS)
    for number in (n for n in question.moving.terms if state.terms[n].is_surface):
        far = np.zeros(len(question.sides[0].picks), dtype=bool)
        for side in question.sides:
            points = side.replay(rows, np.arange(side.picks.max() + 1)).terms[number].indexes
            near = support(state, number).holds(points).reshape(-1, len(rows))
            far |= (near.mean(axis=1) < 1 - MOSTLY)[side.picks]
        if far.any():
            warn(
                f"{far.sum()} of the values put most rows far from the data of "
                f"{state.terms[number].label}, so the average there is extrapolation. plot() "
                "shows where the data are."
            )
