"""Do the numbers hold on real tables, and where the model is a little wrong?

`left_out` and `placebos` use the sweep's real tables. The other parts are simulated. Work from one
`--draw`, and report another. `--only` takes part of a model's name, or a list of tables.
`--models` keeps the `sweep`'s own models, the `further` ones with a list of formulas, `shapes`,
`quantiles`, or those that are `censored` or have `hurdles or BCT`.
"""

import warnings
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bregmancv as bcv
from bregmancv.results.predictions.new_rows import replay
from bregmancv.results.quality.error import deletion

from . import flaws
from .common import in_parallel, print_row, run_parts, workers
from .r_tables import (
    Case,
    Term,
    cases_with_terms,
    further_models,
    with_factors,
    with_limit,
    with_quantile,
    with_shape,
)
from .sweep import Stall, time_limit

# Two all but exact fits tie, since this share of the constant model's loss is added to both.
EXACT = 1e-6
# A model whose fit takes more seconds than this is not refitted for every row.
SLOWEST = 1.0


def _models(draw: int, only: str, further: int) -> Iterator[tuple[Case, list[Term]]]:
    """Yield each table's own model and its variants, and one other family every `further`."""
    for number, (case, terms) in enumerate(cases_with_terms(draw, only)):
        yield case, terms
        if shaped := with_shape(case, terms):
            yield shaped
        for variant in filter(None, (with_quantile(case, number), with_limit(case, number))):
            yield variant, terms
        if number % further == 0 and (others := further_models(case, terms)):
            yield others[number // further % len(others)], terms


def _origin(case: Case) -> str:
    if isinstance(case.family, bcv.Quantile):
        return "quantiles"
    if "Surv(" in str(case.formula):
        return "censored"
    if "hurdle ~" in str(case.formula) or case.family == "box_cox_t":
        return "hurdles or BCT"
    if "shape=" in case.formula:
        return "shapes"
    return "the sweep's" if isinstance(case.formula, str) else "further"


def _cut(frame: pd.DataFrame, rows: int, random: np.random.Generator) -> pd.DataFrame:
    kept = np.sort(random.permutation(len(frame))[:rows])
    return with_factors(frame.iloc[kept].astype(dict.fromkeys(_labels(frame), str)))


def _labels(frame: pd.DataFrame) -> list[str]:
    return list(frame.select_dtypes(exclude="number"))


def _refitted_losses(fit: bcv.SmoothGLMResult, case: Case, frame: pd.DataFrame) -> pd.Series:
    """Refit without each row, search included. A row that no refit can predict is left out."""
    family, response, losses = fit._state.family, fit._state.problem.response, {}
    for place, label in enumerate(frame.index):
        others, row = frame.drop(label), frame.loc[[label]]
        try:
            refit = bcv.gam(case.formula, others, case.family)
            if refit._state.family.levels != family.levels or refit.predict(row).isna().any(
                axis=None
            ):
                continue
        except bcv.BregmanCVError:
            continue
        predictors = refit._state.equation.predict_each(replay(refit._state, row)[0])
        with np.errstate(all="ignore"):
            losses[label] = family.losses(family.loss, response[[place]], predictors)[0]
    return pd.Series(losses, dtype=float)


def _against_refits(case: Case, rows: int, draw: int) -> dict[str, Any] | None:
    warnings.simplefilter("ignore")
    frame = _cut(case.frame, rows, np.random.default_rng([draw, len(case.frame)]))
    try:
        with time_limit(SLOWEST):
            fit = bcv.gam(case.formula, frame, case.family)
    except (bcv.BregmanCVError, Stall):
        return None
    error, real = fit.prediction_error(), _refitted_losses(fit, case, frame)
    reported = error.pointwise[real.index]
    if fit._state.family.has_deviance:
        floor = EXACT * fit.null_deviance
        ratio = (reported.sum() + floor) / (real.sum() + floor)
    else:
        # A deviance is measured from the saturated fit, whose loss is about 1 a row below the
        # apparent. For normal rows with one scale, this too is the ratio of the squared errors.
        saturated = pd.Series(fit._state.fit.losses(fit._state.family.loss), frame.index) - 1
        ratio = (reported - saturated).sum() / (real - saturated).sum()
    about = {
        "table": case.name,
        "origin": _origin(case),
        "family": case.family,
        "formula": case.formula,
    }
    return about | {
        "rows": len(frame),
        "ratio": ratio,
        "refits": deletion(fit._state, "alo").searches,
    }


def left_out(
    draw: int = 0, rows: int = 100, only: str = "", every: int = 1, models: str = ""
) -> None:
    """Set the reported left-out error beside that of real refits, on tables cut to `rows` rows."""
    chosen = [case for case, _ in _models(draw, only, 4) if models in _origin(case)][::every]
    found = Parallel(workers())(delayed(_against_refits)(case, rows, draw) for case in chosen)
    table = pd.DataFrame(filter(None, found))
    table["off"] = np.maximum(table["ratio"], 1 / table["ratio"])
    titles = "median ratio", "off by over 1.5", "by over 3", "with refits", "most refits"
    print_row("models", "number", *titles, header=True)
    for name, some in table.groupby("origin", sort=False):
        off, refits = some["off"], some["refits"]
        shares = f"{np.mean(off > 1.5):.1%}", np.sum(off > 3), f"{np.mean(refits > 0):.0%}"
        print_row(name, len(some), f"{some['ratio'].median():.3f}", *shares, refits.max())
    print(f"\n{len(chosen) - len(table)} were refused once cut, or too slow. The worst:\n")
    print_row("table", "rows", "family", "formula", "ratio", "refits", header=True)
    for row in table.nlargest(15, "off").itertuples():
        print_row(row.table, row.rows, row.family, row.formula, f"{row.ratio:.3g}", row.refits)


def _flat_edf(model: str, flaw: str, draw: int, number: int) -> float:
    """Return the most edf that any one predictor's curve takes."""
    (formulas, family), (frame, options) = flaws.MODELS[model], flaws.simulate(flaw, draw, number)
    return float(bcv.gam(formulas, frame, family, **options).edf_terms.max())


def flat(samples: int = 20, draw: int = 0, only: str = "") -> None:
    """Count the edf of curves in x where it has no effect, under each of twelve flaws."""
    print_row("model", "fits", "under 10 edf", "the most", "under which flaw", header=True)
    for model in (name for name in flaws.MODELS if only in name):
        edfs = np.array([in_parallel(_flat_edf, samples, model, f, draw) for f in flaws.FLAWS])
        worst = flaws.FLAWS[edfs.max(axis=1).argmax()]
        print_row(model, edfs.size, f"{np.mean(edfs < 10):.1%}", f"{edfs.max():.1f}", worst)


def _share_used(family: str, draw: int, number: int) -> float:
    frame = flaws.small_counts(draw, number)
    frame["y"] += 0.5 * (family == "gamma")
    return bcv.gam("y ~ s(a) + s(b) + s(c)", frame, family).edf / len(frame)


def counts(samples: int = 400, draw: int = 0) -> None:
    """Give the edf over the rows, for three curves on 20 to 60 overdispersed counts."""
    print_row("family", "median", "99th centile", "the most", header=True)
    for family in ("poisson", "quasipoisson", "negative_binomial", "tweedie", "gamma"):
        shares = in_parallel(_share_used, samples, family, draw)
        print_row(family, *(f"{share:.2f}" for share in np.quantile(shares, [0.5, 0.99, 1])))


PLACEBOS = ("by row", "by row, 15 rows", "by subject", "by subject, 8 clusters", "a curve")
# More rows than this add only time.
PLACEBO_ROWS = 300


def _placebo_model(
    kind: str, case: Case, terms: list[Term], random: np.random.Generator
) -> tuple[str, pd.DataFrame, dict[str, Any]] | None:
    """Return the location's terms, the rows with a column `placebo`, and further arguments."""
    subject = next((term.columns[0] for term in terms if term.kind == "intercepts"), None)
    frame, options = case.frame, {}
    if kind.startswith("by subject") and subject is None:
        return None
    if kind.endswith("clusters"):
        frame = frame[frame[subject].isin(random.permutation(frame[subject].unique())[:8])]
        terms = [term for term in terms if term.kind not in ("intercepts", "slopes")]
        options = {"groups": subject}
    elif kind.endswith("15 rows"):
        terms = [Term("curve", t.columns[:1]) for t in terms[:1] if t.kind != "intercepts"]
    frame = _cut(frame, 15 if kind.endswith("15 rows") else PLACEBO_ROWS, random)
    units = pd.factorize(frame[subject])[0] if "subject" in kind else np.arange(len(frame))
    placebo = random.permutation(np.arange(units.max() + 1) % 2)[units]
    placebo = random.random(len(frame)) if kind == "a curve" else placebo
    added = "s(placebo)" if kind == "a curve" else "placebo"
    return " + ".join([*map(str, terms), added]), frame.assign(placebo=placebo), options


def _placebo_tests(case: Case, terms: list[Term], draw: int, kinds: list[str]) -> list[tuple]:
    """Return each test's kind and p-value, and whether its fit warned."""
    random, tests = np.random.default_rng([draw, len(case.frame), len(case.name)]), []
    for kind in kinds:
        if (model := _placebo_model(kind, case, terms, random)) is None:
            continue
        right, frame, options = model
        first, *further = [case.formula] if isinstance(case.formula, str) else case.formula
        if kind.endswith("15 rows"):
            further = [f"{formula.split('~')[0]}~ placebo" for formula in further]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                formulas = [f"{first.split('~')[0]}~ {right}", *further]
                fit = bcv.gam(formulas, frame, case.family, **options)
                if kind == "a curve":
                    # A model's only curve is not named by its index.
                    table = {"variable": "placebo", **fit.test_terms("constant")}
                    pvalues = pd.DataFrame(table).set_index("variable")["pvalue"]
                else:
                    pvalues = fit.pvalues
            except bcv.BregmanCVError:
                continue
        pvalues = pvalues.filter(like="placebo")
        tests += [(kind, case.name, pvalue, bool(caught)) for pvalue in pvalues[:1]]
    return tests


def placebos(
    samples: int = 3,
    draw: int = 0,
    only: str = "",
    every: int = 1,
    models: str = "",
    kind: str = "",
) -> None:
    """Test a treatment that was given at random, or a curve in a random column, at 5%."""
    chosen = [one for one in _models(draw, only, 2) if models in _origin(one[0])][::every]
    kinds = [one for one in PLACEBOS if kind in one] * samples
    found = Parallel(workers())(delayed(_placebo_tests)(*m, draw, kinds) for m in chosen)
    titles = "tests", "rejected", "warned", "rejected with no warning"
    print_row("placebo", "models", *titles, header=True)
    for name in dict.fromkeys(_origin(case) for case, _ in chosen):
        pairs = zip(chosen, found, strict=True)
        own = (tests for (case, _), tests in pairs if _origin(case) == name)
        table = pd.DataFrame(chain(*own), columns=["kind", "table", "pvalue", "warned"])
        for placebo, some in table.groupby("kind"):
            rejected, warned = some["pvalue"] < 0.05, some["warned"]
            shares = rejected.mean(), warned.mean(), rejected[~warned].mean()
            print_row(placebo, name, len(some), *(f"{share:.1%}" for share in shares))


if __name__ == "__main__":
    run_parts(left_out, flat, counts, placebos)
