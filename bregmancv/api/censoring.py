"""`gam` for a `Surv` response under a family that has a distribution function."""

from dataclasses import replace

import numpy as np

from ..errors import BregmanCVError
from ..families.densities.censored import Censored
from ..formula import Design
from ..model.censored import CensoredProblem, check_limits
from ..model.problem import Problem


def censored_design(design: Design, density: Censored) -> Design:
    """Check each row's limits, and return the design that has one typical value in their place."""
    times, name = design.survival, design.response_name
    assert times is not None
    if design.levels is not None:
        raise BregmanCVError(
            f"{name} has competing causes, which only Cox's model fits. Leave out family=. For the "
            f"{density.name} family, count the other causes as censored, with a condition."
        )
    if times.strata is not None:
        raise BregmanCVError(
            f"The {density.name} family has no baseline to stratify. For a scale in each stratum, "
            "as in survreg, give a list of formulas: [..., 'scale ~ g']."
        )
    limits = times.limits(design.response)
    check_limits(density, name, limits, design.labels)
    left, right = density.open_ends(limits).T
    for side, is_open in (("right", right), ("left", left)):
        if is_open.all():
            raise BregmanCVError(
                f"Every row of {name} is censored on the {side}, so the likelihood has no maximum. "
                "Check which limit is missing where."
            )
    density.check(name, typical := density.typical(limits))
    for label, columns in design.recipe.columns_used().items():
        if outcome := columns & {*times.outcome_names}:
            raise BregmanCVError(
                f"{label} reads {min(outcome)!r}, which is the outcome. For an effect that changes "
                "with time, put its column in a formula for 'scale', or fit Cox's model."
            )
    return replace(design, response=typical)


def with_times(problem: Problem, design: Design) -> CensoredProblem:
    """Give a problem its limits, and what its survival curves need."""
    times = design.survival
    assert times is not None
    limits, used = times.limits(design.response), design.recipe.columns_used().values()
    # An interval's two ends are no name for what lies between them.
    is_nameless = len(times.outcome_names) > 1 and not any("time" in names for names in used)
    return problem.as_a(
        CensoredProblem,
        response=limits,
        time_name="time" if is_nameless else times.stop_name,
        axis=times.axis,
        last_time=float(limits[np.isfinite(limits)].max()),
        has_survivors=bool(np.isinf(limits[:, 1]).any()),
    )
