"""Laplace's approximation beside several linear predictors, on simulated data."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.sparse import block_diag, csr_array
from scipy.special import expit, log_softmax

import bregmancv as bcv
from bregmancv.model.levels import LevelInverse

REFERENCE = json.loads(
    (Path(__file__).parents[1] / "reference" / "mixed_densities.json").read_text()
)
ROWS = pd.DataFrame(REFERENCE["rows"])
# What multiplies the log scale to give glmmTMB's predictor of the dispersion.
TO_GLMMTMB = {"gaussian": 1, "student_t": 1, "gamma": -2, "beta": -2, "negative_binomial": -1}


def levels(count, size, seed=0):
    generator = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.arange(count * size) // size})
    data["x"], data["u"] = generator.normal(size=len(data)), generator.random(len(data))
    data["effect"], data["other"] = generator.normal(size=(2, count))[:, data["id"]]
    return data, generator


@pytest.mark.parametrize("theirs", REFERENCE["fits"], ids=lambda fit: "; ".join(fit["formulas"]))
def test_agrees_with_glmmtmb(theirs):
    family = theirs["family"]
    fit = bcv.gam(theirs["formulas"], ROWS, family, weights=theirs["weights"])
    shared = ~fit.params.index.str.startswith(("scale", "df"))
    # Extra zeros are far from convex, so the expected information in the determinant shows most.
    errors = 0.1 if family == "poisson" else 0.02
    assert (abs(fit.params[shared] - theirs["estimate"]) < errors * fit.bse[shared]).all()
    assert_allclose(fit.bse[shared], theirs["se"], rtol=0.03)
    assert_allclose(fit.variance_components, theirs["variance"], rtol=0.04)
    if family in TO_GLMMTMB:
        scale, errors = fit.params.filter(like="scale"), fit.bse.filter(like="scale")
        assert (abs(scale - np.divide(theirs["scale"], TO_GLMMTMB[family])) < 0.1 * errors).all()
    which = "likelihood" if family in ("poisson", "negative_binomial") else "restricted likelihood"
    assert f"Laplace's approximation to the {which}." in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("formula", ["y ~ x + (1 | id)", "y ~ x + s(u) + (1 | id)"])
def test_two_levels_give_the_binomial_fit(formula):
    data, generator = levels(200, 3)
    chance = expit(data.eval("x - 1 + sin(6 * u) + 1.3 * effect"))
    data["y"] = generator.binomial(1, chance)
    binomial, multinomial = (bcv.gam(formula, data, name) for name in ("binomial", "multinomial"))
    # Only the multinomial has a weak prior.
    for verb in ("params", "bse", "variance_components", "edf", "aic"):
        assert_allclose(getattr(multinomial, verb), getattr(binomial, verb), rtol=3e-3)
    assert_allclose(multinomial.random_effects["se"], binomial.random_effects["se"], rtol=3e-3)
    ordinal = bcv.gam(formula, data, "ordinal")
    assert_allclose([ordinal.edf, ordinal.aic], [binomial.edf, binomial.aic], rtol=3e-3)


def test_three_levels_maximise_the_approximation_written_out():
    data, generator = levels(80, 8)
    odds = np.column_stack([0 * data["x"], data["effect"] - 0.5, 1.2 * data["other"]])
    data["y"] = (odds + generator.gumbel(size=odds.shape)).argmax(axis=1)
    counts = pd.crosstab(data["id"], data["y"]).to_numpy()

    def objective(parameters):
        means, precisions, effects = parameters[:2], np.exp(-parameters[2:]), np.zeros((80, 2))
        for _ in range(25):
            logs = log_softmax(np.column_stack([np.zeros(80), means + effects]), axis=1)
            p = np.exp(logs[:, 1:])
            hessians = 8 * p[:, :, None] * (np.eye(2) - p[:, None]) + np.diag(precisions)
            scores = counts[:, 1:] - 8 * p - precisions * effects
            effects = effects + np.linalg.solve(hessians, scores[..., None])[..., 0].clip(-1, 1)
        determinants = np.linalg.slogdet(hessians / precisions)[1].sum()
        return ((precisions * effects**2).sum() + determinants) / 2 - (counts * logs).sum()

    best, fit = minimize(objective, np.zeros(4)), bcv.gam("y ~ (1 | id)", data, "multinomial")
    assert_allclose(fit.params, best.x[:2], atol=1e-3)
    assert_allclose(fit.variance_components, np.exp(best.x[2:]), rtol=3e-3)


def test_pairs_under_a_t_whose_levels_have_two_modes_keep_their_scale():
    data, generator = levels(400, 2)
    data["y"] = data["x"] / 2 + data["effect"] + generator.standard_t(3, len(data))
    fit = bcv.gam("y ~ x + (1 | id)", data, "student_t")
    assert fit.params["scale: Intercept"] == pytest.approx(0, abs=0.2)
    assert fit.variance_components.iloc[0] == pytest.approx(1, abs=0.3)
    assert 0.04 < fit.bse["x"] < 0.07


def test_variances_of_zero_beside_a_scale_are_an_ordinary_maximum():
    data, generator = levels(10, 4)
    # Every level has the same responses.
    data["y"] = np.tile(generator.normal(size=4), 10)
    fit = bcv.gam(["y ~ (1 | id)", "scale ~ (1 | id)"], data)
    assert fit.converged and fit.variance_components.max() < 1e-4
    assert np.exp(fit.params["scale: Intercept"]) == pytest.approx(data["y"].std(), rel=1e-3)


@pytest.mark.parametrize("count", [2, 200])
@pytest.mark.parametrize(("crossed", "positive"), [(1.9, True), (2.1, False)])
def test_an_indefinite_information_is_seen_though_its_diagonal_is_positive(
    count, crossed, positive
):
    # One pair of effects is coupled. With the prior, its block is [[2, crossed], [crossed, 2]].
    information = block_diag([np.eye(count)] * 2).tolil()
    information[0, count] = information[count, 0] = crossed
    inverse = LevelInverse(csr_array(information), np.eye(2), (count, count))
    assert inverse.is_positive() == positive
