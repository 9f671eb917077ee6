"""The solver on nodes against local scoring row by row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_less
from scipy.special import expit

import bregmancv as bcv
from tests.reference.backfitting import Term, local_scoring

ROWS = 220


def sample(family):
    random = np.random.default_rng(21)
    a, b, c = random.uniform(size=(3, ROWS))
    b, (x, z) = 0.3 * a + 0.7 * b, random.normal(size=(2, ROWS))
    signal = 0.8 * np.sin(6 * a) + b * (1 + 0.3 * x) + 0.3 * z + 0.4 * np.cos(2 * np.pi * c) - 0.4
    y = {
        "gaussian": signal + 0.4 * random.normal(size=ROWS),
        "binomial": random.binomial(1, expit(signal)),
        "poisson": random.poisson(np.exp(1 + signal)),
        "gamma": random.gamma(3, np.exp(signal) / 3),
    }[family]
    columns = {"y": y, "a": a, "b": b, "c": c, "x": x, "z": z + a}
    return pd.DataFrame(columns).assign(w=random.integers(1, 4, ROWS))


MODELS = {
    "s(a, bandwidth=0.35, degree=2) + vc(b, x, bandwidth=0.6, kernel='tricube') + z": lambda d: (
        [Term((d.a,), 0.35, degree=2), Term((d.b,), 0.6, (1.0, d.x), kernel="tricube")],
        [d.x, d.z],
    ),
    "s(c, period=1, bandwidth=0.2) + s(a, bandwidth=0.3)": lambda d: (
        [Term((d.c,), 0.2, period=1.0), Term((d.a,), 0.3)],
        [],
    ),
    "s(a, c, bandwidth=0.55) + s(b, bandwidth=0.5)": lambda d: (
        [Term((d.a, d.c), 0.55), Term((d.b,), 0.5)],
        [],
    ),
}
CURVES, CYCLE, SURFACE = MODELS


def both(formula, family, **options):
    data = sample(family)
    terms, constants = MODELS[formula](data)
    constants = np.column_stack([np.ones(ROWS), *constants])
    fit = bcv.smooth_glm(f"y ~ {formula}", data, family, weights="w", **options)
    return fit, local_scoring(data.y, terms, constants, family, data.w)


@pytest.mark.parametrize(
    ("formula", "family"),
    [(CURVES, "gaussian"), (CURVES, "binomial"), (CURVES, "gamma"), (CYCLE, "poisson")],
)
def test_exact_evaluation_is_dense_local_scoring(formula, family):
    fit, dense = both(formula, family, control=bcv.Control(evaluation="exact"))
    assert_allclose(fit.linear_predictor, dense.linear_predictor, atol=1e-5)
    assert_allclose(fit.leverage, dense.leverage, rtol=1e-3)
    assert_allclose(fit.predict_frame(type="link")["se"], dense.se * fit.scale**0.5, rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "family", "errors"),
    [(CURVES, "poisson", 0.1), (CYCLE, "binomial", 0.1), (SURFACE, "gaussian", 0.25)],
)
def test_nodes_cost_a_small_part_of_a_standard_error(formula, family, errors):
    fit, dense = both(formula, family)
    found = fit.predict_frame(type="link")
    assert_array_less(np.abs(found["estimate"] - dense.linear_predictor) / found["se"], errors)
    assert_allclose(found["se"], dense.se * fit.scale**0.5, rtol=errors / 2)
    assert fit.edf == pytest.approx(dense.leverage.sum(), rel=0.02)
