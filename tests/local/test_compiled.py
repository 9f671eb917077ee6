"""The compiled primitive gives NumPy's answers, wherever it is run."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from joblib import Parallel, delayed
from numpy.testing import assert_allclose, assert_array_equal

import bregmancv as bcv
from bregmancv.families import resolve_family
from bregmancv.kernels.kernels import KERNELS
from bregmancv.local import sums
from bregmancv.local.sums import compiled_moments
from bregmancv.local.windows import with_scales
from bregmancv.model.layout import Rows


def request(family, kernel, degree, **options):
    random = np.random.default_rng(degree)
    index, centres = np.sort(random.uniform(size=1500)), np.linspace(0, 1, 7)
    columns = np.vstack([np.ones(1500), random.normal(size=(2, 1500))])
    weights, offset = random.uniform(0.5, 2, 1500), random.normal(size=1500)
    rows = Rows(index, columns, random.integers(0, 2, 1500) * 1.0, weights, offset)
    windows = with_scales(index, centres, np.full(7, 0.3), np.zeros(7, bool), KERNELS[kernel])
    bounds = windows.bounds(index, KERNELS[kernel])
    model = family and resolve_family(family, None)
    sweep = sums.Sweep(rows, windows, KERNELS[kernel], degree, model, *bounds, 2, **options)
    return sweep, 0.3 * random.normal(size=(7, degree + 1, 3))


def assert_same_sums(sweep, coefficients):
    found = compiled_moments(sweep, coefficients), sums.numpy_moments(sweep, coefficients)
    for compiled, plain in zip(*found, strict=True):
        assert_allclose(compiled, plain, rtol=1e-9, atol=1e-10 * np.abs(plain).max())


# The kernel's weights are found apart from the family's derivatives, so they need not be crossed.
@pytest.mark.parametrize(
    ("family", "kernel", "degree"),
    [
        *((None, kernel, 1) for kernel in KERNELS),
        *product(["gaussian", "poisson", "binomial"], ["epanechnikov"], [0, 1, 2, 4]),
    ],
)
def test_the_two_forms_agree(family, kernel, degree):
    assert_same_sums(*request(family, kernel, degree))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize(
    "options",
    [
        {"pseudo": np.linspace(0, 0.1, 7)},
        {"squared_kernel": True},
        {"extra": np.cos(np.arange(3000.0)).reshape(2, -1)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_two_forms_agree_on_every_option(family, options):
    assert_same_sums(*request(family, "epanechnikov", 1, **options))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_two_forms_agree_on_extreme_predictors(family):
    sweep, coefficients = request(family, "epanechnikov", 1)
    assert_same_sums(replace(sweep, rows=replace(sweep.rows, offset=None)), 40 * coefficients)


def test_whole_fits_agree(monkeypatch):
    data = bcv.datasets.simulate("varying_logistic2", 3000, 0)
    plain = bcv.smooth_glm("y ~ vc(u, x1) + x2", data, "binomial")
    monkeypatch.setattr(sums, "COMPILED_ROWS", 0)
    compiled = bcv.smooth_glm("y ~ vc(u, x1) + x2", data, "binomial")
    assert compiled.bandwidth == plain.bandwidth
    assert_allclose(compiled.predict_frame(), plain.predict_frame(), rtol=1e-7)


def large_fit(threads):
    data = bcv.datasets.simulate("varying_logistic1", sums.COMPILED_ROWS, 0)
    control = bcv.Control(n_jobs=threads)
    fit = bcv.smooth_glm("y ~ vc(u, x1)", data, "binomial", bandwidth=0.1, control=control)
    assert "numba" in sys.modules
    return fit.linear_predictor.to_numpy()


def test_threads_and_worker_processes_change_nothing():
    expected = large_fit(1)
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(large_fit, [1, 2, 3]):
            assert_array_equal(found, expected)
    for found in Parallel(2)(delayed(large_fit)(None) for _ in range(2)):
        assert_allclose(found, expected, atol=1e-9)


def run(program, **variables):
    command = [sys.executable, "-c", "import sys, bregmancv as bcv\n" + program]
    return subprocess.check_output(command, env=os.environ | variables, text=True).split()


def test_small_jobs_never_import_numba():
    program = """
data = bcv.datasets.simulate("varying_logistic1", 5000, 0)
bcv.smooth_glm("y ~ vc(u, x1)", data, "binomial").curves()
print("numba" in sys.modules)"""
    assert run(program) == ["False"]
