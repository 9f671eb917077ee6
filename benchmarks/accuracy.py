"""How well do both presets predict, beside mgcv's REML fit to the same rows?"""

import numpy as np
import pandas as pd

import bregmancv as bcv

from .common import PRESETS, geometric_mean, in_parallel, print_row, ratio_of_means, run_parts
from .designs import PAPER
from .noises import Noise
from .peers import Job, fit_r, mgcv
from .tables import MODELS, real_table

SEED, ROWS = 20262, 400


def _ours(name: str, number: int) -> list[float]:
    design = PAPER[name]
    frame = design.sample(ROWS, SEED, number)
    return [design.excess(frame, design.fit(frame, preset=p).linear_predictor) for p in PRESETS]


def paper(samples: int = 50) -> None:
    """Compare excess deviance on the paper's ten designs."""
    print_row("design", "mgcv", *(f"{preset} / mgcv" for preset in PRESETS), header=True)
    ratios = []
    for name, design in PAPER.items():
        call = mgcv("gam", design.in_mgcv("k=20"), design.noise.in_r)
        jobs = [Job(call, design.sample(ROWS, SEED, number)) for number in range(samples)]
        pairs = zip(jobs, fit_r(jobs), strict=True)
        theirs = [design.excess(job.rows, peer["eta"]) for job, peer in pairs]
        ours = np.transpose(in_parallel(_ours, samples, name))
        ratios.append(ours.mean(axis=1) / np.mean(theirs))
        print_row(name, f"{np.mean(theirs):.1f}", *(ratio_of_means(one, theirs) for one in ours))
    print_row("geometric mean", "", *(f"{geometric_mean(r):.3f}" for r in np.transpose(ratios)))


def _fold(name: str, folds: int, number: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Split a table into the rows to fit and those held out. A series is dealt out in blocks."""
    table = real_table(name)
    units = (
        table["block"] if "block" in table else np.random.default_rng(SEED).permutation(len(table))
    )
    return table[units % folds != number], table[units % folds == number]


def _deviance(name: str, held: pd.DataFrame, predictor: np.ndarray) -> float:
    model = MODELS[name]
    trials = np.asarray(held.get(model.trials, 1.0))
    return float(
        (trials * Noise(model.family).deviances(held[model.response] / trials, predictor)).sum()
    )


def _held_out(name: str, folds: int, number: int) -> list[float]:
    model, (rows, held) = MODELS[name], _fold(name, folds, number)
    groups = "block" if "block" in rows else None
    fits = [
        bcv.smooth_glm(model.formula, rows, model.family, preset=p, groups=groups) for p in PRESETS
    ]
    return [_deviance(name, held, fit.predict(held, "link")) for fit in fits]


def real(samples: int = 10) -> None:
    """Compare deviance on the real tables over held-out folds. A series has weeks as `groups`."""
    print_row("table", "mgcv", *(f"{preset} / mgcv" for preset in PRESETS), header=True)
    for name, model in MODELS.items():
        call = mgcv("either", model.mgcv_formula, model.family)
        jobs = [Job(call, *_fold(name, samples, number)) for number in range(samples)]
        pairs = zip(jobs, fit_r(jobs), strict=True)
        theirs = sum(_deviance(name, job.new, peer["new"]) for job, peer in pairs)
        ours = np.sum(in_parallel(_held_out, samples, name, samples), axis=0)
        print_row(name, f"{theirs:.6g}", *(f"{total / theirs:.3f}" for total in ours))


if __name__ == "__main__":
    run_parts(paper, real)
