"""The left-out error beside real refits, on simulated data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv
from bregmancv.results.quality import refits

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the fitted range")


@pytest.fixture
def searches(monkeypatch):
    """List the number of rows in each refit."""
    counts, tune = [], refits.tune

    def counted(problem, *arguments):
        counts.append(problem.count)
        return tune(problem, *arguments)

    monkeypatch.setattr(refits, "tune", counted)
    return counts


def with_a_far_row():
    random = np.random.default_rng(0)
    x = np.r_[random.random(200), 1.15]
    y = np.sin(3 * x) + random.normal(0, 0.3, 201) + 2.5 * (x > 1)
    return pd.DataFrame({"x": x, "y": y, "size": np.exp(y)})


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ s(x)", "gaussian"),
        ("y ~ s(x, k=6)", "gaussian"),
        ("size ~ s(x)", "gamma"),
        (["y ~ s(x)", "scale ~ 1"], "gaussian"),
    ],
)
def test_a_row_that_decides_the_smoothness_is_refitted(formula, family, searches):
    data = with_a_far_row()
    fit = pickle.loads(pickle.dumps(bcv.gam(formula, data, family)))
    assert not searches
    real = bcv.gam(formula, data[:-1], family).predict(data[-1:]).item()
    assert fit.loo_fittedvalues.iloc[-1] == pytest.approx(real, rel=0.01)
    assert fit.prediction_error().pointwise.idxmax() == 200
    assert "with 1 influential row left out by refitting" in " ".join(str(fit.summary()).split())
    assert searches == [200]


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "student_t", "ordinal"])
def test_a_healthy_fit_needs_no_refit(family, searches):
    random = np.random.default_rng(1)
    x = random.random(300)
    y = np.sin(5 * x) + random.logistic(size=300)
    responses = {"binomial": y > 0, "poisson": random.poisson(np.exp(np.sin(5 * x)))}
    responses["ordinal"] = np.digitize(y, [-1, 1])
    summary = bcv.gam("y ~ s(x)", {"x": x, "y": responses.get(family, y)}, family).summary()
    assert not searches and "refitting" not in str(summary)


def test_a_curve_through_a_random_walk_takes_at_most_ten_refits(searches):
    walk = np.random.default_rng(6).normal(size=45).cumsum()
    data = pd.DataFrame({"t": np.arange(45.0), "y": walk})
    total = bcv.gam("y ~ s(t)", data).prediction_error().total
    left_out = [
        bcv.gam("y ~ s(t)", data.drop(n)).predict(data[n : n + 1]).item() for n in range(45)
    ]
    assert total == pytest.approx(np.sum((walk - left_out) ** 2), rel=0.25)
    assert 0 < len(searches) <= 10


def test_the_only_row_of_a_level_is_not_refitted(searches):
    data = with_a_far_row()[:200].assign(g=np.arange(200) == 7)
    fit = bcv.gam("size ~ s(x) + g", data, "gamma")
    assert fit.loo_fittedvalues[7] == pytest.approx(data["size"][7]) and not searches


@pytest.mark.parametrize(
    ("further", "family"), [([], "ordinal"), ([], "multinomial"), (["zero ~ 1"], "poisson")]
)
def test_a_table_of_counts_loses_one_copy_at_a_time(further, family):
    random, g = np.random.default_rng(0), np.arange(1000) % 2
    y = np.digitize(g / 2 + random.logistic(size=1000), [0, 1.5])
    rows = pd.DataFrame({"g": g, "y": (y > 0) * random.poisson(3 + g) if further else y})
    cells = rows.value_counts().reset_index()
    of_cells, of_rows = (
        bcv.compare(*(bcv.gam([f, *further], data, family, weights=w) for f in ("y ~ 1", "y ~ g")))
        for data, w in ((cells, "count"), (rows, None))
    )
    assert_allclose(of_cells[["total", "se"]], of_rows[["total", "se"]], rtol=1e-5)
