"""Censored responses, hurdles and BCT, beside R and beside likelihoods written out with SciPy."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats
from statsmodels.tools.numdiff import approx_hess3

import bregmancv as bcv
from bregmancv.families.densities import catalogue

R = json.loads((Path(__file__).parents[1] / "reference/censoring.json").read_text())
DATA = pd.DataFrame(R["data"])
INTERVALS = "Surv(low, high, type='interval2')"


@pytest.fixture(scope="module")
def weibull():
    return bcv.gam("Surv(time, seen) ~ x + z", DATA, "weibull")


@pytest.mark.parametrize("case", R["fits"], ids=lambda case: case["family"])
def test_fits_equal_rs(case):
    fit = bcv.gam(case["formulas"], DATA, case["family"])
    assert fit.llf == pytest.approx(case["llf"], abs=1e-4)
    assert_allclose((fit.params - case["params"]) / fit.bse, 0, atol=2e-3)
    # All but survreg difference the likelihood.
    assert_allclose(fit.bse, case["bse"], rtol=1e-5 if "upper" in case else 2e-3)
    if "means" in case:
        assert_allclose(fit.predict(DATA[:3]), case["means"], rtol=1e-4)
    if "upper" in case:
        assert_allclose(fit.quantiles(0.6, DATA[:3])[0.6], case["upper"], rtol=1e-5)


# Each takes the location's predictor and the scale.
SCIPY = {
    "weibull": lambda eta, s: stats.weibull_min(1 / s, scale=np.exp(eta)),
    "loglogistic": lambda eta, s: stats.fisk(1 / s, scale=np.exp(eta)),
    "gamma": lambda eta, s: stats.gamma(s**-2, scale=np.exp(eta) * s**2),
    "inverse_gaussian": lambda eta, s: stats.invgauss(np.exp(eta) * s, scale=1 / s),
}


@pytest.mark.parametrize("family", SCIPY)
def test_every_kind_of_row_with_late_entry_has_the_written_likelihood(family):
    exact = (DATA["id"] % 2 == 0) & (DATA["seen"] == 1)
    rows = DATA.assign(
        low=DATA["low"].mask(exact, DATA["time"]), high=DATA["high"].mask(exact, DATA["time"])
    )
    rows["entry"] = rows["low"].fillna(0) * (rows["id"] % 3) / 3
    low, high = rows["low"].fillna(0), rows["high"].fillna(np.inf)

    def loss(beta):
        own = SCIPY[family](beta[0] + beta[1] * rows["z"], np.exp(beta[2]))
        chance = np.where(exact, own.pdf(low), own.sf(low) - own.sf(high))
        return -np.log(chance / own.sf(rows["entry"])).sum()

    fit = bcv.gam("Surv(entry, low, high, type='interval2') ~ z", rows, family)
    best = optimize.minimize(loss, fit.params + 0.05, method="BFGS")
    assert fit.llf == pytest.approx(-best.fun, abs=1e-5)
    assert_allclose(fit.params, best.x, atol=2e-4)
    assert_allclose(fit.bse**2, np.linalg.inv(approx_hess3(best.x, loss)).diagonal(), rtol=2e-3)


def test_a_count_that_is_censored_on_the_right_is_above_its_limit():
    fit = bcv.gam("Surv(pmin(count, 3), count <= 3) ~ 1", DATA, "poisson")
    own, counts = stats.poisson(np.exp(fit.params.item())), DATA["count"]
    assert fit.llf == pytest.approx(np.where(counts > 3, own.logsf(3), own.logpmf(counts)).sum())


@pytest.mark.parametrize(
    ("family", "predictors", "ends", "expected"),
    [
        ("gaussian", [0, 0], (60, np.inf), special.log_ndtr(-60)),
        ("gaussian", [0, 0], (-61, -60), special.log_ndtr(-60)),
        ("gaussian", [0, 0], (1, 1 + 2.0**-30), stats.norm.logpdf(1) - 30 * np.log(2)),
        ("weibull", [0, 0], (2000, 2001), -2000 + np.log1p(-np.exp(-1))),
        ("weibull", [0, np.log(0.01)], (-np.inf, 1e-5), 100 * np.log(1e-5)),
        ("loglogistic", [0, np.log(0.01)], (1e6, np.inf), -100 * np.log(1e6)),
        # With a shape of 2, survival is (1 + 2y) exp(-2y).
        ("gamma", [0, -np.log(2) / 2], (900, np.inf), np.log(1801) - 1800),
        ("poisson", [np.log(2000)], (-np.inf, 1), np.log(2001) - 2000),
    ],
)
def test_chances_are_accurate_far_into_the_tails(family, predictors, ends, expected):
    density, (low, high) = catalogue.find_density(family, ()), np.array(ends, float)[:, None]
    found = density.between(low, high, list(np.array(predictors, float)[:, None]), True)
    assert found.logs.item() == pytest.approx(expected, rel=1e-6)
    assert np.isfinite([*found.scores, *found.information.values()]).all()


@pytest.mark.parametrize("density", catalogue.NUMBERS, ids=lambda one: type(one).__name__)
@given(seed=st.integers(0, 2**32))
def test_the_chances_of_intervals_add_to_one_and_their_scores_to_zero(density, seed):
    random = np.random.default_rng(seed)
    predictors = list(random.uniform(-1.2, 0.0, (len(density.parameters), 1)))
    cuts = np.unique(density.distribution(predictors).ppf(random.uniform(0.05, 0.95, 3)))
    found = density.between(np.r_[-np.inf, cuts], np.r_[cuts, np.inf], predictors, False)
    chances = np.exp(found.logs)
    assert chances.sum() == pytest.approx(1)
    assert_allclose(np.array(found.scores) @ chances, 0, atol=1e-6)


def test_survival_its_area_and_time_ratios_have_their_closed_forms(weibull):
    row, (level, x, z, log_scale) = {"x": 0.5, "z": 1.0}, weibull.params
    own, times = SCIPY["weibull"](level + x / 2 + z, np.exp(log_scale)), [0.5, 3.0]
    assert_allclose(
        weibull.predict(pd.DataFrame([row]), "survival", times=times).iloc[0], own.sf(times)
    )
    areas = weibull.effect("time", at={"time": times, **row}, type="rmst")["estimate"]
    assert_allclose(areas, [integrate.quad(own.sf, 0, end)[0] for end in times], rtol=1e-6)
    ratio = weibull.contrast({"z": 1}, {"z": 0}, type="ratio")
    assert_allclose(ratio[["lower", "upper"]].iloc[0], np.exp(weibull.conf_int().loc["z"]))


def test_errors_of_standardised_survival_include_the_scale(weibull):
    def difference(beta):
        arms = (beta[0] + beta[1] * DATA["x"] + beta[2] * z for z in (1, 0))
        return np.subtract(*(SCIPY["weibull"](eta, np.exp(beta[3])).sf(2.0).mean() for eta in arms))

    found = weibull.contrast({"z": 1}, {"z": 0}, along="time", at=[2.0], type="survival")
    slopes = optimize.approx_fprime(weibull.params.to_numpy(), difference, 1e-7)
    assert found["estimate"].item() == pytest.approx(difference(weibull.params.to_numpy()))
    assert found["se"].item() ** 2 == pytest.approx(slopes @ weibull.cov_params() @ slopes, 1e-4)


def test_curves_go_past_the_follow_up_and_say_so(weibull):
    with pytest.warns(bcv.BregmanCVWarning, match="follow-up"):
        late = weibull.predict(DATA[:2], "survival", times=[6.0, 9.0])
    assert (late[9.0] < late[6.0]).all()
    assert (late[9.0] > 0).all()


def test_durations_give_the_curves_of_their_numbers(weibull):
    rows = DATA.assign(time=pd.to_timedelta(DATA["time"], "D"))
    fit = bcv.gam("Surv(time, seen) ~ x + z", rows, "weibull")
    found = fit.predict(rows[:3], "survival", times=pd.to_timedelta([36], "h"))
    assert_allclose(found, weibull.predict(DATA[:3], "survival", times=1.5), rtol=1e-5)


def test_families_are_ranked_against_each_other_and_not_against_cox(weibull):
    lognormal, cox = (bcv.gam("Surv(time, seen) ~ x + z", DATA, f) for f in ("lognormal", "cox"))
    assert bcv.compare(lognormal, weibull)["difference"].to_dict()[0] > 0
    with pytest.raises(bcv.BregmanCVError, match="partial likelihood"):
        bcv.compare(weibull, cox)


def with_row(**values):
    return DATA.assign(
        **{name: DATA[name].mask(DATA.index == 7, one) for name, one in values.items()}
    )


@pytest.mark.parametrize(
    ("response", "family", "rows", "message"),
    [
        (INTERVALS, "weibull", with_row(low=2, high=1), "reversed in row 7: 'low' is 2"),
        (INTERVALS, "weibull", with_row(low=None, high=None), "Both ends.*in row 7"),
        (INTERVALS, "weibull", with_row(low=-1, high=1), "in row 7"),
        (INTERVALS, "weibull", DATA.assign(low=DATA["time"], high=np.nan), "Every row.*right"),
        (INTERVALS, None, DATA, "Name a family"),
        ("Surv(log(z), high, type='interval2')", "gaussian", DATA, "undefined.*first in row"),
        ("Surv(time, seen)", "lognormal", with_row(time=0), "is 0 in row 7.*no log"),
        ("Surv(time, 0 * seen)", "weibull", DATA, "every row used as censored"),
        ("Surv(level, 0 * seen, type='left')", "gaussian", DATA, "censored"),
        ("Surv(entry, time, seen)", "gamma", with_row(entry=9), "not after the start.*row 7"),
        ("Surv(time, seen)", "poisson", DATA, "counts only"),
        ("Surv(time, seen)", "binomial", DATA, "Leave family out"),
        ("Surv(time, factor(cause))", "weibull", DATA, "only Cox's model"),
    ],
)
def test_bad_responses_are_refused_with_the_row_and_the_cause(response, family, rows, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        bcv.gam(f"{response} ~ x", rows, family)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma"])
def test_a_hurdle_with_no_zeros_warns_and_gives_finite_numbers(family):
    with pytest.warns(bcv.BregmanCVWarning, match="never zero"):
        fit = bcv.gam(["count ~ x", "hurdle ~ z"], DATA[DATA["count"] > 0], family)
    assert np.isfinite(fit.conf_int()).all(axis=None)
    assert fit.predict(type="parameters")["hurdle"].max() < 0.01


def test_a_level_in_which_every_row_is_censored_warns():
    rows = DATA.assign(rare=(DATA["seen"] == 0) & (DATA["id"] < 9))
    with pytest.warns(bcv.BregmanCVWarning, match="all rows are censored"):
        fit = bcv.gam("Surv(time, seen) ~ z + rare", rows, "weibull")
    assert np.isfinite(fit.conf_int()).all(axis=None)


def test_a_far_response_has_its_exact_z_score():
    fit = bcv.gam("heavy ~ 1", DATA, "loglogistic")
    (location, log_scale), y = fit.params, np.array([1e-30, 1e30])
    tails = special.log_expit(-np.abs(np.log(y) - location) / np.exp(log_scale))
    assert_allclose(fit.zscores({"heavy": y}), special.ndtri_exp(tails) * [1, -1])


@pytest.mark.parametrize("zeros", ["zero", "hurdle"])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_few_positive_counts_cannot_show_their_variance(family, zeros):
    rows = pd.DataFrame({"y": [0] * 12 + [3, 4, 2, 5, 3, 6, 2, 4], "x": np.arange(20) % 2})
    with pytest.warns(bcv.BregmanCVWarning, match="8 positive counts, which cannot show"):
        bcv.gam(["y ~ x", f"{zeros} ~ 1"], rows, family)


@pytest.mark.parametrize("family", ["weibull", "gaussian"])
@pytest.mark.parametrize("side", ["right", "left"])
def test_censored_rows_leave_nothing_to_measure_the_noise(family, side):
    def fit(seen):
        rows = DATA[:40].assign(y=np.exp(DATA["x"] / 4 + np.sin(np.arange(len(DATA)))))
        rows["seen"] = np.arange(40) < seen
        return bcv.gam(f"Surv(y, seen, type='{side}') ~ poly(z, 4)", rows, family)

    with pytest.warns(bcv.BregmanCVWarning, match="for 6, apart from 34 that are censored"):
        fit(6)
    # Any warning here would fail the test.
    assert fit(12).edf == pytest.approx(6)
