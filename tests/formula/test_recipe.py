import datetime
import math
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from bregmancv import BregmanCVError, BregmanCVWarning
from bregmancv.formula import Recipe, decode_index, encode_index

FORMULA = (
    "y ~ vc(scale(u), decorrelate(x) + g) + bs(z, knots=knots) + poly(x, 2):h + C(k)"
    " + offset(log(z) * rate)"
)


@pytest.mark.parametrize("route", ["live", "saved", "pickled"])
def test_a_few_rows_get_their_fitted_columns(build, frame, smoother, restore, route):
    context = {"knots": [1.5], "rate": np.float64(2), "log": math.log, "unused": open}
    design = build(FORMULA, frame, context, weights="z")
    context["knots"][0] = 1.2
    recipe = {
        "live": design.recipe,
        "saved": restore(design.recipe),
        "pickled": pickle.loads(pickle.dumps(design.recipe)),
    }[route]
    new = frame.drop(columns="y").iloc[[7, 2, 4]].assign(x=lambda d: d.x.mask(d.index == 2))
    rows = recipe.apply(new, {}, smoother)
    assert (rows.labels.tolist(), rows.complete.tolist()) == ([7, 2, 4], [True, False, True])
    for found, fitted in [
        (rows.constants.values, design.constants.values),
        (rows.columns[0].values, design.smooths[0].columns.values),
        ([*rows.indexes[0], rows.offset], [*design.smooths[0].indexes, design.offset]),
    ]:
        np.testing.assert_allclose(found, np.array(fitted)[:, [7, 4]], atol=1e-12)
    assert recipe.functions == {}
    assert smoother.asked == ([None] if route == "live" else [None, np.inf])


@pytest.mark.parametrize("fitted", [int, float, str, "category"])
@pytest.mark.parametrize("new", [[3, 1], [3.0, 1.0], ["3", "1"], pd.Categorical([3, 1], [3, 9, 1])])
def test_a_factor_may_change_dtype(build, frame, smoother, fitted, new):
    recipe = build("y ~ 0 + C(k)", frame.astype({"k": fitted})).recipe
    columns = recipe.apply({"k": new}, {}, smoother).constants
    assert np.array(columns.values).T.tolist() == [[0, 0, 1], [1, 0, 0]]


def test_interval_and_date_levels_are_saved(build, frame, smoother, restore):
    data = frame.assign(band=pd.cut(frame.x, 3), day=pd.to_datetime(frame.k, unit="D", utc=True))
    design = build("y ~ band + C(day)", data)
    columns = restore(design.recipe).apply(data, {}, smoother).constants
    assert columns.names == design.constants.names
    np.testing.assert_equal(columns.values, design.constants.values)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"g": ["d"], "x": [1]}, "'g' has the level 'd', which the fit did not see"),
        ({"g": ["a"], "X": [1]}, "no column 'x'. Did you mean 'X'"),
        ({"g": ["a"], "x": ["big"]}, "has 'big'"),
        ({"g": ["a"], "x": [np.inf]}, "infinite"),
    ],
)
def test_bad_new_data(build, frame, smoother, new, message):
    with pytest.raises(BregmanCVError, match=message):
        build("y ~ g + x", frame).recipe.apply(new, {}, smoother)


@pytest.mark.parametrize("count", [0, 2])
def test_no_complete_rows(build, frame, smoother, count):
    design = build(FORMULA, frame, {"knots": [1.5], "rate": 1})
    rows = design.recipe.apply(frame.head(count).assign(g=None), {}, smoother)
    assert rows.complete.tolist() == [False] * count
    assert rows.constants.names == design.constants.names
    assert rows.indexes[0][0].shape == rows.offset.shape == rows.columns[0].values[0].shape == (0,)


def test_own_functions_are_supplied_again(build, frame, smoother, restore):
    context = {"twice": lambda x: 2 * x, "only_left": np.sqrt}
    recipe = build("only_left(y) ~ 0 + twice(x)", frame, context).recipe
    assert list(recipe.functions) == ["twice"]
    with pytest.raises(BregmanCVError, match=r'bcv.load\(path, functions=\{"twice": twice\}\)'):
        restore(recipe).apply(frame, {}, smoother)
    for restored, caller in [
        (restore(recipe, context), {"twice": abs}),
        (restore(recipe), context),
    ]:
        assert restored.apply({"x": 4}, caller, smoother).constants.values[0].tolist() == [8]


def test_an_expression_that_cannot_be_replayed_warns(build, frame, smoother):
    recipe = build("y ~ I(x - x.mean())", frame).recipe
    with pytest.warns(BregmanCVWarning, match=r"x.mean\(\)\) depends on the other rows"):
        recipe.apply(frame.head(3), {}, smoother)


def test_a_damaged_state_is_refused(build, frame):
    meta, _ = build("y ~ x", frame).recipe.state()
    with pytest.raises(BregmanCVError, match="damaged"):
        Recipe.from_state(meta, {}, {})


MIXED = [1, "a", None, 2.5, np.inf, (1, "b"), datetime.date(2020, 1, 2), Decimal("1.5"), pd.NaT]


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 20, 3, name="row"),
        pd.Index([3, 1, 1], name=("a", 1)),
        pd.Index([0.5, np.nan]),
        pd.Index([1, None], dtype="Int64"),
        pd.Index(["a", "é", None]),
        pd.Index(["a", None], dtype="string"),
        pd.Index([], dtype=object),
        pd.Index(MIXED, dtype=object),
        pd.date_range("2021-10-31", periods=5, freq="h", tz="Europe/Paris")[[0, 2, 3]],
        pd.to_datetime(["2020-01-01", None]),
        pd.to_timedelta([1, 2], unit="h"),
        pd.period_range("2020Q1", periods=3, freq="Q"),
        pd.interval_range(0, 3),
        pd.CategoricalIndex(["b", None, "a"], ["b", "a", "c"], ordered=True),
        pd.MultiIndex.from_product([["a", None], pd.to_datetime(["2020"])], names=["id", None]),
    ],
)
def test_labels_round_trip(through_disk, index):
    pd.testing.assert_index_equal(decode_index(*through_disk(*encode_index(index))), index)
