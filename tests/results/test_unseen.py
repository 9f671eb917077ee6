"""What the data cannot tell: a gap, an unseen part of a cycle, or an empty cell."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame(RANDOM.random((400, 2)), columns=["a", "b"]).assign(
    e=RANDOM.normal(0, 0.3, 400), g=RANDOM.choice(["p", "q"], 400)
)
GAPPED = DATA.assign(y=np.sin(9 * DATA.a) + DATA.e).query("abs(a - 0.5) > 0.2")
CELLS = DATA.assign(t=DATA.a > 0.5).query("not (g == 'q' and t)").eval("y = t + e")
FEW = bcv.Control(resamples=20)


def reopened(fit, folder, data):
    fit.save(folder / "fit.bcv", data=data)
    return bcv.load(folder / "fit.bcv")


@pytest.fixture(scope="module", params=["s(a) + b", "s(a) + s(b)", "gam"])
def gapped(request):
    if request.param == "gam":
        return bcv.gam("y ~ s(a) + b", GAPPED, control=FEW)
    return bcv.smooth_glm(f"y ~ {request.param}", GAPPED, control=FEW)


VERBS = [
    *("predict({'a': [0.5], 'b': [0.5]})", "curves({'a': 0.5})", "curves()", "plot()"),
    *("effect('a')", "effect('b', at={'a': 0.5})", "contrast({'a': 0.5}, {'a': 0.1})"),
    "plot_effect('a')",
]


@pytest.mark.parametrize("verb", VERBS)
def test_every_verb_names_a_gap(gapped, verb):
    with pytest.warns(bcv.BregmanCVWarning, match=r"'a' between 0\.3 and 0\.708\. "):
        eval(f"gapped.{verb}")


@pytest.mark.parametrize("rows", [True, False])
def test_the_band_grows_in_a_gap_and_holds_the_truth(gapped, rows, tmp_path):
    fit = reopened(gapped, tmp_path, rows)
    beside = fit.predict_frame({"a": [0.2, 0.3, 0.7, 0.8], "b": [0.5] * 4})
    with pytest.warns(bcv.BregmanCVWarning, match="no rows with 'a' between"):
        inside = fit.predict_frame({"a": [0.5], "b": [0.5]}).iloc[0]
    assert inside.se > 2 * beside.se.max() and inside.lower < np.sin(4.5) < inside.upper


@pytest.mark.parametrize("fitter", [bcv.gam, bcv.smooth_glm])
def test_the_unseen_part_of_a_cycle_is_named(fitter):
    month = 4 + np.arange(400) % 6
    fit = fitter("y ~ s(month, period=12)", {"month": month, "y": DATA.e - np.cos(month / 2)})
    summer = fit.predict_frame({"month": [4.5, 6.5, 18]})
    with pytest.warns(bcv.BregmanCVWarning, match="'month' between 9 and 4"):
        assert fit.predict_frame({"month": [12.5]}).se[0] > 3 * summer.se.max()


def test_a_gap_of_one_level_is_named_for_that_level_alone():
    data = DATA.assign(y=np.sin(9 * DATA.a) + DATA.e).query("g == 'p' or a < 0.5")
    fit = bcv.gam("y ~ g + s(a, by=g)", data)
    fit.predict({"a": [0.8], "g": ["p"]})
    fit.effect("a", at={"a": 0.8, "g": "p"})
    with pytest.warns(bcv.BregmanCVWarning, match=r"between 0\.489 and 0\.999 for g\[q\]"):
        fit.predict({"a": [0.8], "g": ["q"]})


def test_a_skewed_index_has_no_gap_but_a_far_outlier_leaves_one():
    x = np.exp(np.random.default_rng(1).normal(size=400))
    assert len(bcv.gam("y ~ s(x)", {"x": x, "y": np.log(x) + DATA.e}).curves()) == 100
    x[0] = 300
    fit = bcv.gam("y ~ s(x)", {"x": x, "y": np.log(x) + DATA.e})
    assert len(fit.curves()) == 100
    with pytest.warns(bcv.BregmanCVWarning, match="and 300"):
        fit.predict({"x": [150]})


@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize("terms", ["g * t", "C(g, levels=['q', 'p']) * t", "0 + g:t + s(b)"])
def test_an_empty_cell_has_no_mean(terms, rows, tmp_path):
    with pytest.warns(bcv.BregmanCVWarning, match="collinear"):
        fit = reopened(bcv.gam(f"y ~ {terms}", CELLS, control=FEW), tmp_path, rows)
    new = {"g": list("ppqq"), "t": [False, True] * 2, "b": [0.5] * 4}
    with pytest.warns(bcv.BregmanCVWarning, match="1 of the rows .* g = q, t = True"):
        found = fit.predict_frame(new)
    assert found.iloc[3].isna().all()
    assert_allclose(found.estimate[:3], CELLS.groupby(["g", "t"]).y.mean(), atol=0.03)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("terms", ["g * t", "C(g, levels=['q', 'p']) * t"])
def test_an_empty_cell_has_no_effect_or_contrast(terms):
    fit, means = bcv.smooth_glm(f"y ~ {terms}", CELLS), CELLS.groupby(["g", "t"]).y.mean()
    with pytest.warns(bcv.BregmanCVWarning, match="t = True, g = q"):
        found = fit.contrast({"t": True}, {"t": False}, along="g").set_index("g")
    assert found.estimate["p"] == pytest.approx(means["p", True] - means["p", False])
    assert found.loc["q"].isna().all()
    with pytest.warns(bcv.BregmanCVWarning, match="cannot be estimated"):
        assert fit.effect("t").estimate.isna().tolist() == [False, True]
        assert fit.effect("t", "g").estimate.isna().sum() == 1
        assert np.isfinite(fit.plot_effect("t", "g").axes[0].get_ylim()).all()
        assert np.isfinite(fit.plot_contrast({"t": True}, {"t": False}).axes[0].get_ylim()).all()


@pytest.mark.filterwarnings("ignore:Dropped")
def test_what_cancels_in_a_contrast_need_not_be_estimable():
    fit = bcv.smooth_glm("y ~ g * t + b", CELLS)
    found = fit.contrast({"b": 0.9}, {"b": 0.4}, along="g", band="simultaneous")
    assert_allclose(found.estimate, fit.params["b"] / 2)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("terms", ["a + twin", "s(a) + twin", "vc(b, a + twin)"])
def test_twin_columns_predict_only_while_they_stay_twins(terms):
    fit = bcv.gam(f"y ~ {terms}", DATA.eval("twin = 1000 + 2 * a").eval("y = a + e"))
    with pytest.warns(bcv.BregmanCVWarning, match="a = 0.5, .*twin = 1001.1"):
        found = fit.predict({"a": [0.5, 0.5], "b": [0.5, 0.5], "twin": [1001, 1001.1]})
    assert found[0] == pytest.approx(0.5, abs=0.1) and np.isnan(found[1])
