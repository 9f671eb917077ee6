"""What `gam` must get right: small samples, surfaces, long series, units, gaps and its options."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv
from bregmancv.penalised.system import bordered


def uniform(rows=400, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.random((rows, 3)), columns=list("abc"))
    return data.assign(e=random.normal(0, 0.3, rows))


def varying(rows=400, seed=0):
    return uniform(rows, seed).eval("truth = sin(11 * a) + 2 * b").eval("y = truth + 1.5 * e")


@pytest.mark.parametrize("rows", [15, 25, 32])
def test_a_small_sample_is_not_interpolated(rows):
    samples = [uniform(rows, seed).eval("y = b + e") for seed in range(8)]
    fits = [bcv.gam("y ~ s(a) + s(b) + s(c)", data) for data in samples]
    assert np.median([fit.edf for fit in fits]) < rows / 2
    assert np.median([fit.scale for fit in fits]) == pytest.approx(0.09, rel=0.35)
    bands = pd.concat([fit.predict_frame() for fit in fits])
    assert pd.concat(samples).b.between(bands.lower, bands.upper).mean() > 0.9


def test_a_surface_without_noise_is_found():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(1200, 3)), columns=list("abe"))
    fit = bcv.gam("y ~ te(a, b) + s(e)", data.eval("y = a * b"))
    assert fit.converged
    assert_allclose(fit.fittedvalues, data.a * data.b, atol=0.01)


def test_a_surface_of_two_like_measurements_stays_near_its_data():
    data = uniform(90).eval("b = a + 0.2 * b").eval("y = a * b + c + e").eval("d = c * e")
    fit = bcv.gam("y ~ te(a, b) + s(c)", data[:67])
    with warnings.catch_warnings(action="ignore", category=bcv.BregmanCVWarning):
        assert np.abs(fit.predict(data[67:]) - (data.y - data.e)[67:]).max() < 0.4


def test_a_long_series_takes_a_banded_prior_beside_a_second_curve():
    data = uniform(5000).eval("truth = sin(628 * a) + b ** 2").eval("y = truth + e")
    fit = bcv.gam("y ~ s(a) + s(b)", data)
    assert fit._state.fit.estimates.plans[0][0].bands is not None
    assert 200 < fit.edf < 450
    bands = fit.predict_frame()
    assert np.mean((bands.estimate - data.truth) ** 2) < 0.09 * 400 / 5000
    assert 0.92 < data.truth.between(bands.lower, bands.upper).mean() < 0.99


def test_two_long_curves_of_one_term_share_a_band():
    data = uniform(4000).eval("truth = sin(400 * a) + (4 * b - 2) * cos(300 * a)")
    result = bcv.gam("y ~ vc(a, b)", data.eval("y = truth + e"))
    fit = result._state.fit
    model = fit.influence.resumed([p for plan in fit.estimates.plans for p in plan]).model
    matrix = bordered(model.absorbed.gram, model.coordinates)
    assert matrix.curves == 2
    assert len(matrix.bands) < 20
    assert np.mean((result.fittedvalues - data.truth) ** 2) < 0.09 * 450 / 4000
    coordinates, sums = model.coordinates, fit.design.sums(fit.problem.response)
    dense = model.absorbed.gram + coordinates.penalise(np.eye(len(sums)))
    assert_allclose(model.solve(sums), np.linalg.solve(dense, sums), atol=1e-6)


@pytest.mark.parametrize("family", ["tweedie", "gamma", "gaussian"])
def test_the_units_of_the_response_do_not_matter(family):
    data, random = uniform(), np.random.default_rng(1)
    claims = random.poisson(np.exp(np.sin(6 * data.a))) + (family == "gamma")
    data["y"] = random.gamma(2 * claims + 1e-12) * (claims > 0)
    link = None if family == "gaussian" else "log"
    fits = [
        bcv.gam("y ~ s(a) + s(b)", data.eval(f"y = y * {k}"), family, link=link) for k in (1, 1e5)
    ]
    assert fits[1].edf == pytest.approx(fits[0].edf, rel=0.005)
    assert_allclose(fits[1].fittedvalues, 1e5 * fits[0].fittedvalues, rtol=0.003)


def test_the_band_grows_in_a_gap():
    data = uniform().eval("y = sin(9 * a) + e").query("abs(a - 0.5) > 0.2")
    with warnings.catch_warnings(action="ignore", category=bcv.BregmanCVWarning):
        band = bcv.gam("y ~ s(a) + b", data).predict_frame({"a": [0.2, 0.5], "b": [0.5, 0.5]})
    assert band.se[1] > 3 * band.se[0]
    assert band.lower[1] < np.sin(4.5) < band.upper[1]


def test_a_trend_goes_on_beyond_the_data_and_a_wiggle_does_not():
    data = uniform(1000).eval("trend = 5 * a ** 2 + e").eval("wave = sin(63 * a) + e")
    with warnings.catch_warnings(action="ignore", category=bcv.BregmanCVWarning):
        trend, wave = (
            bcv.gam(f"{name} ~ s(a)", data).predict_frame({"a": [0.99, 1.3]})
            for name in ("trend", "wave")
        )
    assert trend.estimate[1] == pytest.approx(5 + 10 * 0.3, abs=0.6)
    assert abs(wave.estimate[1]) < 1
    assert wave.lower[1] < -1 < 1 < wave.upper[1]


def test_it_predicts_better_than_one_bandwidth_where_coefficients_differ_in_smoothness():
    errors = np.zeros(2)
    for data in (varying(seed=seed) for seed in range(4)):
        fits = bcv.gam("y ~ vc(a, b)", data), bcv.smooth_glm("y ~ vc(a, b)", data)
        errors += [((fit.fittedvalues - data.truth) ** 2).sum() for fit in fits]
    assert errors[0] < 0.7 * errors[1]


def test_the_accurate_preset_is_the_same_fit():
    data = varying()
    fit = bcv.smooth_glm("y ~ vc(a, b)", data, preset="accurate")
    assert_allclose(fit.predict_frame(data), bcv.gam("y ~ vc(a, b)", data).predict_frame())
    assert_allclose(fit.curves().query("term == 'b'")["estimate"], 2, atol=0.25)


def test_the_edf_is_how_far_fitted_values_follow_the_responses():
    data = varying(100)
    fit, signs = bcv.gam("y ~ s(a) + s(c) + b", data), np.random.default_rng(0).choice
    steps = 0.02 * signs([-1, 1], (20, len(data)))
    moved = [bcv.gam("y ~ s(a) + s(c) + b", data.assign(y=data.y + s)).fittedvalues for s in steps]
    trace = np.mean((steps * (np.array(moved) - fit.fittedvalues.to_numpy())).sum(axis=1))
    assert trace / 0.02**2 == pytest.approx(fit.edf, rel=0.15)


def test_many_nodes_give_the_average_that_trying_every_kernel_does(monkeypatch):
    data = varying()
    rows = bcv.gam("y ~ vc(a, b)", data).predict_frame()
    monkeypatch.setattr("bregmancv.penalised.averaging.EVERY_KERNEL", 0)
    assert ((bcv.gam("y ~ vc(a, b)", data).fittedvalues - rows.estimate).abs() < rows.se / 2).all()


def test_a_sharp_peak_does_not_make_the_rest_of_the_curve_rough(monkeypatch):
    data = uniform(2000).eval("truth = 3 * exp(-((a - 0.3) / 0.03) ** 2)").eval("y = truth + e")

    def roughness():
        curve = bcv.gam("y ~ s(a)", data).predict({"a": np.linspace(0.5, 0.95, 30)})
        return np.abs(np.diff(curve)).sum()

    stretched = roughness()
    monkeypatch.setattr("bregmancv.penalised.averaging.BENT", np.inf)
    assert stretched < 0.5 * roughness()


@pytest.mark.parametrize("k", [2, 3, 8])
def test_k_caps_the_degrees_of_freedom(k):
    assert 0.5 * k < bcv.gam(f"y ~ s(a, k={k}) + b", varying()).edf - 1 < k + 0.01


@pytest.mark.parametrize(
    ("formula", "options", "named"),
    [
        ("y ~ s(a)", {"bandwidth": 0.1}, "no bandwidth"),
        ("y ~ s(a)", {"kernel": "gaussian"}, "no kernel"),
        ("y ~ s(a)", {"preset": "classic"}, "no preset"),
        ("y ~ s(a, degree=2)", {}, "gives a degree"),
        ("y ~ a", {"penalty_factor": 2}, "no smooth term"),
        ("y ~ s(a)", {"control": bcv.Control(evaluation="exact")}, "evaluation"),
    ],
)
def test_what_belongs_to_local_polynomials_is_refused_by_name(formula, options, named):
    with pytest.raises(bcv.BregmanCVError, match=named):
        bcv.gam(formula, varying(50), **options)
