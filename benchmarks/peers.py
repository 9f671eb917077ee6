"""Fits in R. Results that are not timings are kept in ``$BREGMANCV_CACHE``, or else in output/.

A result is filed under its call and data. After upgrading R's packages, empty that folder.
"""

import hashlib
import json
import os
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .common import workers

# The least time in ``seconds``; ``eta`` at the rows; ``new`` and ``se`` at the new rows; each
# smooth's ``edf`` and ``size``; and, end to end, its ``curves`` and ``curves_se`` on the grid.
# A negative binomial fit has its ``theta``. A call that failed inside ``try`` has only its time.
Peer = dict[str, np.ndarray]

# bam's approximation is close past this many rows, where gam is too slow to repeat.
BAM_ROWS = 3000


@dataclass(frozen=True)
class Job:
    """An R call that fits the frame ``rows``, and where else to evaluate that fit."""

    call: str
    rows: pd.DataFrame
    new: pd.DataFrame | None = None
    grid: pd.DataFrame | None = None


def mgcv(engine: str, formula: str, family: str, extra: str = "") -> str:
    """Write a call of "gam" with REML or of "bam" on two threads. "either" goes by the rows."""
    if engine == "either":
        small, large = (mgcv(one, formula, family, extra) for one in ("gam", "bam"))
        return f"if (nrow(rows) <= {BAM_ROWS}) {small} else {large}"
    options = "method='REML'" if engine == "gam" else "discrete=TRUE, nthreads=threads"
    return f"{engine}({formula}, family={family}, data=rows, {options}{extra})"


def time_r(jobs: Sequence[Job], samples: int) -> list[Peer]:
    """Time each job `samples` times, all in one R process."""
    with tempfile.TemporaryDirectory() as folder:
        targets = [Path(folder, str(number)) for number in range(len(jobs))]
        _run(list(zip(jobs, targets, strict=True)), samples, threads=2)
        return [_read(target) for target in targets]


def cache_folder() -> Path:
    """Return the folder that keeps R's results."""
    cache = Path(os.environ.get("BREGMANCV_CACHE") or Path(__file__).parents[1] / "output")
    cache.mkdir(parents=True, exist_ok=True)
    return cache


def fit_r(jobs: Sequence[Job]) -> list[Peer]:
    """Return each job's results, fitting those that are not in the cache."""
    cache = cache_folder()
    targets = [cache / f"{_key(job)}.peer" for job in jobs]
    missing = [pair for pair in zip(jobs, targets, strict=True) if not pair[1].exists()]
    if count := min(workers(), len(missing)):
        with ThreadPoolExecutor(count) as pool:
            list(pool.map(_run, (missing[first::count] for first in range(count))))
    return [_read(target) for target in targets]


def _frames(job: Job) -> dict[str, pd.DataFrame]:
    return {name: frame for name, frame in vars(job).items() if isinstance(frame, pd.DataFrame)}


def _key(job: Job) -> str:
    digest = hashlib.sha256(job.call.encode())
    for name, frame in _frames(job).items():
        digest.update(f"{name}{list(frame)}".encode())
        digest.update(pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes())
    return digest.hexdigest()[:32]


def _write(frame: pd.DataFrame, path: Path) -> dict[str, Any]:
    """Write the columns as doubles, and a factor as its codes."""
    levels = {}
    with path.open("wb") as file:
        for name, column in frame.items():
            if not pd.api.types.is_numeric_dtype(column):
                factor = column.astype("category").cat
                column, levels[name] = factor.codes + 1, list(map(str, factor.categories))
            column.to_numpy(float).tofile(file)
    return {"path": str(path), "length": len(frame), "names": list(frame), "levels": levels}


def _run(jobs: list[tuple[Job, Path]], samples: int = 1, threads: int = 1) -> None:
    with tempfile.TemporaryDirectory() as folder:
        listed = []
        for number, (job, target) in enumerate(jobs):
            frames = _frames(job).items()
            files = {name: _write(frame, Path(folder, f"{name}{number}")) for name, frame in frames}
            listed.append({"call": job.call, "target": str(target), "frames": files})
        plan = Path(folder, "plan.json")
        plan.write_text(json.dumps({"jobs": listed, "samples": samples, "threads": threads}))
        subprocess.run(["Rscript", Path(__file__).with_name("peers.R"), plan], check=True)


def _read(path: Path) -> Peer:
    found = {}
    with path.open("rb") as file:
        for name, length in json.loads(file.readline()).items():
            found[name] = np.frombuffer(file.read(8 * length))
    return found
