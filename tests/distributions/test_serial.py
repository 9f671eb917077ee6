"""Serial noise beside a scale formula, and under other densities. Series are simulated."""

import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import bregmancv as bcv

R = json.loads((Path(__file__).parents[1] / "reference" / "serial.json").read_text())
TABLES = {name: pd.DataFrame(columns) for name, columns in R["tables"].items()}
PANEL = TABLES["simulated"]


def normal_series(count, correlation, seed):
    shocks = np.random.default_rng(seed).normal(size=count + 200)
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks)[200:]


@cache
def trend(family):
    t, noise = np.arange(300), normal_series(300, 0.7, 3)
    noise = noise if family == "gaussian" else stats.t.ppf(stats.norm.cdf(noise), 4)
    rows = pd.DataFrame({"t": t, "truth": 2 * np.sin(t / 50), "u": np.cos(7 * t)})
    rows["y"] = rows.truth + 0.2 * np.exp(t / 200) * noise
    return rows, bcv.gam(["y ~ s(t) + s(u) + ar1(t)", "scale ~ s(t)"], rows, family)


@pytest.mark.parametrize("name", R["fits"])
def test_normal_series_equal_nlmes(name):
    case = R["fits"][name]
    fit = bcv.gam(case["formulas"], TABLES[case["table"]].sample(frac=1, random_state=0))
    size = np.size(case["params"])
    # The search for the correlation stops within 0.003 of its standard error.
    assert_allclose((fit.params.iloc[:size] - case["params"]) / case["bse"], 0, atol=5e-3)
    assert_allclose(fit.bse.iloc[:size], case["bse"], rtol=2e-3)
    assert fit.random_correlations.iloc[-1] == pytest.approx(case["correlation"], abs=1e-3)
    assert_allclose(np.sort(fit.predict(type="parameters")["scale"]), case["scales"], rtol=2e-3)
    # nlme has the observed information, which on 28 rows of the Nile is far from its mean.
    assert_allclose(fit.bse.iloc[size:], case["scale_bse"], rtol=0.12)
    if case["variance"]:
        assert fit.variance_components.iloc[0] == pytest.approx(case["variance"], rel=5e-3)
    else:
        # Ours is at the correlation and scales of REML, and so a little below the maximum.
        assert case["llf"] - 0.1 < fit.llf <= case["llf"] + 1e-6
        assert fit.aic == pytest.approx(-2 * fit.llf + 2 * (len(fit.params) + 1), abs=0.05)


@pytest.mark.parametrize("right", ["x", "x + (1 | id)"])
def test_a_constant_scale_changes_nothing(right):
    formula = f"y ~ {right} + ar1(t | id)"
    plain, joint = bcv.gam(formula, PANEL), bcv.gam([formula, "scale ~ 1"], PANEL)
    assert_allclose(joint.conf_int().iloc[:2], plain.conf_int(), atol=0.01 * plain.bse.min())
    assert_allclose(joint.random_correlations, plain.random_correlations, atol=1e-3)
    assert np.exp(2 * joint.params.iloc[2]) == pytest.approx(plain.scale, rel=3e-3)
    assert joint.llf == pytest.approx(plain.llf, abs=0.05)


@pytest.mark.parametrize("family", ["gaussian", "student_t"])
def test_curves_do_not_chase_the_noise(family):
    rows, fit = trend(family)
    band = fit.predict_frame(parameter="location")
    assert fit.leverage.sum() == pytest.approx(fit.edf) and fit.edf < 16
    assert rows.truth.between(band.lower, band.upper).mean() > 0.85
    assert fit.random_correlations.iloc[0] == pytest.approx(0.7, abs=0.1)
    assert fit.zscores().std() == pytest.approx(1, abs=0.1)
    constant = fit.test_terms().query("null == 'constant'").pvalue.to_numpy()
    assert list(constant < 0.01) == [True, False, True]


@pytest.mark.parametrize("family", ["gaussian", "student_t"])
def test_copies_and_plots(family, tmp_path):

    rows, fit = trend(family)
    copies = [pickle.loads(pickle.dumps(fit))]
    for data in (True, False):
        fit.save(tmp_path / "fit", data=data)
        copies.append(bcv.load(tmp_path / "fit"))
    for copy in copies:
        assert_allclose(copy.predict_frame(rows[::50]), fit.predict_frame(rows[::50]), rtol=1e-5)
        assert_allclose(copy.quantiles([0.9], rows[::50]), fit.quantiles([0.9], rows[::50]))
        assert_allclose([copy.aic, copy.deviance], [fit.aic, fit.deviance])
    figure = fit.plot_diagnostics()
    before, after = (ax.collections[0].get_segments()[0][1, 1] for ax in figure.axes[4:])
    assert before > 0.5 > 0.1 > abs(after)


def test_errors_of_a_t_allow_for_the_dependence():
    # A normal series' mean has (1 + r) / (1 - r) times the variance, and its scale that in r^2.
    rows = pd.DataFrame({"t": range(4000), "y": normal_series(4000, 0.8, 0)})
    fit = bcv.gam("y ~ 1 + ar1(t)", rows, "student_t")
    with pytest.warns(bcv.BregmanCVWarning, match="look dependent"):
        naive = bcv.gam("y ~ 1", rows, "student_t")
    assert (fit.bse / naive.bse).iloc[0] == pytest.approx(3, rel=0.1)
    assert (fit.bse / naive.bse).iloc[1] == pytest.approx((1.64 / 0.36) ** 0.5, rel=0.2)
    # Each estimate costs twice its variance, in units of what independent rows would give it.
    assert fit.prediction_error().penalty == pytest.approx(2 * (9 + 2 * 1.64 / 0.36), rel=0.3)


@pytest.mark.parametrize("kind", ["outliers", "skew"])
def test_a_t_describes_each_row_whatever_the_dependence(kind):
    noise, random = normal_series(2000, 0.9, 1), np.random.default_rng(2)
    spikes = (random.uniform(size=2000) < 0.03) * random.normal(0, 8, 2000)
    y = noise + spikes if kind == "outliers" else np.exp(noise / 2)
    fit = bcv.gam("y ~ 1 + ar1(t)", pd.DataFrame({"t": range(2000), "y": y}), "student_t")
    # From its own start, SciPy stops short of the maximum.
    df, centre, scale = stats.t.fit(y, 4, loc=np.median(y), scale=y.std())
    assert fit.params.iloc[0] == pytest.approx(centre, abs=fit.bse.iloc[0])
    assert np.exp(fit.params.iloc[1]) == pytest.approx(scale, rel=0.05)
    assert fit.family_params["df"] == pytest.approx(df, rel=0.2)
    assert fit.random_correlations.iloc[0] == pytest.approx(0.9, abs=0.04)


def test_a_t_converges_on_series_that_fan_out():
    random, t = np.random.default_rng(0), np.tile(np.arange(12), 40)
    y = 40 + random.normal(8, 3, 40).repeat(12) * t**2 / 6 + random.normal(size=480)
    rows = pd.DataFrame({"id": np.arange(40).repeat(12), "t": t, "y": y})
    assert bcv.gam("y ~ t + ar1(t | id)", rows, "student_t").converged


@pytest.mark.parametrize(
    ("family", "distribution", "truth"),
    [
        ("gamma", stats.gamma(4, scale=0.5), [np.log(2), np.log(0.5)]),
        ("beta", stats.beta(4, 12), [np.log(1 / 3), np.log(0.25)]),
        ("box_cox", stats.lognorm(0.3, scale=2), [np.log(2), np.log(0.3), 0.0]),
    ],
)
def test_other_densities(family, distribution, truth):
    y = distribution.ppf(stats.norm.cdf(normal_series(1000, 0.6, 4)))
    fit = bcv.gam(["y ~ 1 + ar1(t)", "scale ~ 1"], {"t": np.arange(1000), "y": y}, family)
    assert_allclose((fit.params - truth) / fit.bse, 0, atol=2.5)
    assert fit.random_correlations.iloc[0] == pytest.approx(0.6, abs=0.07)


def test_equations_have_no_likelihood():
    fit = trend("student_t")[1]
    assert np.isnan(fit.aic)
    with pytest.raises(bcv.BregmanCVError, match="no likelihood"):
        _ = fit.llf


@pytest.mark.parametrize(
    ("formulas", "family", "options", "message"),
    [
        (["y ~ x", "scale ~ ar1(t | id)"], None, {}, "first formula alone"),
        ("I(t % 3) ~ x + ar1(t | id)", "ordinal", {}, "continuous response.*Allow for"),
        (["t ~ x + ar1(t | id)", "zero ~ 1"], "poisson", {}, "Give it one formula"),
        ("y ~ x + ar1(t | id)", "student_t", {"weights": "w"}, r"offset\(-log\(w\) / 2\)"),
        ("y ~ x + ar1(t | id)", "student_t", {"groups": "id"}, "groups="),
        ("y ~ x + ar1(t | id)", "student_t", {"cov_type": "HC0"}, "HC0"),
    ],
)
def test_refusals(formulas, family, options, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        bcv.gam(formulas, PANEL, family, **options)


def test_a_t_keeps_a_quick_wave_in_independent_noise():
    t = np.arange(200)
    y = np.sin(t / 3) + np.random.default_rng(0).standard_t(4, 200) / 5
    fit = bcv.gam("y ~ s(t) + ar1(t)", {"t": t, "y": y}, "student_t")
    assert np.std(fit.fittedvalues - np.sin(t / 3)) < 0.15
