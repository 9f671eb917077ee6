"""The one place that knows which engine serves a problem, and the loop for an estimated shape."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from .assembly.joint import null_problem
from .backfitting import search
from .backfitting.fit import AdditiveFit
from .families import ModelFamily
from .families.base import ResponseFamily
from .families.catalogue import likeliest_family
from .local import tuning
from .local.fit import LocalFit
from .local.problem import localised
from .model.estimates import Estimates, Prior
from .model.fit import Fit
from .model.joint import JointProblem
from .model.problem import Problem
from .nodes.design import NodeDesign
from .penalised.fit import PenalisedFit
from .penalised.glm import GeneralisedLinear
from .penalised.glm_influence import GlmInfluence
from .penalised.influence import InfluenceOf
from .penalised.joint import JointLikelihood
from .penalised.joint_influence import JointInfluence
from .penalised.tune import Searcher, search_priors
from .penalised.tune import tune as penalised
from .penalised.unshrunk import without_weak_priors
from .quantile.influence import QuantileInfluence
from .quantile.search import search_quantiles
from .selection.choice import Choice, Request
from .selection.criteria import Scoring
from .survival.competing import CompetingProblem, joined
from .survival.competing_likelihood import CompetingInfluence
from .survival.influence import CoxInfluence
from .survival.likelihood import PartialLikelihood
from .survival.problem import SurvivalProblem

# A shape is settled when its logarithm moves by less than this: in a GLM, and beside curves.
SHAPE_TOLS = (1e-7, 2e-3)
# The smoothness is searched again if the shape that it was chosen under was further off.
RESEARCH = 0.15
SEARCHES, REFITS = 3, 40


def _is_local(problem: Problem) -> bool:
    """Tell whether this is one of the paper's models, whose one curve holds its own level."""
    return bool(problem.terms) and not problem.additive


def _is_penalised(problem: Problem, priors: list[bool]) -> bool:
    """Tell whether there is no local polynomial, and more to fit than a plain GLM."""
    by_newton = problem.settings.solver == "newton"
    more = problem.terms or problem.serial or (problem.randoms and by_newton)
    return all(priors) and bool(more or not problem.family.is_glm)


def penalised_parts(problem: Problem) -> tuple[Searcher, InfluenceOf]:
    """Return the search under a problem's likelihood, and that likelihood's influence."""
    if problem.serial is not None:
        from .penalised.serial_influence import SerialInfluence
        from .penalised.serial_joint_influence import EquationsInfluence, NormalSeriesInfluence
        from .penalised.serial_search import search_with_noise

        if problem.family.is_glm:
            return partial(search_with_noise, GeneralisedLinear), SerialInfluence
        influence = NormalSeriesInfluence if problem.serial.share is None else EquationsInfluence
        return partial(search_with_noise, JointLikelihood), influence
    if problem.family.has_baseline:
        influence_of = CompetingInfluence if problem.family.outputs else CoxInfluence
        return partial(search_priors, PartialLikelihood), influence_of
    if problem.family.is_quantile:
        return search_quantiles, QuantileInfluence
    if problem.family.is_glm:
        return partial(search_priors, GeneralisedLinear), GlmInfluence
    return partial(search_priors, JointLikelihood), JointInfluence


def _search(
    problem: Problem, requests: list[Request], scoring: Scoring
) -> tuple[Fit, list[Choice]]:
    if not _is_local(problem):
        return search.tune(problem, requests, scoring)
    fit, choice = tuning.tune(problem, requests[0], scoring)
    return fit, [choice]


def _likeliest(fit: Fit) -> tuple[ModelFamily, float]:
    """Return the family whose shape suits the fitted means best, and how far that shape moved."""
    problem, family = fit.problem, fit.problem.glm
    used_df = fit.edf if problem.terms or problem.randoms or not family.fixed_scale else 0.0
    means = family.mean(fit.predictor)
    return likeliest_family(family, problem.response, means, problem.weights, used_df)


def _by_cause(
    problem: CompetingProblem, requests: list[Request], scoring: Scoring
) -> tuple[Fit, list[Choice]]:
    """Choose each cause's smoothness, and fit it, alone."""
    fits, choices = [], []
    for cause, parts in zip(problem.causes, problem.predictors, strict=True):
        fit, own, _ = tune(cause, [requests[number] for number in parts.terms], scoring)
        fits.append(fit)
        choices += own
    whole = resume(problem, joined(problem.causes, [fit.estimates for fit in fits]))
    blocks = tuple(block for fit in fits for block in cast(PenalisedFit, fit).design.blocks)
    return whole.knowing(design=NodeDesign(problem, blocks)), choices


def tune(
    problem: Problem, requests: list[Request], scoring: Scoring
) -> tuple[Fit, list[Choice], Scoring]:
    """Choose the smoothness and fit. There is a choice for each smoother of the estimates.

    Where the family's shape is estimated, a scoring under its deviance follows it.
    """

    def following(family: ResponseFamily) -> Scoring:
        own = scoring.loss is problem.family.loss
        return replace(scoring, loss=family.loss) if own else scoring

    if isinstance(problem, CompetingProblem):
        return *_by_cause(problem, requests, scoring), scoring
    fit: Fit
    if _is_penalised(problem, [request.priors for request in requests]):
        fit, choices = penalised(problem, requests, scoring, *penalised_parts(problem))
        family = problem.family
        if not (family.is_glm or family.has_baseline or family.is_quantile or problem.serial):
            fit = without_weak_priors(fit)
        return fit, choices, following(fit.problem.family)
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
    else:
        fit = replace(fit, estimates=replace(fit.estimates, converged=False))
    return fit, choices, following(fit.problem.family)


def resume(problem: Problem, estimates: Estimates) -> Fit:
    """Return the fit that has these estimates. Nothing is computed until it is needed."""
    if _is_penalised(problem, [isinstance(plan[0], Prior) for plan in estimates.plans]):
        return PenalisedFit(problem, estimates, penalised_parts(problem)[1])
    if _is_local(problem):
        return LocalFit(localised(problem), estimates)
    return AdditiveFit(problem, estimates)


def null_fit(problem: Problem) -> Fit:
    """Fit a model that is no GLM with nothing but any intercepts and offsets."""
    if problem.family.has_baseline:
        bare = cast(SurvivalProblem, problem).without_terms()
        return resume(bare, Estimates((), (), np.zeros(0), True))
    null = null_problem(cast(JointProblem, problem))
    return tune(null, [], Scoring("alo", null.family.loss))[0]
