"""The sums over cells beside a loop over events, and what must not change a fit."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bregmancv as bcv
from bregmancv.inference.tails import DECAY, weighted_squares
from bregmancv.penalised.hypotheses import check_curves

FORMULA = "Surv(time, status) ~ vc(time, trt) + s(age) + strata(site)"


def by_events(fit):
    """Return minus Efron's log partial likelihood, reading each row at each event's cell."""
    problem, cells = fit.problem, fit.influence.likelihood.time
    start, stop, strata = (getattr(problem.follow_up, n) for n in ("start", "stop", "strata"))
    start = -np.ones(len(stop)) if start is None else start
    strata = np.zeros(len(stop)) if strata is None else strata
    died, weights, total = problem.response > 0, problem.weights, 0.0
    for stratum, time in set(zip(strata[died], stop[died], strict=True)):
        now = np.full(len(stop), cells.centres[cells.edges.searchsorted(time)])
        terms = [
            replace(
                t,
                indexes=tuple(
                    now if v == "time" else i for v, i in zip(t.variables, t.indexes, strict=True)
                ),
            )
            for t in problem.terms
        ]
        predictor = fit.predict(replace(problem, terms=tuple(terms)))
        risks = weights * np.exp(predictor) * (strata == stratum) * (start < time) * (time <= stop)
        tied = died & (stop == time) & (strata == stratum)
        totals = risks.sum() - np.arange(tied.sum()) / tied.sum() * risks[tied].sum()
        total += weights[tied].mean() * np.log(totals).sum() - weights[tied] @ predictor[tied]
    return total


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    terms=st.sampled_from(
        [
            "vc(time, trt) + s(age)",
            "te(time, age)",
            "te(age, time) + trt",
            "vc(time, site) + (1 | id)",
        ]
    ),
    extra=st.sampled_from(["", " + strata(trt)", " + offset(age / 50)"]),
    late=st.booleans(),
    digits=st.sampled_from([1, 6]),
)
def test_value_score_and_information(make_trial, seed, terms, extra, late, digits):
    random, data = np.random.default_rng(seed), make_trial(60, seed)
    data = data.assign(time=data["time"].round(digits) + 0.1, id=data["id"] % 6)
    data = data.assign(entry=data["time"] * random.random(60) / 2, w=random.integers(1, 4, 60))
    extra = "" if "trt" in terms and "trt" in extra else extra
    with warnings.catch_warnings(action="ignore", category=bcv.BregmanCVWarning):
        result = bcv.gam(
            f"Surv({'entry, ' * late}time, status) ~ {terms}{extra}", data, weights="w"
        )
    fit = result._state.fit
    assert result.converged
    assert fit.influence.at.loss == pytest.approx(by_events(fit), rel=1e-9)
    assert result.deviance <= result.null_deviance
    direction = random.normal(size=len(fit.influence.at.coefficients))
    up, down = (
        fit.influence.likelihood.expand(fit.influence.at.coefficients + h * direction)
        for h in (1e-5, -1e-5)
    )
    assert (down.loss - up.loss) / 2e-5 == pytest.approx(
        fit.influence.at.score @ direction, abs=1e-5
    )
    information = fit.influence.likelihood.information(fit.influence.at)
    assert_allclose((down.score - up.score) / 2e-5, information.times(direction), atol=1e-5)
    ((_, at_event, compensator),) = fit.influence.likelihood.score_residuals(
        fit.influence.at.coefficients, direction[:, None]
    )
    assert (at_event - compensator).sum() == pytest.approx(
        fit.influence.at.score @ direction, abs=1e-8
    )


def same_curves(one, other, tolerance=1e-4):
    assert_allclose(*(fit.curves()[["estimate", "se"]] for fit in (one, other)), atol=tolerance)


def test_the_paths_for_large_data_give_the_same_fit(trial, monkeypatch):
    small, steady = bcv.gam(FORMULA, trial), bcv.gam("Surv(time, status) ~ trt + site", trial)
    ours, concordance = small.curves(), small.concordance
    curves = steady.predict_frame(trial[:2], "survival")
    for name in ("risk_sets.CHUNK", "design.DENSE_ENTRIES", "likelihood.THREADED_ROWS"):
        monkeypatch.setattr(f"bregmancv.survival.{name}", 0)
    monkeypatch.setattr("bregmancv.survival.likelihood.RESIDUALS_AT_ONCE", 1500)
    monkeypatch.setattr("bregmancv.survival.design.MEANS_AT_ONCE", 200)
    large = bcv.gam(FORMULA, trial)
    assert_allclose(large.curves()[["estimate", "se"]], ours[["estimate", "se"]], atol=1e-8)
    assert large.concordance == pytest.approx(concordance)
    in_cells = bcv.gam("Surv(time, status) ~ trt + site", trial)
    assert len(in_cells._state.fit.influence.likelihood.time.edges) > 3
    assert_allclose(in_cells.cov_params(), steady.cov_params())
    assert_allclose(in_cells.predict_frame(trial[:2], "survival")["estimate"], curves["estimate"])
    assert_allclose(in_cells.predict_frame(trial[:2], "survival")["se"], curves["se"], 0.05)


def test_finer_cells_change_nothing(trial, waning, monkeypatch):
    ours = waning.curves()
    monkeypatch.setattr("bregmancv.survival.design.CELLS_PER_NODE", 4)
    exact = bcv.gam(FORMULA, trial).curves()
    assert (abs(exact["estimate"] - ours["estimate"]) < 0.2 * ours["se"]).all()


def test_order_units_and_codes_do_not_matter(trial, waning):
    shuffled = trial.sample(frac=1, random_state=0)
    same_curves(waning, bcv.gam(FORMULA, shuffled.assign(status=shuffled["status"] + 1)))
    durations = trial.assign(
        time=pd.to_timedelta(30 * trial["time"], "D"), status=trial["status"] > 0
    )
    fit = bcv.gam(FORMULA, durations)
    same_curves(waning, fit)
    ours = fit.effect("time", at=pd.to_timedelta([30, 60], "D"), type="rmst")
    assert list(ours["time"]) == list(pd.to_timedelta([30, 60], "D"))
    assert_allclose(
        ours["estimate"] / 30, waning.effect("time", at=[1, 2], type="rmst")["estimate"], 1e-4
    )


def test_splitting_rows_changes_nothing(trial):
    formula = "Surv(start, time, status) ~ vc(time, trt) + age + cluster(id)"
    whole = trial.assign(start=0.0)
    cut = 0.4 * whole["time"]
    split = pd.concat([whole.assign(time=cut, status=0), whole.assign(start=cut)])
    # More rows get more nodes, so curves differ a little.
    one, other = (bcv.gam(formula.removesuffix(" + cluster(id)"), d) for d in (whole, split))
    error = one.curves()["se"]
    assert (abs(one.curves()["estimate"] - other.curves()["estimate"]) < 0.2 * error).all()
    one, other = bcv.gam(formula, whole), bcv.gam(formula, split)
    assert one.edf == pytest.approx(other.edf, rel=0.03)
    assert one.concordance == pytest.approx(other.concordance, abs=0.005)
    one, other = (bcv.gam(formula.replace("vc(time, trt)", "trt"), d) for d in (whole, split))
    assert one.prediction_error().total == pytest.approx(other.prediction_error().total)
    assert_allclose(*(fit.effect("time", "trt", type="rmst") for fit in (one, other)), atol=1e-8)
    with pytest.warns(bcv.BregmanCVWarning, match="continue one another"):
        bcv.gam("Surv(start, time, status) ~ trt", split).effect("time", type="survival")


def test_the_unit_of_sampling_weights_does_not_matter(trial):
    weights = np.random.default_rng(1).uniform(0.5, 2, len(trial))
    one, other = (bcv.gam(FORMULA, trial, weights=unit * weights) for unit in (1, 1000))
    same_curves(one, other, 1e-3)
    assert_allclose(*(fit.test_terms()["statistic"] for fit in (one, other)), 1e-2)
    assert_allclose(*(f.effect("time", at=[1], type="survival") for f in (one, other)), 1e-3)


def test_a_waning_effect_is_found(waning):
    found = waning.contrast({"trt": 1}, {"trt": 0}, along="time", at=[0.3, 2.5])
    assert (found["lower"] < [-1.5, 0]).all()
    assert (found["upper"] > [-1.5, 0]).all()
    assert (waning.test_terms()["pvalue"] < 0.01).all()


def test_nulls_that_hold_are_seldom_rejected(make_trial):
    pvalues = []
    for seed in range(8):
        data = make_trial(100, seed, early=0.0).assign(
            x=np.random.default_rng(seed + 99).random(100)
        )
        fit = bcv.gam("Surv(time, status) ~ vc(time, trt) + s(x, k=4)", data)
        pvalues.append(
            [v.pvalue for v in check_curves(fit._state.inference, ("constant", "linear"))]
        )
    assert np.mean(np.array(pvalues) < 0.05) < 0.15
    assert 0.35 < np.mean(pvalues) < 0.65


def test_a_straight_effect_is_linear_and_not_constant():
    random = np.random.default_rng(100)
    x = random.lognormal(0, 0.5, 200)
    data = pd.DataFrame({"x": x, "time": random.exponential(np.exp(-x))})
    state = bcv.gam("Surv(time) ~ s(x)", data)._state
    constant, linear = check_curves(state.inference, ("constant", "linear"))
    assert constant.pvalue < 1e-6
    assert linear.pvalue > 0.05


@pytest.mark.parametrize("count", [1, 2, 8])
def test_the_saddlepoint_is_near_the_simulated_tail(count):
    scores = np.random.default_rng(0).normal(size=(100_000, count))
    order = np.argsort(scores**2 @ np.arange(1, count + 1) ** -DECAY)
    for tail in (0.9, 0.4, 0.05, 0.01):
        assert weighted_squares(scores[order[-int(tail * 1e5)]])[1] == pytest.approx(tail, rel=0.1)


@pytest.mark.parametrize("formula", ["trt + age + site", "trt + age + cluster(id)"])
def test_one_step_is_near_refitting(make_trial, formula):
    data = make_trial(60, 3).assign(id=np.arange(60) // 2 if "id" in formula else np.arange(60))
    result = bcv.gam(f"Surv(time, status) ~ {formula}", data)
    fit, total = result._state.fit, 0.0
    for unit in data["id"].unique():
        without = fit.refit(fit.problem.take(np.flatnonzero(data["id"] != unit)))
        whole = fit.influence.likelihood.expand(without.influence.at.coefficients).loss
        total += 2 * (
            whole
            - without.influence.at.loss
            - fit.influence.at.loss
            + without.influence.likelihood.expand(fit.influence.at.coefficients).loss
        )
    assert result.prediction_error().penalty == pytest.approx(total, rel=0.15)


def test_the_concordance_of_one_binary_column_keeps_its_ties(trial):
    time, died, trt = (trial[name].to_numpy() for name in ("time", "status", "trt"))
    ranked = (time[:, None] < time) & (died[:, None] > 0)
    expected = 0.5 + 0.5 * (trt - trt[:, None])[ranked].mean()
    assert bcv.gam("Surv(time, status) ~ trt", trial).concordance == pytest.approx(expected)
