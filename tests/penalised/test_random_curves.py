"""Random curves, against dense algebra. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import approx_fprime

import bregmancv as bcv
from bregmancv.penalised.level_covariances import Covariances


def simulate(subjects=45, visits=12):
    random = np.random.default_rng(0)
    ids = np.arange(subjects).repeat(visits)
    t, (level, slope, wave) = random.random(len(ids)), random.normal(size=(3, subjects))[:, ids]
    own = 0.2 * level + 2 * slope * t + 0.5 * wave * np.sin(9 * t + ids)
    y = t + own + random.normal(0, 0.3, len(ids))
    return pd.DataFrame({"id": ids, "t": t, "y": y, "arm": np.where(ids % 2, "a", "b")})


DATA = simulate()
FIT = bcv.gam("y ~ t + arm + (s(t) | id)", DATA)


def test_the_fit_is_generalised_least_squares_at_a_maximum_of_the_restricted_likelihood():
    state, y = FIT._state, DATA.y.to_numpy()
    loads = np.column_stack([term.loads for term in state.problem.randoms])
    fixed = np.column_stack([np.ones(len(y)), DATA.t, DATA.arm == "b"])
    same = np.equal.outer(*[DATA.id.to_numpy()] * 2)

    def solved(level_covariance):
        inverse = np.linalg.inv(np.eye(len(y)) + loads @ level_covariance @ loads.T * same)
        information = fixed.T @ inverse @ fixed
        params = np.linalg.solve(information, fixed.T @ inverse @ y)
        residuals = inverse @ (y - fixed @ params)
        value = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
        return value + (len(y) - 3) * np.log(y @ residuals), params, information, y - residuals

    best, params, information, fitted = solved(state.estimates.level_covariance)
    assert_allclose(FIT.params, params, atol=1e-6)
    assert_allclose(FIT.fittedvalues, fitted, atol=1e-6)
    assert_allclose(FIT.bse**2, FIT.scale * np.diag(np.linalg.inv(information)), rtol=0.02)
    bare = Covariances.of(
        state.problem.randoms, state.problem.random_blocks, np.eye(loads.shape[1])
    )
    at = bare.matching(state.estimates.level_covariance)
    assert_allclose(at.matrix, state.estimates.level_covariance, atol=1e-4)
    steps = 0.05 * np.vstack([np.eye(len(at.parameters)), -np.eye(len(at.parameters))])
    assert min(solved(at.at(at.parameters + step).matrix)[0] for step in steps) > best - 5e-3
    numerical = approx_fprime(at.parameters, lambda one: at.at(one).matrix.ravel())
    assert_allclose(at.slopes.reshape(len(at.parameters), -1).T, numerical, atol=1e-4)


@pytest.mark.parametrize(
    "term", ["s(t, id, bs='fs')", "s(id, t, bs='fs', m=1)", "te(t, id, bs=c('cr', 're'))"]
)
def test_mgcvs_spellings_are_the_same_model(term, tmp_path):
    fit = bcv.gam(f"y ~ t + arm + {term}", DATA)
    assert list(fit.variance_components.index) == ["(s(t) | id)"]
    fit.save(tmp_path / "fit")
    assert_allclose(bcv.load(tmp_path / "fit").predict(DATA), FIT.fittedvalues)


def test_an_intercept_beside_them_is_dropped():
    with pytest.warns(bcv.BregmanCVWarning, match=r"Dropped \(1 \| id\)"):
        fit = bcv.gam("y ~ t + arm + s(id, bs='re', k=45) + s(t, id, bs='fs')", DATA)
    assert_allclose(fit.predict(DATA), FIT.fittedvalues)


def test_a_new_subject_has_the_shared_curve_and_a_spread_that_fans_out():
    new = pd.DataFrame({"t": [0.05, 0.95], "arm": "a"})
    found = FIT.predict_frame(new, interval="prediction")
    assert_allclose(found["estimate"], FIT.params["Intercept"] + FIT.params["t"] * new.t)
    spreads = np.sqrt(0.04 + 4 * new.t**2 + 0.125 + 0.09)
    assert_allclose(found["upper"] - found["estimate"], 1.96 * spreads, rtol=0.25)
    assert_allclose(FIT.predict(new.assign(id=3), exclude="(s(t) | id)"), found["estimate"])


def test_they_are_tested_against_random_intercepts_and_slopes():
    simpler = [bcv.gam(f"y ~ t + arm + ({effects} | id)", DATA) for effects in ("1", "t")]
    steps, whole = bcv.anova(*simpler, FIT), bcv.anova(simpler[0], FIT)
    assert steps["pvalue"].max() < 1e-10
    assert steps["statistic"].sum() == pytest.approx(whole["statistic"].item(), abs=0.05)


def test_each_level_of_a_by_has_its_own_variance():
    data = DATA.assign(y=DATA.y * np.where(DATA.arm == "a", 1, 0.3))
    variances = bcv.gam("y ~ t * arm + (s(t, by=arm) | id)", data).variance_components
    assert list(variances.index) == ["(s(t, by=arm)[a] | id)", "(s(t, by=arm)[b] | id)"]
    assert variances.iloc[0] > 4 * variances.iloc[1]


def test_a_cycle_joins_its_ends_in_every_subject():
    fit = bcv.gam("y ~ (s(t, period=1) | id)", DATA)
    assert_allclose(*(fit.predict({"t": t, "id": range(45)}) for t in (0.0, 1.0)))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(arm + s(t) | id)", "stands alone"),
        ("(s(t) || id)", "stands alone"),
        ("(s(arm) | id)", "which 'arm' is not"),
        ("(s(t, fx=TRUE) | id)", "no fx="),
        ("s(t, y, bs='fs')", "needs a grouping"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        bcv.gam(f"y ~ {terms}", DATA)


def test_a_wild_trial_in_the_search_for_the_variances_is_only_rejected(monkeypatch):
    data = simulate(12, 8)
    data["y"] = np.random.default_rng(1).poisson(np.exp(6 + data.y / 2))
    expected, search = bcv.gam("y ~ t + (s(t) | id)", data, "poisson").params, optimize.minimize

    def straying(objective, start, **options):
        assert objective(start + 1e3 * (np.arange(len(start)) > 1))[0] > objective(start)[0]
        return search(objective, start, **options)

    monkeypatch.setattr(optimize, "minimize", straying)
    assert_allclose(bcv.gam("y ~ t + (s(t) | id)", data, "poisson").params, expected, atol=1e-3)
