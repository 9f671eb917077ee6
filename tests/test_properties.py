"""Changes to the data that must not change a fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import bregmancv as bcv

ROWS = 90
AT = np.array([0.2, 0.5, 0.8])
MODELS = {
    "plain": ("vc(u, x)", "classic"),
    "semiparametric": ("s(u) + x", "classic"),
    "additive": ("s(u) + s(v) + x", "classic"),
    "accurate": ("vc(u, x)", "accurate"),
}
every_model = pytest.mark.parametrize("model", MODELS)
every_family = pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])


def sample(family):
    random = np.random.default_rng(5)
    # Rounding makes ties, whose order is what a sort leaves open.
    u, v = random.uniform(size=(2, ROWS)).round(2)
    x = random.normal(size=ROWS)
    signal = 1.2 * np.sin(6 * u) + 0.4 * x + 2 * (v - 0.5) ** 2
    y = {
        "gaussian": signal + 0.5 * random.normal(size=ROWS),
        "binomial": random.binomial(1, expit(signal)),
        "poisson": random.poisson(np.exp(signal)),
        "gamma": random.gamma(4, np.exp(signal) / 4),
    }[family.removeprefix("quasi")]
    return pd.DataFrame({"y": y, "u": u, "v": v, "x": x, "w": random.integers(1, 4, ROWS)})


def fit(model, family, data, extra="", **options):
    terms, preset = MODELS[model]
    return bcv.smooth_glm(f"y ~ {terms}{extra}", data, family, preset=preset, **options)


@cache
def clean(model, family, weights=None):
    return fit(model, family, sample(family), weights=weights)


def assert_same_fit(found, expected, unit=1.0, shift=0.0, error_unit=None):
    ours, theirs = (f.predict_frame(type="link").sort_index() for f in (found, expected))
    gap = ((ours["estimate"] - shift) / unit - theirs["estimate"]) / theirs["se"]
    assert_allclose(gap, 0, atol=1e-3)
    assert_allclose(ours["se"] / (error_unit or unit), theirs["se"], rtol=1e-3)
    assert found.edf == pytest.approx(expected.edf, rel=1e-4)


@every_model
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_row_order(model, family):
    found = fit(model, family, sample(family).sample(frac=1, random_state=1))
    expected = clean(model, family)
    assert_same_fit(found, expected)
    assert_allclose(found.bandwidths, expected.bandwidths, rtol=1e-9)
    for band in ("pointwise", "simultaneous"):
        ours, theirs = (f.curves(AT, band=band) for f in (found, expected))
        assert_allclose(ours[["lower", "upper"]], theirs[["lower", "upper"]], atol=1e-4)


@every_model
@pytest.mark.parametrize(
    ("family", "shift", "unit"), [("binomial", 1.7e12, 1e6), ("gaussian", 0, 1e-9)]
)
def test_units_of_the_index(model, family, shift, unit):
    data, expected = sample(family), clean(model, family)
    found = fit(model, family, data.assign(u=shift + unit * data.u, v=shift + unit * data.v))
    assert_same_fit(found, expected)
    assert_allclose(found.bandwidths / unit, expected.bandwidths, rtol=1e-6)
    ours = found.curves(shift + unit * AT, deriv=1, band="simultaneous")
    theirs = expected.curves(AT, deriv=1, band="simultaneous")
    assert_allclose(ours[["lower", "upper"]] * unit, theirs[["lower", "upper"]], atol=2e-3)


@every_model
@pytest.mark.parametrize(
    ("family", "shift", "unit"), [("poisson", 1.7e12, 1e5), ("gaussian", 0, 1e-9)]
)
def test_units_of_a_covariate(model, family, shift, unit):
    data, expected = sample(family), clean(model, family)
    found = fit(model, family, data.assign(x=shift + unit * data.x))
    assert_same_fit(found, expected)
    assert_allclose(found.bandwidths, expected.bandwidths, rtol=1e-6)


@every_model
@pytest.mark.parametrize(("shift", "unit"), [(1e7, 1.0), (0.0, 1e-12), (0.0, 1e12)])
def test_units_of_a_gaussian_response(model, shift, unit):
    data = sample("gaussian")
    found = fit(model, "gaussian", data.assign(y=shift + unit * data.y))
    assert_same_fit(found, clean(model, "gaussian"), unit, shift)


@every_model
@pytest.mark.parametrize(("family", "unit"), [("gamma", 1e-9), ("quasipoisson", 1e6)])
def test_units_of_a_positive_response(model, family, unit):
    data = sample(family)
    found = fit(model, family, data.assign(y=unit * data.y))
    assert_same_fit(found, clean(model, family), shift=np.log(unit))


@every_model
@pytest.mark.parametrize(
    ("family", "factor"), [("gaussian", 1e-9), ("binomial", 1e6), ("poisson", 1e-4)]
)
def test_a_constant_factor_on_the_weights(model, family, factor):
    data, expected = sample(family), clean(model, family, "w")
    found = fit(model, family, data, weights=factor * data.w)
    # Where the family fixes the dispersion, weights are counts, and more of them mean less error.
    assert_same_fit(found, expected, error_unit=1.0 if family == "gaussian" else factor**-0.5)
    assert_allclose(found.bandwidths, expected.bandwidths, rtol=1e-9)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "quasipoisson"])
@pytest.mark.parametrize("unit", [1e-28, 1e28])
def test_the_most_extreme_units_allowed(family, unit):
    data = sample(family)
    moved = data.assign(y=unit * data.y, w=unit * data.w, u=unit**1.75 * data.u)
    found = fit("plain", family, moved.assign(x=unit**1.75 * data.x), weights="w")
    change = {"unit": unit} if family == "gaussian" else {"shift": np.log(unit)}
    assert_same_fit(found, clean("plain", family, "w"), **change)


@every_model
def test_swapping_successes_and_failures_negates_the_fit(model):
    data = sample("binomial")
    found = fit(model, "binomial", data.assign(y=1 - data.y))
    assert_same_fit(found, clean(model, "binomial"), unit=-1.0, error_unit=1.0)


@every_model
def test_a_constant_offset_moves_only_the_level(model):
    found = fit(model, "poisson", sample("poisson").assign(o=20.0), " + offset(o)")
    assert_same_fit(found, clean(model, "poisson"))


@every_model
def test_an_offset_is_a_weight_on_the_rate(model):
    data = sample("poisson")
    counts = fit(model, "poisson", data, " + offset(log(w))", bandwidth=0.3, degree=1)
    rates = fit(
        model, "poisson", data.assign(y=data.y / data.w), weights="w", bandwidth=0.3, degree=1
    )
    assert_allclose(counts.fittedvalues, rates.fittedvalues * data.w, rtol=1e-4)
    assert_allclose(counts.leverage, rates.leverage, rtol=1e-4)
    errors = [found.predict_frame(type="link")["se"] for found in (counts, rates)]
    assert_allclose(*errors, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The rows look dependent")
@every_model
@every_family
def test_a_weight_is_repeated_rows(model, family):
    data = sample(family)
    repeated = fit(model, family, data.loc[data.index.repeat(data.w)], bandwidth=0.5, degree=1)
    weighted = fit(model, family, data, weights="w", bandwidth=0.5, degree=1)
    assert_allclose(repeated.predict(data), weighted.fittedvalues, atol=1e-5)
    assert repeated.edf == pytest.approx(weighted.edf, rel=1e-5)
    if family != "gaussian":
        assert_allclose(repeated.bse, weighted.bse, rtol=1e-5)


@settings(max_examples=6)
@given(
    order=st.permutations(range(ROWS)),
    power=st.integers(-12, 12),
    shift=st.floats(-1e4, 1e4),
    sign=st.sampled_from([-1, 1]),
    kernel=st.sampled_from(["epanechnikov", "uniform", "gaussian"]),
    window=st.sampled_from([{}, {"span": "auto"}]),
)
def test_any_order_and_units(order, power, shift, sign, kernel, window):
    data = sample("poisson")
    moved = data.assign(u=sign * 10.0**power * (data.u + shift)).iloc[order]
    found, expected = (
        bcv.smooth_glm("y ~ s(u)", rows, "poisson", kernel=kernel, **window)
        for rows in (moved, data)
    )
    assert_same_fit(found, expected)
