"""The result's data frames: curves, scores by bandwidth, and tests."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import BregmanCVError, is_number, is_whole, suggestion
from ..inference.bands import curve_band
from ..inference.hypotheses import Verdict
from ..inference.sampling import Inference
from ..selection.choice import Choice
from .error import PredictionError
from .prediction import warn_beyond_range
from .state import FitState

CURVE_COLUMNS = ["term", "variable", "point", "estimate", "se", "lower", "upper"]
FEWEST_POINTS, MOST_POINTS = 100, 2000


def check_level(level: Any, argument: str = "level") -> float:
    """Return a confidence level that lies between 0 and 1."""
    if not (is_number(level) and 0 < level < 1):
        raise BregmanCVError(f"{argument}={level!r} must be a fraction between 0 and 1.")
    return float(level)


def check_deriv(state: FitState, deriv: Any) -> int:
    """Return an order of derivative that every term's polynomials have."""
    if not (is_whole(deriv) and deriv >= 0):
        raise BregmanCVError(f"deriv={deriv!r} must be a whole number, 0 or more.")
    for label, plan in zip(state.terms, state.fit.estimates.plans, strict=True):
        if deriv > (degree := max(one.degree for one in plan)) and not label.is_surface:
            raise BregmanCVError(
                f"deriv={deriv} needs local polynomials of at least that degree, but "
                f"{label.label} has degree {degree}. Refit with a higher degree, up to 3."
            )
    return int(deriv)


def _default_points(state: FitState, number: int) -> Floats:
    """Space points evenly, and closely enough to show every turn of the curves."""
    term = state.problem.terms[number]
    turns = state.fit.edf / term.width
    count = FEWEST_POINTS if turns <= 25 else min(int(6 * turns), MOST_POINTS)
    nodes, period = state.fit.estimates.curves[number].grid.nodes[0], term.periods[0]
    return np.linspace(*(nodes[[0, -1]] if period is None else (0.0, period)), count)


def points_by_term(state: FitState, at: Any) -> dict[int, Floats]:
    """Read `at`: nothing, points for every term, or a mapping from index names to points."""
    curves = {n: label for n, label in enumerate(state.terms) if not label.is_surface}
    variables = [label.variable for label in curves.values()]
    if at is None:
        return {number: _default_points(state, number) for number in curves}
    if isinstance(at, pd.DataFrame):
        at = {name: at[name] for name in at.columns}
    if not isinstance(at, Mapping):
        at = dict.fromkeys(variables, at)
    for name in at:
        if name not in variables:
            raise BregmanCVError(
                f"at names {name!r}, which is not an index of this model: {variables}."
                f"{suggestion(str(name), variables)}"
            )
    chosen = {}
    for number, label in curves.items():
        if label.variable in at:
            points = label.axis.to_numbers(at[label.variable], label.variable)
            if not len(points) or not np.isfinite(points).all():
                raise BregmanCVError(
                    f"at must hold finite values of {label.variable!r}, and at least one."
                )
            warn_beyond_range(state, number, (points,))
            chosen[number] = points
    return chosen


def curve_table(
    state: FitState,
    inference: Inference,
    points: dict[int, Floats],
    deriv: int,
    level: float,
    band: str,
) -> pd.DataFrame:
    """Stack every curve's estimates and band."""
    frames = []
    for number, at in points.items():
        label, found = state.terms[number], curve_band(inference, number, (at,), deriv, level, band)
        shown, margin = label.axis.from_numbers(at), found.critical * found.se
        for column, name in enumerate(state.problem.terms[number].block.names):
            estimate, half = found.estimate[:, column], margin[:, column]
            values = (
                name,
                label.variable,
                shown,
                estimate,
                found.se[:, column],
                estimate - half,
                estimate + half,
            )
            frames.append(pd.DataFrame(dict(zip(CURVE_COLUMNS, values, strict=True))))
    if len({str(frame["point"].dtype) for frame in frames}) > 1:
        frames = [frame.astype({"point": object}) for frame in frames]
    if not frames:
        return pd.DataFrame(columns=CURVE_COLUMNS).astype(dict.fromkeys(CURVE_COLUMNS[2:], float))
    return pd.concat(frames, ignore_index=True)


def score_table(state: FitState, own_error: Callable[[], PredictionError]) -> pd.DataFrame:
    """Stack each term's scores. Where nothing was searched, the fit's own error is the one row."""

    def own_row(size: float) -> Floats:
        error = own_error()
        penalty = state.scoring.penalty_factor * error.penalty
        return np.array([size, state.fit.edf, error.apparent, penalty, 1.0])

    def table_of(choice: Choice) -> Floats:
        if not len(choice.table):
            return own_row(choice.smoothing.size)[None]
        if not choice.relative or (state.scoring.refits and not state.fit.deletes_quickly):
            return choice.table
        return choice.table + np.pad((own_row(0.0) - choice.winning_row)[1:4], 1)

    labelled = zip(state.choice_labels(), state.choices, strict=True)
    tables = [(label, table_of(choice)) for (label, _), choice in labelled]
    tables = tables or [("GLM", own_row(np.inf)[None])]
    rows = np.vstack([table for _, table in tables])
    frame = pd.DataFrame(rows[:, :4], columns=["bandwidth", "edf", "apparent", "penalty"])
    frame["score"], frame["admissible"] = rows[:, 2] + rows[:, 3], rows[:, 4] > 0
    frame["term"] = [label for label, table in tables for _ in table]
    return frame


def verdict_table(state: FitState, verdicts: list[Verdict]) -> pd.DataFrame:
    """List the tests. The index's name is added where there are several."""
    rows = [
        (state.problem.terms[v.number].block.names[v.column], v.null, v.statistic, v.pvalue)
        for v in verdicts
    ]
    frame = pd.DataFrame(rows, columns=["term", "null", "statistic", "pvalue"])
    if len({label.variable for label in state.terms}) > 1:
        frame.insert(1, "variable", [state.terms[verdict.number].variable for verdict in verdicts])
    return frame
