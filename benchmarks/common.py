"""What the benchmarks share: R's peers, real tables, workers and printing."""

import os
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bregmancv as bcv


def run_r(
    frames: list[pd.DataFrame], engine: str, family: str, formula: str, repeats: int = 1
) -> list[pd.DataFrame]:
    """Fit "gam", "bam" or "locfit" to each frame. Returns each one's ``eta`` and ``seconds``."""
    stacked = pd.concat([frame.assign(sample=number) for number, frame in enumerate(frames)])
    if "held_out" not in stacked:
        stacked["held_out"] = 0
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.csv"), Path(folder, "out.csv")
        stacked.to_csv(source, index=False)
        script = Path(__file__).with_name("peers.R")
        arguments = [script, source, target, engine, family, formula, str(repeats)]
        subprocess.run(["Rscript", *arguments], check=True)
        found = pd.read_csv(target)
    edges = np.cumsum([0, *map(len, frames)])
    return [found.iloc[edges[number] : edges[number + 1]] for number in range(len(frames))]


def real_table(name: str) -> pd.DataFrame:
    """Read a real table from the folder that $BREGMANCV_DATA names."""
    if "BREGMANCV_DATA" not in os.environ:
        raise SystemExit("Set BREGMANCV_DATA to the folder of real tables; see data/README.md.")
    path = Path(os.environ["BREGMANCV_DATA"], f"{name}.csv")
    return bcv.datasets.load_bank(path) if name == "bank" else pd.read_csv(path)


def in_parallel(job: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]) -> list[Any]:
    """Run a job on every core, or on as many as $BENCHMARK_JOBS says."""
    workers = int(os.environ.get("BENCHMARK_JOBS", -1))
    return list(Parallel(workers)(delayed(job)(*each) for each in arguments))


def geometric_mean(values: Iterable[float]) -> float:
    """Average ratios."""
    return float(np.exp(np.mean(np.log(list(values)))))


def print_row(*cells: object, header: bool = False) -> None:
    """Print a row of a Markdown table, at once."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|" + "---|" * len(cells))
