"""Time both presets and mgcv on the same frames, and print the table."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .common import PRESETS, against, print_row, timed_fit
from .noises import Noise
from .peers import Job, mgcv, time_r

# mgcv's basis is this much larger than the lesser of our two edfs, and at least its default.
ROOM = 1.25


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

    def basis(self, edf: float) -> dict[str, int]:
        """Size mgcv's basis for this edf."""
        each = ROOM * max(edf - self.constants, 0) / max(self.mgcv_formula.count("{"), 1) + 1
        least = 30 if "s(a, b" in self.mgcv_formula else 10
        sizes = {"k": max(least, math.ceil(each)), "side": max(5, math.ceil(each**0.5))}
        return {name: size for name, size in sizes.items() if f"{{{name}}}" in self.mgcv_formula}

    def error(self, estimate: np.ndarray) -> str:
        """Show the excess deviance, if the truth is known."""
        return (
            f"{self.noise.excess(self.frame['eta'], estimate):.1f}" if "eta" in self.frame else ""
        )


def run_races(races: list[Race], engine: str, samples: int) -> None:
    """Run them against "gam" or "bam"."""
    ours, jobs, sizes = [], [], []
    for race in races:
        # Our first run may load compiled code, so there are at least two.
        arguments = race.formula, race.frame, race.noise.family, max(samples, 2)
        runs = [timed_fit(*arguments, preset=preset) for preset in PRESETS]
        ours.append([(seconds, race.error(fit.linear_predictor)) for seconds, fit in runs])
        basis = race.basis(min(fit.edf for _, fit in runs))
        sizes.append(", ".join(map(str, basis.values())))
        call = mgcv(engine, race.mgcv_formula.format(**basis), race.noise.in_r, race.extra)
        jobs.append(Job(call, race.frame))
    errors = [f"{side} error" for side in (engine, *PRESETS)]
    print_row("model", "rows", "k", engine, *PRESETS, *errors, header=True)
    for race, runs, size, peer in zip(races, ours, sizes, time_r(jobs, samples), strict=True):
        theirs = peer["seconds"][0]
        times = [f"{theirs:.3g} s", *(against(seconds, theirs) for seconds, _ in runs)]
        errors = [race.error(peer["eta"]), *(error for _, error in runs)]
        print_row(race.name, f"{len(race.frame):,}", size, *times, *errors)
