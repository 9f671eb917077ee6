"""Errors of a model with a scale formula, on few rows and under heavy tails. All are simulated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bregmancv as bcv

FORMULAS = ["y ~ g", "scale ~ g"]
Y = np.array([-0.2, -0.1, 0, 0.1, 0.2, -0.4, 1.9, 2.4, 2.6, 5.5])


@pytest.mark.parametrize("first", [Y[:5], np.random.default_rng(0).normal(0, 3, 300)])
def test_two_groups_get_welchs_test(first, tmp_path):
    data = {"g": [0] * len(first) + [1] * 5, "y": np.append(first, Y[5:])}
    fit, welch = bcv.gam(FORMULAS, data), stats.ttest_ind(Y[5:], first, equal_var=False)
    fit.save(tmp_path / "fit", data=False)
    for copy in fit, bcv.load(tmp_path / "fit"):
        assert copy.pvalues["g"] == pytest.approx(welch.pvalue, rel=2e-3)
        assert_allclose(copy.conf_int().loc["g"], welch.confidence_interval(), rtol=5e-3)
    assert fit.contrast({"g": 1}, {"g": 0})["pvalue"].item() == pytest.approx(fit.pvalues["g"])
    # The estimates stay at the maximum of the likelihood.
    assert np.exp(fit.params["scale: Intercept"]) == pytest.approx(first.std(), rel=1e-4)
    # The log of a sample's standard deviation has this variance. Ours is its first two terms.
    exact = sum(special.polygamma(1, (rows - 1) / 2) / 4 for rows in (len(first), 5))
    assert fit.bse["scale: g"] ** 2 == pytest.approx(exact, rel=0.04)


def test_a_constant_scale_beside_many_slopes_gets_the_t_test_of_least_squares():
    random = np.random.default_rng(1)
    data = dict(zip("yabcd", random.normal(size=(5, 20)), strict=True))
    plain, joint = (bcv.gam(["y ~ a + b + c + d", *more], data) for more in ([], ["scale ~ 1"]))
    assert_allclose(joint.pvalues[:5], plain.pvalues, rtol=2e-3)


def test_heavy_tails_get_a_note_whose_advice_widens_the_scales_errors():
    random, g = np.random.default_rng(2), np.arange(1000) % 2
    normal, skewed = (
        {"g": g, "y": y} for y in (random.normal(size=1000), random.lognormal(size=1000))
    )
    assert "heavy tails" not in str(bcv.gam(FORMULAS, normal).summary())
    usual, robust = (bcv.gam(FORMULAS, skewed, cov_type=kind) for kind in ("model", "HC3"))
    assert "heavy tails" in str(usual.summary()) and "heavy tails" not in str(robust.summary())
    assert robust.bse["scale: g"] > 2 * usual.bse["scale: g"]


def test_the_corrections_never_take_variance_away():
    """Heavy tails make the observed information far less than the expected."""
    for seed in (2, 37):
        random = np.random.default_rng(seed)
        x = np.sort(random.exponential(size=40))
        fit = bcv.gam(
            "y ~ s(x)", {"x": x, "y": np.sin(3 * x) + random.standard_t(2, 40) / 50}, "student_t"
        )
        assert (fit.predict_frame()["se"] > 0.002).all()


def test_a_negative_information_does_not_cancel_a_curves_degrees_of_freedom():
    """The heights and weights of R's `women`."""
    weight = [115, 117, 120, 123, 126, 129, 132, 135, 139, 142, 146, 150, 154, 159, 164]
    data = {"weight": weight, "height": np.arange(58, 73), "z": [*map(int, "110100101011000")]}
    fit = bcv.gam(
        "Surv(pmax(weight, 128), weight > 128, type='left') ~ s(height) + z", data, "gaussian"
    )
    # The curve bends, so it takes more than a line; and ten rows are measured.
    assert 2 < fit.edf_terms.item() < 8
    assert fit.edf == pytest.approx(fit.edf_terms.item() + 2, abs=0.01)
