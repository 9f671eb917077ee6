"""Do series with a scale formula, or with heavy tails, agree with nlme and cover?

`agreement` uses R's own tables. The other parts are simulated.
"""

import json
import subprocess
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import lfilter

import bregmancv as bcv

from .common import covers, in_parallel, percent, print_row, run_parts, with_error

# A table, the mean, what the scale depends on, the series, and any random intercept.
MODELS = [
    ("nlme::Ovary", "follicles ~ sin(6.283 * Time) + cos(6.283 * Time)", "Mare", "Mare", False),
    ("nlme::Ovary", "follicles ~ sin(6.283 * Time)", "late", "Mare", True),
    ("nlme::BodyWeight", "weight ~ Time * Diet", "Diet", "Rat", False),
    ("nlme::Orthodont", "distance ~ age * Sex", "Sex", "Subject", False),
    ("nlme::Orthodont", "distance ~ age", "Sex", "Subject", True),
    ("MASS::Sitka", "size ~ Time + treat", "treat", "tree", False),
    ("MASS::beav2", "temp ~ activ", "late", "", False),
    ("datasets::ChickWeight", "weight ~ Time", "Time", "Chick", False),
    ("datasets::longley", "Employed ~ GNP + Population", "late", "", False),
    ("datasets::LakeHuron", "x ~ step", "late", "", False),
    ("datasets::Nile", "x ~ step", "late", "", False),
    ("datasets::nhtemp", "x ~ step", "step", "", False),
    ("datasets::lh", "x ~ 1", "late", "", False),
    ("datasets::WWWusage", "x ~ step", "late", "", False),
]
IN_R = """
library(nlme)
given <- commandArgs(TRUE)
rows <- as.data.frame(eval(parse(text = given[1])))
rows[] <- lapply(rows, function(x) if (is.factor(x)) paste0("l", x) else as.numeric(x))
rows$id <- if (given[4] == "-") "all" else paste0("l", rows[[given[4]]])
rows$step <- ave(seq_len(nrow(rows)), rows$id, FUN = seq_along)
rows$late <- ifelse(rows$step > median(rows$step), "yes", "no")
weights <- if (is.numeric(rows[[given[3]]])) varExp(form = reformulate(given[3])) else
  varIdent(form = reformulate(paste("1 |", given[3])))
fit <- function(method) {
  shared <- list(as.formula(given[2]), rows, correlation = corAR1(0.5, ~ step | id),
                 weights = weights, method = method)
  if (given[5] == "True") do.call(lme, c(shared, random = ~ 1 | id)) else do.call(gls, shared)
}
reml <- fit("REML")
cat(jsonlite::toJSON(digits = NA, list(
  rows = rows, estimate = summary(reml)$tTable[, 1], se = summary(reml)$tTable[, 2],
  correlation = coef(reml$modelStruct$corStruct, FALSE),
  scales = sort(attr(reml$residuals, "std")), llf = as.numeric(logLik(fit("ML")))
)))
"""


def agreement() -> None:
    """Give the worst gap from gls or lme under REML, and our log-likelihood less ML's."""
    titles = ("estimates, in se", "errors", "correlation", "scales", "log-likelihood")
    print_row("table", "formula", "scale", *titles, header=True)
    for table, mean, scale, series, mixed in MODELS:
        call = ["Rscript", "-e", IN_R, table, mean, scale, series or "-", str(mixed)]
        peer = json.loads(subprocess.run(call, check=True, capture_output=True).stdout)
        formula = mean + " + (1 | id)" * mixed + " + ar1(step | id)"
        fit, se = bcv.gam([formula, f"scale ~ {scale}"], pd.DataFrame(peer["rows"])), peer["se"]
        scales = np.sort(fit.predict(type="parameters")["scale"])
        print_row(
            table,
            f"`{formula}`".replace("|", "\\|"),
            scale,
            f"{np.max(np.abs(fit.params.iloc[: len(se)] - peer['estimate']) / se):.3f}",
            f"{np.max(np.abs(fit.bse.iloc[: len(se)] / se - 1)):.2%}",
            f"{abs(fit.random_correlations.iloc[-1] - peer['correlation'][0]):.4f}",
            f"{np.max(np.abs(scales / peer['scales'] - 1)):.2%}",
            "" if mixed else f"{fit.llf - peer['llf'][0]:.2f}",
        )


ROWS, DF = 400, 4


def _noise(kind: str, correlation: float, random: np.random.Generator) -> np.ndarray:
    """Simulate a series that is symmetric about 0, or positive and skewed."""
    shocks = random.standard_t(DF, 2 * ROWS) if kind == "t shocks" else random.normal(size=2 * ROWS)
    series = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks)[ROWS:]
    if kind == "outliers":
        return series + (random.uniform(size=ROWS) < 0.03) * random.normal(0, 8, ROWS)
    if kind == "t":
        return stats.t.ppf(stats.norm.cdf(series), DF)
    return series


def _series(kind: str, correlation: float, number: int) -> pd.DataFrame:
    """Simulate a trend, and a scale with a wave and a step between alternate runs of 20 rows."""
    random = np.random.default_rng([20267, int(100 * correlation), number])
    rows = pd.DataFrame({"t": np.arange(ROWS), "x": random.normal(size=ROWS)})
    angle, phases = 2 * np.pi * rows.t / ROWS, random.uniform(0, 6, 2)
    rows["g"] = rows.t // 20 % 2
    rows["eta"] = random.uniform(0.5, 1.5) * np.sin(random.uniform(0.5, 2) * angle + phases[0])
    rows["eta"] += 0.2 * rows.x
    rows["log_scale"] = -1 + 0.4 * np.sin(angle + phases[1]) + 0.3 * rows.g
    noise, scale = _noise(kind, correlation, random), np.exp(rows.log_scale)
    if kind == "gamma":
        shape = scale**-2
        return rows.assign(
            y=stats.gamma.ppf(stats.norm.cdf(noise), shape) / shape * np.exp(rows.eta)
        )
    return rows.assign(y=rows.eta + scale * noise)


def _hits(family: str, kind: str, correlation: float, number: int) -> tuple[Any, ...]:
    rows = _series(kind, correlation, number)
    fit = bcv.gam(["y ~ s(t) + x + ar1(t)", "scale ~ s(t) + g"], rows, family)
    limits = fit.conf_int().set_axis(["lower", "upper"], axis=1)
    return (
        covers(
            fit.predict_frame(parameter="location"),
            np.exp(rows.eta) if kind == "gamma" else rows.eta,
        ),
        covers(limits.loc[["x"]], 0.2),
        covers(limits.loc[["scale: g"]], 0.3),
        covers(fit.predict_frame(parameter="scale"), np.exp(rows.log_scale)),
        np.abs(fit.zscores()) < stats.norm.ppf(0.95),
        fit.edf,
        fit.converged,
    )


def coverage(samples: int = 100) -> None:
    """Measure 95% limits in `y ~ s(t) + x + ar1(t)`, `scale ~ s(t) + g`, on 400 rows, in percent.

    A scale is covered only where the noise is the family's own, since no other has a true one.
    """
    titles = ("trend", "x", "scale: g", "scale", "rows within 90%", "edf", "unconverged")
    print_row("family", "noise", "correlation", *titles, header=True)
    own = [("gaussian", "normal"), ("student_t", "t"), ("gamma", "gamma")]
    other = [("student_t", "outliers"), ("student_t", "t shocks")]
    for family, kind in own + other:
        for correlation in (0.6, 0.9):
            found = in_parallel(_hits, samples, family, kind, correlation)
            *hits, edfs, converged = zip(*found, strict=True)
            cells = list(map(percent, hits))
            cells[3] = cells[3] if (family, kind) in own else ""
            print_row(family, kind, correlation, *cells, with_error(edfs), samples - sum(converged))


if __name__ == "__main__":
    run_parts(agreement, coverage)
