"""A prediction interval is for a response with the new row's own weight, or its trials."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bregmancv as bcv

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RANDOM.random(2000), "n": RANDOM.integers(20, 200, 2000)})
DATA["s"] = RANDOM.binomial(DATA.n, 0.5)
DATA = DATA.assign(f=DATA.n - DATA.s, p=DATA.s / DATA.n, y=RANDOM.normal(0, DATA.n**-0.5))


@pytest.mark.parametrize(
    ("response", "weights", "new"),
    [
        ("p", "n", {"n": [100, 10]}),
        ("p", DATA.n, {"n": [100, 10]}),
        ("cbind(s, n - s)", None, {"n": [100, 10]}),
        ("cbind(s, f)", None, {"s": [1, 2], "f": [99, 8]}),
    ],
)
def test_a_proportion_has_the_limits_of_its_trials(response, weights, new, tmp_path):
    bcv.smooth_glm(f"{response} ~ x", DATA, "binomial", weights=weights).save(tmp_path / "fit.bcv")
    found = bcv.load(tmp_path / "fit.bcv").predict_frame(
        {"x": [0.5] * 2, **new}, interval="prediction"
    )
    expected = np.array(stats.binom.interval(0.95, [100, 10], 0.5)) / [100, 10]
    assert_allclose(found[["lower", "upper"]].T, expected, atol=0.0101)


def test_a_measurement_has_the_limits_of_its_weight():
    fit, new = bcv.gam("y ~ x", DATA, weights="n"), {"x": [0.5, np.nan, 0.5], "n": [100, 0, 4]}
    found = fit.predict_frame(new, interval="prediction")
    assert_allclose(found.upper, [0.196, np.nan, 0.98], rtol=0.08)
    with pytest.raises(bcv.BregmanCVError, match="positive weight in every row, and 'n'"):
        fit.predict_frame({"x": [0.5], "n": [0]}, interval="prediction")


def test_trials_that_cannot_be_told_get_a_warning():
    fit = bcv.gam("cbind(s, f) ~ x", DATA, "binomial")
    with pytest.warns(bcv.BregmanCVWarning, match=r"Add the columns of 'cbind\(s, f\)'"):
        found = fit.predict_frame({"x": [0.5], "f": [3]}, interval="prediction")
    assert found[["lower", "upper"]].to_numpy().tolist() == [[0, 1]]
