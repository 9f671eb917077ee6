"""R's spellings, against what R's glm gave for the same text."""

import json
import warnings
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bregmancv as bcv
from bregmancv import BregmanCVError, BregmanCVWarning

R = json.loads((Path(__file__).parents[1] / "reference" / "spellings.json").read_text())
DATA, NEW = pd.DataFrame(R["data"]), pd.DataFrame(R["new"])
CASES = {case["formula"]: case for case in R["cases"]}


@pytest.mark.parametrize("formula", CASES)
def test_agrees_with_glm(formula, tmp_path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*outside its boundary")
        fit = bcv.smooth_glm(formula, DATA, "poisson")
        assert_allclose(fit.fittedvalues, CASES[formula]["fitted"], rtol=1e-6)
        fit.save(tmp_path / "fit")
        for each in (fit, bcv.load(tmp_path / "fit")):
            assert_allclose(each.predict(NEW), CASES[formula]["predicted"], rtol=1e-6)
            assert_allclose(each.predict(NEW.tail(1)), CASES[formula]["predicted"][-1], rtol=1e-6)


@pytest.mark.parametrize(
    "formula", [f for f in CASES if f.startswith(("y ~ rel", "y ~ cut", "y ~ ns(x, df"))]
)
def test_coefficients_and_levels_are_those_of_r(formula):
    params = bcv.smooth_glm(formula, DATA, "poisson").params
    assert_allclose(params, CASES[formula]["params"], atol=1e-6)
    for ours, theirs in zip(params.index, CASES[formula]["names"], strict=True):
        assert "[T." not in ours or theirs.replace(" ", "").endswith(ours.partition("[T.")[2][:-1])


def test_the_users_own_names_win(build, frame):
    data = frame.assign(TRUE=frame.z, c=frame.u, T=frame.x)
    formula = "y ~ 0 + cut(x) + I(TRUE * c) + pmin(c, c(1.5)[0]) + np.clip(u, 0, a_max=T)"
    found = build(formula, data, {"cut": np.square, "pmin": 3}).constants.values
    expected = [frame.x**2, frame.z * frame.u, frame.u.clip(upper=1.5), frame.u.clip(upper=frame.x)]
    assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(x > 1.5) & (z > 1.5) == False", lambda d: ~((d.x > 1.5) & (d.z > 1.5))),
        ("k.astype(int) & 2 == 2", lambda d: d.k > 1),
        ("(k.astype(int) & 2) > x", lambda d: d.k > 1),
        ("g not in ['a'] and x > 1.5", lambda d: (d.g != "a") & (d.x > 1.5)),
    ],
)
def test_logic_that_is_python(build, frame, text, expected):
    assert_array_equal(build(f"y ~ I({text})", frame).constants.values[1], expected(frame))


@pytest.mark.parametrize(
    ("right", "new", "message"),
    [
        ("factor(k)", {"k": 9}, "level 9"),
        ("as.numeric(factor(g))", {"g": "z"}, "level 'z'"),
        ("interaction(h, k > 2)", {"h": "r", "k": 1}, "level 'r.FALSE'"),
        ("cut(x, 3)", {"x": 9}, "undefined.*x = 9"),
    ],
)
def test_new_levels_are_refused(build, frame, smoother, right, new, message):
    with pytest.raises(BregmanCVError, match=message):
        build(f"y ~ {right}", frame).recipe.apply(new, {}, smoother)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("I(x * c)", "no column 'c'"),
        ("I(x * T)", "no column 'T'"),
        ("as.integer(x)", "Write as.numeric"),
        ("I(x - mean(x))", r"center\(x\)"),
        ("sign(x)", "np.sign"),
        ("np.sqrt(x, z)", "takes 1 unnamed"),
        ("max(x, 0)", "pmax"),
        ("splines::ns(x, 3)", "Leave out the package"),
        ("d$x", "directly"),
        ("I(k %in% 1:2)", r"c\(1, 2, 3\)"),
        ("x > 1", r"I\(x > 0\)"),
        ("relevel(g, ref='z')", "not a level"),
        ("factor(g, levels=c('a', 'b'))", "undefined.*g = c"),
        ("ns(x, knots=5)", "inside the boundary"),
        ("ns(pmax(x, 1.5), df=4)", "with ties, lower df"),
        ("ns(x, df=10^6)", "more than 1,000 columns"),
        ("I(x * 9^9^9)", "OverflowError"),
    ],
)
def test_what_is_refused_says_what_to_write(build, frame, right, message):
    with pytest.raises(BregmanCVError, match=message):
        build(f"y ~ {right}", frame)


def test_bs_warns_past_its_range_at_the_users_line():
    fit = bcv.smooth_glm("y ~ bs(x, df=4)", DATA, "poisson")
    with pytest.warns(BregmanCVWarning, match="3 of the values.*outside its boundary") as caught:
        fit.predict(NEW)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "right", ["cr(x, df=4)", "cc(x, df=4)", "0 + cr(x, df=4) + h", "cs(x, 3):h"]
)
def test_bases_that_sum_to_one_have_full_rank(build, right):
    ours = np.column_stack(build(f"y ~ {right}", DATA).constants.values)
    theirs = formulaic.model_matrix(right, DATA.astype({"h": object})).to_numpy(float)
    ranks = map(np.linalg.matrix_rank, (ours, theirs, np.hstack([ours, theirs])))
    assert set(ranks) == {ours.shape[1]}
