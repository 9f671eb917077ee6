"""Surfaces, cycles, random effects and shapes, against the output of terms.R on simulated data."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_less

import bregmancv as bcv

R = json.loads(Path(__file__).with_name("terms.json").read_text())
PLANE, SHAPED = pd.DataFrame(R["plane"]), pd.DataFrame(R["shaped"])
MIXED = pd.DataFrame(R["mixed"]).astype(dict.fromkeys("ghb", "category"))


def cases(key):
    return pytest.mark.parametrize(
        "case", R[key], ids=lambda case: f"{case['response']}{case.get('degree', '')}"
    )


@cases("local")
def test_a_surface_or_a_cycle_is_locfits(case):
    term, bandwidth, errors = "s(a, b)", case["bandwidth"], 0.5
    if case["kind"] == "cycle":
        # locfit's bandwidth is a chord of the unit circle, and its polynomials are in the sine and
        # cosine. Exact fits along the arc differ from those by up to 0.12 standard errors.
        term, bandwidth, errors = "s(hour, period=24)", np.arcsin(bandwidth / 2) * 24 / np.pi, 0.25
    options = {"bandwidth": bandwidth, "degree": case["degree"]}
    fit = bcv.smooth_glm(f"{case['response']} ~ {term}", PLANE, case["family"], **options)
    found = fit.predict_frame()
    # Our fitted means add up to the responses, and locfit's do not. In the corners we widen.
    theirs = np.array(case["fitted"])
    shift = PLANE[case["response"]].mean() - theirs.mean()
    theirs += shift * (theirs / theirs.mean() if case["family"] == "poisson" else 1.0)
    gaps = np.abs(found["estimate"] - theirs) / found["se"]
    assert gaps.quantile(0.98) < errors
    assert gaps.max() < 2 * errors
    assert fit.edf == pytest.approx(case["edf"], rel=0.1)


@cases("random")
def test_random_effects_are_those_of_mgcv_and_lme4(case):
    fit = bcv.smooth_glm(f"{case['response']} ~ {case['terms']}", MIXED, case["family"])
    mgcv, lme4 = case["mgcv"], case.get("lme4", case["mgcv"])
    assert set(fit.variance_components.index) == set(mgcv["variances"])
    for term, variance in fit.variance_components.items():
        if "lme4" in case:
            assert variance == pytest.approx(lme4["variances"][term], rel=2e-3), term
        else:
            assert variance == pytest.approx(mgcv["variances"][term], rel=0.05), term
    assert fit.scale == pytest.approx(mgcv["scale"], rel=0.05)

    def assert_near(found, key, errors, places):
        # mgcv gives the joint mode and glmer the marginal one. Either will do, or anything between.
        low, high = np.sort([mgcv[key], lme4[key]], axis=0)[:, places]
        assert_array_less(
            np.abs(found - np.clip(found, low, high)), 0.25 * np.array(errors)[places]
        )

    # Beside a curve, the intercept is a matter of centring.
    places = [1] if "s(u)" in case["terms"] else [0, 1]
    names = np.array(["Intercept", "x"])[places]
    assert_near(fit.params[names].to_numpy(), "params", mgcv["bse"], places)
    assert_allclose(fit.bse[names], np.array(mgcv["bse"])[places], rtol=0.05)
    effects = fit.random_effects[fit.random_effects["term"] == "(1 | g)"]
    effects = effects.set_index(effects["level"].astype(int)).loc[range(1, 9)]
    assert_near(effects["estimate"].to_numpy(), "effects", mgcv["effects_se"], slice(None))
    assert_allclose(effects["se"], mgcv["effects_se"], rtol=0.05)


def fit_shape(case, family):
    formula, weights = (
        f"{case['response']} ~ x + z + offset(o)",
        "w" if case.get("weighted") else None,
    )
    fit = bcv.smooth_glm(formula, SHAPED, family, weights=weights)
    assert_array_less(np.abs(fit.params - case["params"]) / case["bse"], 0.01)
    return fit


@cases("negative_binomial")
def test_a_negative_binomial_glm_is_glm_nb(case):
    fit = fit_shape(case, "negative_binomial")
    assert fit.family_params == pytest.approx({"theta": case["theta"]}, rel=1e-3)
    assert_allclose(fit.bse, case["bse"], rtol=1e-3)
    assert fit.aic == pytest.approx(case["aic"], abs=0.01)


@cases("tweedie")
def test_a_tweedie_glm_is_mgcvs(case):
    fit = fit_shape(case, "tweedie")
    # REML and maximum likelihood differ by 0.001 here.
    assert fit.family_params == pytest.approx({"power": case["power"]}, abs=0.002)
    # mgcv's errors use the observed information and its own estimate of the dispersion.
    assert_allclose(fit.bse, case["bse"], rtol=0.05)
