"""A row with a frequency is so many rows. The data are simulated."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bregmancv as bcv

random = np.random.default_rng(0)
CELLS = pd.DataFrame(
    {"x": random.random(60), "n": random.integers(0, 5, 60), "w": random.uniform(1, 2, 60)},
    index=[f"row {number}" for number in range(60)],
).assign(
    y=lambda d: random.poisson(1 + 2 * d["x"]).clip(max=3), z=lambda d: d["w"].mask(d["w"] > 1.9)
)
ROWS = CELLS.loc[CELLS.index.repeat(CELLS["n"])]


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ s(x) + scale(z)", "gaussian", {"weights": "w"}),
        (["y ~ ns(x, 2)", "scale ~ z"], "gaussian", {}),
        ("y ~ x", "ordinal", {"groups": "w"}),
        ("Surv(y + 1) ~ x", "cox", {}),
    ],
)
def test_every_number_is_that_of_the_repeated_rows(formula, family, options):
    fit = pickle.loads(pickle.dumps(bcv.gam(formula, CELLS, family, frequencies="n", **options)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*look dependent")
        repeated = bcv.gam(formula, ROWS, family, **options)
    assert (fit.nobs, fit.aic) == (repeated.nobs, pytest.approx(repeated.aic))
    assert_allclose(fit.conf_int(), repeated.conf_int())
    shares = repeated.prediction_error().pointwise.groupby(level=0, sort=False).sum()
    assert_allclose(fit.prediction_error().pointwise, shares, atol=1e-8)
    used = CELLS.loc[shares.index]
    assert fit.fittedvalues.index.equals(used.index)
    kind = {"type": "survival", "times": [1, 2]} if family == "cox" else {}
    assert_frame_equal(fit.predict_frame(**kind), repeated.predict_frame(used, **kind))


def test_vectors_from_outside_the_data_are_repeated_too():
    outside, backwards = CELLS["x"].to_numpy(), CELLS[::-1]
    given = {"frequencies": backwards["n"], "weights": backwards["w"]}
    fit = bcv.gam("y ~ outside", CELLS[["y"]], **given)
    assert_allclose(fit.bse, bcv.gam("y ~ x", CELLS, frequencies="n", weights="w").bse)
    assert_allclose(
        fit.params["outside"], np.polyfit(outside, CELLS["y"], 1, w=CELLS.eval("sqrt(n * w)"))[0]
    )


def test_frequencies_of_one_change_nothing():
    once = bcv.gam("y ~ x", CELLS, frequencies=np.ones(60))
    assert str(once.summary()) == str(bcv.gam("y ~ x", CELLS).summary())


def test_rows_without_a_frequency_are_counted_as_dropped():
    fit = bcv.gam("y ~ x", CELLS[:8], frequencies=[3, None, 0, 0, 2, 1, 1, 4])
    assert "11 used, 1 dropped for missing values, 2 dropped for zero" in str(fit.summary())


@pytest.mark.parametrize(
    ("value", "match"),
    [
        (-1, "'n' include -1"),
        (2.5, "'n' include 2.5"),
        (np.inf, "inf"),
        (0, "all zero"),
        (1e6, "limit"),
    ],
)
def test_a_frequency_that_is_no_count_is_refused(value, match):
    with pytest.raises(bcv.BregmanCVError, match=match):
        bcv.gam("y ~ x", CELLS.assign(n=value), frequencies="n")


def test_past_the_limit_weights_give_the_same_errors():
    formulas = ["y ~ x", "scale ~ 1"]
    by_weights = bcv.gam(formulas, CELLS, weights="n")
    assert_allclose(
        by_weights.conf_int(), bcv.gam(formulas, CELLS, frequencies="n").conf_int(), rtol=1e-5
    )
