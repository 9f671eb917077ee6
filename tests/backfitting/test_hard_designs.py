"""Designs outside the paper's model, on simulated data: the fit is right, or says it is not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv
from bregmancv.backfitting import search


def square(rows=400):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.random((rows, 2)), columns=["a", "b"])
    return data.assign(e=random.normal(0, 0.3, rows), g=random.choice(["p", "q"], rows))


def towns(seed, rows=600):
    random = np.random.default_rng(seed)
    centres, town = 100 * random.random((5, 2)), random.integers(0, 5, rows)
    away = random.normal(size=(rows, 2))
    y = np.sin(1.5 * away[:, 0]) + 0.3 * town + random.normal(0, 0.3, rows)
    return pd.DataFrame(centres[town] + away, columns=["a", "b"]).assign(y=y)


def direct_local_planes(data, bandwidth):
    points, fitted = data[["a", "b"]].to_numpy(), []
    for point in points:
        roots = np.sqrt((1 - ((points - point) ** 2).sum(axis=1) / bandwidth**2).clip(0))
        design = np.column_stack([np.ones(len(points)), points - point])
        fitted.append(np.linalg.lstsq(design * roots[:, None], data.y * roots)[0][0])
    return np.array(fitted)


@pytest.mark.parametrize(("seed", "bandwidth"), [(15, 8), (15, 30), (3, 20)])
def test_a_surface_over_clusters_is_the_direct_local_fit(seed, bandwidth):
    data = towns(seed)
    fit = bcv.smooth_glm("y ~ s(a, b)", data, bandwidth=bandwidth)
    gaps = fit.fittedvalues - direct_local_planes(data, bandwidth)
    assert np.std(gaps / fit.predict_frame()["se"]) < 0.5


def test_a_clear_surface_gets_the_nodes_that_it_needs():
    data = square().eval("truth = sin(4 * a) * cos(4 * b)").eval("y = truth + e / 3")
    fit = bcv.smooth_glm("y ~ te(a, b)", data)
    assert np.std(fit.fittedvalues - data.truth) < 0.05


@pytest.mark.filterwarnings("ignore:The surface .* is too smooth")
def test_a_search_over_clusters_finds_what_is_inside_them():
    # The truth explains about 0.88.
    assert 0.7 < bcv.smooth_glm("y ~ te(a, b)", towns(15)).deviance_explained < 0.92


def test_a_cycle_on_whole_numbers_follows_a_step():
    day = np.arange(2800) % 7
    y = np.random.default_rng(0).poisson(np.where(day > 4, 5, 50))
    fit = bcv.smooth_glm("y ~ s(day, period=7)", {"day": day, "y": y}, "poisson")
    assert_allclose(fit.predict({"day": [4, 5]}), [y[day == 4].mean(), y[day == 5].mean()], 0.05)


def test_a_shared_curve_beside_each_levels_own_leaves_the_errors_as_they_are():
    data = square().eval("y = sin(3 * a) + e")
    with pytest.warns(bcv.BregmanCVWarning, match="cannot be told apart"):
        both = bcv.smooth_glm("y ~ s(a) + g + s(a, by=g)", data, bandwidth=0.3)
    own = bcv.smooth_glm("y ~ g + s(a, by=g)", data, bandwidth=0.3)
    assert_allclose(both.predict_frame()["se"], own.predict_frame()["se"], rtol=0.3)


@pytest.mark.filterwarnings("ignore::bregmancv.BregmanCVWarning")
@pytest.mark.parametrize("terms", ["s(a)", "s(a) + b", "s(a) + s(b)", "s(a, period=1) + s(b)"])
def test_the_band_grows_in_a_gap_until_it_holds_the_truth(terms):
    data = square().eval("y = cos(6.2832 * a) + e").query("abs(a - 0.5) > 0.2")
    at = {"a": [0.25, 0.35, 0.5], "b": [0.5] * 3}
    found = bcv.smooth_glm(f"y ~ {terms}", data).predict_frame(at)
    assert found["se"][0] < 0.1 < found["se"][1] < found["se"][2]
    assert found["lower"][2] < -1 < found["upper"][2]


@pytest.mark.filterwarnings("ignore:The rows look dependent")
def test_structure_finer_than_the_nodes_is_announced(monkeypatch):
    monkeypatch.setattr("bregmancv.nodes.grids.AFFORDABLE", 120)
    data = square(2000).eval("y = sin(120 * a) + e")
    with pytest.warns(bcv.BregmanCVWarning, match=r"along 'a' is too smooth.*gam"):
        bcv.smooth_glm("y ~ s(a) + s(b)", data)


def growth(index):
    """Forty subjects, each with a level and a slope of its own about a curve."""
    random = np.random.default_rng(1)
    subject, t = np.divmod(np.arange(480), 12)
    data = pd.DataFrame({"id": subject, "t": t, "age": t + random.uniform(0, 20, 40)[subject]})
    effects = random.normal(0, [0.1, 0.06], (40, 2))
    level, slope = (effects - effects.mean(axis=0))[subject].T
    truth = 3 - 3 * np.exp(-3 * data[index] / data[index].max())
    return data.assign(truth=truth, y=random.normal(truth + level + slope * t, 0.03))


@pytest.mark.parametrize("index", ["t", "age"])
def test_random_slopes_do_not_take_over_a_curves_trend(index, tmp_path):
    data, formula = growth(index), f"y ~ s({index}) + (t || id)"
    fit, penalised = bcv.smooth_glm(formula, data), bcv.gam(formula, data)
    fit.save(tmp_path / "fit.bcv")
    with pytest.warns(bcv.BregmanCVWarning):
        found, expected, loaded = (
            one.predict_frame(data.assign(id=-1))
            for one in (fit, penalised, bcv.load(tmp_path / "fit.bcv"))
        )
    assert (np.abs(found["estimate"] - data.truth) < 3 * found["se"]).all()
    assert_allclose(found["se"], expected["se"], rtol=0.15)
    assert_allclose(loaded, found)
    assert fit.aic < penalised.aic + 20


def test_curves_and_random_effects_that_cancel_are_refused(monkeypatch):
    monkeypatch.setattr(search, "with_exact_trends", lambda _, plans: plans)
    with pytest.raises(bcv.BregmanCVError, match=r"cannot tell.*gam"):
        bcv.smooth_glm("y ~ s(age) + (t || id)", growth("age"))


def test_a_response_that_is_constant_within_groups_keeps_their_variance():
    heights, subject = np.random.default_rng(0).normal(0, 6, 20), np.arange(400) % 20
    fit = bcv.smooth_glm("y ~ s(a) + (1 | id)", square().assign(id=subject, y=heights[subject]))
    assert_allclose(fit.variance_components, heights.var(ddof=1), rtol=1e-3)


def test_nested_counts_get_the_variances_of_the_laplace_fit():
    random, data = np.random.default_rng(2), square()
    data["brood"], data["site"] = np.arange(400) // 4, np.arange(400) // 8
    effects = random.normal(0, 0.7, 100)[data.brood] + random.normal(0, 0.6, 50)[data.site]
    data["y"], formula = random.poisson(np.exp(1 + data.a + effects)), "y ~ s(a) + (1 | site/brood)"
    fit, penalised = bcv.smooth_glm(formula, data, "poisson"), bcv.gam(formula, data, "poisson")
    assert fit.converged
    assert_allclose(fit.variance_components, penalised.variance_components, rtol=0.1)


def test_a_given_tolerance_is_met():
    data = square().assign(y=lambda d: np.random.default_rng(0).poisson(np.exp(np.sin(5 * d.a))))
    options = {"family": "poisson", "bandwidth": 0.3}
    loose, tight, tightest = (
        bcv.smooth_glm("y ~ s(a) + s(b)", data, control=bcv.Control(tol=tol), **options)
        for tol in (1e-3, 1e-9, 1e-11)
    )
    gaps = [
        np.abs(fit.linear_predictor - tightest.linear_predictor).max() for fit in (loose, tight)
    ]
    assert gaps[1] < 1e-9 < gaps[0] < 1e-3


def test_the_summary_names_the_score_that_the_search_used():
    data = square().eval("y = sin(5 * a) + e")
    summary = " ".join(str(bcv.smooth_glm("y ~ s(a) + s(b)", data).summary()).split())
    assert "Chosen by: a corrected AIC" in summary


def test_a_search_that_runs_out_says_so(monkeypatch):
    monkeypatch.setattr(search, "ROUNDS", 1)
    with pytest.warns(bcv.BregmanCVWarning, match="did not settle"):
        bcv.smooth_glm("y ~ s(a) + s(b)", square().eval("y = sin(5 * a) + e"))


def test_a_family_parameter_that_runs_out_says_so(monkeypatch):
    monkeypatch.setattr("bregmancv.engines.REFITS", 1)
    data = square().assign(y=np.random.default_rng(0).negative_binomial(2, 0.2, 400))
    with pytest.warns(bcv.BregmanCVWarning, match="did not converge"):
        assert not bcv.smooth_glm("y ~ s(a) + s(b)", data, "negative_binomial").converged
