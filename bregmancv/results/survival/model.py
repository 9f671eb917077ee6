"""What a result reads of Cox's model alone: its times, its baseline and its concordance."""

from typing import cast

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...penalised.fit import PenalisedFit
from ...survival.baseline import Baseline, estimate_baseline
from ...survival.influence import CoxInfluence
from ...survival.problem import SurvivalProblem
from ..record import Fitted


def cox_model(state: Fitted) -> SurvivalProblem:
    """Return the model, with the name and the axis of its time."""
    return cast(SurvivalProblem, state.model)


def cox_influence(state: Fitted) -> CoxInfluence:
    """Return the partial likelihood of the rows, at the estimates."""
    return cast(CoxInfluence, cast(PenalisedFit, state.fit).influence)


def baseline_of(state: Fitted) -> Baseline:
    """Return the baseline hazard."""
    if state.tables is not None and state.tables.baseline is not None:
        return state.tables.baseline
    grids = [curves.grid for curves in state.estimates.curves]
    return state.once("baseline", lambda: estimate_baseline(cox_influence(state), grids))


def concordance(state: Fitted) -> float:
    """Return Harrell's C, with each pair left out."""
    if state.tables is not None and state.tables.concordance is not None:
        return state.tables.concordance
    return cox_influence(state).left_out.concordance


def follow_up_of(state: Fitted) -> dict[str, Floats]:
    """Name what the rows have beside their events."""
    follow_up, none = cox_influence(state).likelihood.problem.follow_up, np.zeros(state.count)
    return {
        "times": follow_up.stop,
        "times of entry": none if follow_up.start is None else follow_up.start,
        "strata": none if follow_up.strata is None else pd.factorize(follow_up.strata)[0],
    }
