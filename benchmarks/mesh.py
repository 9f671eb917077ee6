"""Are the mesh and the nodes fine enough, on awkward indexes?"""

from unittest.mock import patch

import numpy as np
import pandas as pd

import bregmancv as bcv
from bregmancv.backfitting import search
from bregmancv.backfitting.fit import coefficients_of
from bregmancv.backfitting.resolution import move
from bregmancv.backfitting.scoring import Iterate, solve
from bregmancv.kernels.grid import Grid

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


def _change(formula: str, frame: pd.DataFrame, at: np.ndarray) -> tuple[int, np.ndarray]:
    """Fit with a node added in each interval, then put the same smoothers on the usual nodes.

    No option does this, so it reaches inside.
    """
    usual = [c.grid for c in bcv.smooth_glm(formula, frame)._state.fit.estimates.curves]
    grids = [Grid((np.union1d(n, (n[1:] + n[:-1]) / 2),)) for (n,) in (g.nodes for g in usual)]
    with (
        patch.object(search, "_first_grid", side_effect=grids),
        patch.object(search, "final_grids", return_value=grids),
        patch.object(search, "finer_grid", lambda block, *_: block.grid),
    ):
        result = bcv.smooth_glm(formula, frame)
    fine = result._state.fit
    iterate = Iterate(fine.design, coefficients_of(fine.estimates))
    coarse = solve(*move(iterate, fine.estimates.plans, usual))
    change = (coarse.curves[0].at((at,)) - fine.curves_at(0, (at,)))[0]
    return usual[0].size, np.abs(change) / result.curves({"u": at})["se"].to_numpy()


def doubling(rows: int = 1_000_000) -> None:
    """Refit two curves with twice the nodes, and find the largest change in standard errors."""
    print_row("first index", "rows", "nodes", "change at 99% of rows", "largest", header=True)
    generator = np.random.default_rng(SEED)
    even, tailed = generator.uniform(size=rows), generator.lognormal(0, 1, rows // 200)
    cases = {
        "even, with a narrow peak": (even, 2 * np.exp(-(((even - 0.4) / 0.02) ** 2))),
        "lognormal": (tailed, np.sin(3 * np.log1p(tailed))),
    }
    for name, (u, curve) in cases.items():
        v = generator.uniform(size=len(u))
        frame = pd.DataFrame({"u": u, "v": v, "eta": curve + np.sin(5 * v)})
        frame = respond(frame, NOISES["gaussian"], generator)
        sizes = bcv.smooth_glm("y ~ s(u) + s(v)", frame).bandwidths
        formula = "y ~ s(u, bandwidth={}) + s(v, bandwidth={})".format(*sizes)
        count, change = _change(formula, frame, np.quantile(u, np.linspace(0, 1, 2001)))
        changes = (f"{value:.3f}" for value in np.quantile(change, [0.99, 1]))
        print_row(name, f"{len(u):,}", count, *changes)


if __name__ == "__main__":
    run_parts(closeness, doubling)
