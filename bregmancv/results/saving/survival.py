"""The section of a saved fit that only Cox's model has."""

from dataclasses import fields

import numpy as np

from ...formula import Axis
from ...model.problem import Problem
from ...survival.problem import FollowUp, SurvivalProblem
from ..state import FitState
from ..survival.state import BASELINE, CONCORDANCE, SurvivalState
from .document import Tree
from .parts import Part
from .rowless import tables_of
from .withheld import Withheld

# In a file without rows, each mean of the risk sets stands for about this many events. Those of
# single events would differ by the rows that left between them.
POOLED_EVENTS = 5


def keep_baseline(whole: SurvivalState, bare: FitState) -> None:
    """Give a state that has let go of its rows the baseline and the concordance of the `whole`."""
    from ...survival.baseline import estimate_baseline
    from ..survival.measures import concordance, fit_of

    if BASELINE not in bare.remembered:
        grids = bare.inference.covariance().grids
        bare.remembered[BASELINE] = estimate_baseline(fit_of(whole), grids, POOLED_EVENTS)
        bare.remembered[CONCORDANCE] = concordance(whole)


def describe_survival(state: SurvivalState) -> Tree:
    """Describe the rows' times, or the baseline that takes their place."""
    problem, rows, tables = state.problem, None, None
    if tables_of(state) is None:
        rows = {name: getattr(problem.follow_up, name) for name in ("start", "stop", "strata")}
    else:
        baseline = state.remembered[BASELINE]
        tables = {**vars(baseline), "time": vars(baseline.time)}
        tables["concordance"] = state.remembered[CONCORDANCE]
    return {
        "time": problem.time_name,
        "kind": problem.axis.kind,
        "unit": problem.axis.unit,
        "ridge": problem.ridge,
        "weight_unit": problem.weight_unit,
        "rows": rows,
        "baseline": tables,
    }


def read_problem(saved: Part, problem: Problem) -> SurvivalProblem:
    """Add the times to the rest of a problem."""
    count, rows = problem.count, saved["rows"]
    bare = isinstance(problem.response, Withheld)
    saved.require((rows.value is None) == bare != (saved["baseline"].value is None))
    follow_up = FollowUp(None, problem.response, problem.response, None)
    if not bare:
        start, stop = rows["start"].maybe(Part.finite, count), rows["stop"].finite(count)
        rows.require(stop.min() >= 0 and (start is None or (start < stop).all()))
        rows.require(np.isin(problem.response, (0, 1)).all() and problem.response.any())
        follow_up = FollowUp(
            start, stop, problem.response, rows["strata"].maybe(Part.codes, count, count)
        )
    kind, unit = (
        saved["kind"].text(("number", "timedelta")),
        saved["unit"].text(("s", "ms", "us", "ns")),
    )
    found = SurvivalProblem(
        **{field.name: getattr(problem, field.name) for field in fields(problem)},
        follow_up=follow_up,
        time_name=saved["time"].text(),
        axis=Axis(kind, unit=unit),
        weight_unit=saved["weight_unit"].positive(),
        ridge=saved["ridge"].finite(len(problem.constants.names)),
    )
    return found if bare else found.with_nodes_at_events()


def read_baseline(saved: Part, state: SurvivalState) -> None:
    """Give a state without rows what `keep_baseline` gave it before it was saved."""
    from ...survival.baseline import Baseline
    from ...survival.design import TimeCells

    edges, times = saved["time"]["edges"].finite(None), saved["times"].finite(None)
    count, means = len(times), saved["means"].finite(None, _width(state))
    state.remembered[CONCORDANCE] = saved["concordance"].number()
    state.remembered[BASELINE] = Baseline(
        time=TimeCells(edges, saved["time"]["centres"].finite(len(edges) + 1)),
        mean_offset=saved["mean_offset"].number(),
        last_time=saved["last_time"].number(),
        strata=saved["strata"].codes(count, state.problem.count),
        times=times,
        jumps=saved["jumps"].finite(count),
        variances=saved["variances"].finite(count),
        pools=saved["pools"].codes(count, len(means)),
        means=means,
    )


def _width(state: SurvivalState) -> int:
    """Count the columns of a risk set's mean row."""
    problem = state.problem
    width = len(problem.ridge) + sum(term.levels for term in problem.randoms)
    for term, grid in zip(problem.terms, state.inference.covariance().grids, strict=True):
        axis = problem.time_axis(term)
        width += term.width * (grid.slots if axis is None else grid.size // grid.shape[axis])
    return width
