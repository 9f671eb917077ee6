"""Dependent rows on a Dask frame: groups, and the warning. The fit in memory is the reference."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bregmancv as bcv
from bregmancv.partitions import groups, layout, strata
from bregmancv.penalised.hypotheses import check_curves
from bregmancv.terms import kind

dd = pytest.importorskip("dask.dataframe")


def simulate(clusters, count=4000):
    """Each group has its own level and slope, and its rows lie all over the table."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 6, count), "id": rng.integers(clusters, size=count)})
    level, slope, data["a"] = rng.normal(size=(3, clusters))[:, data.id]
    data["sex"], data["site"] = rng.choice(["f", "m"], count), rng.integers(7, size=count)
    eta = np.sin(data.x) / 2 + data.a / 5 + level / 2 + slope * (data.x - 3) / 10
    eta += np.cos(data.site) / 3
    data["y"], data["count"] = eta + rng.normal(size=count), rng.poisson(np.exp(eta))
    data["share"] = rng.beta(8 / (1 + np.exp(-eta)), 8 / (1 + np.exp(eta)))
    data["grade"] = np.digitize(eta + rng.logistic(size=count), [-1, 0, 1.5])
    data["yes"], data["w"] = 1 * (data.grade > 1), rng.integers(0, 4, count)
    return data.assign(name=("g" + data.id.astype(str)).mask(data.index % 50 == 0))


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    """Make the sample a small part of the rows, and cut each partition in pieces."""
    monkeypatch.setattr(strata, "SAMPLE_ROWS", 500)
    monkeypatch.setattr(strata, "TAIL_VALUES", 16)
    monkeypatch.setattr(layout, "GROUPED_ROWS", 1900)


def split(data, parts=2):
    return dd.from_pandas(data.reset_index(drop=True), npartitions=parts)


@pytest.mark.parametrize(
    ("clusters", "formula", "family", "options"),
    [
        (200, "y ~ vc(x, sex) + a", "gaussian", {"weights": "w"}),
        (15, "y ~ s(x) + a + (1 | name) + (1 | site)", "gaussian", {}),
        (40, "count ~ s(x) + a", "negative_binomial", {}),
        (40, "yes ~ s(x) + a", "binomial", {"link": "probit"}),
        (12, "share ~ x + a", "beta", {}),
        (40, "grade ~ s(x) + a", "ordinal", {}),
    ],
)
def test_groups_agree_with_the_fit_in_memory(clusters, formula, family, options):
    data = simulate(clusters)
    fit, whole = (
        bcv.gam(formula, d, family, groups="name", **options) for d in (split(data), data)
    )
    found, wanted = (one.predict_frame(data.dropna()[:200]) for one in (fit, whole))
    assert (abs(found.estimate - wanted.estimate) / wanted.se).max() < 0.1
    assert_allclose(found.upper - found.lower, wanted.upper - wanted.lower, rtol=0.05)
    assert_allclose(fit.bse, whole.bse, rtol=0.01)
    assert_allclose(fit.edf, whole.edf, atol=0.4)
    ours, theirs = fit.prediction_error(), whole.prediction_error()
    assert (ours.method, fit.nobs, fit.converged) == ("group", whole.nobs, True)
    assert_allclose([ours.penalty, ours.se], [theirs.penalty, theirs.se], rtol=0.04)


def test_a_regression_has_the_errors_in_memory_and_the_loss_of_refits(tmp_path):
    data, formula = simulate(8), "y ~ x + a"
    fit = bcv.gam(formula, split(data, 3), groups="id")
    assert_allclose(fit.conf_int(), bcv.gam(formula, data, groups="id").conf_int(), rtol=1e-6)
    losses = [
        ((rows.y - smf.ols(formula, data[data.id != label]).fit().predict(rows)) ** 2).sum()
        for label, rows in data.groupby("id")
    ]
    assert_allclose(fit.prediction_error().total, sum(losses), rtol=1e-5)
    assert "3 passes" in str(fit.summary())
    fit.save(tmp_path / "fit.bcv")
    copy = pickle.loads(pickle.dumps(fit))
    for again in (bcv.load(tmp_path / "fit.bcv"), copy):
        assert_allclose(again.conf_int(), fit.conf_int())
        assert str(again.summary()) == str(fit.summary())
    assert_allclose(copy.effect("x", at=[2]), fit.effect("x", at=[2]))


def test_a_curve_does_not_chase_the_noise_of_its_groups():
    data = simulate(200)
    data["t"] = data.id / 200
    fit, whole = (bcv.gam("y ~ s(t)", d, groups="id") for d in (split(data), data))
    # Without groups, it would follow each of the 200 levels.
    assert fit.edf < 5
    # The two searches end on different nodes here, so they agree only as far as the manual says.
    found, wanted = (one.predict_frame(data[:200]) for one in (fit, whole))
    assert np.median(abs(found.estimate - wanted.estimate) / wanted.se) < 0.5


def test_score_tests_of_varying_coefficients_are_clustered_as_in_memory(monkeypatch):
    # The sample's ranks are not those of all rows, so both tests are given the same shapes.
    monkeypatch.setattr(
        kind, "_waves", lambda _, at, degree: np.cos(np.outer(range(degree + 1), at / 2))
    )
    data = simulate(40)
    data["z"] = data.a + 2
    fit, whole = (bcv.gam("y ~ vc(x, z)", d, groups="id") for d in (split(data), data))
    wanted = [test.statistic for test in check_curves(whole._state.from_rows, ["constant"])]
    assert_allclose(fit.test_terms("constant").statistic, wanted, rtol=0.02)


def test_too_many_groups_are_refused_with_advice_that_works(monkeypatch):
    data = pd.concat([simulate(10)] * 3, ignore_index=True)
    frame = split(data.assign(id=data.index.astype(str)))
    with pytest.raises(bcv.BregmanCVError, match=r"more than 10,000 groups.* % 499"):
        bcv.gam("y ~ x", frame, groups="id")
    numbers = frame["id"].map_partitions(pd.util.hash_pandas_object, index=False)
    merged = frame.assign(block=numbers % 499)
    assert "Groups: 499" in " ".join(
        str(bcv.gam("y ~ x", merged, groups="block").summary()).split()
    )
    monkeypatch.setattr(groups, "MOST_ENTRIES", 1000)
    with pytest.raises(bcv.BregmanCVError, match=r"1,000 entries, and 499 groups.* % 125"):
        bcv.gam("y ~ x", merged, groups="block")


def warning_of(formula, data, family=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bcv.gam(formula, data, family)
    return next((str(one.message) for one in caught if "dependent" in str(one.message)), None)


def series(count):
    rng = np.random.default_rng(0)
    x = rng.random(count)
    return pd.DataFrame({"x": x, "y": x + lfilter([1], [1, -0.7], rng.normal(size=count))})


def test_a_small_frame_is_warned_of_as_in_memory():
    subjects = simulate(60, 480).eval("y = y + a")
    assert "groups='id'" in warning_of("y ~ s(x)", subjects)
    assert warning_of("y ~ s(x)", split(subjects, 11)) == warning_of("y ~ s(x)", subjects)
    dated = (
        series(480).assign(day=pd.date_range("2000", periods=480)).sample(frac=1, random_state=0)
    )
    found, wanted = (warning_of("y ~ x", data) for data in (split(dated), dated))
    assert "along 'day'" in found and found.split("If they")[0] == wanted.split("If they")[0]
    assert "ar1" in wanted and "ar1" not in found


def test_serial_noise_in_a_large_frame_gets_advice_that_runs():
    data = split(series(5000), 3)
    code = warning_of("y ~ x", data).partition("Refit ")[2].removesuffix(" with groups='block'")
    blocked = eval(code, {"data": data})
    plain = smf.ols("y ~ x", data.compute()).fit().bse["Intercept"]
    assert bcv.gam("y ~ x", blocked, groups="block").bse["Intercept"] > 1.2 * plain


def test_neither_repeated_rows_nor_a_sorted_response_raise_an_alarm():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": rng.integers(150, size=4000)})
    data["x"] = rng.normal(size=150)[data.id]
    data["yes"] = 1 * (data.x + rng.logistic(size=4000) > 0)
    assert warning_of("yes ~ x", split(data), "binomial") is None
    assert warning_of("yes ~ x", split(data.sort_values("yes")), "binomial") is None
