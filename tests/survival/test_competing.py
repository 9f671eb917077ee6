"""Competing risks: beside R's multi-state coxph, and beside a Cox fit for each cause."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bregmancv as bcv

R = json.loads((Path(__file__).parents[1] / "reference/censoring.json").read_text())
DATA, TIMES = pd.DataFrame(R["data"]), R["times"]
WORDS = DATA.assign(cause=DATA["cause"].map({0: "censored", 1: "relapse", 2: "death"}))
TERMS = "vc(time, trt) + s(age) + strata(site)"


@pytest.fixture(scope="module")
def causes(trial):
    return bcv.gam(f"Surv(time, cause) ~ {TERMS}", trial)


@pytest.mark.parametrize("case", R["causes"], ids=lambda case: case["formula"])
def test_fits_and_incidences_equal_rs(case):
    fit = bcv.gam(case["formula"], DATA, weights="w" if case["weighted"] else None, cov_type="HC0")
    assert_allclose(fit.params, case["params"], atol=1e-5)
    assert_allclose(fit.bse, case["bse"], rtol=1e-4)
    found = fit.predict_frame(DATA[:2], "incidence", times=TIMES)
    assert_allclose(found["estimate"], case["risks"], atol=1e-5)


def test_each_cause_has_the_curves_and_the_smoothness_of_its_own_fit(trial, causes):
    fits = [
        bcv.gam(f"Surv(time, cause == '{one}') ~ {TERMS}", trial) for one in ("relapse", "death")
    ]
    ours, theirs = causes.curves(), pd.concat(fit.curves() for fit in fits)
    assert_allclose((ours["estimate"] - theirs["estimate"].to_numpy()) / ours["se"], 0, atol=0.1)
    assert_allclose(causes.edf_terms, pd.concat(fit.edf_terms for fit in fits), atol=0.1)
    assert_allclose(causes.concordance, [fit.concordance for fit in fits], atol=2e-3)


@pytest.mark.parametrize("terms", ["x + z + cluster(id)", "z + (1 | id)"])
def test_each_cause_has_the_errors_of_its_own_fit(terms):
    fit = bcv.gam(f"Surv(time, factor(cause)) ~ {terms}", DATA)
    apart = [bcv.gam(f"Surv(time, cause == {n}) ~ {terms}", DATA) for n in (1, 2)]
    assert_allclose(fit.conf_int(), pd.concat(one.conf_int() for one in apart), atol=2e-3)


def test_the_incidence_of_an_only_cause_is_what_survival_leaves():
    fit = bcv.gam("Surv(time, factor(seen)) ~ z", DATA)
    risk, alive = (fit.predict_frame(DATA[:3], k, times=TIMES) for k in ("incidence", "survival"))
    assert_allclose(risk["estimate"], 1 - alive["estimate"])
    assert_allclose(risk["se"], alive["se"])


def test_one_subject_standardises_to_its_own_risks(causes):
    row = {"trt": 1, "age": 60.0, "site": "b"}
    own = causes.predict_frame(pd.DataFrame([row]), "incidence", times=TIMES)
    found = causes.effect("time", at={"time": TIMES, **row}, type="incidence")
    assert_allclose(found[["estimate", "se", "lower"]], own[["estimate", "se", "lower"]])


@pytest.fixture(scope="module")
def straight():
    return bcv.gam("Surv(time, factor(cause)) ~ x + z", DATA)


@given(x=st.floats(-1e4, 1e4), z=st.floats(-30, 30))
def test_risks_rise_and_add_to_one_with_survival(straight, x, z):
    row = pd.DataFrame({"x": [x], "z": [z]})
    with warnings.catch_warnings(action="ignore", category=bcv.BregmanCVWarning):
        risks = straight.predict_frame(row, "incidence", times=TIMES)
        alive = straight.predict(row, "survival", times=TIMES).iloc[0]
    each = risks["estimate"].to_numpy().reshape(2, -1)
    assert_allclose(each.sum(axis=0) + alive, 1, atol=1e-12)
    assert np.diff(each, prepend=0).min() > -1e-15
    assert risks[["lower", "upper"]].stack().between(0, 1).all()
    assert np.isfinite(risks["se"]).all()


def test_new_rows_are_scored_by_the_names_of_their_causes():
    listed = "factor(cause, levels=['censored', 'relapse', 'death'])"
    fit = bcv.gam(f"Surv(time, {listed}) ~ z", WORDS)
    rows = WORDS.assign(cause=pd.Categorical(WORDS["cause"], ["censored", "relapse", "death"]))
    other = bcv.gam("Surv(time, cause) ~ z", rows)
    pd.testing.assert_frame_equal(other.validate(WORDS), fit.validate(WORDS))


@pytest.mark.parametrize(
    ("event", "rows", "message"),
    [
        ("cause", DATA, r"is 2 in .* rows.*write factor\(cause\)"),
        ("cause", WORDS, r"which level means censored.*levels=\['censored', 'death', 'relapse'\]"),
        ("factor(cause)", WORDS, "which level means censored"),
        ("cause", WORDS.replace("censored", "well").astype({"cause": "category"}), "sorted order"),
        ("factor(cause + 1)", DATA, "which level means censored"),
        ("factor(cause, levels=['death', 'censored', 'relapse'])", WORDS, "has 'death' first"),
        ("factor(0 * cause, levels=[0, 1, 2])", DATA, "no events"),
    ],
)
def test_causes_are_never_guessed(event, rows, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        bcv.gam(f"Surv(time, {event}) ~ z", rows)


@pytest.mark.parametrize("events", [1, 3])
def test_a_rare_cause_warns_and_gives_finite_numbers(events):
    rows = DATA.assign(cause=DATA["seen"].mask(DATA.index < events, 2))
    with pytest.warns(bcv.BregmanCVWarning) as caught:
        fit = bcv.gam("Surv(time, factor(cause)) ~ s(x) + z + g", rows)
    assert any(f"cause 2 has only {events} event" in str(one.message) for one in caught)
    risks = fit.effect("time", at=TIMES, type="incidence")
    assert np.isfinite(risks[["estimate", "se", "lower", "upper"]]).all(axis=None)
    assert np.isfinite(fit.conf_int()).all(axis=None)
