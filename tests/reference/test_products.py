"""Products and random curves, against the output of products.R on simulated data."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bregmancv as bcv

R = json.loads(Path(__file__).with_name("products.json").read_text())
ROWS = pd.DataFrame(R["rows"]).astype(dict.fromkeys(["g", "id"], "category"))
DATA, nb = {**ROWS, "X": np.array(R["X"]), "L": np.array(R["L"])}, R["nb"]


def assert_near(ours, estimate, se, errors=0.75):
    """The priors differ, so fits agree within a standard error, and errors within a third."""
    assert np.sqrt(np.mean(((ours["estimate"] - estimate) / se) ** 2)) < errors
    assert 0.7 < np.median(ours["se"] / se) < 1.3


@pytest.mark.parametrize("case", R["fits"], ids=lambda case: case["formula"].split()[0])
def test_mgcvs_formula_gives_about_mgcvs_fit(case):
    fit = bcv.gam(case["formula"], DATA)
    assert_near(fit.predict_frame(DATA), case["fitted"], case["se"])
    if "pc" in case["formula"]:
        assert_near({"estimate": fit.params, "se": fit.bse}, *case["intercept"])


def test_a_distributed_lag_is_about_dlnms():
    fit = bcv.gam("lags ~ lags(x, 6, time=day)", ROWS)
    assert_near(fit.contrast({"x": [-1.5, 1.5]}, {"x": 0}), **R["cumulative"])
    assert_near(fit.contrast({"x": 1.5}, {"x": 0}, along="lag"), **R["by_lag"])
