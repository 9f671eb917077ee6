"""The mesh, the binned search and the pooled rows give what exact evaluation does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import bregmancv as bcv
from bregmancv.kernels.mesh import interpolate, place_nodes

MESH, EXACT = bcv.Control(evaluation="mesh"), bcv.Control(evaluation="exact")
INDEXES = {
    "uniform": lambda random, n: random.uniform(0, 3, n),
    "skewed": lambda random, n: random.lognormal(0, 0.9, n),
    "tied": lambda random, n: random.integers(0, 200, n) / 70,
    "gapped": lambda random, n: random.uniform(0, 1, n) + 2.5 * (random.random(n) < 0.4),
}


def sample(index, family, rows):
    random = np.random.default_rng(11)
    u, x, z = INDEXES[index](random, rows), random.normal(size=rows), random.normal(size=rows)
    eta = np.sin(5 * np.log1p(u)) + 0.5 * x * np.exp(-u)
    draw = {
        "gaussian": lambda: random.normal(eta),
        "poisson": lambda: random.poisson(np.exp(eta)),
        "binomial": lambda: random.binomial(1, expit(eta)),
        "gamma": lambda: random.gamma(3, np.exp(eta) / 3),
    }
    return pd.DataFrame({"u": u, "x": x, "z": z, "y": draw[family](), "w": 1.0 + (z > 0)})


def worst_error(mesh, exact):
    rows = exact.predict_frame(type="link")
    return ((mesh.linear_predictor - rows["estimate"]).abs() / rows["se"]).max()


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ s(u)", "poisson", {"bandwidth": 0.3}),
        ("y ~ vc(u, x)", "binomial", {"bandwidth": 0.6}),
        ("y ~ vc(u, x) + z", "gaussian", {"span": 0.2, "weights": "w"}),
        ("y ~ s(u) + offset(z / 5)", "gamma", {"bandwidth": 0.5, "degree": 2}),
    ],
)
def test_every_row_is_within_a_twentieth_of_a_standard_error(index, formula, family, options):
    data = sample(index, family, 1200)
    mesh, exact = (
        bcv.smooth_glm(formula, data, family, control=c, **options) for c in (MESH, EXACT)
    )
    assert worst_error(mesh, exact) < 0.05
    assert mesh.edf == pytest.approx(exact.edf, rel=0.01)
    assert "mesh" in str(mesh.summary())
    assert "exact" in str(exact.summary())


def test_a_lone_curve_on_pooled_bins_is_as_close():
    data = sample("uniform", "poisson", 20_000)
    fit = bcv.smooth_glm("y ~ s(u)", data, "poisson", bandwidth=0.4)
    # A varying column of ones is the same model, but its rows are never pooled.
    whole = bcv.smooth_glm("y ~ 0 + vc(u, 0 + one)", data.assign(one=1), "poisson", bandwidth=0.4)
    assert worst_error(fit, whole) < 0.05


@pytest.mark.parametrize("index", INDEXES)
def test_the_search_ends_within_a_unit_of_the_exact_minimum(index):
    data = sample(index, "poisson", 700)
    chosen = bcv.smooth_glm("y ~ s(u)", data, "poisson", control=MESH).bandwidth
    grid = chosen * 2 ** np.linspace(-1, 1, 13)
    scores = bcv.smooth_glm("y ~ s(u)", data, "poisson", bandwidth=grid, control=EXACT).cv_curve
    assert scores["score"][6] < scores.query("admissible")["score"].min() + 1


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_the_binned_search_ends_within_a_unit_of_full_fits(family):
    data = sample("gapped", family, 45_000)
    fit = bcv.smooth_glm("y ~ vc(u, x)", data, family)
    assert "binned" in str(fit.summary())
    grid = fit.bandwidth * 2 ** np.linspace(-0.6, 0.6, 5)
    scores = bcv.smooth_glm("y ~ vc(u, x)", data, family, bandwidth=grid).cv_curve
    assert scores["score"][2] < scores.query("admissible")["score"].min() + 1


def test_a_long_sparse_tail_does_not_choose_the_bandwidth():
    data = sample("skewed", "poisson", 45_000)
    whole, bulk = (bcv.smooth_glm("y ~ vc(u, x)", d, "poisson") for d in (data, data[data.u < 8]))
    assert 0.5 < whole.bandwidth / bulk.bandwidth < 2
    assert whole.prediction_error().total < 1.5 * whole.deviance


def test_the_search_finds_fifty_cycles_in_200000_rows():
    random = np.random.default_rng(0)
    u = random.uniform(size=200_000)
    truth = 0.3 * np.sin(100 * np.pi * u)
    fit = bcv.smooth_glm("y ~ s(u)", {"u": u, "y": random.normal(truth)})
    assert fit.bandwidth < 0.005
    assert np.corrcoef(fit.fittedvalues, truth)[0, 1] > 0.95


def test_the_search_finds_the_seasons_in_chicago(real_data):
    data = pd.read_csv(real_data("chicago.csv"))
    fit = bcv.smooth_glm("death ~ s(time)", data, "poisson")
    assert fit.bandwidth < 60
    assert fit.fittedvalues.autocorr(365) > 0.3 > -0.2 > fit.fittedvalues.autocorr(182)


def test_interpolation_reproduces_cubics_on_uneven_nodes():
    nodes, points = np.array([0, 0.3, 0.5, 1.1, 1.5, 2.4, 3]), np.linspace(0, 3, 50)
    cubic = np.polynomial.Polynomial([1, -2, 0.5, 3])
    assert_allclose(interpolate(nodes, cubic(nodes))(points)[0], cubic(points), atol=1e-10)


def test_a_gap_costs_no_nodes():
    values = np.concatenate([np.linspace(0, 1, 1000), np.linspace(1e6, 1e6 + 1, 1000)])
    nodes = place_nodes(values, lambda centres: np.full(len(centres), 0.05))
    assert {0, 999, 1000, 1999} <= set(nodes)
    assert len(nodes) < 70


def test_exact_work_on_huge_data_is_announced_before_it_starts():
    data = sample("uniform", "gaussian", 40_000)
    # Warnings are errors in the tests, so the work itself never runs.
    with pytest.raises(bcv.BregmanCVWarning, match="40,000 local fits"):
        bcv.smooth_glm("y ~ s(u)", data, control=EXACT)
    with pytest.raises(bcv.BregmanCVWarning, match="40,000 fits"):
        bcv.smooth_glm("y ~ s(u)", data, criterion="loo")
