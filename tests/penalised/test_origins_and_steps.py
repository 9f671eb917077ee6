"""Random slopes far from zero, and series of any step. R's output is in reference/origins.json."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import bregmancv as bcv
from bregmancv.model.serial import Serial, SerialPrecision

R = json.loads((Path(__file__).parents[1] / "reference/origins.json").read_text())
PANEL, SERIES = pd.DataFrame(R["panel"]), pd.DataFrame(R["series"])
PANEL["g"] = np.where(np.random.default_rng(0).random(120) < 0.5, "a", "b")


def moved(origin):
    return PANEL.assign(t=PANEL.t + origin)


@pytest.mark.parametrize("origin", [2000, 1.7e9])
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("k", "poisson")])
def test_a_correlated_slope_is_lme4_s_at_any_origin(response, family, origin):
    fit = bcv.gam(f"{response} ~ t + (t | id)", moved(origin), family)
    theirs, back = R["mixed"][family], np.array([[1, -origin], [0, 1]])
    assert fit.params["t"] == pytest.approx(theirs["slope"], abs=0.01 * theirs["se"])
    assert fit.bse["t"] == pytest.approx(theirs["se"], rel=0.01)
    covariance = back @ theirs["covariance"] @ back.T
    assert_allclose(fit.variance_components, covariance.diagonal(), 0.01)
    correlation = covariance[0, 1] / np.sqrt(covariance.diagonal().prod())
    assert fit.random_correlations.item() == pytest.approx(correlation, abs=1e-6)
    assert "The fit is sound" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("effects", ["t", "g * t", "0 + t + g"])
def test_predictions_do_not_depend_on_the_origin(effects, tmp_path):
    near, far = (bcv.gam(f"y ~ t + g + ({effects} | id)", moved(at)) for at in (0, 1.7e9))
    for rows in (True, False):
        far.save(tmp_path / "fit", data=rows)
        again = bcv.load(tmp_path / "fit")
        assert_allclose(again.predict_frame(moved(1.7e9)), near.predict_frame(PANEL), atol=2e-3)
        assert_allclose(again.random_effects.estimate, far.random_effects.estimate)
    new = (
        fit.predict_frame(moved(at)[["t", "g"]], interval="prediction")
        for fit, at in ((near, 0), (far, 1.7e9))
    )
    assert_allclose(*new, atol=2e-3)
    own = (
        fit.contrast({"t": at + 9}, {"t": at}, at={"id": 3})
        for fit, at in ((near, 0), (far, 1.7e9))
    )
    assert_allclose(*own, atol=2e-3)


def test_effects_terms_and_exclusions_are_in_the_formula_s_own_columns(monkeypatch):
    def answers(fit):
        left = [fit.predict_frame(rows, exclude=term) for term in ("(1 | id)", "(0 + t | id)")]
        return fit.random_effects[["estimate", "se"]], fit.predict(rows, "terms"), *left

    shifted = bcv.gam("y ~ t + (t | id)", rows := moved(30))
    monkeypatch.setattr("bregmancv.assembly.randoms.FAR", 0.0)
    for ours, plain in zip(
        answers(shifted), answers(bcv.gam("y ~ t + (t | id)", rows)), strict=True
    ):
        assert_allclose(ours, plain, atol=1e-4)
    with pytest.raises(bcv.BregmanCVError, match="Exclude them all"):
        shifted.predict_frame(rows, interval="prediction", exclude="(1 | id)")
    shifted.predict_frame(rows, interval="prediction", exclude=["(1 | id)", "(0 + t | id)"])


def test_a_dask_fit_does_not_depend_on_the_origin():
    frame = pytest.importorskip("dask.dataframe").from_pandas(moved(1.7e9), npartitions=2)
    fit = bcv.gam("y ~ t + (t | id)", frame)
    assert fit.bse["t"] == pytest.approx(R["mixed"]["gaussian"]["se"], rel=1e-3)
    plain = bcv.gam("y ~ t + (t | id)", PANEL).predict(PANEL)
    assert_allclose(fit.predict(frame).compute(), plain, atol=1e-4)


TWICE = PANEL[PANEL.t < 2].assign(visit=lambda rows: np.where(rows.t, "after", "before"))


@pytest.mark.parametrize(
    "term", ["(t | id)", "(0 + visit | id)", "(0 + visit || id)", "(I(t - 0.5) || id)"]
)
@pytest.mark.parametrize("family", ["gaussian", "student_t", "gamma"])
def test_effects_that_leave_no_row_for_the_noise_are_refused(term, family):
    rows = TWICE.assign(y=np.exp(TWICE.y))
    with pytest.raises(bcv.BregmanCVError, match="cannot be told from the noise") as refusal:
        bcv.gam(f"y ~ t + {term}", rows, family)
    advised = re.search(r"Write (.*) in their place", str(refusal.value))[1]
    assert len(bcv.gam(f"y ~ t + {advised}", rows).variance_components) == 1


def test_effects_are_fitted_where_the_noise_is_known_or_shows():
    assert bcv.gam("y ~ t + (t || id)", TWICE).scale > 0.01
    assert bcv.gam("k ~ t + (t | id)", TWICE, "poisson").converged
    # Fewer rows than effects, but two subjects have ten.
    assert bcv.gam("y ~ t + (t | id)", PANEL[(PANEL.id < 3) | (PANEL.t == 0)]).scale > 0.01


def test_a_pair_of_rows_has_one_correlation():
    with pytest.raises(bcv.BregmanCVError, match="Remove either term"):
        bcv.gam("y ~ t + (1 | id) + ar1(t | id)", TWICE)


GRIDS = {
    "tenths": 1990 + np.arange(150) * 0.1,
    "fives": np.arange(150) * 5,
    "rounded twelfths": np.round(1990 + np.arange(150) / 12, 3),
    **{step: pd.date_range("2010-01-04", periods=150, freq=step) for step in ("7D", "h", "MS")},
    **{step: pd.date_range("1900-01-04", periods=150, freq=step) for step in ("ME", "QS", "YS")},
    "local days": pd.date_range("2010-01-04", periods=150, freq="D", tz="Europe/Paris"),
}


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
@pytest.mark.parametrize("theirs", R["serial"].values(), ids=R["serial"])
def test_a_negative_correlation_is_gls_s_on_any_even_grid(grid, theirs):
    fit = bcv.gam("y ~ x + ar1(t)", SERIES.assign(t=grid).iloc[theirs["times"]])
    assert fit.random_correlations.item() == pytest.approx(theirs["correlation"], abs=1e-3)
    assert_allclose([fit.params, fit.bse], [theirs["coef"], theirs["se"]], atol=1e-4)


@pytest.mark.parametrize("rows", [True, False])
def test_a_negative_correlation_is_saved(rows, tmp_path):
    fit = bcv.gam("y ~ x + ar1(t)", SERIES.assign(t=GRIDS["MS"]))
    fit.save(tmp_path / "fit", data=rows)
    assert str(bcv.load(tmp_path / "fit").summary()) == str(fit.summary())


def test_the_summary_says_when_uneven_times_hold_a_correlation_at_its_limit():
    times = np.random.default_rng(0).uniform(4, 10, 150).cumsum()
    assert "At its limit" in str(bcv.gam("y ~ x + ar1(t)", SERIES.assign(t=times)).summary())


def test_the_noise_s_parameters_have_the_errors_of_dense_algebra():
    def covariance(log_scale, z, logit):
        share, fading = 1 / (1 + np.exp(-logit)), toeplitz(np.tanh(z) ** np.arange(60))
        return np.exp(log_scale) * ((1 - share) * np.eye(60) + share * fading)

    at, series = np.array([0.0, 1.2, 0.5]), 300
    slopes = [
        np.linalg.solve(covariance(*at), covariance(*at + step) - covariance(*at)) / 1e-6
        for step in 1e-6 * np.eye(3)
    ]
    information = series * np.einsum("aij,bji->ab", slopes, slopes) / 2
    noise = np.random.default_rng(0).multivariate_normal(np.zeros(60), covariance(*at), series)
    serial = Serial("", np.tile(np.arange(60.0), series), np.arange(series).repeat(60), share=0.5)
    precision = SerialPrecision(serial.at(at[1:]), np.ones(noise.size))
    ours = precision.parameter_covariance(noise.ravel())
    assert_allclose(ours.diagonal(), np.linalg.inv(information).diagonal(), 0.1)


def test_a_correlation_near_one_leaves_a_curve_s_test_its_power():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.random(200), "id": np.arange(200) % 4, "t": range(200)})
    walk = random.normal(size=(50, 4)).cumsum(axis=0).ravel() / 10 + 3 * rows.id
    fit = bcv.gam("y ~ s(x) + ar1(t | id)", rows.assign(y=np.sin(5 * rows.x) + walk))
    assert fit.random_correlations.item() > 0.99
    assert fit.test_terms(["constant"]).pvalue.item() < 0.002


def test_counts_keep_the_correlation_of_their_hidden_noise():
    """A smooth mean's residuals understate it, and so the width of the trend's band."""
    random, t, lower = np.random.default_rng(1), np.arange(300), []
    for _ in range(3):
        hidden = np.sin(t / 30) + lfilter([0.3], [1, -0.85], random.normal(size=400))[100:]
        rows = {"t": t, "hidden": hidden, "y": random.poisson(np.exp(4 + hidden))}
        seen = bcv.gam("hidden ~ s(t) + ar1(t)", rows)
        counted = bcv.gam("y ~ s(t) + ar1(t)", rows, "poisson")
        lower.append(seen.random_correlations.item() - counted.random_correlations.item())
    assert np.mean(lower) < 0.01
