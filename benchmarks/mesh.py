"""Are the mesh and the nodes fine enough, on awkward indexes?"""

from unittest.mock import patch

import numpy as np
import pandas as pd

import bregmancv as bcv
from bregmancv.additive import search
from bregmancv.kernels.grid import Grid

from .common import PRESETS, in_parallel, print_row, run_parts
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


def _with_twice_the_nodes(
    fit: bcv.SmoothGLMResult, *arguments: object, preset: str
) -> bcv.SmoothGLMResult:
    """Fit again, with a node added in each interval. No option does this, so it reaches inside."""
    axes = (curves.grid.nodes[0] for curves in fit._state.fit.estimates.curves)
    grids = [Grid((np.union1d(at, (at[1:] + at[:-1]) / 2),)) for at in axes]
    with (
        patch.object(search, "_first_grid", side_effect=grids),
        patch.object(search, "_final_grids", return_value=grids),
        patch.object(search, "finer_grid", lambda block, *_: block.grid),
    ):
        return bcv.smooth_glm(*arguments, preset=preset)


def doubling(rows: int = 1_000_000) -> None:
    """Refit two curves with twice the nodes, and find the largest change in standard errors."""
    print_row("first index", "rows", "preset", "nodes", "largest change", "mean", header=True)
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
        at = frame[["u", "v"]].quantile(np.linspace(0, 1, 2001)).to_dict("list")
        for preset in PRESETS:
            fit = bcv.smooth_glm("y ~ s(u) + s(v)", frame, preset=preset)
            # The classic bandwidths are held. The accurate preset weighs its priors afresh.
            given = [f", bandwidth={size}" * (preset == "classic") for size in fit.bandwidths]
            formula = "y ~ s(u{}) + s(v{})".format(*given)
            curves = fit.curves(at)
            finer = _with_twice_the_nodes(fit, formula, frame, preset=preset).curves(at)
            change = (finer["estimate"] - curves["estimate"]).abs() / curves["se"]
            count = fit._state.fit.estimates.curves[0].grid.size
            print_row(
                name, f"{len(u):,}", preset, count, f"{change.max():.3f}", f"{change.mean():.3f}"
            )


if __name__ == "__main__":
    run_parts(closeness, doubling)
