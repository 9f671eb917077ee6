"""The accurate preset, and the choice of degree."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv


def sample(seed=0, rows=400):
    random = np.random.default_rng(seed)
    u, x = random.uniform(size=rows), random.normal(size=rows)
    truth = np.sin(11 * u) + 0.8 * x
    return pd.DataFrame({"u": u, "x": x, "truth": truth, "y": random.normal(truth, 0.5)})


def accurate(data, formula="y ~ vc(u, x)", **options):
    return bcv.smooth_glm(formula, data, preset="accurate", **options)


def test_it_predicts_better_where_coefficients_differ_in_smoothness():
    errors = np.zeros(2)
    for seed in range(5):
        data = sample(seed)
        fits = accurate(data), bcv.smooth_glm("y ~ vc(u, x)", data)
        errors += [((fit.fittedvalues - data.truth) ** 2).sum() for fit in fits]
    assert errors[0] < 0.7 * errors[1]


def test_a_constant_slope_is_smoothed_flat_beside_a_wiggly_intercept():
    fit = accurate(sample())
    intercept, slope = fit.bandwidths
    assert intercept < 0.4 < slope
    assert_allclose(fit.curves().query("term == 'x'")["estimate"], 0.8, atol=0.12)
    assert 3 * fit.edf_terms["x"] < fit.edf_terms["Intercept"]


def test_leverage_is_how_far_a_fitted_value_follows_its_response():
    data = sample()
    fit = accurate(data)
    # The weights of the average move with the responses, and the leverages allow for that.
    steps = 0.02 * np.random.default_rng(0).choice([-1, 1], (12, len(data)))
    moved = [accurate(data.assign(y=data.y + step)).fittedvalues for step in steps]
    trace = np.mean(
        [(step * (new - fit.fittedvalues)).sum() for step, new in zip(steps, moved, strict=True)]
    )
    assert trace / 0.02**2 == pytest.approx(fit.edf, rel=0.2)


def test_predictions_at_the_fitted_rows_are_the_fitted_values():
    data = sample()
    fit = accurate(data)
    assert_allclose(fit.predict(data), fit.fittedvalues, atol=1e-9)


def test_explicit_arguments_win():
    data, options = sample(), {"bandwidth": 0.2, "degree": 1}
    expected = bcv.smooth_glm("y ~ vc(u, x)", data, **options)
    assert_allclose(accurate(data, **options).fittedvalues, expected.fittedvalues)
    assert set(accurate(data, bandwidth=[0.1, 0.3]).cv_curve["bandwidth"]) == {0.1, 0.3}
    summary = str(accurate(data, degree=2).summary())
    assert "degree 2" in summary
    assert "degree 3" not in summary
    assert accurate(data, penalty_factor=6).edf < accurate(data).edf


def test_a_sharp_peak_does_not_make_the_rest_of_the_curve_rough(monkeypatch):
    data = sample(rows=2000).assign(truth=lambda d: 3 * np.exp(-(((d.u - 0.3) / 0.03) ** 2)))
    data["y"] = np.random.default_rng(1).normal(data.truth, 0.5)
    error = ((accurate(data, "y ~ s(u)").fittedvalues - data.truth) ** 2).sum()
    monkeypatch.setattr("bregmancv.penalised.averaging.BENT", np.inf)
    assert error < 0.7 * ((accurate(data, "y ~ s(u)").fittedvalues - data.truth) ** 2).sum()


@pytest.mark.parametrize("preset", ["classic", "accurate"])
@pytest.mark.parametrize("k", [2, 3, 8])
def test_k_caps_the_degrees_of_freedom(k, preset):
    fit = bcv.smooth_glm(f"y ~ s(u, k={k}) + x", sample(), preset=preset)
    assert 0.5 * k < fit.edf - 1 < k + 0.01


def test_one_row_of_high_leverage_does_not_swamp_the_scores(real_data):
    fit = accurate(pd.read_csv(real_data("ethanol.csv")), "NOx ~ vc(E, C)")
    assert fit.cv_curve["score"].max() < 100 * fit.null_deviance
    assert fit.prediction_error().total < 5


def test_degree_auto_is_the_degree_with_the_best_score():
    data = sample()
    fits = [bcv.smooth_glm("y ~ vc(u, x)", data, degree=degree) for degree in range(4)]
    best = min(fits, key=lambda fit: fit.prediction_error().total)
    found = bcv.smooth_glm("y ~ vc(u, x)", data, degree="auto")
    assert_allclose(found.fittedvalues, best.fittedvalues, atol=1e-8)


def test_the_penalty_factor_multiplies_the_penalty_in_the_search_only():
    data, grid = sample(), [0.05, 0.08, 0.13, 0.2]
    plain, heavy = (
        bcv.smooth_glm("y ~ vc(u, x)", data, bandwidth=grid, penalty_factor=f) for f in (1, 5)
    )
    assert_allclose(heavy.cv_curve["penalty"], 5 * plain.cv_curve["penalty"])
    assert heavy.bandwidth > plain.bandwidth
    row = plain.cv_curve.set_index("bandwidth").loc[heavy.bandwidth]
    assert heavy.prediction_error().total == pytest.approx(row["score"])


@pytest.mark.parametrize("formula", ["y ~ s(u)", "y ~ s(u) + x", "y ~ s(u) + s(x)"])
def test_the_cv_curve_passes_through_the_fit(formula):
    fit = bcv.smooth_glm(formula, sample())
    for term, bandwidth in fit.bandwidths.items():
        row = fit.cv_curve.set_index(["term", "bandwidth"]).sort_index().loc[term, bandwidth]
        assert row["edf"] == pytest.approx(fit.edf)
        assert row["score"] == pytest.approx(fit.prediction_error().total)
