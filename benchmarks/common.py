"""What the benchmarks share: R's peers, workers, the command line and printing."""

import argparse
import inspect
import subprocess
import tempfile
import warnings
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


def _quietly(job: Callable[[str, int], Any], name: str, number: int) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*outside the fitted range", bcv.BregmanCVWarning)
        return job(name, number)


def in_parallel(job: Callable[[str, int], Any], name: str, samples: int) -> list[Any]:
    """Run a job on each numbered sample of a design, on every core."""
    return list(Parallel(-1)(delayed(_quietly)(job, name, number) for number in range(samples)))


def run_parts(*parts: Callable[..., None]) -> None:
    """Run the parts of a benchmark that the command line names, or all of them."""
    known = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(known)}; by default, all")
    parser.add_argument("--samples", type=int, help="per design, in the parts that simulate")
    given = parser.parse_args()
    if unknown := set(given.parts) - known.keys():
        parser.error(f"no part is called {', '.join(unknown)}; choose from {', '.join(known)}")
    for name in given.parts or known:
        part = known[name]
        print(f"\n{part.__doc__}\n", flush=True)
        sized = given.samples and "samples" in inspect.signature(part).parameters
        part(given.samples) if sized else part()


def geometric_mean(values: Iterable[float]) -> float:
    """Average ratios."""
    return float(np.exp(np.mean(np.log(list(values)))))


def print_row(*cells: object, header: bool = False) -> None:
    """Print a row of a Markdown table, at once."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|" + "---|" * len(cells))
