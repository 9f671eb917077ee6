"""Are fitted quantiles more accurate than qgam's, do their bands cover, and are they quick?

Tune on one `--draw` and report on another.
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

import bregmancv as bcv

from .common import covers, geometric_mean, in_parallel, print_row, run_parts
from .peers import Job, fit_r

SEED = 20302
PROBABILITIES = (0.05, 0.25, 0.5, 0.75, 0.95)
# Each gives the distribution of the noise, at x.
NOISES = {
    "normal": lambda x: stats.norm(0, 0.6 + 0 * x),
    "skew": lambda x: stats.gamma(1.5, scale=0.5 + 0 * x),
    "heavy tails": lambda x: stats.t(3, scale=0.5 + 0 * x),
    "changing spread": lambda x: stats.norm(0, 0.2 + x),
    "skew, changing spread": lambda x: stats.lognorm(0.6, scale=0.9 + 0.6 * np.cos(5 * x)),
    "changing skew": lambda x: stats.skewnorm(10 * (x - 0.5), scale=0.8),
}
# The centres, which the samples take in turn, and their rows.
CENTRES = (
    (lambda x, z: np.sin(2 * np.pi * x) + z, 500),
    (lambda x, z: 2 * np.exp(-40 * (x - 0.4) ** 2) + np.cos(3 * z), 500),
    (lambda x, z: 1.5 * x**2 + 0 * z, 300),
    (lambda x, z: np.sin(9 * x) * x + 2 * (z - 0.5) ** 2, 1500),
)
FORMULA = "y ~ s(x) + s(z)"


def simulate(noise: str, draw: int, number: int, rows: int = 0) -> pd.DataFrame:
    """Return a table, with a column for each true quantile."""
    random = np.random.default_rng([SEED, draw, list(NOISES).index(noise), number])
    centre, usual = CENTRES[number % len(CENTRES)]
    x, z = random.random((2, rows or usual))
    distribution, mean = NOISES[noise](x), centre(x, z)
    truths = {f"q{p}": mean + distribution.ppf(p) for p in PROBABILITIES}
    return pd.DataFrame(
        {"x": x, "z": z, "y": mean + distribution.rvs(random_state=random), **truths}
    )


def qgam(formula: str, probability: float) -> str:
    """Write a call of qgam, which would print its progress."""
    call = f"qgam({formula}, data=rows, qu={probability})"
    return f"suppressMessages(library(qgam)); capture.output(found <- try({call}, TRUE)); found"


def _in_r(noise: str) -> str:
    """Where the spread changes, qgam is told so."""
    formula = "y ~ s(x, k=15) + s(z)"
    return f"list({formula}, ~ s(x))" if "changing" in noise else formula


def _ours(noise: str, probability: float, draw: int, number: int) -> tuple[float, float, bool]:
    frame = simulate(noise, draw, number)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        band = bcv.gam(FORMULA, frame, bcv.Quantile(probability)).predict_frame()
    truth = frame[f"q{probability}"]
    error = np.sqrt(np.mean((band["estimate"] - truth) ** 2))
    return error, covers(band, truth).mean(), bool(caught)


def _theirs(peer: dict, truth: pd.Series) -> tuple[float, float]:
    if "new" not in peer:
        return np.nan, np.nan
    errors = np.abs(peer["new"] - truth)
    return np.sqrt(np.mean(errors**2)), np.mean(errors <= 1.96 * peer["se"])


def accuracy(samples: int = 12, draw: int = 0) -> None:
    """Root mean squared error over qgam's; then our coverage, and qgam's, in percent."""
    print_row("noise", *PROBABILITIES, "all", header=True)
    found = np.zeros((len(NOISES), len(PROBABILITIES), 4))
    for (row, noise), (column, p) in product(enumerate(NOISES.keys()), enumerate(PROBABILITIES)):
        frames = [simulate(noise, draw, number) for number in range(samples)]
        peers = fit_r([Job(qgam(_in_r(noise), p), frame, frame) for frame in frames])
        theirs = np.array(list(map(_theirs, peers, (frame[f"q{p}"] for frame in frames))))
        ours = np.array(in_parallel(_ours, samples, noise, p, draw))
        ratio = np.exp(np.nanmean(np.log(ours[:, 0] / theirs[:, 0])))
        found[row, column] = ratio, ours[:, 1].mean(), np.nanmean(theirs[:, 1]), ours[:, 2].mean()
        if p == PROBABILITIES[-1]:
            print_row(noise, *map(_cell, found[row]), _cell(found[row]))
    print_row("all", *map(_cell, found.swapaxes(0, 1)), _cell(found))
    print(f"\n{found[..., 3].mean():.1%} of our fits warned.")


def _cell(found: np.ndarray) -> str:
    ratios, ours, theirs, _ = found.reshape(-1, 4).T
    return f"{geometric_mean(ratios):.2f}; {100 * ours.mean():.0f}, {100 * theirs.mean():.0f}"


if __name__ == "__main__":
    run_parts(accuracy)
