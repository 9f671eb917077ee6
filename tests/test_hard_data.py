"""Skewed responses, thin tails, lone groups and boundaries: where wrong numbers look plausible."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bregmancv as bcv
from benchmarks.random_designs import draw_case
from benchmarks.robustness import _tailed

every_preset = pytest.mark.parametrize("preset", ["classic", "accurate"])


def skewed(kind, seed=1):
    random = np.random.default_rng(seed)
    x, u = random.random((2, 400))
    mean = np.exp(x)
    y = {
        "gamma": lambda: random.gamma(0.3, mean / 0.3),
        "inverse_gaussian": lambda: random.wald(mean, 1.0),
        "negative_binomial": lambda: random.negative_binomial(0.2, 0.2 / (0.2 + mean)),
        "tweedie": lambda: random.gamma(random.poisson(0.4 * mean**0.5), 2.5 * mean**0.5),
    }[kind]()
    return pd.DataFrame({"x": x, "u": u, "y": y})


@every_preset
@pytest.mark.parametrize("terms", ["s(x)", "s(x) + s(u)"])
@pytest.mark.parametrize("family", ["gamma", "inverse_gaussian", "negative_binomial", "tweedie"])
def test_a_straight_line_under_skewed_noise_is_not_interpolated(family, terms, preset):
    data = skewed(family)
    fit = bcv.smooth_glm(f"y ~ {terms}", data, family, preset=preset)
    assert fit.edf < 9
    assert np.mean((fit.linear_predictor - data.x) ** 2) < 0.12


@pytest.mark.parametrize(
    ("family", "terms", "bandwidth"),
    [
        ("gamma", "s(x)", 0.08),
        ("inverse_gaussian", "s(x)", 0.08),
        ("inverse_gaussian", "s(x) + s(u)", 0.25),
    ],
)
def test_alo_is_near_refitting_where_one_row_rules_its_window(family, terms, bandwidth):
    fit = bcv.smooth_glm(f"y ~ {terms}", skewed(family)[:150], family, bandwidth=bandwidth)
    assert fit.prediction_error().total == pytest.approx(
        fit.prediction_error("loo").total, rel=0.03
    )


@every_preset
def test_responses_that_span_many_powers_of_ten_keep_sane_means(preset):
    data = skewed("gamma")
    data["y"] = np.random.default_rng(1).gamma(0.05, np.exp(data.x) / 0.05)
    assert bcv.smooth_glm("y ~ s(x) + s(u)", data, "gamma", preset=preset).fittedvalues.max() < 30


def visits():
    random = np.random.default_rng(0)
    times = np.tile([0, 1, 2, 4, 6, 12, 24.0], 7)
    y = np.repeat(random.normal(5, 1, 7), 7) + 3 * np.exp(-times / 5) + random.normal(0, 0.3, 49)
    return pd.DataFrame({"t": times, "id": np.repeat(list("abcdefg"), 7), "y": y})


@every_preset
def test_leverage_stays_below_one_with_a_curve_for_each_subject(preset):
    fit = bcv.smooth_glm("y ~ s(t) + vc(t, id)", visits(), preset=preset)
    assert fit.leverage.max() < 0.95
    assert 0.09 < fit.prediction_error().mean < 0.4


@pytest.mark.parametrize("terms", ["s(t) + id", "vc(t, 0 + id)"])
def test_a_column_that_one_group_supports_is_refused(terms):
    with pytest.raises(bcv.BregmanCVError, match=r"'id\[.*one group alone"):
        bcv.smooth_glm(f"y ~ {terms}", visits(), groups="id")


@every_preset
def test_curves_stay_near_their_neighbours_in_a_thin_tail(preset):
    random = np.random.default_rng(4)
    data = pd.DataFrame(random.lognormal(0, 0.6, (300, 6)), columns=list("abcdef"))
    data["y"] = random.binomial(1, expit(1.2 * np.log(data.a * data.b * data.c) - 0.7))
    formula = "y ~ " + " + ".join(f"s({name})" for name in "abcdef")
    fit = bcv.smooth_glm(formula, data, "binomial", preset=preset)
    assert fit.curves()["estimate"].abs().max() < 4
    assert fit.leverage.max() < 0.9
    middle, tail = fit.curves({"a": [1.0, data.a.max()]})["se"]
    assert tail > 3 * middle


@pytest.mark.parametrize("family", ["gaussian", "binomial", "gamma"])
def test_a_far_row_does_not_inherit_the_trend_of_the_bulk(family):
    random = np.random.default_rng(0)
    u, v = np.append(random.lognormal(0, 0.7, 5999), 30.0), random.random(6000)
    curve = 3 * np.exp(-u)
    eta = curve - 1 + np.sin(5 * v)
    draws = {"gaussian": random.normal(eta), "gamma": random.gamma(3, np.exp(eta) / 3)}
    y = draws.get(family, random.binomial(1, expit(eta)))
    fit = bcv.smooth_glm("y ~ s(u) + s(v)", {"u": u, "v": v, "y": y}, family)
    for band in ("pointwise", "corrected"):
        with pytest.warns(bcv.BregmanCVWarning, match="no rows with 'u' between 9.8 and 30"):
            far = fit.curves({"u": [20.0, 30.0]}, band=band)
        assert (np.abs(far["estimate"] + curve.mean()) < np.minimum(3 * far["se"], 5)).all()


def test_a_separated_tail_does_not_derail_the_search():
    case = draw_case(0, 34)
    fit = case.design.fit(case.rows)
    assert fit.converged
    assert case.design.excess(case.rows, fit.linear_predictor) < 3 * fit.edf


def test_a_long_tail_does_not_widen_the_window_that_corrects_a_line():
    random = np.random.default_rng(0)
    u, v = random.lognormal(0, 1, 300), random.random(300)
    data, at = {"u": u, "v": v, "y": random.normal(0.2 * u + v)}, {"u": [0.2, 1.0, 3.0]}
    fit = bcv.smooth_glm("y ~ s(u) + s(v, bandwidth=1)", data)
    width = 0.35 * np.ptp(np.quantile(u, [0.05, 0.95], method="higher")) / 0.9
    assert width < 0.2 * np.ptp(u) < fit.bandwidths.iloc[0]
    higher = f"y ~ s(u, bandwidth={width}, degree=2) + s(v, bandwidth=1, degree=2)"
    ours, theirs = fit.curves(at, band="corrected"), bcv.smooth_glm(higher, data).curves(at)
    np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.1)


@every_preset
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_mean_at_its_boundary_is_held_there_and_named(family, preset):
    random = np.random.default_rng(0)
    x, u = random.random((2, 300))
    mean = 0.005 + 0.6 * x**2
    y = random.binomial(1, mean) if family == "binomial" else random.poisson(mean)
    data, options = {"x": x, "u": u, "y": y}, {"link": "identity", "preset": preset}
    with pytest.warns(bcv.BregmanCVWarning, match="reached the boundary"):
        fit = bcv.smooth_glm("y ~ s(x) + s(u)", data, family, **options)
    assert fit.converged
    assert np.std(fit.fittedvalues - mean) < 0.07


@pytest.mark.filterwarnings("ignore:.*outside the fitted range:bregmancv.BregmanCVWarning")
def test_leaving_out_weeks_predicts_other_weeks_as_well_as_mgcv(real_data):
    table = pd.read_csv(real_data("bike_hour.csv"))
    dates = pd.to_datetime(table.dteday, format="%m/%d/%y")
    table["day"] = (dates - dates.min()).dt.days
    table["week"] = table.day // 7
    rows, held = table[table.week % 4 != 1], table[table.week % 4 == 1]
    formula = "cnt ~ vc(hr, workingday) + s(temp) + s(hum) + s(day)"
    fit = bcv.smooth_glm(formula, rows, "quasipoisson", groups="week", preset="accurate")
    mean = fit.predict(held)
    # bam's is 12.8.
    assert np.mean(2 * (held.cnt * np.log(held.cnt / mean) - held.cnt + mean)) < 12.8


@pytest.mark.parametrize("number", [7, 13, 20, 87])
def test_a_wild_start_on_long_tails_does_not_shape_the_curves(number):
    design, job = _tailed("gamma", number)
    fit = design.fit(job.rows, preset="accurate")
    with pytest.warns(bcv.BregmanCVWarning, match="extrapolation"):
        assert np.abs(fit.predict(job.new, "link") - job.new["eta"]).max() < 3
    assert fit.leverage.max() < 0.95


@every_preset
def test_many_seasons_are_found_when_weeks_are_groups(preset):
    random, day = np.random.default_rng(0), np.arange(2800)
    season = 0.1 * np.cos(2 * np.pi * day / 140)
    weekly = random.normal(0, 0.05, 400)[day // 7]
    data = pd.DataFrame({"day": day, "week": day // 7, "v": random.random(2800)})
    data["y"] = random.poisson(100 * np.exp(season + weekly))
    fit = bcv.smooth_glm("y ~ s(day) + s(v)", data, "poisson", groups="week", preset=preset)
    assert np.std(fit.linear_predictor - season) < 0.035


@pytest.mark.parametrize("df", [18, 25, 40, 98])
def test_splines_that_die_away_are_neither_outliers_nor_collinear(df):
    random, t = np.random.default_rng(0), np.arange(2000.0)
    data = pd.DataFrame({"t": t, "day": (t % 7).astype(int), "y": random.poisson(100, 2000)})
    fit = bcv.gam(f"y ~ cr(t, df={df}) + C(day)", data, "poisson")
    spanning = bcv.gam(f"y ~ ns(t, df={df - 1}) + C(day)", data, "poisson")
    assert fit.deviance == pytest.approx(spanning.deviance)
