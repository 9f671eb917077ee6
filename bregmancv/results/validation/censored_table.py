"""The measures of a censored response under a family that has a distribution function."""

from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from ...errors import BregmanCVError
from ...model.censored import CensoredProblem
from ...model.problem import Problem
from ...model.terms import NO_COLUMNS
from ...survival.parametric import ParametricCohort
from ...survival.problem import COX, FollowUp, SurvivalProblem
from ..record import Fitted
from .held_out import HeldOut, held_out
from .held_out_times import Episodes, HeldOutTimes
from .survival_table import concordance_of, with_horizons
from .table import Measure, calibration_slope, tabulated

NOT_ON_THE_RIGHT = (
    "A risk by some time can be checked only where times are censored on the right alone. Use "
    "validate() without times=, plot_diagnostics(), or prediction_error()."
)


def _open_side(found: HeldOut) -> int:
    """Return 1 if rows are censored on the right alone, -1 if on the left alone, and else 0."""
    limits = found.rows.response
    low, high, _ = limits[limits[:, 0] < limits[:, 1]].T
    is_left = (low <= found.rows.family.support[0]).all() and np.isinf(
        found.rows.response[:, 2]
    ).all()
    return 1 if np.isinf(high).all() else -1 if is_left else 0


def _as_times(found: HeldOut, side: int) -> HeldOutTimes:
    """Read rows as times that are censored on the right. Those on the left are first mirrored."""
    rows = cast(CensoredProblem, found.rows)
    (low, high, entry), events = rows.response.T, 1.0 * np.equal(*rows.response.T[:2])
    start = entry if np.isfinite(entry).any() else None
    bare = Problem(events, rows.weights, None, None, COX, (), NO_COLUMNS, rows.settings, True)
    timed = bare.as_a(
        SurvivalProblem,
        follow_up=FollowUp(start, low if side > 0 else -high, events, None),
        time_name=rows.time_name,
        axis=rows.axis,
        ridge=np.zeros(0),
    )
    # The location rises with the response, unless its link falls.
    location = rows.family.range_of(0).mean(found.predictors[0])
    episodes = [Episodes.of(timed, -side * location[:, None], np.zeros(0))]
    cohorts = [ParametricCohort(rows, found.predictors)]
    return HeldOutTimes(
        timed, found.labels, episodes, cohorts, slice(None), found.units, found.ties
    )


def censored_times(state: Fitted, data: Any) -> HeldOutTimes:
    """Predict rows that were not seen, which must be censored on the right alone."""
    if _open_side(found := held_out(state, data)) < 1:
        raise BregmanCVError(NOT_ON_THE_RIGHT)
    return _as_times(found, 1)


def censored_table(state: Fitted, data: Any, times: Any) -> pd.DataFrame:
    """Give those measures of a survival model that the kind of censoring allows."""
    found = held_out(state, data)
    side, units = _open_side(found), found.units
    measures: list[tuple[str, Measure]] = [
        ("calibration_slope", lambda: calibration_slope(state, found).with_limits(units))
    ]
    if side:
        timed = _as_times(found, side)
        measures.insert(0, ("concordance", partial(concordance_of, timed, timed.episodes[0])))
        if side > 0 and (times is not None or timed.rows.follow_up.stop.min() >= 0):
            return with_horizons(state, timed, [measures], times)
    if times is not None:
        raise BregmanCVError(NOT_ON_THE_RIGHT)
    return tabulated(measures).reset_index(drop=True)
