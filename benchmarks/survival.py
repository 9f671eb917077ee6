"""Cox's model beside R: coxph and survfit, bam on split rows, and cox.zph."""

import json
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_ndtr

import bregmancv as bcv

from .common import (
    against,
    covers,
    geometric_mean,
    in_parallel,
    percent,
    print_row,
    ratio_of_means,
    run_parts,
    timed,
)
from .memory import peak_gigabytes

SEED = 20268
FORMULA = "Surv(time, status) ~ vc(time, trt + x) + s(age)"
# The treatment's log hazard ratio, over five years of follow-up.
EFFECTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "waning": lambda t: -1.2 * np.exp(-t / 1.2),
    "crossing": lambda t: 0.7 * np.tanh(1.5 - t),
    "delayed": lambda t: -0.9 * expit((t - 1.2) / 0.25),
    "constant": lambda t: -0.5 + 0 * t,
}
# Hazards are constant between these times.
EDGES = np.linspace(0.0, 5.0, 251)
# These hold the middle 90% of the events.
TIMES = np.linspace(0.1, 4.0, 27)
# The rows are split into this many pieces for bam.
PIECES = 40
# Each table's formula, and its weights as R code.
TABLES = {
    "lung": ("Surv(time, status) ~ age + sex + wt.loss + strata(ph.ecog)", "1"),
    "veteran": ("Surv(time, status) ~ trt + karno + celltype", "1 + prior / 10"),
    "pbc": ("Surv(time, status == 2) ~ age + log(bili) + edema + strata(sex)", "1"),
    "heart": ("Surv(start, stop, event) ~ age + year + surgery + transplant", "1"),
    "cgd": ("Surv(tstart, tstop, status) ~ treat + age + strata(hos.cat)", "1"),
    "bladder2": ("Surv(start, stop, event) ~ rx + number + size + strata(enum)", "1"),
    "colon": ("Surv(time, status) ~ rx + nodes + offset(age / 100) + strata(etype)", "1"),
    "kidney": ("Surv(time, status) ~ age + sex + disease", "0.5 + frail / 2"),
    "ovarian": ("Surv(futime, fustat) ~ age + rx", "1"),
    "retinopathy": ("Surv(futime, status) ~ trt + strata(id)", "1"),
    "mgus2": ("Surv(futime, death) ~ age + sex + hgb + creat", "1"),
    "flchain": ("Surv(futime, death) ~ age + sex + kappa", "1"),
}


def in_r(
    function: str, rows: pd.DataFrame | None = None, script: str = "survival", **plan: Any
) -> Any:
    """Call a function of one of the R scripts beside this file."""
    with tempfile.TemporaryDirectory() as folder:
        table, asked, answer = (Path(folder, name) for name in ("rows", "plan", "answer"))
        if rows is not None:
            rows.to_csv(table, index=False)
        asked.write_text(json.dumps({"rows": str(table), "pieces": PIECES, **plan}))
        path = Path(__file__).with_name(f"{script}.R")
        subprocess.run(["Rscript", path, function, asked, answer], check=True)
        return json.loads(answer.read_text())


def hazard(effect: str, frame: pd.DataFrame, time: float) -> np.ndarray:
    """Return each row's true hazard at one time."""
    trt, x, age = (frame[name].to_numpy() for name in ("trt", "x", "age"))
    varying = trt * EFFECTS[effect](np.array(time)) + x * 0.5 * np.exp(-time / 3)
    return (0.2 + 0.15 * np.exp(-time)) * np.exp(varying + 0.5 * np.sin(5 * age))


def simulate(effect: str, rows: int, number: int) -> pd.DataFrame:
    """Draw a trial in which about half of the rows have an event."""
    random = np.random.default_rng([SEED, list(EFFECTS).index(effect), rows, number])
    frame = pd.DataFrame(
        {"trt": random.integers(2, size=rows), "x": random.normal(size=rows)}
    ).assign(age=random.random(rows), sample=number)
    left, time = random.exponential(size=rows), np.zeros(rows)
    for start, width in zip(EDGES, np.diff(EDGES), strict=False):
        rate = hazard(effect, frame, start + width / 2)
        time += (left / rate).clip(0.0, width)
        left -= rate * width
    censored = np.minimum(random.uniform(0.0, 12.0, rows), EDGES[-1])
    status = (left < 0) & (time < censored)
    return frame.assign(time=np.where(status, time, censored), status=status.astype(int))


def _samples(effect: str, rows: int, samples: int) -> pd.DataFrame:
    return pd.concat(simulate(effect, rows, number) for number in range(samples))


def agreement() -> None:
    """With no smooth term: the largest relative difference from coxph and survfit."""
    formulas, weights = map(list, zip(*TABLES.values(), strict=True))
    fits = in_r("tables", names=list(TABLES), formulas=formulas, weights=weights)
    print_row(
        "table", "rows", "coefficients", "errors", "robust", "survival", "its errors", header=True
    )
    for name, formula, theirs in zip(TABLES, formulas, fits, strict=True):
        frame = pd.DataFrame(theirs["rows"])
        fit = bcv.gam(formula, frame, weights="w", cov_type="model")
        robust = bcv.gam(formula, frame, weights="w", groups="subject")
        curves = fit.predict_frame(frame.iloc[theirs["shown"]], "survival", times=theirs["times"])
        ours = {"coef": fit.params, "se": fit.bse, "robust": robust.bse}
        ours |= {"survival": curves["estimate"], "survival_se": curves["se"]}
        gaps = (
            np.abs(ours[key] - np.ravel(theirs[key])) / (np.abs(theirs[key]) + 1e-9) for key in ours
        )
        print_row(name, fit.nobs, *(f"{gap.max(skipna=False):.0e}" for gap in gaps))


def _log_ratio(fit: bcv.SmoothGLMResult) -> pd.DataFrame:
    return fit.contrast({"trt": 1}, {"trt": 0}, along="time", at=TIMES)


def _estimate(effect: str, rows: int, number: int) -> np.ndarray:
    return _log_ratio(bcv.gam(FORMULA, simulate(effect, rows, number)))["estimate"].to_numpy()


def accuracy(samples: int = 50) -> None:
    """Squared error of the log hazard ratio, over that of bam on split rows."""
    sizes, ratios = (400, 2000), []
    print_row("effect", *(f"{rows:,} rows" for rows in sizes), header=True)
    for effect, truth in EFFECTS.items():
        cells = []
        for rows in sizes:
            ours = in_parallel(_estimate, samples, effect, rows)
            theirs = in_r("split_curves", _samples(effect, rows, samples), times=list(TIMES))
            errors = [((np.array(one) - truth(TIMES)) ** 2).mean(axis=1) for one in (ours, theirs)]
            cells.append(ratio_of_means(*errors))
            ratios.append(errors[0].mean() / errors[1].mean())
        print_row(effect, *cells)
    print(f"\nThe geometric mean is {geometric_mean(ratios):.2f}.")


def _covered(effect: str, rows: int, number: int) -> list[np.ndarray]:
    frame = simulate(effect, rows, number)
    fit, widths, curves = bcv.gam(FORMULA, frame), np.diff(EDGES), []
    for arm in (frame.assign(trt=1), frame.assign(trt=0)):
        rates = np.array([hazard(effect, arm, middle) for middle in EDGES[:-1] + widths / 2])
        curves.append(np.append(1.0, np.exp(-(rates.T * widths).cumsum(axis=1)).mean(axis=0)))
    gap = curves[0] - curves[1]
    area = np.append(0.0, np.cumsum((gap[1:] + gap[:-1]) / 2 * widths))
    hits = [covers(_log_ratio(fit), EFFECTS[effect](TIMES))]
    for scale, truth in (("survival", gap), ("rmst", area)):
        found = fit.contrast({"trt": 1}, {"trt": 0}, along="time", at=TIMES, type=scale)
        hits.append(covers(found, np.interp(TIMES, EDGES, truth)))
    found = fit.effect("time", at={"time": TIMES, "trt": 1}, type="survival")
    return [*hits, covers(found, np.interp(TIMES, EDGES, curves[0]))]


def coverage(samples: int = 100, rows: int = 600) -> None:
    """Coverage of 95% intervals, in percent, averaged over time."""
    names = "log hazard ratio", "difference in survival", "in restricted mean", "survival"
    print_row("effect", *names, header=True)
    for effect in EFFECTS:
        hits = in_parallel(_covered, samples, effect, rows)
        print_row(effect, *map(percent, zip(*hits, strict=True)))


def _pvalue(effect: str, rows: int, number: int) -> float:
    tests = bcv.gam(FORMULA, simulate(effect, rows, number)).test_terms()
    return tests.query("term == 'trt' and null == 'constant'")["pvalue"].item()


def constancy(samples: int = 100, rows: int = 400) -> None:
    """How often proportional hazards are rejected at 5%. The null has ten times the samples."""
    print_row("effect", "test_terms", "cox.zph", header=True)
    for effect in EFFECTS:
        count = samples * (10 if effect == "constant" else 1)
        ours = in_parallel(_pvalue, count, effect, rows)
        theirs = in_r("zph", _samples(effect, rows, count))
        print_row(effect, *(percent(np.array(pvalues) < 0.05) for pvalues in (ours, theirs)))


def _seconds(frame: pd.DataFrame) -> float:
    """Time a fit, with the errors of its curves."""
    return timed(lambda: bcv.gam(FORMULA, frame).curves())[0]


# Clusters, the rows in each, strata, and the correlation of the normal scores of a cluster's times.
SAMPLES = {
    "40 clusters of 50": (40, 50, 1, 0.3),
    "10 clusters of 40": (10, 40, 1, 0.3),
    "60 clusters in 6 strata": (60, 20, 6, 0.3),
    "24 clusters in 8 strata": (24, 20, 8, 0.3),
    "150 pairs": (150, 2, 1, 0.3),
    "30 clusters, independent rows": (30, 10, 1, 0.0),
    "a survey with uneven weights": (600, 1, 1, 0.0),
}


def _clustered(name: str, draw: int, number: int) -> list[float]:
    count, size, strata, shared = SAMPLES[name]
    random, times = np.random.default_rng([count, draw, number]), np.array([0.05, 0.3, 1.0, 2.0])
    site, rows = np.arange(count).repeat(size), count * size
    scores = np.sqrt([shared, 1 - shared]) @ [
        random.normal(size=count)[site],
        random.normal(size=rows),
    ]
    time, limit = -log_ndtr(scores) / np.exp(site % 2 / 2), random.uniform(0, 5, rows)
    frame = pd.DataFrame({"time": np.minimum(time, limit), "seen": time < limit, "site": site})
    frame = frame.assign(trt=site % 2, g=site // 2 % strata, w=random.lognormal(size=rows))
    formula = "Surv(time, seen) ~ trt" + " + strata(g)" * (strata > 1)
    fit = bcv.gam(
        formula, frame, **({"groups": "site"} if size > 1 else {"survey": bcv.Survey("w")})
    )
    one = fit.predict_frame(frame[:1], "survival", times=times)
    arms = fit.effect("time", by="trt", at=times, type="survival")
    truths = np.exp(-times), np.exp(-arms["time"] * np.exp(arms["trt"] / 2))
    return [covers(*pair).mean() for pair in zip((one, arms), truths, strict=True)]


def clusters(samples: int = 400, draw: int = 0) -> None:
    """Coverage of survival at four times, where treatment is by cluster and errors are robust."""
    print_row("sample", "a subject's", "standardised", header=True)
    for name in SAMPLES:
        found = np.mean(in_parallel(_clustered, samples, name, draw), axis=0)
        print_row(name, *(f"{100 * share:.1f}" for share in found))


def split_rows(rows: int = 200_000) -> None:
    """Two varying coefficients and a curve, beside splitting the rows for bam on two threads."""
    frame = simulate("waning", rows, 0)
    (theirs,) = in_r("split_seconds", frame)
    print_row("rows", "bam", "gam", header=True)
    print_row(f"{rows:,}", f"{theirs:.3g} s", against(_seconds(frame), theirs))


def million(rows: int = 1_000_000) -> None:
    """The same model, beside coxph with proportional hazards and no curve."""
    frame = simulate("waning", rows, 0)
    (theirs,) = in_r("coxph_seconds", frame)
    memory = f"{peak_gigabytes(FORMULA, frame, 'cox', 'gam'):.2f} GB"
    print_row("rows", "coxph", "gam", "memory", header=True)
    print_row(f"{rows:,}", f"{theirs:.3g} s", against(_seconds(frame), theirs), memory)


if __name__ == "__main__":
    run_parts(agreement, accuracy, coverage, constancy, clusters, split_rows, million)
