"""Text means what it does in R: logicals, gaps, lags, dates and mgcv's spellings."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bregmancv as bcv
from bregmancv import BregmanCVError, BregmanCVWarning
from bregmancv.formula import Recipe

REFERENCE = Path(__file__).parents[1] / "reference"


def lag(values):
    return np.r_[0, values[:-1]]


@pytest.fixture
def gappy(frame):
    place = frame.index
    return frame.assign(
        y=frame.y.mask(place % 5 == 1),
        m=frame.x.mask(place % 7 == 2),
        f=frame.g.mask(place == 3),
        t=frame.z > 1.5,
    )


@pytest.mark.filterwarnings("ignore::bregmancv.BregmanCVWarning")
def test_random_formulas_agree_with_glm():
    answers = json.loads((REFERENCE / "formulas.json").read_text())
    data = pd.DataFrame(answers["data"]).astype({"d": "datetime64[s]"})
    for formula, fitted in answers["fitted"].items():
        ours = bcv.smooth_glm(formula, data).fittedvalues.reindex(data.index)
        assert_allclose(ours, np.array(fitted, float), 1e-5, 1e-5, err_msg=formula)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x.shift(1, fill_value=0)", lambda d: lag(d.x)),
        ("I(m.shift(1) > 1.5)", lambda d: (d.m.shift(1) > 1.5).where(d.m.shift(1).notna())),
        ("m.shift(1).fillna(0)", lambda d: d.m.shift(1).fillna(0)),
        ("x.rolling(3).mean()", lambda d: d.x.rolling(3).mean()),
        ("x.groupby(g).diff()", lambda d: d.x.groupby(d.g).diff()),
        ("x.groupby(g).transform(lambda v: v.cumsum())", lambda d: d.x.groupby(d.g).cumsum()),
        ("np.append(0, np.diff(x))", lambda d: d.x.diff().fillna(0)),
        ("lag(x)", lambda d: lag(d.x)),
        ("m.ffill()", lambda d: d.m.ffill()),
        ("m.fillna(0)", lambda d: d.m.fillna(0)),
        ("m.replace(np.nan, 0)", lambda d: d.m.fillna(0)),
        ("m.where(t, z)", lambda d: d.m.where(d.t, d.z)),
        ("np.where(np.isnan(m), z, m)", lambda d: d.m.fillna(d.z)),
        ("ifelse(m > 1.5, no=x, yes=z)", lambda d: d.z.where(d.m > 1.5, d.x).where(d.m.notna())),
        ("I(f.fillna('a') == 'a')", lambda d: d.f.fillna("a") == "a"),
        ("I(is.na(m) | m > 1.5)", lambda d: ~(d.m <= 1.5)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*depends on the other rows")
def test_lags_and_fills_see_the_rows_that_are_dropped(
    build, gappy, smoother, restore, text, expected
):
    design = build(f"y ~ {text}", gappy, {"lag": lag})
    column = pd.Series(expected(gappy), dtype=float)
    assert design.labels.equals(gappy.index[column.notna() & gappy.y.notna()])
    assert_allclose(design.constants.values[1], column[design.labels])
    for recipe in (design.recipe, design.recipe.without_rows(smoother)):
        rows = restore(recipe, {"lag": lag}).apply(gappy, {}, smoother)
        assert_array_equal(rows.complete, column.notna())
        assert_allclose(rows.constants.values[1], column.dropna())


def test_a_saved_transform_of_a_lag_learns_the_same_again(build, gappy, smoother, restore):
    design = build("y ~ scale(x.shift(1))", gappy)
    with pytest.warns(BregmanCVWarning, match="other rows"):
        rows = restore(design.recipe).apply(gappy, {}, smoother)
    assert_allclose(rows.constants.values[1][design.positions - 1], design.constants.values[1])
    with pytest.raises(BregmanCVError, match="Make it a column"):
        design.recipe.fitted_columns()


def test_a_lag_sees_rows_of_zero_weight(build, frame):
    design = build("y.diff() ~ lag(x)", frame, {"lag": lag}, weights=frame.index % 2)
    assert_allclose(design.response, frame.y.diff()[1::2])
    assert_allclose(design.constants.values[1], frame.x[::2])


def test_effects_of_a_column_whose_gaps_are_filled(gappy):
    fit = bcv.smooth_glm("y ~ m.fillna(m.mean()) + f.fillna('a')", gappy)
    assert fit.nobs == gappy.y.count()
    fit = bcv.smooth_glm("y ~ m.fillna(0) + f.fillna('a')", gappy)
    filled = bcv.smooth_glm("y ~ m + f", gappy.fillna({"m": 0, "f": "a"}))
    assert_allclose(fit.effect("f")["estimate"], filled.effect("f")["estimate"])
    assert np.isfinite(fit.effect("m")["estimate"]).all()


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("t/x", ("Intercept", "t", "t[False]:x", "t[True]:x")),
        ("0 + t", ("t[False]", "t[True]")),
        # Where the model is the same, so are the released names.
        ("t*x", ("Intercept", "t", "x", "t:x")),
        ("0 + t + h", ("t", "h[p]", "h[q]")),
        ("0 + I(t * t)", ("I(t * t)",)),
    ],
)
def test_a_logical_is_a_factor(build, gappy, smoother, restore, right, names):
    design = build(f"y ~ {right}", gappy)
    assert design.constants.names == names
    rows = restore(design.recipe.without_rows(smoother)).apply(gappy[:1], {}, smoother)
    assert_array_equal(rows.constants.values, np.array(design.constants.values)[:, :1])


def test_a_logical_as_a_slope(build, gappy):
    assert build("y ~ vc(u, 0 + t)", gappy).smooths[0].columns.names == ("t",)
    assert [r.name for r in build("y ~ (0 + t | g)", gappy).randoms] == ["t"]
    randoms = build("y ~ (0 + t | g)", gappy, extended=True).randoms
    assert [r.name for r in randoms] == ["t[False]", "t[True]"]


def test_levels_that_differ_by_rounding_are_one(build, smoother, restore):
    data = {"y": range(4), "v": [0.1 + 0.2, 0.3, 1 / 3, 1 / 3]}
    design = build("y ~ C(v) + (1 | v)", data)
    assert design.constants.names == ("Intercept", f"C(v)[T.{1 / 3}]")
    assert design.randoms[0].levels == (0.3, 1 / 3)
    rows = restore(design.recipe.without_rows(smoother)).apply({"v": [1 - 2 / 3]}, {}, smoother)
    assert rows.constants.values[1] == rows.randoms[0][0] == 1


def test_dates_count_as_in_r(build, frame, smoother):
    days = pd.to_datetime(frame.k + 18000, unit="D")
    data = frame.assign(d=days, clock=days + pd.Timedelta("6h"), span=days - days.min())
    design = build(
        "y ~ 0 + d + as.numeric(d) + as.numeric(clock) + as.numeric(span, 'hours')", data
    )
    k = frame.k + 18000
    assert_array_equal(design.constants.values, [k, k, k * 86400 + 21600, (frame.k - 1) * 24])
    rows = design.recipe.apply(data.assign(clock=days), {}, smoother)
    assert_array_equal(rows.constants.values[2], k * 86400)
    basis = build("y ~ ns(d, 2)", data.astype({"d": "M8[ns]"}))
    rows = basis.recipe.apply(data.astype({"d": "M8[s]"}), {}, smoother)
    assert_allclose(rows.constants.values, basis.constants.values)


def test_mgcvs_ordinary_bases_are_our_smoother(frame):
    plain = bcv.smooth_glm("y ~ s(u)", frame, span=0.8)
    for term in ("te(u)", "s(u, bs='cr', m=2, id=1, xt=list(a=b), fx=FALSE)"):
        fit = bcv.smooth_glm(f"y ~ {term}", frame, span=0.8)
        assert_array_equal(fit.fittedvalues, plain.fittedvalues)
    assert "chosen from the data: bs=, m=, id=, xt=." in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(
    ("right", "label"),
    [
        ("s(k, x, bs='re')", "(0 + x | k)"),
        ("s(g, x, bs='re')", "(0 + x | g)"),
        ("s(factor(k), days, bs='re')", "(0 + days | factor(k))"),
        ("s(g, h, bs='re')", "(1 | g:h)"),
        ("days + s(k, days, bs='re')", "(0 + days | k)"),
        ("days + s(days, k, bs='re')", "(0 + days | k)"),
        ("s(k, bs='re') + s(k, days, bs='re')", "(0 + days | k)"),
    ],
)
def test_the_grouping_of_a_random_smooth(build, frame, smoother, restore, right, label):
    data = frame.assign(days=frame.index % 8)
    design = build(f"y ~ {right}", data)
    assert design.randoms[-1].label == label
    rows = restore(design.recipe).apply(data, {}, smoother)
    assert_array_equal(rows.randoms[-1][0], design.randoms[-1].codes)


def test_an_unclear_grouping_warns(build, frame):
    with pytest.warns(BregmanCVWarning, match=r"\(0 \+ days \| k\) for the other way"):
        build("y ~ s(k, days, bs='re')", frame.assign(days=frame.index % 8))


def test_a_recipe_of_version_2_keeps_its_meaning(build, gappy, smoother, through_disk):
    data = gappy.assign(v=np.where(gappy.k == 1, 0.3, 0.1 + 0.2) + (gappy.k == 3))
    terms = "t:x + log(u, z) + m.fillna(0) + C(v) + I(z * k %% 2 %in% c(1))"
    formula = f"y ~ {terms} + I((t) & (x > 1.5) == FALSE) + offset(u) + offset(u)"
    meta, arrays = through_disk(*build(formula, data.dropna()).recipe.state())
    for key in ("components", "extended", "lags"):
        del meta[key]
    rows = Recipe.from_state({**meta, "version": 2}, arrays, {}).apply(data, {}, smoother)
    d = data[data.m.notna()]
    levels = [d.k == 2, d.k == 3]
    odd, both = d.z * (d.k % 2) == 1, d.t & (d.x > 1.5)
    assert_array_equal(
        rows.constants.values[1:], [np.log(d.u), d.m, *levels, odd, ~both, d.t * d.x]
    )
    assert_array_equal(rows.offset, 2 * d.u)


def test_rs_looser_spellings(frame):
    data, size, basis = frame.assign(n=2.0), 4, "cr"  # noqa: F841
    plain = bcv.gam("I(y / n) ~ s(u, k=4) + x", data).fittedvalues
    for formula in ("y/n ~ s(u, k=size) + + x", "(y / n) ~ s(u, k=size, bs=basis) + x"):
        assert_array_equal(bcv.gam(formula, data).fittedvalues, plain)


def test_a_cycle_with_no_period_joins_the_ends_of_the_data(frame):
    fit, extent = bcv.gam("y ~ s(u, bs='cc')", frame), float(np.ptp(frame["u"]))
    given = bcv.gam(f"y ~ s(u, period={extent!r})", frame)
    assert_array_equal(fit.fittedvalues, given.fittedvalues)
