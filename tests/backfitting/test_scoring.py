"""Models with several smooth terms."""

import gc
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import bregmancv as bcv
from bregmancv.nodes.blocks import NodeBlock
from tests.reference import dense

ROWS = 200
every_family = pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])


def sample(family="gaussian"):
    random = np.random.default_rng(13)
    a, noise = random.uniform(size=(2, ROWS))
    a, b, x = a.round(2), (0.3 * a + 0.7 * noise).round(2), random.normal(size=ROWS)
    signal = np.sin(7 * a) + b + 0.4 * a * x
    y = {
        "gaussian": signal + 0.4 * random.normal(size=ROWS),
        "binomial": random.binomial(1, expit(signal)),
        "poisson": random.poisson(np.exp(signal)),
    }[family]
    return pd.DataFrame({"y": y, "a": a, "b": b, "x": x})


@cache
def fit(terms="s(a) + s(b)", family="gaussian", **options):
    return bcv.smooth_glm(f"y ~ {terms}", sample(family), family, **options)


def curve(found, variable, points, term="Intercept"):
    return found.curves({variable: points}).set_index("term").loc[term, "estimate"].to_numpy()


@pytest.mark.filterwarnings("ignore:.*(outside|beyond):bregmancv.BregmanCVWarning")
def test_acv_is_near_brute_force():
    family = "binomial"
    data, terms = sample(family), "s(a, bandwidth=0.25) + s(b, bandwidth=0.5)"
    options = {"family": family, "criterion": "acv", "control": bcv.Control(tol=1e-2)}
    means = [
        bcv.smooth_glm(f"y ~ {terms}", data.drop(row), **options).predict(data.loc[[row]]).item()
        for row in data.index
    ]
    expected = dense.FAMILIES[family].deviance(data.y, np.array(means))
    found = fit(terms, family).prediction_error("acv")
    assert found.total == pytest.approx(expected, rel=0.02)
    assert found.penalty == pytest.approx(expected - found.apparent, rel=0.1)


@every_family
# Leverages and errors read the curves as straight between nodes, which a parabola is not.
@pytest.mark.parametrize(("degree", "tolerance"), [(1, 1e-4), (2, 0.02)])
def test_infinite_bandwidths_give_the_glm(family, degree, tolerance):
    data = sample(family)
    found = fit(f"vc(a, x) + s(b, degree={degree})", family, bandwidth=np.inf)
    design = np.column_stack([np.vander(data.b, degree + 1), data.a, data.x, data.a * data.x])
    glm = sm.GLM(data.y, design, dense.FAMILIES[family]).fit(tol=1e-12)
    assert_allclose(found.fittedvalues, glm.fittedvalues, rtol=1e-4, atol=1e-5)
    assert_allclose(found.leverage, glm.get_hat_matrix_diag(), rtol=tolerance)
    assert_allclose(found.predict_frame()["se"], glm.get_prediction().se_mean, rtol=tolerance)


@every_family
def test_curves_are_centred_and_add_up_to_the_fit(family):
    data, found = sample(family), fit("vc(a, x) + s(b)", family, bandwidth=0.35)
    first, second = curve(found, "a", data.a), curve(found, "b", data.b)
    assert_allclose([first.mean(), second.mean()], 0, atol=1e-8)
    total = found.params["Intercept"] + first + second + data.x * curve(found, "a", data.a, "x")
    assert_allclose(found.linear_predictor, total, atol=1e-5)
    assert_allclose(found.predict(data, type="link"), total, atol=1e-8)


def test_the_order_of_the_terms_does_not_matter():
    one, other = (fit(terms, "poisson", bandwidth=0.3) for terms in ("s(a) + s(b)", "s(b) + s(a)"))
    assert_allclose(one.linear_predictor, other.linear_predictor, atol=1e-5)
    assert_allclose(one.leverage, other.leverage, rtol=1e-4)


def test_a_terms_own_settings_win_over_the_calls():
    mixed = fit("s(a, bandwidth=0.2, degree=1) + s(b)", bandwidth=0.6, degree=2)
    spelled = fit("s(a, bandwidth=0.2) + s(b, bandwidth=0.6, degree=2)")
    assert_allclose(mixed.fittedvalues, spelled.fittedvalues)
    assert mixed.bandwidth is None
    assert list(fit("s(a, span=0.3) + s(b)", bandwidth=0.6).bandwidths) == [0.3, 0.6]


def test_each_term_gets_its_own_bandwidth():
    data, found = sample(), fit()
    wiggly, straight = found.bandwidths
    assert 2 * wiggly < straight
    for name, truth in (("a", np.sin(7 * data.a)), ("b", data.b)):
        assert np.std(curve(found, name, data[name]) - truth) < 0.1


def test_the_cv_curve_has_each_terms_scores():
    found = fit()
    assert list(found.cv_curve["term"].unique()) == list(found.bandwidths.index) == ["s(a)", "s(b)"]
    for term, table in found.cv_curve.query("admissible").groupby("term"):
        best = table.loc[table["score"].idxmin()]
        assert best["bandwidth"] == found.bandwidths[term]
        # The other term is held fixed, so only this one's edf is in the penalty.
        assert best["apparent"] == pytest.approx(found.deviance, rel=0.02)
        assert best["edf"] == pytest.approx(found.edf)


def test_two_terms_can_share_an_index():
    data = sample().assign(y=lambda d: d.a**2 + (1 - d.a) * d.x)
    found = bcv.smooth_glm("y ~ s(a, degree=2) + vc(a, 0 + x, bandwidth=2)", data, bandwidth=0.2)
    assert_allclose(found.fittedvalues, data.y, atol=1e-5)
    assert_allclose(curve(found, "a", [0.2, 0.7], "x"), [0.8, 0.3], atol=1e-5)


@pytest.mark.parametrize("twin", [lambda d: d.a**2, lambda d: d.a + 0.01 * d.x, lambda d: 2 * d.a])
def test_dependent_indexes_warn(twin):
    data = sample().assign(y=lambda d: d.y - d.b - 0.4 * d.a * d.x, b=twin)
    with pytest.warns(bcv.BregmanCVWarning) as caught:
        found = bcv.smooth_glm("y ~ s(a) + s(b)", data, bandwidth=0.2)
    assert any("s(a) and s(b) cannot be told apart" in str(one.message) for one in caught)
    assert np.std(found.fittedvalues - np.sin(7 * data.a)) < 0.15


def test_too_few_sweeps_warn():
    with pytest.warns(bcv.BregmanCVWarning, match="Backfitting did not converge"):
        found = fit(bandwidth=0.2, control=bcv.Control(max_iter=1))
    assert not found.converged


@pytest.mark.parametrize(("family", "link"), [("gamma", "inverse"), ("poisson", "identity")])
def test_means_stay_possible_under_a_link_that_does_not_ensure_it(family, link):
    random = np.random.default_rng(0)
    a, b, x = random.uniform(size=200), random.uniform(size=200), random.normal(size=200)
    mean = np.exp(np.sin(5 * a) + b * x) if family == "gamma" else 6 + 3 * np.sin(5 * a) + b * x
    y = random.gamma(3, mean / 3) if family == "gamma" else random.poisson(mean)
    data = {"a": a, "b": b, "x": x, "y": y}
    fit = bcv.smooth_glm("y ~ s(a) + vc(b, 0 + x)", data, family, link=link, bandwidth=0.3)
    assert fit.converged
    assert fit.linear_predictor.min() > 0
    assert fit.deviance < 0.8 * fit.null_deviance


@every_family
def test_a_large_factor_held_sparse_gives_the_dense_fit(family, monkeypatch):
    data = sample(family).assign(g=pd.Categorical(np.arange(ROWS) % 26), x=lambda d: 1e6 + d.x)
    formula, options = "y ~ s(a) + vc(b, x) + g", {"bandwidth": 0.4, "weights": 1 + data.a}
    sparse = bcv.smooth_glm(formula, data, family, **options)
    assert sparse._state.problem.sparse_constants is not None
    found = sparse.predict_frame(), sparse.leverage, sparse.predict(data)
    monkeypatch.setattr("bregmancv.model.stack.MANY_COLUMNS", 1000)
    full = bcv.smooth_glm(formula, data, family, **options)
    expected = full.predict_frame(), full.leverage, full.predict(data)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("preset", ["classic", "accurate"])
def test_a_search_leaves_no_rows_for_the_collector(preset):
    random = np.random.default_rng(0)
    a, b = random.random((2, 2000))
    data = {"a": a, "b": b, "y": random.normal(np.sin(20 * a) + b)}

    def blocks():
        # `isinstance` would fail on a dead weak proxy, which other tests leave behind.
        return sum(issubclass(type(one), NodeBlock) for one in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = blocks()
        bcv.smooth_glm("y ~ s(a) + s(b)", data, preset=preset)
        assert blocks() == before
    finally:
        gc.enable()
