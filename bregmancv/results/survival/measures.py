"""How well Cox's model fits and predicts, and the tests of its curves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import BregmanCVError
from ...families import Loss
from ...inference.hypotheses import Verdict
from ...nodes.design import NodeDesign
from ...penalised import hypotheses
from ...selection.criteria import Scoring
from ...survival import influence
from ...survival.baseline import Baseline, estimate_baseline
from ...survival.fit import CoxFit
from ...survival.likelihood import PartialLikelihood
from ...survival.problem import SurvivalProblem
from ..quality import comparison, error, likelihood
from ..terms import tables
from .state import BASELINE, CONCORDANCE, SurvivalState


def fit_of(state: SurvivalState) -> CoxFit:
    """Return the fit, unless it was saved without its rows."""
    if not isinstance(state.fit, CoxFit):
        raise BregmanCVError(
            "This needs the rows of the data, and the fit was saved without them. Use the original "
            "fit, or save it with data=True."
        )
    return state.fit


def baseline_of(state: SurvivalState) -> Baseline:
    """Return the baseline hazard."""
    grids = [curves.grid for curves in state.fit.estimates.curves]
    return state.once(BASELINE, lambda: estimate_baseline(fit_of(state), grids))


def _left_out(state: SurvivalState) -> influence.LeftOut:
    return state.once("left out", lambda: influence.leave_out(fit_of(state)))


def concordance(state: SurvivalState) -> float:
    """Return Harrell's C, with each pair left out."""
    return state.once(CONCORDANCE, lambda: _left_out(state).concordance)


def martingale_residuals(state: SurvivalState) -> Floats:
    """Return each row's events, less the number that it was expected to have."""
    return fit_of(state).at.row_scores / state.problem.weights


def deviance_residuals(state: SurvivalState) -> Floats:
    """Return the Poisson deviance residuals of the events."""
    residuals, events = martingale_residuals(state), state.problem.response
    logs = np.log(np.where(events > 0, events - residuals, 1.0))
    return np.sign(residuals) * np.sqrt((-2 * (residuals + logs)).clip(0.0))


@likelihood.deviances.register
def _deviances(state: SurvivalState) -> Floats:
    fit = fit_of(state)
    return state.once("deviances", lambda: influence.deviances(fit.likelihood, fit.coefficients))


@likelihood.null_deviance.register
def _null_deviance(problem: SurvivalProblem) -> float:
    partial = PartialLikelihood(NodeDesign(replace(problem, terms=(), randoms=()), ()))
    return float(influence.deviances(partial, np.zeros(len(problem.ridge))).sum())


@likelihood.akaike.register
def _akaike(state: SurvivalState) -> float:
    return float(_deviances(state).sum()) + 2 * state.fit.edf


@error.scoring_for.register
def _scoring_for(state: SurvivalState, method: str | None, loss: str | Loss | None) -> Scoring:
    if method not in (None, own := state.scoring.criterion):
        raise BregmanCVError(
            f"method={method!r} is not available for this Cox model. It has {own!r}, one step "
            "toward the fit without each row, or without each group if it has groups."
        )
    if loss not in (None, "deviance"):
        raise BregmanCVError(
            "A Cox model is scored by its partial likelihood alone. Leave out loss=, or see "
            "concordance."
        )
    return state.scoring


@error.estimate_error.register
def _estimate_error(state: SurvivalState, scoring: Scoring) -> error.PredictionError:
    apparent, penalty = _deviances(state), _left_out(state).penalty
    pointwise = apparent + penalty
    return error.PredictionError(
        method=scoring.criterion,
        loss="deviance",
        total=float(pointwise.sum()),
        apparent=float(apparent.sum()),
        penalty=float(penalty.sum()),
        mean=float(pointwise.mean()),
        se=error.standard_error_of_mean(pointwise, state.problem.groups),
        pointwise=state.per_row(pointwise, "prediction_error"),
    )


@comparison.outcomes.register
def _outcomes(state: SurvivalState) -> dict[str, Floats]:
    problem = fit_of(state).problem
    start, strata = problem.follow_up.start, problem.follow_up.strata
    return {
        "response": problem.response,
        "weights": problem.weights,
        "times": problem.follow_up.stop,
        "times of entry": np.zeros(problem.count) if start is None else start,
        "strata": np.zeros(problem.count) if strata is None else pd.factorize(strata)[0],
    }


@tables.run_tests.register
def _run_tests(state: SurvivalState, nulls: Sequence[str]) -> list[Verdict]:
    return hypotheses.check_curves(state.inference, nulls)
