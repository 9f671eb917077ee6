"""How well do both presets predict, beside mgcv's REML fit to the same rows?"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd

import bregmancv as bcv
from bregmancv.families import resolve_family

from .common import geometric_mean, in_parallel, print_row, run_parts, run_r
from .designs import OWN, PAPER, Design, excess_deviance, sample
from .tables import MODELS, real_table

SEED = 20262
PRESETS = ("accurate", "classic")
FOLDS = 10


def _ours(name: str, number: int) -> list[float]:
    design = (PAPER | OWN)[name]
    frame = sample(design, SEED, number)
    fits = [bcv.smooth_glm(design.formula, frame, design.family, preset=p) for p in PRESETS]
    return [excess_deviance(design.family, frame["eta"], fit.linear_predictor) for fit in fits]


def _mgcv(design: Design, samples: int) -> np.ndarray:
    frames = [sample(design, SEED, number) for number in range(samples)]
    fit = partial(run_r, engine="gam", family=design.family, formula=design.mgcv_formula)
    with ThreadPoolExecutor(2) as pool:
        fits = chain(*pool.map(fit, (frames[: samples // 2], frames[samples // 2 :])))
    pairs = zip(frames, fits, strict=True)
    return np.array([excess_deviance(design.family, f["eta"], fit["eta"]) for f, fit in pairs])


def _compare(designs: dict[str, Design], samples: int) -> None:
    print_row("design", "mgcv", "accurate / mgcv", "classic / mgcv", header=True)
    ratios = []
    for name, design in designs.items():
        peer, ours = _mgcv(design, samples), np.array(in_parallel(_ours, name, samples))
        ratios.append(ratio := ours.mean(axis=0) / peer.mean())
        errors = (ours - ratio * peer[:, None]).std(axis=0) / peer.mean() / np.sqrt(samples)
        cells = [f"{value:.2f} ± {error:.2f}" for value, error in zip(ratio, errors, strict=True)]
        print_row(name, f"{peer.mean():.1f}", *cells)
    print_row("geometric mean", "", *(f"{geometric_mean(r):.3f}" for r in np.transpose(ratios)))


def paper(samples: int = 100) -> None:
    """Compare excess deviance on the paper's ten designs."""
    _compare(PAPER, samples)


def own(samples: int = 100) -> None:
    """Compare excess deviance on designs whose curves are not polynomials."""
    _compare(OWN, samples)


def _fold(name: str, number: int) -> pd.DataFrame:
    table = real_table(name)
    folds = np.random.default_rng(SEED).permutation(len(table)) % FOLDS
    return table.assign(held_out=(folds == number).astype(int))


def _deviance(name: str, fold: pd.DataFrame, predictor: np.ndarray) -> float:
    model, held = MODELS[name], fold["held_out"].to_numpy() == 1
    family, trials = resolve_family(model.family, None), np.asarray(fold.get(model.trials, 1.0))
    response = fold[model.response].to_numpy(float) / trials
    return float((trials * family.loss(response, family.mean(np.asarray(predictor))))[held].sum())


def _held_out(name: str, number: int) -> list[float]:
    model, fold = MODELS[name], _fold(name, number)
    rows = fold[fold["held_out"] == 0]
    fits = [bcv.smooth_glm(model.formula, rows, model.family, preset=p) for p in PRESETS]
    return [_deviance(name, fold, fit.predict(fold, "link").to_numpy()) for fit in fits]


def real() -> None:
    """Compare ten-fold held-out deviance on the real tables."""
    print_row("table", "mgcv", "accurate / mgcv", "classic / mgcv", header=True)
    for name, model in MODELS.items():
        folds = [_fold(name, number) for number in range(FOLDS)]
        engine = "gam" if len(folds[0]) < 1000 else "bam"
        fits = run_r(folds, engine, model.family, model.mgcv_formula)
        peer = sum(_deviance(name, f, fit["eta"]) for f, fit in zip(folds, fits, strict=True))
        ours = np.sum(in_parallel(_held_out, name, FOLDS), axis=0)
        print_row(name, f"{peer:.6g}", *(f"{total / peer:.3f}" for total in ours))


if __name__ == "__main__":
    run_parts(paper, own, real)
