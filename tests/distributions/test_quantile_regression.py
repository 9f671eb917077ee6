"""Quantiles with no assumed distribution."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bregmancv as bcv

R = json.loads((Path(__file__).parents[1] / "reference/shapes_quantiles.json").read_text())
DATA, NEW = pd.DataFrame(R["data"]), pd.DataFrame(R["new"])
any_data = pytest.mark.filterwarnings("ignore::bregmancv.BregmanCVWarning")


def pinball(residuals, p):
    return residuals * (p - (residuals < 0))


@pytest.mark.parametrize("case", R["linear"], ids=lambda case: f"{case['p']}-{case['weighted']}")
def test_constants_alone_give_rqs_fit(case):
    weights = "w" if case["weighted"] else None
    fit = bcv.gam("skewed ~ x + I(x**2) + z", DATA, bcv.Quantile(case["p"]), weights=weights)
    assert_allclose(fit.params, case["params"], atol=1e-6)
    assert fit.deviance == pytest.approx(case["loss"], rel=1e-7)
    # The errors rest on a density that a few dozen rows estimate.
    assert_allclose(np.log(fit.bse / case["spread"]), 0, atol=0.45)


@pytest.mark.parametrize("case", R["curves"], ids=lambda case: str(case["p"]))
def test_curves_are_near_qgams_and_the_truth(case):
    band = bcv.gam("skewed ~ s(x) + z", DATA, bcv.Quantile(case["p"])).predict_frame(NEW)
    truth = np.sin(5 * NEW["x"]) + (0.3 + NEW["x"]) * stats.gamma(3).ppf(case["p"]) / 2
    assert_allclose((band["estimate"] - case["fit"]) / band["se"], 0, atol=1.5)
    assert_allclose((band["estimate"] - truth) / band["se"], 0, atol=2.5)
    assert np.mean(np.log(band["se"] / case["se.fit"])) == pytest.approx(0, abs=0.35)


def test_the_errors_of_sample_quantiles_are_the_textbooks():
    p, rows = np.array([0.25, 0.5, 0.9]), 20_000
    fit = bcv.gam("y ~ 1", {"y": np.random.default_rng(0).exponential(size=rows)}, bcv.Quantile(p))
    expected = (np.minimum.outer(p, p) - np.outer(p, p)) / np.outer(1 - p, 1 - p) / rows
    assert_allclose(fit.cov_params(), expected, rtol=0.2)


@any_data
@given(
    st.lists(st.integers(1, 99), min_size=2, max_size=4, unique=True),
    st.sampled_from(["s(x) + z", "x * z", "vc(x, z)"]),
    st.sampled_from([20, 120]),
    st.integers(0, 10**6),
)
def test_no_quantiles_cross(percents, terms, rows, seed):
    random = np.random.default_rng(seed)
    x, z = random.random((2, rows))
    data = {"x": x, "z": z, "y": np.sin(6 * x) + x * random.standard_t(3, rows)}
    fit = bcv.gam(f"y ~ {terms}", data, bcv.Quantile(np.array(percents) / 100))
    new = dict(zip("xz", random.uniform(-2, 3, (2, 200)), strict=True))
    count = len(percents)
    for values in (
        fit.predict(new).to_numpy(),
        fit.fittedvalues.to_numpy(),
        fit.predict_frame(new).sort_values("level", kind="stable")["estimate"].to_numpy(),
        fit.draws(3, new).to_numpy().reshape(200, count, 3),
    ):
        by_row = values.reshape(count, -1).T if values.ndim == 1 else values
        assert np.diff(by_row, axis=1).min() >= 0


def test_effects_are_those_of_each_quantile():
    random = np.random.default_rng(1)
    x, arm = random.random(4000), random.integers(2, size=4000)
    y = np.sin(5 * x) + (1 + arm) * random.normal(size=4000)
    fit = bcv.gam("y ~ s(x) + arm", {"x": x, "arm": arm, "y": y}, bcv.Quantile([0.1, 0.5, 0.9]))
    gap = fit.contrast({"arm": 1}, {"arm": 0})
    assert gap["level"].tolist() == [0.1, 0.5, 0.9]
    assert_allclose((gap["estimate"] - stats.norm.ppf(gap["level"])) / gap["se"], 0, atol=2.5)
    assert gap["se"].max() < 0.1
    below = fit.validate().query("measure == 'below'")
    assert_allclose(below["estimate"], below["level"], atol=0.01)


def test_units_offsets_and_gross_outliers_change_nothing():
    def fitted(data, extra="", **options):
        fit = bcv.gam(f"skewed ~ s(x) + z{extra}", data, bcv.Quantile(0.7), **options)
        return fit.predict_frame(NEW.assign(w=0))

    plain, y = fitted(DATA), DATA["skewed"]
    rescaled = fitted(DATA.assign(skewed=1e6 * y + 1e9), weights=np.full(400, 1e-3))
    assert_allclose((rescaled["estimate"] - 1e9) / 1e6, plain["estimate"], atol=1e-3)
    assert_allclose(rescaled["se"] / 1e6, plain["se"], rtol=1e-2)
    moved = fitted(DATA.assign(skewed=y + 10 * DATA["w"]), " + offset(10 * w)")
    wild = fitted(DATA.assign(skewed=y.mask(y > y.nlargest(4).min(), 1e5)))
    for other in (moved, wild):
        assert_allclose((other["estimate"] - plain["estimate"]) / plain["se"], 0, atol=0.3)


def test_the_left_out_error_is_the_pinball_loss_of_refits():
    data, family = DATA[:80], bcv.Quantile(0.75)
    error = bcv.gam("skewed ~ s(x) + z", data, family).prediction_error()
    with pytest.warns(bcv.BregmanCVWarning, match="beyond|outside"):
        alone = [
            bcv.gam("skewed ~ s(x) + z", data.drop(row), family).predict(data[row : row + 1])[row]
            for row in data.index
        ]
    total = pinball(data["skewed"] - alone, 0.75).sum()
    assert error.penalty == pytest.approx(total - error.apparent, rel=0.35)


def test_copies_of_rows_in_groups_add_no_precision():
    copies, family = DATA.loc[DATA.index.repeat(4)].reset_index(names="id"), bcv.Quantile(0.5)
    once = bcv.gam("skewed ~ s(x) + z", DATA, family).bse["z"]
    grouped = bcv.gam("skewed ~ s(x) + z", copies, family, groups="id").bse["z"]
    assert grouped == pytest.approx(once, rel=0.3)


@pytest.mark.filterwarnings("ignore:.*had not settled")
def test_a_quantile_too_extreme_for_the_rows_warns():
    with pytest.warns(bcv.BregmanCVWarning, match="Only about 0.4 rows lie beyond the 0.999"):
        fit = bcv.gam("skewed ~ s(x) + z", DATA, bcv.Quantile(0.999))
    assert np.isfinite(fit.predict_frame(NEW).to_numpy()).all()
    assert np.mean(DATA["skewed"] <= fit.fittedvalues) > 0.98


def test_small_counts_warn_and_stay_within_a_step_of_the_truth():
    random = np.random.default_rng(2)
    x = random.random(600)
    mean = np.exp(2 * x - 1)
    with pytest.warns(bcv.BregmanCVWarning, match="'y' has heavy ties"):
        fit = bcv.gam("y ~ s(x)", {"x": x, "y": random.poisson(mean)}, bcv.Quantile(0.5))
    assert_allclose(fit.fittedvalues, stats.poisson(mean).median(), atol=1)


@pytest.mark.parametrize("given", [0, 1, 90, np.nan, "0.5", [], [0.5, 0.5], [[0.1], [0.2, 0.3]]])
def test_impossible_probabilities_are_refused(given):
    with pytest.raises(bcv.BregmanCVError, match="Quantile"):
        bcv.Quantile(given)


def test_scikit_learn_takes_a_quantile():
    estimators = pytest.importorskip("bregmancv.sklearn")
    model = estimators.GAMRegressor("s(x) + z", bcv.Quantile(0.9)).fit(
        DATA[["x", "z"]], DATA["skewed"]
    )
    assert np.mean(DATA["skewed"] < model.predict(DATA[["x", "z"]])) == pytest.approx(0.9, abs=0.02)
