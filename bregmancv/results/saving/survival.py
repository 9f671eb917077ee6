"""The section of a saved fit that only Cox's model has."""

from dataclasses import asdict, replace
from typing import cast

import numpy as np

from ...arrays import Floats
from ...kernels.grid import Grid
from ...model.joint import JointProblem
from ...model.problem import Predictor, Problem
from ...survival.baseline import Baseline
from ...survival.competing import CompetingProblem
from ...survival.design import TimeCells
from ...survival.problem import FollowUp, SurvivalProblem
from ...survival.robust_baseline import RobustBaselines
from ...survival.ties import merge_ties
from ..record import Fitted, Tables
from ..survival.model import baselines_of, concordances, cox_model
from .censoring import read_time_axis
from .document import Tree
from .parts import Part

# Without the rows, the end of each stratum's follow-up is rounded up to one of so many times.
MARKS = 1000


def describe_survival(state: Fitted) -> Tree:
    """Describe the rows' times, or the baseline that takes their place."""
    problem, rows = cox_model(state), None
    tables: Tree | list[Tree] | None = None
    if state.tables is None:
        follow_up = cast(SurvivalProblem, state.problem).follow_up
        rows = {name: getattr(follow_up, name) for name in ("start", "stop", "strata")}
        rows["ties_merged"] = True
    else:
        each = [
            {**vars(one), "time": vars(one.time), "last_times": _rounded_up(one), "concordance": c}
            for one, c in zip(baselines_of(state), concordances(state), strict=True)
        ]
        tables = each if state.family.outputs else each[0]
    robust = state.tables and state.tables.robust_baselines
    return {
        "time": problem.time_name,
        "kind": problem.axis.kind,
        "unit": problem.axis.unit,
        "ridge": problem.ridge,
        "weight_unit": problem.weight_unit,
        "rows": rows,
        "baseline": tables,
        **({"robust_baselines": asdict(robust)} if robust else {}),
    }


def _rounded_up(baseline: Baseline) -> Floats | None:
    """Hide the strata's last times, each of which may be one subject's time of censoring."""
    if baseline.last_times is None:
        return None
    marks = np.linspace(baseline.times.min(), baseline.last_time, MARKS)
    return marks[marks.searchsorted(baseline.last_times)]


def read_survival_problem(saved: Part, problem: Problem) -> SurvivalProblem:
    """Add the times to the rest of a problem."""
    count, rows = problem.count, saved["rows"]
    bare = not count
    saved.require((rows.value is None) == bare != (saved["baseline"].value is None))
    events = problem.response.clip(max=1.0)
    follow_up = FollowUp(None, events, events, None)
    if not bare:
        start, stop = rows["start"].maybe(Part.finite, count), rows["stop"].finite(count)
        rows.require(stop.min() >= 0 and (start is None or (start < stop).all()))
        rows.require({*problem.response, 0} == {*range(len(problem.predictors) + 1)})
        if (merged := rows.section("ties_merged")) is None or not merged.flag():
            # That release's rule, on which its estimates rest.
            start, stop = merge_ties(start, stop, events, lambda times, _: 1e-12 * times)
        follow_up = FollowUp(start, stop, events, rows["strata"].maybe(Part.codes, count, count))
    found = problem.as_a(
        CompetingProblem if isinstance(problem, JointProblem) else SurvivalProblem,
        weight_unit=saved["weight_unit"].positive(),
        follow_up=follow_up,
        time_name=saved["time"].text(),
        axis=read_time_axis(saved),
        ridge=saved["ridge"].finite(len(problem.constants.names)),
    )
    return found if bare else found.with_nodes_at_events()


def with_baselines(saved: Part, model: Problem, rows: int, tables: Tables) -> Tables:
    """Add to the tables of a fit to so many `rows` each cause's baseline and concordance."""
    own, robust = saved["baseline"], saved.section("robust_baselines")
    each = own.each(len(model.predictors)) if model.family.outputs else [own]
    widths = (_width(model, parts, tables) for parts in model.predictors)
    baselines = tuple(_baseline(*pair, rows) for pair in zip(each, widths, strict=True))
    saved.require(robust is None or not model.randoms)
    size = len(tables.covariances[0].matrix)
    return replace(
        tables,
        baselines=baselines,
        concordances=tuple(one["concordance"].number() for one in each),
        robust_baselines=None if robust is None else _robust(robust, baselines, size),
    )


def _robust(saved: Part, baselines: tuple[Baseline, ...], size: int) -> RobustBaselines:
    crossed = saved["with_coefficients"].finite(None, size)
    bins, counts = len(crossed), [len(one.jumps) for one in baselines]
    # Some files of format 4 call the bins "runs".
    each = zip((saved.section("runs") or saved["bins"]).each(len(counts)), counts, strict=True)
    own = zip(saved["variances"].each(len(counts)), counts, strict=True)
    found = RobustBaselines(
        bins=tuple(part.codes(count, bins) for part, count in each),
        variances=tuple(part.finite(count) for part, count in own),
        excess=saved["excess"].finite(bins, bins),
        with_coefficients=crossed,
    )
    saved.require(all((variances > 0).all() for variances in found.variances))
    return found


def _baseline(saved: Part, width: int, rows: int) -> Baseline:
    edges, times = saved["time"]["edges"].finite(None), saved["times"].finite(None)
    count, means = len(times), saved["means"].finite(None, width)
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
    return baseline


def _width(problem: Problem, parts: Predictor, tables: Tables) -> int:
    """Count the columns of a risk set's mean row, for one cause."""
    width = len(parts.constants) + sum(problem.randoms[n].levels for n in parts.randoms)
    for term, grid in ((problem.terms[n], tables.covariances[0].grids[n]) for n in parts.terms):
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
