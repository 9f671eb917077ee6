"""Local fits against a dense implementation, and the paper's results on their leverage."""

from itertools import cycle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, factorial

import bregmancv as bcv
from tests.reference import dense

AT = [0.05, 0.431, 0.9]


def sample(rows=150):
    random = np.random.default_rng(1)
    u, x = random.uniform(size=rows), random.normal(2, 1, rows)
    offset, weights = 0.2 * random.normal(size=rows), random.integers(1, 4, rows)
    y = random.poisson(np.exp(1 + np.sin(5 * u) + 0.3 * u * x + offset))
    return pd.DataFrame({"y": y, "u": u, "x": x, "one": 1.0, "o": offset, "w": weights})


@pytest.mark.parametrize(("kernel", "degree"), list(zip(dense.KERNELS, cycle([1, 2, 3, 0]))))
def test_curves_and_derivatives(kernel, degree):
    data, width = sample(), 0.2 if kernel == "gaussian" else 0.45
    options = {"bandwidth": width, "degree": degree, "kernel": kernel, "family": "poisson"}
    fit = bcv.smooth_glm("y ~ vc(u, x) + offset(o)", data, weights="w", **options)
    arrays = (data.u, data[["one", "x"]], data.y)
    local = [dense.local_fit(*arrays, at, weights=data.w, offset=data.o, **options) for at in AT]
    estimates = np.array([window.coefficients for window in local])
    errors = np.sqrt([np.diag(window.covariance) for window in local])
    for deriv in range(degree + 1):
        curves, own = fit.curves(AT, deriv=deriv), slice(2 * deriv, 2 * deriv + 2)
        for name, expected in (("estimate", estimates), ("se", errors)):
            assert_allclose(curves[name], factorial(deriv) * expected[:, own].T.ravel(), rtol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma", "inverse_gaussian"])
@pytest.mark.parametrize(("terms", "columns"), [("x", ["one", "x"]), ("0 + x", ["x"])])
def test_every_row(family, terms, columns):
    data = sample(60).assign(y=lambda d: d.y + 1, x=lambda d: 1 + d.x / 5)
    formula = f"y ~ 0 + vc(u, {terms}) + offset(o)"
    fit = bcv.smooth_glm(formula, data, family, weights="w", bandwidth=0.5)
    rows = dense.smooth(
        data.u, data[columns], data.y, 0.5, family=family, weights=data.w, offset=data.o
    )
    scale = 1.0 if family == "poisson" else rows.pearson / (60 - 2 * rows.df1 + rows.df2)
    assert_allclose(fit.linear_predictor, rows.linear_predictor, atol=1e-7)
    assert_allclose(fit.leverage, rows.leverage, rtol=1e-6)
    assert_allclose(fit.predict_frame(type="link")["se"], rows.se * scale**0.5, rtol=1e-6)


@pytest.mark.parametrize("kernel", ["epanechnikov", "uniform"])
def test_a_span_under_ties(kernel):
    data = sample().assign(u=lambda d: np.round(12 * d.u))
    fit = bcv.smooth_glm("y ~ s(u)", data, "poisson", span=0.4, kernel=kernel)
    widths = dense.neighbour_distances(data.u, 60)
    rows = dense.smooth(data.u, None, data.y, widths, kernel=kernel, family="poisson")
    assert_allclose(fit.linear_predictor, rows.linear_predictor, atol=1e-7)


def test_a_span_within_one_tie_gives_its_mean():
    data = sample().assign(u=lambda d: np.round(4 * d.u))
    fit = bcv.smooth_glm("y ~ s(u)", data, span=0.05, degree=0)
    assert_allclose(fit.fittedvalues, data.groupby("u").y.transform("mean"))


ROOT = bcv.Loss(lambda m: 2 * np.sqrt(m * (1 - m)), lambda m: (1 - 2 * m) / np.sqrt(m * (1 - m)))


@pytest.mark.parametrize(
    ("loss", "divergence"),
    [
        ("exponential", lambda y, eta: np.exp(-(y - 0.5) * eta)),
        (ROOT, lambda y, eta: np.exp(-(y - 0.5) * eta)),
        ("quadratic", lambda y, eta: (y - expit(eta)) ** 2),
    ],
)
def test_a_local_bregman_fit_minimises_its_divergence(loss, divergence):
    data = bcv.datasets.simulate("logistic2", 150, seed=1)
    fit = bcv.smooth_glm("y ~ s(u)", data, bcv.Family(loss, "logit"), bandwidth=0.35)
    y, points = data.y.to_numpy(), [0.3, 0.5, 0.7]

    def local_loss(line, distance):
        weights = dense.KERNELS["epanechnikov"](distance / 0.35)
        return weights @ divergence(y, line[0] + line[1] * distance)

    expected = [minimize(local_loss, [0, 0], (data.u.to_numpy() - at,), tol=1e-9) for at in points]
    assert_allclose(fit.curves(points)["estimate"], [found.x[0] for found in expected], atol=1e-4)


@pytest.mark.parametrize(("name", "curves"), [("poisson2", 1), ("varying_poisson2", 3)])
def test_degrees_of_freedom_approach_their_limit(name, curves):
    """Propositions 4 and 8: they tend to d K(0) |range| / h, whatever the design."""
    ratios = []
    for rows, width in ((400, 0.2), (10_000, 0.02)):
        data = bcv.datasets.simulate(name, rows, seed=0).assign(u=lambda d: (d.u + d.u**2) / 2)
        fit = bcv.smooth_glm(data=data, bandwidth=width, **data.attrs)
        ratios.append(fit.edf / (curves * 0.75 / width))
    assert 1 < ratios[1] < 1.05 < ratios[0]


@pytest.mark.parametrize("kernel", dense.KERNELS)
def test_least_squares_leverage_falls_with_the_bandwidth(kernel):
    """Lemma 3."""
    data, leverages = bcv.datasets.simulate("logistic2", 80, seed=0), []
    for width in (0.15, 0.25, 0.5, 2.0):
        state = bcv.smooth_glm("y ~ s(u)", data, "binomial", bandwidth=width, kernel=kernel)._state
        leverages.append(state.fit.least_squares_leverage())
    assert (np.diff(leverages, axis=0) <= 1e-12).all()
    assert_allclose(leverages[1], dense.smooth(data.u, None, data.y, 0.25, 1, kernel).leverage)
