"""How long does the default call take, beside its peers on the same data in the same run?

Every time is the fastest of a few warm runs, from frame to result, with all cores on offer.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bregmancv as bcv

from .common import print_row, run_parts, run_r
from .designs import PAPER, Design, excess_deviance, respond, sample
from .tables import MODELS, real_table

SEED = 20264
POISSON, LOGISTIC = "poisson2", "varying_logistic2"


def fastest(job: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """Return the least time that a job takes once warm, and its result."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return min(times[1:]), result


def _ours(design: Design, frame: pd.DataFrame, **options: Any) -> tuple[float, Any]:
    return fastest(partial(bcv.smooth_glm, design.formula, frame, design.family, **options))


def _in_r(engine: str, design: Design, frame: pd.DataFrame) -> tuple[float, np.ndarray]:
    # mgcv's default basis, which is its quickest, is large enough for these curves.
    formula = design.mgcv_formula.replace(f", k={design.basis}", "")
    (found,) = run_r([frame], engine, design.family, formula, 5 if len(frame) < 10_000 else 2)
    return float(found["seconds"].iloc[0]), found["eta"].to_numpy()


def _pygam(design: Design, frame: pd.DataFrame) -> tuple[float, np.ndarray]:
    from pygam import LogisticGAM, PoissonGAM, s

    slopes = [f"x{j}" for j in range(1, len(design.curves))]
    columns, terms = frame[["u", *slopes]].to_numpy(), s(0)
    for place in range(len(slopes)):
        terms += s(0, by=place + 1)
    response = frame["y"].to_numpy()
    kind = PoissonGAM if design.family == "poisson" else LogisticGAM
    seconds, fit = fastest(lambda: kind(terms).gridsearch(columns, response, progress=False), 1)
    return seconds, fit.link.link(fit.predict_mu(columns), fit.distribution)


def _kernel_reg(design: Design, frame: pd.DataFrame) -> tuple[float, np.ndarray]:
    """Smooth the counts by least squares, as KernelReg has no families."""
    from statsmodels.nonparametric.kernel_regression import KernelReg

    seconds, means = fastest(lambda: KernelReg(frame["y"], frame["u"], "c").fit()[0], 1)
    return seconds, np.log(np.maximum(means, 1e-3))


PEERS = {
    "bam": partial(_in_r, "bam"),
    "gam": partial(_in_r, "gam"),
    "locfit": partial(_in_r, "locfit"),
    "pyGAM": _pygam,
    "KernelReg": _kernel_reg,
}
JOBS = (
    (POISSON, 1_000_000, "bam"),
    (LOGISTIC, 1_000_000, "bam"),
    (POISSON, 100_000, "locfit"),
    (LOGISTIC, 10_000, "gam"),
    (LOGISTIC, 400, "gam"),
    (POISSON, 10_000, "pyGAM"),
    (LOGISTIC, 10_000, "pyGAM"),
    (POISSON, 1_000, "KernelReg"),
)


def peers() -> None:
    """Time the default call beside each peer. Errors are excess deviances from the truth."""
    names = ("ours", "theirs", "theirs / ours", "our error", "their error")
    print_row("design", "rows", "peer", *names, header=True)
    for name, rows, peer in JOBS:
        if peer == "pyGAM" and importlib.util.find_spec("pygam") is None:
            print_row(name, f"{rows:,}", "pyGAM is not installed")
            continue
        design = PAPER[name]
        frame = sample(design, SEED, 0, rows)
        (ours, fit), (theirs, estimate) = _ours(design, frame), PEERS[peer](design, frame)
        estimates = (fit.linear_predictor, estimate)
        errors = [f"{excess_deviance(design.family, frame['eta'], e):.1f}" for e in estimates]
        print_row(name, f"{rows:,}", peer, *_times(ours, theirs), *errors)


def _times(ours: float, theirs: float) -> list[str]:
    return [f"{ours:.2f} s", f"{theirs:.2f} s", f"{theirs / ours:.3g}"]


def models() -> None:
    """Time real tables, and three smooth terms on 100,000 simulated rows."""
    print_row("job", "peer", "ours", "theirs", "theirs / ours", header=True)
    jobs = {name: (m.formula, m.mgcv_formula, m.family) for name, m in MODELS.items()}
    one_term = "cnt ~ s(hr, k=24) + s(hr, by=workingday, k=24)"
    real = [
        ("car_claims", *jobs["car_claims"]),
        ("bike_hour", "cnt ~ vc(hr, workingday)", one_term, "quasipoisson"),
        ("bike_hour", *jobs["bike_hour"]),
        ("chicago", *jobs["chicago"]),
    ]
    for name, formula, their_formula, family in real:
        frame = real_table(name)
        ours = fastest(partial(bcv.smooth_glm, formula, frame, family), 3)[0]
        theirs = run_r([frame], "bam", family, their_formula, 3)[0]["seconds"].iloc[0]
        print_row(f"{name}: `{formula}`", "bam", *_times(ours, theirs))
    generator, formula = np.random.default_rng(SEED), "y ~ s(a) + s(b) + s(c)"
    frame = pd.DataFrame(generator.uniform(size=(100_000, 3)), columns=list("abc"))
    frame["eta"] = np.sin(6 * frame["a"]) + np.exp(-3 * frame["b"]) + np.tanh(4 * frame["c"] - 2)
    for family in ("gaussian", "poisson"):
        frame = respond(frame, family, generator)
        ours = fastest(partial(bcv.smooth_glm, formula, frame, family), 1)[0]
        for engine in ("gam", "bam"):
            theirs = run_r([frame], engine, family, formula)[0]["seconds"].iloc[0]
            print_row(f"{family}: `{formula}`", engine, *_times(ours, theirs))


def presets() -> None:
    """Time the accurate preset beside the default call, on 400 rows."""
    print_row("design", "default", "accurate", "accurate / default", header=True)
    for name, design in PAPER.items():
        frame = sample(design, SEED, 0)
        print_row(
            name, *_times(*(_ours(design, frame, preset=p)[0] for p in ("classic", "accurate")))
        )


def scaling() -> None:
    """Time ever more rows, and trace the peak of memory as a multiple of the columns used."""
    import tracemalloc

    names = ("fit", "over a tenth of the rows", "peak memory", "simultaneous band", "tests")
    print_row("design", "rows", *names, header=True)
    for name in (POISSON, LOGISTIC):
        design, before = PAPER[name], np.nan
        for rows in (10**4, 10**5, 10**6, 10**7):
            frame = sample(design, SEED, 0, rows).drop(columns="eta")
            job = partial(bcv.smooth_glm, design.formula, frame, design.family)
            seconds = fastest(job, 1 if rows == 10**7 else 3)[0]
            tracemalloc.start()
            fit = job()
            peak = tracemalloc.get_traced_memory()[1] / frame.memory_usage(index=False).sum()
            tracemalloc.stop()
            later = [partial(fit.curves, band="simultaneous"), fit.test_terms] * (rows < 10**7)
            growth = f"{seconds / before:.1f}" if rows > 10**4 else ""
            extra = [f"{_once(step):.2f} s" for step in later] or ["", ""]
            print_row(name, f"{rows:,}", f"{seconds:.2f} s", growth, f"{peak:.1f}", *extra)
            before = seconds


def _once(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


_FIRST_CALLS = """
import time, bregmancv as bcv
frame = bcv.datasets.simulate("varying_logistic2", 250_000, 0)
for rows in (frame[:400], frame, frame):
    start = time.perf_counter()
    bcv.smooth_glm("y ~ vc(u, x1 + x2)", rows, "binomial")
    print(time.perf_counter() - start)
"""


def compiling() -> None:
    """Measure what the first large fit of a process costs beyond the second."""
    print_row("numba's cache", "extra time", header=True)
    with tempfile.TemporaryDirectory() as cache:
        for label in ("empty", "filled"):
            command, variables = [sys.executable, "-c", _FIRST_CALLS], {"NUMBA_CACHE_DIR": cache}
            printed = subprocess.check_output(command, env=os.environ | variables)
            _, first, second = map(float, printed.split())
            print_row(label, f"{first - second:.1f} s")


if __name__ == "__main__":
    run_parts(peers, models, presets, scaling, compiling)
