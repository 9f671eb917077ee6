"""Errors on new rows and by ten refits, and the measures of a validation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit
from sklearn import metrics

import bregmancv as bcv
from bregmancv.inference.censoring import Censoring
from bregmancv.inference.concordance import pair_counts
from bregmancv.results.validation.folds import ten_folds

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the fitted range")


def by_measure(fit, *rows, **options):
    return fit.validate(*rows, **options).set_index("measure")


def test_measures_of_events_equal_scikit_learns_and_statsmodels(data):
    fit, new = (
        bcv.gam("event ~ s(x) + f", data[:90], "binomial", weights="w", cov_type="HC0"),
        data[90:],
    )
    found, chances, y = by_measure(fit, new), fit.predict(new), new["event"]
    line = sm.GLM(y, sm.add_constant(logit(chances)), sm.families.Binomial(), var_weights=new["w"])
    line = line.fit(cov_type="HC0")
    wanted = [
        one(y, chances, sample_weight=new["w"])
        for one in (metrics.roc_auc_score, metrics.brier_score_loss)
    ]
    assert found.index.tolist() == ["auc", "brier", "calibration_slope"]
    assert_allclose(found["estimate"], [*wanted, line.params.iloc[1]], rtol=1e-7)
    influence = (line.model.score_obs(line.params) @ np.asarray(line.normalized_cov_params))[:, 1]
    dof = min(59, 2 * 60 / (stats.kurtosis(influence, fisher=False) - 1))
    margin = stats.t.ppf(0.975, dof) * line.bse.iloc[1] * np.sqrt(60 / 59)
    assert found["upper"].iloc[2] == pytest.approx(line.params.iloc[1] + margin, rel=1e-4)


def test_without_data_the_predictions_are_the_left_out_ones(data):
    fit = bcv.smooth_glm("y ~ s(x) + f", data)
    found, left_out = by_measure(fit)["estimate"], fit.loo_fittedvalues
    assert found["rmse"] == pytest.approx(fit.prediction_error("alo").mean ** 0.5)
    assert found["r2"] == pytest.approx(metrics.r2_score(data["y"], left_out))
    assert found["calibration_slope"] == pytest.approx(np.polyfit(left_out, data["y"], 1)[0])


def test_rows_that_the_fit_cannot_tell_apart_stay_tied_when_left_out(data):
    with pytest.warns(bcv.BregmanCVWarning, match="no calibration_slope.*same prediction"):
        assert by_measure(bcv.gam("event ~ 1", data, "binomial"))["estimate"][
            "auc"
        ] == pytest.approx(0.5)


def test_trials_are_their_own_rows(data):
    table = data.groupby(["f", "h"], as_index=False).agg(s=("event", "sum"), n=("event", "size"))
    grouped, single = (
        bcv.gam("cbind(s, n - s) ~ f + h", table, "binomial"),
        bcv.gam("event ~ f + h", data, "binomial"),
    )
    assert_allclose(by_measure(grouped, table), by_measure(single, data), rtol=1e-5)


def test_several_classes_are_each_set_against_the_rest(data):
    fit, new = bcv.gam("grade ~ x + f", data[:90], "multinomial"), data[90:]
    found, chances = by_measure(fit, new)["estimate"], fit.predict(new)
    assert found["auc"] == pytest.approx(
        metrics.roc_auc_score(new["grade"], chances, multi_class="ovr")
    )
    assert found["brier"] == pytest.approx(
        ((pd.get_dummies(new["grade"]) - chances) ** 2).sum(axis=1).mean()
    )
    # On its own rows, the maximum of a likelihood is perfectly calibrated.
    assert by_measure(fit, data[:90])["estimate"]["calibration_slope"] == pytest.approx(1, abs=1e-4)


def test_survival_equals_rs_with_late_entry_and_strata(data, r):
    fit, new = bcv.gam("Surv(entry, time, died) ~ x + f + strata(h)", data[:90]), data[90:]
    found, t = by_measure(fit, new), stats.t.ppf(0.975, 59)
    (value, se), (slope, slope_se) = r["cox"]["concordance"], r["cox"]["slope"]
    assert_allclose(found["estimate"], [value, slope], rtol=1e-6)
    margin = logit(found["upper"].iloc[0]) - logit(value)
    assert margin * value * (1 - value) / t == pytest.approx(se * np.sqrt(60 / 59), rel=1e-6)
    assert (found["upper"].iloc[1] - slope) / t == pytest.approx(slope_se, rel=1e-4)
    assert fit.prediction_error(data=new).total == pytest.approx(r["cox"]["deviance"], rel=1e-7)
    with pytest.raises(bcv.BregmanCVError, match="followed from time 0"):
        fit.validate(new, times=3)


def test_measures_at_a_time_are_weighted_for_censoring(data):
    fit, new, time = bcv.gam("Surv(time, died) ~ vc(time, h) + x", data[:90]), data[90:], 6
    followed = pd.Series(1.0, range(200))
    for t in range(1, 200):
        lost = ((new["time"] == t) & (new["died"] == 0)).sum()
        followed[t] = followed[t - 1] * (1 - lost / max((new["time"] > t).sum() + lost, 1))
    case = (new["time"] <= time) & (new["died"] == 1)
    weights = (
        case / followed[new["time"].clip(upper=time) - 1].to_numpy()
        + (new["time"] > time) / followed[time]
    )
    risks = 1 - fit.predict(new, "survival", times=time)[time]
    found = by_measure(fit, new, times=time).dropna()
    assert found["time"].tolist() == [time, time]
    assert found["estimate"]["auc"] == pytest.approx(
        metrics.roc_auc_score(case, risks, sample_weight=weights)
    )
    assert found["estimate"]["brier"] == pytest.approx(np.mean(weights * (case - risks) ** 2))
    with pytest.raises(bcv.BregmanCVError, match="followed beyond the time 500"):
        fit.validate(new, times=[3, 500])


def test_the_influence_through_the_censoring_weights_is_their_derivative():
    random = np.random.default_rng(0)
    stop, event, values = (
        random.exponential(size=400),
        1.0 * (random.random(400) < 0.6),
        random.random(400),
    )
    values += stop < 1

    def mean(weights):
        return np.average(values, weights=Censoring(stop, event, weights).weights_at(1.0))

    censoring = Censoring(stop, event, np.ones(400))
    held = censoring.weights_at(1.0) * (values - mean(np.ones(400))) / 400
    wanted = [
        (mean(1 + 1e-6 * (np.arange(400) == n)) - mean(np.ones(400))) * 1e6 for n in range(30)
    ]
    assert_allclose(censoring.with_own_error(held, 1.0)[:30], wanted, atol=0.02 * np.std(wanted))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(2, 30), st.integers(0, 1000))
def test_pairs_are_counted_as_a_double_loop_counts_them(rows, seed):
    random = np.random.default_rng(seed)
    risks, start, event, strata = random.integers([[6], [3], [2], [2]], size=(4, rows))
    stop, weights = start + random.integers(1, 4, rows), random.random(rows)
    later = (stop > stop[:, None]) | ((stop == stop[:, None]) & (event == 0))
    pairs = (
        event[:, None]
        * later
        * (start < stop[:, None])
        * (strata == strata[:, None])
        * np.outer(weights, weights)
    )
    wanted = [pairs * (1 + np.sign(risks[:, None] - risks)) / 2, pairs]
    found = pair_counts(risks, start, stop, event, weights, strata)
    assert_allclose(found, [one.sum(axis=0) + one.sum(axis=1) for one in wanted], atol=1e-12)


@pytest.mark.parametrize(
    "loss", ["deviance", "exponential", bcv.Loss(lambda m: -(m**4), lambda m: -4 * m**3)]
)
def test_any_loss_is_scored_on_new_rows(data, loss):
    fit, new = bcv.gam("event ~ s(x)", data[:90], "binomial"), data[90:]
    y, m = new["event"], fit.predict(new)
    by_name = {
        "deviance": -2 * stats.bernoulli.logpmf(y, m),
        "exponential": (m / (1 - m)) ** (0.5 - y),
    }
    wanted = by_name[loss] if isinstance(loss, str) else y**4 - m**4 - 4 * m**3 * (y - m)
    found = fit.prediction_error(loss=loss, data=new)
    assert found.pointwise.index.equals(new.index)
    assert_allclose(
        [*found.pointwise, found.mean, found.se], [*wanted, np.mean(wanted), stats.sem(wanted)]
    )


@pytest.mark.parametrize(
    ("fitter", "options"),
    [(bcv.gam, {}), (bcv.gam, {"groups": "id"}), (bcv.smooth_glm, {"bandwidth": [0.8, 2, 5]})],
)
@pytest.mark.filterwarnings("ignore:.*too few")
def test_kfold_is_ten_real_refits_even_after_saving(data, tmp_path, fitter, options):
    fitter("y ~ s(x) + h", data, **options).save(tmp_path / "fit")
    fit = bcv.load(tmp_path / "fit")
    found, folds = fit.prediction_error("kfold"), ten_folds(fit._state)
    assert len(folds) == 10 and found.total == pytest.approx(found.apparent + found.penalty)
    for fold in folds[:3]:
        rows, others = data.iloc[fold.rows], data.drop(fold.rows)
        assert not ("groups" in options and rows["id"].isin(others["id"]).any())
        wanted = (rows["y"] - fitter("y ~ s(x) + h", others, **options).predict(rows)) ** 2
        assert_allclose(found.pointwise[rows.index], wanted, rtol=1e-3, atol=1e-5)


def test_kfold_in_coxs_model_is_near_the_left_out_error_and_rare_levels_are_counted(data):
    for terms, most in (("x + f + h", 1.5), ("vc(time, h) + s(x)", 2.5)):
        fit = bcv.gam(f"Surv(time, died) ~ {terms}", data)
        assert 0.6 < fit.prediction_error("kfold").penalty / fit.prediction_error().penalty < most
    fit = bcv.gam("y ~ x + f", data.assign(f=data["f"].mask(data.index == 7, "z")))
    with pytest.warns(bcv.BregmanCVWarning, match="1 of the 150 rows were not left out"):
        assert fit.prediction_error("kfold").pointwise[7] == pytest.approx(0, abs=1e-12)


def test_new_rows_of_one_subject_are_not_independent(data):
    fit, new = bcv.gam("y ~ x + (1 | id)", data.query("id < 8")), data.query("id >= 8")
    with pytest.warns(bcv.BregmanCVWarning, match="level"):
        found = fit.prediction_error(data=new)
    sums = (found.pointwise - found.mean).groupby(new["id"]).sum()
    assert found.se == pytest.approx(np.sqrt((sums**2).sum() * 8 / 7) / len(new))


def test_awkward_new_rows_get_a_clear_answer(data):
    data["event"] = data["event"].map({0: "no", 1: "yes"})
    fit = bcv.gam("event ~ x + f", data, "binomial")
    with pytest.warns(
        bcv.BregmanCVWarning, match="148 of the 150 rows were used: 2 lack the response"
    ):
        assert fit.validate(data.assign(event=data["event"].mask(data.index < 2))).equals(
            fit.validate(data[2:])
        )
    with pytest.warns(bcv.BregmanCVWarning, match="no auc or calibration_slope.*one class"):
        assert fit.validate(data.query("event == 'no'"))["measure"].tolist() == ["brier"]
    with pytest.warns(bcv.BregmanCVWarning, match="no calibration_slope.*perfectly"):
        parted = by_measure(fit, data.assign(event=np.where(fit.fittedvalues > 0.55, "yes", "no")))
    assert 0.8 < parted["lower"]["auc"] < parted["estimate"]["auc"] == 1
    for rows, message in (
        (data.assign(f="z"), "'z'"),
        (data.assign(event=data["event"].str.title()), "fitted as 'yes'"),
        (data.drop(columns="event"), "no column 'event'"),
        (data[:1], "One row"),
    ):
        with pytest.raises(bcv.BregmanCVError, match=message):
            fit.validate(rows)
    with pytest.raises(bcv.BregmanCVError, match="has the value -1"):
        bcv.gam("count ~ x", data, "quasipoisson").validate(data.assign(count=-1))
    with pytest.raises(bcv.BregmanCVError, match="Pass new rows as data="):
        fit.prediction_error(data)
    with pytest.raises(bcv.BregmanCVError, match="one of the two"):
        fit.prediction_error("kfold", data=data)


def test_the_calibration_curve_shows_predictions_that_are_too_high():
    random = np.random.default_rng(0)
    x = random.normal(size=4000)
    rows = pd.DataFrame({"x": x, "y": random.logistic(x - (np.arange(4000) >= 2000)) > 0})
    (ax,) = bcv.gam("y ~ x", rows[:2000], "binomial").plot_calibration(rows[2000:]).axes
    predicted, observed = max((line.get_data() for line in ax.lines), key=lambda xy: len(xy[0]))
    assert_allclose((logit(predicted) - logit(observed))[10:-10], 1, atol=0.3)
    assert len(ax.collections) == 1


def test_the_limits_of_an_error_reach_further_up_where_it_has_a_long_tail():
    random = np.random.default_rng(0)
    fit = bcv.gam("y ~ x", {"x": [0.0, 0, 1, 1], "y": [-1.0, 1, 0, 2]})
    covered = []
    for _ in range(150):
        x = random.random(100)
        new = {"x": x, "y": x + random.exponential(size=100) - 1}
        _, _, lower, upper = fit.validate(new).iloc[0]
        covered.append(lower < 1 < upper)
    # Plain limits on the log scale cover 87%.
    assert 0.92 <= np.mean(covered) < 0.99


def test_two_rows_give_no_slope_with_limits_of_no_width(data):
    with pytest.warns(bcv.BregmanCVWarning, match="no calibration_slope .* too few"):
        assert "calibration_slope" not in by_measure(bcv.gam("y ~ x", data), data[:2]).index
