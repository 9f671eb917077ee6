"""Are fitted quantiles more accurate than qgam's, do their bands cover, and are they quick?

Tune on one `--draw` and report on another.
"""

import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

import bregmancv as bcv

from .common import covers, geometric_mean, in_parallel, print_row, run_parts, timed
from .peers import Job, fit_r, time_r
from .r_tables import Case, cases_with_terms, with_quantile
from .sweep import formula_in_mgcv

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


def _pinball(residuals: np.ndarray, probability: float) -> float:
    return float(np.mean(residuals * (probability - (residuals < 0))))


def _held_out(cases: list[Case], number: int) -> np.ndarray:
    case = cases[number]
    fits = ((bcv.gam(case.formula, train, case.family), test) for train, test in case.folds)
    return np.concatenate([fit.predict(test) for fit, test in fits])


def real_tables(draw: int = 0, every: int = 1, rows: int = 1000) -> None:
    """Held-out pinball loss over qgam's, on the sweep's tables of up to `rows` measurements."""
    models = [
        (found, terms)
        for number, (case, terms) in enumerate(cases_with_terms(draw, ""))
        if len(case.frame) <= rows and (found := with_quantile(case, number))
    ][::every]
    cases, scored = [case for case, _ in models], []
    jobs = [
        Job(qgam(formula_in_mgcv(terms, train), case.family.probability), train, test)
        for case, terms in models
        for train, test in case.folds
    ]
    peers = iter(fit_r(jobs))
    for case, ours in zip(cases, in_parallel(_held_out, len(cases), cases), strict=True):
        theirs = [next(peers).get("new") for _ in case.folds]
        if all(one is not None for one in theirs):
            y, p = (
                np.concatenate([test.iloc[:, 0] for _, test in case.folds]),
                case.family.probability,
            )
            ratio = _pinball(y - ours, p) / _pinball(y - np.concatenate(theirs), p)
            scored.append((case.name, len(case.frame), p, case.formula, ratio))
    table = pd.DataFrame(scored, columns=["table", "rows", "quantile", "formula", "ratio"])
    print_row("quantile", "tables", "median", "mean", "over 1.5", "under 1/1.5", header=True)
    for name, some in [*table.groupby("quantile"), ("all", table)]:
        ratios = some["ratio"]
        middles = f"{ratios.median():.3f}", f"{geometric_mean(ratios):.3f}"
        print_row(name, len(some), *middles, np.sum(ratios > 1.5), np.sum(ratios < 1 / 1.5))
    print(f"\nqgam failed on {len(cases) - len(table)}. Our worst:\n")
    print(table.nlargest(8, "ratio").to_string(index=False))


def linear(samples: int = 8, draw: int = 0) -> None:
    """With no smooth term: the distance from rq in its errors, and our errors over its "nid"."""
    print_row("noise", "largest distance", "ratio of errors: least", "median", "most", header=True)
    for noise in NOISES:
        distances, ratios = [], []
        cases = [(p, simulate(noise, draw, n)) for p, n in product(PROBABILITIES, range(samples))]
        jobs = [Job(f"quantreg::rq(y ~ x + I(x^2) + z, {p}, data=rows)", f) for p, f in cases]
        for (p, frame), peer in zip(cases, fit_r(jobs), strict=True):
            theirs, errors = peer["coefficients"].reshape(2, -1)
            fit = bcv.gam("y ~ x + I(x**2) + z", frame, bcv.Quantile(p))
            distances.append(np.abs(fit.params - theirs) / errors)
            ratios.append(fit.bse / errors)
        print_row(noise, f"{np.max(distances):.1g}", *np.quantile(ratios, [0, 0.5, 1]).round(2))


def speed(samples: int = 3, draw: int = 0, rows: int = 10_000) -> None:
    """How many times as fast a fit is as qgam, and as each way that gamrs has to fit a quantile."""
    import gamrs

    ways = {"default": {}, "as qgam": {"sigma": "qgam"}, "fast_oos": {"preset": "fast_oos"}}
    print_row("curves", "noise", "quantile", "ours", "qgam", *ways, header=True)
    for names, noise, p in product(("x", "xz"), ("normal", "skew, changing spread"), (0.5, 0.9)):
        frame, formula = (
            simulate(noise, draw, 0, rows),
            f"y ~ {' + '.join(f's({n})' for n in names)}",
        )
        ours = timed(partial(bcv.gam, formula, frame, bcv.Quantile(p)), samples)[0]
        terms = [gamrs.CrTerm(place, k=10) for place in range(len(names))]
        fit = partial(gamrs.fit_quantile, frame[list(names)].to_numpy(), frame["y"].to_numpy(), p)
        times = [time_r([Job(qgam(formula, p), frame)], 1)[0]["seconds"][0]]
        times += [
            timed(partial(fit, terms=terms, **way), samples if way else 1)[0]
            for way in ways.values()
        ]
        print_row(len(names), noise, p, f"{ours:.3f} s", *(f"{one / ours:.1f}" for one in times))


if __name__ == "__main__":
    run_parts(accuracy, real_tables, linear, speed)
