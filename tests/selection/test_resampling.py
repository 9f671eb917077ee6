"""The two covariance penalties."""

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose

import bregmancv as bcv

every_method = pytest.mark.parametrize("method", ["bootstrap", "perturbation"])


def sample():
    return bcv.datasets.simulate("varying_poisson1", 80, seed=0).round({"u": 1})


@every_method
@pytest.mark.parametrize("formula", ["y ~ s(u)", "y ~ s(u) + x1"])
def test_a_gaussian_penalty_is_twice_the_scale_times_the_edf(method, formula):
    fit = bcv.smooth_glm(formula, sample(), bandwidth=0.25, control=bcv.Control(resamples=200))
    # Each draw gives a quadratic form, whose variance is at most twice its mean.
    error = np.sqrt(2 / fit.edf / 200)
    expected = 2 * fit.scale * fit.edf
    assert fit.prediction_error(method).penalty == pytest.approx(expected, rel=3 * error)


def penalties(method, data=None, bandwidth=(0.3, 0.6), seed=1, n_jobs=None):
    fit = bcv.smooth_glm(
        "y ~ s(u)",
        sample() if data is None else data,
        "poisson",
        bandwidth=bandwidth,
        criterion=method,
        seed=seed,
        control=bcv.Control(resamples=22, n_jobs=n_jobs),
    )
    return fit.cv_curve["penalty"].tolist()


@every_method
def test_draws_follow_the_seed_alone(method):
    expected = penalties(method)
    with parallel_config(backend="threading"):
        assert penalties(method, n_jobs=2) == expected
    assert_allclose(penalties(method, sample()[::-1]), expected, rtol=1e-6)
    assert penalties(method, seed=2) != expected


def test_worker_processes_give_the_same_answer():
    assert penalties("bootstrap", n_jobs=2) == penalties("bootstrap")


@every_method
def test_every_bandwidth_sees_the_same_draws(method):
    one, twin = penalties(method, bandwidth=[0.35, 0.350001])
    assert one == pytest.approx(twin, rel=1e-4)
