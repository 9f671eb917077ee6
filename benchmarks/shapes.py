"""Are curves that must keep a shape as accurate as scam's and scasm's, and what do they cost?

Each model has one shaped curve beside one free curve. Tune on one `--draw` and report on another.
"""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import bregmancv as bcv

from .common import geometric_mean, in_parallel, print_row, run_parts, timed
from .peers import Job, fit_r

SEED = 20301
# Each truth runs over x from 0 to 1, and spans about 1.
TRUTHS = {
    "smooth": [
        (("increasing",), lambda x: expit(8 * (x - 0.5))),
        (("increasing", "concave"), lambda x: 1 - np.exp(-4 * x)),
        (("convex",), lambda x: 3 * (x - 0.42) ** 2),
        (("decreasing",), lambda x: -x - np.sin(6 * x) / 8),
    ],
    "flat": [(("increasing",), lambda x: 0 * x), (("convex",), lambda x: 0 * x)],
    "hinged": [
        (("increasing",), lambda x: 2 * np.maximum(x - 0.5, 0)),
        (("convex",), lambda x: 1.5 * np.abs(x - 0.35)),
        (("increasing", "concave"), lambda x: np.minimum(x / 0.3, 1)),
    ],
    "stepped": [
        (("increasing",), lambda x: 1.0 * (x > 0.45)),
        (("decreasing",), lambda x: -((x > 0.3) * 0.5 + (x > 0.7) * 0.5)),
    ],
}
# The free curves, which the samples take in turn.
FREE = (
    lambda z: 0.3 * np.sin(2 * np.pi * z),
    lambda z: 0.6 * np.exp(-30 * (z - 0.6) ** 2),
    lambda z: 0.5 * z,
    lambda z: 0 * z,
)
# For each family: the rows, what multiplies the truth, and the intercept.
FAMILIES = {"gaussian": (200, 1.0, 0.0), "poisson": (300, 1.2, 0.8), "binomial": (800, 2.5, 0.0)}
SCAM = {
    ("increasing",): "mpi",
    ("decreasing",): "mpd",
    ("convex",): "cx",
    ("increasing", "concave"): "micv",
}
CODES = {"increasing": "m+", "decreasing": "m-", "convex": "c+", "concave": "c-"}


def simulate(truth: Callable, family: str, rows: int, seed: list[int]) -> pd.DataFrame:
    """Return a table with its true linear predictor. A third of the tables have a skewed index."""
    (_, size, level), random = FAMILIES[family], np.random.default_rng(seed)
    x = random.beta(1, 2, rows) if random.random() < 1 / 3 else random.random(rows)
    z, shaped = random.random(rows), truth(x)
    eta = level + size * (shaped - shaped.mean() + FREE[seed[-1] % len(FREE)](z))
    y = {
        "gaussian": lambda: random.normal(eta, random.choice([0.15, 0.4])),
        "poisson": lambda: random.poisson(np.exp(eta)),
        "binomial": lambda: random.binomial(1, expit(eta)),
    }[family]()
    return pd.DataFrame({"x": x, "z": z, "y": y.astype(float), "eta": eta, "shaped": size * shaped})


def _formula(shape: tuple[str, ...]) -> str:
    return f"y ~ s(x, shape={shape!r}) + s(z)"


def _calls(shape: tuple[str, ...], family: str) -> list[str]:
    """Give each peer 20 functions for the shaped curve, which suits a step better than 10."""
    codes = ", ".join(repr(CODES[name]) for name in shape)
    rest = f"+ s(z), family={family}, data=rows), silent=TRUE)"
    return [
        f"suppressMessages(library(scam)); try(scam(y ~ s(x, bs='{SCAM[shape]}', k=20) {rest}",
        f"try(scasm(y ~ s(x, bs='sc', xt=c({codes}), k=20) {rest}",
    ]


def _twice(frame: pd.DataFrame) -> pd.DataFrame:
    """Repeat the rows with z held, which shows the shaped curve alone."""
    return pd.concat([frame, frame.assign(z=0.5)], ignore_index=True)


def _scores(frame: pd.DataFrame, estimates: np.ndarray, margins: np.ndarray) -> list[float]:
    """Return the mean squared errors of the predictor and of the shaped curve, and the coverage."""
    whole, alone = np.reshape(estimates, (2, -1))
    errors = np.abs(whole - frame["eta"])
    covered = errors <= np.asarray(margins)[: len(frame)]
    return [np.mean(errors**2), np.var(alone - frame["shaped"]), np.mean(covered)]


def _ours(cases: list, number: int) -> list[float]:
    shape, family, frame = cases[number]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        band = bcv.gam(_formula(shape), frame, family).predict_frame(_twice(frame), "link")
    scores = _scores(frame, band["estimate"].to_numpy(), band["upper"] - band["estimate"])
    return [*scores, any("contradict" in str(one.message) for one in caught)]


def _theirs(peer: dict, frame: pd.DataFrame) -> list[float]:
    return _scores(frame, peer["new"], 1.96 * peer["se"]) if "new" in peer else [np.nan] * 3


def accuracy(samples: int = 20, draw: int = 0) -> None:
    """Root mean squared error over that of the peer that is better on each design; coverage."""
    titles = "predictor", "shaped curve", "coverage", "scam's", "scasm's", "warned"
    print_row("truth", "family", *titles, header=True)
    every = []
    for (place, (kind, truths)), (code, family) in product(
        enumerate(TRUTHS.items()), enumerate(FAMILIES)
    ):
        cases = [
            (shape, family, simulate(truth, family, FAMILIES[family][0], seed))
            for design, (shape, truth) in enumerate(truths)
            for number in range(samples)
            for seed in [[SEED, draw, place, code, design, number]]
        ]
        jobs = [
            Job(call, frame, _twice(frame))
            for shape, _, frame in cases
            for call in _calls(shape, family)
        ]
        theirs = [_theirs(peer, job.rows) for peer, job in zip(fit_r(jobs), jobs, strict=True)]
        peers = np.reshape(theirs, (len(truths), samples, 2, 3))
        ours = np.reshape(in_parallel(_ours, len(cases), cases), (len(truths), samples, 4))
        # A peer is compared on the samples that it could fit.
        same = np.where(np.isnan(peers[..., :2]), np.nan, ours[:, :, None, :2])
        ratios = np.sqrt(np.nanmean(same, 1) / np.nanmean(peers[..., :2], 1)).max(axis=1)
        rates = ours[..., 2].mean(), *np.nanmean(peers[..., 2], (0, 1)), ours[..., 3].mean()
        every.append((kind, *map(geometric_mean, ratios.T), *rates))
        _print(kind, family, every[-1:])
    for kind in TRUTHS:
        _print(kind, "all", [one for one in every if one[0] == kind])
    _print("all", "all", every)


def _print(kind: str, family: str, found: list[tuple]) -> None:
    columns = np.array([one[1:] for one in found]).T
    ratios = (f"{geometric_mean(column):.2f}" for column in columns[:2])
    print_row(kind, family, *ratios, *(f"{column.mean():.1%}" for column in columns[2:]))


def cost(samples: int = 3, draw: int = 0) -> None:
    """The time of a fit with a shape, over that of the free fit."""
    print_row("rows", "family", *TRUTHS, header=True)
    for rows, family in product((500, 1_000_000), FAMILIES):
        cells = []
        # The first fit of a kind loads libraries and compiled loops.
        bcv.gam(_formula(("convex",)), simulate(np.square, family, rows, [SEED]), family)
        for (shape, truth), *_ in TRUTHS.values():
            times = np.zeros(2)
            for number in range(samples if rows > 500 else 5 * samples):
                frame = simulate(truth, family, rows, [SEED, draw, number])
                for side, formula in enumerate((_formula(shape), "y ~ s(x) + s(z)")):
                    job = partial(bcv.gam, formula, frame, family)
                    times[side] += timed(job, 1 if rows > 500 else 2)[0]
            cells.append(f"{times[0] / times[1]:.2f}")
        print_row(f"{rows:,}", family, *cells)


if __name__ == "__main__":
    run_parts(accuracy, cost)
