"""Leaving out whole groups."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bregmancv as bcv
from tests.reference import dense

SUBJECTS, VISITS = 50, 6


def sample(family, spread=1.0):
    """Return subjects whose errors have a correlation of one half."""
    random, rows = np.random.default_rng(12), SUBJECTS * VISITS
    group = np.repeat(np.arange(SUBJECTS), VISITS)
    u = (1 - spread) * random.uniform(size=SUBJECTS)[group] + spread * random.uniform(size=rows)
    x, v = random.normal(size=(2, rows))
    signal = np.sin(5 * u) + 0.5 * u * x + random.normal(size=SUBJECTS)[group]
    y = signal + random.normal(size=rows)
    if family == "binomial":
        y = random.binomial(1, expit(signal))
    return pd.DataFrame({"y": y, "u": u.round(2), "x": x, "v": v.round(1), "id": group})


@pytest.mark.filterwarnings("ignore:.*(outside|beyond):bregmancv.BregmanCVWarning")
@pytest.mark.parametrize(
    ("family", "terms"),
    [
        ("binomial", "vc(u, x)"),
        ("gaussian", "s(u) + x"),
        ("binomial", "u + x"),
        ("gaussian", "s(u) + s(v, bandwidth=3)"),
    ],
)
@pytest.mark.filterwarnings("ignore:The rows look dependent")
def test_the_group_criterion_is_near_brute_force(family, terms):
    data, means = sample(family), []
    options = {"family": family, "bandwidth": 0.35 if "(" in terms else None}
    for _, own in data.groupby("id"):
        means += list(bcv.smooth_glm(f"y ~ {terms}", data.drop(own.index), **options).predict(own))
    y, means = data.y.to_numpy(), np.array(means)
    expected = {
        "deviance": dense.FAMILIES[family].deviance(y, means),
        "quadratic": np.sum((y - means) ** 2),
    }
    fit = bcv.smooth_glm(f"y ~ {terms}", data, groups="id", **options)
    for loss, total in expected.items():
        found = fit.prediction_error(loss=loss)
        assert found.total == pytest.approx(total, rel=0.02)
        assert found.penalty == pytest.approx(total - found.apparent, rel=0.15)


def test_the_gaussian_group_criterion_is_exact_under_a_loss_of_your_own():
    data = sample("gaussian")
    loss = bcv.Loss(lambda m: -np.cosh(m), lambda m: -np.sinh(m), lambda m: -np.cosh(m))
    means = [
        dense.local_fit(data.u, None, data.y, at, 0.2, weights=data.id != group).coefficients[0]
        for at, group in zip(data.u, data.id, strict=True)
    ]
    expected = np.cosh(data.y) - np.cosh(means) - np.sinh(means) * (data.y - means)
    fit = bcv.smooth_glm("y ~ s(u)", data, groups="id", bandwidth=0.2, loss=loss)
    assert fit.prediction_error().total == pytest.approx(expected.sum(), rel=1e-6)


@pytest.mark.parametrize("terms", ["vc(u, x)", "s(u) + x", "u + x", "s(u) + s(v, bandwidth=3)"])
def test_groups_of_one_row_are_leave_one_out(terms):
    data, width = sample("gaussian"), 0.35 if "(" in terms else None
    fit = bcv.smooth_glm(f"y ~ {terms}", data, groups=np.arange(len(data)), bandwidth=width)
    expected = fit.prediction_error("acv").penalty
    assert fit.prediction_error("group").penalty == pytest.approx(expected, rel=0.01)


def test_leaving_out_rows_undersmooths_visits_that_are_close_together():
    data = sample("gaussian", spread=0.02)
    by_row, by_group = (bcv.smooth_glm("y ~ s(u)", data, groups=g) for g in (None, "id"))
    assert by_group.edf < 8 < 16 < by_row.edf
