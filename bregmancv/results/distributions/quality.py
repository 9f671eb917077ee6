"""Likelihoods, left-out errors and tests of a model with several linear predictors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ...arrays import Floats
from ...assembly.joint import null_problem
from ...errors import one_of
from ...families import Loss, resolve_loss
from ...families.densities.scoring import check_scoring_loss
from ...inference.hypotheses import Verdict
from ...model.joint import JointProblem
from ...selection.criteria import Scoring, row_errors
from ...selection.suitability import check_criterion
from ..quality import likelihood
from ..quality.comparison import LEAVING_OUT, likelihood_score
from ..quality.error import scoring_for
from ..terms.tables import run_tests
from .state import JointState


def deviances_at(problem: JointProblem, predictors: list[Floats]) -> Floats:
    """Return minus twice each row's weighted log-likelihood."""
    return -2 * problem.weights * problem.density.derivatives(problem.response, predictors)[0]


@likelihood.deviances.register
def _deviances(state: JointState) -> Floats:
    return deviances_at(state.problem, state.predictors())


@likelihood.null_deviance.register
def _null_deviance(problem: JointProblem) -> float:
    from ...penalised.joint_fit import tune_jointly

    null = null_problem(problem)
    fit = tune_jointly(null, [], Scoring("alo", null.family.loss))[0]
    return float(deviances_at(null, fit.predictors).sum())


@likelihood.akaike.register
def _akaike(state: JointState) -> float:
    return float(_deviances(state).sum() + 2 * state.fit.edf)


@likelihood.kind.register
def _kind(state: JointState) -> str:
    if state.density.discrete:
        return "probabilities"
    # With one linear predictor, a weight divides the variance instead.
    return "densities" if (state.problem.weights == 1).all() else "densities counted by weight"


@scoring_for.register
def _scoring_for(state: JointState, method: str | None, loss: str | Loss | None) -> Scoring:
    problem, scoring = state.problem, state.scoring
    if method is not None:
        name = check_criterion("method", one_of("method", method, LEAVING_OUT), problem)
        scoring = replace(scoring, criterion=name)
    if loss is not None:
        scoring = replace(scoring, loss=resolve_loss(loss, problem.family))
    if scoring.loss is not problem.family.loss:
        check_scoring_loss(state.density, scoring.loss, state.response_name)
    return scoring


@likelihood_score.register
def _likelihood_score(state: JointState, method: str) -> tuple[float, float, Floats]:
    apparent, penalty = row_errors(state.fit, _scoring_for(state, method, "deviance"))
    return float(apparent.sum()), float(apparent.sum() + penalty.sum()), apparent + penalty


def constant_parameters(state: JointState) -> dict[str, float]:
    """Return the parameters that cannot have terms, in their natural units."""
    problem = state.problem
    values = state.fit.estimates.constants @ problem.constants.basis.matrix
    return {
        parameter.name: float(parameter.natural(values[one.constants])[0])
        for parameter, one in zip(state.density.parameters, problem.predictors, strict=True)
        if not parameter.takes_terms
    }


@run_tests.register
def _run_tests(state: JointState, nulls: Sequence[str]) -> list[Verdict]:
    from ...penalised.hypotheses import check_curves

    return check_curves(state.inference, nulls)


def left_out_means(state: JointState, method: str) -> Floats:
    """Return each row's mean, or its levels' probabilities, without that row or its group."""
    from ...penalised.joint_fit import JointFit

    np.asarray(state.problem.response)  # A fit that was saved without its rows is refused here.
    return state.density.mean(cast(JointFit, state.fit).left_out(method))
