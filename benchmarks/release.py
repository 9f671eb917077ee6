"""Is any kind of model slower than in another checkout, such as the last release?

    python -m benchmarks.release ../older --rows 2000 100000

Each checkout has a process of its own, and they take turns on the same simulated data. A time is
the least of several, for a fit with its summary and its predictions' limits. A model that
either checkout refuses is left out.
"""

import argparse
import re
import subprocess
import sys
import time
import warnings
from functools import cache
from math import isnan
from pathlib import Path

from bregmancv import BregmanCVError

from .answers import MODELS, fit_model, simulate
from .common import geometric_mean, print_row

HERE = Path(__file__).resolve().parents[1]
# The package comes from the working directory, and these scripts from here.
WORKER = (
    f"import sys, bregmancv; sys.path.insert(0, {str(HERE)!r}); "
    "import benchmarks.release as release; release.serve()"
)


def serve() -> None:
    """Read a model's name and a number of rows, and write the seconds that they take."""
    warnings.simplefilter("ignore")
    table = cache(simulate)
    for name, rows in map(str.split, sys.stdin):
        data, start = table(int(rows)), time.perf_counter()
        try:
            fit = fit_model(name, data)
        except (BregmanCVError, AttributeError, TypeError):
            # An older checkout may also lack a name or an argument.
            print("nan", flush=True)
            continue
        fit.summary()
        fit.predict_frame(data[:1000])
        print(time.perf_counter() - start, flush=True)


def _seconds(worker: subprocess.Popen, name: str, rows: int) -> float:
    print(name, rows, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--rows", type=int, nargs="+", default=[2000, 40_000])
    parser.add_argument("--models", default="", help="a regular expression")
    parser.add_argument("--seconds", type=float, default=2.0, help="to spend on each comparison")
    asked = parser.parse_args()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command, ratios = [sys.executable, "-c", WORKER], []
    print_row("model", "rows", "seconds", "over the other's", header=True)
    with (
        subprocess.Popen(command, cwd=HERE, **pipes) as ours,
        subprocess.Popen(command, cwd=asked.checkout, **pipes) as theirs,
    ):
        for name in filter(re.compile(asked.models).search, MODELS):
            for rows in asked.rows:
                turns: list[list[float]] = []
                while len(turns) < 2 or sum(map(sum, turns[1:])) < asked.seconds:
                    turns.append([_seconds(worker, name, rows) for worker in (ours, theirs)])
                now, before = map(min, zip(*turns, strict=True))
                if not isnan(now / before):
                    ratios.append(now / before)
                    print_row(name, f"{rows:,}", f"{now:.3g}", f"{ratios[-1]:.2f}")
    print_row("geometric mean", "", "", f"{geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
