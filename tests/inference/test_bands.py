"""The three bands, for curves and their derivatives."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bregmancv as bcv
from tests.reference import dense

ROWS = 160
WIDTH = 0.25
AT = np.linspace(0.05, 0.95, 7)
MODELS = ["s(u)", "vc(u, x)", "vc(u, x) + z", "vc(u, x) + s(v)"]
every_model = pytest.mark.parametrize("terms", MODELS)
every_deriv = pytest.mark.parametrize("deriv", [0, 1])


def sample():
    random = np.random.default_rng(9)
    u, v = random.uniform(size=(2, ROWS))
    x, z = random.normal(1, 1, (2, ROWS))
    y = random.poisson(np.exp(1 + np.sin(5 * u) + 0.3 * u * x + 0.2 * z + 0.5 * v**2))
    return pd.DataFrame({"y": y, "u": u, "v": v, "x": x, "z": z + u, "id": np.arange(ROWS) % 40})


@cache
def fit(terms, family="poisson", degree=1, bandwidth=WIDTH, **options):
    formula = f"y ~ {terms}"
    return bcv.smooth_glm(formula, sample(), family, bandwidth=bandwidth, degree=degree, **options)


def critical(curves):
    assert_allclose(curves["lower"] + curves["upper"], 2 * curves["estimate"], atol=1e-9)
    return (curves["upper"] - curves["estimate"]) / curves["se"]


def curve_maps(terms, points, degree, deriv):
    """Return, for each curve, the matrix that takes Gaussian responses to it at `points`."""
    data = sample()
    columns = np.column_stack([np.ones(ROWS), data.x])[:, : 1 + ("x" in terms)]

    def solve(at):
        distance = data.u.to_numpy() - at
        design = np.hstack([columns * distance[:, None] ** power for power in range(degree + 1)])
        weighted = design.T * dense.KERNELS["epanechnikov"](distance / WIDTH)
        return np.linalg.solve(weighted @ design, weighted).reshape(degree + 1, -1, ROWS)

    maps = np.stack([solve(at)[deriv] for at in points], axis=1)
    if "z" in terms:
        rest = np.eye(ROWS) - [row @ solve(at)[0] for row, at in zip(columns, data.u, strict=True)]
        z = data[["z"]].to_numpy()
        maps = maps - maps @ z @ np.linalg.pinv(rest @ z) @ rest
    return maps


@every_model
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_the_pointwise_band_is_normal(terms, level):
    assert_allclose(critical(fit(terms).curves(AT, level=level)), stats.norm.isf((1 - level) / 2))


@every_model
@every_deriv
@pytest.mark.parametrize("cov_type", ["model", "HC0"])
def test_the_corrected_band_is_the_refit_one_degree_up(terms, deriv, cov_type):
    corrected = fit(terms, cov_type=cov_type).curves(AT, deriv=deriv, band="corrected")
    refit = fit(terms, degree=2, cov_type=cov_type).curves(AT, deriv=deriv)
    # With several terms the information is renewed only until it is right to 1%.
    errors = 0.01 if "s(v)" in terms else 1e-3
    assert_allclose((corrected["estimate"] - refit["estimate"]) / refit["se"], 0, atol=errors)
    assert_allclose(corrected["se"], refit["se"], rtol=errors)
    if cov_type == "model":
        assert_allclose(critical(corrected), critical(refit))
    else:
        assert (critical(corrected) > critical(refit)).all()


def test_the_correction_removes_the_bias_of_a_parabola():
    data = sample().assign(y=lambda d: 4 * d.u**2)
    found = bcv.smooth_glm("y ~ s(u)", data, bandwidth=WIDTH)
    assert found.curves(0.5)["estimate"].item() > 1.03
    assert_allclose(found.curves(AT, band="corrected")["estimate"], 4 * AT**2, atol=1e-8)


def test_a_cubic_fit_is_corrected_by_a_quartic():
    data = sample()
    local = [dense.local_fit(data.u, None, data.y, at, 0.5, 4, family="poisson") for at in AT]
    found = fit("s(u)", degree=3, bandwidth=0.5).curves(AT, band="corrected")
    assert_allclose(found["estimate"], [window.coefficients[0] for window in local], atol=1e-6)
    assert_allclose(found["se"] ** 2, [window.covariance[0, 0] for window in local], rtol=1e-5)


@every_model
@every_deriv
@pytest.mark.parametrize("options", [{}, {"groups": "id"}], ids=["model", "cluster"])
def test_the_simultaneous_band_widens_the_corrected_one(terms, deriv, options):
    found = fit(terms, **options)
    whole, each = (found.curves(AT, deriv=deriv, band=b) for b in ("simultaneous", "corrected"))
    assert_allclose(whole[["estimate", "se"]], each[["estimate", "se"]])
    assert (critical(whole) > 1.2 * critical(each)).all()
    looser = found.curves(AT, deriv=deriv, band="simultaneous", level=0.8)
    assert (critical(looser) < critical(whole)).all()


@every_model
def test_a_band_does_not_depend_on_the_points_asked_for(terms):
    many = fit(terms).curves(AT, band="simultaneous")
    few = fit(terms).curves(AT[[4, 1, 4]], band="simultaneous")
    expected = many[["lower", "upper"]].to_numpy().reshape(-1, len(AT), 2)[:, [4, 1, 4]]
    assert_allclose(few[["lower", "upper"]], expected.reshape(-1, 2), atol=1e-6)


@pytest.mark.parametrize("terms", MODELS[:3])
@every_deriv
def test_the_simultaneous_band_is_near_the_quantile_of_the_largest_error(terms, deriv):
    data, found = sample(), fit(terms, "gaussian")
    points = np.linspace(data.u.min(), data.u.max(), 200)
    maps = curve_maps(terms, points, 2, deriv)
    band = found.curves(points, deriv=deriv, band="simultaneous")
    lengths = np.linalg.norm(maps, axis=2, keepdims=True)
    assert_allclose(band["estimate"], (maps @ data.y.to_numpy()).ravel(), atol=1e-5)
    scale = fit(terms, "gaussian", degree=2).scale
    assert_allclose(band["se"], np.sqrt(scale) * lengths.ravel(), rtol=1e-5)

    noise = np.random.default_rng(0).normal(size=(ROWS, 5000))
    largest = np.abs(maps / lengths @ noise).max(axis=1) / noise.std(axis=0)
    expected = np.repeat(np.quantile(largest, 0.95, axis=1), len(points))
    # The tube formula is an upper bound, and a close one.
    assert (critical(band) / expected).between(0.98, 1.06).all()


@every_model
@pytest.mark.parametrize("band", ["pointwise", "corrected", "simultaneous"])
def test_derivatives_of_a_cubic_are_exact(terms, band):
    curve = np.polynomial.Polynomial([1, -2, 3, 4])
    data = sample().assign(u=lambda d: 10 * d.u, v=lambda d: 10 * d.v, y=lambda d: curve(d.u))
    found = bcv.smooth_glm(f"y ~ {terms}", data, bandwidth=5, degree=3)
    for deriv in (1, 2, 3):
        own = found.curves({"u": 10 * AT}, deriv=deriv, band=band).query("term == 'Intercept'")
        assert_allclose(own["estimate"], curve.deriv(deriv)(10 * AT), rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"deriv": 2}, "has degree 1"),
        ({"deriv": -1}, "whole number"),
        ({"level": 95}, "between 0 and 1"),
        ({"band": "uniform"}, "'simultaneous'"),
        ({"at": [np.nan]}, "finite values"),
        ({"at": {"w": 0.5}}, "not an index"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        fit("s(u)").curves(**options)
