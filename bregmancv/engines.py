"""The one place that knows which engine serves a problem."""

from .additive import search
from .additive.fit import AdditiveFit
from .local import tuning
from .local.fit import LocalFit
from .local.problem import localised
from .model.estimates import Estimates
from .model.fit import Fit
from .model.problem import Problem
from .selection.choice import Choice, Request
from .selection.criteria import Scoring


def _is_local(problem: Problem) -> bool:
    """Tell whether this is one of the paper's models, whose one curve holds its own level."""
    return bool(problem.terms) and not problem.additive


def tune(problem: Problem, requests: list[Request], scoring: Scoring) -> tuple[Fit, list[Choice]]:
    """Choose the smoothness and fit. There is a choice for each smoother of the estimates."""
    if not _is_local(problem):
        return search.tune(problem, requests, scoring)
    fit, choice = tuning.tune(problem, requests[0], scoring)
    return fit, [choice]


def resume(problem: Problem, estimates: Estimates) -> Fit:
    """Return the fit that has these estimates. Nothing is computed until it is needed."""
    if _is_local(problem):
        return LocalFit(localised(problem), estimates)
    return AdditiveFit(problem, estimates)
