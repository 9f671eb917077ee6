"""Average marginal effects, against statsmodels, closed forms and differences of predictions."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import bregmancv as bcv


@pytest.fixture(scope="module")
def data():
    rng, rows = np.random.default_rng(5), 300
    x, z, g = rng.normal(size=rows), rng.lognormal(size=rows), np.arange(rows) % 15
    frame = pd.DataFrame({"x": x, "z": z, "g": g, "t": np.arange(rows), "big": 1e9 + 1e3 * x})
    frame["f"], frame["d"] = rng.choice(["a", "b", "c"], rows), rng.random(rows) < 0.5
    frame["k"] = rng.integers(0, 6, rows)
    frame["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame["k"] * 7, "D")
    eta = 0.6 * x + 0.3 * np.log(z) + 0.5 * frame["d"]
    frame["y"] = (
        eta + rng.normal(size=15)[g] + x * rng.normal(0, 0.4, 15)[g] + rng.normal(size=rows)
    )
    frame["yes"], frame["n"] = rng.binomial(1, expit(eta)), rng.poisson(np.exp(eta))
    frame["grade"] = np.digitize(eta + rng.logistic(size=rows), [0, 1])
    frame["time"], frame["event"] = rng.exponential(np.exp(-eta)), rng.random(rows) < 0.8
    return frame


def moved(predict, data, name, step=1e-4):
    up, down = (predict(data.assign(**{name: data[name] + h})) for h in (step, -step))
    return np.mean(np.asarray(up - down), axis=0) / (2 * step)


@pytest.mark.parametrize(
    ("response", "peer", "options"),
    [
        ("yes", smf.logit, {"family": "binomial"}),
        ("n", smf.poisson, {"family": "poisson"}),
        ("yes", smf.logit, {"family": "binomial", "cov_type": "HC0"}),
    ],
)
@pytest.mark.parametrize("fitter", [bcv.gam, bcv.smooth_glm])
def test_without_curves_it_is_get_margeff(data, fitter, response, peer, options):
    formula = f"{response} ~ d + x + z"
    theirs = peer(formula, data).fit(disp=0, cov_type=options.get("cov_type", "nonrobust"))
    theirs, fit = theirs.get_margeff(dummy=True), fitter(formula, data, **options)
    ours = pd.concat([fit.slopes(name) for name in ("d", "x", "z")])
    assert_allclose(ours["estimate"], theirs.margeff, rtol=1e-5)
    assert_allclose(ours["se"], theirs.margeff_se, rtol=1e-5)
    assert_allclose(ours["pvalue"], theirs.pvalues, rtol=1e-3)


def test_multinomial_is_get_margeff(data):
    theirs = smf.mnlogit("grade ~ x + z", data).fit(disp=0).get_margeff()
    ours = bcv.gam("grade ~ x + z", data, "multinomial").slopes("x")
    assert_allclose(ours["estimate"], theirs.margeff[0], rtol=1e-3)
    assert_allclose(ours["se"], theirs.margeff_se[0], rtol=1e-3)


def test_it_passes_through_transforms_and_interactions(data):
    fit = bcv.gam("y ~ x * d + I(x ** 2) + log(z)", data)
    b = fit.params
    assert_allclose(fit.slopes("z")["estimate"], b["log(z)"] * (1 / data["z"]).mean(), rtol=1e-6)
    found = fit.slopes("x", by="d", along="x", at=[-1, 1])
    square, cross = (b[b.index.str.contains(mark)].item() for mark in ("I\\(", ":"))
    assert list(found.columns) == ["x", "d", "estimate", "se", "lower", "upper", "pvalue"]
    assert_allclose(found["estimate"], b["x"] + 2 * square * found["x"] + cross * found["d"])


@pytest.mark.parametrize(
    ("fitter", "formula", "family"),
    [
        (bcv.smooth_glm, "yes ~ s(x)", "binomial"),
        (bcv.smooth_glm, "n ~ vc(x, d) + s(k)", "poisson"),
        (bcv.gam, "n ~ te(x, k) + bs(x, df=4):d", "poisson"),
        (bcv.gam, "y ~ s(x, period=2) + ns(x, df=3)", "gaussian"),
        (bcv.gam, ["n ~ s(x)", "zero ~ x"], "poisson"),
        (bcv.gam, "grade ~ s(x)", "ordinal"),
        (bcv.gam, "Surv(time, event) ~ s(x) + d", None),
    ],
)
def test_it_is_the_slope_of_predict(data, fitter, formula, family):
    with warnings.catch_warnings(action="ignore", category=bcv.BregmanCVWarning):
        fit = fitter(formula, data, family)
    found = fit.slopes("x")
    with warnings.catch_warnings(action="ignore", category=bcv.BregmanCVWarning):
        assert_allclose(found["estimate"], moved(fit.predict, data, "x"), rtol=1e-3)
    assert (found["se"] > 0).all()


@pytest.mark.parametrize("noise", ["(1 | g)", "(x | g)", "ar1(t)"])
def test_in_a_linear_mixed_model_it_is_the_summary(data, noise):
    fit = bcv.gam(f"y ~ x + d + {noise}", data)
    wanted = [fit.params["x"], fit.bse["x"], *fit.conf_int().loc["x"], fit.pvalues["x"]]
    assert_allclose(fit.slopes("x").iloc[0], wanted, rtol=1e-6)


def test_with_a_link_it_is_the_slope_of_the_population_mean(data):
    fit = bcv.gam("I(y > 0) ~ x + (1 | g)", data, "binomial")
    gap = fit.contrast({"x": 0.501}, {"x": 0.499}, type="response")[["estimate", "se"]] / 0.002
    assert_allclose(fit.slopes("x", at={"x": 0.5})[["estimate", "se"]], gap, rtol=1e-4)


def test_units_dates_and_factors(data):
    by_x, by_big = (bcv.gam(f"y ~ s({v})", data).slopes(v) for v in ("x", "big"))
    assert_allclose(1e3 * by_big[["estimate", "se"]], by_x[["estimate", "se"]], rtol=1e-3)
    by_k, by_day = (bcv.gam(f"y ~ s({v})", data).slopes(v) for v in ("k", "day"))
    assert_allclose(7 * by_day[["estimate", "se"]], by_k[["estimate", "se"]], rtol=1e-3)
    fit = bcv.gam("y ~ f + x", data)
    found = fit.slopes("f")
    assert list(found["f"]) == ["b", "c"]
    assert_allclose(found["estimate"], fit.params.iloc[1:3])


def test_a_column_with_gaps_that_the_formula_fills(data):
    fit = bcv.gam("y ~ k.fillna(0)", gappy := data.assign(k=data["k"].where(data["d"])))
    assert_allclose(fit.slopes("k")["estimate"], fit.params.iloc[1] * gappy["k"].notna().mean())


def test_a_parameter(data):
    fit = bcv.gam(["y ~ x", "scale ~ x"], data)
    found = fit.slopes("x", parameter="scale", type="link")
    assert_allclose(found.iloc[0, :2], [fit.params["scale: x"], fit.bse["scale: x"]], rtol=1e-6)


def test_survival(data):
    fit = bcv.gam("Surv(time, event) ~ x + d", data)
    assert_allclose(fit.slopes("x", type="link").iloc[0, :2], [fit.params["x"], fit.bse["x"]])
    found = fit.slopes("x", along="time", at=[0.5, 1], type="survival")
    wanted = moved(lambda new: fit.predict(new, "survival", times=[0.5, 1]), data, "x")
    assert_allclose(found["estimate"], wanted, rtol=1e-5)
    varying = bcv.gam("Surv(time, event) ~ vc(time, x)", data)
    found, curve = varying.slopes("x", along="time", at=[0.5], type="link"), varying.curves([0.5])
    assert_allclose(found[["estimate", "se"]], curve[["estimate", "se"]], rtol=1e-5)
    for variable, message in (("x", "changes with time"), ("time", "is the outcome")):
        with pytest.raises(bcv.BregmanCVError, match=message):
            varying.slopes(variable)


@pytest.mark.parametrize(
    ("terms", "arguments", "message"),
    [
        ("k + I(k > 2)", {"variable": "k"}, "jumps"),
        ("k + I(k > 0)", {"variable": "k"}, "jumps"),
        ("I(x > 0)", {"variable": "x"}, "jumps"),
        ("cut(x, 3)", {"variable": "x"}, "jumps"),
        ("sqrt(k)", {"variable": "k"}, "no slope"),
        ("f", {"variable": "f", "by": "f"}, "is a factor"),
        ("x", {"variable": "z"}, "not a column that the model reads"),
        ("x", {"variable": "x", "type": "ratio"}, "type"),
        ("x", {"variable": "x", "at": [1]}, "at gives the values of along"),
    ],
)
def test_refusals(data, terms, arguments, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        bcv.gam(f"y ~ {terms}", data).slopes(**arguments)


def test_a_change_of_the_clocks_is_a_jump(data):
    hours = data.assign(t=pd.date_range("2020-03-22", periods=300, freq="h", tz="Europe/Paris"))
    fit = bcv.gam("y ~ s(t, period='day')", hours)
    with pytest.raises(bcv.BregmanCVError, match="change of the clocks"):
        fit.slopes("t")
    assert fit.slopes("t", at={"t": hours["t"][5]})["se"].item() > 0


def test_it_needs_the_rows(data, tmp_path):
    bcv.gam("y ~ x", data).save(tmp_path / "fit", data=False)
    with pytest.raises(bcv.BregmanCVError, match="saved without"):
        bcv.load(tmp_path / "fit").slopes("x")


def test_the_plot_shows_the_table(data):
    fit = bcv.gam("yes ~ s(x) + d", data, "binomial")
    (ax,) = fit.plot_slopes("x", along="x").axes
    assert_allclose(ax.lines[0].get_ydata(), fit.slopes("x", along="x")["estimate"])
    assert "change in probability" in ax.get_ylabel()
