import os

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv

BANK = bcv.datasets.simulate_bank(80)
CONTROL = bcv.Control(resamples=22)


@pytest.fixture(scope="module")
def client():
    """Start a worker in its own process, so that all it needs must be sent to it."""
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        # Without a dashboard the scheduler still serves health pages, by default on port 8787.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


def search(criterion, **options):
    options |= {"bandwidth": [20, 40], "criterion": criterion, "seed": 1, "control": CONTROL}
    return bcv.smooth_glm("jobgrade4 ~ s(age)", BANK, "binomial", **options).cv_curve["score"]


def leave_one_out():
    fit = bcv.smooth_glm("workexp ~ s(age) + female", BANK[:30], bandwidth=20)
    return fit.prediction_error("loo").pointwise


@pytest.mark.parametrize(
    "work",
    [
        lambda: search("bootstrap"),
        lambda: search("perturbation", loss=bcv.Loss(lambda m: m - m**2, lambda m: 1 - 2 * m)),
        leave_one_out,
    ],
    ids=["bootstrap", "perturbation under an own loss", "loo"],
)
def test_the_cluster_does_the_work_and_gives_the_same_answer(client, work):
    def tasks_done():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    expected, before = work(), tasks_done()
    with joblib.parallel_config(backend="dask"):
        found = work()
    assert tasks_done() > before
    assert_allclose(found, expected, rtol=1e-12)


def test_a_result_travels_back_from_a_worker(client):
    arguments = ("workexp ~ s(age)", BANK)
    fit = client.submit(bcv.smooth_glm, *arguments).result()
    assert_allclose(fit.predict(BANK), bcv.smooth_glm(*arguments).fittedvalues)


@pytest.mark.parametrize("work", [lambda: search("bootstrap"), leave_one_out], ids=["draws", "loo"])
def test_a_backend_with_plain_pickles_gives_the_same_answer(work):
    expected = work()
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        assert_allclose(work(), expected, rtol=1e-12)


def test_a_worker_that_dies_in_a_pass_changes_nothing(client, tmp_path):
    import dask
    import dask.dataframe as dd

    def rows(number, log=None):
        if log is not None and number == 2:
            with log.open("a") as file:
                file.write(f"{os.getpid()}\n")
            # This partition's second reading is in the first pass of sums.
            if len(log.read_text().split()) == 2:
                os._exit(1)
        rng = np.random.default_rng(number)
        x = rng.random(15_000)
        return pd.DataFrame({"x": x, "y": rng.poisson(np.exp(np.sin(5 * x)))})

    def fit(log):
        frame = dd.from_map(rows, range(4), log=log, meta=rows(0)[:0])
        return bcv.gam("y ~ s(x)", frame, "poisson"), frame

    found, frame = fit(tmp_path / "readers")
    readers = (tmp_path / "readers").read_text().split()
    assert len(set(readers)) == 2 and str(os.getpid()) not in readers
    with dask.config.set(scheduler="synchronous"):
        wanted = fit(None)[0]
    assert found.nobs == 60_000
    assert_allclose(found.curves()[["estimate", "se"]], wanted.curves()[["estimate", "se"]], 1e-7)
    assert_allclose(found.predict(frame).partitions[0].compute(), wanted.predict(rows(0)), 1e-7)
