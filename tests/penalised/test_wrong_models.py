"""Smoothness, where simulated data break the model's assumptions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.sparse import block_diag
from scipy.special import xlogy

import bregmancv as bcv
from benchmarks import flaws
from bregmancv.families.densities import find_density
from bregmancv.nodes.folds import curve_penalties
from bregmancv.penalised import refining

pytestmark = pytest.mark.filterwarnings("ignore:.*weight")


def test_skewed_noise_is_no_signal_in_the_scale():
    random = np.random.default_rng(0)
    data = {"x": random.random(1000), "y": random.exponential(size=1000)}
    fit = bcv.gam(["y ~ 1", "scale ~ s(x)"], data)
    lower, upper = fit.conf_int().loc["Intercept"]
    assert fit.edf < 6 and lower < 1 < upper


@pytest.mark.parametrize(
    ("model", "flaw", "number"),
    [
        ("gaussian", "uneven weights", 12),
        ("gaussian", "8 clusters", 0),
        ("gamma, scale", "t3", 0),
        ("t, scale", "whole weights", 1),
        ("multinomial", "uneven weights", 0),
        ("Cox", "whole weights", 0),
        ("quasibinomial", "15 rows", 1),
        ("Tweedie", "15 rows", 0),
    ],
)
def test_a_flat_truth_stays_flat(model, flaw, number):
    (formulas, family), (data, options) = flaws.MODELS[model], flaws.simulate(flaw, 0, number)
    assert bcv.gam(formulas, data, family, **options).edf_terms.max() < 8


@pytest.mark.parametrize("model", ["gamma", "negative binomial"])
def test_a_pair_of_outliers_earns_no_more_nodes(model):
    (formulas, family), (data, _) = flaws.MODELS[model], flaws.simulate("outliers", 7, 7)
    assert bcv.gam(formulas, data, family).edf < 12


def test_a_jump_in_little_noise_is_no_outlier():
    random = np.random.default_rng(0)
    x = random.random(400)
    fit = bcv.gam("y ~ s(x)", {"x": x, "y": random.normal(x > 0.4, 0.02)})
    assert np.abs(fit.fittedvalues - (x > 0.4))[np.abs(x - 0.4) > 0.01].max() < 0.1


@pytest.mark.parametrize(
    ("model", "flaw", "number", "most"),
    [("Poisson", "t3", 11, 8), ("Poisson", "t3", 13, 8), ("gaussian", "8 clusters", 9, 13)],
)
def test_wild_counts_and_the_levels_of_blocks_are_no_detail(model, flaw, number, most):
    (formulas, family), (data, options) = flaws.MODELS[model], flaws.simulate(flaw, 3, number)
    assert bcv.gam(formulas, data, family, **options).edf < most


def test_a_dask_frame_allows_for_skew_too():
    data = flaws.simulate("lognormal", 0, 0)[0]
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, 2)
    apart, whole = (bcv.gam(["real ~ 1", "scale ~ s(x)"], rows).edf for rows in (frame, data))
    assert apart == pytest.approx(whole, abs=0.3) and whole < 6


def test_skew_does_not_hide_a_scale_that_changes():
    random = np.random.default_rng(1)
    x = random.random(2000)
    y = np.exp(np.sin(8 * x)) * (random.exponential(size=2000) - 1)
    fit = bcv.gam(["y ~ 1", "scale ~ s(x)"], {"x": x, "y": y})
    assert np.std(np.log(fit.predict(type="parameters")["scale"]) - np.sin(8 * x)) < 0.12


def test_a_table_of_counts_is_smoothed_as_its_rows_are():
    random = np.random.default_rng(2)
    age = random.integers(40, size=20_000)
    grade = np.digitize(np.sin(age / 2) / 2 + random.logistic(size=len(age)), [0, 1.5])
    rows = pd.DataFrame({"age": age, "grade": grade})
    table = bcv.gam("grade ~ s(age)", rows.value_counts().reset_index(), "ordinal", weights="count")
    assert table.edf == pytest.approx(bcv.gam("grade ~ s(age)", rows, "ordinal").edf, rel=0.15)


def test_a_block_that_has_its_own_nodes_is_left_out_as_by_a_refit():
    random, size = np.random.default_rng(3), 12
    design = np.eye(size).repeat(3, axis=0)
    folds, y = np.arange(36) // 9, np.repeat(random.normal(size=4), 9) + random.normal(size=36)
    centring = np.eye(size) - 1 / size
    prior = 50 * centring @ np.exp(-np.abs(np.subtract.outer(*[range(size)] * 2)) / 3) @ centring
    smoother = np.linalg.solve(np.eye(size) + 3 * prior, prior)
    residuals = y - y.mean() - design @ smoother @ design.T @ y
    # The level has a prior so vague that it is free.
    covariance, refitted = design @ prior @ design.T + 1e7, 0.0
    for rows in (folds == fold for fold in range(4)):
        kept = covariance[np.ix_(~rows, ~rows)] + np.eye(27)
        predicted = covariance[np.ix_(rows, ~rows)] @ np.linalg.solve(kept, y[~rows])
        # A level alone would step back by the fold's residual sum over the other 27 rows.
        level = residuals[rows] + residuals[rows].sum() / 27
        refitted += np.sum((y[rows] - predicted) ** 2) - level @ level
    sums = np.array([design[folds == fold].T @ residuals[folds == fold] for fold in range(4)])
    grams = [design[folds == fold].T @ design[folds == fold] for fold in range(4)]
    arguments = sums, smoother[None], np.zeros((1, size)), np.ones(1)
    found = curve_penalties(block_diag(grams, "csr"), lambda: sums.sum(axis=1), *arguments)
    assert_allclose(found, refitted, rtol=1e-4)


def test_overdispersed_counts_are_not_interpolated():
    random = np.random.default_rng(48)
    means = random.lognormal(1.3, 1, 60)
    data = pd.DataFrame({c: random.poisson(means * random.gamma(5, 0.2, 60)) for c in "yabc"})
    fit = bcv.gam("y ~ s(a) + s(b) + s(c)", data[:40], "quasipoisson")
    assert fit.edf < 20 and fit.scale > 0.3


def test_a_sharp_peak_in_few_counts_is_no_overdispersion():
    random, excesses = np.random.default_rng(4), []
    for x in random.random((20, 22)):
        means = np.exp(1 + 3 * np.exp(-(((x - 0.5) / 0.06) ** 2)))
        fitted = bcv.gam("y ~ s(x)", {"x": x, "y": random.poisson(means)}, "poisson").fittedvalues
        excesses.append(2 * np.sum(xlogy(means, means / fitted) - means + fitted))
    # A fit with the right ten or so degrees of freedom has an excess deviance of as much.
    assert np.mean(excesses) < 15


@pytest.mark.parametrize("rows", [5000, 200_000])
def test_tiny_noise_is_not_chased(rows):
    random = np.random.default_rng(0)
    x, z = random.random((2, rows))
    truth = np.sin(5 * x) + np.exp(z)
    fit = bcv.gam("y ~ s(x) + s(z)", {"x": x, "z": z, "y": truth + random.normal(0, 1e-4, rows)})
    assert fit.edf < 40 and np.std(fit.fittedvalues - truth) < 3e-5


def test_the_terms_edf_add_up_where_single_rows_tip_an_average():
    random = np.random.default_rng(0)
    x = np.r_[random.random(200), 1.15]
    y = np.sin(3 * x) + random.normal(0, 0.3, 201) + 2.5 * (x > 1)
    fit = bcv.gam("y ~ s(x)", {"x": x, "y": y})
    assert fit.edf_terms.sum() == pytest.approx(fit.edf)


def test_a_surface_that_is_too_smooth_says_so_in_its_summary(monkeypatch):
    monkeypatch.setattr(refining, "finer_parts", lambda *_: None)
    random = np.random.default_rng(0)
    a, b = random.random((2, 500))
    data = {"a": a, "b": b, "y": np.sin(12 * a) * np.sin(12 * b) + random.normal(0, 0.02, 500)}
    with pytest.warns(bcv.BregmanCVWarning, match="finer detail along 'a' and 'b'"):
        summary = " ".join(str(bcv.gam("y ~ te(a, b)", data).summary()).split())
    assert "finer detail" in summary and "period=" not in summary


def test_a_scale_does_not_close_in_on_rows_that_happen_to_lie_on_a_line():
    # R's public-domain table `women`, without its first row. Weights are in whole pounds.
    weights = [117, 120, 123, 126, 129, 132, 135, 139, 142, 146, 150, 154, 159, 164]
    data = {"height": np.arange(59.0, 73), "weight": weights}
    fit = bcv.gam(["weight ~ s(height)", "scale ~ s(height)"], data)
    assert fit.predict(type="parameters")["scale"].between(0.05, 0.5).all()


def test_a_box_cox_scale_does_not_run_off():
    data = flaws.simulate("30 rows", 0, 1)[0]
    fit = bcv.gam(flaws.MODELS["Box-Cox, scale, skew"][0], data, "box_cox")
    assert fit.edf < 9 and fit.test_terms("constant")["pvalue"].min() > 0.05
    # A Pareto response has a sharp edge, which only an unlimited scale can make.
    edged = {"y": np.random.default_rng(5).pareto(0.7, 20) + 1}
    with pytest.warns(bcv.BregmanCVWarning, match="too skewed for the Box-Cox"):
        assert bcv.gam("y ~ 1", edged, "box_cox").params["scale: Intercept"] < 2


def test_a_truncated_box_cox_has_the_information_of_its_scores():
    density, predictors = find_density("box_cox", ()), [np.array([v]) for v in (0.2, 0.3, -1.2)]
    y = density.distribution(predictors).ppf(np.arange(0.5, 4000) / 4000)
    scores = density.derivatives(y, predictors)[1]
    for (a, b), expected in density.information(y[:1], predictors, False).items():
        assert expected[0] == pytest.approx(np.mean(scores[a] * scores[b]), rel=0.03)


def test_a_curve_that_takes_the_levels_of_its_series_warns():
    random, series = np.random.default_rng(2), np.arange(300) // 30
    x, level = random.random(10)[series], random.normal(0, 0.6, 10)[series]
    data = {"id": series, "t": np.arange(300), "x": x, "y": random.poisson(np.exp(2 + level))}
    with pytest.warns(bcv.BregmanCVWarning, match="follow their own levels"):
        bcv.gam("y ~ s(x) + ar1(t | id)", data, "poisson")
    assert bcv.gam("y ~ s(x) + (1 | id) + ar1(t | id)", data, "poisson").edf_terms.item() < 4


@pytest.mark.parametrize("seed", range(3))
def test_a_box_cox_power_does_not_stand_in_for_a_small_scale(seed):
    # Six curves on 54 rows leave few residuals, which a sharp edge would fit better than the truth.
    group, time = np.divmod(np.arange(54), 9)
    mean = np.sin(time / 1.5 + group)
    y = np.exp(mean + np.random.default_rng(seed).normal(0, 0.12, 54))
    data = {"y": y, "time": time, "g": np.array(list("abcdef"))[group]}
    fitted = bcv.gam("y ~ g + s(time, by=g)", data, "box_cox").predict(type="parameters").iloc[0]
    assert 0.07 < fitted["scale"] < 0.2 and abs(fitted["skew"]) < 3


def test_a_refit_for_the_left_out_error_starts_afresh():
    weights = [115, 117, 120, 123, 126, 129, 132, 135, 139, 142, 146, 150, 154, 159, 164]
    data = pd.DataFrame({"height": np.arange(58.0, 73), "weight": weights})
    formulas = ["weight ~ s(height)", "scale ~ s(height)"]
    with pytest.warns(bcv.BregmanCVWarning, match="outside the fitted range"):
        refit = bcv.gam(formulas, data[1:]).predict(data[:1], type="parameters").iloc[0]
    real = -2 * stats.norm.logpdf(115, refit["location"], refit["scale"])
    assert bcv.gam(formulas, data).prediction_error().pointwise[0] == pytest.approx(real, rel=0.02)


@pytest.mark.parametrize("rows", [300, 8000])
@pytest.mark.parametrize(
    ("formulas", "family"),
    [
        ("y ~ x", "poisson"),
        (["y ~ x", "zero ~ 1"], "poisson"),
        ("cbind(y, 60 - y) ~ x", "binomial"),
    ],
)
@pytest.mark.filterwarnings("error:The data show overdispersion")
def test_overdispersion_warns_at_the_fit(formulas, family, rows):
    random = np.random.default_rng(0)
    x, spread = random.random(rows), random.lognormal(0, 0.4, rows)
    # The counts that are inflated also have extra zeros.
    seen = random.random(rows) < (0.7 if isinstance(formulas, list) else 1.0)
    assert bcv.gam(formulas, {"x": x, "y": seen * random.binomial(60, 0.1, rows)}, family).converged
    data = {"x": x, "y": seen * random.binomial(60, 0.1 * spread)}
    with pytest.warns(bcv.BregmanCVWarning, match="overdispersion"):
        fit = bcv.gam(formulas, data, family)
    assert str(fit.summary()).count("overdispersion") == 1
    assert bcv.gam(formulas, data, family, cov_type="HC3").bse["x"] > 1.15 * fit.bse["x"]


def test_a_few_positive_counts_cannot_show_their_dispersion():
    data = {"y": [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 6, 121, 0, 0, 0], "x": np.arange(15) % 2}
    with pytest.warns(bcv.BregmanCVWarning, match="for 2 positive counts"):
        bcv.gam(["y ~ x", "zero ~ 1"], data, "poisson")


def test_a_box_cox_mean_that_its_far_tail_rules_is_warned_of():
    normal = np.random.default_rng(0).normal(size=2000)
    data = {"y": (1 - 0.4 * 0.8 * normal[normal < 3.1]) ** (-1 / 0.4)}
    with pytest.warns(bcv.BregmanCVWarning, match="above the 99th centile"):
        fit = bcv.gam("y ~ 1", data, "box_cox")
    assert fit.quantiles(0.5).iloc[0].item() == pytest.approx(1, abs=0.05)
    assert bcv.gam("y ~ 1", {"y": np.exp(normal)}, "box_cox").predict().iloc[0] < 2
