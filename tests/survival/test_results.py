"""What a Cox fit reports, draws and refuses."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv
from bregmancv.results.predictions.new_rows import replay
from bregmancv.survival.baseline import estimate_baselines
from bregmancv.survival.curves import CoxCohort

ARMS = {"trt": 1}, {"trt": 0}
TIMES = [0.5, 1.5, 3.0]


def test_standardised_survival_averages_the_rows_curves(trial, waning):
    found = waning.effect("time", "trt", at=TIMES, type="survival")
    each = [waning.predict(trial.assign(trt=arm), "survival", times=TIMES).mean() for arm in (0, 1)]
    assert list(found) == ["time", "trt", "estimate", "se", "lower", "upper"]
    assert_allclose(found["estimate"], np.ravel(each))
    assert_allclose(
        waning.contrast(*ARMS, along="time", at=TIMES, type="survival")["estimate"],
        each[1] - each[0],
    )
    by_age = waning.effect("age", at={"age": [50, 70], "time": 1.5}, type="survival")
    assert by_age["estimate"][1] == pytest.approx(
        waning.predict(trial.assign(age=70), "survival", times=1.5).mean().item()
    )


def test_one_subject_standardises_to_its_own_curve(waning):
    row = {"trt": 1, "age": 60.0, "site": "b"}
    own = waning.predict_frame(pd.DataFrame([row]), "survival", times=TIMES)
    assert_allclose(waning.effect("time", at={"time": TIMES, **row}, type="survival"), own)


def test_the_restricted_mean_is_the_area_under_the_steps(trial, waning, monkeypatch):
    times = np.unique([0.0, 2.0, *trial["time"][trial["time"] < 2]])
    curve = waning.effect("time", at=times, type="survival")["estimate"]
    exact = waning.effect("time", at=[2.0], type="rmst")
    assert exact["estimate"].item() == pytest.approx(curve[:-1] @ np.diff(times))
    monkeypatch.setattr("bregmancv.survival.paths.MOST_STEPS", 40)
    monkeypatch.setattr("bregmancv.results.survival.standardised.MOST_TERMS", 15_000)
    assert_allclose(waning.effect("time", at=[2.0], type="rmst"), exact, 0.02)


@pytest.mark.parametrize(
    ("event", "kind"), [("status", "survival"), ("cause", "survival"), ("cause", "incidence")]
)
def test_errors_of_contrasts_match_numerical_derivatives(make_trial, event, kind):
    data, times = make_trial(60, 2), np.array([1.0, 2.0])
    result = bcv.gam(f"Surv(time, {event}) ~ vc(time, trt) + age", data)
    fit, state = result._state.fit, result._state
    grids = [curves.grid for curves in fit.estimates.curves]
    baselines = estimate_baselines(fit.influence, grids)
    arms = [replay(state, data.assign(trt=arm))[0] for arm in (1, 0)]

    def difference(estimates, own):
        cohorts = [CoxCohort(new, None, estimates, own) for new in arms]
        if kind == "survival":
            treated, others = (np.exp(-one.by_row(times, None)) for one in cohorts)
        else:
            treated, others = (np.hstack([one.by_row(times, n) for n in (0, 1)]) for one in cohorts)
        return (treated - others).mean(axis=0)

    def moved(step):
        *parts, last = np.split(step, np.cumsum([grid.extended_size for grid in grids]))
        curves = [replace(one, taylor=one.taylor.copy()) for one in fit.estimates.curves]
        for one, part in zip(curves, parts, strict=True):
            one.taylor[:, 0, 0] += part[: one.grid.size]
        estimates = replace(
            fit.estimates, curves=tuple(curves), constants=fit.estimates.constants + last
        )
        influence = replace(fit, estimates=estimates).influence
        return difference(estimates, estimate_baselines(influence, grids))

    values, vectors = np.linalg.eigh(state.inference.covariance().matrix)
    steps = (vectors * np.sqrt(values.clip(0.0))).T[values > 1e-9]
    shifts = [moved(1e-6 * step) for step in steps]
    for baseline in baselines:
        for step in np.diag(np.sqrt(baseline.variances)):
            other = replace(baseline, jumps=baseline.jumps + 1e-6 * step)
            shifts.append(
                difference(fit.estimates, [other if one is baseline else one for one in baselines])
            )
    errors = np.linalg.norm(shifts - difference(fit.estimates, baselines), axis=0) / 1e-6
    assert_allclose(result.contrast(*ARMS, along="time", at=times, type=kind)["se"], errors, 1e-4)


def test_the_hazard_ratio_is_the_curve_and_stops_at_the_last_event(trial, waning):
    ratio = waning.contrast(*ARMS, along="time", type="ratio")
    events = trial["time"][trial["status"] == 1]
    assert list(ratio["time"].iloc[[0, -1]]) == pytest.approx([events.min(), events.max()])
    curve = waning.curves({"time": ratio["time"]})
    assert_allclose(
        np.log(ratio[["estimate", "lower", "upper"]]), curve[["estimate", "lower", "upper"]]
    )
    with pytest.warns(bcv.BregmanCVWarning, match="extrapolation"):
        beyond = waning.curves({"time": [events.max(), 10.0, 20.0]})
    assert (np.diff(beyond["se"]) > 0).all()
    with pytest.warns(bcv.BregmanCVWarning, match="after the end of follow-up"):
        waning.predict(trial[:1], "survival", times=[100])


def test_time_has_its_own_name_and_that_of_time(trial):
    data = trial.rename(columns={"time": "years"})
    steady = bcv.gam("Surv(years, status) ~ trt + age", data)
    found = steady.contrast(*ARMS, along="time", at=TIMES, type="ratio")
    assert list(found["time"]) == TIMES
    assert_allclose(found["estimate"], np.exp(steady.params["trt"]))
    varying = bcv.gam("Surv(years, status) ~ s(years, by=trt)", data)
    ours, theirs = (varying.contrast(*ARMS, along=name, at=TIMES) for name in ("time", "years"))
    assert ours.equals(theirs.rename(columns={"years": "time"}))
    assert varying.contrast(*ARMS, at={"time": 1.5})["estimate"].item() == pytest.approx(
        ours["estimate"][1]
    )


def test_a_factor_has_a_curve_for_each_level_but_the_first(trial):
    terms = "vc(time, site)", "vc(time, 0 + site)", "s(time, by=site)", "site + s(time, by=site)"
    first, *others = (bcv.gam(f"Surv(time, status) ~ {one}", trial[:150]).curves() for one in terms)
    assert first["term"].nunique() == 2
    for other in others:
        assert_allclose(other["estimate"], first["estimate"], atol=1e-6)


def test_predictions_keep_their_rows(trial, waning):
    new = (
        trial[:3]
        .drop(columns=["time", "status"])
        .assign(age=[50, np.nan, 60])
        .set_axis(list("abc"))
    )
    found = waning.predict(new, "survival", times=[0, 1])
    assert list(found.index) == list("abc")
    assert found.isna().to_numpy().tolist() == [[False] * 2, [True] * 2, [False] * 2]
    assert (found[0].dropna() == 1).all()
    assert list(waning.predict_frame(new, "survival", times=[0, 1]).index) == list("aabbcc")
    fit = bcv.gam("Surv(time, status) ~ vc(time, trt) + age + (1 | site)", trial[:100])
    assert_allclose(fit.predict(type="terms").sum(axis=1), fit.linear_predictor)


def test_compare_prefers_the_varying_effect(trial, waning):
    steady = bcv.gam("Surv(time, status) ~ trt + s(age) + strata(site)", trial)
    table = bcv.compare(steady, waning)
    assert table["difference"][0] > 2 * table["se"][0] > 0 == table["difference"][1]
    assert list(table["aic"]) == [steady.aic, waning.aic]
    for other in ("Surv(time, status) ~ trt", "Surv(time + 1, status) ~ trt + strata(site)"):
        with pytest.raises(bcv.BregmanCVError, match=r"differs from fit 1 in its (strata|times)"):
            bcv.compare(waning, bcv.gam(other, trial))
    with pytest.raises(bcv.BregmanCVError, match="partial likelihood"):
        bcv.compare(bcv.gam("status ~ trt", trial, "poisson"), waning)


def test_the_summary_gives_events_hazard_ratios_and_the_concordance(trial, waning):
    text = str(waning.summary())
    assert f"Events:     {trial['status'].sum()}" in text
    assert f"{waning.concordance:.3f}" in text
    assert "Hazard ratios of vc(time, trt)" in text
    steady = bcv.gam("Surv(time, status) ~ trt", trial)
    assert f"{np.exp(steady.conf_int().loc['trt', 1]):.3f}" in steady.summary().as_latex()


def test_plots_say_what_they_show(waning):
    _, axes = plt.subplots(1, 4)
    waning.plot_contrast(*ARMS, along="time", type="ratio", ax=axes[0])
    waning.plot_contrast(*ARMS, along="time", at=TIMES, type="rmst", ax=axes[1])
    waning.plot_effect("time", "trt", type="survival", band="simultaneous", ax=axes[2])
    waning.plot_effect("age", at={"time": 1}, ax=axes[3])
    assert [ax.get_ylabel().splitlines()[0] for ax in axes] == [
        "hazard ratio",
        "difference in restricted mean",
        "standardised survival",
        "adjusted relative hazard",
    ]
    assert len(waning.plot().axes) == len(waning.plot_cv().axes) == 2


@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_with_no_events_warns_and_is_finite(trial, level):
    data = trial.assign(status=trial["status"] * (trial["site"] != level))
    with pytest.warns(bcv.BregmanCVWarning, match=r"site\[T.c\].*no finite estimate"):
        fit = bcv.gam("Surv(time, status) ~ trt + site", data)
    assert 3 < abs(fit.params["site[T.c]"]) < 10
    assert (fit.bse < 4).all()
    without = bcv.gam("Surv(time, status) ~ trt + site", data[data["site"] != level])
    assert fit.params["trt"] == pytest.approx(without.params["trt"], abs=0.005)
    assert np.isfinite(fit.predict_frame(data[:9], "survival", times=TIMES)).all(axis=None)


def test_a_column_that_is_constant_within_strata_is_dropped(trial):
    data = trial.assign(size=trial["site"].map({"a": 1.0, "b": 5.0, "c": 2.0}))
    with pytest.warns(bcv.BregmanCVWarning, match="Dropped 'size'.*stratum"):
        fit = bcv.gam("Surv(time, status) ~ size + trt + strata(site)", data)
    assert list(fit.params.index) == ["trt"]
    with pytest.raises(bcv.BregmanCVError, match="'size' was dropped"):
        fit.contrast({"size": 2}, {"size": 1})
    with pytest.raises(bcv.BregmanCVError, match=r"vc\(time, size\) cannot be fitted"):
        bcv.gam("Surv(time, status) ~ vc(time, size) + strata(site)", data)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("s(time) + trt", {}, r"absorbs s\(time\).*vc\(time, x\)"),
        ("trt + trt:time", {}, r"write vc\(time, trt\)"),
        ("trt + I(trt * log(time))", {}, r"write vc\(time, trt\)"),
        ("vc(log(time), trt)", {}, r"write vc\(time, trt\)"),
        ("vc(age, time)", {}, "which is the outcome"),
        ("vc(time, trt:time)", {}, "which is the outcome"),
        ("vc(copy, trt)", {}, "which is the outcome"),
        ("trt + offset(log(time))", {}, "which is the outcome"),
        ("vc(time, trt, period=2)", {}, "Leave out period="),
        ("vc(time, trt + I(2 * trt + 1))", {}, "mix of the columns before"),
        ("trt + (1 | site) + strata(site)", {}, "baselines absorb it"),
        ("s(log(copy))", {}, "all but perfectly"),
        ("trt", {"family": "binomial"}, "Leave family out"),
        ("trt", {"link": "identity"}, "Leave link out"),
        ("trt", {"loss": "quadratic"}, "Leave loss out"),
        ("trt", {"cov_type": "HC3"}, "'HC0'"),
        ("trt", {"cov_type": "cluster"}, r"cluster\(id\)"),
    ],
)
def test_models_that_are_refused(trial, terms, options, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        bcv.gam(f"Surv(time, status) ~ {terms}", trial.assign(copy=trial["time"]), **options)


def test_responses_that_are_refused(trial):
    with pytest.raises(bcv.BregmanCVError, match=r"Write Surv\(time, event\)"):
        bcv.gam("time ~ trt", trial, "cox")
    with pytest.raises(bcv.BregmanCVError, match="a column"):
        bcv.gam("Surv(time / 12, status) ~ vc(time, trt)", trial)
    with pytest.raises(bcv.BregmanCVError, match="3 or more different times"):
        bcv.gam("Surv(time, status) ~ vc(time, trt)", trial.assign(time=1 + trial["id"] % 2))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.leverage, "pointwise"),
        (lambda fit: fit.deviance_explained, "concordance"),
        (lambda fit: fit.loo_fittedvalues, "prediction_error"),
        (lambda fit: fit.resid_pearson, "resid_response"),
        (lambda fit: fit.plot_diagnostics(), "test_terms"),
        (lambda fit: fit.plot(residuals=True), "Leave out residuals"),
        (lambda fit: fit.prediction_error("bootstrap"), "'alo'"),
        (lambda fit: fit.prediction_error(loss="quadratic"), "partial likelihood"),
        (lambda fit: fit.predict_frame(interval="prediction"), "type='survival'"),
        (lambda fit: fit.predict(times=[1]), "type='survival'"),
        (lambda fit: fit.predict(type="survival", times=[-1]), "none negative"),
        (lambda fit: fit.effect("time"), "type='survival'"),
        (lambda fit: fit.effect("age"), "at={'time'"),
        (lambda fit: fit.effect("age", type="rmst"), "needs a time"),
        (lambda fit: fit.contrast(*ARMS), "changes with time"),
        (lambda fit: fit.contrast(*ARMS, along="time", type="response"), "'ratio'"),
        (lambda fit: fit.contrast({"time": 2}, {"time": 1}), "share their time"),
        (lambda fit: fit.contrast({"site": "a"}, {"site": "b"}), "between strata"),
    ],
)
def test_questions_that_are_refused(waning, ask, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        ask(waning)
