"""Partitions that each list only some of a column's categories."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bregmancv as bcv
from bregmancv.partitions.categories import agreed_type, merged_steps, steps_of

dd = pytest.importorskip("dask.dataframe")
GRADES = ["low", "mid", "high"]


def simulate(count=600):
    rng = np.random.default_rng(0)
    x = rng.normal(size=count)
    grade = np.digitize(x + rng.logistic(size=count), [-1, 1])
    data = pd.DataFrame({"x": x, "y": grade + rng.normal(size=count)})
    data["grade"] = pd.Categorical.from_codes(grade, GRADES, ordered=True)
    data["state"] = pd.Categorical.from_codes(
        1 * (x + rng.logistic(size=count) > 0), ["well", "ill"]
    )
    return data.sort_values(["grade", "state"], ignore_index=True)


DATA = simulate()


def pruned(rows):
    return rows.apply(lambda c: c.cat.remove_unused_categories() if c.dtype == "category" else c)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Write ten files, which takes two rounds of merges. None has all the grades."""
    folder = tmp_path_factory.mktemp("categories")
    for number in range(10):
        pruned(DATA[60 * number : 60 * (number + 1)]).to_parquet(folder / f"{number}.parquet")
    return dd.read_parquet(folder)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("state ~ x", "binomial"),
        ("relevel(state, 'ill') ~ x", "binomial"),
        ("factor(state, labels=c('a', 'b')) ~ x", "binomial"),
        ("grade ~ x", "ordinal"),
        ("relevel(grade, 'mid') ~ x", "multinomial"),
        ("as.numeric(grade) ~ x", "gaussian"),
        ("grade.cat.codes ~ x", "gaussian"),
        ("y ~ grade + state", "gaussian"),
        ("y ~ C(grade, Poly) + relevel(state, 2)", "gaussian"),
        ("y ~ as.numeric(grade)", "gaussian"),
        ("y ~ grade.cat.codes", "gaussian"),
    ],
)
def test_files_that_lack_a_category_give_the_fit_in_memory(files, formula, family):
    fit, whole = (bcv.gam(formula, data, family) for data in (files, DATA))
    assert list(fit.params.index) == list(whole.params.index)
    assert_allclose(fit.params, whole.params, atol=2e-3)
    assert_allclose(fit.predict(files).compute(), whole.predict(DATA), atol=2e-3)


@pytest.mark.parametrize("lists", [(["low", "mid"], ["low", "high"]), (GRADES, GRADES[::-1])])
def test_an_order_that_is_open_or_disputed_is_not_taken_for_stated(lists):
    def rows(listed):
        grade = pd.Categorical(
            DATA.grade.astype(str)[DATA.grade.isin(listed)], listed, ordered=True
        )
        return pd.DataFrame({"x": DATA.x[DATA.grade.isin(listed)], "grade": grade})

    with pytest.raises(bcv.BregmanCVError, match="no stated order"):
        bcv.gam("grade ~ x", dd.from_map(rows, lists, enforce_metadata=False), "ordinal")


@settings(max_examples=40)
@given(st.permutations("abcde"), st.lists(st.sets(st.sampled_from("abcde")), min_size=1))
def test_the_agreed_order_keeps_that_of_every_list(order, subsets):
    lists = [[level for level in order if level in subset] for subset in subsets]
    steps = [steps_of(pd.DataFrame({"g": pd.Categorical([], listed)})) for listed in lists]
    agreed = list(agreed_type(merged_steps(steps)["g"]).categories)
    assert sorted(agreed) == sorted(set().union(*subsets))
    assert [[level for level in agreed if level in subset] for subset in subsets] == lists
