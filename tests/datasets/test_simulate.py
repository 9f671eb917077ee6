from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from pytest import approx
from scipy.special import expit

from bregmancv import BregmanCVError
from bregmancv.datasets import load_bank, simulate, simulate_bank
from bregmancv.datasets._designs import DESIGNS

# Each coefficient at u = 1/4, worked out from the paper's formulas.
AT_ONE_QUARTER = {
    "poisson1": [2.064105],
    "poisson2": [0.090703],
    "poisson3": [1.5],
    "logistic1": [1.628209],
    "logistic2": [2.5],
    "logistic3": [1.0],
    "varying_poisson1": [5.560653, 0.15],
    "varying_poisson2": [5.560653, 0.15, 0.2],
    "varying_logistic1": [-1.161510, 0.6],
    "varying_logistic2": [-0.893469, 0.4, 0.372792],
}


@pytest.mark.parametrize("name", AT_ONE_QUARTER)
def test_a_sample_follows_its_design(name):
    coefficients = DESIGNS[name].coefficients
    assert [curve(0.25) for curve in coefficients] == approx(AT_ONE_QUARTER[name], abs=1e-6)

    frame = simulate(name, 20_000, seed=0)
    covariates = ["x1", "x2"][: len(coefficients) - 1]
    assert list(frame) == ["y", "u", *covariates, "eta"]
    assert frame.attrs == {
        "formula": f"y ~ vc(u, {' + '.join(covariates)})" if covariates else "y ~ s(u)",
        "family": "poisson" if "poisson" in name else "binomial",
    }
    columns = [1, *(frame[covariate] for covariate in covariates)]
    truth = sum(curve(frame.u) * x for curve, x in zip(coefficients, columns, strict=True))
    np.testing.assert_allclose(frame.eta, truth, atol=1e-12)

    mean = np.exp(frame.eta) if "poisson" in name else expit(frame.eta)
    variance = mean if "poisson" in name else mean * (1 - mean)
    assert abs((frame.y - mean).sum()) < 4 * np.sqrt(variance.sum())
    assert ((frame.y - mean) ** 2).sum() == approx(variance.sum(), rel=0.05)


@pytest.mark.parametrize(("name", "rho"), [("varying_poisson2", 0.707), ("varying_logistic2", 0)])
def test_covariances(name, rho):
    found = simulate(name, 50_000, seed=1)[["u", "x1", "x2"]].cov().to_numpy()
    assert found == approx(np.array([[1 / 12, 0, 0], [0, 1, rho], [0, rho, 1]]), abs=0.02)


@pytest.mark.parametrize("name", ["varying-logistic-2", "Varying Logistic 2", "VARYINGLOGISTIC_2"])
def test_spelling_and_kind_of_seed_do_not_matter(name):
    expected = simulate("varying_logistic2", seed=3)
    assert len(expected) == 400
    assert_frame_equal(simulate(name, seed=np.random.default_rng(3)), expected)
    assert not simulate(name, seed=4).equals(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "poison1"}, "'varying_logistic2'. Did you mean 'poisson1'"),
        ({"name": 1}, "name=1 is not one of"),
        ({"n": 0}, "n=0"),
        ({"n": 2.5}, "n=2.5"),
        ({"seed": -1}, "seed=-1"),
        ({"seed": "a"}, "seed='a'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(BregmanCVError, match=message):
        simulate(**{"name": "poisson1", **options})


def test_the_committed_table_is_in_step():
    committed = Path(__file__).parents[2] / "data" / "bank_simulated.csv"
    assert_frame_equal(pd.read_csv(committed), simulate_bank())


@given(n=st.integers(1, 300), seed=st.integers(0, 2**32))
def test_a_simulated_bank_survives_a_file(tmp_path_factory, n, seed):
    path, bank = tmp_path_factory.mktemp("bank") / "simulated.csv", simulate_bank(n, seed)
    bank.to_csv(path, index=False)
    assert_frame_equal(load_bank(path), bank, check_exact=True)


def test_the_simulated_bank_follows_its_stated_model():
    bank = simulate_bank(30_000)
    assert (bank.age.min(), bank.age.max()) == (22, 60)
    assert 0.5 < bank.age.corr(bank.workexp) < 0.8
    assert 0.7 < smf.ols("Salary ~ C(JobGrade)", bank).fit().rsquared < 0.85
    fit = smf.logit("jobgrade4 ~ I(age - 40) * female + workexp", bank).fit(disp=False)
    assert (np.abs(fit.params - [-1.2, 0.02, -2.2, 0.02, 0.17]) < 4 * fit.bse).all()
