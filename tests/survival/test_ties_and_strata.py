"""Ties, strata and left-out measures of Cox's model. R's output is in reference/origins.json."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv

R = json.loads((Path(__file__).parents[1] / "reference/origins.json").read_text())
TRIAL = pd.DataFrame(R["trial"])
CLOCKS = {
    "computed": lambda days, entry: (entry + days) / 365.25 - entry / 365.25,
    "epoch": lambda days, entry: 1.7e9 + days / 1000,
    "tiny": lambda days, entry: days * 1e-12,
    "skewed": lambda days, entry: 10.0 ** (2 * days - 20),
}


def reloaded(fit, tmp_path, rows=True):
    fit.save(tmp_path / "fit", data=rows)
    return bcv.load(tmp_path / "fit")


def assert_is_coxph(fit, formula):
    assert_allclose(fit.params, R["cox"][formula]["coef"], 1e-6)
    assert_allclose(fit.bse, R["cox"][formula]["se"], 1e-6)


@pytest.mark.parametrize("clock", CLOCKS.values(), ids=CLOCKS)
@pytest.mark.parametrize("formula", list(R["cox"])[:2])
def test_times_keep_their_ties_and_gain_none(formula, clock, tmp_path):
    start, stop = clock(TRIAL.start, TRIAL.entry), clock(TRIAL.stop, TRIAL.entry * 2)
    fit = bcv.gam(formula, TRIAL.assign(start=start, stop=stop))
    assert_is_coxph(fit, formula)
    assert_is_coxph(reloaded(fit, tmp_path), formula)
    days = np.array([1, 2, 3, TRIAL.stop.max()])
    plain = bcv.gam(formula, TRIAL).predict(TRIAL[:2], "survival", times=days)
    assert_allclose(fit.predict(TRIAL[:2], "survival", times=clock(days, 0)), plain, 1e-6)


def test_a_row_that_rounding_leaves_no_time_is_at_risk_for_its_own_event_alone(tmp_path):
    brief = pd.DataFrame({"x": [1.0, -2.0], "stop": 3.0, "event": [1, 0], "start": 3 - 1e-12})
    formula = "Surv(start, stop, event) ~ x"
    fit = reloaded(bcv.gam(formula, pd.concat([TRIAL, brief])), tmp_path)
    assert_allclose(fit.bse, bcv.gam(formula, pd.concat([TRIAL, brief[:1].assign(start=2)])).bse)


@pytest.mark.parametrize("formula", list(R["cox"])[2:])
def test_strata_interact_as_in_coxph(formula, tmp_path):
    fit = bcv.gam(formula, TRIAL)
    assert_is_coxph(fit, formula)
    bare = reloaded(fit, tmp_path, rows=False)
    assert_allclose(*(each.predict(TRIAL[:1], "survival", times=[2]) for each in (fit, bare)))


def test_a_hazard_ratio_within_each_stratum():
    fit = bcv.gam("Surv(stop, event) ~ strata(ward) * x", TRIAL)
    ratios = fit.contrast({"x": 1}, {"x": 0}, along="ward")
    assert_allclose(ratios.estimate, R["cox"]["Surv(stop, event) ~ x:strata(ward)"]["coef"], 1e-6)


@pytest.fixture(scope="module")
def uneven():
    """Two strata with one hazard, which are followed to 0.5 and to 3."""
    random = np.random.default_rng(0)
    g, time = np.arange(200) % 2, random.exponential(size=200)
    end = np.where(g, 3, 0.5)
    rows = {"g": g, "z": random.normal(size=200), "time": np.minimum(time, end), "e": time < end}
    return bcv.gam("Surv(time, e) ~ z + strata(g)", rows)


ROW = {"g": [0], "z": [0.0]}
VERBS = {
    "predict": lambda fit, t: fit.predict(ROW, "survival", times=[t]),
    "fitted rows": lambda fit, t: fit.predict(type="survival", times=[t]),
    "limits": lambda fit, t: fit.predict_frame(ROW, "survival", times=[t]),
    "effect": lambda fit, t: fit.effect("time", at=[t], type="survival"),
    "contrast": lambda fit, t: fit.contrast({"g": 1}, {"g": 0}, type="rmst", at={"time": t}),
    "slopes": lambda fit, t: fit.slopes("z", type="survival", at={"time": t}),
    "plot": lambda fit, t: plt.close(
        fit.plot_effect("time", by="g", at=[0.1, 0.2, t], type="survival")
    ),
}


@pytest.mark.parametrize("verb", VERBS.values(), ids=VERBS)
def test_a_time_past_a_stratum_s_own_follow_up_warns(uneven, verb):
    verb(uneven, 0.5)
    with pytest.warns(bcv.BregmanCVWarning, match=r"in the level 0 of strata\(g\), at 0.5\."):
        verb(uneven, 2.5)


def test_only_the_strata_that_are_asked_about_count(uneven, tmp_path):
    uneven.effect("time", at={"time": [2.5], "g": 1}, type="survival")
    bare = reloaded(uneven, tmp_path, rows=False)
    bare.predict({"g": [1], "z": [0.0]}, "survival", times=[3])
    bare.predict(ROW, "survival", times=[0.5])
    with pytest.warns(bcv.BregmanCVWarning, match="in the level 0"):
        bare.predict(ROW, "survival", times=[0.51])


def test_an_earlier_file_without_rows_goes_by_each_stratum_s_last_event():
    fit = bcv.load(
        Path(__file__).parents[1] / "results/samples/format4/kinds/cox_curves_rowless.bcv"
    )
    rows = {"x": [0.5] * 3, "z": [0.0] * 3, "g": list("abc")}
    with pytest.warns(bcv.BregmanCVWarning, match="in the level"):
        fit.predict(rows, "survival")


@pytest.mark.parametrize("formula", ["Surv(time) ~ trt", "Surv(ranked) ~ stage + trt"])
def test_a_column_with_no_effect_costs_the_concordance_little(formula):
    trt, stage = np.arange(1000) % 2, np.arange(1000) // 500
    time = np.random.default_rng(27).exponential(size=1000)
    ranked = time / np.exp(stage)
    fit = bcv.gam(formula, {"trt": trt, "stage": stage, "time": time, "ranked": ranked})
    # A stage with e times the hazard ranks half of the pairs, and e / (1 + e) of those rightly.
    truth = 0.25 + np.e / (1 + np.e) / 2 if "stage" in formula else 0.5
    assert fit.concordance == pytest.approx(truth, abs=0.02)


@pytest.mark.filterwarnings("ignore:The rows look dependent")
def test_a_whole_weight_is_left_out_one_copy_at_a_time(tmp_path):
    random = np.random.default_rng(3)
    x, count = random.normal(size=30), random.integers(5, 40, 30)
    table = pd.DataFrame({"x": x, "time": random.exponential(np.exp(-x / 4)), "w": count})
    fit = bcv.gam("Surv(time) ~ x", table, weights="w")

    def loglik(slope, weights):
        risks = weights * np.exp(slope * x)
        totals = (table.time.to_numpy()[:, None] <= table.time.to_numpy()) @ risks
        return weights @ (slope * x - np.log(totals))

    # Verweij and van Houwelingen's criterion, by refits.
    penalty, fitted = 0.0, fit.params["x"]
    for row in range(30):
        fewer = count - (np.arange(30) == row)
        slope = bcv.gam("Surv(time) ~ x", table, weights=fewer).params["x"]
        seen, unseen = (loglik(at, count) - loglik(at, fewer) for at in (fitted, slope))
        penalty += 2 * count[row] * (seen - unseen)
    for each in (fit, reloaded(fit, tmp_path)):
        assert each.prediction_error().penalty == pytest.approx(penalty, rel=0.05)
    wide = table.assign(**{name: random.normal(size=30) for name in "abcd"})
    formula, repeated = "Surv(time) ~ x + a + b + c + d", wide.loc[wide.index.repeat(count)]
    expected = bcv.gam(formula, repeated).concordance
    assert bcv.gam(formula, wide, weights="w").concordance == pytest.approx(expected, abs=0.01)
    sampled = bcv.gam("Surv(time) ~ x", table, weights=count + 1e-6)
    assert sampled.prediction_error().penalty > 10 * fit.prediction_error().penalty
