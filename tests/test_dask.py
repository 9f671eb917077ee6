import os
import pickle
import time

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv
from bregmancv.partitions import passes

BANK = bcv.datasets.simulate_bank(80)
CONTROL = bcv.Control(resamples=22)


@pytest.fixture(scope="module")
def client():
    """Start two workers in their own processes, so that all they need must be sent to them."""
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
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


def simulate(count=900):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 3, count), "id": rng.integers(30, size=count)})
    mean = np.exp(np.sin(data.x))
    data["size"], data["share"] = rng.gamma(4, mean), rng.beta(4 * mean, 6)
    data["count"] = rng.poisson(rng.gamma(2, mean)) * (rng.random(count) < 0.8)
    data["grade"] = np.digitize(np.log(mean) + rng.logistic(size=count), [0, 1.5])
    return data.assign(yes=1 * (data.grade > 0), y=np.log(mean) + rng.standard_t(4, count))


DATA = simulate()


def split(data):
    return pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ s(x)", "gaussian", {"groups": "id"}),
        ("yes ~ x", "binomial", {"link": "cloglog"}),
        ("count ~ x", "negative_binomial", {}),
        ("count ~ x", "tweedie", {}),
        ("size ~ x", "inverse_gaussian", {"link": "log"}),
        (["y ~ s(x)", "scale ~ x"], "student_t", {}),
        (["size ~ x", "scale ~ x"], "gaussian", {"link": "log"}),
        (["size ~ x + offset(log(1 + x))", "scale ~ x"], "gamma", {}),
        (["count ~ x", "zero ~ 1"], "poisson", {}),
        (["count ~ x", "scale ~ 1"], "negative_binomial", {}),
        ("share ~ x", "beta", {"link": "probit"}),
        ("size ~ x", "box_cox", {}),
        ("grade ~ x", "ordinal", {"link": "probit", "groups": "id"}),
        ("grade ~ x", "multinomial", {}),
    ],
)
def test_every_family_fits_and_predicts_on_the_workers(client, formula, family, options):
    fit, whole = (bcv.gam(formula, data, family, **options) for data in (split(DATA), DATA))
    found, wanted = fit.predict_frame(split(DATA[:40])).compute(), whole.predict_frame(DATA[:40])
    assert (abs(found.estimate.to_numpy() - wanted.estimate) / wanted.se).max() < 0.05
    assert_allclose(found.se, wanted.se, rtol=0.02)
    assert_allclose(fit.aic, whole.aic, atol=0.5)
    assert_allclose(fit.null_deviance, whole.null_deviance, rtol=1e-3)


def test_a_job_can_be_sent_on_by_a_worker_that_has_run_it(monkeypatch):
    run = passes._on_partition

    def sent_on(job, *partition):
        run(job, *partition)
        return run(pickle.loads(pickle.dumps(job)), *partition)

    monkeypatch.setattr(passes, "_on_partition", sent_on)
    with pytest.importorskip("dask").config.set(scheduler="synchronous"):
        fit = bcv.gam("share ~ x", split(DATA), "beta", link="probit")
    assert_allclose(fit.params, bcv.gam("share ~ x", DATA, "beta", link="probit").params, atol=1e-3)


def test_fits_made_in_memory_predict_on_the_workers_with_their_own_functions(client):
    def halved(values):
        return values / 2

    for formula, options in (
        ("Surv(size, yes) ~ s(x)", {"type": "survival", "times": [4, 8]}),
        ("y ~ halved(x)", {}),
    ):
        fit = bcv.gam(formula, DATA)
        found = fit.predict_frame(split(DATA[:40]), **options).compute()
        assert_allclose(found.se, fit.predict_frame(DATA[:40], **options).se)
        assert_allclose(fit.predict(split(DATA), **options).compute(), fit.predict(DATA, **options))


@pytest.mark.parametrize("verb", ["predict", "predict_frame"])
def test_the_warnings_of_a_lazy_prediction_reach_the_client(client, verb):
    lazy = getattr(bcv.gam("y ~ s(x)", DATA), verb)(split(pd.DataFrame({"x": [1, 2, 4, 5]})))
    with pytest.warns(bcv.BregmanCVWarning, match="2 of the values of 'x' lie outside") as heard:
        lazy.compute()
        # They travel apart from the result.
        deadline = time.monotonic() + 10
        while not heard and time.monotonic() < deadline:
            time.sleep(0.01)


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
    assert readers[1] not in readers[2:] and len(readers) > 3
    assert str(os.getpid()) not in readers
    with dask.config.set(scheduler="synchronous"):
        wanted = fit(None)[0]
    assert found.nobs == 60_000
    assert_allclose(found.curves()[["estimate", "se"]], wanted.curves()[["estimate", "se"]], 1e-7)
    assert_allclose(found.predict(frame).partitions[0].compute(), wanted.predict(rows(0)), 1e-7)
