"""Do random curves, products, maps and lags break down where mgcv's do not?

term_cases.py has the models. Tune on one `--draw` and report on another. `--only` lists kinds of
term, or real tables, and `--flaws` lists flaws, joined by semicolons. A fit has `--limit` seconds.
"""

import re
import time
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

from .common import covers, geometric_mean, print_row, run_parts, workers
from .peers import Job, Peer, fit_r, mgcv
from .sweep import EXACT, IN_R, Stall, deviance, time_limit
from .term_cases import FLAWS, KINDS, Model, real_models, seeded, simulated

NEW_ROWS, R_SECONDS = 150, 20
MEANS = {"gaussian": np.asarray, "binomial": expit, "poisson": np.exp}
# These go without saying, where rows are held out.
EXPECTED = re.compile(r"earlier values|missing")
# Gathers the columns past_0, past_1 and so on into a matrix, and gives areas the map's levels.
GATHER = """gather <- function(rows) {
  for (name in c("past", "lag")) {
    columns <- startsWith(names(rows), paste0(name, "_"))
    if (any(columns)) rows[[name]] <- as.matrix(rows[columns])
  }
  if (length(nb)) rows[[area]] <- factor(as.character(rows[[area]]), names(nb))
  rows
}
rows <- gather(rows); frames$new <- gather(frames$new)"""

# A model, and the rows that each of its folds holds out.
Trial = tuple[Model, list[np.ndarray]]


def chosen(names: str, known: Iterable[str], separator: str = ",") -> list[str]:
    """Return the names that an option lists, or all if it is empty."""
    listed = names.split(separator) if names else list(known)
    if unknown := set(listed) - set(known):
        raise SystemExit(f"{', '.join(unknown)} is not one of: {separator.join(known)}")
    return listed


def _job(model: Model, held: np.ndarray) -> Job:
    """Keep mgcv's bases near their defaults, or lower them until it can fit."""
    names = list(model.neighbours)
    nb = ", ".join(
        f"`{name}`=as.integer(c({', '.join(str(names.index(other) + 1) for other in near)}))"
        for name, near in model.neighbours.items()
    )
    extra = ", weights=w" * ("weights" in model.options) + ", drop.unused.levels=FALSE" * bool(nb)
    call = mgcv("gam", model.mgcv_formula, IN_R[model.family], extra)
    code = f"""{{nb <- list({nb}); area <- "{model.columns[0]}"; {GATHER}
    for (k in c(10, 7, 5, 4, 3)) {{
      setTimeLimit(elapsed={R_SECONDS}); fit <- try({call}, silent=TRUE); setTimeLimit()
      if (inherits(fit, "gam") || grepl("time limit", fit)) break
    }}
    fit}}"""
    frame = model.frame
    for name in ("past", "lag") if "past" in frame else ():
        matrix = pd.DataFrame(np.stack(frame[name]), frame.index).add_prefix(f"{name}_")
        frame = frame.drop(columns=name).join(matrix)
    return Job(code, frame[model.usable & ~held], frame[held])


def _held_out(model: Model, held: np.ndarray) -> np.ndarray:
    """Keep the held rows that can be predicted: an area needs no rows, but other levels do."""
    held = held & model.usable
    for name, column in model.frame.select_dtypes("category").items():
        if re.search(rf"\b{name}\b", model.formula) and not model.neighbours:
            held = held & column.isin(column[~held]).to_numpy()
    return held


def _ours(model: Model, folds: list[np.ndarray], limit: float) -> dict[str, Any]:
    """Fit each fold, and summarise the first. Return the held-out bands, or why there are none."""
    bands, seconds, messages = [], [], []
    try:
        for held in folds:
            with time_limit(limit), warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                start = time.perf_counter()
                fit = model.fit(held)
                if not bands:
                    str(fit.summary())
                    fit.anova()
                seconds.append(time.perf_counter() - start)
                messages += [str(warning.message) for warning in caught]
                rows = model.frame if "lags" in model.kind else model.frame[held]
                bands.append(fit.predict_frame(rows, type="link").loc[model.frame.index[held]])
        band = pd.concat(bands)
        if not np.isfinite(band[["estimate", "lower", "upper"]]).all(axis=None):
            raise ValueError("a prediction or its limit is not finite")
    except (Stall, Exception) as error:
        return {"failure": f"{type(error).__name__}: {error}", "warnings": []}
    messages = [text for text in dict.fromkeys(messages) if not EXPECTED.search(text)]
    return {"band": band, "seconds": max(seconds), "failure": "", "warnings": messages}


def _score(trial: Trial, ours: dict[str, Any], peers: list[Peer]) -> dict[str, Any]:
    """Compare held-out deviances or, where the truth is known, the roots of their excess."""
    model, folds = trial
    row = {"name": model.name, "kind": model.kind, "formula": model.formula} | ours
    row["mgcv_failed"] = not all("new" in peer and np.isfinite(peer["new"]).all() for peer in peers)
    if ours["failure"]:
        return row
    rows = pd.concat([model.frame[held] for held in folds])
    y, truth, mean = rows["y"].to_numpy(), rows.get("eta"), model.frame["y"].mean()
    links = {"gaussian": float, "binomial": lambda mean: np.log(mean / (1 - mean))}
    constant = np.full(len(rows), links.get(model.family, np.log)(mean))

    def error(eta: np.ndarray) -> float:
        if truth is None:
            return deviance(model.family, y, eta, np.nan)
        means = MEANS[model.family](truth.to_numpy())
        own, least = (deviance(model.family, means, np.asarray(at), np.nan) for at in (eta, truth))
        return (own - least) ** 0.5

    own, null = error(ours["band"]["estimate"].to_numpy()), error(constant)
    row["over_null"] = own / null
    if truth is not None:
        row["coverage"] = covers(ours["band"], truth).mean()
    if not row["mgcv_failed"]:
        theirs = error(np.concatenate([peer["new"] for peer in peers]))
        row["ratio"] = (own + EXACT * null) / (theirs + EXACT * null)
    return row


def scores(trials: list[Trial], limit: float) -> pd.DataFrame:
    """Return a row for each trial, the worst first."""
    trials = [(model, [_held_out(model, held) for held in folds]) for model, folds in trials]
    peers = iter(fit_r([_job(model, held) for model, folds in trials for held in folds]))
    outcomes = Parallel(workers())(delayed(_ours)(*trial, limit) for trial in trials)
    rows = [
        _score(trial, ours, [next(peers) for _ in trial[1]])
        for trial, ours in zip(trials, outcomes, strict=True)
    ]
    numbers = dict.fromkeys(("ratio", "over_null", "coverage", "seconds"), np.nan)
    return pd.DataFrame([numbers | row for row in rows]).sort_values("ratio", ascending=False)


def _print_summary(table: pd.DataFrame, by: str) -> None:
    titles = ("median ratio", "geometric mean", "worst", "over 1.3", "under 1/1.3", "coverage")
    print_row(by, "models", *titles, "slowest", "failures", "mgcv's", "warned", header=True)
    for name, some in [*table.groupby(by), ("all", table)]:
        ratios, cells = some["ratio"].dropna(), [""] * 5
        if len(ratios):
            cells = [f"{summary(ratios):.2f}" for summary in (np.median, geometric_mean, max)]
            cells += [np.sum(ratios > 1.3), np.sum(ratios < 1 / 1.3)]
        coverage = f"{some['coverage'].mean():.1%}" if some["coverage"].notna().any() else ""
        counts = (some[column].map(bool).sum() for column in ("failure", "mgcv_failed", "warnings"))
        print_row(name, len(some), *cells, coverage, f"{some['seconds'].max():.1f} s", *counts)
    print()


def _print_cases(table: pd.DataFrame, worst: int) -> None:
    lists = {
        "Failures and stalls": table[table["failure"] != ""],
        "The worst": table.dropna(subset="ratio").head(worst),
        "Worse than a constant": table[table["over_null"] > 1.3],
        "Bands that cover under 75%": table[table["coverage"] < 0.75],
        "The slowest": table.nlargest(3, "seconds"),
        "Those that warned": table[table["warnings"].map(bool)],
    }
    for title, some in lists.items():
        if some.empty:
            continue
        print(f"{title}\n")
        titles = ("ratio", "over a constant's", "coverage", "seconds", "failure or warnings")
        print_row("case", "formula", *titles, header=True)
        for row in some.itertuples():
            numbers = row.ratio, row.over_null, row.coverage, row.seconds
            notes = row.failure[:200] or " / ".join(text[:100] for text in row.warnings[:2])
            cells = ("" if np.isnan(number) else f"{number:.3g}" for number in numbers)
            print_row(row.name, row.formula, *cells, " ".join(notes.split()))
        print()


def designs(
    draw: int = 0, only: str = "", flaws: str = "", limit: float = 20.0, worst: int = 15
) -> None:
    """Compare the RMS error at new rows with that of mgcv's REML, for each kind under each flaw."""
    models = [
        simulated(kind, flaw, draw, further=NEW_ROWS)
        for kind in chosen(only, KINDS)
        for flaw in chosen(flaws, FLAWS, ";")
    ]
    last = [np.arange(len(model.frame))[::-1] < NEW_ROWS for model in models]
    table = scores([(model, [held]) for model, held in zip(models, last, strict=True)], limit)
    _print_summary(table, "kind")
    _print_summary(table, "name")
    _print_cases(table, worst)


def folds_of(model: Model, draw: int) -> list[np.ndarray]:
    """Split a real table's rows at random."""
    count = 5 if len(model.frame) < 100 else 3
    fold_of_row = seeded(draw, model.name).permutation(len(model.frame)) % count
    return [fold_of_row == fold for fold in range(count)]


def tables(draw: int = 0, only: str = "", limit: float = 20.0, worst: int = 15) -> None:
    """Compare pooled held-out deviance with that of mgcv's REML, on real tables."""
    table = scores([(model, folds_of(model, draw)) for model in real_models(only)], limit)
    _print_summary(table, "kind")
    _print_cases(table, worst)


if __name__ == "__main__":
    run_parts(designs, tables)
