"""The measures of a survival model: over the whole follow-up, and at some times."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...engines import tune
from ...errors import BregmanCVError
from ...inference.bands import quantile
from ...inference.censoring import Censoring
from ...inference.sampling import Inference
from ...model.basis import Basis
from ...model.readout import Readout
from ...model.terms import ColumnBlock
from ...selection.criteria import Scoring
from ..record import Fitted
from ..survival.model import concordances, timed_model
from ..survival.times import time_index, warn_past_follow_up
from .held_out_times import Episodes, HeldOutTimes, held_out_times
from .measures import LEVEL, Estimate, Undefined, mean_of, ranking, ranking_of_values
from .table import Measure, tabulated

# Unless they are given, times are these quantiles of those of the events.
USUAL_TIMES = (0.25, 0.5, 0.75)
# Past this slope for each standard deviation of the log hazard, they order the events perfectly.
DIVERGED = 15.0


@dataclass(frozen=True, eq=False)
class Horizon:
    """Whether each row had one cause's event by some time, its risk of that, and its weight."""

    time: float
    cause: int
    seen: Floats
    risks: Floats
    weights: Floats
    censoring: Censoring

    def corrected(self, estimate: Estimate) -> Estimate:
        """Allow for the weights having been estimated."""
        return replace(
            estimate, influence=self.censoring.with_own_error(estimate.influence, self.time)
        )


def enters_late(found: HeldOutTimes) -> bool:
    """Tell whether some row is not followed from time 0."""
    start = found.rows.follow_up.start
    return start is not None and bool(start.max() > 0)


def horizons(
    state: Fitted, found: HeldOutTimes, given: Any, usual: tuple[float, ...]
) -> tuple[list[Horizon], pd.Index]:
    """Return the outcomes of each cause, at the `given` times or some quantiles of the events'."""
    follow_up, axis = found.rows.follow_up, timed_model(state).axis
    if enters_late(found):
        raise BregmanCVError(
            "A risk by some time is for subjects who are followed from time 0, and some of these "
            "rows start later. Pass as data= one row for each subject, with the covariates at the "
            "start. Without times=, validate() gives the measures that need no such thing."
        )
    if given is None:
        events = follow_up.stop[(follow_up.event > 0) & (follow_up.stop < follow_up.stop.max())]
        chosen = (
            np.quantile(events, usual, method="lower") if len(events) else follow_up.stop[:1] / 2
        )
        given = axis.from_numbers(np.unique(chosen))
    times, shown = time_index(state, given)
    if (late := times >= follow_up.stop.max()).any():
        raise BregmanCVError(
            f"None of these rows is followed beyond the time {shown[late][0]}: the last ends at "
            f"{axis.from_numbers(follow_up.stop.max()[None])[0]}. Give earlier times=."
        )
    warn_past_follow_up(state, times, follow_up.strata)
    censoring = Censoring(follow_up.stop, follow_up.event, found.rows.weights)
    return [
        Horizon(
            t, k, cause.response * (follow_up.stop <= t), risks, censoring.weights_at(t), censoring
        )
        for k, cause in enumerate(found.rows.causes)
        for t, risks in zip(times, found.risks(times, k).T, strict=True)
    ], shown


def survival_table(state: Fitted, data: Any, times: Any) -> pd.DataFrame:
    """Measure the predictions of new rows, or those of refits that left the fitted rows out."""
    found = held_out_times(state, data)
    # For the fitted rows the concordance is the fit's own, and the folds give only its error.
    own = concordances(state) if data is None else [None] * len(found.episodes)
    overall: list[list[tuple[str, Measure]]] = [
        [
            ("concordance", partial(concordance_of, found, episodes, value)),
            ("calibration_slope", partial(_calibration_slope, found, episodes)),
        ]
        for episodes, value in zip(found.episodes, own, strict=True)
    ]
    return with_horizons(state, found, overall, times)


def with_horizons(
    state: Fitted, found: HeldOutTimes, overall: list[list[tuple[str, Measure]]], times: Any
) -> pd.DataFrame:
    """Tabulate each cause's measures of the whole follow-up, and then those at some times."""
    each, shown = list[Horizon](), pd.Index(timed_model(state).axis.from_numbers(np.zeros(0)))
    if times is not None or not enters_late(found):
        each, shown = horizons(state, found, times, USUAL_TIMES)
    frames = []
    for cause, whole in enumerate(overall):
        measures = list(whole)
        for one in (one for one in each if one.cause == cause):
            measures += [("auc", partial(_auc, found, one)), ("brier", partial(_brier, found, one))]
        frames.append(frame := tabulated(measures))
        frame.insert(1, "time", pd.Series(shown.repeat(2), range(len(whole), len(measures))))
        if causes := state.family.outputs:
            frame.insert(1, "cause", causes[cause])
    return pd.concat(frames, ignore_index=True)


def concordance_of(found: HeldOutTimes, episodes: Episodes, value: float | None = None) -> Floats:
    """Rank the episodes by their predicted hazards. A `value` takes the place of the estimate."""
    problem = episodes.problem
    follow_up, ties = problem.follow_up, None if found.ties is None else found.ties[episodes.owners]
    times = follow_up.start, follow_up.stop, follow_up.event
    ranked = ranking(np.asarray(problem.offset), times, problem.weights, ties, follow_up.strata)
    value = ranked.value if value is None else value
    pairs = min(follow_up.event.sum(), found.rows.count // 2)
    return Estimate(value, episodes.by_row(ranked.influence)).with_logit_limits(found.units, pairs)


def _calibration_slope(found: HeldOutTimes, episodes: Episodes) -> Floats:
    """Fit Cox's model to the predicted log hazard, with robust errors."""
    problem, owners, units = episodes.problem, episodes.owners, found.units
    predicted = np.asarray(problem.offset)
    if predicted.std() < 1e-9 or (found.ties is not None and not found.ties.max()):
        raise Undefined("they all have the same prediction")
    basis = Basis(predicted.mean()[None], np.array([[1 / predicted.std()]]), False)
    problem = replace(
        problem,
        offset=None,
        constants=ColumnBlock(("prediction",), (predicted,), basis),
        ridge=np.zeros(1),
        groups=owners if units.groups is None else units.groups[owners],
        weight_unit=1.0,
    )
    fit = tune(problem, [], Scoring("group", problem.family.loss, marginal=True))[0]
    if not fit.estimates.converged or abs(fit.estimates.constants[0]) > DIVERGED:
        raise Undefined("the predictions order their events perfectly")
    cov_type = "model" if units.copies.max() > 1 else "cluster"
    errors = Inference(fit, Readout(("prediction",), basis.matrix, (), ()), cov_type)
    margin = quantile(LEVEL, units.dof) * np.sqrt(errors.constants_covariance[0, 0])
    return (fit.estimates.constants[0] + margin * np.array([0, -1, 1])) / predicted.std()


def _auc(found: HeldOutTimes, at: Horizon) -> Floats:
    """Rank those who had the event by that time against those known not to have had it."""
    if not at.seen.any():
        raise Undefined(f"none had an event by the time {at.time:g}")
    ranked = at.corrected(ranking_of_values(at.risks, at.seen, at.weights, found.ties))
    pairs = min(at.seen.sum(), np.count_nonzero(at.weights) - at.seen.sum())
    return ranked.with_logit_limits(found.units, pairs)


def _brier(found: HeldOutTimes, at: Horizon) -> Floats:
    squares = at.corrected(mean_of((at.seen - at.risks) ** 2, at.weights))
    return squares.with_log_limits(found.units).clip(max=1.0)
