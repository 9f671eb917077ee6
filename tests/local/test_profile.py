"""Semiparametric fits against brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.genmod import families

import bregmancv as bcv
from bregmancv.local import fits, sums
from bregmancv.local.profile import difference_estimate
from tests.reference import dense

ROWS = 50


def sample(family):
    random = np.random.default_rng(6)
    u = random.uniform(size=ROWS)
    z, v = random.normal(size=(2, ROWS)) + u**2
    signal, weights = np.sin(4 * u) + 0.4 * z - 0.3 * v, random.integers(2, 5, ROWS)
    y = {
        "gaussian": signal + random.normal(size=ROWS),
        "poisson": random.poisson(np.exp(signal)),
        "binomial": random.binomial(weights, expit(signal)) / weights,
        "gamma": random.gamma(3, np.exp(signal) / 3),
    }[family]
    return pd.DataFrame({"y": y, "u": u, "z": z, "v": v, "w": weights})


@pytest.mark.parametrize(
    ("family", "link", "theirs"),
    [
        ("poisson", "log", "poisson"),
        ("binomial", "logit", "binomial"),
        ("binomial", "probit", families.Binomial(families.links.Probit())),
        ("gamma", "log", "gamma"),
    ],
)
def test_the_estimate_maximises_the_profile_likelihood(family, link, theirs):
    data = sample(family)
    fit = bcv.smooth_glm("y ~ s(u) + z", data, family, link=link, weights="w", bandwidth=0.4)
    below, at, above = (
        dense.smooth(data.u, None, data.y, 0.4, family=theirs, weights=data.w, offset=b * data.z)
        for b in fit.params["z"] + np.array([-1e-3, 0, 1e-3])
    )
    bend = above.deviance - 2 * at.deviance + below.deviance
    assert bend > 0
    # The distance to the vertex of the parabola through the three deviances.
    assert abs(1e-3 * (above.deviance - below.deviance) / (2 * bend)) < 1e-6
    assert_allclose(fit.linear_predictor, at.linear_predictor, atol=1e-6)


def test_a_gaussian_fit_is_its_hat_matrix():
    data = sample("gaussian")
    fit = bcv.smooth_glm("y ~ s(u) + z + v", data, bandwidth=0.3)
    rows = []
    for at in data.u:
        design = np.vander(data.u - at, 2, increasing=True)
        weighted = design.T * dense.KERNELS["epanechnikov"](design[:, 1] / 0.3)
        rows.append(np.linalg.solve(weighted @ design, weighted)[0])
    smoother, columns = np.array(rows), data[["z", "v"]].to_numpy()
    rest = np.eye(ROWS) - smoother
    to_constants = np.linalg.pinv(rest @ columns) @ rest
    hat = smoother + rest @ columns @ to_constants
    scale = np.sum((data.y - hat @ data.y) ** 2) / np.sum((np.eye(ROWS) - hat) ** 2)
    to_curve = smoother @ (np.eye(ROWS) - columns @ to_constants)

    assert_allclose(fit.params, to_constants @ data.y, rtol=1e-7)
    assert_allclose(fit.leverage, np.diag(hat), rtol=1e-7)
    assert_allclose([fit.edf, fit.scale], [np.trace(hat), scale], rtol=1e-7)
    assert_allclose(fit.cov_params(), scale * to_constants @ to_constants.T, rtol=1e-6)
    assert_allclose(fit.predict_frame()["se"] ** 2, scale * (hat**2).sum(axis=1), rtol=1e-6)
    curve = fit.curves(data.u)
    assert_allclose(curve["estimate"], to_curve @ data.y, atol=1e-7)
    assert_allclose(curve["se"] ** 2, scale * (to_curve**2).sum(axis=1), rtol=1e-6)


def test_the_first_stage_regresses_differences():
    """Equation (6.4)."""
    data = sample("gaussian").sort_values("u")
    smoother = bcv.smooth_glm("y ~ s(u) + z + v", data, bandwidth=0.3)._state.problem.smoother
    columns = data[["z", "v"]].to_numpy().T
    expected = np.linalg.lstsq(np.diff(columns).T, np.diff(data.y), rcond=None)[0]
    assert_allclose(difference_estimate(smoother, columns, np.zeros(2)), expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::bregmancv.BregmanCVWarning")
def test_a_tiny_separated_frame_takes_few_passes(monkeypatch):
    passes = []
    monkeypatch.setattr(fits, "window_sums", lambda *a: passes.append(1) or sums.window_sums(*a))
    data = {
        "u": [0.44, 3.09, 0.13, 0.53, 6.55, 0.015, 0.25, 0.22],
        "x": [-0.82, 0.47, -0.13, -1.65, -0.93, -0.11, -0.55, -0.28],
        "y": [0, 1, 0, 1, 0, 0, 0, 0],
    }
    fit = bcv.smooth_glm("y ~ s(u) + x", data, "binomial", span=0.05)
    assert (fit.fittedvalues.round() == data["y"]).all()
    assert len(passes) < 10_000
