"""Bias-reduced clustered errors, beside R and dense algebra. The data are simulated."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import fractional_matrix_power

import bregmancv as bcv

R = json.loads((Path(__file__).parents[1] / "reference" / "clusters.json").read_text())
DATA = pd.DataFrame(R["data"])


def dense_cr2(design, residuals, groups, loads):
    """Return the error and Bell and McCaffrey's degrees of freedom, by their definitions."""
    influence = np.linalg.pinv(design)
    left = np.eye(len(design)) - design @ influence
    shocks = np.zeros((len(design), groups.max() + 1))
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        inflation = fractional_matrix_power(left[np.ix_(rows, rows)], -0.5).real
        shocks[rows, group] = inflation @ (loads @ influence)[rows]
    products = shocks.T @ left @ shocks
    return np.linalg.norm(residuals @ shocks), np.trace(products) ** 2 / np.sum(products**2)


def margin(frame):
    return (frame["upper"] - frame["estimate"]).iloc[0]


@pytest.mark.parametrize("case", R["reduced"], ids=lambda case: case["family"])
def test_errors_and_degrees_of_freedom_are_those_of_estimatr(case):
    fit = bcv.gam(case["formula"], DATA, case["family"], weights=case["weights"], groups="id")
    assert_allclose(fit.bse, case["bse"], rtol=1e-6)
    assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(fit.params / fit.bse), case["dof"]), rtol=1e-6)


def test_the_covariance_is_that_of_sandwich_with_one_predictor_or_several():
    assert_allclose(bcv.gam("y ~ x + a", DATA, groups="id").cov_params(), R["vcovCL"], rtol=1e-8)
    several = bcv.gam(["y ~ x + a", "scale ~ 1"], DATA, groups="id")
    assert_allclose(several.cov_params().iloc[:3, :3], R["vcovCL"], rtol=1e-5)
    levels, events = (
        bcv.gam("event ~ x + a", DATA, f, groups="id") for f in ("ordinal", "binomial")
    )
    assert_allclose(levels.conf_int()[:2], events.conf_int()[1:], rtol=1e-5)


def test_predictions_and_contrasts_have_their_own_degrees_of_freedom(tmp_path):
    fit = bcv.gam("y ~ x + a", DATA, groups="id")
    fit.save(tmp_path / "fit", data=False)
    arrays = np.c_[np.ones(len(DATA)), DATA[["x", "a"]]], fit.resid_response, DATA["id"].to_numpy()
    for loads, frame in (
        ([1, 1, -1], fit.predict_frame({"x": [1], "a": [-1]})),
        ([1, 1, -1], bcv.load(tmp_path / "fit").predict_frame({"x": [1], "a": [-1]})),
        ([0, 1, 2], fit.contrast({"x": 1, "a": 1}, {"x": 0, "a": -1})),
    ):
        se, dof = dense_cr2(*arrays, np.array(loads))
        assert margin(frame) == pytest.approx(se * stats.t.ppf(0.975, dof))


@pytest.mark.parametrize("on_dask", [False, True])
def test_effects_within_clusters_are_part_of_their_noise(on_dask):
    """So the errors are those of least squares, once the rows are whitened."""
    data = DATA.assign(part=2 * DATA["id"] + DATA.index % 2)
    given = pytest.importorskip("dask.dataframe").from_pandas(data, 2) if on_dask else data
    fit, part = bcv.gam("y ~ x + a + (1 | part)", given, groups="id"), data["part"].to_numpy()
    covariance = fit.scale * np.eye(len(data)) + fit.variance_components.iloc[0] * (
        part == part[:, None]
    )
    whitening = fractional_matrix_power(covariance, -0.5).real
    design = np.c_[np.ones(len(data)), data[["x", "a"]]]
    arrays = (
        whitening @ design,
        whitening @ (data["y"] - design @ fit.params),
        data["id"].to_numpy(),
    )
    se, dof = np.array([dense_cr2(*arrays, loads) for loads in np.eye(3)]).T
    assert_allclose(fit.conf_int()[1] - fit.params, se * stats.t.ppf(0.975, dof), rtol=1e-3)


def test_three_treated_clusters_among_many_have_few_degrees_of_freedom():
    random, groups = np.random.default_rng(0), np.arange(600) // 2
    data = pd.DataFrame({"y": random.normal(size=600), "treated": 1.0 * (groups < 3)})
    fit = bcv.gam("y ~ treated", data, groups=random.permutation(300)[groups])
    se, dof = dense_cr2(
        np.c_[np.ones(600), data["treated"]], fit.resid_response, groups, np.eye(2)[1]
    )
    assert fit.bse["treated"] == pytest.approx(se)
    assert fit.pvalues["treated"] == pytest.approx(
        2 * stats.t.sf(abs(fit.params["treated"] / se), dof), rel=1e-2
    )


def test_a_curve_in_a_cluster_level_index_has_few_degrees_of_freedom_at_its_ends():
    data = DATA.assign(y=DATA["y"] + 5 * DATA["a"])
    curve = bcv.gam("y ~ s(a)", data, groups="id").curves([data["a"].max(), data["a"].mean()])
    at_end, in_middle = (curve["upper"] - curve["estimate"]) / curve["se"]
    assert at_end > in_middle > stats.t.ppf(0.975, 11)


def test_slopes_that_differ_between_few_clusters_are_no_curve():
    """Each cluster's slope is far from zero, and they average a little above it."""
    random, groups = np.random.default_rng(1), np.arange(320) % 8
    x, slopes = random.random(320), np.array([6, -3, 5, -4, 7, 4, -2, 3])
    data = {"x": x, "y": slopes[groups] * (x - 0.5) + random.normal(0, 0.3, 320)}
    test = bcv.gam(["y ~ s(x)", "scale ~ 1"], data, groups=groups).test_terms("constant")
    assert 1 / 3 < test["pvalue"].iloc[0] / stats.ttest_1samp(slopes, 0).pvalue < 3


def test_a_fit_warns_where_its_clusters_are_too_few(warnings_of):
    assert "'a', with under 4 degrees" in warnings_of(
        "y ~ x + a", DATA[DATA["id"] < 7], groups="id"
    )
    assert "the curves" in warnings_of("y ~ s(x)", DATA, groups="id")
    assert warnings_of("y ~ x", DATA, groups="id") == ""
    for formula, by in (("Surv(time) ~ x", bcv.gam), ("y ~ x", bcv.smooth_glm)):
        assert "12 clusters, worth 9 of equal size, are too few" in warnings_of(
            formula, DATA, groups="id", by=by
        )
        assert warnings_of(formula, DATA, groups=DATA.index % 40, by=by) == ""
