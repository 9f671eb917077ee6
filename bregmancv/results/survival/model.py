"""What a result reads of a survival model alone: its times, its baselines and its concordance."""

from typing import Any, cast

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...model.censored import CensoredProblem
from ...model.problem import Problem
from ...penalised.fit import PenalisedFit
from ...survival.baseline import Baseline, estimate_baselines
from ...survival.cohorts import Cohort, CurveErrors
from ...survival.competing import Causes
from ...survival.curves import CoxCohort
from ...survival.influence import CoxInfluence
from ...survival.parametric import ParametricCohort
from ...survival.problem import SurvivalProblem
from ...survival.robust_baseline import RobustBaselines, robust_baselines
from ..record import Fitted


def timed_model(state: Fitted) -> SurvivalProblem | CensoredProblem:
    """Return the model, with the name and the axis of its time."""
    return cast(SurvivalProblem | CensoredProblem, state.model)


def cox_model(state: Fitted) -> SurvivalProblem:
    """Return the model, where that is Cox's."""
    return cast(SurvivalProblem, state.model)


def cox_influence(state: Fitted) -> CoxInfluence:
    """Return the partial likelihood of the rows, at the estimates."""
    return cast(CoxInfluence, cast(PenalisedFit, state.fit).influence)


def event_levels(state: Fitted) -> tuple[Any, ...]:
    """Return the level that means censored and then the causes, if the event is a factor."""
    return state.family.events if isinstance(state.family, Causes) else ()


def baselines_of(state: Fitted) -> tuple[Baseline, ...]:
    """Return the baseline hazard of each cause."""
    if state.tables is not None and state.tables.baselines:
        return state.tables.baselines
    grids = [curves.grid for curves in state.estimates.curves]
    return state.once("baselines", lambda: estimate_baselines(cox_influence(state), grids))


def robust_baselines_of(state: Fitted) -> RobustBaselines | None:
    """Return the baselines' sandwich, if errors are robust and no frailty shrinks residuals."""
    if state.tables is not None:
        return state.tables.robust_baselines
    if not (state.family.has_baseline and state.inference.robust) or state.model.randoms:
        return None
    return state.once(
        "robust baselines",
        lambda: robust_baselines(cox_influence(state), baselines_of(state), state.from_rows.strata),
    )


def curve_errors(state: Fitted) -> CurveErrors:
    """Return all that the errors of survival curves and incidences rest on."""
    return CurveErrors(state.inference.covariance(), robust_baselines_of(state))


def event_times(state: Fitted) -> Floats:
    """Return the distinct times of the events, of any cause."""
    return np.unique(np.concatenate([baseline.times for baseline in baselines_of(state)]))


def cohort_of(state: Fitted, rows: Problem, strata: Ints | None) -> Cohort:
    """Follow some rows under the fit."""
    if isinstance(rows, CensoredProblem):
        return ParametricCohort(rows, state.equation.predict_each(rows))
    return CoxCohort(cast(SurvivalProblem, rows), strata, state.estimates, baselines_of(state))


def concordances(state: Fitted) -> tuple[float, ...]:
    """Return Harrell's C for each cause, with each pair left out."""
    if state.tables is not None and state.tables.concordances:
        return state.tables.concordances
    return tuple(cause.left_out.concordance for cause in cox_influence(state).causes)


def follow_up_of(state: Fitted) -> dict[str, Floats]:
    """Name what the rows have beside their events."""
    follow_up, none = cox_influence(state).likelihood.problem.follow_up, np.zeros(state.count)
    return {
        "times": follow_up.stop,
        "times of entry": none if follow_up.start is None else follow_up.start,
        "strata": none if follow_up.strata is None else pd.factorize(follow_up.strata)[0],
    }
