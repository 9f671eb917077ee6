"""Fit random formulas here and with R's `glm`, and compare the rows used and the fitted values.

    python -m benchmarks.r_formulas --formulas 3000
    python -m benchmarks.r_formulas --formulas 100 --seed 1 --save tests/reference/formulas.json

The formulas mix numbers, logicals, factors, dates and missing values, on a simulated table. Each
must agree, be refused, or differ in a way that docs/from-r.md lists. The exit status is 1 if not.
"""

import argparse
import json
import random
import re
import subprocess
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bregmancv as bcv
from bregmancv.formula import build_design
from bregmancv.local.auxiliary import local_linear

ROWS = 60
# Past this depth only the first two choices of a rule are taken.
DEPTH = 5
TOLERANCE = 1e-6
# The tolerance for rank of glm.
R_RANK_TOL = 1e-11

# Each rule's choices are separated by ";". A letter in angle brackets is another rule.
# The columns m, f and c have missing values.
RULES = {
    "F": "y ~ <S>;y ~ <S>;y ~ <S>;y ~ 0 + <S>;y ~ <S> - 1;y ~ <S> + offset(<E>);I(y + <E>) ~ <S>;"
    "y ~ <S> + offset(x) + offset(<C>)",
    "S": "<T>;<T> + <T>;<T> + <T> + <T>",
    "T": "<P>;<P>;<P>:<P>;<P>*<P>;<P>/<P>;<P> %in% <P>;(<P> + <P>)^2;(<P> + <P>):<P>;<P>*x - x",
    "P": "<C>;<G>;<N>;<L>;<L>;<G>;<M>",
    "C": "x;z;k;m",
    "L": "b;c;I(<B>);is.na(<A>);I(<B>)",
    "A": "m;f;c",
    "N": "x;m;I(<E>);log(x);log(x, 2);log(x, k + 2);sqrt(abs(<E>));exp(<C>);pmin(<E>, <E>);"
    "pmax(<C>, <V>, na.rm=TRUE);pmin(m, z, na.rm=TRUE);ifelse(<B>, <E>, <E>);as.numeric(<B>);"
    "as.numeric(factor(k));ifelse(is.na(m), <V>, m);scale(<C>);round(<C> / 3, 1);floor(<C> * 3);d;"
    "as.numeric(d);I(b * c);I(b + c);pmax(b, c)",
    "E": "<C>;<C>;<E> + <E>;<E> - <V>;<E> * <E>;<E> / x;<C>^2;-<C>;(<E>);<E> * k %% 2;k %/% 2;"
    "(<B>);z * k %% 3 %in% c(0, 2);b;2^-x;<C> * c",
    "B": "b;<C> > 1.25;c;<E> < <E>;<H> == 'a';g != 'b';k == 2;k %in% c(1, 3);<H> %in% c('a', 'c');"
    "<B> & <B>;<B> | <B>;!<B>;(<B>);(<B>) == FALSE;(<B>) & (<B>) == TRUE;is.na(<A>);b == 0",
    "H": "g;f",
    "G": "g;h;f;factor(k);factor(<B>);as.factor(<H>);ordered(k);relevel(factor(<H>), ref='b');"
    "interaction(h, <L>);cut(<C>, 3);cut(<C>, c(-Inf, 1.25, Inf));factor(k / 10 + b / 10);"
    "ifelse(<B>, 'u', 'v');factor(k, levels=c(3, 2, 1, 0));ifelse(is.na(f), 'none', f)",
    "M": "poly(x, 2);ns(<C>, 2);poly(z, 2, raw=TRUE);bs(x, df=4);ns(z, knots=1.5);ns(d, 2)",
    "V": "1;2;0.5;1.5",
}
CHOICES = {name: rule.split(";") for name, rule in RULES.items()}

# For each formula: glm; glm on the rows used here; and that with every column of every term.
R_CODE = """
library(splines)
given <- jsonlite::fromJSON(commandArgs(TRUE)[1])
data <- transform(as.data.frame(given$data), d = as.Date(d))
attempt <- function(code) tryCatch(suppressWarnings(code), error = function(e) NULL)
answer <- function(fit, values = fitted(fit)) if (!is.null(fit) && !is.null(values)) {
  unname(values[as.character(seq_len(nrow(data)))])
}
every_column <- function(fit) {
  frame <- model.frame(fit)
  terms <- terms(frame)
  attr(terms, "factors")[attr(terms, "factors") > 0] <- 2L
  columns <- model.matrix(terms, frame)
  answer(fit, lm.fit(columns, model.response(frame), offset = model.offset(frame))$fitted.values)
}
answers <- lapply(seq_along(given$formulas), function(i) {
  formula <- attempt(as.formula(given$formulas[i]))
  on_ours <- attempt(glm(formula, data = data[given$used[i, ], ]))
  list(glm = answer(attempt(glm(formula, data = data))), on_ours = answer(on_ours),
       full = attempt(every_column(on_ours)))
})
cat(jsonlite::toJSON(answers, digits = I(9), null = "null", na = "null"))
"""


def draw(rule: str, source: random.Random, depth: int = 0) -> str:
    """Expand a rule of the grammar."""
    choice = source.choice(CHOICES[rule][: None if depth < DEPTH else 2])
    return re.sub("<([A-Z])>", lambda match: draw(match[1], source, depth + 1), choice)


def columns() -> dict[str, list[Any]]:
    """Simulate the table, as JSON can hold it."""
    source = np.random.default_rng(0)
    made = {name: source.uniform(0.5, 2, ROWS).round(5) for name in "xzm"}
    made |= {name: source.random(ROWS) < 0.5 for name in "bc"}
    made |= {name: source.choice(list("abc"), ROWS) for name in "gf"}
    made |= {"h": source.choice(list("pq"), ROWS), "k": source.integers(0, 4, ROWS)}
    made["d"] = (np.datetime64("2020-01-01") + source.integers(0, 900, ROWS)).astype(str)
    made["y"] = source.normal(size=ROWS).round(3)
    lists = {name: values.tolist() for name, values in made.items()}
    for name in "mfc":
        for row in source.choice(ROWS, 5, replace=False):
            lists[name][row] = None
    return lists


def ask_r(
    formulas: list[str], used: list[list[bool]], data: dict[str, list[Any]]
) -> list[dict[str, Any]]:
    """Fit all the formulas in one R process."""
    with tempfile.TemporaryDirectory() as folder:
        script, given = Path(folder, "fit.R"), Path(folder, "given.json")
        script.write_text(R_CODE)
        given.write_text(json.dumps({"formulas": formulas, "used": used, "data": data}))
        done = subprocess.run(["Rscript", script, given], stdout=subprocess.PIPE, check=True)
    return list(json.loads(done.stdout))


def same(ours: Any, theirs: list[Any] | None) -> bool:
    return theirs is not None and np.allclose(
        ours, np.array(theirs, dtype=float), TOLERANCE, TOLERANCE, equal_nan=True
    )


def fit_here(formula: str, frame: pd.DataFrame) -> Any:
    """Return the fitted values, with NaN in the rows left out, or the refusal."""
    try:
        fit = bcv.smooth_glm(formula, frame)
    except bcv.BregmanCVError as error:
        return str(error)
    predicted = fit.predict(frame.loc[fit.fittedvalues.index])
    assert same(predicted, fit.fittedvalues), f"predict differs from the fit of {formula}"
    return fit.fittedvalues.reindex(frame.index).to_numpy()


def least_squares(formula: str, frame: pd.DataFrame) -> Any:
    """Solve for the formula's columns directly, keeping those that are only nearly collinear."""
    design = build_design(formula, frame, context={}, smoother=local_linear)
    matrix, offset = np.column_stack(design.constants.values), design.offset
    matrix /= np.linalg.norm(matrix, axis=0).clip(1e-300)
    shift = 0 if offset is None else offset
    fitted = matrix @ np.linalg.lstsq(matrix, design.response - shift, rcond=R_RANK_TOL)[0] + shift
    return pd.Series(fitted, design.labels).reindex(frame.index).to_numpy()


def compare(formula: str, frame: pd.DataFrame, ours: Any, answer: dict[str, Any]) -> str:
    """Classify the outcome. A listed difference must vanish when R is made to do as we do."""
    if isinstance(ours, str):
        return "refused by both" if answer["glm"] is None else "refused here"
    if answer["glm"] is None:
        return "refused by R"
    if same(ours, answer["glm"]):
        return "agrees"
    used, theirs = ~np.isnan(ours), np.array([value is not None for value in answer["glm"]])
    fewer = (used != theirs).any()
    if (used & ~theirs).any() or (fewer and not re.search("[&|]|%in% c[(]", formula)):
        return "UNEXPLAINED: other rows"
    if not same(ours, answer["on_ours"]):
        if same(ours, answer["full"]):
            return "listed: R leaves out a column"
        exact = least_squares(formula, frame)
        if same(exact, answer["on_ours"]) or same(exact, answer["full"]):
            return "listed: nearly collinear columns"
        return "UNEXPLAINED"
    if fewer:
        return "listed: R keeps a row whose missing value does not matter"
    learns = re.search(r"cut\(., 3|[nb]s\(|scale|poly", formula)
    return "listed: breaks, knots and means come from the rows used" if learns else "UNEXPLAINED"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--formulas", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--show", default="UNEXPLAINED", help="print outcomes that start so")
    parser.add_argument("--save", type=Path, help="write R's answers for those that agree")
    options = parser.parse_args()
    source, data = random.Random(options.seed), columns()
    formulas = list(dict.fromkeys(draw("F", source) for _ in range(options.formulas)))
    frame = pd.DataFrame(data).astype({"d": "datetime64[s]"})
    warnings.simplefilter("ignore", bcv.BregmanCVWarning)
    outcomes: Counter[str] = Counter()
    agreed = {}
    fits = [fit_here(formula, frame) for formula in formulas]
    used = [[True] * ROWS if isinstance(f, str) else (~np.isnan(f)).tolist() for f in fits]
    for formula, ours, answer in zip(formulas, fits, ask_r(formulas, used, data), strict=True):
        outcome = compare(formula, frame, ours, answer)
        outcomes[outcome] += 1
        if outcome == "agrees":
            agreed[formula] = [value and round(value, 6) for value in answer["glm"]]
        if re.match(options.show, outcome):
            print(f"{outcome}: {formula}", ours if isinstance(ours, str) else "")
    for outcome, count in outcomes.most_common():
        print(f"{count:6} {outcome}")
    if options.save:
        about = "Simulated data and glm's fitted values, written by benchmarks/r_formulas.py"
        text = json.dumps({"about": about, "data": data, "fitted": agreed}, separators=",:")
        options.save.write_text(text.replace("],", "],\n") + "\n")
    raise SystemExit(any(outcome.startswith("UNEXPLAINED") for outcome in outcomes))


if __name__ == "__main__":
    main()
