"""Models that are large in some way other than their rows: levels, classes, detail or memory.

`serial` and `houses` read real tables from R's packages dlnm and spData. The rest is simulated.
"""

import io
import subprocess
from functools import partial

import numpy as np
import pandas as pd

import bregmancv as bcv

from .cliffs import Cell
from .common import against, print_row, run_parts, timed, timed_fit
from .peers import Job, mgcv, time_r

SEED = 20271


def _from_r(name: str, package: str) -> pd.DataFrame:
    code = f"library(sp); data({name}, package='{package}'); write.csv(as.data.frame({name}))"
    return pd.read_csv(io.BytesIO(subprocess.check_output(["Rscript", "-e", code])))


def _panel(rows: int) -> pd.DataFrame:
    """Simulate counts in 20 series, each with a level that never fades."""
    random, number = np.random.default_rng(SEED), np.arange(rows)
    frame = pd.DataFrame({"x": random.random(rows), "id": number % 20, "t": number // 20})
    levels = random.normal(0, 0.4, 20)[frame["id"]]
    return frame.assign(y=random.poisson(np.exp(1 + np.sin(5 * frame["x"]) + levels)))


def serial(samples: int = 3) -> None:
    """Time counts with `ar1`, beside the same model without."""
    chicago = _from_r("chicagoNMMAPS", "dlnm").astype({"date": "datetime64[s]"})
    jobs = [("chicago", "death ~ s(time) + s(temp) + s(o3) + dow", "date", chicago, "quasipoisson")]
    for rows in (1000, 10_000, 100_000):
        series = Cell("poisson", "ar1", rows).frame()
        jobs.append(("one series", "visits ~ s(x) + z", "day", series, "poisson"))
        jobs.append(("20 persistent series", "y ~ s(x)", "t | id", _panel(rows), "poisson"))
    print_row("data", "rows", "without", "with", "ratio", header=True)
    for name, formula, time, frame, family in jobs:
        plain, noisy = (
            timed_fit(text, frame, family, samples, "gam")[0]
            for text in (formula, f"{formula} + ar1({time})")
        )
        cells = f"{plain:.3g} s", f"{noisy:.3g} s", f"{noisy / plain:.1f}"
        print_row(name, f"{len(frame):,}", *cells)


def crossed(samples: int = 1) -> None:
    """Time two factors that cross at random, with 10 rows to a level, beside lme4."""
    print_row("family", "levels of each", "lme4", "ours", header=True)
    random, formula = np.random.default_rng(SEED), "y ~ x + (1 | a) + (1 | b)"
    for family, levels in [("gaussian", 300), ("gaussian", 3000), ("poisson", 300)]:
        a, b = random.integers(levels, size=(2, 10 * levels))
        x, effects = random.random(len(a)), random.normal(0, 0.6, (2, levels))
        eta = x + effects[0, a] + effects[1, b]
        y = random.normal(eta) if family == "gaussian" else random.poisson(np.exp(eta))
        frame = pd.DataFrame({"y": y, "x": x, "a": pd.Categorical(a), "b": pd.Categorical(b)})
        call = (
            f"lmer({formula}, rows)" if family == "gaussian" else f"glmer({formula}, rows, poisson)"
        )
        warm = Job("lme4::lmer(y ~ (1 | a), rows)", frame[:500])
        theirs = time_r([warm, Job(f"lme4::{call}", frame)], samples)[1]["seconds"][0]
        ours = timed(lambda data=frame, own=family: bcv.gam(formula, data, own).bse, samples + 1)[0]
        print_row(family, f"{levels:,}", f"{theirs:.3g} s", against(ours, theirs))


def houses(samples: int = 1) -> None:
    """Time a map and four curves on 20,000 sales, with the squared error on the other 5,357."""
    table = _from_r("house", "spData").sample(frac=1, random_state=SEED)
    logs = np.log(table[["price", "TLA", "lotsize"]])
    table = table[["long", "lat", "age", "sdate"]].join(logs)
    rows, new = table[:20_000], table[20_000:]
    formula = "price ~ s(long, lat{map}) + s(age{k}) + s(TLA{k}) + s(lotsize{k}) + s(sdate{k})"
    seconds, fit = timed_fit(formula.format(map="", k=""), rows, "gaussian", samples + 1, "gam")
    print_row("fit", "time", "held-out error", header=True)
    print_row("ours", f"{seconds:.3g} s", f"{np.mean((fit.predict(new) - new['price']) ** 2):.4f}")
    for size in (300, 1000):
        call = mgcv("bam", formula.format(map=f", k={size}", k=", k=40"), "gaussian()")
        (peer,) = time_r([Job(call, rows, new)], samples)
        error = np.mean((peer["new"] - new["price"]) ** 2)
        print_row(f"bam, k={size}", f"{peer['seconds'][0]:.3g} s", f"{error:.4f}")


def many_nodes(samples: int = 1) -> None:
    """Time models with thousands of coefficients, and then three predictions with errors."""
    import dask.dataframe

    random = np.random.default_rng(SEED)
    x, levels = random.lognormal(0, 2, 80_000), random.integers(99, size=4000)
    skewed = pd.DataFrame({"x": x, "y": np.log(x) + random.normal(0, 0.3, len(x))})
    by = pd.DataFrame({"x": random.random(4000), "g": pd.Categorical(levels)})
    by["y"] = random.normal(np.sin(5 * by["x"] + random.normal(size=99)[levels]), 0.5)
    split = dask.dataframe.from_pandas(skewed, 4)
    jobs = {
        "a curve for each of 99 levels": (partial(bcv.gam, "y ~ s(x, by=g) + g", by), by),
        "a lognormal index": (partial(bcv.gam, "y ~ s(x)", skewed), skewed),
        "the same, on Dask": (partial(bcv.gam, "y ~ s(x)", split), skewed),
    }
    for name, cell in {
        "Cox's model, 40 curves": Cell("cox", "curve", 3000, terms=39),
        "zero-inflated, 40 curves": Cell("poisson, zero", "curve", 4000, terms=39),
        "30 classes, 4 curves": Cell("multinomial", "curve", 4000, terms=3, classes=30),
    }.items():
        jobs[name] = cell.call(frame := cell.frame()), frame
    print_row("model", "rows", "fit", "predictions", "summary", header=True)
    for name, (call, frame) in jobs.items():
        seconds, fit = timed(call, samples)
        steps = partial(fit.predict_frame, frame[:3]), fit.summary
        after = (f"{timed(step)[0]:.2g} s" for step in steps)
        print_row(name, f"{len(frame):,}", f"{seconds:.2g} s", *after)


if __name__ == "__main__":
    run_parts(serial, crossed, houses, many_nodes)
