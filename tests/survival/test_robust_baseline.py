"""Robust errors of survival curves and incidences, against refits with one cluster reweighted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv

CLUSTERS, TIMES = 30, [0.3, 1.0]
NEW = pd.DataFrame({"trt": [0, 1], "z": [0.5, -1.0], "site": ["a", "b"]})


@pytest.fixture(scope="module")
def data():
    """Simulated: tied times, late entry, and a hazard that the rows of a cluster share."""
    random, ids = np.random.default_rng(1), np.arange(600) % CLUSTERS
    z, frailty = random.normal(size=600), random.gamma(1.0, 1.0, CLUSTERS)[ids]
    times = random.exponential(1 / (frailty * np.exp([z / 2, ids % 2 - 0.5])))
    time = np.ceil(100 * np.minimum(times.min(axis=0), random.uniform(0.5, 3, 600))) / 100
    codes = (times.min(axis=0) <= time) * (1 + times.argmin(axis=0))
    return pd.DataFrame({"id": ids, "trt": ids % 2, "z": z, "time": time}).assign(
        cause=pd.Categorical.from_codes(codes, ["censored", "relapse", "death"]),
        entry=time * random.uniform(-2, 0.5, 600).clip(0),
        site=random.choice(["a", "b"], 600),
        w=random.uniform(100, 400, 600),
    )


def answers(fit):
    frames = [
        fit.predict_frame(NEW, "survival", times=TIMES),
        fit.predict_frame(NEW, "incidence", times=TIMES),
        fit.effect("time", at=TIMES, type="rmst", data=NEW.assign(w=1.0)),
        fit.contrast(
            {"trt": 1}, {"trt": 0}, at={"time": 1.0}, type="incidence", data=NEW.assign(w=1.0)
        ),
    ]
    return pd.concat(frames)[["estimate", "se"]].to_numpy().T


def test_errors_are_the_infinitesimal_jackknifes(data, tmp_path):
    formula = "Surv(entry, time, cause) ~ trt + z + strata(site) + cluster(id)"
    fit = bcv.gam(formula, data, weights="w")
    (estimates, errors), moves = answers(fit), []
    for cluster in range(CLUSTERS):
        moved = data.assign(w=data["w"] * (1 + 0.01 * (data["id"] == cluster)))
        moves.append((answers(bcv.gam(formula, moved, weights="w"))[0] - estimates) / 0.01)
    assert_allclose(errors, np.linalg.norm(moves, axis=0), 0.04)
    fit.save(tmp_path / "fit", data=False)
    rows = bcv.load(tmp_path / "fit").predict_frame(NEW, "incidence", times=TIMES)
    assert_allclose(rows["se"], errors[4:12], 0.01)


def test_a_stratum_that_is_one_cluster_keeps_the_models_error(data):
    """Its residuals add to zero at every time, so a plain sandwich would give it none."""
    formulas = (
        f"Surv(time, cause != 'censored') ~ strata(id){end}" for end in ("", "+ cluster(id)")
    )
    model, robust = (
        bcv.gam(one, data).predict_frame(data[:5], "survival", times=0.3) for one in formulas
    )
    assert_allclose(robust["se"], model["se"])


def test_the_unit_of_sampling_weights_does_not_matter(data):
    fits = (
        bcv.gam("Surv(time, cause) ~ s(z) + trt", data, survey=bcv.Survey(data["w"] * unit, "id"))
        for unit in (1.0, 1e-4)
    )
    assert_allclose(*map(answers, fits), 1e-5)
