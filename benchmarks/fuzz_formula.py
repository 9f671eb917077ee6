"""Fuzz the formula layer: a formula must give a design or a BregmanCVError, and nothing else.

    (ulimit -v 3000000; nice python -m benchmarks.fuzz_formula --seconds 600)

A design must also be finite, and its recipe must make the same columns again: live, restored,
and restored without its rows. Formulas are code, so they are drawn from harmless names alone.
The table is simulated. The exit status is 1 if anything failed.
"""

import argparse
import json
import random
import re
import signal
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bregmancv import BregmanCVError, BregmanCVWarning, Control, gam, load
from bregmancv.arrays import vectors_of
from bregmancv.formula import Recipe, build_design

ROWS = 40
# The share of missing values, in the columns that have any.
GAPS = 0.1
# No formula on so few rows needs this long.
STALL_SECONDS = 20
# The share of choices that ignore what kind of thing belongs there, and of formulas with typos.
MISFITS, TYPOS = 0.02, 0.2
# Past this depth only the first, shortest choices of a rule are taken.
DEPTH = 5

# Each rule's choices are separated by ";". A letter in angle brackets is another rule.
RULES = {
    "F": "<R> ~ <S>",
    "R": "y;y;y;y;y;b;h;cbind(k, y);I(<B>);factor(<G>);<N>;"
    "Surv(x, b);Surv(d, k);Surv(<X>, <B>);Surv(<X>, <X>, <N>);Surv(time=<N>, event=b)",
    "S": "<T>;<T>;<T> + <T>;<T> + <S>;0 + <S>;<S> - 1;<S> + <P>*x - x",
    "T": "<P>;s(<X><O>);s(<X><O>);s(<X>, <X><O>);te(<X>, <X><O>);vc(<X>, <Q><O>);"
    "vc((<X>, <X>), <Q><O>);vc(<X>, decorrelate(<N>));offset(<N>);(1 | <H>);(0 + <N> | <H>);"
    "(<Q> || <H>);(<Q> | <H>);s(<G>, bs='re');s(<N>, <G>, bs='re');s(<H>, <X>, bs='re');te(<X><O>);"
    "ar1(<X>);ar1(<X> | <H>);strata(<G>);strata(<H>, <G>);cluster(<H>);<U>;<U>;<U>",
    "U": "te(<X>, <X>, <X><O>);s(<X>, <X>, <X><O>);ti(<X>, <X><O>);(s(<X><O>) | <H>);"
    "s(<X>, <G>, bs='fs'<O>);s(<G>, <X>, bs='sz'<O>);s(<X>, <X>, bs='sos'<O>);lags(<X>, <V>);"
    "lags(<N>, 2, time=<X>, by=<G>);lags(x, 3, linear=<V>, k=<V>);"
    "te(<X>, <G>, bs=c('cc', 're')<O>);s(<G>, neighbours={'a': ['b'], 'b': ['a'], 'c': []}<O>);"
    "s(g, neighbours=<L>)",
    "Q": "<P>;<P> + <P>;0 + <P>;1",
    "P": "<N>;<G>;<M>;<M>;<G>;<P>:<P>;<P>*<P>;<P>/<P>;(<P> + <P>)^2;<P> %in% <P>;{<E>};I(<B>)",
    "H": "<G>;k;t;<G>:<G>;<G>/<G>;id",
    "X": "x;u;z;t;<N>;d;q;t.dt.hour;zoned;<E>",
    "N": "x;z;u;k;`a b`;Sepal.Length;I(<E>);log(<E>);log1p(<E>);scale(<E>);center(<E>);"
    "pmin(<E>, <E>);pmax(<E>, <V>);ifelse(<B>, <E>, <E>);as.numeric(<G>);q.dt.quarter;abs(<E>);"
    "<A>;<A>.fillna(<V>);<A>.shift(<V>);<N>.cumsum();<A>.rolling(2).mean();<A>.ffill();"
    "log(<E>, <E>);"
    "pmax(<A>, <E>, na.rm=<V>);<A>.where(<B>, <E>);as.numeric(<X>);<X>;<A>.fillna(<A>.mean())",
    "A": "m;m;f;c;w;x",
    "E": "x;z;<N>;<V>;<E> + <E>;<E> - <E>;<E> * <E>;<E> / <E>;<E>^<V>;-<E>;(<E>);<E> %% <V>;"
    "<E> %/% <V>;(<B>);<E> ** <E>",
    "B": "b;x > 1.5;<E> < <E>;<G> == <W>;<G> %in% <L>;<B> & <B>;<B> | <B>;!<B>;(<B>);<B> and <B>;"
    "is.na(<A>);<A>.notna();c",
    "G": "g;h;o;b;C(k);factor(k);as.factor(<G>);ordered(<G>);factor(<G>, levels=<L>);"
    "factor(<G>, labels=<L>);relevel(<G>, ref=<W>);interaction(<G>, <G>);cut(<E>, <V>);"
    "cut(<E>, <L>, include.lowest=<V>);C(<G>, Sum);C(<G>, Treatment(<W>));C(<G>, levels=<L>);"
    "ifelse(<B>, <W>, <W>);C(<X>);f.fillna(<W>)",
    "M": "poly(x, 2);ns(x, 3);poly(<E>, <V>);ns(<E>, df=<V>);ns(<E>, knots=<L>);bs(<E>, df=<V>);"
    "bs(<E>, knots=<L>, degree=<V>);cr(<E>, df=<V>);cc(<E>, df=<V>);"
    "bs(<E>, Boundary.knots=<L>);ns(<E>, <V>, Boundary.knots=<L>)",
    "O": ";;;;;;;;, k=<V><O>;, k=<L>;, period=<V><O>;, period=<D><O>;, period=(<V>, <D>);"
    ", by=<N><O>;, by=<G><O>;, bandwidth=<V>;, bs=<W>;, degree=<V>;, fx=<V><O>;, pc=<L>;"
    ", d=<L>;, mc=<L>;, m=<V>",
    "D": "'day';'year';'week';'36h';None;'1ns';'-1D';'month';'99999D'",
    "L": "c(1, 2, 3);c('a', 'b', 'c');c(0, 1.5, Inf);c(<V>, <V>);c(1.2, 1.7);[<W>, <W>];c();<V>",
    "V": "2;3;4;5;1;0;1.5;-1;TRUE;F;None;Inf;1e308;1e-320;10^30;10^400;'a'",
    "W": "'a';'cr';'b';'p';'cc';'';1;2;None",
}
CHOICES = {name: rule.split(";") for name, rule in RULES.items()}
PUNCTUATION = [*"+-*/:^~|&!%,.()[]{}=<>'\"`$@\\ \n\t01é²\0", "||", "::", "**", "%in%"]


def draw(rule: str, source: random.Random, depth: int = 0) -> str:
    """Expand a rule of the grammar."""
    if depth and source.random() < MISFITS:
        rule = source.choice([name for name in CHOICES if name != "F"])
    choice = source.choice(CHOICES[rule][: None if depth < DEPTH else 2])
    return re.sub("<([A-Z])>", lambda match: draw(match[1], source, depth + 1), choice)


def mistype(formula: str, source: random.Random) -> str:
    """Insert, replace, drop or repeat a few words and signs."""
    pieces = re.findall(r"\w+|.", formula)
    for _ in range(source.randint(1, 3)):
        place = source.randrange(len(pieces))
        run = "".join(pieces[place : place + source.randint(1, 4)]) * source.choice([2, 2, 99])
        sign = source.choice(PUNCTUATION)
        pieces[place] = source.choice(["", sign, sign + pieces[place], run])
    return "".join(pieces)


def table() -> pd.DataFrame:
    """Simulate a column of each kind."""
    source = np.random.default_rng(0)
    times = pd.date_range("2020-02-20", periods=ROWS, freq="31h")
    numbers = {name: source.uniform(1, 2, ROWS) for name in ("x", "z", "u", "a b", "Sepal.Length")}
    return pd.DataFrame(numbers).assign(
        y=source.poisson(3, ROWS),
        k=source.integers(1, 4, ROWS),
        b=source.random(ROWS) < 0.5,
        g=source.choice(list("abc"), ROWS),
        h=source.choice(list("pq"), ROWS),
        o=pd.Categorical(source.choice(list("abc"), ROWS), list("cbaz"), ordered=True),
        m=pd.Series(source.uniform(1, 2, ROWS)).mask(source.random(ROWS) < GAPS),
        f=pd.Series(source.choice(list("abc"), ROWS)).mask(source.random(ROWS) < GAPS),
        c=pd.Series(source.random(ROWS) < 0.5, dtype="boolean").mask(source.random(ROWS) < GAPS),
        w=pd.Series(times).mask(source.random(ROWS) < GAPS),
        id=10**17 + np.arange(ROWS) // 4,
        t=times,
        zoned=times.tz_localize("UTC").tz_convert("Europe/Paris"),
        d=times - times[0],
        q=pd.period_range("2000Q1", periods=ROWS, freq="Q-MAR"),
    )


def level(
    index: Any, values: Any, weights: Any, bandwidth: Any
) -> tuple[float, Callable[..., Any]]:
    """Stand in for the engine's smoother, with a constant."""
    return bandwidth or np.inf, lambda at: np.full(len(at), np.median(values))


def check(formula: str, data: pd.DataFrame) -> str:
    """Return "refused" or "built", or raise."""
    try:
        design = build_design(formula, data, context={}, smoother=level, extended=True)
    except BregmanCVError:
        return "refused"
    fitted = [*design.constants.values, *(term.codes for term in design.randoms)]
    fitted += [term.column for term in design.randoms if term.column is not None]
    if (survival := design.survival) is not None:
        assert set(design.response) <= {0, 1} and (survival.stop >= 0).all(), "bad follow-up"
        fitted += [] if survival.strata is None else [survival.strata]
    assert design.serial is None or np.isfinite(design.serial.times).all(), "a time is not finite"
    assert {term.label for term in design.randoms} <= design.recipe.columns_used().keys()
    for term in design.smooths:
        fitted += [*vectors_of(term.indexes), *term.columns.values]
        for axis, index in zip(term.axes, term.indexes, strict=True):
            axis.from_numbers(index.ravel())
    assert np.isfinite(fitted).all(), "a column is not finite"
    if design.recipe.sample.lags:
        # A lag needs the rows that were dropped, so its recipe is only saved and restored.
        Recipe.from_state(*design.recipe.state(), {})
        Recipe.from_state(*design.recipe.without_rows(level).state(), {})
        return "built"
    new = {**design.recipe.fitted_columns(), "_": design.response}
    recipes = [design.recipe]
    for recipe in (design.recipe, design.recipe.without_rows(level)):
        meta, arrays = recipe.state()
        recipes.append(Recipe.from_state(json.loads(json.dumps(meta, allow_nan=False)), arrays, {}))
    for recipe in recipes:
        rows = recipe.apply(new, {}, level)
        again = [*rows.constants.values, *(codes for codes, _ in rows.randoms)]
        again += [column for _, column in rows.randoms if column is not None]
        again += [] if rows.strata is None else [rows.strata]
        for indexes, columns in zip(rows.indexes, rows.columns, strict=True):
            again += [*vectors_of(indexes), *columns.values]
        assert np.allclose(again, fitted, rtol=1e-9, atol=1e-9), "the recipe gives other columns"
    return "built"


class Stall(BaseException):
    """Not an Exception, so that the package cannot turn it into a refusal."""


def stall(*_: Any) -> None:
    raise Stall


def check_fit(formula: str, data: pd.DataFrame) -> str:
    """Fit with `gam`, and use the result. Each step gives numbers or is refused."""
    fit = None
    with tempfile.TemporaryDirectory() as folder, suppress(BregmanCVError):
        fit, path = gam(formula, data, control=Control(resamples=20)), Path(folder) / "fit.bcv"
        fit.summary()
        fit.save(path, data=False)
        load(path).predict(data)
    if fit is None:
        return "refused"
    with suppress(BregmanCVError):
        fit.predict_frame(data)
    return "built"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fit", action="store_true", help="fit with gam, save and predict too")
    options = parser.parse_args()
    source, data, end = random.Random(options.seed), table(), time.monotonic() + options.seconds
    outcomes: Counter[str] = Counter()
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", BregmanCVWarning)
    signal.signal(signal.SIGALRM, stall)
    while time.monotonic() < end:
        formula = draw("F", source)
        formula = mistype(formula, source) if source.random() < TYPOS else formula
        signal.alarm(STALL_SECONDS)
        try:
            outcome = check(formula, data)
            if options.fit and outcome == "built":
                outcome = check_fit(formula, data)
        except (Exception, Stall) as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = next((f for f in frames[::-1] if "bregmancv" in f.filename), frames[-1])
            outcome = f"{type(error).__name__} in {last.name}, line {last.lineno}"
            if outcomes[outcome] < 3:
                print(f"{outcome}: {str(error)[:200]}\n    {formula[:500]!r}", flush=True)
        signal.alarm(0)
        outcomes[outcome] += 1
    print(dict(outcomes))
    raise SystemExit(bool(outcomes.keys() - {"built", "refused"}))


if __name__ == "__main__":
    main()
