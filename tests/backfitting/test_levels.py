"""Whatever the model, the reported curves and constants mean what the manual says."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bregmancv as bcv

ROWS = 150
LEVELS = {"f": 0.0, "m": 20.0, "n": -7.0}
TERMS = {
    "a": ["s(a)", "vc(a, x)", "vc(a, 0 + x)", "vc(a, g)", "vc(a, 0 + g)", "s(a, by=g)"],
    "b": ["", "s(b)", "vc(b, x)", "vc(b, 0 + x)", "vc(b, 0 + g)", "s(b, period=1)"],
    "c": ["", "s(c)", "vc(c, 0 + z)"],
    "constants": ["", "z", "g", "z + g"],
}


def sample(order="fmn"):
    random = np.random.default_rng(3)
    data = pd.DataFrame(random.uniform(size=(ROWS, 3)), columns=list("abc"))
    data["g"] = pd.Categorical(random.choice(list(LEVELS), ROWS), categories=list(order))
    data[["x", "z"]] = random.normal(2, 1, (ROWS, 2))
    level = data.g.map(LEVELS).astype(float)
    return data.assign(y=level + np.sin(5 * data.a) + random.normal(0, 0.2, ROWS))


def column(data, name):
    if name.startswith("g["):
        return (data.g == name[-2]).to_numpy(float)
    return 1.0 if name == "Intercept" else data[name].to_numpy()


@pytest.mark.filterwarnings("ignore::bregmancv.BregmanCVWarning")
@settings(max_examples=15)
@given(
    terms=st.tuples(*map(st.sampled_from, TERMS.values())).flatmap(st.permutations),
    order=st.permutations("fmn"),
    preset=st.sampled_from(["classic", "accurate"]),
)
def test_curves_and_constants_rebuild_the_linear_predictor(terms, order, preset):
    data = sample(order)
    fit = bcv.smooth_glm("y ~ " + " + ".join(filter(None, terms)), data, preset=preset)
    total = sum(value * column(data, name) for name, value in fit.params.items())
    for index in (name for name in "abc" if any(f"({name}" in term for term in terms)):
        for name, curve in fit.curves({index: data[index]}).groupby("term"):
            total = total + curve["estimate"].to_numpy() * column(data, name)
    assert_allclose(total, fit.linear_predictor, atol=1e-6)


@pytest.mark.parametrize("preset", ["classic", "accurate"])
@pytest.mark.parametrize("order", ["fmn", "nmf"])
@pytest.mark.parametrize("terms", ["vc(a, 0 + g)", "vc(a, 0 + g) + s(b)", "s(b) + vc(a, 0 + g)"])
def test_a_levels_own_curve_is_that(terms, order, preset):
    fit = bcv.smooth_glm(f"y ~ {terms}", sample(order), preset=preset)
    curves = fit.curves({"a": [0.6]}).set_index("term")["estimate"]
    for level, height in LEVELS.items():
        assert curves[f"g[{level}]"] == pytest.approx(height + np.sin(3.0), abs=0.25)
