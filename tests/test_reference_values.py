"""Published values, R's locfit and statsmodels' GLM."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import bregmancv as bcv
from tests.reference import dense

LOCFIT = json.loads((Path(__file__).parent / "reference" / "locfit.json").read_text())["cases"]


@pytest.fixture(scope="module")
def bank(real_data):
    return bcv.datasets.load_bank(real_data("bank.csv"))


def test_the_bank_rows(bank):
    grades = bcv.smooth_glm("Salary ~ C(JobGrade)", bank)
    assert grades.nobs == 199
    assert round(100 * (1 - grades.deviance / grades.null_deviance), 2) == 77.29


def test_the_bank_fit(bank):
    fit = bcv.smooth_glm("jobgrade4 ~ vc(age, female + workexp)", bank, "binomial", bandwidth=16.9)
    scores = {
        "acv": 203.58782,
        "ecv": 204.49028,
        "lb": 196.20524,
        "hybrid": 199.85895,
        "hybrid_ecv": 200.68237,
        "loo": 204.42969,
    }
    assert {name: round(fit.prediction_error(name).total, 5) for name in scores} == scores
    assert (round(fit.deviance, 5), round(fit.edf, 5)) == (184.90197, 8.80473)
    # The value of female at 30 is -2.90922645, which some tables round up.
    expected = {
        "Intercept": [(-2.396689, 0.880272), (-1.297751, 0.650826), (-1.479937, 0.878849)],
        "female": [(-2.909226, 0.959976), (-2.287331, 0.488068), (-2.146866, 0.592180)],
        "workexp": [(0.310562, 0.136453), (0.189494, 0.057433), (0.143506, 0.049822)],
    }
    curves = fit.curves([30, 40, 50]).set_index("term")
    for term, values in expected.items():
        assert_allclose(curves.loc[term, ["estimate", "se"]], values, rtol=0, atol=5e-7)
    columns = np.column_stack([np.ones(len(bank)), bank.female, bank.workexp])
    local = dense.local_fit(bank.age, columns, bank.jobgrade4, 30, 16.9, family="binomial")
    assert_allclose(fit.curves(30)["estimate"], local.coefficients[:3], rtol=0, atol=1e-8)


def test_the_default_bank_analysis(bank):
    fit = bcv.smooth_glm("jobgrade4 ~ vc(age, female + decorrelate(workexp))", bank, "binomial")
    assert 16.0 < fit.bandwidth < 17.8
    assert (fit.curves().query("term == 'female'")["estimate"] < 0).all()
    assert bcv.smooth_glm("jobgrade4 ~ vc(age, female)", bank, "binomial").converged


def test_the_bank_bandwidths_with_decorrelation(bank):
    assert bcv.smooth_glm("workexp ~ s(age)", bank).bandwidth == pytest.approx(23, rel=0.05)
    formula = "jobgrade4 ~ vc(age, female + decorrelate(workexp, bandwidth=23))"
    fit = bcv.smooth_glm(formula, bank, "binomial", bandwidth=np.arange(160, 180) / 10)
    assert fit.bandwidth == 16.8


def test_separated_bank_windows_do_not_win(bank):
    formula = "jobgrade4 ~ vc(age, female + decorrelate(workexp))"
    fit = bcv.smooth_glm(formula, bank, "binomial", bandwidth=[6, 16.9])
    assert fit.bandwidth == 16.9
    assert round(fit.prediction_error().total, 1) == 198.9


def test_the_semiparametric_heart_fit(real_data):
    heart = pd.read_csv(real_data("saheart.csv"))
    fit = bcv.smooth_glm("chd ~ vc(age, famhist) + ldl + tobacco", heart, "binomial")
    glm = bcv.smooth_glm("chd ~ age * famhist + ldl + tobacco", heart, "binomial")
    assert list(fit.params.index) == ["ldl", "tobacco"]
    assert_allclose(fit.params, glm.params[fit.params.index], rtol=0.1)
    assert_allclose(fit.bse, glm.bse[fit.params.index], rtol=0.1)


def test_the_heart_fit(real_data):
    heart = pd.read_csv(real_data("saheart.csv"))
    fit = bcv.smooth_glm("chd ~ s(age)", heart, "binomial", bandwidth=12)
    assert (round(fit.deviance, 4), round(fit.edf, 5)) == (520.1192, 4.59718)
    expected = [(-3.00062, 0.54308), (-0.81544, 0.16494), (0.18904, 0.17745)]
    assert_allclose(fit.curves([20, 40, 60])[["estimate", "se"]], expected, rtol=0, atol=5e-6)


@pytest.mark.parametrize("case", LOCFIT, ids=lambda case: case["name"])
def test_locfit(case):
    data = {"weights": [1.0] * len(case["se"]), "offset": [0.0] * len(case["se"]), **case["data"]}
    names = ("family", "link", "kernel", "degree", "bandwidth", "span")
    options = {name: case[name] for name in names}
    fit = bcv.smooth_glm("y ~ s(u) + offset(offset)", data, weights="weights", **options)
    assert_allclose(fit.linear_predictor, case["linear_predictor"], rtol=0, atol=5e-6)
    leverage, se, scale = case["leverage"], case["se"], case["residual_variance"]
    if case["family"] == "gamma":
        # locfit uses the observed information, and we the expected.
        rows = dense.smooth(
            data["u"], None, data["y"], case["bandwidth"], case["degree"], family="gamma"
        )
        scale = rows.pearson / (fit.nobs - 2 * rows.df1 + rows.df2)
        leverage, se = rows.leverage, rows.se * np.sqrt(scale)
    assert_allclose(fit.leverage, leverage, rtol=3e-6)
    assert_allclose(fit.predict_frame(type="link")["se"], se, rtol=3e-6)
    assert fit.scale == pytest.approx(scale, rel=1e-6)


THEIR_FAMILIES = {
    "gaussian": (families.Gaussian, ("identity", "log", "inverse", "sqrt")),
    "binomial": (families.Binomial, ("logit", "probit", "cloglog", "log", "identity")),
    "quasibinomial": (families.Binomial, ("probit",)),
    "poisson": (families.Poisson, ("log", "identity", "sqrt", "inverse")),
    "quasipoisson": (families.Poisson, ("log",)),
    "gamma": (families.Gamma, ("log", "inverse", "identity")),
    "inverse_gaussian": (families.InverseGaussian, ("log", "inverse", "identity")),
}
THEIR_LINKS = {
    "identity": links.Identity,
    "log": links.Log,
    "logit": links.Logit,
    "probit": links.Probit,
    "cloglog": links.CLogLog,
    "inverse": links.InversePower,
    "sqrt": links.Sqrt,
}
# The same model as a GLM, as one smooth term, and as a semiparametric and an additive model.
GLOBAL_FORMULAS = ("u + x", "s(u) + x", "vc(o, x, degree=0) + u", "s(u) + s(x)")


def glm_sample(proportions):
    random = np.random.default_rng(2)
    u, x, offset = random.uniform(size=(3, 80))
    mean, weights = 0.25 + 0.2 * u + 0.1 * x, random.integers(2, 7, 80)
    y = random.binomial(weights, mean) / weights if proportions else 1 + random.poisson(9 * mean)
    return pd.DataFrame({"y": y, "u": u, "x": x, "o": 0.02 * offset, "w": weights})


def their_glm(data, family, columns, scale):
    design = sm.add_constant(data[columns].to_numpy())
    model = sm.GLM(data.y, design, family, offset=data.o, var_weights=data.w)
    return model.fit(tol=1e-12, tol_criterion="params", scale=scale)


def assert_is_glm(data, ours, theirs, scale=None):
    data = data.assign(ux=data.u * data.x)
    for terms in (*GLOBAL_FORMULAS, "vc(u, x)"):
        glm = their_glm(
            data, theirs, ["u", "x", "ux"] if terms == "vc(u, x)" else ["u", "x"], scale
        )
        fit = bcv.smooth_glm(
            f"y ~ {terms} + offset(o)", data, weights="w", bandwidth=np.inf, **ours
        )
        found = fit.predict_frame()
        errors = glm.get_prediction(glm.model.exog, offset=data.o).se_mean
        assert_allclose(found["estimate"], glm.fittedvalues, rtol=1e-6, err_msg=terms)
        assert_allclose(found["se"], errors, rtol=1e-5, err_msg=terms)
        totals = [glm.deviance, glm.scale, len(glm.params), glm.null_deviance]
        assert_allclose([fit.deviance, fit.scale, fit.edf, fit.null_deviance], totals, rtol=1e-5)
        for name in {"u", "x"} & set(fit.params.index):
            place = 1 + "ux".index(name)
            expected = [glm.params.iloc[place], glm.bse.iloc[place]]
            assert_allclose([fit.params[name], fit.bse[name]], expected, rtol=1e-5, err_msg=terms)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("family", "link"),
    [(name, link) for name, (_, some) in THEIR_FAMILIES.items() for link in some],
)
def test_an_infinite_bandwidth_is_the_glm(family, link):
    theirs = THEIR_FAMILIES[family][0](THEIR_LINKS[link](), check_link=False)
    scale = "X2" if family.startswith("quasi") else None
    assert_is_glm(glm_sample("binomial" in family), {"family": family, "link": link}, theirs, scale)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    "family",
    [
        families.NegativeBinomial(alpha=0.4),
        families.Tweedie(var_power=1.5),
        families.Gamma(),
        families.InverseGaussian(),
        families.Binomial(links.LogLog()),
        families.Binomial(links.Cauchy()),
    ],
    ids=lambda family: f"{type(family).__name__}-{type(family.link).__name__}",
)
def test_statsmodels_family_objects(family):
    assert_is_glm(glm_sample(isinstance(family, families.Binomial)), {"family": family}, family)


def test_successes_and_failures():
    data = glm_sample(True).assign(yes=lambda d: (d.y * d.w).round(), no=lambda d: d.w - d.yes)
    fit = bcv.smooth_glm("cbind(yes, no) ~ u + x", data, "binomial")
    glm = sm.GLM(data[["yes", "no"]], sm.add_constant(data[["u", "x"]]), families.Binomial())
    expected = glm.fit(tol=1e-12)
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], rtol=1e-6)
    assert_allclose([fit.deviance, fit.aic], [expected.deviance, expected.aic], rtol=1e-8)
