"""A family that the package has never met goes through every verb."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess

import bregmancv as bcv
from bregmancv.families.base import Parameter
from bregmancv.families.densities import Density, catalogue
from bregmancv.families.links import IDENTITY, LOG
from tests.conformance.manual import refuses
from tests.conformance.models import simulated
from tests.conformance.verbs import CHECKS, Case, faults


class Logistic(Density):
    """The logistic distribution: ``(y - location) / scale`` has the logistic cdf."""

    name = "logistic_noise"
    parameters = (Parameter("location", IDENTITY, has_units=True), Parameter("scale", LOG))

    def start(self, y, weights):
        return [np.average(y, weights=weights), np.log(y.std() * np.sqrt(3) / np.pi)]

    def derivatives(self, y, predictors):
        location, log_scale = predictors
        scale = np.exp(log_scale)
        z = (y - location) / scale
        slope = np.tanh(z / 2)
        return stats.logistic.logpdf(z) - log_scale, [slope / scale, z * slope - 1]

    def information(self, y, predictors, observed):
        location, scale = predictors[0], np.exp(predictors[1])
        if not observed:
            return {(0, 0): 1 / (3 * scale**2), (1, 1): np.full(1, (3 + np.pi**2) / 9)}
        z = (y - location) / scale
        slope = np.tanh(z / 2)
        bend = (1 - slope**2) / 2
        crossed = slope + z * bend
        return {(0, 0): bend / scale**2, (0, 1): crossed / scale, (1, 1): z * crossed}

    def distribution(self, predictors):
        return stats.logistic(predictors[0], np.exp(predictors[1]))


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setattr(catalogue, "NUMBERS", [*catalogue.NUMBERS, Logistic()])


# That is all of the new family. The rest are its tests.

DATA = simulated()


def test_it_maximises_scipys_likelihood():
    fit = bcv.gam(["real ~ x + z", "scale ~ z"], DATA, Logistic.name)

    def loss(values):
        location = values[0] + values[1] * DATA["x"] + values[2] * DATA["z"]
        scale = np.exp(values[3] + values[4] * DATA["z"])
        return -stats.logistic(location, scale).logpdf(DATA["real"]).sum()

    best = optimize.minimize(loss, np.zeros(5))
    assert_allclose(fit.params, best.x, atol=1e-4)
    assert_allclose(fit.bse**2, np.diag(np.linalg.inv(approx_hess(best.x, loss))), rtol=1e-3)
    assert fit.llf == pytest.approx(-best.fun)


def test_it_answers_every_verb():
    each = ("s(x) + z", "z", "x + z")
    fit, *others = (partial(bcv.gam, f"real ~ {terms}", DATA, Logistic.name) for terms in each)
    refused = {"surface", *(verb for verb in CHECKS if refuses(verb, "distribution"))}
    assert not faults(Case(fit(), DATA, DATA["real"].to_numpy(), *others), refused)


def test_it_finds_curves_in_both_parameters_and_can_be_saved(tmp_path):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.random(2000), "u": random.random(2000)})
    data["y"] = random.logistic(np.sin(5 * data["x"]), np.exp(np.cos(4 * data["u"]) - 1))
    bcv.gam(["y ~ s(x)", "scale ~ s(u)"], data, Logistic.name).save(tmp_path / "fit")
    fit = bcv.load(tmp_path / "fit")
    mean, scale = fit.effect("x"), fit.effect("u", parameter="scale")
    assert (abs(mean["estimate"] - np.sin(5 * mean["x"])) < 4 * mean["se"]).all()
    assert (abs(scale["estimate"] - np.exp(np.cos(4 * scale["u"]) - 1)) < 4 * scale["se"]).all()
    assert (fit.test_terms()["pvalue"] < 1e-6).all()
