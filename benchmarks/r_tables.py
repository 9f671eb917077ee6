"""R's own tables, each with a model and folds that a rule draws. sweep.py scores them."""

import json
import keyword
import re
import subprocess
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import bregmancv as bcv

from .peers import cache_folder

SEED = 20267
FEWEST_ROWS = 15
# A number with fewer values than this enters as a straight line.
CURVE_VALUES = 6
# A factor is fixed up to the first number of levels. mgcv is too slow beyond the second.
FIXED_LEVELS, RANDOM_LEVELS = 7, 110
# Numbers under these names are labels.
LABELS = re.compile(r"id|subject|patient|inst|litter|center|centre|case|pair|school|firm", re.I)
R_WORDS = {"function", "repeat", "next", "rows", "s", "te", "vc", "C", "I", "T", "F"}
# The chance of each kind of first term, among those that a table allows.
FIRST_TERMS = {"curve": 3, "te": 1.5, "isotropic": 1, "by": 2, "vc": 1.5}


@dataclass(frozen=True)
class Term:
    """A term: its kind, and the columns that it reads."""

    kind: str
    columns: tuple[str, ...]

    def __str__(self) -> str:
        return {
            "curve": "s({0})",
            "rising": "s({0}, shape='increasing')",
            "falling": "s({0}, shape='decreasing')",
            "te": "te({0}, {1})",
            "isotropic": "s({0}, {1})",
            "by": "{1} + s({0}, by={1})",
            "vc": "vc({0}, {1})",
            "constant": "{0}",
            "intercepts": "(1 | {0})",
            "slopes": "(0 + {1} | {0})",
        }[self.kind].format(*self.columns)


class Case(NamedTuple):
    """A table and its model. `folds` holds pairs of frames: the rows to fit, and those to score."""

    name: str
    formula: str | list[str]
    family: str | bcv.Quantile
    frame: pd.DataFrame
    folds: list[tuple[pd.DataFrame, pd.DataFrame]]


def cases(draw: int = 0, only: str = "") -> Iterator[Case]:
    """Yield each usable table's case. `only` lists names, as in "mcycle,datasets::trees"."""
    return (case for case, _ in cases_with_terms(draw, only))


def cases_with_terms(draw: int, only: str) -> Iterator[tuple[Case, list[Term]]]:
    """Yield the cases with their terms. The response is the first column of a case's frame."""
    for name, columns in exported().items():
        if only and not {name, name.split("::")[1]} & set(only.split(",")):
            continue
        random = np.random.default_rng([SEED, draw, zlib.crc32(name.encode())])
        table = _tidy(pd.DataFrame(columns))
        if len(table) >= FEWEST_ROWS and (found := _draw_case(name, table, random)):
            yield found


def further_models(case: Case, terms: list[Term]) -> list[Case]:
    """Return the table under each other family that suits it. Their formulas are lists."""
    y, first = case.frame.iloc[:, 0], str(case.formula)
    has_curve = terms[0].kind not in ("constant", "intercepts")
    along = f"s({terms[0].columns[0]})" if has_curve else "1"
    models = []
    if case.family in ("gaussian", "gamma", "negative_binomial"):
        models.append(([first, f"scale ~ {along}"], case.family))
    if case.family == "gaussian":
        models.append(([first], "student_t"))
    if case.family == "gamma":
        models.append(([first, "scale ~ 1"], "box_cox"))
    if y.min() > 0 and y.max() < 1:
        models.append(([first], "beta"))
    if case.family in ("poisson", "negative_binomial") and (y == 0).mean() > 0.15:
        models += [([first, "zero ~ 1"], "poisson"), ([first], "tweedie")]
    if 2 < y.nunique() <= 8 and y.value_counts().min() >= 5:
        models += [([first], "ordinal"), ([first], "multinomial")]
    return [case._replace(formula=formulas, family=family) for formulas, family in models]


def with_shape(case: Case, terms: list[Term]) -> tuple[Case, list[Term]] | None:
    """Make a model's first curve monotone, in the direction of its rank correlation."""
    if terms[0].kind != "curve":
        return None
    y, x = case.frame.iloc[:, 0], case.frame[terms[0].columns[0]]
    terms = [Term("rising" if x.corr(y, "spearman") > 0 else "falling", (x.name,)), *terms[1:]]
    return case._replace(formula=f"{y.name} ~ {' + '.join(map(str, terms))}"), terms


def with_quantile(case: Case, number: int) -> Case | None:
    """Fit one of five quantiles, which the tables take in turn, to a response of measurements."""
    if case.family not in ("gaussian", "gamma"):
        return None
    return case._replace(family=bcv.Quantile((0.1, 0.25, 0.5, 0.75, 0.9)[number % 5]))


def with_limit(case: Case, number: int) -> Case | None:
    """Censor a third of some measurements, give counts a hurdle, or let sizes have heavy tails."""
    y, right = case.frame.iloc[:, 0], str(case.formula).split("~")[1]
    if case.family in ("poisson", "negative_binomial") and (y == 0).mean() > 0.1:
        return case._replace(formula=[str(case.formula), "hurdle ~ 1"])
    if case.family == "gaussian":
        limit = y.quantile(1 / 3)
        return case._replace(
            formula=[f"Surv(pmax({y.name}, {limit}), {y.name} > {limit}, type='left') ~{right}"]
        )
    if case.family != "gamma":
        return None
    family, limit = (
        ("weibull", "lognormal", "loglogistic", "box_cox_t")[number % 4],
        y.quantile(2 / 3),
    )
    left = y.name if family == "box_cox_t" else f"Surv(pmin({y.name}, {limit}), {y.name} < {limit})"
    return case._replace(formula=[f"{left} ~{right}"], family=family)


def exported() -> dict[str, dict[str, list]]:
    path = cache_folder() / "r_tables.json"
    if not path.exists():
        partial = path.with_suffix(".partial")
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), partial], check=True)
        partial.rename(path)
    return json.loads(path.read_text())


def _is_number(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column)


def _tidy(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the complete rows of the fuller columns, under names that both languages can read."""
    table = table.loc[:, table.isna().mean() < 0.2].dropna().reset_index(drop=True)
    tidy = {}
    for name, column in table.items():
        safe = re.sub(r"\W", "_", str(name), flags=re.ASCII)
        if keyword.iskeyword(safe) or safe in R_WORDS or not safe[:1].isalpha():
            safe = f"x_{safe}"
        if column.nunique() > 1:
            is_label = LABELS.fullmatch(safe) or not _is_number(column)
            tidy[safe] = column.astype(str) if is_label else column.astype(float)
    return pd.DataFrame(tidy)


def _family(column: pd.Series) -> str | None:
    """Name the family that suits a column, if it can be a response."""
    counts = column.value_counts()
    if len(counts) == 2:
        # Two equal halves are the arms of an experiment.
        return "binomial" if 10 <= counts.min() < counts.max() else None
    # An evenly filled column is a row number, a date or a setting of an experiment.
    if not _is_number(column) or len(counts) < CURVE_VALUES or _is_designed(column):
        return None
    if (column % 1 == 0).all() and 0 <= column.min() <= 5 and column.skew() > 0.3:
        return "poisson" if column.var() < 4 * column.mean() else "negative_binomial"
    return "gamma" if column.min() > 0 and column.skew() > 0.8 else "gaussian"


def _is_designed(column: pd.Series) -> bool:
    if column.name == "time" and column.is_monotonic_increasing:
        return True
    counts = column.value_counts().sort_index()
    steps = np.diff(counts.index)
    balanced = counts.max() <= 1.5 * counts.min()
    return balanced and (counts.min() > 1 or np.allclose(steps, steps[0], rtol=1e-3))


def _gives_away(x: pd.Series, y: pd.Series) -> bool:
    """Tell whether a column is the response in another form, which leaves nothing to estimate."""
    if x.nunique() <= len(x) / 2 and y.groupby(x).nunique().max() == 1:
        return True
    if not _is_number(x):
        return False
    if y.nunique() == 2:
        return x[y == 0].max() < x[y == 1].min() or x[y == 1].max() < x[y == 0].min()
    return abs(x.corr(y)) > 0.9999


def _draw_case(
    name: str, table: pd.DataFrame, random: np.random.Generator
) -> tuple[Case, list[Term]] | None:
    """Take the first response, in a random order, for which there is a curve or random effect."""
    for response in map(str, random.permutation(list(table))):
        y = table[response]
        if not (family := _family(y)):
            continue
        if family == "binomial":
            y = (y == y.max()).astype(float)
        others = table[[x for x in table if x != response and not _gives_away(table[x], y)]]
        # Yes-or-no rows tell less: three of the rarer answer count as ten rows.
        rows = min(len(y), y.value_counts().min() * 10 / 3) if family == "binomial" else len(y)
        if terms := _draw_terms(others, rows, random):
            used = dict.fromkeys(column for term in terms for column in term.columns)
            frame = pd.concat([y, table[list(used)]], axis=1)
            formula = f"{response} ~ {' + '.join(map(str, terms))}"
            return Case(name, formula, family, with_factors(frame), _folds(frame, random)), terms
    return None


def _draw_terms(table: pd.DataFrame, rows: float, random: np.random.Generator) -> list[Term]:
    """Draw up to four smooth terms, two constant terms and a grouping, as the rows allow."""
    indexes, constants, factors, groups = [], [], [], []
    for name in map(str, random.permutation(list(table))):
        counts = table[name].value_counts()
        if _is_number(table[name]):
            (indexes if len(counts) >= CURVE_VALUES else constants).append(name)
        elif len(counts) <= FIXED_LEVELS and counts.min() >= 3:
            factors.append(name)
        elif 5 <= len(counts) <= min(RANDOM_LEVELS, len(table) / 2):
            groups.append(name)
    if not indexes and not groups:
        return []
    terms = [_first_term(table, rows, indexes, factors, random)] if indexes else []
    more_curves = random.integers(1 + np.digitize(rows, [FEWEST_ROWS, 60, 200]))
    terms += [Term("curve", (name,)) for name in indexes[:more_curves]]
    terms += [Term("constant", (name,)) for name in (factors + constants)[: 1 + (rows >= 60)]]
    if groups:
        terms.append(Term("intercepts", (groups[0],)))
        few_levels = table[groups[0]].nunique() <= min(RANDOM_LEVELS / 2, rows / 5)
        if terms[0].kind == "curve" and few_levels and random.random() < 0.4:
            terms.append(Term("slopes", (groups[0], terms[0].columns[0])))
    return terms


def _first_term(
    table: pd.DataFrame,
    rows: float,
    indexes: list[str],
    factors: list[str],
    random: np.random.Generator,
) -> Term:
    """Draw the first smooth term, and take its columns out of `indexes` and `factors`."""
    index = indexes.pop(0)
    splits = [f for f in factors if table[index].groupby(table[f]).nunique().min() >= CURVE_VALUES]
    kinds = ["curve"]
    if rows >= 25:
        kinds += ["te", "isotropic", "vc"] * bool(indexes) + ["by"] * bool(splits)
    chances = np.array([FIRST_TERMS[kind] for kind in kinds])
    kind = str(random.choice(kinds, p=chances / chances.sum()))
    if kind == "curve":
        return Term(kind, (index,))
    if kind == "by":
        factors.remove(splits[0])
        return Term(kind, (index, splits[0]))
    if kind == "isotropic":
        # One length scale suits only columns of a like spread.
        spread = table[index].std()
        alike = [x for x in indexes if 1 / 3 < table[x].std() / spread < 3]
        if alike:
            indexes.remove(alike[0])
            return Term(kind, (index, alike[0]))
        kind = "te"
    return Term(kind, (index, indexes.pop(0)))


def _folds(
    frame: pd.DataFrame, random: np.random.Generator
) -> list[tuple[pd.DataFrame, pd.DataFrame]]:
    """Split the rows at random. A held-out row with a level that the fit never saw is left out."""
    count = 5 if len(frame) < 100 else 3
    fold_of_row, folds = random.permutation(len(frame)) % count, []
    for fold in range(count):
        train, test = frame[fold_of_row != fold], frame[fold_of_row == fold]
        for name in frame.select_dtypes(exclude="number"):
            test = test[test[name].isin(train[name])]
        if len(test) and train.nunique().min() > 1:
            folds.append((with_factors(train), with_factors(test)))
    return folds


def with_factors(rows: pd.DataFrame) -> pd.DataFrame:
    """Mark the labels, since text that is all numerals would be read as numbers."""
    return rows.astype(dict.fromkeys(rows.select_dtypes(exclude="number"), "category"))
