"""A fit without rows has the distributions of the fit with them, whatever its weights mean."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bregmancv as bcv

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RANDOM.random(400), "w": RANDOM.integers(5, 40, 400)})
DATA["s"], DATA["k"] = RANDOM.binomial(DATA.w, 0.3), RANDOM.poisson(3, 400)
DATA["amount"] = (DATA.k > 4) * RANDOM.lognormal(0, 1.5, 400)
MODELS = {
    "trials": ("cbind(s, w - s) ~ x", "binomial", None),
    "proportions": ("I(s / w) ~ x", "binomial", "w"),
    "repeated events": ("I(k > 2) ~ x", "binomial", "w"),
    "rates": ("I(s / w) ~ x", "poisson", "w"),
    "repeated counts": ("k ~ x", "poisson", "w"),
    "amounts": ("amount ~ x", "tweedie", "w"),
}
FROZEN = Path(__file__).parents[1] / "results" / "samples" / "format4" / "rates" / "rates.bcv"


@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_new_rows_bring_their_weights(name, on_dask, tmp_path):
    formula, family, weights = MODELS[name]
    fit = bare = bcv.gam(formula, DATA, family, weights=weights)
    if on_dask:
        frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
        bare = bcv.gam(formula, frame, family, weights=weights)
    bare.save(tmp_path / "fit.bcv", data=False)
    bare, new = bcv.load(tmp_path / "fit.bcv"), DATA[:20]
    # A fit on Dask stops within a small part of a standard error.
    tolerance = 0.03 if on_dask else 1e-9
    assert_allclose(bare.quantiles([0.1, 0.99], new), fit.quantiles([0.1, 0.99], new), tolerance)
    assert_allclose(bare.zscores(new), fit.zscores(new), atol=tolerance)


def test_a_frozen_fit_of_rates_knows_that_its_weights_are_exposures():
    fit, new = bcv.load(FROZEN), DATA[:5]
    expected = stats.poisson.ppf(0.9, fit.predict(new) * new.w) / new.w
    assert_allclose(fit.quantiles(0.9, new)[0.9], expected)


def test_a_response_of_codes_warns_at_new_rows():
    grade = pd.Categorical.from_codes(np.arange(60) % 3, ["low", "mid", "high"], ordered=True)
    data = pd.DataFrame({"grade": grade, "x": np.sin(np.arange(60))})
    with pytest.warns(bcv.BregmanCVWarning, match="numbers its categories"):
        bcv.gam("as.numeric(grade) ~ x", data).zscores(data[:5])
    for formula, family in ("grade ~ x", "ordinal"), ("I(grade == 'mid') ~ x", "binomial"):
        assert np.isfinite(bcv.gam(formula, data, family).zscores(data[:5])).all()
