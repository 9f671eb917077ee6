"""`gam` beside dense Gaussian-process algebra on the rows, which shares only its kernels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import bregmancv as bcv
from bregmancv.penalised import averaging


def kriging(y, fixed, signal):
    """For y ~ N(X b, s2 (I + signal)) with flat b: -2 log evidence, the hat matrix, and y'Py."""
    precision = np.linalg.inv(np.eye(len(y)) + signal)
    information = fixed.T @ precision @ fixed
    residual = precision - precision @ fixed @ np.linalg.solve(information, fixed.T @ precision)
    squares = y @ residual @ y
    score = np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[1]
    return score + (len(y) - fixed.shape[1]) * np.log(squares), np.eye(len(y)) - residual, squares


@pytest.fixture(scope="module")
def weak_curve():
    """A curve so weak that no one candidate rules, on few enough values that each is a node."""
    random = np.random.default_rng(3)
    data = pd.DataFrame({"u": random.integers(0, 18, 60) / 17, "x": random.normal(size=60)})
    data["y"] = 0.5 * np.sin(5 * data.u) + data.x + random.normal(0, 0.6, 60)
    fit = bcv.gam("y ~ s(u) + x", data)
    block, y = fit._state.fit.design.blocks[0], data.y.to_numpy()
    kernels = block.term.kind.priors(block.grid, block.term.summaries)
    fixed = np.column_stack([np.ones(60), data.x])
    rows = 1.0 * (data.u.to_numpy()[:, None] == block.grid.nodes[0])
    null = kriging(y, fixed, np.zeros((60, 60)))
    covariances = [kernels.straight(), *kernels.curved(list(kernels.odds))]
    candidates = [(np.log(0.22), *null)]
    for covariance, odds in zip(
        covariances, [averaging.STRAIGHT, *kernels.odds.values()], strict=True
    ):
        signal = rows @ covariance @ rows.T
        rest = np.eye(60) - null[1]
        signal /= np.linalg.eigvalsh(rest @ signal @ rest)[-1]
        for a in averaging.AMPLITUDES[:22]:
            candidates.append((odds + np.log(a / (a + 10)), *kriging(y, fixed, a * signal)))
    odds, scores, hats, squares = map(np.array, zip(*candidates, strict=True))
    edfs = np.einsum("cii->c", hats) - 2
    weights = np.exp(odds - (scores - scores[0]) / 2 + averaging.leaving_room(edfs, 58))
    return fit, y, weights / weights.sum(), scores - scores[0], hats, squares


def test_the_fit_is_the_average_of_the_candidates_by_their_marginal_likelihoods(weak_curve):
    fit, y, weights, _, hats, _ = weak_curve
    assert weights.max() < 0.2
    assert_allclose(fit.fittedvalues, weights @ (hats @ y), atol=2e-4)


def test_the_scores_shown_are_marginal_likelihoods(weak_curve):
    fit, _, weights, scores, hats, squares = weak_curve
    shown, edfs = fit.cv_curve, np.einsum("cii->c", hats) - 2
    kernels = weights[23:].reshape(-1, 22)
    heaviest = 23 + 22 * kernels.sum(axis=1).argmax() + np.arange(8)
    curved = shown[np.isfinite(shown.bandwidth)].sort_values("edf")[:8]
    start = np.abs(np.diff(edfs[heaviest]) - np.diff(curved.edf)[0]).argmin()
    assert_allclose(np.diff(curved.edf), np.diff(edfs[heaviest + start]), atol=1e-4)
    found = np.diff(curved.score) / (weights @ squares / 58)
    assert_allclose(found, np.diff(scores[heaviest + start]), atol=1e-3)


def test_errors_hold_the_noise_the_bias_and_the_spread_between_candidates(weak_curve):
    fit, y, weights, _, hats, squares = weak_curve
    hat, fits = np.tensordot(weights, hats, 1), hats @ y
    noise, bias = np.diag(hat @ hat), np.diag(hat - hat @ hat)
    spread = weights @ (fits - weights @ fits) ** 2 / (weights @ squares / 58)
    variance = fit.predict_frame().se ** 2 / fit.scale
    assert_allclose(variance, noise + bias + spread, rtol=2e-3)
    assert min((part / variance).max() for part in (noise, bias, spread)) > 0.1
    # By Stein's lemma, the weights' own response to the data adds the spread to the leverage.
    assert_allclose(fit.leverage, np.diag(hat) + spread, rtol=2e-3)


@pytest.mark.parametrize(("cov_type", "effects"), [("model", " + (1 | g)"), ("HC0", "")])
def test_several_terms_give_the_posterior_of_their_priors(cov_type, effects):
    random = np.random.default_rng(1)
    data = pd.DataFrame(random.uniform(size=(300, 4)), columns=list("abcx"))
    data["g"] = random.integers(0, 12, 300)
    truth = np.sin(6 * data.a) + data.x * data.b**2 + data.b * data.c + np.sin(data.g) / 2
    data["y"] = random.poisson(np.exp(1 + truth))
    formula = "y ~ s(a) + vc(b, 0 + x) + te(b, c)" + effects
    result = bcv.gam(formula, data, "poisson", cov_type=cov_type)
    fit, mean = result._state.fit, result.fittedvalues.to_numpy()
    design, levels = fit.design.dense(slice(0, 300)), np.eye(12)[data.g]
    priors = [plan[0] for plan in fit.estimates.plans]
    loads = [design[:, at] @ p.factor for at, p in zip(fit.design.places, priors, strict=False)]
    signal = sum(one @ one.T for one in [*loads, levels * result.variance_components.sum() ** 0.5])
    roots, fixed = np.sqrt(mean), np.column_stack([np.ones(300), data.x])
    working = roots * (np.log(mean) + (data.y / mean - 1)).to_numpy()
    hat = kriging(working, fixed * roots[:, None], signal * roots * roots[:, None])[1]
    se = result.predict_frame(type="link").se
    # Laplace's determinant moves the constants a little from the joint mode.
    assert (np.abs(hat @ working / roots - np.log(mean)) < 0.1 * se).all()
    bare = [tuple(type(p)(p.factor) for p in plan) for plan in fit.estimates.plans]
    state = result._state
    plain = type(state.inference)(fit.refit(fit.problem, tuple(bare)), state.readout, cov_type)
    expected = np.diag(hat) / mean
    if cov_type == "HC0":
        expected += hat**2 @ ((data.y - mean).to_numpy() ** 2 / mean - 1) / mean
    assert_allclose(plain.predictor_variance(fit.problem), expected, rtol=2e-3)


def test_a_variance_maximises_the_restricted_likelihood():
    random = np.random.default_rng(2)
    data = pd.DataFrame({"g": random.integers(0, 9, 70), "t": random.normal(size=70)})
    effects = random.multivariate_normal([0, 0], [[1, 0.5], [0.5, 0.6]], 9)[data.g]
    data["y"] = effects[:, 0] + (1 + effects[:, 1]) * data.t + random.normal(size=70)
    fixed, same = np.column_stack([np.ones(70), data.t]), data.g.to_numpy()[:, None] == [data.g]

    def dense(entries):
        loads = fixed @ np.array([[entries[0], 0], [entries[1], entries[2]]])
        return kriging(data.y.to_numpy(), fixed, loads @ loads.T * same)

    best = minimize(lambda entries: dense(entries)[0], [1.0, 0.0, 1.0]).x
    fit = bcv.gam("y ~ t + (t | g)", data)
    assert_allclose(fit.fittedvalues, dense(best)[1] @ data.y, atol=1e-4)
    variances = np.array([best[0] ** 2, best[1] ** 2 + best[2] ** 2]) * dense(best)[2] / 68
    assert_allclose(fit.variance_components, variances, rtol=1e-3)
