"""Densities, quantiles and estimated shapes, against scipy, statsmodels and R."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from statsmodels.genmod import families

from bregmancv import Family
from bregmancv.families import resolve_family, with_shape
from bregmancv.families.distributions import (
    akaike,
    cdf,
    family_params,
    is_discrete,
    log_density,
    quantile,
)
from bregmancv.families.sampling import draw_response
from bregmancv.families.shapes import estimate_shape

R = json.loads((Path(__file__).parents[1] / "reference" / "terms.json").read_text())
COUNTS, AMOUNTS = resolve_family("negative_binomial", None), resolve_family("tweedie", None)
LOG = families.links.Log()


def named(name):
    return resolve_family(name, None)


def sample(family, scale, weighted=True, size=300):
    random = np.random.default_rng(3)
    mean = np.exp(random.normal(0.5, 0.6, size))
    weights = random.uniform(0.5, 3, size) if weighted else np.ones(size)
    return draw_response(family, mean, scale / weights, False, random), mean, weights


def alternate(family, response, weighted=False, edf=0.0):
    data = {name: np.array(values, float) for name, values in R["shaped"].items()}
    design, y = sm.add_constant(np.column_stack([data["x"], data["z"]])), data[response]
    weights = data["w"] if weighted else np.ones(len(y))
    for _ in range(4):
        if family.name == "tweedie":
            theirs = families.Tweedie(var_power=family.shape)
        else:
            theirs = families.NegativeBinomial(alpha=family.shape)
        mean = sm.GLM(y, design, theirs, offset=data["o"], var_weights=weights).fit(tol=1e-12).mu
        family = with_shape(family, estimate_shape(family, y, mean, weights, edf))
    return family, akaike(family, y, mean, weights, None, np.nan, 1.0, 3)


@pytest.mark.parametrize("case", R["negative_binomial"])
def test_theta_is_that_of_glm_nb_and_with_edf_that_of_reml(case):
    family, aic = alternate(COUNTS, case["response"], case["weighted"])
    assert family_params(family) == pytest.approx({"theta": case["theta"]}, rel=1e-5)
    assert aic == pytest.approx(case["aic"], rel=1e-6)
    family, _ = alternate(COUNTS, case["response"], case["weighted"], edf=3)
    assert 1 / family.shape == pytest.approx(case["reml_theta"], rel=5e-3)


@pytest.mark.parametrize("case", R["tweedie"])
def test_the_power_is_that_of_mgcv(case):
    for edf, key, tolerance in ((0, "ml_power", 5e-5), (3, "power", 2e-4)):
        family, _ = alternate(AMOUNTS, case["response"], edf=edf)
        assert family_params(family) == pytest.approx({"power": case[key]}, abs=tolerance)


@pytest.mark.parametrize(("power", "scale"), [(1.08, 1.0), (1.5, 8.0), (1.6, 0.01), (1.9, 2.0)])
def test_the_weighted_power_maximises_the_density_from_any_start_in_any_unit(power, scale):
    y, mean, weights = sample(with_shape(AMOUNTS, power), scale)

    def misfit(at):
        return -log_density(with_shape(AMOUNTS, at[0]), y, mean, weights, np.exp(at[1])).sum()

    bounds = [(1.01, 1.99), (-9, 9)]
    best = optimize.minimize(misfit, [power, np.log(scale)], bounds=bounds, tol=1e-12).x[0]
    for start, unit in ((1.5, 1.0), (1.02, 1e6), (1.99, 1e-6)):
        found = estimate_shape(with_shape(AMOUNTS, start), y * unit, mean * unit, weights)
        assert found == pytest.approx(best, abs=3e-4)


def test_shapes_stop_at_their_bounds():
    mean, weights = np.full(200, 4.0), np.ones(200)
    even = np.tile([3.0, 5.0], 100)
    assert estimate_shape(COUNTS, even, mean, weights) == pytest.approx(1e-4 / 4)
    assert estimate_shape(AMOUNTS, *sample(named("gamma"), 2.0)) == pytest.approx(1.99)
    assert estimate_shape(AMOUNTS, *sample(named("poisson"), 1.0, False)) == pytest.approx(1.01)
    assert 1.01 <= estimate_shape(AMOUNTS, mean, mean, weights) <= 1.99


@pytest.mark.parametrize("power", [1.01, 1.2, 1.5, 1.8, 1.99])
@pytest.mark.parametrize("scale", [3e-5, 0.003, 0.1, 1.0, 30.0])
def test_the_tweedie_density_is_a_poisson_mixture_of_gammas(power, scale):
    y, mean, weights = sample(family := with_shape(AMOUNTS, power), scale, size=6)
    expected = []
    for value, m, dispersion in zip(y, mean, scale / weights, strict=True):
        rate = m ** (2 - power) / (dispersion * (2 - power))
        reach = 15 * np.sqrt(rate) + 50
        events = np.arange(max(int(rate - reach), 1), rate + reach)
        size = dispersion * (power - 1) * m ** (power - 1)
        amounts = stats.gamma.logpdf(value or 1, events * (2 - power) / (power - 1), scale=size)
        mixture = special.logsumexp(stats.poisson.logpmf(events, rate) + amounts)
        expected.append(mixture if value else -rate)
    assert_allclose(
        log_density(family, y, mean, weights, scale), expected, atol=1e-7 + 1e-11 / scale
    )


@pytest.mark.parametrize(
    "theirs",
    [
        families.Gaussian(),
        families.Gaussian(LOG),
        families.Poisson(),
        families.Gamma(LOG),
        families.InverseGaussian(LOG),
        families.NegativeBinomial(alpha=0.4),
        families.Tweedie(var_power=1.5),
        families.Tweedie(var_power=2),
    ],
)
def test_the_aic_is_that_of_statsmodels_whatever_the_unit_of_a_precision(theirs):
    family = resolve_family(theirs, None)
    y, mean, weights = sample(family, 0.3)
    fit = sm.GLM(y, sm.add_constant(np.log(mean)), theirs, var_weights=weights).fit()
    for unit in (1,) if family.fixed_scale else (1, 7):
        found = akaike(
            family, y, fit.mu, unit * weights, None, unit * fit.deviance, unit * fit.scale, 2
        )
        assert found == pytest.approx(fit.aic, rel=1e-10)


def test_binomial_weights_are_trials_or_repeats():
    yes, trials, mean = np.array([0, 2, 5.0]), np.array([3, 7, 5.0]), np.array([0.2, 0.4, 0.9])
    family, expected = named("binomial"), stats.binom.logpmf(yes, trials, mean)
    assert_allclose(log_density(family, yes / trials, mean, trials, 1), expected)
    assert_allclose(log_density(family, yes / trials, mean, 2 * trials, 1, trials), 2 * expected)
    binary = np.array([0, 1, 1.0])
    assert_allclose(log_density(family, binary, mean, mean, 1), mean * np.log([0.8, 0.4, 0.9]))


@pytest.mark.parametrize(
    "family",
    [
        "quasipoisson",
        "quasibinomial",
        Family("quadratic", "log"),
        families.Tweedie(var_power=1),
        families.Tweedie(var_power=2.5),
    ],
)
def test_families_without_a_likelihood(family):
    half = np.full(3, 0.5)
    assert log_density(named(family), half, half, half, 1.0) is None
    assert np.isnan(akaike(named(family), half, half, half, None, 1.0, 1.0, 1.0))


MEAN, WEIGHTS = np.array([0.05, 0.4, 0.5, 0.8]), np.array([12.0, 5.0, 300.0, 40.0])
TOTAL, CONCENTRATION = MEAN * WEIGHTS, (WEIGHTS - 3) / 2


@pytest.mark.parametrize(
    ("family", "scale", "law"),
    [
        (named("binomial"), 1, stats.binom(WEIGHTS, MEAN)),
        (named("poisson"), 1, stats.poisson(TOTAL)),
        (named("quasipoisson"), 1, stats.poisson(TOTAL)),
        (with_shape(COUNTS, 2.0), 1, stats.nbinom(WEIGHTS / 2, 1 / (1 + 2 * MEAN))),
        (named("quasipoisson"), 3, stats.nbinom(TOTAL / 2, 1 / 3)),
        (
            named("quasibinomial"),
            3,
            stats.betabinom(WEIGHTS, CONCENTRATION * MEAN, CONCENTRATION * (1 - MEAN)),
        ),
    ],
)
def test_cdf_and_quantile_are_those_of_scipy(family, scale, law):
    counts, levels = (
        np.array([-1, 0, 1, 3, 5, 31, 155])[:, None],
        np.array([[0.025], [0.6], [0.99]]),
    )
    for strict in (False, True):
        found = cdf(family, counts / WEIGHTS, MEAN, WEIGHTS, scale, strict)
        assert_allclose(found, law.cdf(counts - strict), atol=1e-10)
    assert_array_equal(quantile(family, levels, MEAN, WEIGHTS, scale), law.ppf(levels) / WEIGHTS)


@pytest.mark.parametrize("name", ["quasipoisson", "quasibinomial"])
@pytest.mark.parametrize("scale", [0.4, 0.9, 5.0])
def test_a_quasi_family_has_its_two_moments(name, scale):
    mean, weights = np.array([0.1, 0.5, 0.9, 0.3]), np.array([400, 400, 400, 900.0])
    values = np.arange(-1, 1000)[:, None] / weights
    mass = np.diff(cdf(named(name), values, mean, weights, scale), axis=0)
    assert_allclose((mass * values[1:]).sum(axis=0), mean, rtol=1e-6)
    variance = (mass * (values[1:] - mean) ** 2).sum(axis=0)
    assert_allclose(variance, scale * named(name).variance(mean) / weights, rtol=0.02)


@pytest.mark.parametrize(
    ("name", "response", "weights", "expected"),
    [
        ("poisson", [0, 3], None, True),
        ("quasipoisson", [0, 1.5], None, False),
        ("quasipoisson", [0, 1.5], [0.3, 2], True),
        ("binomial", [0, 0.25], None, True),
        ("quasibinomial", [0, 0.25], [1, 4], True),
        ("quasibinomial", [0, 0.25], [1, 1], False),
        ("gaussian", [0, 1], None, False),
        ("tweedie", [0, 1], None, False),
    ],
)
def test_what_is_discrete(name, response, weights, expected):
    weights = weights and np.array(weights, float)
    assert is_discrete(named(name), np.array(response, float), weights) is expected
