"""Several linear predictors on a Dask frame. The fit in memory is the reference."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv
from bregmancv.partitions import strata

dd = pytest.importorskip("dask.dataframe")


def simulate(count=8000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 6, count), "z": rng.normal(size=count)})
    data["g"], data["w"] = rng.integers(12, size=count), rng.integers(0, 4, count)
    eta = np.sin(data.x) / 2 + data.z / 5
    data["y"] = eta + np.cos(data.g) / 3 + rng.standard_t(5, count) * np.exp(data.x / 8)
    mean = 1 / (1 + np.exp(-eta))
    data["share"], data["size"] = rng.beta(8 * mean, 8 * (1 - mean)), rng.gamma(4, np.exp(eta))
    data["count"] = rng.poisson(data.x * np.exp(eta)) * (rng.random(count) < 0.7)
    data["grade"] = np.digitize(eta + rng.logistic(size=count), [-1, 0, 1.5])
    data["kind"] = np.array(list("dbca"))[data.grade]
    data.loc[rng.random(count) < 0.02, "z"] = np.nan
    return data


DATA = simulate()
NEW = DATA.dropna()[:200]


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    """Make the sample a small part of the rows, so that only the sums can give the answer."""
    monkeypatch.setattr(strata, "SAMPLE_ROWS", 1000)
    monkeypatch.setattr(strata, "TAIL_VALUES", 16)


def split(data, cuts=(3000,)):
    ends = [0, *cuts, len(data)]
    return dd.from_map(lambda at: data.iloc[ends[at] : ends[at + 1]], range(len(ends) - 1))


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        (["y ~ s(x) + (1 | g)", "scale ~ s(x) + z"], "student_t", {}),
        ("y ~ s(x) + z", "student_t", {"weights": "w"}),
        ("share ~ s(x) + z", "beta", {}),
        ("size ~ s(x) + z", "box_cox", {"cov_type": "HC3"}),
        (["count ~ s(x) + offset(log(x))", "zero ~ z"], "poisson", {}),
        ("grade ~ s(x) + z", "ordinal", {}),
        ("kind ~ s(x) + z", "multinomial", {}),
    ],
)
def test_each_family_agrees_with_the_fit_in_memory(formula, family, options, tmp_path):
    fit, whole = (bcv.gam(formula, data, family, **options) for data in (split(DATA), DATA))
    levels = family in ("ordinal", "multinomial")
    for name in [None] if levels else whole.predict(NEW, type="parameters"):
        found, wanted = (one.predict_frame(NEW, parameter=name) for one in (fit, whole))
        assert (np.abs(found.estimate - wanted.estimate) / wanted.se).max() < 0.1
        assert_allclose(found.se, wanted.se, rtol=0.05)
    assert fit.converged and fit.nobs == whole.nobs
    for name in ("deviance", "null_deviance", "aic", "edf"):
        assert_allclose(getattr(fit, name), getattr(whole, name), atol=1)
    assert_allclose(fit.prediction_error().total, whole.prediction_error().total, rtol=1e-4)
    fit.save(tmp_path / "fit.bcv")
    again = bcv.load(tmp_path / "fit.bcv")
    assert str(again.summary()) == str(fit.summary())
    assert "passes over 2 partitions" in str(fit.summary())
    assert_allclose(again.predict(split(NEW, (50,))).compute(), fit.predict(NEW))


@pytest.mark.parametrize(("response", "family"), [("kind", "multinomial"), ("y", "student_t")])
def test_the_partitions_do_not_matter_even_if_they_lack_levels(response, family):
    frames = split(DATA), split(DATA.sort_values(response), (5, 1000, 7000))
    one, other = (bcv.gam(f"{response} ~ s(x) + z", frame, family) for frame in frames)
    assert_allclose(one.predict(NEW), other.predict(NEW), atol=1e-7)


def test_an_average_owns_to_the_error_of_the_sample():
    formula = ["y ~ x + I(20 * z)", "scale ~ x"]
    data = DATA.assign(y=DATA.y + 5 * DATA.z)
    found, wanted = (bcv.gam(formula, one).effect("x", at=[2]) for one in (split(data), data))
    assert_allclose(found.se, 5 / np.sqrt(1000), rtol=0.2)
    assert abs(found.estimate - wanted.estimate).max() < 3 * found.se.max()


def test_a_scale_that_many_effects_bias_is_warned_of():
    data = DATA.assign(g=DATA.index % 300, y=DATA.y + np.cos(DATA.index % 300))
    with pytest.warns(bcv.BregmanCVWarning, match="corrected for them evenly"):
        bcv.gam(["y ~ (1 | g)", "scale ~ x"], split(data))


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        (["y ~ x", "scale ~ ar1(x)"], None, r"ar1\(\) needs"),
        (["y ~ x", "scale ~ I(x - x.mean())"], None, "depends on the other rows"),
        (["y ~ x", "zero ~ x"], None, "no formula for 'zero'"),
        ("cbind(w, g) ~ x", "beta", "no further parameters"),
        ("y ~ x", "beta", "the beta family takes"),
        ("y ~ x", "ordinal", "too many levels"),
        ("kind ~ x", "ordinal", "no stated order"),
    ],
)
def test_refusals(formula, family, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        bcv.gam(formula, split(DATA), family)
