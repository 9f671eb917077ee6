"""Time our fit, mgcv, gamrs and superglm on the same frames, and print the table."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .common import print_row, timed_fit
from .noises import Noise
from .peers import Job, mgcv, time_r
from .python_peers import PACKAGES, fitters, read_task, time_peer

# A peer's basis is this much larger than our edf, and at least mgcv's default.
ROOM = 1.25
# A peer is about as accurate up to this multiple of our error, or of the best peer's if larger.
ABOUT = 1.5
# A Python peer is stopped at this multiple of mgcv's time, but never before so many seconds.
PATIENCE, LEAST_WAIT = 1.5, 5.0
# superglm's default.
BINS = 256
WARM_ROWS = pd.DataFrame({"u": np.arange(50.0), "y": np.sin(np.arange(50.0) ** 2)})


@dataclass(frozen=True)
class Race:
    """A model in both dialects.

    In mgcv's, ``{k}`` stands for the size of a curve's basis, and ``{side}`` for that of each
    side of a tensor product.
    """

    name: str
    formula: str
    mgcv_formula: str
    noise: Noise
    frame: pd.DataFrame
    # Degrees of freedom that the smooths do not share.
    constants: int = 1
    # Further arguments of mgcv's call, after a comma.
    extra: str = ""
    # Bins for each index of a discretised peer, where its default would blur the curve.
    bins: int | None = None

    def basis(self, edf: float) -> dict[str, int]:
        """Size mgcv's basis for this edf."""
        each = ROOM * max(edf - self.constants, 0) / max(self.mgcv_formula.count("{"), 1) + 1
        least = 30 if "s(a, b" in self.mgcv_formula else 10
        sizes = {"k": max(least, math.ceil(each)), "side": max(5, math.ceil(each**0.5))}
        return {name: size for name, size in sizes.items() if f"{{{name}}}" in self.mgcv_formula}

    def error(self, estimate: np.ndarray) -> float:
        """Return the excess deviance, or for a real table the deviance."""
        if "eta" in self.frame:
            return self.noise.excess(self.frame["eta"], estimate)
        return float(self.noise.deviances(self.frame[self.formula.split()[0]], estimate).sum())


@dataclass(frozen=True)
class Run:
    """One way of fitting: a package and its mode. One that did not finish has a `note`."""

    name: str
    seconds: float = math.inf
    error: float = math.inf
    note: str = ""

    def __str__(self) -> str:
        mode = "".join(f"{word}: " for word in self.name.split()[1:])
        return mode + (self.note or f"{self.seconds:.3g} s ({self.error:.1f})")


def _mgcv_runs(race: Race, formula: str, many_rows: bool, samples: int) -> list[Run]:
    engines = ["bam"] if many_rows else ["gam", "bam"]
    calls = [mgcv(engine, formula, race.noise.in_r, race.extra) for engine in engines]
    if race.bins:
        calls = [call.replace("discrete=TRUE", f"discrete={race.bins}") for call in calls]
    # A small fit first, so that loading mgcv's code is not part of its time.
    warm = Job(mgcv("bam", "y ~ s(u)", "gaussian()"), WARM_ROWS)
    peers = time_r([warm, *(Job(call, race.frame) for call in calls)], samples)[1:]
    return [
        Run(f"mgcv {engine}", peer["seconds"][0], race.error(peer["eta"]))
        for engine, peer in zip(engines, peers, strict=True)
    ]


def _python_runs(
    race: Race, formula: str, many_rows: bool, samples: int, limit: float
) -> list[Run]:
    task, runs = read_task(formula, race.noise.family, race.frame, race.bins or BINS), []
    for name, fitter in fitters(task, many_rows).items() if task else ():
        try:
            found = time_peer(fitter, task, samples, limit)
        except Exception as error:
            runs.append(Run(name, note=f"{type(error).__name__}: {str(error)[:40]}"))
            continue
        stopped = Run(name, note=f"over {limit:.0f} s")
        runs.append(Run(name, found[0], race.error(found[1])) if found else stopped)
    return runs


def run_races(races: list[Race], engine: str, samples: int, method: str = "gam") -> None:
    """Run them. With the `engine` "bam", peers use only their modes for many rows."""
    titles = [f"{name} (error)" for name in ("ours", "mgcv", *PACKAGES)]
    print_row("model", "rows", "k", *titles, "fastest as accurate", "times as fast", header=True)
    for race in races:
        # Our first run may load compiled code, so there are at least two.
        seconds, fit = timed_fit(
            race.formula, race.frame, race.noise.family, max(samples, 2), method
        )
        ours, basis = Run(method, seconds, race.error(fit.linear_predictor)), race.basis(fit.edf)
        arguments = race, race.mgcv_formula.format(**basis), engine == "bam", samples
        runs = _mgcv_runs(*arguments)
        runs += _python_runs(*arguments, max(LEAST_WAIT, PATIENCE * runs[0].seconds))
        bar = ABOUT * max(ours.error, min(run.error for run in runs))
        rival = min((run for run in runs if run.error <= bar), key=lambda run: run.seconds)
        cells = [
            "; ".join(str(run) for run in runs if run.name.startswith(package))
            for package in ("mgcv", *PACKAGES)
        ]
        about = race.name, f"{len(race.frame):,}", ", ".join(map(str, basis.values()))
        name = rival.name + ", though less accurate" * (rival.error > ABOUT * ours.error)
        print_row(*about, ours, *cells, name, f"{rival.seconds / ours.seconds:.3g}")
