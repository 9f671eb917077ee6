"""Competing risks: agreement with R's multi-state coxph, coverage, and cost."""

import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import bregmancv as bcv

from .censoring_tables import CAUSES, Model, fitted_in_r
from .common import covers, in_parallel, print_row, run_parts, timed

SEED = 20311
# The treatment's log hazard ratio for the first cause, and the terms that model it.
EFFECTS = {
    "proportional": (lambda t: -0.6 + 0 * t, "trt + x + s(age)"),
    "waning": (lambda t: -1.2 * np.exp(-t / 1.2), "vc(time, trt) + x + s(age)"),
}
# Hazards are constant between these times. Risks are asked for at the second.
EDGES, TIMES = np.linspace(0.0, 5.0, 251), np.array([0.5, 1.0, 2.0, 3.0, 4.0])
LEVELS = ["censored", "relapse", "death"]


def hazards(effect: str, frame: pd.DataFrame) -> np.ndarray:
    """Return the true (causes, rows, pieces) hazards, each times its piece's length."""
    trt, x, age = (frame[name].to_numpy()[:, None] for name in ("trt", "x", "age"))
    t = EDGES[:-1] + np.diff(EDGES) / 2
    relapse = (0.15 + 0.15 * np.exp(-t)) * np.exp(trt * EFFECTS[effect][0](t) + np.sin(5 * age) / 2)
    death = 0.05 * (1 + t / 2) * np.exp(0.3 * trt + x / 2 + 1.5 * (age - 0.5))
    return np.array([relapse, death]) * np.diff(EDGES)


def true_risks(effect: str, frame: pd.DataFrame) -> np.ndarray:
    """Return the (causes, rows, times) incidences."""
    total = (each := hazards(effect, frame)).sum(axis=0)
    falls = -np.diff(np.exp(-total.cumsum(axis=1)), prepend=1.0)
    return (falls * each / total).cumsum(axis=2)[..., EDGES.searchsorted(TIMES - 1e-9) - 1]


def simulate(effect: str, rows: int, draw: int, number: int, sites: int = 0) -> pd.DataFrame:
    """Draw a trial. With `sites`, a site's subjects have alike times, whatever their cause."""
    from scipy.special import log_ndtr

    random = np.random.default_rng([SEED, draw, list(EFFECTS).index(effect), rows, number])
    frame = pd.DataFrame({"trt": random.integers(2, size=rows), "x": random.normal(size=rows)})
    frame["age"], noise = random.random(rows), random.normal(size=(2, rows))
    if sites:
        frame["site"] = np.arange(rows) % sites
        frame["trt"] = frame["site"] % 2
        noise[0] = 0.9 * noise[0] + np.sqrt(0.19) * random.normal(size=sites)[frame["site"]]
    total, left = (each := hazards(effect, frame)).sum(axis=0), -log_ndtr(noise[0])
    shares = ((left[:, None] - total.cumsum(axis=1)) / total + 1).clip(0.0, 1.0)
    time, last = shares @ np.diff(EDGES), (shares > 0).sum(axis=1) - 1
    is_death = log_ndtr(noise[1]) < np.log((each[1] / total)[np.arange(rows), last])
    limit = np.minimum(random.uniform(0.0, 15.0, rows), EDGES[-1] - 1e-6)
    cause = pd.Categorical.from_codes((time < limit) * (1 + is_death), LEVELS)
    return frame.assign(time=np.minimum(time, limit), cause=cause)


def _stop(model: Model) -> str:
    return model.formulas[0].split(")")[0].split(", ")[-2].removeprefix("Surv(")


def _without_ties(model: Model) -> Model:
    stop = _stop(model)
    moved = f"{stop} + ave({stop}, round({stop}, 6), FUN=seq_along) / 2000"
    return model._replace(change=f"{model.change}; {stop} <- {moved}")


def _gaps(model: Model, frame: pd.DataFrame, theirs: dict) -> list[str]:
    with warnings.catch_warnings(action="ignore", category=bcv.BregmanCVWarning):
        fit = bcv.gam(model.formulas, frame, weights="w", cov_type="HC0")
    risks = fit.predict_frame(frame.iloc[theirs["shown"]], "incidence", times=theirs["times"])
    gaps = (
        (fit.params - theirs["params"]) / theirs["bse"],
        fit.bse / theirs["bse"] - 1,
        risks["estimate"] - theirs["risks"],
    )
    return [f"{np.abs(gap).max(skipna=False):.1e}" for gap in gaps]


def agreement() -> None:
    """With no smooth term: the largest gaps from coxph and survfit. Errors are the robust ones.

    R takes Breslow's method for ties here, and we take Efron's. So we also break the ties.
    """
    titles = "estimates", "errors", "incidences"
    print_row("table", "rows", *titles, *(f"{one}, with no ties" for one in titles), header=True)
    both = (fitted_in_r("incidences", own) for own in (CAUSES, list(map(_without_ties, CAUSES))))
    for tied, untied in zip(*both, strict=True):
        print_row(tied[0].table, len(tied[1]), *_gaps(*tied), *_gaps(*untied))


def ties() -> None:
    """With no covariates: the largest gap of each one's incidences from Aalen and Johansen's."""
    print_row("table", "ours", "coxph's", header=True)
    for model, frame, theirs in fitted_in_r("incidences", CAUSES):
        with warnings.catch_warnings(action="ignore", category=bcv.BregmanCVWarning):
            fit = bcv.gam(f"{model.formulas[0].split('~')[0]}~ 1", frame, weights="w")
        ours = fit.predict_frame(frame[:1], "incidence", times=theirs["times"])["estimate"]
        gaps = np.abs(np.subtract([ours, theirs["null"]], theirs["aalen_johansen"])).max(axis=1)
        print_row(model.table, *(f"{gap:.4f}" for gap in gaps))


def placebos(samples: int = 40, draw: int = 0) -> None:
    """On the real tables, test a treatment that was given at random, at 5%."""
    print_row("table", "hazard ratios", "differences in incidence", header=True)
    random, every = np.random.default_rng([SEED, draw]), []
    for model, frame, theirs in fitted_in_r("incidences", CAUSES):
        time, found = _stop(model), []
        for _ in range(samples):
            rows = frame.assign(placebo=random.permutation(len(frame)) % 2)
            with warnings.catch_warnings(action="ignore", category=bcv.BregmanCVWarning):
                fit = bcv.gam(f"{model.formulas[0]} + placebo", rows)
                gaps = fit.contrast(
                    {"placebo": 1}, {"placebo": 0}, at={time: theirs["times"][1]}, type="incidence"
                )
            tests = fit.pvalues.filter(like="placebo") < 0.05, gaps["lower"] * gaps["upper"] > 0
            found.append([np.mean(one) for one in tests])
        print_row(model.table, *(f"{share:.1%}" for share in np.mean(found, axis=0)))
        every += found
    print_row("all", *(f"{share:.1%}" for share in np.mean(every, axis=0)))


def _covered(effect: str, rows: int, sites: int, draw: int, number: int) -> list[float]:
    frame, when = simulate(effect, rows, draw, number, sites), {"along": "time", "at": TIMES}
    fit = bcv.gam(
        f"Surv(time, cause) ~ {EFFECTS[effect][1]}{' + cluster(site)' * bool(sites)}", frame
    )
    untreated, treated = (true_risks(effect, frame.assign(trt=n)).mean(axis=1) for n in (0, 1))
    by_row = fit.predict_frame(frame[:40], "incidence", times=TIMES)
    by_arm = fit.effect("time", by="trt", at=TIMES, type="incidence")
    gap = fit.contrast({"trt": 1}, {"trt": 0}, type="incidence", **when)
    truths = (
        true_risks(effect, frame[:40]).swapaxes(0, 1),
        np.stack([untreated, treated], axis=1),
        treated - untreated,
    )
    pairs = zip((by_row, by_arm, gap), truths, strict=True)
    return [covers(band, truth.ravel()).mean() for band, truth in pairs]


def coverage(samples: int = 200, draw: int = 0) -> None:
    """Of 95% limits, over two causes and five times."""
    print_row(
        "effect", "rows", "sites", "a subject's risk", "standardised", "difference", header=True
    )
    for effect, (rows, sites) in product(EFFECTS, ((200, 0), (1000, 0), (1000, 50))):
        found = np.array(in_parallel(_covered, samples, effect, rows, sites, draw))
        errors = found.std(axis=0) / np.sqrt(samples)
        cells = (
            f"{100 * m:.1f} ± {100 * e:.1f}" for m, e in zip(found.mean(0), errors, strict=True)
        )
        print_row(effect, rows, sites or "", *cells)


def cost(samples: int = 3, draw: int = 0) -> None:
    """The time of one call, over that of a Cox fit to each cause."""
    print_row("effect", "rows", "ours", "ratio", header=True)
    for (effect, (_, terms)), rows in product(EFFECTS.items(), (1000, 100_000)):
        frame, events = simulate(effect, rows, draw, 0), [f"cause == {n!r}" for n in LEVELS[1:]]
        whole, *each = (
            timed(partial(bcv.gam, f"Surv(time, {event}) ~ {terms}", frame), samples)[0]
            for event in ("cause", *events)
        )
        print_row(effect, f"{rows:,}", f"{whole:.2f} s", f"{whole / sum(each):.2f}")


if __name__ == "__main__":
    run_parts(agreement, ties, placebos, coverage, cost)
