"""Pairs of levels, averages within groups and over other rows, and several slopes at once."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv

NUMBERS = ["estimate", "se", "lower", "upper", "pvalue"]


def in_r(table):
    return np.array(
        [table[name] for name in ("estimate", "SE", "lower.CL", "upper.CL", "p.value")]
    ).T


@pytest.mark.parametrize("adjust", ["tukey", "holm"])
def test_pairs_equal_emmeans(data, r, adjust):
    found = bcv.gam("y ~ x + f * h", data).pairwise("f", along="h", adjust=adjust)
    assert list(found) == ["change", "reference", "h", *NUMBERS]
    found = found.sort_values("h", kind="stable")
    assert (found["change"] + " - " + found["reference"]).tolist() == r["pairs"][adjust]["contrast"]
    assert_allclose(found[NUMBERS], in_r(r["pairs"][adjust]), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "formula", "column"),
    [
        ("mixed", "y ~ x + arm + f * h + (1 | id)", "arm"),
        ("plots", "y ~ f + (1 | id) + (1 | id:f)", "f"),
    ],
)
def test_pairs_in_mixed_models_are_about_the_population(data, r, name, formula, column):
    # In a split plot, setting the treatment does not fix the plots that it is part of.
    found = bcv.gam(formula, data).pairwise(column)
    assert_allclose(found[NUMBERS], in_r(r["pairs"][name]), rtol=0.02, atol=0.01)


def test_unadjusted_pairs_are_contrasts_in_every_family(data):
    cox = bcv.gam("Surv(time, died) ~ f + s(x)", data)
    for fit, asked in (
        (bcv.gam("grade ~ f + x", data, "ordinal"), {"type": "response"}),
        (cox, {"type": "ratio"}),
        (cox, {"type": "rmst", "at": {"time": 5}}),
    ):
        found = fit.pairwise("f", adjust="none", **asked).query("reference == 'q'")
        assert_allclose(found[NUMBERS], fit.contrast({"f": "r"}, {"f": "q"}, **asked)[NUMBERS])


def test_slopes_within_groups_equal_marginaleffects(data, r):
    found = bcv.gam("event ~ x + f * h", data, "binomial").slopes("x", within="f")
    wanted = pd.DataFrame(r["subgroups"]).sort_values("f")
    assert found["f"].tolist() == ["p", "q", "r"]
    assert_allclose(found[["estimate", "se"]], wanted[["estimate", "std.error"]], rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "family", "asked"),
    [
        ("count ~ s(x) + f + h + (1 | id)", "poisson", {"type": "response"}),
        (["y ~ vc(x, h) + f", "scale ~ h + x"], None, {"parameter": "scale"}),
        ("Surv(time, died) ~ vc(time, h) + x + f", None, {"type": "survival", "at": {"time": 4}}),
    ],
)
def test_a_group_is_its_rows_given_as_data_even_without_the_fits_own(
    data, tmp_path, formula, family, asked
):
    fit, sides = (
        bcv.gam(formula, data, family, weights="w", cov_type="HC0"),
        ({"h": "v"}, {"h": "u"}),
    )
    fit.save(tmp_path / "fit", data=False)
    wanted = fit.contrast(*sides, within="f", **asked).query("f == 'q'")[NUMBERS]
    rows = data.query("f == 'q'").drop(columns=["time", "y", "count"])
    assert_allclose(fit.contrast(*sides, data=rows, **asked)[NUMBERS], wanted, rtol=1e-8)
    bare = bcv.load(tmp_path / "fit")
    assert_allclose(
        bare.contrast(*sides, data=rows, **asked)[NUMBERS[:2]], wanted[NUMBERS[:2]], rtol=0.02
    )
    with pytest.raises(bcv.BregmanCVError, match="Pass some as data="):
        bare.contrast(*sides, **asked)


def test_within_a_random_terms_levels_each_keeps_its_own_effect(data):
    fit = bcv.gam("y ~ x + (1 | id)", data)
    found = fit.effect("x", at=[0.0], within="id")
    assert_allclose(found["estimate"], fit.params["Intercept"] + fit.random_effects["estimate"])


def test_the_effect_on_the_treated_is_a_contrast_within_the_treatment(data):
    fit = bcv.gam("y ~ x * h", data)
    found = fit.contrast({"h": "v"}, {"h": "u"}, within="h")
    means = data.groupby("h")["x"].mean()
    assert_allclose(found["estimate"], fit.params["h[T.v]"] + fit.params["x:h[T.v]"] * means)


def test_several_slopes_are_those_of_each(data):
    fit = bcv.gam("event ~ s(x) + f + I(w > 4) + (1 | id)", data, "binomial")
    with pytest.warns(bcv.BregmanCVWarning, match="'w' was left out.*jumps"):
        found = fit.slopes()
    assert found[["variable", "contrast"]].to_numpy().tolist() == [
        ["x", "slope"],
        ["f", "q - p"],
        ["f", "r - p"],
    ]
    assert_allclose(found[NUMBERS], pd.concat([fit.slopes("x"), fit.slopes("f")])[NUMBERS])
    assert found.equals(fit.slopes(["x", "f"]))
    with pytest.raises(bcv.BregmanCVError, match="jumps"):
        fit.slopes(["x", "w"])


def test_incomplete_rows_are_counted_and_bad_groups_named(data):
    fit, holed = bcv.gam("y ~ x + f", data), data.assign(x=data["x"].mask(data.index < 3))
    with pytest.warns(
        bcv.BregmanCVWarning, match="147 of the 150 rows were used: 3 lack a predictor"
    ):
        assert fit.effect("f", data=holed).equals(fit.effect("f", data=data[3:]))
    for asked, message in (
        ({"within": "h"}, "pass the table too, as data="),
        ({"within": "f"}, "cannot both part the rows"),
        ({"within": data["h"]}, "a column's name"),
        ({"within": "h", "data": data.assign(h=data["h"].mask(data.index < 2))}, "missing in 2"),
        ({"data": data.assign(x=np.nan)}, "None of the 150 rows"),
    ):
        with pytest.raises(bcv.BregmanCVError, match=message):
            fit.effect("f", **asked)
    with pytest.raises(bcv.BregmanCVError, match="'tukey', 'holm', 'none'"):
        fit.pairwise("f", adjust="sidak")
