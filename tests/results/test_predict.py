import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import bregmancv as bcv
from tests.results.samples.make_samples import simulate

MODELS = {
    "glm": ("n ~ u + scale(x) + g + offset(log(w))", {}),
    "plain": ("n ~ vc(u, decorrelate(x) + g) + offset(log(w))", {"bandwidth": 2}),
    "semiparametric": ("n ~ s(u) + poly(x, 2) + g + offset(log(w))", {"span": 0.6}),
    "additive": ("n ~ s(u) + s(center(x)) + g + offset(log(w))", {"bandwidth": 1}),
    "accurate": ("n ~ vc(u, x) + g + offset(log(w))", {"preset": "accurate", "bandwidth": [1, 3]}),
}


@pytest.fixture(scope="module", params=MODELS)
def fit(request):
    formula, options = MODELS[request.param]
    return bcv.smooth_glm(formula, simulate(), "poisson", **options)


def test_each_row_gets_its_value_in_order_without_a_response(fit, data):
    rows = [50, 3, 3, 17]
    new = data[["g", "w", "x", "u"]].iloc[rows].set_axis([9, 9, 0, 4])
    found = fit.predict(new)
    assert list(found.index) == [9, 9, 0, 4]
    # Transforms learnt again from four rows would give other values.
    assert_allclose(found, fit.fittedvalues.iloc[rows], rtol=1e-6)
    assert_allclose(fit.predict(new, type="link"), np.log(found))
    assert_allclose(fit.predict_frame(new), fit.predict_frame().iloc[rows], rtol=1e-6)
    assert_allclose(fit.predict(pl.DataFrame(new.to_dict("list"))), found)
    assert_allclose(fit.predict(new.iloc[0].to_dict()), found.iloc[0])


def test_only_a_missing_input_gives_nan(fit, data):
    new = data[:6].astype({"w": float})
    for row, name in enumerate(["u", "x", "g", "w", "n", "y"]):
        new.loc[f"row {row}", name] = None
    assert fit.predict_frame(new).isna().sum(axis=1).tolist() == [4, 4, 4, 4, 0, 0]
    assert_allclose(fit.predict(new)[4:], fit.fittedvalues[4:6], rtol=1e-6)
    assert fit.predict(new[:2]).isna().tolist() == [True, True] and fit.predict(new[:0]).empty


def test_the_offset_is_the_new_rows_own(fit, data):
    assert_allclose(fit.predict(data.assign(w=3 * data["w"])), 3 * fit.predict(data))


def test_bad_input_is_named(fit, data):
    with pytest.raises(bcv.BregmanCVError, match="'zebra'"):
        fit.predict(data.assign(g="zebra"))
    with pytest.raises(bcv.BregmanCVError, match="no column 'x'"):
        fit.predict(data.drop(columns="x"))
    with pytest.raises(bcv.BregmanCVError, match="'response', 'link'"):
        fit.predict(type="term")
    with pytest.raises(bcv.BregmanCVError, match="level=95"):
        fit.predict_frame(level=95)


@pytest.mark.parametrize(("end", "way"), [("min", -1), ("max", 1)])
def test_beyond_the_range_the_boundary_fit_is_extended_with_a_warning(end, way, data):
    fit, edge = bcv.smooth_glm("y ~ s(u)", data, bandwidth=1), data["u"].agg(end)
    level, slope = (fit.curves(edge, deriv=deriv)["estimate"].item() for deriv in (0, 1))
    steps = way * np.array([0, 0.5, 40])
    with pytest.warns(bcv.BregmanCVWarning, match="2 of the values of 'u' lie outside") as caught:
        found = fit.predict_frame({"u": edge + steps})
    assert_allclose(found["estimate"], level + slope * steps)
    assert found["se"].is_monotonic_increasing and caught[0].filename == __file__


def test_dates_are_read_in_any_zone(data):
    fit = bcv.smooth_glm("y ~ s(zoned)", data, bandwidth="20D")
    assert_allclose(fit.predict({"zoned": data["zoned"].dt.tz_convert("UTC")}), fit.fittedvalues)
    with pytest.warns(bcv.BregmanCVWarning, match="range, 2021-03-01"):
        fit.predict({"zoned": pd.Timestamp("2022-01-01", tz="UTC")})


def test_a_glms_intervals_are_those_of_statsmodels(data):
    theirs = smf.glm("n ~ x + g", data, family=sm.families.Poisson()).fit()
    found = bcv.smooth_glm("n ~ x + g", data, "poisson").predict_frame(data[:5], level=0.9)
    assert_allclose(found, theirs.get_prediction(data[:5]).summary_frame(alpha=0.1), rtol=1e-5)


def test_a_linear_models_prediction_intervals_are_nearly_the_textbooks():
    random = np.random.default_rng(0)
    x = random.normal(size=20_000)
    data, new = pd.DataFrame({"x": x, "y": random.normal(x)}), pd.DataFrame({"x": [0, 3, 150]})
    theirs = smf.ols("y ~ x", data).fit().get_prediction(new)
    found = bcv.smooth_glm("y ~ x", data).predict_frame(new, level=0.9, interval="prediction")
    assert_allclose(found["se"], theirs.se_obs)
    assert_allclose(found[["lower", "upper"]], theirs.conf_int(obs=True, alpha=0.1), atol=0.04)


def test_prediction_intervals_follow_skewed_noise():
    random = np.random.default_rng(0)
    x, at = random.random(20_000), np.array([0.2, 0.8])
    fit = bcv.smooth_glm("y ~ s(x)", {"x": x, "y": random.exponential(np.exp(2 * x))}, "gamma")
    found = fit.predict_frame({"x": at}, level=0.9, interval="prediction")
    truth = np.outer(np.exp(2 * at), stats.expon.ppf([0.05, 0.95]))
    assert_allclose(found[["lower", "upper"]], truth, rtol=0.08)


def test_prediction_intervals_of_counts_are_the_fitted_quantiles():
    random = np.random.default_rng(0)
    x = random.random(20_000)
    counts = random.poisson(random.gamma(3, np.exp(1 + x) / 3))
    fit = bcv.smooth_glm("y ~ x", {"x": x, "y": counts}, "negative_binomial")
    found, theta = fit.predict_frame({"x": [0.1, 0.9]}, interval="prediction"), fit.family_params
    fitted = stats.nbinom(theta["theta"], 1 / (1 + found[["estimate"]] / theta["theta"]))
    assert_allclose(found[["lower", "upper"]], fitted.ppf([0.025, 0.975]))


def test_a_new_subject_gets_the_population_curve_and_the_variance_of_subjects():
    random, subject = np.random.default_rng(0), np.arange(4000) % 400
    x = random.random(4000)
    data = {"x": x, "id": subject, "y": random.normal(x + random.normal(0, 2, 400)[subject])}
    fit = bcv.smooth_glm("y ~ x + (1 | id)", data)
    population = fit.predict_frame({"x": 0.5}, interval="prediction")
    with pytest.warns(bcv.BregmanCVWarning, match="did not see these levels: 999"):
        unseen = fit.predict_frame({"x": 0.5, "id": 999}, interval="prediction")
    assert_allclose(unseen, population)
    assert population["estimate"][0] == pytest.approx(fit.params @ [1, 0.5])
    spread = np.sqrt(fit.scale + fit.variance_components.item())
    assert (population["upper"] - population["lower"])[0] == pytest.approx(3.92 * spread, rel=0.03)
    own = fit.predict({"x": 0.5, "id": [0, 1]}) - population["estimate"][0]
    assert_allclose(own, fit.random_effects["estimate"][:2])


def test_too_few_rows_for_the_level_warn(data):
    with pytest.warns(bcv.BregmanCVWarning, match="80 rows cannot place a 99% prediction"):
        bcv.smooth_glm("y ~ x", data).predict_frame(level=0.99, interval="prediction")
