"""Do the tests, bands and left-out errors of random curves, products, maps and lags hold?

term_cases.py has the models. Work from one `--draw`, and report another. `--only` lists kinds of
term, or real tables, and `--flaws` lists flaws, joined by semicolons. Every test is at 5%.
"""

import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import binom

import bregmancv as bcv

from .audit import PLACEBO_ROWS
from .common import in_parallel, print_row, run_parts, workers
from .r_tables import with_factors
from .sweep import Stall, deviance, time_limit
from .sweep_terms import chosen
from .term_cases import (
    FLAWS,
    KINDS,
    MAP_SIDE,
    SERIES,
    Model,
    cells_of,
    grid_map,
    real_models,
    seeded,
    serial,
    simulated,
    with_histories,
)

NULL_KINDS = "curves,sz,te3,ti,areas,globe,lags,linear lags"
NULL_FLAWS = "none;25 rows;t3;uneven variance, HC3;clusters;sparse counts"
# A model whose fit takes more seconds than this is not refitted for every row.
SLOWEST = 0.5
# A fit and its test may take so many seconds. A series is cut into so many groups.
STALL, BLOCKS = 5.0, 25


def _cut(model: Model, rows: int, random: np.random.Generator) -> Model:
    """Keep the start of a series, whole subjects, or else rows at random."""
    frame = model.frame
    if model.kind in SERIES:
        return replace(model, frame=frame.head(rows))
    order = random.permutation(len(frame))
    if model.kind == "curves":
        order = order[frame[model.columns[1]].cat.codes]
    kept = frame.iloc[np.sort(np.argsort(order, kind="stable")[:rows])]
    for name, column in kept.select_dtypes("category").items():
        kept = kept.assign(**{name: column.cat.remove_unused_categories()})
    return replace(model, frame=kept.reset_index(drop=True))


def _against_refits(whole: Model, rows: int, draw: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    model, real = _cut(whole, rows, seeded(draw, whole.name)), {}
    about, frame = {"table": model.name, "kind": model.kind, "formula": model.formula}, model.frame
    try:
        with time_limit(SLOWEST):
            fit = model.fit()
    except (bcv.BregmanCVError, Stall) as error:
        return about | {"ratio": np.nan, "why": str(error)[:100] or "too slow"}
    for label in frame.index[model.usable]:
        held = frame.index == label
        try:
            refit = model.fit(held)
            eta = refit.predict(frame if "lags" in model.kind else frame[held], "link")[label]
        except bcv.BregmanCVError:
            continue
        real[label] = deviance(model.family, frame["y"][held].to_numpy(), np.array([eta]), np.nan)
    real = pd.Series(real).dropna()
    return about | {"ratio": fit.prediction_error().pointwise[real.index].sum() / real.sum()}


def left_out(draw: int = 0, rows: int = 50, only: str = "") -> None:
    """Set the reported left-out error beside that of real refits, on tables cut to `rows` rows."""
    calls = (delayed(_against_refits)(model, rows, draw) for model in real_models(only))
    table = pd.DataFrame(Parallel(workers())(calls))
    table["off"] = np.maximum(table["ratio"], 1 / table["ratio"])
    scored = table.dropna(subset="ratio")
    print_row("kind", "models", "median ratio", "least", "most", "off by over 1.5", header=True)
    for kind, some in [*scored.groupby("kind"), ("all", scored)]:
        ratios = (f"{ratio:.2f}" for ratio in some["ratio"].quantile([0.5, 0, 1]))
        print_row(kind, len(some), *ratios, np.sum(some["off"] > 1.5))
    print("\nThe worst, and those that were not scored\n")
    print_row("table", "formula", "ratio", header=True)
    for row in scored.nlargest(10, "off").itertuples():
        print_row(row.table, row.formula, f"{row.ratio:.3g}")
    for row in table.drop(scored.index).itertuples():
        print_row(row.table, row.formula, row.why)


def _pvalues(model: Model, fit: bcv.SmoothGLMResult) -> dict[str, float]:
    """Test the last term. Random curves are also tested against random intercepts."""
    marks = {"curves": "|", "sz": "s({0}, {1})", "ti": "ti(", "vc3": "vc(", "matrices": "s(lag"}
    table = fit.anova()
    marks |= dict.fromkeys(("areas", "fx", "pc"), "s({0})")
    mark = marks.get(model.kind, "({0},").format(*model.columns)
    (pvalue,) = table["pvalue"][table["term"].str.contains(mark, regex=False)]
    if model.kind != "curves":
        return {model.kind: pvalue}
    smaller = model.fit(formula=model.formula.replace(f"(s({model.columns[0]}) |", "(1 |"))
    nested = {"curves, against intercepts": bcv.anova(smaller, fit)["pvalue"].iloc[0]}
    # Subjects differ in their levels, so only teams drawn at random have no effect at all.
    return nested | ({"curves": pvalue} if model.columns[1] == "team" else {})


def _tests(model: Model, contrast: list[Any]) -> list[dict[str, Any]]:
    """Return each test's p-value. A `contrast` holds two values of the term's first column."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with time_limit(STALL):
                fit = model.fit()
                pvalues, failure = _pvalues(model, fit), ""
            if contrast:
                band = fit.contrast(*({model.columns[0]: value} for value in contrast))
                pvalues[f"{model.kind}: a contrast"] = band["pvalue"].iloc[0]
        except (Stall, Exception) as error:
            pvalues, failure = {model.kind: np.nan}, f"{type(error).__name__}: {error}"[:160]
    about = {"case": model.name, "warned": bool(caught), "failure": failure}
    return [about | {"test": test, "pvalue": pvalue} for test, pvalue in pvalues.items()]


def _rate(tests: pd.DataFrame) -> str:
    """Show the share rejected. A star marks one that a true 5% gives once in 100 times."""
    rejected = tests["pvalue"].dropna() < 0.05
    star = "*" * bool(binom.sf(rejected.sum() - 1, len(rejected), 0.05) < 0.01)
    return f"{rejected.mean():.1%}{star}" if len(rejected) else ""


def _print_failures(table: pd.DataFrame) -> None:
    print()
    untested = table[table["pvalue"].isna()]
    reasons = Counter(zip(untested["test"], untested["case"], untested["failure"], strict=True))
    for (test, case, failure), count in reasons.items():
        print(f"- {test}, {case}, {count} times: {failure or 'no p-value'}")


def _null_tests(kind: str, flaw: str, draw: int, number: int) -> list[dict[str, Any]]:
    return _tests(simulated(kind, flaw, draw, number, null=True), [])


def sizes(
    samples: int = 40, draw: int = 0, only: str = NULL_KINDS, flaws: str = NULL_FLAWS
) -> None:
    """Test a term that has no effect, in simulated tables. A star marks a rate clearly over 5%."""
    names, tables = chosen(flaws, FLAWS, ";"), []
    print_row("term", *names, "all", "warned", header=True)
    for kind in chosen(only, KINDS):
        found = (in_parallel(_null_tests, samples, kind, flaw, draw) for flaw in names)
        tables.append(table := pd.DataFrame(chain(*chain(*found))))
        rates = (_rate(table[table["case"] == flaw]) for flaw in names)
        print_row(kind, *rates, _rate(table), f"{table['warned'].mean():.0%}")
    table = pd.concat(tables)
    rates = (_rate(table[table["case"] == flaw]) for flaw in names)
    print_row("all", *rates, _rate(table), f"{table['warned'].mean():.0%}")
    _print_failures(table)


def _placebos(model: Model, random: np.random.Generator) -> Iterator[tuple[Model, list[Any]]]:
    """Yield a curve in the table's first index, beside each kind of term in random columns.

    A series gets a trend and an autocorrelated exposure, and has its stretches as `groups`. A table
    of subjects keeps them as random intercepts, and each lies in one area. The kind "pc" is a plain
    curve, and so shows what the table itself does to a test.
    """
    index, rows = model.columns[0], len(model.frame)
    if model.kind in SERIES:
        frame = model.frame.assign(p=serial(random, rows), block=np.arange(rows) * BLOCKS // rows)
        frame, options = with_histories(frame, "p"), {"groups": "block"}
        for kind in SERIES[:2]:
            yield (
                Model(model.name, kind, ("p",), frame, model.family, "s(day)", {}, options),
                [1, -1],
            )
        return
    subject = model.columns[1] if model.kind == "curves" else ""
    units = model.frame[subject].cat.codes.to_numpy() if subject else np.arange(rows)
    p, q, r = random.random((3, rows))
    frame = model.frame.assign(
        p=p,
        q=q,
        r=r,
        north=180 * p - 90,
        east=360 * q - 180,
        cell=cells_of(p[units], q[units], MAP_SIDE),
        team=[f"team {code}" for code in random.permutation(rows) % min(10, rows // 4)],
        arm=[f"arm {code}" for code in random.permutation(units.max() + 1)[units] % 3],
    )
    intercepts = f"(1 | {subject})" * bool(subject)
    rest = " + ".join(filter(None, [f"s({index})", intercepts]))
    base = Model(model.name, "", (), with_factors(frame), model.family, rest)
    yield replace(base, kind="ti", columns=(index, "p"), rest=intercepts), []
    yield replace(base, kind="te3", columns=("p", "q", "r")), [0.75, 0.25]
    yield replace(base, kind="globe", columns=("north", "east")), [45, -45]
    areas = replace(base, kind="areas", columns=("cell",), neighbours=grid_map(MAP_SIDE))
    yield areas, sorted(set(frame["cell"]))[:: frame["cell"].nunique() - 1]
    yield replace(base, kind="pc", columns=("p", 0.5)), [0.75, 0.25]
    if subject:
        yield replace(base, kind="curves", columns=("p", subject), rest=f"s({index})"), []
    else:
        yield replace(base, kind="sz", columns=(index, "arm"), rest=""), []
        yield replace(base, kind="curves", columns=(index, "team"), rest=""), []


def _placebo_tests(model: Model, draw: int, number: int) -> list[dict[str, Any]]:
    random = seeded(draw, model.name, number)
    placebos = _placebos(_cut(model, PLACEBO_ROWS, random), random)
    return [test for placebo in placebos for test in _tests(*placebo)]


def placebos(samples: int = 6, draw: int = 0, only: str = "") -> None:
    """Test terms in random columns, on the real tables. A series has five times the samples."""
    models = {model.name: model for model in real_models(only) if model.kind != "areas"}
    found = (
        in_parallel(_placebo_tests, samples * (5 if model.kind in SERIES else 1), model, draw)
        for model in models.values()
    )
    table = pd.DataFrame(chain(*chain(*found)))
    titles = "tests", "rejected", "warned", "rejected with no warning", "the worst table"
    print_row("placebo", *titles, header=True)
    for test, some in table.groupby("test"):
        rates = (some["pvalue"] < 0.05).groupby(some["case"]).mean()
        worst, warned = f"{rates.idxmax()}, {rates.max():.0%}", some["warned"]
        print_row(test, len(some), _rate(some), f"{warned.mean():.0%}", _rate(some[~warned]), worst)
    _print_failures(table)


if __name__ == "__main__":
    run_parts(left_out, sizes, placebos)
