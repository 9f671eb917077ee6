"""Mixed models and series beside R on simulated data (tests/reference/mixed.R), and by theory."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import expit

import bregmancv as bcv

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "mixed.json").read_text())
ROWS = pd.DataFrame(REFERENCE["rows"])


@pytest.mark.parametrize("case", REFERENCE["fits"], ids=lambda case: case["formula"])
def test_estimates_and_errors_are_those_of_lme4_and_nlme(case):
    fit = bcv.gam(case["formula"], ROWS.sample(frac=1, random_state=0), case["family"])
    exact = case["family"] == "gaussian"
    assert_allclose((fit.params - case["estimate"]) / case["se"], 0, atol=0.005)
    assert_allclose(fit.bse, case["se"], rtol=0.002 if exact else 0.02)
    assert_allclose(np.sort(fit.variance_components**0.5), np.sort(case["sd"]), atol=0.005)
    assert_allclose(fit.random_correlations, case["correlation"], atol=0.005)
    if case["df"]:
        # A critical value is linear in the reciprocal.
        found = 1 / fit._state.inference.constants_dof
        assert_allclose(found, np.reciprocal(case["df"]), rtol=0.03, atol=0.002)


def test_smooth_glm_integrates_effects_out_too_where_it_has_no_local_polynomial():
    fits = [
        fit("event ~ arm + x + (1 | site/id)", ROWS, "binomial")
        for fit in (bcv.smooth_glm, bcv.gam)
    ]
    assert_allclose(fits[0].conf_int(), fits[1].conf_int())


def few_rows_each(seed=0):
    random, ids = np.random.default_rng(seed), np.arange(200).repeat(4)
    x, u = random.normal(size=800), random.uniform(size=800)
    latent = x + random.normal(0, 2, 200)[ids] + random.logistic(size=800)
    grade = pd.cut(latent, [-np.inf, -1, 1, np.inf])
    return pd.DataFrame({"id": ids, "x": x, "u": u, "high": latent > 1, "grade": grade})


def test_ordered_levels_have_their_effects_integrated_out():
    rows = few_rows_each()
    binary = bcv.gam("high ~ x + (1 | id)", rows, "binomial")
    two = rows.assign(high=pd.Categorical(rows.high, ordered=True))
    ordinal = bcv.gam("high ~ x + (1 | id)", two, "ordinal")
    assert ordinal.params["x"] == pytest.approx(binary.params["x"], rel=0.005)
    assert ordinal.bse["x"] == pytest.approx(binary.bse["x"], rel=0.01)
    assert_allclose(ordinal.variance_components, binary.variance_components, rtol=0.01)
    three = bcv.gam("grade ~ x + (1 | id)", rows, "ordinal")
    assert three.params["x"] == pytest.approx(1, abs=2 * three.bse["x"])
    assert three.variance_components.iloc[0] == pytest.approx(4, rel=0.3)


def test_a_fit_that_takes_uncertain_effects_at_their_mode_says_so():
    with pytest.warns(bcv.BregmanCVWarning, match="levels of 'id' have few rows or events"):
        bcv.smooth_glm("high ~ s(u, bandwidth=1) + x + (1 | id)", few_rows_each(), "binomial")
    summary = str(bcv.gam("grade ~ x + (1 | id)", few_rows_each(), "multinomial").summary())
    assert "Laplace's approximation" in summary


def test_a_linear_contrast_is_about_the_population_as_the_summary_is():
    fit = bcv.gam("y ~ t + arm + (t | id)", ROWS)
    for name in ("t", "arm"):
        gap = fit.contrast({name: 1}, {name: 0}).iloc[0]
        expected = fit.params[name], fit.bse[name], fit.pvalues[name], fit.conf_int()[0][name]
        assert_allclose(gap[["estimate", "se", "pvalue", "lower"]], expected, rtol=1e-6)


def test_a_contrast_beside_a_local_polynomial_is_about_the_population_too():
    fit = bcv.smooth_glm("y ~ s(x, bandwidth=5) + t + (t || id)", ROWS)
    gap = fit.contrast({"t": 1}, {"t": 0}).iloc[0]
    assert_allclose(gap[["se", "pvalue"]], [fit.bse["t"], fit.pvalues["t"]], rtol=1e-6)
    assert fit._state.inference.constants_dof[0] < 30


def test_setting_the_grouping_asks_about_those_levels():
    fit = bcv.gam("y ~ t + (1 | id)", ROWS)
    effects = fit.random_effects.set_index("level").estimate
    assert fit.contrast({"id": 2}, {"id": 1}).estimate[0] == pytest.approx(effects[2] - effects[1])


def test_an_adjusted_count_is_the_mean_over_all_levels():
    fit = bcv.gam("count ~ t + (t | id)", ROWS, "poisson")
    (own, slope), correlation = fit.variance_components, fit.random_correlations.iloc[0]
    t = np.array([0.0, 3.0])
    variance = own + 2 * t * correlation * np.sqrt(own * slope) + slope * t**2
    expected = np.exp(fit.params["Intercept"] + fit.params["t"] * t + variance / 2)
    assert_allclose(fit.effect("t", at=t).estimate, expected, rtol=1e-6)


def test_adjusted_risks_have_the_errors_that_new_samples_of_levels_show():
    found, ids = [], np.arange(150).repeat(4)
    for random in map(np.random.default_rng, range(25)):
        chance = expit(-2 + 2 * (ids % 2) + random.normal(0, 1.5, 150)[ids])
        rows = {"y": random.binomial(1, chance), "arm": ids % 2, "id": ids}
        fit = bcv.gam("y ~ arm + (1 | id)", rows, "binomial")
        found.append(fit.contrast({"arm": 1}, {"arm": 0}, type="response").iloc[0])
    found = pd.DataFrame(found)
    assert found.estimate.mean() == pytest.approx(0.5 - 0.1900, abs=0.025)
    assert found.se.mean() == pytest.approx(found.estimate.std(), rel=0.25)


def test_a_variance_of_zero_and_a_correlation_of_one_are_put_in_words():
    rows = ROWS.assign(flat=ROWS.y - ROWS.groupby("site").y.transform("mean"))
    assert "variance of (1 | site) is zero" in words(bcv.gam("flat ~ t + (1 | site)", rows))
    noise = np.tile([1, -1, -1, 1, -1, 1, 1, -1], 30)
    rows = pd.DataFrame({"id": np.arange(30).repeat(8), "t": np.tile(np.arange(8), 30)})
    fit = bcv.gam("y ~ t + (t | id)", rows.assign(y=np.sin(rows.id) * (1 + rows.t) + noise))
    assert fit.random_correlations.iloc[0] > 0.9999
    assert "perfectly correlated" in words(fit)
    assert "(REML)" in words(fit)


def words(fit):
    return " ".join(str(fit.summary()).split())


def test_levels_that_separate_the_response_give_a_finite_variance():
    rows = ROWS.assign(high=ROWS.id % 3 == 0)
    with pytest.warns(bcv.BregmanCVWarning, match="nearly constant within the levels of 'id'"):
        fit = bcv.gam("high ~ s(x) + arm + (1 | id)", rows, "binomial")
    assert fit.converged
    assert fit.variance_components.iloc[0] < 100**2


def test_fifty_levels_depart_from_a_shared_curve():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"t": random.uniform(size=1500), "g": np.arange(1500) % 50})
    truth = np.sin(6 * rows.t) + (rows.g == 7) * 1.5 * np.cos(6 * rows.t) + rows.g / 50
    rows = rows.assign(y=random.normal(truth, 0.3), g=rows.g.astype("category"))
    bands = bcv.gam("y ~ s(t) + g + s(t, by=g)", rows).predict_frame()
    assert np.mean((bands.estimate - truth) ** 2) < 0.09 * 100 / 1500
    assert truth.between(bands.lower, bands.upper).mean() > 0.93


def uneven_series(rows=120, seed=0):
    random = np.random.default_rng(seed)
    t = np.sort(random.uniform(0, 150, rows))
    correlation = 0.7 ** np.abs(t - t[:, None])
    noise = np.linalg.cholesky(correlation) @ random.normal(0, 0.5, rows)
    data = pd.DataFrame({"t": t, "x": random.normal(size=rows), "g": random.integers(0, 5, rows)})
    y = 2 * np.sin(t / 25) + data.x + np.cos(data.g) + noise
    return data.assign(y=y, count=random.poisson(np.exp(1 + y / 2)))


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_serial_noise_gives_dense_generalised_least_squares(response, family):
    data = uneven_series()
    result = bcv.gam(f"{response} ~ x + (1 | g) + ar1(t)", data, family)
    fit, t = result._state.fit, data.t.to_numpy()
    noise = result.random_correlations.iloc[0] ** np.abs(t - t[:, None])
    eta, mean, weights = fit.predictor, result.fittedvalues.to_numpy(), np.ones(120)
    if family == "poisson":
        share, weights = fit.problem.serial.share, mean
        noise = np.diag((1 - share) / mean) + share * noise / mean.mean()
    design = np.column_stack([np.ones(120), data.x, np.eye(5)[data.g]])
    ridge = np.diag([0, 0, *[result.scale / result.variance_components.iloc[0]] * 5])
    weighted = np.linalg.solve(noise, design)
    covariance = np.linalg.inv(design.T @ weighted + ridge)
    hat = design @ covariance @ weighted.T
    assert_allclose(hat @ (eta + (data[response] - mean) / weights), eta, atol=2e-3)
    assert_allclose(result.bse, np.sqrt(result.scale * np.diag(covariance)[:2]), rtol=1e-6)
    assert_allclose(result.leverage, np.diag(hat).clip(0, 1), atol=1e-8)


def test_the_unit_of_time_changes_only_the_reported_correlation():
    data = uneven_series()
    dates = data.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(data.t / 2, "D"))
    fits = [bcv.gam("y ~ s(t) + x + ar1(t)", rows) for rows in (data, dates)]
    assert_allclose(fits[0].predict_frame(), fits[1].predict_frame(), atol=1e-4)
    assert_allclose(fits[0].random_correlations ** 2, fits[1].random_correlations, rtol=1e-3)


def test_a_fast_cycle_is_not_mistaken_for_serial_noise():
    t = np.arange(1500)
    rows = {"t": t, "y": np.random.default_rng(0).normal(np.sin(t / 8), 0.2)}
    fit = bcv.gam("y ~ s(t) + ar1(t)", rows)
    assert abs(fit.random_correlations.iloc[0]) < 0.1
    assert np.mean((fit.fittedvalues - np.sin(t / 8)) ** 2) < 0.01


def test_serial_noise_alone_is_not_taken_for_a_trend():
    samples = [
        uneven_series(seed=seed).eval("y = y - 2 * sin(t / 25) - cos(g)") for seed in range(12)
    ]
    fits = [bcv.gam("y ~ s(t) + x + ar1(t)", rows) for rows in samples]
    assert np.median([fit.edf for fit in fits]) < 5
    assert sum(fit.test_terms().pvalue.iloc[-1] < 0.05 for fit in fits) <= 2


@pytest.mark.parametrize("formula", ["y ~ s(x) + t + (t | id)", "count ~ s(x) + ar1(t | id)"])
def test_saved_fits_keep_their_correlations_and_degrees_of_freedom(formula, tmp_path):
    fit = bcv.gam(formula, ROWS, "poisson" if "count" in formula else None)
    new = ROWS[["x", "t"]][:5]
    for data in (True, False):
        fit.save(tmp_path / "fit", data)
        again = pickle.loads(pickle.dumps(bcv.load(tmp_path / "fit")))
        assert str(again.summary()) == str(fit.summary())
        assert_allclose(again.random_correlations, fit.random_correlations)
        assert_allclose(again.predict_frame(new), fit.predict_frame(new), atol=2e-3)


@pytest.mark.parametrize(
    ("formula", "options", "named"),
    [
        ("y ~ x + ar1(t)", {}, "ar1"),
        ("y ~ x + ar1(t | id)", {"groups": "site"}, "groups="),
        ("y ~ x + ar1(t | id)", {"cov_type": "HC3"}, "HC3"),
        ("count ~ s(x) + ar1(t | id)", {"family": "poisson", "loss": "quadratic"}, "loss"),
    ],
)
def test_what_does_not_go_with_serial_noise_is_refused(formula, options, named):
    with pytest.raises(bcv.BregmanCVError, match=named):
        bcv.gam(formula, ROWS, **options)


@pytest.mark.parametrize(
    ("formula", "term"),
    [("y ~ s(t) + x", "ar1(t)"), ("y ~ x", "ar1(t)"), ("shared ~ x", "(1 | id)")],
)
def test_the_warning_about_dependent_rows_offers_a_term_that_ends_it(formula, term):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.normal(size=600), "t": np.arange(600)})
    rows["y"], rows["id"] = (
        lfilter([1], [1, -0.8], random.normal(size=600)),
        random.integers(60, size=600),
    )
    rows["shared"] = random.normal(np.sin(7 * rows.id), 0.5)
    with pytest.warns(bcv.BregmanCVWarning, match=re.escape(f"Add + {term} to the formula")):
        bcv.gam(formula, rows)
    assert bcv.gam(f"{formula} + {term}", rows).edf < 65


def test_a_random_walk_is_named():
    random = np.random.default_rng(0)
    rows = {"t": np.arange(200), "x": random.normal(size=200)}
    rows["y"] = random.normal(0.3, 1, 200).cumsum() + rows["x"]
    with pytest.warns(bcv.BregmanCVWarning, match="close to a random walk"):
        fit = bcv.gam("y ~ x + ar1(t)", rows)
    assert fit.params["x"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_prediction_error_is_that_on_a_new_series(family):
    def series(seed):
        random = np.random.default_rng(seed)
        noise = lfilter([0.3], [1, -0.8], random.normal(size=(20, 8)), axis=1).ravel()
        y = noise if family == "gaussian" else random.poisson(5 * np.exp(noise))
        return pd.DataFrame({"y": y, "t": np.tile(range(8), 20), "id": np.arange(160) // 8})

    # Ten constants between series, each resting on two of them, overfit by far more than 10 / 160.
    fits = [bcv.gam("y ~ factor(id % 10) + ar1(t | id)", series(seed), family) for seed in range(8)]
    reported = [fit.prediction_error(loss="quadratic") for fit in fits]
    fresh = [np.mean((series(n).y - fits[n % 8].fittedvalues) ** 2) for n in range(8, 88)]
    assert np.mean([error.mean for error in reported]) == pytest.approx(np.mean(fresh), rel=0.15)
    assert np.mean([error.apparent / 160 for error in reported]) < 0.72 * np.mean(fresh)


def test_errors_of_a_series_are_not_those_of_independent_rows():
    fit = bcv.gam("y ~ x + ar1(t | id)", ROWS)
    with pytest.raises(bcv.BregmanCVError, match="new series"):
        fit.prediction_error("loo")
    with pytest.raises(bcv.BregmanCVError, match="Only one of fits"):
        bcv.compare(fit, bcv.gam("y ~ x + (1 | id)", ROWS))
    before, after = (
        ax.collections[0].get_segments()[0][1, 1] for ax in fit.plot_diagnostics().axes[4:]
    )
    assert before > 0.5 > 0.2 > abs(after)
