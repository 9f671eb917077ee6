"""However the table is held, the fit is that of the clean frame."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv

ROWS = 80
AT = np.array([10.0, 20.0, 30.0])
MODELS = {
    "plain": ("{y} ~ vc({u}, {x} + {g})", "classic"),
    "semiparametric": ("{y} ~ s({u}) + {x} + {g}", "classic"),
    "additive": ("{y} ~ s({u}) + s({x}) + {g}", "classic"),
    "accurate": ("{y} ~ s({u}) + {x} + {g}", "accurate"),
}
NAMES = {name: name for name in "yuxg"}
every_model = pytest.mark.parametrize("model", MODELS)


def sample():
    random = np.random.default_rng(8)
    # Eighths are exact in single precision.
    u, x = random.integers(0, 41, ROWS), np.round(8 * random.normal(size=ROWS)) / 8
    y = random.poisson(np.exp(1 + np.sin(u / 7) + 0.3 * x))
    return pd.DataFrame({"y": y, "u": u, "x": x, "g": random.choice(["a", "b"], ROWS)})


def fit(model, data, family="poisson", names=NAMES, extra="", **options):
    formula, preset = MODELS[model]
    return bcv.smooth_glm(formula.format(**names) + extra, data, family, preset=preset, **options)


@cache
def clean(model):
    return fit(model, sample())


def assert_same(found, expected):
    assert_allclose(found.bandwidths, expected.bandwidths, rtol=1e-9)
    assert_allclose(found.fittedvalues, expected.fittedvalues, rtol=1e-6)
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], atol=1e-6)
    ours, theirs = (f.curves()[["estimate", "lower", "upper"]] for f in (found, expected))
    assert_allclose(ours, theirs, atol=1e-6)


VARIANTS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "narrow": lambda d: d.astype({"y": "uint8", "u": "int8", "x": "float32", "g": "string"}),
    "objects": lambda d: d.astype(object),
    "unused category": lambda d: d.assign(g=pd.Categorical(d.g, ["0", "a", "b", "c"])),
    "polars": pl.from_pandas,
    "dict": lambda d: d.to_dict("list"),
    "repeated labels": lambda d: d.set_axis([7] * ROWS),
    "shuffled labels": lambda d: d.set_axis(np.random.default_rng(0).permutation(ROWS)),
    "multi-level": lambda d: d.set_index(["g", "u"], drop=False),
    "empty rows": lambda d: d.reindex(range(-2, ROWS + 2)),
}


@pytest.mark.parametrize(
    ("variant", "model"),
    [(variant, list(MODELS)[number % 4]) for number, variant in enumerate(VARIANTS)],
)
def test_containers_and_types(variant, model):
    data = VARIANTS[variant](sample())
    found = fit(model, data)
    assert_same(found, clean(model))
    predicted = found.predict(data)
    assert_allclose(predicted.dropna(), clean(model).fittedvalues, rtol=1e-6)
    if isinstance(data, pd.DataFrame):
        assert predicted.index.equals(data.index)


@pytest.mark.parametrize(
    ("model", "names"),
    [
        ("plain", ("C", "s", "vc", "I")),
        ("additive", ("vc", "I", "s", "C")),
        ("semiparametric", ("`no. of visits`", "âge", "`lambda`", "`class`")),
        ("accurate", ("`a ~ b`", "`x + 1`", "`1st`", "offset")),
    ],
)
def test_awkward_names(model, names):
    names = dict(zip("yuxg", names, strict=True))
    data = sample().rename(columns={old: new.strip("`") for old, new in names.items()})
    assert_same(fit(model, data, names=names), clean(model))


@pytest.mark.parametrize("formula", ["y ~ vc(u, {})", "y ~ vc(u, 0 + {})", "y ~ s(u) + {}"])
def test_a_column_named_intercept_is_not_taken_for_one(formula):
    data = sample().assign(Intercept=lambda d: d.x)
    expected = bcv.smooth_glm(formula.format("x"), data, bandwidth=20)
    try:
        found = bcv.smooth_glm(formula.format("Intercept"), data, bandwidth=20)
    except bcv.BregmanCVError as error:
        assert "Intercept" in str(error)
    else:
        assert_allclose(found.fittedvalues, expected.fittedvalues, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "code", "level"),
    [
        ("plain", lambda high: high, "True"),
        ("semiparametric", lambda high: high.map({True: "Yes", False: "No"}), "Yes"),
        ("additive", lambda high: high.astype("boolean"), "True"),
        ("accurate", lambda high: pd.Categorical.from_codes(1 * high, ["well", "ill"]), "ill"),
    ],
)
def test_two_level_responses(model, code, level):
    data = sample()
    high = (data.y > 2) ^ (data.index % 4 == 0)
    found = fit(model, data.assign(y=code(high)), "binomial")
    assert_same(found, fit(model, data.assign(y=1.0 * high), "binomial"))
    assert any(level in line and "1" in line for line in str(found.summary()).splitlines())


@every_model
def test_proportions_with_weights_are_counts_of_trials(model):
    data = sample().assign(no=3, trials=lambda d: d.y + 3)
    counts = fit(model, data, "binomial", {**NAMES, "y": "cbind(y, no)"})
    assert_same(
        fit(model, data.assign(y=data.y / data.trials), "binomial", weights="trials"), counts
    )


CLOCKS = {
    "plain": lambda days: pd.Timestamp("2021-03-01") + pd.to_timedelta(days, "D"),
    "semiparametric": lambda days: pd.to_timedelta(days, "D"),
    "additive": lambda days: (
        pd.Timestamp("2021-03-01", tz="America/New_York") + pd.to_timedelta(days, "D")
    ),
    "accurate": lambda days: pd.Timestamp("1850-01-01") + pd.to_timedelta(days, "D"),
}


@every_model
def test_times_as_the_index(model):
    clock, expected = CLOCKS[model], clean(model)
    data = sample().assign(u=lambda d: clock(d.u))
    found = fit(model, data)
    assert_allclose(found.bandwidths, expected.bandwidths, rtol=1e-9)
    assert_allclose(found.predict(data), expected.fittedvalues, rtol=1e-6)
    ours = found.curves({"u": clock(AT)}).query("variable == 'u'")
    theirs = expected.curves({"u": AT}).query("variable == 'u'")
    assert list(ours["point"][:3]) == list(clock(AT))
    assert_allclose(ours[["estimate", "se"]], theirs[["estimate", "se"]], atol=1e-6)


@pytest.mark.parametrize("bandwidth", ["12D", pd.Timedelta(hours=288), np.timedelta64(12, "D"), 12])
def test_a_bandwidth_as_a_duration(bandwidth):
    found = fit("plain", sample().assign(u=lambda d: CLOCKS["plain"](d.u)), bandwidth=bandwidth)
    assert found.bandwidth == 12
    assert_allclose(found.fittedvalues, fit("plain", sample(), bandwidth=12).fittedvalues)


@pytest.mark.parametrize(
    ("model", "transform"), [(m, ("center", "scale")[n % 2]) for n, m in enumerate(MODELS)]
)
def test_missing_values_and_zero_weights_drop_their_rows_once(model, transform):
    data = sample().assign(w=1.0, o=0.1).astype({"y": float, "u": float})
    for row, name in enumerate(["y", "u", "x", "g", "w", "o"]):
        data.loc[[row, 6], name] = None
    data.loc[7, ["w", "u"]] = 0.0, 1e6
    options = {"names": {**NAMES, "x": f"{transform}(x)"}, "extra": " + offset(o)"}
    found = fit(model, data, weights="w", **options)
    assert_same(found, fit(model, data[8:], **options))
    assert list(found.fittedvalues.index) == list(range(8, ROWS))
    counts = [line for line in str(found.summary()).splitlines() if "missing" in line]
    assert any("7" in line for line in counts)
