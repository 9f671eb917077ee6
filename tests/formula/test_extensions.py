"""Correlated effects, slopes of factors, serial noise and survival."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bregmancv import BregmanCVError


@pytest.fixture
def data(frame):
    columns = {"t": np.tile(np.arange(1.0, 9), 3), "e": [0, 1, 1] * 8}
    return frame.assign(**columns).set_axis([f"r{i}" for i in range(24)])


@pytest.mark.parametrize(
    ("right", "names", "blocks"),
    [
        ("(x | k) + (1 | h)", ["Intercept", "x", "Intercept"], [0, 0, 1]),
        ("(0 + g | k)", ["g[a]", "g[b]", "g[c]"], [0, 0, 0]),
        ("(g || k)", ["Intercept", "g[T.b]", "g[T.c]"], [0, 1, 2]),
        ("(h | k/g)", ["Intercept", "h[T.q]"] * 2, [0, 0, 1, 1]),
        ("(0 + h:x | k)", ["h[p]:x", "h[q]:x"], [0, 0]),
    ],
)
def test_random_columns_are_lme4s(build, data, smoother, restore, right, names, blocks):
    design = build(f"y ~ {right}", data, extended=True)
    assert [one.name for one in design.randoms] == names
    assert [one.block for one in design.randoms] == blocks
    dummies = {
        f"{f}[{mark}{v}]": data[f] == v for f in "gh" for v in set(data[f]) for mark in ("", "T.")
    }
    table = data.assign(**dummies)
    for recipe in (design.recipe, design.recipe.without_rows(smoother)):
        recipe = restore(recipe)
        used, rows = recipe.columns_used(), recipe.apply(data.tail(1), {}, smoother)
        for one, (codes, column) in zip(design.randoms, rows.randoms, strict=True):
            assert codes == one.codes[-1]
            parts = [] if one.name == "Intercept" else one.name.split(":")
            assert used[one.label] == {*one.variable.split(":"), *(part[0] for part in parts)}
            expected = table[parts].astype(float).prod(axis=1) if parts else None
            assert_array_equal(one.column, expected)
            assert_array_equal(column, None if expected is None else expected.tail(1))


def test_a_basis_as_a_slope_remembers_the_fit(build, data, smoother, restore):
    design = build("y ~ (poly(x, 2) | k)", data, extended=True)
    recipe = restore(design.recipe.without_rows(smoother))
    assert_allclose(
        recipe.apply(data[:2], {}, smoother).randoms[2][1], design.randoms[2].column[:2]
    )
    population = recipe.apply({"z": [1]}, {}, smoother).randoms
    assert [codes.tolist() for codes, _ in population] == [[-1]] * 3


def test_serial_noise(build, data, smoother):
    dates = pd.Timestamp("2020") + pd.to_timedelta(data.t * 12, "h")
    design = build("y ~ x + ar1(d | k)", data.assign(d=dates.mask(data.t == 2)), extended=True)
    kept = data[data.t != 2]
    assert (design.serial.label, design.rows_missing) == ("ar1(d | k)", 3)
    assert_array_equal(design.serial.times, (kept.t - 1) / 2)
    assert_array_equal(design.serial.series, kept.k - 1)
    assert list(design.recipe.fitted_columns()) == ["x"]
    assert design.recipe.apply({"x": [1]}, {}, smoother).complete.all()
    assert build("y ~ ar1(u)", data, extended=True).serial.series is None


@pytest.mark.parametrize("event", ["e", "e + 1", "e == 1", "event=e"])
def test_event_codes_are_read_as_in_r(build, data, event):
    design = build(f"Surv(t, {event}) ~ x", data, extended=True)
    assert_array_equal(design.response, data.e)
    assert design.survival.start is None and design.survival.strata is None


def test_survival(build, data, smoother, restore):
    data = data.assign(a=pd.to_timedelta(data.t - 1, "D"), b=pd.to_timedelta(data.t, "D"))
    formula = "Surv(a, b, e) ~ x + strata(g) + strata(h) + cluster(k)"
    design = build(formula, data, extended=True)
    surv = design.survival
    assert_array_equal([surv.start, surv.stop, design.groups], [data.t - 1, data.t, data.k - 1])
    assert (surv.start_name, surv.stop_name, surv.axis.kind) == ("a", "b", "timedelta")
    assert [surv.strata_levels[code] for code in surv.strata] == (data.g + ":" + data.h).tolist()
    for recipe in map(restore, (design.recipe, design.recipe.without_rows(smoother))):
        assert recipe.columns_used()["strata(g, h)"] == {"g", "h"}
        assert recipe.apply(data[["x", "g", "h"]][-1:], {}, smoother).strata == surv.strata[-1]
        with pytest.raises(BregmanCVError, match=r"strata\(g, h\)' has the level 'z:p'"):
            recipe.apply({"x": [1], "g": "z", "h": "p"}, {}, smoother)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ ar1(t)", "time 1 twice, in rows 'r0' and 'r8'"),
        ("y ~ ar1(t | h)", "series 'p' has the time 1 twice"),
        ("y ~ ar1(t | u)", "No series"),
        ("y ~ ar1(g)", "numbers, dates or durations"),
        ("y ~ ar1(u) + ar1(x)", "only one"),
        ("y ~ strata(g)", "needs a Surv"),
        ("y ~ (1 | g) + (x | g)", "given twice"),
        ("Surv(t - 2, e) ~ x", "negative in 3 rows, first in row 'r0'"),
        ("Surv(k, t, e) ~ x", "not after the start 'k' in 6 rows, first in row 'r0'"),
        ("Surv(t, k - 1) ~ x", "is 2 in 8 rows, first in row 'r16'"),
        ("Surv(t, g) ~ x", "does not say which level means censored"),
        ("Surv(t, e * 0) ~ x", "no events"),
        ("Surv(t, died) ~ lost", "no events"),
        ("Surv(t, e, type='interval') ~ x", "interval2"),
        ("y ~ x:strata(g)", "needs a Surv"),
    ],
)
def test_refusals(build, data, formula, message):
    data = data.assign(died=data.e + 1, lost=data.x.mask(data.e == 1))
    with pytest.raises(BregmanCVError, match=message):
        build(formula, data, extended=True)


def test_cluster_is_refused_beside_groups(build, data):
    with pytest.raises(BregmanCVError, match="same job"):
        build("y ~ cluster(g)", data, groups="h", extended=True)


@pytest.mark.parametrize(
    "formula",
    ["Surv(t, e) ~ x"]
    + [f"y ~ {term}" for term in ("(x | g)", "(h || g)", "ar1(u)", "strata(g)", "cluster(g)")],
)
def test_smooth_glm_names_gam(build, data, formula):
    with pytest.raises(BregmanCVError, match=r"with gam\("):
        build(formula, data)


def test_the_users_own_functions_come_first(build, data, smoother, restore):
    own = dict.fromkeys(("strata", "cluster", "ar1"), np.sqrt)
    formula = "Surv(y, by=2) ~ 0 + strata(x) + cluster(z) + ar1(u)"
    design = build(formula, data, {**own, "Surv": lambda y, by: y * by})
    assert_array_equal(design.response, 2 * data.y)
    rows = restore(design.recipe, own).apply(data, {}, smoother)
    assert_array_equal(rows.constants.values, np.sqrt(data[["x", "z", "u"]].T))
