"""A recipe without its rows, its saved state, and what it says of the data's columns."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bregmancv import BregmanCVError, BregmanCVWarning
from bregmancv.formula import Recipe, build_design
from bregmancv.local.auxiliary import local_linear

FORMULA = (
    "y ~ vc(u, decorrelate(x) + g) + s(t, period='week', by=h) + ns(z, 3) + poly(x, 2):C(k)"
    " + bs(u, knots=knots) + cut(z, 2) + scale(k) + name.str.len() + (z || id) + offset(log(z))"
)


@pytest.fixture
def data(frame):
    return frame.assign(
        t=pd.date_range("2020-01-08", periods=24, freq="17h", tz="Europe/Paris"),
        k=frame.k.astype(str),
        id=10**17 + np.arange(24) // 4,
        name=[f"secret{'!' * i}" for i in range(24)],
        y=frame.y.mask(frame.index == 3),
        g=frame.g.mask(frame.index == 3, "secret"),
    )


@pytest.fixture
def design(build, data):
    return build(FORMULA, data, {"knots": [1.5]}, weights="z")


def stacked(rows):
    varying = [values for columns in rows.columns for values in columns.values]
    randoms = [part for random in rows.randoms for part in random if part is not None]
    return np.array(
        [*rows.constants.values, *sum(rows.indexes, ()), *varying, *randoms, rows.offset]
    )


def test_without_rows_gives_the_same_columns_and_holds_no_row(design, data, smoother, restore):
    bare = design.recipe.without_rows(smoother)
    meta, arrays = bare.state()
    text = json.dumps(meta)
    assert "secret" not in text and list(arrays) == ["table0"]
    assert not any(repr(value) in text for value in data.x)
    new = data.iloc[[9, 0, 20]].assign(k=[2.0, 1.0, 3.0])
    expected = stacked(design.recipe.apply(new, {}, smoother))
    for recipe in (bare, restore(bare), restore(restore(bare).without_rows(None))):
        assert_allclose(stacked(recipe.apply(new, {}, None)), expected, atol=1e-12)
        assert recipe.columns_used() == design.recipe.columns_used()
        with pytest.raises(BregmanCVError, match="level 'secret'"):
            recipe.apply(data, {}, None)
        with pytest.raises(BregmanCVError, match="saved without them"):
            recipe.fitted_columns()


def test_without_rows_still_warns_of_drift(build, frame, smoother, restore):
    recipe = restore(build("y ~ I(x - x.mean())", frame).recipe.without_rows(smoother))
    with pytest.warns(BregmanCVWarning, match="depends on the other rows"):
        recipe.apply(frame, {}, smoother)


def test_the_table_of_decorrelate_is_close(restore):
    random = np.random.default_rng(0)
    u = random.uniform(0, 10, 300)
    data = {"y": u, "u": u, "x": np.sin(u) + random.normal(0, 0.3, 300)}
    recipe = build_design(
        "y ~ vc(u, decorrelate(x))", data, context={}, smoother=local_linear
    ).recipe
    new = {"u": random.uniform(-3, 13, 500), "x": 0}
    exact, tabulated = (
        each.apply(new, {}, local_linear).columns[0].values[1]
        for each in (recipe, restore(recipe.without_rows(local_linear)))
    )
    assert_allclose(tabulated, exact, atol=2e-4)


def test_fitted_columns_reproduce_the_design(design, data, smoother):
    columns = design.recipe.fitted_columns()
    assert set(columns) == {*"uxgthzk", "name", "id"}
    assert columns["id"].tolist() == data.id.drop(3).tolist()
    rows = design.recipe.apply(columns, {}, smoother)
    assert_array_equal(rows.constants.values, design.constants.values)
    assert_array_equal(rows.indexes, [term.indexes for term in design.smooths])
    some = design.recipe.apply(design.recipe.fitted_columns(np.array([5, 5, 0])), {}, smoother)
    assert_array_equal(stacked(some), stacked(rows)[:, [5, 5, 0]])


def test_columns_used(build, frame, restore):
    formula = "y ~ f(x):g + te(u, z, by=h) + (0 + x | k) + offset(z) + offset(log(u))"
    design = build(formula, frame, {"f": np.sqrt})
    expected = {
        "Intercept": "",
        "f(x):g": "xg",
        "te(u, z, by=h)": "uzh",
        "(0 + x | k)": "xk",
        "offset": "zu",
    }
    assert restore(design.recipe).columns_used() == {k: set(v) for k, v in expected.items()}
    assert set(design.constants.terms) == {"Intercept", "f(x):g"}


def without_each_key(saved, path=()):
    """List the places of the state's own fields, leaving out what transforms and users put in."""
    for key, value in saved.items() if isinstance(saved, dict) else enumerate(saved):
        if isinstance(saved, dict):
            yield (*path, key)
        if value and (
            key in ("columns", "transform_state", "parts", "axes") or isinstance(key, int)
        ):
            yield from without_each_key(value, (*path, key))


@pytest.mark.parametrize("rows", [True, False])
def test_a_missing_field_or_a_short_array_is_damage(design, smoother, rows):
    meta, arrays = (design.recipe if rows else design.recipe.without_rows(smoother)).state()
    spoilt = [(meta, {**arrays, name: values[1:]}) for name, values in arrays.items()]
    spoilt += [(meta, {k: v for k, v in arrays.items() if k != name}) for name in arrays]
    for *path, last in without_each_key(meta):
        place = changed = copy.deepcopy(meta)
        for key in path:
            place = place[key]
        del place[last]
        spoilt.append((changed, arrays))
    assert len(spoilt) > 90
    for state in spoilt:
        with pytest.raises(BregmanCVError, match="damaged"):
            Recipe.from_state(*state, {})


@pytest.mark.parametrize(
    "spoil",
    [
        lambda meta, arrays: arrays.update(column1=arrays["column1"] + 1),
        lambda meta, arrays: arrays.update(column1=arrays["column1"] - 1),
        lambda meta, arrays: arrays.update(column1=arrays["column1"] * 1.0),
        lambda meta, arrays: arrays.update(column0=arrays["column0"] * np.nan),
        lambda meta, arrays: meta["columns"][1].update(levels=["a", "a", "b"]),
        lambda meta, arrays: meta["columns"][0].update(kind="datetime"),
        lambda meta, arrays: meta["columns"].pop(),
        lambda meta, arrays: meta.update(formula="y ~ s(u)"),
        lambda meta, arrays: meta.update(bandwidths=[]),
        lambda meta, arrays: meta.update(periods=[[24]]),
        lambda meta, arrays: meta.update(rows=10**11),
    ],
)
def test_an_inconsistent_state_is_damage(build, frame, spoil):
    meta, arrays = build("y ~ s(u) + g", frame).recipe.state()
    spoil(meta, arrays)
    with pytest.raises(BregmanCVError, match="damaged"):
        Recipe.from_state(meta, arrays, {})


def test_a_state_of_the_first_version_keeps_its_meaning(frame, smoother, restore):
    blank = {"verbatim": False, "levels": [], "ordered": False, "zone": None}
    meta = {
        "formula": "y ~ cr(x, df=3) + I(x > 2 & b)",
        "rows": 24,
        "columns": [
            {**blank, "name": "x", "kind": "number"},
            {**blank, "name": "b", "kind": "boolean"},
        ],
        "bandwidths": [],
        "constants": {},
        "functions": [],
    }
    recipe = Recipe.from_state(meta, {"column0": frame.x.to_numpy(), "column1": np.ones(24)}, {})
    for each in (recipe, restore(recipe)):
        names = each.apply({"x": 1.5, "b": True}, {}, smoother).constants.names
        assert names[3:] == ("cr(x, df=3)[3]", "I(x > 2 & b)")
