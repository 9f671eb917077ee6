"""How close is the mesh to exact evaluation, on awkward indexes?"""

import numpy as np
import pandas as pd

import bregmancv as bcv

from .common import in_parallel, print_row, run_parts
from .designs import respond
from .noises import NOISES

SEED, ROWS = 20265, 3000
INDEXES = {
    "uniform": lambda random: random.uniform(0, 3, ROWS),
    "skewed": lambda random: random.lognormal(0, 0.9, ROWS),
    "tied": lambda random: random.integers(0, 300, ROWS) / 100,
    "gapped": lambda random: random.uniform(0, 1, ROWS) + 2.5 * (random.random(ROWS) < 0.4),
}
CASES = [("y ~ s(u)", "poisson"), ("y ~ vc(u, x)", "binomial"), ("y ~ vc(u, x)", "gaussian")]


def _errors(name: str, number: int) -> list[float]:
    generator, (formula, family) = np.random.default_rng([SEED, number]), CASES[number % len(CASES)]
    u, x = INDEXES[name](generator), generator.normal(size=ROWS)
    eta = np.sin(5 * np.log1p(u)) + ("x" in formula) * x * np.exp(-u)
    frame = respond(pd.DataFrame({"u": u, "x": x, "eta": eta}), NOISES[family], generator)
    mesh = bcv.smooth_glm(formula, frame, family, control=bcv.Control(evaluation="mesh"))
    control = bcv.Control(evaluation="exact")
    exact = bcv.smooth_glm(formula, frame, family, bandwidth=mesh.bandwidth, control=control)
    rows = exact.predict_frame(type="link")
    error = ((mesh.linear_predictor - rows["estimate"]).abs() / rows["se"]).max()
    best = bcv.smooth_glm(formula, frame, family, control=control)
    return [error, (exact.prediction_error().total - best.prediction_error().total) / exact.scale]


def closeness(samples: int = 6) -> None:
    """Find the worst row, in standard errors, and the worst loss of exact score, in deviance."""
    print_row("index", "largest error", "score above the exact search's", header=True)
    for name in INDEXES:
        error, loss = np.max(in_parallel(_errors, samples, name), axis=0)
        print_row(name, f"{error:.3f}", f"{loss:.2f}")


if __name__ == "__main__":
    run_parts(closeness)
