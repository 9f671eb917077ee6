"""Safeguards that easy data do not need, each on data where it decides the answer."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import bregmancv as bcv
from bregmancv.partitions import strata


def split(data):
    dd = pytest.importorskip("dask.dataframe")
    return dd.from_pandas(data, npartitions=2)


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_converges_where_whole_steps_overshoot(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=100)
    y = rng.gamma(4, np.exp(np.sin(6 * x)))
    # A stiff curve stays far below this row, where the loss then bends much more than the expected
    # information says. So even short steps land further from the minimum than they began.
    x[0], y[0] = 1.3, 100 * y[0]
    fit = bcv.gam("y ~ s(x, k=3)", {"x": x, "y": y}, "gamma")
    assert fit.converged
    # The intercept has no prior, so its score is zero at the minimum.
    assert_allclose(np.mean(y / fit.fittedvalues), 1, atol=1e-4)


def test_a_simultaneous_band_is_centred_on_a_prior_seven_times_as_vague():
    rng = np.random.default_rng(0)
    points = np.linspace(0, 1, 20)
    x = points.repeat(5)
    y = np.sin(6 * x) + rng.normal(0, 0.5, len(x))
    fit = bcv.gam("y ~ s(x)", {"x": x, "y": y})
    usual, loose = (
        fit.curves(at=points, band=band).estimate.to_numpy().repeat(5)
        for band in ("pointwise", "simultaneous")
    )
    usual, loose, y = (one - one.mean() for one in (usual, loose, y))
    # Under a prior covariance K, the curve is K times its residuals. Whatever K is, it is
    # symmetric, so these two products differ only by the factor between the priors.
    assert_allclose((y - usual) @ loose / ((y - loose) @ usual), 7, rtol=1e-3)


def test_ar1_intervals_allow_for_the_estimated_correlation():
    rng, count = np.random.default_rng(0), 60
    t = np.arange(count)
    lags = np.abs(t - t[:, None])
    x, noise = rng.normal(size=count), np.linalg.cholesky(0.7**lags) @ rng.normal(size=count)
    design, y = np.column_stack([np.ones(count), x]), 0.3 * x + noise
    fit = bcv.gam("y ~ x + ar1(t)", {"t": t, "x": x, "y": y})

    def restricted(correlation):
        """Return the negative log-likelihood, at its best scale, and the logs of the variances."""
        inverse = np.linalg.inv(correlation**lags)
        information = design.T @ inverse @ design
        residuals = y - design @ np.linalg.solve(information, design.T @ inverse @ y)
        scale = residuals @ inverse @ residuals / (count - 2)
        volume = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
        variances = scale * np.linalg.inv(information).diagonal()
        return np.array([((count - 2) * np.log(scale) + volume) / 2, *np.log(variances)])

    step, correlation = 1e-4, fit.random_correlations.item()
    below, here, above = (restricted(correlation + one) for one in (-step, 0, step))
    curvature, slopes = (below - 2 * here + above)[0] / step**2, (above - below)[1:] / (2 * step)
    # Satterthwaite's rule, with a part for the scale and a part for the correlation.
    dof = 2 / (2 / (count - 2) + slopes**2 / curvature)
    assert dof[0] < 10
    limits = fit.conf_int().to_numpy()
    halves = stats.t.ppf(0.975, dof) * np.exp(here[1:] / 2)
    assert_allclose((limits[:, 1] - limits[:, 0]) / 2, halves, rtol=0.01)


def test_a_cox_edf_counts_the_frailties():
    rng, count, sites = np.random.default_rng(0), 240, 12
    site = np.arange(count) % sites
    x = rng.normal(size=count) + rng.normal(size=sites)[site]
    time = rng.exponential(np.exp(-x / 2 - rng.normal(0, 0.7, sites)[site]))
    event = rng.random(count) < 0.8
    data = {"time": time, "event": event, "x": x, "site": site}
    fit = bcv.gam("Surv(time, event) ~ x + (1 | site)", data)
    design = np.column_stack([x, np.eye(sites)[site]])
    hazards = np.exp(design @ [fit.params["x"], *fit.random_effects.estimate])
    shares = (time >= time[event, None]) * hazards
    shares /= shares.sum(axis=1, keepdims=True)
    information = design.T @ (np.diag(shares.sum(axis=0)) - shares.T @ shares) @ design
    penalty = np.diag([0] + [1 / fit.variance_components.item()] * sites)
    edf = np.trace(np.linalg.solve(information + penalty, information))
    assert edf > sites / 2
    assert_allclose(fit.edf, edf, rtol=1e-3)
    assert_allclose(fit.aic, fit.deviance + 2 * edf, atol=0.02)


@pytest.fixture
def wide():
    """Ten rows for each slope, so that every row has leverage."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-1, 1, (150, 15))).add_prefix("x")
    formula = "y ~ " + " + ".join(data)
    return formula, data.assign(y=data.x0 + rng.normal(size=150) * np.exp(data.x1 / 3))


def test_hc3_on_a_dask_frame_is_statsmodels(wide):
    formula, data = wide
    fit, wanted = bcv.gam(formula, split(data), cov_type="HC3"), smf.ols(formula, data).fit()
    assert (wanted.HC3_se / wanted.HC0_se).min() > 1.1
    assert_allclose(fit.bse[wanted.params.index], wanted.HC3_se, rtol=1e-4)


def test_hc3_of_several_predictors_on_a_dask_frame_is_that_in_memory(wide):
    formula, data = wide
    data["y"] = np.random.default_rng(1).choice(["a", "b", "c"], len(data))
    fit = bcv.gam(formula, split(data), "multinomial", cov_type="HC3")
    wanted, plain = (bcv.gam(formula, data, "multinomial", cov_type=one) for one in ("HC3", "HC0"))
    assert (wanted.bse / plain.bse).min() > 1.1
    assert_allclose(fit.bse, wanted.bse, rtol=0.005)


def test_hc3_of_a_scale_model_on_a_dask_frame_takes_the_observed_information(wide):
    formula, data = wide
    fit = bcv.gam([formula, "scale ~ x1"], split(data), cov_type="HC3")
    wanted = bcv.gam([formula, "scale ~ x1"], data, cov_type="HC3")
    assert_allclose(fit.bse, wanted.bse, rtol=0.001)


def test_a_dask_fit_reaches_a_huge_count_that_its_sample_missed(monkeypatch):
    monkeypatch.setattr(strata, "SAMPLE_ROWS", 100)
    rng, count = np.random.default_rng(0), 4000
    data = pd.DataFrame({"g": np.tile(["a", "b"], count // 2), "x": rng.normal(size=count)})
    data["y"] = rng.poisson(1.0, count)
    # The sample keeps the largest count and all but surely misses the next, in the other group. A
    # whole step would then raise that group's log mean by hundreds, where about 6 is right.
    data.loc[:1, "y"] = [1_000_001, 1_000_000]
    data.loc[:1, "x"] = 0.0
    fit = bcv.gam("y ~ g + x", split(data), "poisson")
    wanted = smf.glm("y ~ g + x", data, family=sm.families.Poisson()).fit()
    assert fit.converged
    assert_allclose(fit.params[wanted.params.index], wanted.params, atol=1e-4)
