"""Awkward data gets a finite and sensible fit, and a note where it matters."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import bregmancv as bcv

ROWS = 120
MODELS = {
    "plain": ("y ~ vc(u, x)", "classic"),
    "semiparametric": ("y ~ vc(u, x) + v", "classic"),
    "additive": ("y ~ vc(u, x) + s(v)", "classic"),
    "accurate": ("y ~ vc(u, x)", "accurate"),
}
every_model = pytest.mark.parametrize("model", MODELS)


def sample(family="gaussian", **columns):
    random = np.random.default_rng(3)
    u, v = np.linspace(0, 1, ROWS), random.uniform(size=ROWS)
    data = pd.DataFrame({"u": u, "v": v, "x": random.normal(size=ROWS)}).assign(**columns)
    data["signal"] = 1.5 * np.sin(6 * data.u) + 0.5 * data.x
    responses = {
        "gaussian": data.signal + 0.3 * random.normal(size=ROWS),
        "binomial": random.binomial(1, expit(data.signal)),
        "poisson": random.poisson(np.exp(data.signal)),
    }
    return data.assign(y=responses[family])


def fit(model, data, family="gaussian", **options):
    """Fit, check that all of the result is finite, and also return all that it says."""
    formula, preset = MODELS[model]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bcv.BregmanCVWarning)
        found = bcv.smooth_glm(formula, data, family, preset=preset, **options)
    assert found.converged
    for band in ("pointwise", "simultaneous"):
        assert np.isfinite(found.curves(band=band)[["estimate", "se", "lower"]]).all(axis=None)
    assert np.isfinite(found.predict_frame()).all(axis=None)
    assert np.isfinite([found.edf, found.scale, found.prediction_error().total]).all()
    return found


def notes(found):
    return " ".join(str(found.summary()).lower().split())


def slope(found, at):
    return found.curves({"u": at}).query("term == 'x'")


@every_model
@pytest.mark.parametrize("values", [2, 3, 6])
def test_few_distinct_index_values(model, values):
    data = sample(u=np.arange(ROWS) % values * 0.8 / values)
    found = fit(model, data)
    assert np.sqrt(np.mean((found.fittedvalues - data.signal) ** 2)) < 0.15


@every_model
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_dummy_absent_from_part_of_the_range(model, family):
    data = sample(family, x=1.0 * (np.arange(ROWS) % 2) * (np.arange(ROWS) < ROWS / 2))
    curve = slope(fit(model, data, family, bandwidth=0.25), [0.25, 0.9])
    seen, unseen = curve["se"]
    assert unseen > 5 * seen
    assert ((curve["estimate"] - 0.5).abs() < 3 * curve["se"]).all()


@pytest.mark.parametrize("absent", ["a", "c"], ids=["baseline", "other"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_level_absent_from_part_of_the_range(family, absent):
    data = sample(family, x=0.0, g=np.tile(list("abc"), ROWS // 3))
    data.loc[(data.g == absent) & (data.u > 0.5), "g"] = "b"
    found = bcv.smooth_glm("y ~ vc(u, g)", data, family, bandwidth=0.25)
    rows = found.predict_frame(type="link")
    # The smoothing bias reaches a third at the peaks.
    assert ((rows["estimate"] - data.signal).abs() < 0.35 + 3 * rows["se"]).all()
    unseen, seen = found.predict_frame({"u": [0.9, 0.9], "g": [absent, "b"]}, "link")["se"]
    assert 5 * seen < unseen < np.inf


@every_model
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_very_rare_dummy_leaves_the_other_rows_alone(model, family):
    data = sample(family, x=1.0 * np.isin(np.arange(ROWS), [30, 75]))
    found = fit(model, data, family)
    error = (found.linear_predictor - data.signal)[data.x == 0]
    assert np.sqrt(np.mean(error**2)) < (0.15 if family == "gaussian" else 0.45)


@every_model
def test_a_run_of_zero_counts(model):
    data = sample("poisson")
    data.loc[data.u > 0.6, "y"] = 0
    found = fit(model, data, "poisson")
    assert found.fittedvalues[data.u > 0.75].max() < 0.2
    assert found.fittedvalues.sum() == pytest.approx(data.y.sum(), rel=0.1)


@every_model
def test_local_separation(model):
    data = sample("binomial")
    data.loc[data.u > 0.6, "y"] = 0
    found = fit(model, data, "binomial", bandwidth=0.25)
    assert found.fittedvalues[data.u > 0.85].max() < 0.2
    assert ("widened" if model == "additive" else "penal") in notes(found)


@every_model
def test_complete_separation(model):
    data = sample().assign(y=lambda d: d.x > 0)
    found = fit(model, data, "binomial")
    assert ((found.fittedvalues > 0.5) == data.y).mean() > 0.9
    assert (slope(found, [0.2, 0.5, 0.8])["estimate"] > 1).all()
    assert "penal" in notes(found)


@every_model
@pytest.mark.parametrize(("family", "far"), [("binomial", 30.0), ("gaussian", -1e9)])
def test_a_far_outlier_in_the_index_leaves_the_bulk_alone(model, family, far):
    data = sample(family)
    expected = fit(model, data, family).predict_frame(type="link")
    stray = pd.concat([data, data.iloc[[40]].assign(u=far)], ignore_index=True)
    found = fit(model, stray, family).predict_frame(type="link").iloc[:ROWS]
    assert np.mean(((found["estimate"] - expected["estimate"]) / expected["se"]) ** 2) < 0.5
    assert np.median(found["se"] / expected["se"]) == pytest.approx(1, abs=0.25)


@every_model
def test_a_perfect_fit(model):
    data = sample().assign(y=lambda d: 1 + 2 * d.u + (3 - d.u) * d.x)
    found = fit(model, data)
    # A prior this vague costs five digits to rounding.
    digits = 1e-4 if model == "accurate" else 1e-6
    assert_allclose(found.fittedvalues, data.y, atol=digits)
    assert_allclose(slope(found, [0.0, 0.5, 1.0])["estimate"], [3, 2.5, 2], atol=digits)
    assert found.predict_frame()["se"].max() < digits


@every_model
@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_a_constant_response_inside_the_range(model, family):
    assert_allclose(fit(model, sample().assign(y=3.0), family).fittedvalues, 3, atol=1e-6)


@every_model
@pytest.mark.parametrize("rows", [6, 10])
def test_very_few_rows(model, rows):
    data = sample().iloc[:: ROWS // rows]
    found = fit(model, data)
    assert found.edf < rows
    assert found.deviance < found.null_deviance


@every_model
def test_counts_in_the_millions(model):
    data = sample().assign(y=lambda d: np.random.default_rng(0).poisson(5e6 * np.exp(d.signal)))
    gaps = (fit(model, data, "poisson").fittedvalues / (5e6 * np.exp(data.signal)) - 1).abs()
    # Beside another term, the windows at the ends are wider.
    assert gaps.max() < (0.05 if model == "additive" else 0.02)
    assert gaps.quantile(0.9) < 0.02


def test_widened_windows_are_noted():
    assert "widen" in notes(fit("plain", sample(), bandwidth=0.01))


@pytest.mark.parametrize(
    ("formula", "clean", "message"),
    [
        ("vc(u, x + twin)", "vc(u, x)", "'twin' from vc.*collinear"),
        ("vc(u, x + one)", "vc(u, x)", "'one' from vc.*constant"),
        ("s(u) + x + twin", "s(u) + x", "'twin' from the constant terms"),
        ("s(u) + one", "s(u)", "'one' from the constant terms"),
        ("x + twin", "x", "'twin' from the constant terms"),
        ("s(u) + u", "s(u)", "'u': the smooth part already spans"),
        ("vc(u, x) + x", "vc(u, x)", "'x': the smooth part already spans"),
        ("vc(u, x) + twin", "vc(u, x)", "'twin': the smooth part already spans"),
        ("vc(u, x) + u:x", "vc(u, x)", "'u:x': the smooth part already spans"),
        ("s(u) + s(v) + v", "s(u) + s(v)", "'v': the smooth part already spans"),
        ("vc(u, x) + s(v) + x", "vc(u, x) + s(v)", "'x': the smooth part already spans"),
    ],
)
def test_redundant_columns_are_named_and_dropped(formula, clean, message):
    data = sample().assign(twin=lambda d: 2 * d.x + 1, one=0.1)
    with pytest.warns(bcv.BregmanCVWarning, match=message):
        found = bcv.smooth_glm(f"y ~ {formula}", data)
    expected = bcv.smooth_glm(f"y ~ {clean}", data)
    assert_allclose(found.fittedvalues, expected.fittedvalues, atol=1e-7)
    pd.testing.assert_series_equal(found.bse, expected.bse)


def test_an_outlier_in_the_index_does_not_make_its_square_look_spanned():
    data = sample()
    data.loc[0, "u"] = 1e9
    found = bcv.smooth_glm("y ~ s(u) + x + v", data, degree=3, bandwidth=0.4)
    assert found.params["x"] == pytest.approx(0.5, abs=0.1)
