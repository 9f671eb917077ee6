"""The section of a saved fit that only a censored density has."""

import numpy as np

from ...formula import Axis
from ...model.censored import CensoredProblem
from ...model.problem import Problem
from .document import Tree
from .parts import Part


def describe_censoring(problem: CensoredProblem) -> Tree:
    """Describe the time, and any rows' limits."""
    return {
        "time": problem.time_name,
        "kind": problem.axis.kind,
        "unit": problem.axis.unit,
        "last_time": problem.last_time,
        "has_survivors": problem.has_survivors,
        "limits": problem.response if problem.count else None,
    }


def read_time_axis(saved: Part) -> Axis:
    """Read the scale of a `Surv` response."""
    kind = saved["kind"].text(("number", "timedelta"))
    return Axis(kind, unit=saved["unit"].text(("s", "ms", "us", "ns")))


def read_censored_problem(saved: Part, problem: Problem) -> CensoredProblem:
    """Give a joint problem its limits."""
    limits = saved["limits"].floats(problem.count, 3) if problem.count else np.zeros((0, 3))
    is_sound = np.array_equal(problem.family.typical(limits), problem.response)
    saved["limits"].require(is_sound and (np.diff(limits[:, [2, 0, 1]].clip(-1e300)) >= 0).all())
    return problem.as_a(
        CensoredProblem,
        response=limits,
        time_name=saved["time"].text(),
        axis=read_time_axis(saved),
        last_time=saved["last_time"].number(),
        has_survivors=saved["has_survivors"].flag(),
    )
