"""`gam` on a Dask frame, from simulated Parquet files that are written and then removed."""

import os
import pickle
import re
import shutil
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from resource import RUSAGE_SELF, getrusage
from typing import Any
from unittest import mock

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import bregmancv as bcv
from bregmancv.partitions import passes

from .common import print_row, run_parts, timed
from .peers import Job, mgcv, time_r

FORMULA = "y ~ s(x0) + s(x1) + s(x2) + s(x3) + group"
# bam's default basis of 10 cannot follow these curves.
IN_R = "y ~ s(x0, k=20) + s(x1, k=20) + s(x2, k=20) + s(x3, k=20) + group"
FILE_ROWS, BYTES_PER_ROW = 1_250_000, 40
LEVELS = list("abcde")


def simulate(rows: int, seed: int) -> pd.DataFrame:
    """Draw counts from Gu and Wahba's four curves, and a factor."""
    rng = np.random.default_rng(seed)
    x, group = rng.random((4, rows)), rng.integers(len(LEVELS), size=rows)
    peaks = 0.2 * x[2] ** 11 * (10 * (1 - x[2])) ** 6 + 10 * (10 * x[2]) ** 3 * (1 - x[2]) ** 10
    predictor = (2 * np.sin(np.pi * x[0]) + np.exp(2 * x[1]) + peaks) / 7 + 0.1 * group - 1
    frame = pd.DataFrame({f"x{number}": column for number, column in enumerate(x)})
    frame["group"] = pd.Categorical.from_codes(group, LEVELS)
    return frame.assign(y=rng.poisson(np.exp(predictor)).astype(np.int32))


@contextmanager
def written(rows: int, file_rows: int = FILE_ROWS) -> Iterator[list[str]]:
    """Write at least four files, and remove them afterwards."""
    count = max(-(-rows // file_rows), 4)
    with tempfile.TemporaryDirectory() as folder:
        if shutil.disk_usage(folder).free < 2 * BYTES_PER_ROW * rows:
            raise SystemExit(f"{folder} has too little room for {rows:,} rows; set TMPDIR")
        paths = [str(Path(folder, f"{number:05}.parquet")) for number in range(count)]

        def write(number: int) -> None:
            frame = simulate(rows // count + (number < rows % count), number)
            frame.to_parquet(paths[number], index=False, use_dictionary=["group", "y"])

        dask.compute(*map(dask.delayed(write), range(count)), scheduler="threads")
        yield paths


def fit_files(paths: list[str]) -> bcv.SmoothGLMResult:
    """Fit the model, from the names of the files."""
    return bcv.gam(FORMULA, dd.read_parquet(paths), "poisson")


def passes_of(fit: bcv.SmoothGLMResult) -> int:
    """Read the number of passes from the summary."""
    return int(re.findall(r"(\d+)\s+passes", str(fit.summary()))[0])


def beside(rows: int = 5_000_000, samples: int = 2) -> None:
    """Beside the fit in memory and `bam`, on the default scheduler. Ours include reading."""
    with written(rows) as paths:
        seconds, ours = timed(lambda: fit_files(paths), samples)
        frame = pd.read_parquet(paths)
    in_memory, whole = timed(lambda: bcv.gam(FORMULA, frame, "poisson"), samples)
    new = simulate(10_000, 2**31)
    found, wanted = (fit.predict_frame(new, type="link") for fit in (ours, whole))
    apart = np.abs(found["estimate"] - wanted["estimate"]) / wanted["se"]
    print_row(
        "rows",
        "passes",
        "time",
        "times that in memory",
        "predictions apart, in standard errors: root mean square",
        "largest",
        header=True,
    )
    gaps = f"{np.sqrt(np.mean(apart**2)):.3f}", f"{apart.max():.3f}"
    print_row(f"{rows:,}", passes_of(ours), f"{seconds:.3g} s", f"{seconds / in_memory:.2f}", *gaps)
    print()
    calls = {"k = 10": FORMULA, "k = 20": IN_R}
    peers = time_r([Job(mgcv("bam", call, "poisson"), frame) for call in calls.values()], 1)
    print_row("fit", "rows a second", "times as many as bam", header=True)
    print_row("gam, from Parquet", f"{rows / seconds:,.0f}", "")
    for name, peer in zip(calls, peers, strict=True):
        theirs = peer["seconds"][0]
        print_row(f"bam in memory, {name}", f"{rows / theirs:,.0f}", f"{theirs / seconds:.2f}")


@contextmanager
def two_workers() -> Iterator[Client]:
    """Start two workers of one thread and 2 GB, on loopback and with no dashboard."""
    # As the manual advises. Dask's own setting has each temporary array mapped afresh.
    with dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}):
        cluster = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="2GB",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
    with cluster, Client(cluster) as client:
        yield client


def _usage(client: Client) -> pd.DataFrame:
    """Return each worker's CPU seconds and peak memory in GB, by its process."""

    def own() -> tuple[int, float, float]:
        return os.getpid(), time.process_time(), getrusage(RUSAGE_SELF).ru_maxrss / 1e6

    return pd.DataFrame(client.run(own).values(), columns=["pid", "cpu", "peak"]).set_index("pid")


def scaling(rows: int = 100_000_000) -> None:
    """A tenth of the rows and then all, on two workers that are capped at 2 GB each."""
    names = "time", "times the first", "workers' CPU", "a worker's peak", "workers lost"
    print_row("rows", "passes", *names, header=True)
    with written(rows) as paths, two_workers() as client:
        # Each worker imports the package, and loads its compiled loops.
        fit_files(paths[:4])
        first = None
        for some in (paths[: max(len(paths) // 10, 1)], paths):
            before = _usage(client)
            seconds, fit = timed(partial(fit_files, some))
            after, first = _usage(client), first or seconds
            cpu, lost = (after.cpu - before.cpu).sum(), len(before.index.difference(after.index))
            times = f"{seconds:.3g} s", f"{seconds / first:.1f}", f"{cpu:.3g} s"
            print_row(f"{fit.nobs:,}", passes_of(fit), *times, f"{after.peak.max():.2f} GB", lost)


def _returned(paths: list[str]) -> tuple[int, int]:
    """Return the bytes that the last partition gives: in the first pass, and at most in others."""
    sizes: dict[str, int] = {}

    def measured(*arguments: Any, run: Callable[..., Any] = passes._on_partition) -> Any:
        kind = type(found := run(*arguments)).__name__
        if arguments[1] == len(paths) - 1:
            sizes[kind] = max(sizes.get(kind, 0), len(pickle.dumps(found)))
        return found

    with mock.patch.object(passes, "_on_partition", measured):
        fit_files(paths)
    return sizes["Draw"], sizes["Sums"]


def memory(rows: int = 10_000_000) -> None:
    """The client's peak allocation beside two workers, and what a partition returns."""
    print_row("rows", "in a partition", "client", "first pass", "each other pass", header=True)
    for count, file_rows in ((rows // 4, rows // 40), (rows, rows // 10)):
        with written(count, file_rows) as paths:
            returned = _returned(paths)
            with two_workers():
                tracemalloc.start()
                fit_files(paths)
                peak = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
        sizes = (f"{size / 1e6:.2f} MB" for size in (peak, *returned))
        print_row(f"{count:,}", f"{count // len(paths):,}", *sizes)


if __name__ == "__main__":
    run_parts(beside, scaling, memory)
