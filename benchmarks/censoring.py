"""Censored responses, hurdles and BCT beside survreg, pscl, gamlss and mgcv.

Tune on one `--draw` and report on another.
"""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

import bregmancv as bcv
from bregmancv.families.densities import find_density

from .censoring_tables import EXACT, fitted_in_r
from .common import covers, geometric_mean, in_parallel, print_row, run_parts, timed
from .survival import in_r

SEED = 20310
# The locations, which the samples take in turn, and their rows.
CURVES = (
    (lambda x, z: np.sin(2 * np.pi * x) + z / 2, 500),
    (lambda x, z: 1.5 * np.exp(-40 * (x - 0.4) ** 2) + np.cos(3 * z) / 2, 500),
    (lambda x, z: x**2 + 0 * z, 300),
    (lambda x, z: np.sin(9 * x) * x + 2 * (z - 0.5) ** 2, 1500),
)
TERMS, IN_R = "~ s(x) + s(z)", "~ s(x, k=15) + s(z)"


class Kind(NamedTuple):
    """A model, its true predictors given a location and x, how it is censored, and R's call."""

    formulas: list[str]
    family: str
    truth: Callable
    censoring: str
    call: str


def _censored(family: str, scale: float, censoring: str) -> Kind:
    """mgcv fits the logs of times. Its second column is a limit, and infinite at an open end."""
    t = "identity" if family == "gaussian" else "log"
    call = (
        f"rows$ends <- with(rows, cbind(ifelse(is.na(low), {t}(high), {t}(low)), "
        f"ifelse(is.na(low), -Inf, ifelse(is.na(high), Inf, {t}(high))))); "
        f"fit <- FITTER(ends {IN_R}, family={'clog' if family == 'loglogistic' else 'cnorm'}(), "
        "data=rows, OPTIONS); list(fit$linear.predictors)"
    )
    formula = f"Surv(low, high, type='interval2') {TERMS}"
    return Kind([formula], family, lambda eta, x: [eta, np.log(scale) + 0 * x], censoring, call)


KINDS = {
    "normal, a detection limit": _censored("gaussian", 0.6, "left"),
    "lognormal, on the right": _censored("lognormal", 0.9, "right"),
    "lognormal, in intervals": _censored("lognormal", 0.7, "visits"),
    "loglogistic, on the right": _censored("loglogistic", 0.5, "right"),
    "loglogistic, in intervals": _censored("loglogistic", 0.4, "visits"),
    "Poisson hurdle": Kind(
        [f"y {TERMS}", "hurdle ~ s(x)"],
        "poisson",
        lambda eta, x: [0.7 + eta, 1.2 * np.cos(4 * x) - 0.6],
        "",
        f"eta <- gam(list(y {IN_R}, ~ s(x)), family=ziplss(), data=rows)$linear.predictors; "
        "list(eta[, 1], qlogis(exp(-exp(eta[, 2]))))",
    ),
    "BCT": Kind(
        [f"y {TERMS}", "scale ~ s(x)"],
        "box_cox_t",
        lambda eta, x: [eta / 2, -1.6 + 0.4 * np.cos(4 * x), 0.3 + 0 * x, np.log(5) + 0 * x],
        "",
        "fit <- gamlss(y ~ pb(x) + pb(z), ~ pb(x), family=BCTo, data=rows, n.cyc=200, trace=FALSE);"
        "list(fit$mu.lp, fit$sigma.lp, fit$nu.lp, fit$tau.lp)",
    ),
}


def _density(kind: Kind) -> object:
    return find_density(kind.family, [formula.split()[0] for formula in kind.formulas[1:]])


def simulate(name: str, draw: int, number: int, rows: int = 0) -> tuple[pd.DataFrame, list]:
    """Return a table and its true predictors. From a fifth to three fifths of it is censored."""
    kind, random = KINDS[name], np.random.default_rng([SEED, draw, list(KINDS).index(name), number])
    curve, usual = CURVES[number % len(CURVES)]
    x, z = random.random((2, rows or usual))
    truth = kind.truth(curve(x, z), x)
    y, share = _density(kind).draw(truth, random), random.uniform(0.2, 0.6)
    low = high = y
    if kind.censoring == "left":
        limit = np.quantile(y, share)
        low, high = np.where(y < limit, np.nan, y), np.maximum(y, limit)
    elif kind.censoring == "right":
        limit = np.quantile(y, 1 - share) * random.uniform(0.3, 2, len(y))
        low, high = np.minimum(y, limit), np.where(y > limit, np.nan, y)
    elif kind.censoring == "visits":
        visits = np.quantile(y, 1 - share) * random.uniform(0.1, 0.5, (len(y), 4)).cumsum(axis=1)
        ends, seen = np.pad(visits, [(0, 0), (1, 1)], constant_values=np.nan), (y > visits.T).sum(0)
        low, high = ends[np.arange(len(y)), seen], ends[np.arange(len(y)), seen + 1]
    columns = {"x": x, "z": z, "y": y, "low": low, "high": high, "sample": number}
    return pd.DataFrame(columns), truth


def exact() -> None:
    """With no smooth term: the largest gaps from R. Those of estimates are in standard errors."""
    print_row(
        "table", "rows", "family", "peer", "log-likelihood", "estimates", "errors", header=True
    )
    for model, frame, theirs in fitted_in_r("exact", EXACT):
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            fit = bcv.gam(model.formulas, frame, model.family, weights="w")
        gaps = (fit.params - theirs["params"]) / theirs["bse"], fit.bse / theirs["bse"] - 1
        print_row(
            *(model.table, fit.nobs, model.family + " (warned)" * bool(heard), model.peer),
            f"{fit.llf - theirs['llf']:+.0e}",
            *(f"{np.abs(gap).max(skipna=False):.0e}" for gap in gaps),
        )


def _error(name: str, truth: list, found: list) -> float:
    """Return the mean squared error of a censored location, or else Kullback and Leibler's."""
    if KINDS[name].censoring:
        return float(np.mean((found[0] - truth[0]) ** 2))
    density = _density(KINDS[name])
    chances = (np.arange(400)[:, None] + 0.5) / 400
    y = density.distribution(truth).ppf(chances).ravel()
    logs = (density.derivatives(y, [np.tile(eta, 400) for eta in one])[0] for one in (truth, found))
    return float(np.mean(np.subtract(*logs)))


def _ours(name: str, draw: int, number: int) -> tuple[float, float]:
    (frame, truth), kind = simulate(name, draw, number), KINDS[name]
    fit = bcv.gam(kind.formulas, frame, kind.family)
    found = list(fit.predict(type="link").to_numpy().T)
    found += [np.full(len(frame), np.log(df)) for df in fit.family_params.values()]
    band = fit.predict_frame(type="link", parameter="location")
    return _error(name, truth, found), covers(band, truth[0]).mean()


def _in_r(call: str, frames: list[pd.DataFrame], fitter: str = "gam") -> list[dict]:
    options = "method='REML'" if fitter == "gam" else "discrete=TRUE, nthreads=2"
    call = call.replace("FITTER", fitter).replace("OPTIONS", options)
    return in_r("curves", pd.concat(frames), script="censoring", call=call)


def accuracy(samples: int = 24, draw: int = 0) -> None:
    """With curves: our error over the peer's, and the coverage of the location."""
    print_row("model", "error", "the worst sample", "coverage", "peer failed", header=True)
    every = []
    for name, kind in KINDS.items():
        frames, truths = zip(*(simulate(name, draw, n) for n in range(samples)), strict=True)
        peers = [peer["predictors"] for peer in _in_r(kind.call, list(frames))]
        ours = np.array(in_parallel(_ours, samples, name, draw))
        ratios = [
            own / _error(name, truth, list(map(np.array, peer)))
            for own, truth, peer in zip(ours[:, 0], truths, peers, strict=True)
            if peer
        ]
        every.append(geometric_mean(ratios))
        cells = f"{every[-1]:.2f}", f"{max(ratios):.2f}", f"{ours[:, 1].mean():.1%}"
        print_row(name, *cells, samples - len(ratios))
    print_row("all", f"{geometric_mean(every):.2f}", "", "", "")


def speed(samples: int = 3, draw: int = 0) -> None:
    """How many times as fast a censored fit is as mgcv's gam, and as its bam."""
    print_row("model", "rows", "ours", "gam", "bam", header=True)
    for name, rows in product([name for name in KINDS if KINDS[name].censoring], (1000, 100_000)):
        kind, frame = KINDS[name], simulate(name, draw, 0, rows)[0]
        ours = timed(partial(bcv.gam, kind.formulas, frame, kind.family), samples)[0]
        cells = []
        for fitter in ("gam", "bam"):
            copies = [frame.assign(sample=n) for n in range(samples if rows == 1000 else 1)]
            times = [
                one["seconds"] for one in _in_r(kind.call, copies, fitter) if one["predictors"]
            ]
            cells.append(f"{min(times) / ours:.1f}" if times else "failed")
        print_row(name, f"{rows:,}", f"{ours:.3f} s", *cells)


if __name__ == "__main__":
    run_parts(exact, accuracy, speed)
