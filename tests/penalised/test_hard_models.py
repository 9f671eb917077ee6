"""Random models on tiny, collinear, clustered, noise-free and gapped data."""

import warnings

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

import bregmancv as bcv
from bregmancv.penalised import newton

FORMULAS = [
    "s(a)",
    "s(a) + s(b)",
    "s(a) + s(b) + s(c)",
    "te(a, b)",
    "s(a, b) + c",
    "vc(a, c)",
    "s(a) + g + s(a, by=g)",
    "s(a) + (1 | g)",
    "s(a, period=1) + s(b)",
]
TROUBLES = ["collinear", "clustered", "noise-free", "gapped", "long tail"]


def hard_data(seed, rows, family, troubles):
    random = np.random.default_rng(seed)
    a, b, c = random.uniform(size=(3, rows))
    if "clustered" in troubles:
        a, b = random.uniform(size=(2, 4))[:, random.integers(0, 4, rows)] + 0.01 * np.array([a, b])
    if "gapped" in troubles:
        a = np.where(a < 0.5, a / 3, 1 - (1 - a) / 3)
    if "long tail" in troubles:
        a = 1 / (1.001 - a.clip(0, 1))
    if "collinear" in troubles:
        b = a + 1e-3 * b
    eta = np.sin(5 * np.tanh(a)) + b.clip(0, 1) * c
    y = {
        "gaussian": eta + random.normal(0, 0.3 * ("noise-free" not in troubles), rows),
        "poisson": random.poisson(np.exp(1 + eta)),
        "binomial": np.append([0, 1], random.binomial(1, 1 / (1 + np.exp(-4 * eta)))[2:]),
        "gamma": np.exp(eta) * random.gamma(0.7, size=rows),
    }[family]
    return pd.DataFrame({"a": a, "b": b, "c": c, "y": y, "g": list("pqr" * rows)[:rows]})


@settings(max_examples=40)
@given(
    st.integers(0, 999),
    st.sampled_from([12, 16, 25, 40, 150]),
    st.sampled_from(["gaussian", "gaussian", "poisson", "binomial", "gamma"]),
    st.sets(st.sampled_from(TROUBLES), max_size=3),
    st.sampled_from(FORMULAS),
)
def test_the_objective_never_rises_and_the_fit_is_sound(seed, rows, family, troubles, terms):
    descend, descents = newton.descend, []

    def recorded(*arguments):
        descents.append([])
        for model, iterate in descend(*arguments):
            descents[-1].append(iterate.objective)
            yield model, iterate

    data = hard_data(seed, rows, family, troubles)
    with warnings.catch_warnings(action="ignore", category=bcv.BregmanCVWarning):
        newton.descend = recorded
        try:
            fit = bcv.gam(f"y ~ {terms}", data, family, link="log" if family == "gamma" else None)
        finally:
            newton.descend = descend
        errors = fit.predict_frame(type="link").se
    assert descents
    for objectives in descents:
        assert (np.diff(objectives) <= 1e-10 * (rows + abs(objectives[0]))).all()
    assert fit.converged
    assert fit.deviance <= fit.null_deviance * (1 + 1e-6)
    assert 0 < fit.edf < rows
    assert np.isfinite(errors).all()
    assert (errors > 0).all()


def test_priors_are_not_weighed_at_the_start_if_the_first_step_overshoots():
    random = np.random.default_rng(0)
    x = random.lognormal(0, 0.6, 6000)
    time = random.exponential(4 * np.exp(-0.4 * np.minimum(x, 6)))
    data = pd.DataFrame({"x": x, "y": time < 1, "exposure": time.clip(max=1)})
    assert bcv.gam("y ~ s(x) + offset(log(exposure))", data, "poisson").edf < 6
