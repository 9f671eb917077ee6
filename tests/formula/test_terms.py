"""Surfaces, by=, k=, cycles and random terms, as far as the design."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bregmancv import BregmanCVError, BregmanCVWarning


@pytest.mark.parametrize(
    ("right", "label", "names", "isotropic", "centred", "constants"),
    [
        ("te(u, x, k=4, period=(2, None))", "te(u, x)", "Intercept", False, False, ""),
        ("s(u, x) + s(u)", "s(u, x)", "Intercept", True, False, ""),
        ("vc((u, x), z + h)", "vc((u, x), z + h)", "Intercept z h[T.q]", True, False, ""),
        ("s(u, by=x)", "s(u, by=x)", "x", False, False, "Intercept"),
        ("s(u, by=k > 1)", "s(u, by=k > 1)", "k > 1", False, False, "Intercept"),
        ("s(u, by=h) + h", "s(u, by=h)", "h[p] h[q]", False, True, "Intercept h[T.q]"),
        ("s(u, by=h) + s(u)", "s(u, by=h)", "h[p] h[q]", False, True, ""),
        ("te(u, x, by=o)", "te(u, x, by=o)", "o[a] o[b]", False, True, "Intercept"),
    ],
)
def test_smooth_terms(build, frame, smoother, right, label, names, isotropic, centred, constants):
    data = frame.assign(o=pd.Categorical(frame.g, ["c", "a", "b"], ordered=True))
    design = build(f"y ~ {right}", data)
    term = design.smooths[0]
    assert (term.label, " ".join(term.columns.names)) == (label, names)
    assert (term.isotropic, term.centred) == (isotropic, centred)
    assert " ".join(design.constants.names) == constants
    assert_array_equal(term.indexes, data[list(term.variables)].T)
    rows = design.recipe.apply(data.tail(1), {}, smoother)
    assert_array_equal(rows.columns[0].values, np.array(term.columns.values)[:, -1:])


@pytest.mark.parametrize(
    ("term", "settings"),
    [
        ("s(u, k=5, period=3, by=x, degree=2)", {"k": 5, "degree": 2}),
        ("s(u, k=-1)", {}),
        ("s(u, x, k=30)", {"k": 30}),
        ("te(u, x, k=(3, 4))", {"k": 12}),
        ("te(u, x, k=5)", {"k": 25}),
    ],
)
def test_settings(build, frame, term, settings):
    assert build(f"y ~ {term}", frame).smooths[0].settings == settings


def test_each_column_knows_its_term(build, frame):
    design = build("y ~ g + poly(x, 2) + z:h - 1", frame)
    assert design.constants.terms == ("g",) * 3 + ("poly(x, 2)",) * 2 + ("z:h",) * 2
    assert design.intercept_removed and not build("y ~ vc(u, 0 + x)", frame).intercept_removed


def test_a_function_named_te_wins(build, frame, smoother, restore):
    own = {"te": np.add}
    recipe = restore(build("y ~ 0 + te(u, x)", frame, own).recipe, own)
    assert_array_equal(recipe.apply(frame, {}, smoother).constants.values, [frame.u + frame.x])


@pytest.mark.parametrize(
    ("period", "zone", "times", "expected"),
    [
        ("day", "Europe/Paris", ["2021-03-28 12:00", "2021-10-31 18:00"], [0.5, 0.75]),
        ("week", "Asia/Tokyo", ["2024-01-01 00:00", "1969-12-28 12:00"], [0, 6.5]),
        ("year", None, ["2020-07-02 00:00", "2021-07-02 12:00"], [182.625, 182.625]),
        ("year", "Europe/Paris", ["2020-01-01 00:00", "2021-07-02 12:00"], [0, 182.625]),
        ("36h", None, ["2021-03-28 01:00", "2021-03-31 13:00"], [0, 0.5]),
    ],
)
def test_phases_of_dates(build, smoother, restore, period, zone, times, expected):
    hours = pd.date_range("2021-03-28 01:00", periods=30, freq="7h", tz=zone)
    design = build("y ~ s(t, period=p)", {"y": range(30), "t": hours}, {"p": period})
    [axis] = design.smooths[0].axes
    new = {"t": pd.to_datetime(times).tz_localize(zone)}
    assert_allclose(restore(design.recipe).apply(new, {}, smoother).indexes[0][0], expected)
    grid = np.linspace(0, axis.period, 49)
    shown = axis.from_numbers(grid)
    assert shown.is_monotonic_increasing and shown.is_unique
    assert_allclose(axis.to_numbers(shown, "t"), grid % axis.period, atol=1e-5)


@pytest.mark.parametrize(
    ("right", "labels"),
    [
        ("(1|g) + (0+x|g)", ["(1 | g)", "(0 + x | g)"]),
        ("(x || g)", ["(1 | g)", "(0 + x | g)"]),
        ("(1 + x || g)", ["(1 | g)", "(0 + x | g)"]),
        ("s(g, bs='re') + s(x, g, bs=\"re\")", ["(1 | g)", "(0 + x | g)"]),
        ("(1 | g/h) + (1 | k)", ["(1 | g)", "(1 | g:h)", "(1 | k)"]),
    ],
)
def test_random_terms(build, frame, right, labels):
    design = build(f"y ~ {right}", frame)
    assert [term.label for term in design.randoms] == labels
    assert design.constants.names == ("Intercept",)
    columns = frame.assign(**{"g:h": frame.g + ":" + frame.h})
    for term in design.randoms:
        assert [term.levels[code] for code in term.codes] == columns[term.variable].tolist()
        assert_array_equal(term.column, frame.x if "x" in term.label else None)


@pytest.mark.parametrize("dtype", [int, str, pd.CategoricalDtype([1, 2, 3], ordered=True)])
def test_new_levels_and_no_levels(build, frame, smoother, restore, dtype):
    recipe = restore(build("y ~ u + (x || k)", frame.astype({"k": dtype})).recipe)
    with pytest.warns(BregmanCVWarning, match="'new' of 'k'") as caught:
        rows = recipe.apply({"u": 1, "x": [5, 6, 7], "k": ["3", "new", "1"]}, {}, smoother)
    assert len(caught) == 1
    assert [codes.tolist() for codes, _ in rows.randoms] == [[2, -1, 0]] * 2
    assert rows.randoms[1][1].tolist() == [5, 6, 7]
    rows = recipe.apply({"u": [1, 2]}, {}, smoother)
    assert [codes.tolist() for codes, _ in rows.randoms] == [[-1, -1]] * 2


def test_a_grouping_is_labels_without_limit(build):
    ids = [f"{i:05}" for i in range(5000)] + ["1"]
    [term] = build("y ~ (1 | id)", {"y": range(5001), "id": ids}).randoms
    assert term.levels == tuple(sorted(ids))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(u, bs='tr')", "Leave bs= out"),
        ("s(u, g, bs='fs')", "smooth_glm has no random curves"),
        ("s(u, x, z, y, g)", "at most 4"),
        ("te(u, u)", "two different"),
        ("te(u, x) + s(x, u)", "in two terms"),
        ("s(u, x, period=2)", "cannot have a period"),
        ("te(u, x, period=2)", "a period for each index"),
        ("s(u, period='day')", "needs dates"),
        ("s(u, period=0)", "must be positive"),
        ("s(k, period=1)", "one point of its period"),
        ("s(u) + vc(u, x, period=2)", "different periods"),
        ("s(u, k=1)", "2 or more"),
        ("s(u, k=2.5)", "whole number"),
        ("s(u, x, k=(3, 3))", "whole number"),
        ("s(u, by=poly(x, 2))", "takes one column"),
        ("vc(u, x, by=g)", "among its terms"),
        ("vc((u, z), decorrelate(x))", "one index"),
        ("(x | g)", r"\(x \|\| g\)"),
        ("(1 + x | g)", r"\(1 \+ x \|\| g\)"),
        ("(1 | I(k * 0))", "at least 2 levels"),
        ("(1 | g) + (x || g)", r"\(1 \| g\) is given twice"),
        ("(1 | g:h) + (1 | h:g)", "repeats"),
        ("(0 + h | g)", "'h' is not"),
        ("vc(u, (1 | g))", r"\(1 \| g\) cannot be inside vc"),
        ("x:(1 | g)", r"\(1 \| g\) cannot be part of an interaction"),
        ("s(g, bs='re', period=3)", "no period="),
    ],
)
def test_refusals(build, frame, right, message):
    with pytest.raises(BregmanCVError, match=message):
        build(f"y ~ {right}", frame)
