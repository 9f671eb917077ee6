"""How often a correct model gets a warning or a note, and whether following advice helps.

All data are simulated. Each kind of model is fitted as it was simulated, on 30 to 1,000 rows.
"""

import re
import warnings
from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit

import bregmancv as bcv
from bregmancv.results.summary.notes import notes_on

from .common import in_parallel, print_row, run_parts

FITTERS = {"gam": bcv.gam, "classic": bcv.smooth_glm}
SIZES = (30, 100, 300, 1000)
# The words by which each warning or note is known. The first three are a fit's checks of itself.
MESSAGES = {
    "check: worse than a constant": "worse than a constant",
    "check: degrees of freedom": "passes through its rows|degrees of freedom on",
    "check: variances": "variances came out",
    "did not converge": "did not converge",
    "separated": "rows are separated",
    "concurvity": "told apart|nearly a smooth function",
    "dropped": "^Dropped",
    "dependent rows": "look dependent",
    "gap": "in such a gap",
    "overdispersion": "overdispersion|unequal variance",
    "heavy tails": "skewed or has heavy tails",
    "weights of another kind": "weight counts copies|weights look like",
    "dominated error": "dominated by",
    "high leverage": "Leverage is near",
    "a simpler term may do": "simpler term",
    "smallest bandwidth": "smallest admissible",
    "guarded windows": "windows were",
}
# For each kind: its terms, its family, and its true linear predictor.
KINDS = {
    "curve": ("s(a)", "gaussian", "sin(5 * a)"),
    "noise": ("s(a) + s(b)", "gaussian", "0 * a"),
    "additive": ("s(a) + s(b) + x", "gaussian", "sin(5 * a) + 4 * (b - 0.5)**2 + x / 2"),
    "skewed index": ("s(skewed) + x", "gaussian", "log(skewed) / 2 + x"),
    "varying": ("vc(a, x)", "gaussian", "sin(5 * a) + x * cos(4 * a)"),
    "by, 12 times": ("g + s(t, by=g)", "gaussian", "g + (1 + g) * sin(t / 3)"),
    "surface": ("te(a, b)", "gaussian", "2 * sin(3 * a) * cos(3 * b)"),
    "mixed": ("s(a) + (1 | id)", "gaussian", "sin(5 * a) + effect"),
    "0/1": ("s(a) + x", "binomial", "1.5 * sin(5 * a) + x / 2"),
    "counts": ("s(a) + g", "poisson", "1 + sin(5 * a) + g / 2"),
    "person-time": ("s(a) + offset(log(time))", "poisson", "sin(5 * a)"),
    "gamma": ("s(a) + s(b)", "gamma", "sin(5 * a) + 4 * (b - 0.5)**2"),
}


def simulate(kind: str, rows: int, random: np.random.Generator) -> pd.DataFrame:
    """Draw a table for one kind of model."""
    (a, b), x, place = random.random((2, rows)), random.normal(size=rows), np.arange(rows)
    subject = random.permutation(place // 5)
    data = pd.DataFrame({"a": a, "b": b, "x": x, "id": subject, "t": place // 2 % 12})
    data = data.assign(g=place % 2, skewed=random.lognormal(size=rows), effect=x[subject] / 2)
    _, family, truth = KINDS[kind]
    eta = data.eval(truth).to_numpy()
    if kind == "person-time":
        waits = random.exponential(np.exp(-eta))
        return data.assign(y=waits < 2, time=np.minimum(waits, 2))
    draws = {
        "gaussian": lambda: eta + random.normal(0, 0.5, rows),
        "binomial": lambda: random.random(rows) < expit(eta),
        "poisson": lambda: random.poisson(np.exp(eta)),
        "gamma": lambda: random.gamma(3, np.exp(eta) / 3),
    }
    return data.assign(y=draws[family](), g=np.where(data.g, "q", "p"))


def said_of(make: Callable[[], bcv.SmoothGLMResult]) -> tuple[bcv.SmoothGLMResult, list[str]]:
    """Fit, use the fit, and gather its warnings and the notes of its summary."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = make()
        fit.predict_frame()
        if any(not term.is_surface for term in fit._state.terms):
            fit.curves()
        # The summary's tests of curves would take most of the time, and give no note.
        notes = notes_on(fit._state, fit.prediction_error(), with_values=False)
    return fit, [*notes, *(str(warning.message) for warning in caught)]


def _healthy(method: str, seed: int, number: int) -> tuple[str, int, set[str]]:
    kind, rows = list(KINDS)[number % len(KINDS)], SIZES[number // len(KINDS) % len(SIZES)]
    data, (terms, family, _) = (
        simulate(kind, rows, np.random.default_rng([seed, number])),
        KINDS[kind],
    )
    try:
        said = said_of(lambda: FITTERS[method](f"y ~ {terms}", data, family))[1]
    except bcv.BregmanCVError as error:
        said = [str(error)]
    named = (
        next((n for n, words in MESSAGES.items() if re.search(words, s)), s[:60]) for s in said
    )
    return kind, rows, set(named)


def rates(samples: int = 960, method: str = "gam", seed: int = 0) -> None:
    """Count the warnings and notes that correct models get."""
    found = in_parallel(_healthy, samples, method, seed)
    print_row("message", f"of {samples} fits", "most often", header=True)
    for name in dict.fromkeys([*MESSAGES, *(name for *_, said in found for name in said)]):
        cases = Counter(f"{kind}, {rows} rows" for kind, rows, said in found if name in said)
        worst = "; ".join(f"{case} ({count})" for case, count in cases.most_common(3))
        print_row(name, f"{cases.total() / samples:.1%}", worst)


def _overdispersed(random: np.random.Generator) -> tuple[str, dict, dict, dict]:
    x = random.normal(size=300)
    data = {"x": x, "y": random.poisson(np.exp(1 + x / 2) * random.gamma(2, 0.5, 300))}
    return "y ~ x", data, {"family": "poisson"}, {"family": "negative_binomial"}


def _frail(random: np.random.Generator) -> tuple[str, dict, dict, dict]:
    # Without censoring the rate is one over the mean wait, so the slope is 0.5 still.
    x = random.normal(size=1000)
    waits = random.exponential(np.exp(-x / 2) * random.gamma(2, 0.5, 1000))
    options = {"family": "poisson"}
    data = {"x": x, "time": waits, "y": np.ones(1000)}
    return "y ~ x + offset(log(time))", data, options, options | {"cov_type": "HC3"}


def _repeated(random: np.random.Generator) -> tuple[str, dict, dict, dict]:
    subject = np.arange(300) // 6
    x, effect = random.normal(size=(2, 50))[:, subject]
    data = {"x": x, "id": subject, "y": x / 2 + effect + random.normal(size=300)}
    return "y ~ x", data, {}, {"groups": "id"}


FLAWS = {
    "overdispersed counts": (_overdispersed, "overdispersion"),
    "person-time with frailty": (_frail, "overdispersion"),
    "repeated measures": (_repeated, "dependent rows"),
}


def _followed(flaw: str, seed: int, number: int) -> tuple[bool, bool, bool]:
    make, message = FLAWS[flaw]
    formula, data, first, advised = make(np.random.default_rng([seed, number]))
    before, said = said_of(lambda: bcv.gam(formula, data, **first))
    told = any(re.search(MESSAGES[message], text) for text in said)
    after = bcv.gam(formula, data, **advised) if told else before
    limits = [fit.conf_int().loc["x"] for fit in (before, after)]
    return told, *(low < 0.5 < high for low, high in limits)


def following(samples: int = 200, seed: int = 0) -> None:
    """Cover a slope with 95% intervals from a flawed model, before and after taking its advice."""
    print_row("flaw", "advised", "covered before", "covered after", header=True)
    for flaw in FLAWS:
        shares = np.mean(in_parallel(_followed, samples, flaw, seed), axis=0)
        print_row(flaw, *(f"{share:.0%}" for share in shares))


if __name__ == "__main__":
    run_parts(rates, following)
