"""Is the default search as good as the paper's grid, and is acv as good as leaving rows out?"""

import numpy as np
import pandas as pd

import bregmancv as bcv

from .common import geometric_mean, in_parallel, print_row, run_parts
from .designs import PAPER, additive
from .noises import NOISES

SEED, ROWS = 20261, 400


def paper_grid(name: str, frame: pd.DataFrame) -> np.ndarray:
    """Return the 30 bandwidths that section 7 searches."""
    gap = max(5 / len(frame), np.diff(np.sort(frame["u"])).max())
    smallest = 3 * gap if "poisson" in name else 5 * gap if name == "logistic1" else 0.1
    return np.geomspace(smallest, 0.5, 30)


def _both_searches(name: str, number: int) -> list[float]:
    design = PAPER[name]
    frame = design.sample(ROWS, SEED, number)
    criterion = "hybrid_ecv" if design.family == "binomial" else "ecv"
    paper = {"bandwidth": paper_grid(name, frame), "criterion": criterion}
    return [design.excess(frame, design.fit(frame, **how).linear_predictor) for how in ({}, paper)]


def search(samples: int = 50) -> None:
    """Compare the excess deviance of the default call and of the paper's grid and criterion."""
    print_row("design", "default call", "paper's grid", "ratio", header=True)
    ratios = []
    for name in PAPER:
        ours, paper = np.mean(in_parallel(_both_searches, samples, name), axis=0)
        ratios.append(ours / paper)
        print_row(name, f"{ours:.1f}", f"{paper:.1f}", f"{ratios[-1]:.2f}")
    print_row("geometric mean", "", "", f"{geometric_mean(ratios):.2f}")


def _case(name: str, number: int) -> bcv.SmoothGLMResult:
    if name in PAPER:
        return PAPER[name].fit(PAPER[name].sample(ROWS, SEED, number))
    if name.startswith("additive"):
        design = additive(2, NOISES["poisson" if "counts" in name else "gaussian"], 0.4)
        return design.fit(design.sample(200, SEED, number))
    rows = 100 if name == "varying_logistic2, 100 rows" else ROWS
    design = PAPER["varying_logistic2" if rows == 100 else "logistic2"]
    frame = design.sample(rows, SEED, number)
    if name == "gamma":
        frame["y"] = np.random.default_rng(number).gamma(3, np.exp(frame["eta"] / 3) / 3)
    options = {
        "probit": {"family": "binomial", "link": "probit"},
        "gamma": {"family": "gamma"},
        "exponential loss": {"family": bcv.Family("exponential", "logit")},
        "logistic2, bandwidth 0.04": {"family": "binomial", "bandwidth": 0.04},
    }
    return bcv.smooth_glm(design.formula, frame, **options.get(name, {"family": "binomial"}))


def _gap(name: str, number: int) -> float:
    fit = _case(name, number)
    return 100 * abs(fit.prediction_error("acv").total / fit.prediction_error("loo").total - 1)


def leave_one_out(samples: int = 12) -> None:
    """Measure how far acv is from exact leave-one-out, at the selected bandwidth."""
    print_row("design", "median gap", "largest gap", header=True)
    harder = ["varying_logistic2, 100 rows", "logistic2, bandwidth 0.04"]
    several = ["additive, 200 rows", "additive counts, 200 rows"]
    for name in [*PAPER, "probit", "gamma", "exponential loss", *harder, *several]:
        # Leaving a row out of an additive model refits all of it.
        gaps = in_parallel(_gap, max(samples // 4, 1) if name in several else samples, name)
        print_row(name, f"{np.median(gaps):.2f}%", f"{max(gaps):.2f}%")


if __name__ == "__main__":
    run_parts(search, leave_one_out)
