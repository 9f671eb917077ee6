"""The one place that knows which engine serves a problem, and the loop for an estimated shape."""

from dataclasses import replace

import numpy as np

from .backfitting import search
from .backfitting.fit import AdditiveFit
from .families import ModelFamily, with_shape
from .families.distributions import estimate_shape
from .local import tuning
from .local.fit import LocalFit
from .local.problem import localised
from .model.estimates import Estimates
from .model.fit import Fit
from .model.problem import Problem
from .selection.choice import Choice, Request
from .selection.criteria import Scoring

# A shape is settled when its logarithm moves by less than this: in a GLM, and beside curves.
SHAPE_TOLS = (1e-7, 2e-3)
# The smoothness is searched again if the shape that it was chosen under was further off.
RESEARCH = 0.15
SEARCHES, REFITS = 3, 40


def _is_local(problem: Problem) -> bool:
    """Tell whether this is one of the paper's models, whose one curve holds its own level."""
    return bool(problem.terms) and not problem.additive


def _search(
    problem: Problem, requests: list[Request], scoring: Scoring
) -> tuple[Fit, list[Choice]]:
    if not _is_local(problem):
        return search.tune(problem, requests, scoring)
    fit, choice = tuning.tune(problem, requests[0], scoring)
    return fit, [choice]


def _likeliest(fit: Fit) -> tuple[ModelFamily, float]:
    """Return the family whose shape suits the fitted means best, and how far that shape moved."""
    problem, family = fit.problem, fit.problem.family
    spent = fit.edf if problem.terms or problem.randoms or family.name == "tweedie" else 0.0
    means = family.mean(fit.predictor)
    shape = estimate_shape(family, problem.response, means, problem.weights, spent)
    # What matters is the variance that a shape gives a typical mean, not the shape itself.
    found, typical = (
        with_shape(family, shape),
        np.quantile(means[:: len(means) // 1000 + 1], [0.1, 0.9]),
    )
    if not family.fixed_scale and family.shape is not None:
        return found, abs(shape - family.shape)
    return found, float(np.abs(np.log(found.variance(typical) / family.variance(typical))).max())


def tune(
    problem: Problem, requests: list[Request], scoring: Scoring
) -> tuple[Fit, list[Choice], Scoring]:
    """Choose the smoothness and fit. There is a choice for each smoother of the estimates.

    Where the family's shape is estimated, a scoring under its deviance follows it.
    """

    def following(family: ModelFamily) -> Scoring:
        own = scoring.loss is problem.family.loss
        return replace(scoring, loss=family.loss) if own else scoring

    fit, choices = _search(problem, requests, scoring)
    if not problem.family.estimated:
        return fit, choices, scoring
    searches, tol = 1, SHAPE_TOLS[bool(problem.terms or problem.randoms)]
    for _ in range(REFITS):
        family, moved = _likeliest(fit)
        if moved < tol:
            break
        reshaped = replace(fit.problem, family=family)
        if moved > RESEARCH and searches < SEARCHES and problem.terms:
            (fit, choices), searches = _search(reshaped, requests, following(family)), searches + 1
        else:
            fit = fit.refit(reshaped)
    return fit, choices, following(fit.problem.family)


def resume(problem: Problem, estimates: Estimates) -> Fit:
    """Return the fit that has these estimates. Nothing is computed until it is needed."""
    if _is_local(problem):
        return LocalFit(localised(problem), estimates)
    return AdditiveFit(problem, estimates)
