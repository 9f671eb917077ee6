"""The section of a saved fit that only Cox's model has."""

from dataclasses import fields, replace
from typing import cast

import numpy as np

from ...arrays import Floats
from ...formula import Axis
from ...kernels.grid import Grid
from ...model.problem import Problem
from ...survival.baseline import Baseline
from ...survival.design import TimeCells
from ...survival.problem import FollowUp, SurvivalProblem
from ...survival.ties import merge_ties
from ..record import Fitted, Tables
from ..survival.model import baseline_of, concordance, cox_model
from .document import Tree
from .parts import Part

# Without the rows, the end of each stratum's follow-up is rounded up to one of so many times.
MARKS = 1000


def describe_survival(state: Fitted) -> Tree:
    """Describe the rows' times, or the baseline that takes their place."""
    problem, rows, tables = cox_model(state), None, None
    if state.tables is None:
        follow_up = cast(SurvivalProblem, state.problem).follow_up
        rows = {name: getattr(follow_up, name) for name in ("start", "stop", "strata")}
        rows["ties_merged"] = True
    else:
        baseline = baseline_of(state)
        tables = {
            **vars(baseline),
            "time": vars(baseline.time),
            "last_times": _rounded_up(baseline),
        }
        tables["concordance"] = concordance(state)
    return {
        "time": problem.time_name,
        "kind": problem.axis.kind,
        "unit": problem.axis.unit,
        "ridge": problem.ridge,
        "weight_unit": problem.weight_unit,
        "rows": rows,
        "baseline": tables,
    }


def _rounded_up(baseline: Baseline) -> Floats | None:
    """Hide the strata's last times, each of which may be one subject's time of censoring."""
    if baseline.last_times is None:
        return None
    marks = np.linspace(baseline.times.min(), baseline.last_time, MARKS)
    return marks[marks.searchsorted(baseline.last_times)]


def read_problem(saved: Part, problem: Problem) -> SurvivalProblem:
    """Add the times to the rest of a problem."""
    count, rows = problem.count, saved["rows"]
    bare = not count
    saved.require((rows.value is None) == bare != (saved["baseline"].value is None))
    follow_up = FollowUp(None, problem.response, problem.response, None)
    if not bare:
        start, stop = rows["start"].maybe(Part.finite, count), rows["stop"].finite(count)
        rows.require(stop.min() >= 0 and (start is None or (start < stop).all()))
        rows.require(np.isin(problem.response, (0, 1)).all() and problem.response.any())
        if (merged := rows.section("ties_merged")) is None or not merged.flag():
            # That release's rule, on which its estimates rest.
            start, stop = merge_ties(start, stop, problem.response, lambda times, _: 1e-12 * times)
        follow_up = FollowUp(
            start, stop, problem.response, rows["strata"].maybe(Part.codes, count, count)
        )
    kind, unit = (
        saved["kind"].text(("number", "timedelta")),
        saved["unit"].text(("s", "ms", "us", "ns")),
    )
    given = {field.name: getattr(problem, field.name) for field in fields(problem)}
    given["weight_unit"] = saved["weight_unit"].positive()
    found = SurvivalProblem(
        **given,
        follow_up=follow_up,
        time_name=saved["time"].text(),
        axis=Axis(kind, unit=unit),
        ridge=saved["ridge"].finite(len(problem.constants.names)),
    )
    return found if bare else found.with_nodes_at_events()


def with_baseline(saved: Part, model: Problem, rows: int, tables: Tables) -> Tables:
    """Add to the tables of a fit to so many `rows` its baseline and its concordance."""
    edges, times = saved["time"]["edges"].finite(None), saved["times"].finite(None)
    count, means = len(times), saved["means"].finite(None, _width(model, tables))
    last_times = saved.section("last_times")
    baseline = Baseline(
        time=TimeCells(edges, saved["time"]["centres"].finite(len(edges) + 1)),
        mean_offset=saved["mean_offset"].number(),
        last_time=saved["last_time"].number(),
        strata=saved["strata"].codes(count, rows),
        times=times,
        jumps=saved["jumps"].finite(count),
        variances=saved["variances"].finite(count),
        pools=saved["pools"].codes(count, len(means)),
        means=means,
        last_times=None if last_times is None else last_times.maybe(Part.finite, None),
    )
    saved.require(baseline.last_times is None or baseline.strata.max() < len(baseline.last_times))
    return replace(tables, baseline=baseline, concordance=saved["concordance"].number())


def _width(problem: Problem, tables: Tables) -> int:
    """Count the columns of a risk set's mean row."""
    width = len(problem.constants.names) + sum(term.levels for term in problem.randoms)
    for term, grid in zip(problem.terms, tables.covariances[0].grids, strict=True):
        axis = problem.time_axis(term)
        width += term.width * (
            grid.extended_size
            if axis is None
            else len(grid.split_at(axis, *_corner(grid, axis))[0])
        )
    return width


def _corner(grid: Grid, axis: int) -> tuple[Floats, tuple[Floats, ...]]:
    """Return the first node along one index, and along all."""
    return grid.nodes[axis][:1], tuple(nodes[:1] for nodes in grid.nodes)
