"""Does a fit predict held-out rows as well as mgcv's, on every usable table of six R packages?

r_tables.py draws each table's model by rule. Tune on one `--draw` and report on another.
`--only mcycle,trees` scores just those tables, and `cases` yields them for a closer look.
"""

import signal
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import xlogy

from .common import fit_by, geometric_mean, print_row, run_parts, workers
from .peers import Job, Peer, fit_r, mgcv
from .r_tables import Case, Term, cases, cases_with_terms

__all__ = ["cases", "sweep"]

IN_R = {
    "gaussian": "gaussian()",
    "poisson": "poisson()",
    "binomial": "binomial()",
    "gamma": "Gamma(link='log')",
    "negative_binomial": "nb()",
}
# This share of a constant's deviance is added to both sides, so that two all but exact fits tie.
EXACT = 1e-6


class Stall(BaseException):
    """A fit ran past its time limit. It is no Exception, so that no handler in a fit takes it."""


@dataclass
class Outcome:
    """A table's held-out linear predictors and times by fold, and what went wrong."""

    etas: list[np.ndarray] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    failure: str = ""


def _in_mgcv(term: Term, rows: pd.DataFrame, most: int) -> tuple[str, int]:
    """Write a term with at most `most` basis functions to a curve, and count its coefficients."""
    a, b = term.columns[0], term.columns[-1]
    k, k_b = (max(3, min(most, rows[name].nunique())) for name in (a, b))
    pairs = len(rows[list(term.columns)].drop_duplicates())
    if term.kind == "te":
        k, k_b = (min(size, max(3, most // 2)) for size in (k, k_b))
        return f"te({a}, {b}, k=c({k}, {k_b}))", k * k_b
    if term.kind == "isotropic":
        k = min(3 * most, pairs)
        return f"s({a}, {b}, k={k}, xt=list(max.knots=500))", k
    curve = f"s({a}, k={k}, xt=list(max.knots=500)"
    levels = rows[a].nunique()
    return {
        "curve": (f"{curve})", k),
        "by": (f"{b} + {curve}, by={b})", k * rows[b].nunique()),
        "vc": (f"{curve}) + {curve}, by={b})", 2 * k),
        "constant": (a, 1 if pd.api.types.is_numeric_dtype(rows[a]) else levels),
        "intercepts": (f"s({a}, bs='re')", levels),
        "slopes": (f"s({a}, {b}, bs='re')", levels),
    }[term.kind]


def formula_in_mgcv(terms: list[Term], train: pd.DataFrame) -> str:
    """Keep mgcv's default bases, or lower them until there are fewer coefficients than rows."""
    for most in range(10, 2, -1):
        texts, sizes = zip(*(_in_mgcv(term, train, most) for term in terms), strict=True)
        if sum(sizes) < len(train):
            break
    return f"{train.columns[0]} ~ {' + '.join(texts)}"


def _job(case: Case, terms: list[Term], train: pd.DataFrame, test: pd.DataFrame) -> Job:
    call = mgcv("gam", formula_in_mgcv(terms, train), IN_R[case.family])
    return Job(f"try({call}, silent=TRUE)", train, test)


def fit_mgcv(models: list[tuple[Case, list[Term]]]) -> list[list[Peer]]:
    """Return mgcv's results, by table and fold."""
    jobs = [[_job(case, terms, *fold) for fold in case.folds] for case, terms in models]
    peers = iter(fit_r([job for some in jobs for job in some]))
    return [[next(peers) for _ in some] for some in jobs]


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    def stop(*_: object) -> None:
        raise Stall

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _fit_folds(case: Case, method: str, limit: float) -> Outcome:
    outcome = Outcome()
    for number, (train, test) in enumerate(case.folds):
        try:
            with time_limit(limit), warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                start = time.perf_counter()
                fit = fit_by(method, case.formula, train, case.family)
                outcome.seconds.append(time.perf_counter() - start)
                outcome.warnings += [str(warning.message) for warning in caught]
                # Some held-out rows are bound to lie beyond the fitted range, and to warn.
                outcome.etas.append(fit.predict(test, "link").to_numpy())
            if not np.isfinite(outcome.etas[-1]).all():
                outcome.failure = f"fold {number}: a prediction is not finite"
        except Stall:
            outcome.failure = f"stall in fold {number}"
        except Exception as error:
            outcome.failure = f"fold {number}: {type(error).__name__}: {error}"
        if outcome.failure:
            break
    return outcome


def deviance(family: str, y: np.ndarray, eta: np.ndarray, theta: float) -> float:
    """Sum the unit deviances. `theta` is the negative binomial's."""
    if family == "gaussian":
        return float(np.sum((y - eta) ** 2))
    if family == "binomial":
        return float(2 * np.sum(np.logaddexp(0, eta) - y * eta))
    # The bound keeps a wild prediction's deviance finite, and still huge.
    eta = np.clip(eta, -300, 300)
    mean = np.exp(eta)
    if family == "gamma":
        return float(2 * np.sum(y / mean - 1 - np.log(y) + eta))
    if family == "poisson":
        return float(2 * np.sum(xlogy(y, y) - y * eta - y + mean))
    tail = (y + theta) * np.log((y + theta) / (mean + theta))
    return float(2 * np.sum(xlogy(y, y) - y * eta - tail))


def _score(case: Case, outcome: Outcome, peers: list[Peer]) -> dict[str, object]:
    """Pool the folds. Both negative binomial fits are judged at mgcv's median theta."""
    row = {
        "table": case.name,
        "rows": len(case.frame),
        "family": case.family,
        "formula": case.formula,
        "ratio": np.nan,
        "seconds": max(outcome.seconds, default=np.nan),
        "total": sum(outcome.seconds),
        "mgcv_total": sum(peer["seconds"][0] for peer in peers),
        "mgcv_failed": not all("new" in peer and np.isfinite(peer["new"]).all() for peer in peers),
        "failure": outcome.failure,
        "warnings": list(dict.fromkeys(outcome.warnings)),
    }
    if outcome.failure or row["mgcv_failed"]:
        return row
    y = np.concatenate([test.iloc[:, 0] for _, test in case.folds])
    theta = np.median([peer.get("theta", np.nan) for peer in peers])
    links = {"gaussian": float, "binomial": lambda mean: np.log(mean / (1 - mean))}
    constant = np.full(len(y), links.get(case.family, np.log)(y.mean()))
    etas = (np.concatenate(outcome.etas), np.concatenate([peer["new"] for peer in peers]), constant)
    ours, theirs, null = (deviance(case.family, y, eta, theta) for eta in etas)
    ratio = (ours + EXACT * null) / (theirs + EXACT * null)
    return row | {"ratio": ratio, "over_null": ours / null, "mgcv_over_null": theirs / null}


def scores(draw: int = 0, only: str = "", method: str = "gam", limit: float = 20.0) -> pd.DataFrame:
    """Return a row for each table, the worst first."""
    models = list(cases_with_terms(draw, only))
    if not models:
        raise SystemExit(f"no usable table is called {only}")
    peers = fit_mgcv(models)
    outcomes = Parallel(workers())(delayed(_fit_folds)(case, method, limit) for case, _ in models)
    rows = map(_score, (case for case, _ in models), outcomes, peers)
    return pd.DataFrame(rows).sort_values("ratio", ascending=False)


def _print_summary(table: pd.DataFrame) -> None:
    titles = ("median ratio", "geometric mean", "over 1.5", "over 5", "under 1/1.5")
    print_row("kind", "tables", *titles, "failures", "stalls", "warned", header=True)
    kinds = {family: table["family"] == family for family in IN_R}
    marks = {"surface": r"te\(|s\(\w+, \w+\)", "by=": "by=", "vc": r"vc\(", "random effect": r"\|"}
    kinds |= {kind: table["formula"].str.contains(mark) for kind, mark in marks.items()}
    kinds |= {"up to 50 rows": table["rows"] <= 50, "all": table["rows"] > 0}
    for kind, chosen in kinds.items():
        some = table[chosen]
        if some.empty:
            continue
        ratios, stalls = some["ratio"].dropna(), some["failure"].str.startswith("stall").sum()
        cells = [""] * len(titles)
        if len(ratios):
            cells = [f"{ratios.median():.3f}", f"{geometric_mean(ratios):.3f}"]
            cells += [f"{np.mean(ratios > 1.5):.1%}", np.sum(ratios > 5)]
            cells += [f"{np.mean(ratios < 1 / 1.5):.1%}"]
        failures, warned = (some[name].map(bool).sum() for name in ("failure", "warnings"))
        print_row(kind, len(some), *cells, failures - stalls, stalls, warned)
    ours, theirs = table["total"].sum(), table["mgcv_total"].sum()
    print(f"\nAll fits took {ours:.0f} s; mgcv's took {theirs:.0f} s when they were cached.")
    if unscored := list(table["table"][table["mgcv_failed"]]):
        print(f"mgcv failed on these, which have no ratio: {', '.join(unscored)}.")


def _print_cases(title: str, table: pd.DataFrame) -> None:
    if table.empty:
        return
    print(f"\n{title}\n")
    titles = ("table", "rows", "family", "formula", "ratio", "over a constant's", "slowest fit")
    print_row(*titles, "failure or warnings", header=True)
    for row in table.to_dict("records"):
        notes = row["failure"][:200] or " / ".join(text[:100] for text in row["warnings"][:2])
        numbers = (f"{row.get(name, np.nan):.3g}" for name in ("ratio", "over_null"))
        about = (row[name] for name in titles[:4])
        print_row(*about, *numbers, f"{row['seconds']:.2f} s", " ".join(notes.split()))


def sweep(
    draw: int = 0, only: str = "", method: str = "gam", limit: float = 20.0, worst: int = 15
) -> None:
    """Compare pooled held-out deviance with that of mgcv's REML. A fit has `limit` seconds."""
    table = scores(draw, only, method, limit)
    _print_summary(table)
    failed = table["failure"].map(bool)
    _print_cases("Failures and stalls", table[failed])
    _print_cases("The worst", table[~failed].head(worst))
    if len(table) > worst:
        _print_cases("The slowest", table.nlargest(5, "seconds"))
        _print_cases("Others that warned", table[worst:].loc[lambda t: t["warnings"].map(bool)])


if __name__ == "__main__":
    run_parts(sweep)
