"""Quantiles, z-scores and intervals come from one distribution, and hold far into its tails."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bregmancv as bcv
from bregmancv.families.conditional import CompoundPoisson, InverseGaussian

RANDOM, ROWS = np.random.default_rng(0), 300
DATA = pd.DataFrame({"x": RANDOM.random(ROWS), "id": np.arange(ROWS) % 30})
ETA = (DATA.x + RANDOM.normal(size=30)[DATA.id]).to_numpy()
NEW = {"x": [0.5]}
GRID = np.linspace(-8, 8, 16001)
MASSES = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()

# The response, and its distribution at a linear predictor. In most, the
# effects are some twenty times the noise.
MIXED = {
    "gaussian": (ETA + RANDOM.normal(0, 0.05, ROWS), lambda eta, p, _: stats.norm(eta, p.scale)),
    "student_t": (
        ETA + RANDOM.standard_t(4, ROWS) / 20,
        lambda eta, p, fit: stats.t(fit.family_params["df"], eta, p.scale),
    ),
    "gamma": (
        RANDOM.gamma(400, np.exp(ETA) / 400),
        lambda eta, p, _: stats.gamma(p.scale**-2, scale=np.exp(eta) * p.scale**2),
    ),
    "poisson": (RANDOM.poisson(np.exp(ETA + 5)), lambda eta, *_: stats.poisson(np.exp(eta))),
}


@pytest.mark.parametrize("family", MIXED)
def test_a_new_level_has_the_variance_of_its_effect(family):
    y, given = MIXED[family]
    fit = bcv.gam("y ~ x + (1 | id)", DATA.assign(y=y), family)
    eta = np.ravel(fit.predict(NEW, type="link"))[0] + GRID * fit.variance_components.item() ** 0.5
    each = given(eta, fit.predict(NEW, type="parameters").iloc[0], fit)
    chances = np.array([0.025, 0.5, 0.975])
    quantiles = fit.quantiles(chances, NEW).to_numpy()[0]
    upto = each.cdf(quantiles[:, None]) @ MASSES
    below = each.cdf(quantiles[:, None] - (family == "poisson")) @ MASSES
    scores = stats.norm.cdf(fit.zscores({"x": [0.5] * 3, "y": quantiles}))
    for values in (chances, scores):
        assert ((below - 1e-5 < values) & (values < upto + 1e-5)).all()
    # A level that was fitted keeps its own, far narrower, distribution.
    both = fit.quantiles([0.025, 0.975], {"x": [0.5], "id": [3]})
    assert np.ptp(both.to_numpy()) < np.ptp(quantiles) / 4
    if family == "student_t":
        limits = fit.predict_frame(NEW, interval="prediction")[["lower", "upper"]].to_numpy()
        assert_allclose(each.cdf(limits.T) @ MASSES, [0.025, 0.975], atol=0.005)


def test_so_has_an_effect_in_the_scale():
    y = RANDOM.normal(0, np.exp(0.7 * (ETA - DATA.x)))
    fit = bcv.gam(["y ~ 1", "scale ~ (1 | id)"], DATA.assign(y=y))
    at = fit.predict(NEW, type="parameters").iloc[0]
    each = stats.norm(at.location, at.scale * np.exp(GRID * fit.variance_components.item() ** 0.5))
    assert each.cdf(fit.quantiles(0.99, NEW).iloc[0, 0]) @ MASSES == pytest.approx(0.99, abs=2e-4)


def test_so_have_the_prediction_intervals_of_small_counts():
    y = np.random.default_rng(1).poisson(np.exp(ETA))
    fit = bcv.gam("y ~ x + (1 | id)", DATA.assign(y=y), "poisson")
    link = fit.predict_frame(NEW, type="link").iloc[0]
    spread = (fit.variance_components.item() + link.se**2) ** 0.5
    upto = (
        stats.poisson.cdf(np.arange(100)[:, None], np.exp(link.estimate + GRID * spread)) @ MASSES
    )
    limits = fit.predict_frame(NEW, interval="prediction").iloc[0]
    assert [limits.lower, limits.upper] == upto.searchsorted([0.025, 0.975]).tolist()


def test_so_have_ordered_levels():
    y = np.digitize(3 * ETA + RANDOM.logistic(size=ROWS), [-2, 1, 4])
    fit = bcv.gam("y ~ x + (1 | id)", DATA.assign(y=y), "ordinal")
    eta = fit.predict(NEW, type="link").item() + GRID * fit.variance_components.item() ** 0.5
    lowest = special.expit(fit.family_params["0|1"] - eta) @ MASSES
    assert fit.quantiles([lowest - 1e-4, lowest + 1e-4], NEW).iloc[0].tolist() == [0, 1]


def test_the_centile_chart_is_for_a_new_level():
    y = MIXED["gaussian"][0]
    figure = bcv.gam("y ~ x + (1 | id)", DATA.assign(y=y)).plot_quantiles("x", [0.025, 0.975])
    low, high = (np.interp(DATA.x, *line.get_data()) for line in figure.axes[0].lines)
    assert np.mean((low < y) & (y < high)) > 0.9


def test_normal_scores_have_no_limit():
    fit = bcv.gam("y ~ 1", {"y": ETA})
    scores = np.array([-1e4, -40, -30, 8, 36, 38, 500])
    assert_allclose(fit.zscores({"y": ETA.mean() + scores * ETA.std(ddof=1)}), scores, rtol=2e-6)


@pytest.mark.parametrize("formula", ["y ~ 1", ["y ~ 1", "zero ~ 1"]])
def test_those_of_large_counts_lie_within_their_step(formula):
    y = RANDOM.poisson(2000, ROWS) * (np.arange(ROWS) % 5 > 0 if isinstance(formula, list) else 1)
    fit, counts = bcv.gam(formula, {"y": y}, "poisson"), np.array([2300, 2400, 3000, 4000, 9000])
    logs = stats.poisson.logpmf(counts[:, None] + np.arange(500), y[y > 0].mean())
    logs += np.log(np.mean(y > 0))
    least, most = (-special.ndtri_exp(special.logsumexp(logs[:, k:], axis=1)) for k in (0, 1))
    scores = fit.zscores({"y": counts})
    assert ((least - 1e-3 < scores) & (scores < most + 1e-3)).all()


def test_those_of_a_gamma_follow_both_its_tails():
    fit = bcv.gam("y ~ 1", {"y": RANDOM.gamma(5, size=ROWS)}, "gamma")
    shape, y = 1 / fit.scale, np.array([1e-100, 3000.0])
    x = y * shape / fit.fittedvalues.iloc[0]
    logs = shape * np.log(x) - x - special.gammaln(shape) - np.log([shape, x[1] - shape + 1])
    assert_allclose(fit.zscores({"y": y}), [1, -1] * special.ndtri_exp(logs), rtol=2e-4)


def test_the_tails_of_tweedie_and_inverse_gaussian_responses():
    y, terms = np.array([0.0, 0.01, 3.0, 60.0, 400.0]), np.arange(1, 2000)[:, None]
    # With a power of 1.5 the amounts are exponential.
    chances, totals = stats.poisson.pmf(terms, 40), stats.gamma(terms, scale=0.1)
    tweedie = CompoundPoisson(np.full(1, 4.0), np.full(1, 0.1), 1.5)
    assert_allclose(tweedie.sf(y), (chances * totals.sf(y)).sum(axis=0), rtol=1e-8, atol=1e-300)
    assert_allclose(tweedie.cdf(y), np.exp(-40) + (chances * totals.cdf(y)).sum(axis=0), rtol=1e-8)
    ours, theirs = (
        InverseGaussian(np.full(1, 2.0), np.full(1, 0.3)),
        stats.invgauss(0.6, 0, 1 / 0.3),
    )
    assert_allclose([ours.cdf(y), ours.sf(y)], [theirs.cdf(y), theirs.sf(y)], rtol=1e-8)


@pytest.mark.parametrize("response", ["I(y / y.max())", "I(y - y.min())", "I(y > y.median())"])
@pytest.mark.parametrize("rows", [1, 20])
def test_a_response_that_reads_other_rows_has_no_new_scores(response, rows):
    data = pd.DataFrame({"x": DATA.x, "y": np.random.default_rng(1).lognormal(size=ROWS)})
    fit = bcv.gam(f"{response} ~ x", data, "binomial" if ">" in response else "gaussian")
    for ascending in (False, True):
        with pytest.raises(bcv.BregmanCVError, match="depends on the other rows"):
            fit.zscores(data.sort_values("y", ascending=ascending)[:rows])


def test_a_tweedie_fit_is_one_distribution():
    random = np.random.default_rng(1)
    exposure = random.uniform(0.02, 1, 3000)
    # Amounts that are more skewed than a gamma's put Pearson's dispersion far above the likeliest.
    y = (random.random(3000) < 0.2 * exposure) * random.lognormal(0, 1.5, 3000) / exposure
    data = pd.DataFrame({"y": y, "w": exposure})
    fit = bcv.gam("y ~ 1", data, "tweedie", weights="w")
    power, (mean, dispersion) = fit.family_params["power"], fit.predict(type="parameters").T.values
    rate, shape = mean ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    assert np.mean(-np.expm1(-rate)) == pytest.approx(np.mean(y > 0), rel=0.05)
    terms = np.arange(1, 30)[:, None]
    densities = stats.poisson.pmf(terms, rate) * stats.gamma.pdf(
        y, terms * shape, 0, mean / rate / shape
    )
    assert fit.llf == pytest.approx(np.log(np.where(y > 0, densities.sum(0), np.exp(-rate))).sum())
    year = {"w": [1.0]}
    limits = fit.predict_frame(year, interval="prediction").iloc[0]
    assert limits.lower == 0
    assert limits.upper == pytest.approx(fit.quantiles(0.975, year).iloc[0, 0], rel=0.05)
    assert fit.scale == pytest.approx((fit.resid_pearson**2).sum() / 2999)


@pytest.mark.parametrize("shapes", [(100, 1e7), (1e7, 100), (3e11, 1e12)])
def test_a_betas_scale_is_as_small_as_the_data_show(shapes):
    y = np.random.default_rng(0).beta(*shapes, ROWS)
    fit = bcv.gam("y ~ 1", {"y": y}, "beta")
    # So narrow a beta is nearly normal, and its moments are nearly its maximum likelihood.
    by_moments = np.log(y.var() / (y.mean() * (1 - y.mean()))) / 2
    assert fit.params["scale: Intercept"] == pytest.approx(by_moments, abs=0.01)
    assert fit.bse["scale: Intercept"] == pytest.approx((2 * ROWS) ** -0.5, rel=0.01)
