"""With no smooth term, fits equal those of R and of statsmodels."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.othermod.betareg import BetaModel

import bregmancv as bcv

R = json.loads((Path(__file__).parents[1] / "reference/distributions.json").read_text())
DATA = pd.DataFrame(R["data"])
X, Z = (sm.add_constant(DATA[[name]]) for name in "xz")


@pytest.mark.parametrize("case", R["fits"], ids=lambda case: case["formulas"][0])
def test_fits_equal_rs(case):
    fit = bcv.gam(case["formulas"], DATA, case["family"], weights=case["weights"])
    assert fit.llf == pytest.approx(case["llf"], abs=1e-5)
    assert fit.edf == pytest.approx(len(case["params"]))
    assert_allclose(fit.params, case["params"], atol=2e-5)
    # R differences the likelihood or its score.
    assert_allclose(fit.bse, case["bse"], rtol=1e-3)
    if "means" in case:
        assert_allclose(fit.predict(DATA[:3]), case["means"], rtol=1e-5)
    else:
        assert_allclose(fit.predict(DATA[:3], "parameters")["scale"], case["scales"], rtol=1e-4)
        assert_allclose(fit.quantiles(0.9, DATA[:3])[0.9], case["upper"], rtol=1e-4)


@pytest.mark.parametrize("cov_type", ["model", "HC0"])
def test_multinomial_equals_statsmodels(cov_type):
    fit = bcv.gam("grade ~ x", DATA, "multinomial", cov_type=cov_type)
    peer = sm.MNLogit(DATA["grade"], X).fit(disp=0)
    scores, bread = peer.model.score_obs(peer.params.to_numpy()), peer.cov_params().to_numpy()
    covariance = bread if cov_type == "model" else bread @ scores.T @ scores @ bread
    assert list(fit.params.index[:2]) == ["2: Intercept", "2: x"]
    assert_allclose(fit.params, np.ravel(peer.params.T), rtol=1e-6)
    assert_allclose(fit.cov_params(), covariance, atol=1e-8)
    assert (fit.llf, -fit.null_deviance / 2) == pytest.approx((peer.llf, peer.llnull), abs=1e-4)
    change = fit.contrast({"x": 0.3001}, {"x": 0.3}, type="response")
    slopes = peer.get_margeff(at="mean", atexog={1: 0.3})
    assert_allclose(change["estimate"] * 1e4, slopes.margeff[0], atol=1e-4)
    if cov_type == "model":
        assert_allclose(change["se"] * 1e4, slopes.margeff_se[0], rtol=1e-3)


def test_beta_equals_statsmodels():
    data = DATA.assign(y=DATA["GA"] / (3 + DATA["GA"]))
    fit = bcv.gam(["y ~ x", "scale ~ z"], data, "beta")
    peer, units = BetaModel(data["y"], X, Z).fit(method="newton", disp=0), [1, 1, -0.5, -0.5]
    assert fit.llf == pytest.approx(peer.llf)
    assert_allclose(fit.params, peer.params * units, rtol=1e-6)
    assert_allclose(fit.bse, peer.bse * np.abs(units), rtol=1e-6)


def test_clustered_errors_are_the_sandwich_of_statsmodels_scores():
    groups = np.arange(200) // 5
    fit = bcv.gam(["counts ~ x", "zero ~ z"], DATA, "poisson", groups=groups)
    model, order = sm.ZeroInflatedPoisson(DATA["counts"], X, Z), [2, 3, 0, 1]
    values = fit.params.to_numpy()[order]
    bread = np.linalg.inv(sm.tools.numdiff.approx_hess(values, model.loglike))
    sums = pd.DataFrame(model.score_obs(values)).groupby(groups).sum().to_numpy()
    # The rescaled sandwich, which saved fits keep. CR2 is checked with the other clustered errors.
    fit = bcv.SmoothGLMResult(replace(fit._state, bias_reduced=False))
    expected = bread @ sums.T @ sums @ bread * 40 / 39 * 199 / 196
    assert_allclose(fit.bse.to_numpy()[order], np.sqrt(np.diag(expected)), rtol=1e-4)


@pytest.mark.parametrize(
    ("response", "family", "frozen"),
    [
        ("NO", "gaussian", lambda m, s: stats.norm(m, np.sqrt(s))),
        ("GA", "gamma", lambda m, s: stats.gamma(1 / s, scale=m * s)),
        ("GA", "inverse_gaussian", lambda m, s: stats.invgauss(m * s, scale=1 / s)),
    ],
)
def test_one_predictor_families_divide_the_dispersion_by_the_weight(response, family, frozen):
    fit = bcv.smooth_glm(f"{response} ~ x", DATA, family, weights="w")
    own = frozen(fit.fittedvalues, fit.scale / DATA["w"])
    assert_allclose(fit.quantiles([0.1], DATA)[0.1], own.ppf(0.1))
    assert_allclose(fit.zscores(DATA), stats.norm.ppf(own.cdf(DATA[response])), atol=1e-8)
    kinds = {"gaussian": sm.families.Gaussian, "gamma": sm.families.Gamma}
    link = sm.families.links.Identity() if family == "gaussian" else sm.families.links.Log()
    kind = kinds.get(family, sm.families.InverseGaussian)(link)
    assert fit.llf == pytest.approx(
        sm.GLM(DATA[response], X, kind, var_weights=DATA["w"]).fit().llf
    )


def test_binomial_quantiles_are_shares_of_the_trials():
    data = DATA.assign(n=DATA["NBI"] + DATA["w"] + 3)
    fit = bcv.gam("cbind(NBI, n - NBI) ~ x", data, "binomial")
    expected = stats.binom(data["n"], fit.fittedvalues).ppf(0.8) / data["n"]
    assert_allclose(fit.quantiles(0.8, data[["x", "n"]])[0.8], expected)


@pytest.mark.parametrize("dispersion", [2.0, 0.002])
def test_tweedie_quantiles_match_draws(dispersion):
    from bregmancv.families.conditional import CompoundPoisson

    generator, rate = np.random.default_rng(0), 1.5**0.6 / (0.6 * dispersion)
    draws = generator.gamma(1.5 * generator.poisson(rate, 200_000), 1 / rate)
    own, chances = CompoundPoisson(np.full(3, 1.5), dispersion, 1.4), np.array([0.05, 0.5, 0.95])
    assert_allclose(own.ppf(chances), np.quantile(draws, chances), rtol=0.03 * dispersion**0.5)
