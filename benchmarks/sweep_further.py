"""The sweep's tables again, with a `scale` formula and in the other families that suit them.

A score is minus twice the held-out log-likelihood of a row. Where mgcv has the same family, it is
the peer. Elsewhere the peer is our own fit of that family with constants alone.
"""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from statsmodels.genmod.families import Tweedie

import bregmancv as bcv
from bregmancv.families.densities import find_density
from bregmancv.results.predictions.new_rows import replay

from .common import print_row, run_parts, workers
from .distribution_designs import values_of
from .peers import Job, fit_r
from .r_tables import Case, Term, cases_with_terms, further_models
from .sweep import Stall, formula_in_mgcv, time_limit

# On a small table mgcv's search can stall. Such a table counts as having no peer.
R_SECONDS = 60
_THETA = "fit$family$getTheta(TRUE)"
# mgcv's family, and what turns its predictions p into our linear predictors, end to end.
IN_MGCV = {
    "gaussian": ("gaulss()", "c(p[, 1], -log(p[, 2]))"),
    "gamma": ("gammals()", "c(log(p[, 1]), p[, 2] / 2)"),
    "student_t": ("scat()", f"c(p, rep(log(rev({_THETA})), each=length(p)))"),
    "beta": ("betar()", f"c(qlogis(p), rep(-log({_THETA}) / 2, length(p)))"),
}


def _scores(fit: bcv.SmoothGLMResult, test: pd.DataFrame) -> np.ndarray:
    state, y = fit._state, test.iloc[:, 0].to_numpy()
    y = pd.Index(state.family.levels).get_indexer(y).astype(float) if state.family.levels else y
    predictors = state.equation.predict_each(replay(state, test)[0])
    return state.family.losses(state.family.loss, y, predictors)


def _ours(case: Case, limit: float) -> dict[str, Any]:
    """Return the mean scores of the model and of constants alone, or why there are none."""
    warnings.simplefilter("ignore")
    bare = [f"{formula.split('~')[0]}~ 1" for formula in case.formula]
    scores, slowest = [], 0.0
    try:
        for train, test in case.folds:
            with time_limit(limit):
                start = time.perf_counter()
                fit = bcv.gam(case.formula, train, case.family)
                slowest = max(slowest, time.perf_counter() - start)
                # A Tweedie deviance is scored at the model's own power.
                null = bcv.gam(
                    bare,
                    train,
                    Tweedie(var_power=fit.family_params["power"])
                    if fit._state.family.is_glm
                    else case.family,
                )
                scores.append([_scores(fit, test), _scores(null, test)])
    except (Stall, Exception) as error:
        return {"failure": f"{type(error).__name__}: {error}"[:150]}
    ours, constants = np.concatenate(scores, axis=1).mean(axis=1)
    return {"ours": ours, "constants": constants, "seconds": slowest, "failure": ""}


def _jobs(case: Case, terms: list[Term]) -> list[Job]:
    family, predictors = IN_MGCV[case.family]
    jobs = []
    for train, test in case.folds:
        formula = formula_in_mgcv(terms, train)
        if len(case.formula) > 1:
            along = [Term("curve", terms[0].columns[:1])] * ("s(" in case.formula[1])
            scale = formula_in_mgcv(along, train).split("~")[1] if along else "1"
            formula = f"list({formula}, ~ {scale})"
        code = f"setTimeLimit(elapsed={R_SECONDS}); "
        code += f"fit <- gam({formula}, family={family}, data=rows, method='REML'); setTimeLimit()"
        code += f"; p <- predict(fit, frames$new, type='response'); {predictors}"
        jobs.append(Job(values_of(code), train, test))
    return jobs


def _mgcvs(case: Case, terms: list[Term]) -> float:
    if case.family not in IN_MGCV:
        return np.nan
    density, scores = find_density(case.family, ["scale"]), []
    for peer, (_, test) in zip(fit_r(_jobs(case, terms)), case.folds, strict=True):
        if not len(peer["eta"]):
            return np.nan
        predictors = list(peer["eta"].reshape(-1, len(test)))
        scores.append(density.losses(density.loss, test.iloc[:, 0].to_numpy(), predictors))
    return float(np.concatenate(scores).mean())


def further(draw: int = 0, only: str = "", rows: int = 500, limit: float = 20.0) -> None:
    """Give our score less the peer's, on tables of up to `rows` rows. A fit has `limit` seconds."""
    models = [
        (model, terms)
        for case, terms in cases_with_terms(draw, only)
        for model in further_models(case, terms)
        if len(case.frame) <= rows
    ]
    fit_r([job for model in models if model[0].family in IN_MGCV for job in _jobs(*model)])
    table = pd.DataFrame(Parallel(workers())(delayed(_ours)(case, limit) for case, _ in models))
    table[["table", "formula", "family"]] = pd.DataFrame([case[:3] for case, _ in models])
    table["mgcv"] = [_mgcvs(*model) for model in models]
    has_peer = table["family"].isin(list(IN_MGCV))
    table["behind"] = table["ours"] - table["mgcv"].where(has_peer, table["constants"])
    titles = "peer", "tables", "median", "worse by over 1", "better by over 1", "failures"
    print_row("family", *titles, header=True)
    for family, some in table.groupby("family"):
        behind, peer = some["behind"].dropna(), IN_MGCV.get(family, ["constants"])[0]
        counts = np.sum(behind > 1), np.sum(behind < -1), some["failure"].map(bool).sum()
        print_row(family, peer, len(some), f"{behind.median():.2f}", *counts)
    print("\nFailures, and the worst\n")
    print_row("table", "family", "formula", "behind by", "failure", header=True)
    for row in pd.concat(
        [table[table["failure"] != ""], table.nlargest(15, "behind")]
    ).itertuples():
        print_row(row.table, row.family, row.formula, f"{row.behind:.3g}", row.failure)


if __name__ == "__main__":
    run_parts(further)
