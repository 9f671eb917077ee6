"""Numba's cache and the threads of BLAS, which belong to the user's process as much as to a fit."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from numba.core import caching
from threadpoolctl import threadpool_info, threadpool_limits

from bregmancv.kernels.compiling import compiled
from bregmancv.threads import one_blas_thread


def add_one(values):
    values[0] += 1


def run_afresh():
    """Call the loop as a new process would. Return how often it ran, and was read from disk."""
    loop, values = compiled(add_one), np.zeros(1)
    loop(values)
    return values[0], sum(loop.dispatcher.stats.cache_hits.values())


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    yield tmp_path
    monkeypatch.undo()
    numba.core.config.reload_config()


def test_a_damaged_cache_costs_a_compilation_and_is_mended(cache):
    assert [run_afresh(), run_afresh()] == [(1, 0), (1, 1)]
    (index,) = cache.rglob("*.nbi")
    index.write_bytes(b"")
    assert [run_afresh(), run_afresh(), run_afresh()] == [(1, 0), (1, 0), (1, 1)]


# Permissions do not stop root, so numba's own writes are made to fail.
@pytest.mark.parametrize(
    ("owner", "method"), [("_CacheLocator", "ensure_cache_path"), ("IndexDataCacheFile", "save")]
)
def test_a_cache_that_cannot_be_written_costs_a_compilation(owner, method, cache, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(getattr(caching, owner), method, refuse)
    assert [run_afresh(), run_afresh()] == [(1, 0), (1, 0)]


def blas_threads():
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}


@pytest.fixture
def three_threads():
    with one_blas_thread():
        if not blas_threads():
            pytest.skip("threadpoolctl does not control this BLAS")
    with ThreadPoolExecutor(1) as pool:
        # A thread that has ended owns no limit.
        limit = pool.submit(threadpool_limits, 3, "blas").result()
    yield
    with limit:
        pass


@pytest.mark.usefixtures("three_threads")
def test_overlapping_searches_restore_the_threads():
    entered, first_left = threading.Event(), threading.Event()

    def second():
        with one_blas_thread():
            entered.set()
            first_left.wait(60)

    with ThreadPoolExecutor(1) as pool:
        with one_blas_thread():
            overlapping = pool.submit(second)
            entered.wait(60)
            during = blas_threads()
        first_left.set()
        overlapping.result()
    assert (during, blas_threads()) == ({1}, {3})


@pytest.mark.usefixtures("three_threads")
def test_after_a_search_any_thread_can_set_a_limit():
    def limited():
        with threadpool_limits(2, "blas"):
            return blas_threads()

    with one_blas_thread():
        pass
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {2}
