"""The dense reference agrees with locfit's stored output, and with statsmodels' GLM."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from tests.reference.dense import FAMILIES, local_fit, neighbour_distances, smooth

CASES = json.loads(Path(__file__).with_name("locfit.json").read_text())["cases"]


def locfit_dispersion(family, y, fit):
    if family in ("poisson", "binomial"):
        return 1.0
    dispersion = fit.pearson / (len(y) - 2 * fit.df1 + fit.df2)
    return dispersion / np.mean(y / fit.mean) if family == "gamma" else dispersion


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_agrees_with_locfit(case):
    rows = {name: np.array(values) for name, values in case["data"].items()}
    u, y = rows["u"], rows["y"]
    bandwidth = case["bandwidth"] or neighbour_distances(u, int(len(u) * case["span"]))
    settings = {name: case[name] for name in ("degree", "kernel", "family")}
    fit = smooth(x=None, bandwidth=bandwidth, observed=True, **rows, **settings)
    dispersion = locfit_dispersion(case["family"], y, fit)

    # locfit's stopping rule cannot be tightened, and it sets these tolerances.
    assert_allclose(fit.linear_predictor, case["linear_predictor"], rtol=0, atol=5e-6)
    assert_allclose(fit.leverage, case["leverage"], rtol=2e-6)
    assert_allclose(fit.se * np.sqrt(dispersion), case["se"], rtol=2e-6)
    assert_allclose([fit.df1, fit.df2], [case["df1"], case["df2"]], rtol=1e-7)
    assert_allclose(dispersion, case["residual_variance"], rtol=2e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_window_with_covariates_is_a_weighted_glm(family):
    random = np.random.default_rng(0)
    u, z, offset = random.uniform(size=(3, 200))
    weights = random.integers(1, 4, 200)
    y = random.integers(0, 2, 200) + (family != "binomial")
    x = np.column_stack([np.ones(200), z])
    fit = local_fit(u, x, y, 0.4, 0.7, 1, "epanechnikov", family, weights, offset)

    design = np.column_stack([x, u - 0.4, z * (u - 0.4)])
    local = weights * (1 - ((u - 0.4) / 0.7) ** 2)
    glm = sm.GLM(y, design, FAMILIES[family], offset=offset, var_weights=local)
    expected = glm.fit(tol=1e-12, tol_criterion="params", scale=1.0)
    assert_allclose(fit.coefficients, expected.params, atol=1e-8)
    assert_allclose(fit.inverse_information, expected.cov_params(), atol=1e-8)


def test_the_heart_curve(real_data):
    heart = np.genfromtxt(real_data("saheart.csv"), delimiter=",", names=True)
    fits = [
        local_fit(heart["age"], None, heart["chd"], age, 12, family="binomial")
        for age in (20, 40, 60)
    ]
    found = [(fit.coefficients[0], fit.covariance[0, 0] ** 0.5) for fit in fits]
    expected = [(-3.00062, 0.54308), (-0.81544, 0.16494), (0.18904, 0.17745)]
    assert_allclose(found, expected, rtol=0, atol=6e-6)
