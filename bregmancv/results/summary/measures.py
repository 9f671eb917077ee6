"""The summary's account of how well a model fits and predicts."""

import numpy as np

from ...model.problem import Problem
from ...selection.criteria import RESAMPLED
from ..quality import likelihood
from ..quality.error import (
    PredictionError,
    deletion,
    estimate_error,
    honest_method,
    own_error,
    scoring_for,
)
from ..record import Fitted
from ..survival.model import concordances
from ..user_code import is_absent
from .numerals import counted, number, total
from .rendering import Facts

# Up to this many rows, criteria that refit take about a second.
QUICK_ROWS = 3000


def fit_measures(
    state: Fitted, honest: PredictionError, score: PredictionError | None, asides: list[str]
) -> Facts:
    """List the measures of fit, given what `reported_errors` returns."""
    family, deviance, null = (
        state.family,
        likelihood.deviance(state),
        likelihood.null_deviance(state),
    )
    rows = [("Effective df (edf)", f"{state.edf:.2f}"), *_likelihoods(state, deviance, null)]
    if family.has_deviance:
        name = "Loss explained" if family.is_quantile else "Deviance explained"
        rows.append((name, f"{likelihood.explained(deviance, null):z.1%}"))
    if np.isfinite(aic := likelihood.akaike(state)):
        rows.append(("AIC", total(aic)))
    if family.has_baseline:
        unit = "row" if state.model.groups is None else "group"
        rows.append(
            ("Prediction error", f"{total(honest.total)} (deviance, with each {unit} left out)")
        )
        pairs = enumerate(concordances(state))
        shown = ", ".join(f"{family.prefix(number)}{one:.3f}" for number, one in pairs)
        return Facts("", (*rows, ("Concordance", f"{shown} (with each pair left out)")))
    per_row = f"{number(honest.mean)} per row (se {number(honest.se, 2)})"
    reported = "; ".join([_error_text(state, honest), per_row, *asides])
    if score is None:
        return Facts("", (*rows, ("Prediction error", reported)))
    own = ("Prediction error", f"{_error_text(state, score)}; for choosing, not for reporting")
    return Facts("", (*rows, own, ("Left-out error", reported)))


def _likelihoods(state: Fitted, deviance: float, null: float) -> list[tuple[str, str]]:
    fitted, alone = total(-deviance / 2), total(-null / 2)
    if state.family.has_baseline:
        return [("Log partial likelihood", f"{fitted} (null {alone})")]
    if state.family.is_quantile:
        return [("Pinball loss", f"{total(deviance)} (with constants alone, {total(null)})")]
    if not state.family.is_glm:
        singly = state.model.serial and state.model.serial.share is not None
        name = "Log-likelihood, rows taken singly" if singly else "Log-likelihood"
        return [(name, f"{fitted} (with constants alone, {alone})")]
    dispersion, errors = "1 (fixed)", state.from_rows
    if not state.model.known_scale:
        dispersion = f"{number(errors.scale)} (Pearson, on {_df(errors.residual_df)})"
    return [
        ("Dispersion", dispersion),
        ("Null deviance", f"{total(null)} on {state.count - 1} df"),
        ("Residual deviance", f"{total(deviance)} on {_df(state.count - state.edf)}"),
    ]


def _df(value: float) -> str:
    return f"{value:z.2f}".removesuffix(".00") + " df"


def _error_text(state: Fitted, error: PredictionError) -> str:
    is_density = error.loss == "deviance" and not state.family.is_glm
    loss = "-2 log-likelihood" if is_density else f"{error.loss} loss"
    return f"{total(error.total)} ({error.method}, {loss})"


def reported_errors(state: Fitted) -> tuple[PredictionError, PredictionError | None, list[str]]:
    """Return the error to report, the fit's own score if that differs, and what was left out."""
    scoring, method, asides = state.scoring, honest_method(state), []
    if _is_slow(state.problem, scoring.criterion):
        asides.append(f"{scoring.criterion} is slow, and prediction_error() gives it")
    if absent := is_absent(scoring.loss):
        asides.append("the custom loss was not supplied to load")
    same = {method}
    if method == "alo":
        # For least squares under its own loss, acv is exact.
        same |= {"loo", "acv"} if scoring.on_nodes(state.family) else {"loo"}
    if scoring.criterion in same and not asides:
        return own_error(state), None, _refits(state, method)
    honest = estimate_error(state, scoring_for(state, method, "deviance" if absent else None))
    differs = not asides and total(own_error(state).total) != total(honest.total)
    return honest, own_error(state) if differs else None, asides + _refits(state, method)


def _refits(state: Fitted, method: str) -> list[str]:
    if not state.scoring.searches_again or state.fit.whole_data is not None:
        return []
    count = deletion(state, method).searches
    return [f"with {counted(count, 'influential row')} left out by refitting"] if count else []


def _is_slow(problem: Problem, criterion: str) -> bool:
    large = problem.count > QUICK_ROWS
    if criterion == "loo":
        return large or not problem.plain
    return criterion in RESAMPLED and (large or (bool(problem.terms) and not problem.plain))
