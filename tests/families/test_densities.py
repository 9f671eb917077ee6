"""Every density agrees with its own differences, with its distribution, and with SciPy."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from bregmancv.families.densities import catalogue, numerics

DENSITIES = [*catalogue.NUMBERS, *(kind("abcd") for kind in catalogue.LEVELS.values())]
every_density = pytest.mark.parametrize("density", DENSITIES, ids=lambda one: type(one).__name__)


def predictors_of(density, generator, rows):
    found = list(generator.uniform(-1.2, 1.2, (len(density.parameters), rows)))
    if density.has_thresholds:
        return [found[0], *(np.cumsum(np.exp(found[1:]), axis=0) - 2)]
    if density.name in ("beta", "box_cox", "box_cox_t", "loglogistic"):
        found[1] -= 1.5
    return found


def moved(predictors, number, step):
    return [one + step * (place == number) for place, one in enumerate(predictors)]


@every_density
@given(seed=st.integers(0, 2**32))
def test_derivatives_match_differences(density, seed):
    generator, step = np.random.default_rng(seed), 1e-5
    predictors = predictors_of(density, generator, 20)
    y = density.draw(predictors, generator)
    scores = density.derivatives(y, predictors)[1]
    observed = density.information(y, predictors, True)
    for a in range(len(predictors)):
        up, down = (density.derivatives(y, moved(predictors, a, s)) for s in (step, -step))
        assert_allclose(scores[a], (up[0] - down[0]) / (2 * step), rtol=1e-5, atol=1e-6)
        for b in range(a, len(predictors)):
            slope = (down[1][b] - up[1][b]) / (2 * step)
            assert_allclose(observed.get((a, b), 0.0), slope, rtol=1e-5, atol=1e-5)


def quadrature(density, predictors):
    """Return responses and their probabilities, for one row."""
    if density.discrete:
        y = np.arange(float(len(density.levels) or 600))
        return y, np.exp(density.derivatives(y, predictors)[0])
    nodes, own = np.linspace(-6, 6, 601), density.distribution(predictors)
    zero = own.cdf(np.zeros(1))[0] if density.has_atom else 0.0
    y = own.ppf(zero + (1 - zero) * special.ndtr(nodes))
    chances = (1 - zero) * stats.norm.pdf(nodes) * 0.02
    return (np.append(y, 0.0), np.append(chances, zero)) if zero else (y, chances)


@every_density
@pytest.mark.parametrize("seed", range(3))
def test_the_information_is_positive_and_is_the_variance_of_the_score(density, seed):
    predictors = predictors_of(density, np.random.default_rng(seed), 1)
    # These are approximate: by a table, and for a small scale.
    approximate = {"negative_binomial": 5e-3, "box_cox": 0.05, "box_cox_t": 0.05}
    tolerance = approximate.get(density.name, 1e-5)
    if density.name == "box_cox":
        predictors[1] = np.log([0.08])
    if density.name == "box_cox_t":
        predictors[1], predictors[3] = np.log([[0.04], [12.0]])
    y, chances = quadrature(density, predictors)
    scores = np.array(density.derivatives(y, predictors)[1])
    assert_allclose([chances.sum(), *scores @ chances], [1, *[0] * len(scores)], atol=1e-5)
    pairs, each = density.information(y, predictors, False), np.zeros((len(y), *[len(scores)] * 2))
    for a, b in combinations_with_replacement(range(len(scores)), 2):
        each[:, a, b] = each[:, b, a] = pairs.get((a, b), 0.0)
    assert np.linalg.eigvalsh(each).min() > -1e-12
    variance = (scores * chances) @ scores.T
    units = np.sqrt(np.outer(variance.diagonal(), variance.diagonal()))
    assert_allclose(np.tensordot(chances, each, 1) / units, variance / units, atol=tolerance)


@every_density
def test_the_distribution_is_that_of_the_density(density):
    predictors = predictors_of(density, np.random.default_rng(4), 1)
    if density.name in ("student_t", "box_cox_t"):
        predictors[-1] = np.log([9.0])
    if density.name == "box_cox_t":
        predictors[1] = np.log([0.05])
    if density.has_atom:
        predictors[-1] = np.array([-2.0])
    own, (y, chances) = density.distribution(predictors), quadrature(density, predictors)
    low, high = own.ppf(np.array([0.2])), own.ppf(np.array([0.9]))
    if density.discrete:
        assert_allclose(own.cdf(y), chances.cumsum(), atol=1e-12)
        assert own.cdf(high - 1) < 0.9 <= own.cdf(high)
    else:
        at = lambda value: np.exp(density.derivatives(np.array([value]), predictors)[0][0])  # noqa: E731
        assert integrate.quad(at, low[0], high[0])[0] == pytest.approx(0.7)
        assert own.cdf(high) == pytest.approx(0.9)
    assert own.sf(high) == pytest.approx(1 - own.cdf(high))
    mean = chances if density.levels else chances @ y
    assert_allclose(density.expectation(predictors).squeeze(), mean, rtol=1e-4)
    assert own.var() == pytest.approx(chances @ (y - chances @ y) ** 2, rel=2e-3)


def test_a_truncated_box_cox_has_all_of_its_mass():
    density = catalogue.find_density("box_cox", ())
    for power in (-2.0, 0.0, 1e-5, 2.0):
        predictors = [np.zeros(1), np.log([0.5]), np.array([power])]
        y = np.exp(logs := np.linspace(-14, 14, 4001))
        heights = np.exp(density.derivatives(y, predictors)[0]) * y
        mass = integrate.cumulative_trapezoid(heights, logs, initial=0)
        assert_allclose(density.distribution(predictors).cdf(y), mass, atol=2e-5)


def test_trigamma_is_scipys():
    x = np.geomspace(1e-6, 1e9, 200)
    assert_allclose(numerics.trigamma(x), special.polygamma(1, x), rtol=1e-10)
