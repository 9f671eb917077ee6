"""Guards act on the windows that need them, and on no others."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv
from bregmancv.families import resolve_family
from tests.reference import dense

WIDTH = 0.15


def troubled(trouble):
    """Return data that is healthy below an index of 0.6, and its family."""
    random = np.random.default_rng(4)
    u, x = np.linspace(0, 1, 300), random.integers(0, 2, 300)
    data = pd.DataFrame({"u": u, "one": 1.0, "x": x, "y": random.poisson(2, 300)})
    late = u > 0.6
    if trouble == "separated":
        return data.assign(y=1 * ((data.y > 1) | late)), "binomial"
    if trouble == "zeros":
        return data.assign(y=data.y * ~late), "poisson"
    if trouble == "absent":
        return data.assign(x=x * ~late), "gaussian"
    return data[~late | (data.index % 23 == 0)], "gaussian"


every_trouble = pytest.mark.parametrize("trouble", ["separated", "zeros", "absent", "thin"])


@every_trouble
def test_healthy_windows_are_the_plain_maximum(trouble):
    data, family = troubled(trouble)
    fit = bcv.smooth_glm("y ~ vc(u, x)", data, family, bandwidth=WIDTH)
    fits = fit._state.fit.guarded(0)
    assert (fits.separated | fits.scant | fits.widened).any()
    points = np.linspace(0.05, 0.5, 7)
    arrays = (data.u, data[["one", "x"]], data.y)
    expected = [dense.local_fit(*arrays, at, WIDTH, family=family).coefficients for at in points]
    assert_allclose(fit.curves(points)["estimate"], np.transpose(expected)[:2].ravel(), atol=1e-7)


@every_trouble
def test_curves_are_continuous_where_guards_begin(trouble):
    data, family = troubled(trouble)
    fit = bcv.smooth_glm("y ~ vc(u, x)", data, family, bandwidth=WIDTH)
    low, high = 0.5, 0.99
    # Zooming in on the largest step shrinks it only if it is not a jump.
    for _ in range(4):
        points = np.linspace(low, high, 101)
        steps = np.abs(np.diff(fit.curves(points)["estimate"].to_numpy().reshape(2, -1))).max(0)
        low, high = points[steps.argmax() :][:2]
    assert steps.max() < 0.01


@pytest.mark.parametrize("edge", [-60.0, 60.0])
def test_the_score_is_the_slope_of_the_loss_where_the_mean_is_clipped(edge):
    family = resolve_family(bcv.Family("exponential", "logit"), None)
    predictor = np.array([edge - 0.5, edge + 0.5])
    assert (family.clip(predictor) != predictor).all()
    loss, score, _ = family.derivatives(np.full(2, 0.5), predictor)
    assert_allclose(-np.diff(loss).item(), score)


def test_a_lone_row_beside_ties_is_not_fitted_by_itself():
    random = np.random.default_rng(0)
    u = np.array([0.0] + [2.0] * 9 + [4.0] * 9 + [6.0] * 9)
    fit = bcv.smooth_glm("y ~ s(u)", {"u": u, "y": random.normal(u)}, bandwidth=1.0)
    assert fit.leverage.max() < 0.999
    assert fit.prediction_error("acv").total == pytest.approx(fit.prediction_error("loo").total)
