"""Cox's model beside R's coxph and survfit, whose output is in reference/survival.json."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv

R = json.loads((Path(__file__).parents[1] / "reference/survival.json").read_text())
ROWS = pd.DataFrame(R["rows"])


@pytest.fixture(params=R["fits"].values(), ids=R["fits"].keys(), scope="module")
def case(request):
    theirs = request.param

    def fit(**options):
        return bcv.gam(
            theirs["formula"], ROWS, weights="w" if theirs["weighted"] else None, **options
        )

    return fit, theirs


def test_estimates_and_residuals(case):
    fit, theirs = case[0](cov_type="model"), case[1]
    assert_allclose(fit.params, theirs["coef"], 1e-6)
    assert_allclose(fit.bse, theirs["se"], 1e-6)
    assert_allclose([-fit.null_deviance / 2, fit.llf], theirs["loglik"], 1e-8)
    assert fit.aic == pytest.approx(-2 * theirs["loglik"][1] + 2 * len(theirs["coef"]))
    assert_allclose(fit.resid_response, theirs["martingale"], atol=1e-6)
    assert_allclose(fit.resid_deviance, theirs["deviance"], atol=1e-6)
    assert theirs["concordance"] - 0.07 < fit.concordance <= theirs["concordance"]


def test_robust_errors(case):
    fit, theirs = case
    assert_allclose(fit(cov_type="HC0").bse, theirs["HC0"], 1e-6)
    assert_allclose(fit(groups="id").bse, theirs["cluster"], 1e-6)
    assert_allclose(fit().bse, theirs["HC0" if theirs["weighted"] else "se"], 1e-6)


def test_survival_curves(case):
    fit, theirs = case[0](cov_type="model"), case[1]
    ours = fit.predict_frame(ROWS[:3], "survival", times=theirs["times"])
    for name, key in (("estimate",) * 2, ("se", "se_curve"), ("lower",) * 2, ("upper",) * 2):
        assert_allclose(ours[name], theirs[key], 1e-6)
    wide = fit.predict(ROWS[:3], "survival", times=theirs["times"])
    assert list(wide) == theirs["times"] == list(ours["time"][:3])
    assert_allclose(wide.to_numpy().ravel(), theirs["estimate"], 1e-6)


def test_frailties():
    fit, theirs = bcv.gam("Surv(time, status) ~ x + trt + (1 | id)", ROWS), R["frailties"]
    assert fit.variance_components.item() == pytest.approx(theirs["variance"], rel=0.05)
    assert_allclose(fit.params, theirs["coef"], 0.01)
    assert_allclose(fit.bse, theirs["se"], 0.01)


def test_many_frailties_are_near_the_exact_fit(monkeypatch):
    formula = "Surv(time, status) ~ x + trt + (1 | id)"
    exact = bcv.gam(formula, ROWS)
    # These are found on first use, so they are read before the limits are lowered.
    errors, concordance, penalty = exact.bse, exact.concordance, exact.prediction_error().penalty
    theirs = exact.effect("time", at=[0.2, 1], type="survival")
    monkeypatch.setattr("bregmancv.survival.likelihood.DENSE_LEVELS", 10)
    monkeypatch.setattr("bregmancv.survival.baseline.DENSE_LEVELS", 4)
    sparse = bcv.gam(formula, ROWS)
    assert_allclose(sparse.params, exact.params, 0.03)
    assert_allclose(sparse.bse, errors, 0.03)
    assert sparse.concordance == pytest.approx(concordance, abs=0.01)
    assert sparse.prediction_error().penalty == pytest.approx(penalty, 0.15)
    ours = sparse.effect("time", at=[0.2, 1], type="survival")
    assert_allclose(ours, theirs, 0.05)


def test_no_covariates_give_the_nelson_aalen_curve():
    rows = pd.DataFrame({"time": [1, 2, 3, 4], "status": [1, 0, 1, 1]})
    found = bcv.gam("Surv(time, status) ~ 1", rows).predict_frame(rows[:1], "survival")
    assert list(found["time"]) == [1, 3, 4]
    assert_allclose(found["estimate"], np.exp(-np.cumsum([1 / 4, 1 / 2, 1])))
    assert_allclose(found["se"] / found["estimate"], np.sqrt(np.cumsum([1 / 16, 1 / 4, 1])))
