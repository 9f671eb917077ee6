"""Do the tests of curves keep their level for every kind of term, and find a curve that is there?

All data are simulated. In each design the curve under test is `size` times a fixed shape.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bregmancv as bcv

from .common import in_parallel, percent, print_row, run_parts

SEED, GROUPS, RESAMPLES = 20271, 40, 199
DRAWS = {
    "gaussian": lambda eta, random: random.normal(eta),
    "poisson": lambda eta, random: random.poisson(np.exp(eta)),
    "binomial": lambda eta, random: random.binomial(1, expit(eta)),
    "gamma": lambda eta, random: random.gamma(1.0, np.exp(eta)),
    "negative_binomial": lambda eta, random: random.poisson(random.gamma(2, np.exp(eta + 1) / 2)),
    "tweedie": lambda eta, random: random.gamma(
        random.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2
    ),
}


@dataclass(frozen=True)
class Kind:
    """A model whose last curve is tested. The rest of the truth and that curve are expressions."""

    terms: str
    rest: str
    curve: str
    family: str = "gaussian"
    options: dict[str, Any] = field(default_factory=dict)
    null: str = "zero"
    rows: int = 400


WAVE, OTHER = "sin(6.283 * a)", "cos(4 * b)"
PEAK = "40 * exp(-((a - 0.4) / 0.02) ** 2)"
KINDS = {
    "cyclic": Kind("s(a) + s(b, period=1)", WAVE, "sin(6.283 * b)"),
    "beside a cycle": Kind("s(a, period=1) + s(near)", WAVE, "cos(4 * near)", "poisson"),
    "beside a sharp peak": Kind("s(a) + s(b)", PEAK, OTHER),
    "k=4": Kind("s(a) + s(b, k=4)", WAVE, OTHER, "binomial"),
    "surface": Kind("te(a, b)", "0 * a", f"{WAVE} * {OTHER}", null="constant"),
    "beside a surface": Kind("te(a, b) + s(near)", f"2 * {WAVE} * {OTHER}", "cos(4 * near)"),
    "interaction": Kind("s(a) + s(b) + te(a, b)", f"{WAVE} + {OTHER}", f"{WAVE} * {OTHER}"),
    "main effect": Kind("te(a, b) + s(a)", f"{OTHER} + 2 * {WAVE} * swing", WAVE),
    "slope on a map": Kind(
        "vc((a, b), x)", f"{WAVE} * {OTHER} + x", f"x * {WAVE}", null="constant"
    ),
    "by a factor": Kind("f + s(a, by=f)", f"(1 - two) * {WAVE} + two", f"two * {WAVE}"),
    "by an ordered factor": Kind("o + s(a) + s(a, by=o)", f"{WAVE} + two", f"two * {WAVE}"),
    "a level's own curve": Kind("s(b) + vc(a, 0 + f)", "3 * (1 - two)", f"two * {WAVE}"),
    "random intercepts": Kind("(1 | g) + s(a)", "effect", WAVE, null="constant"),
    "an index of groups": Kind("(1 | g) + s(age)", "effect / 2", "cos(4 * age)", null="constant"),
    "an index of groups, 0/1": Kind(
        "(1 | g) + s(age)", "effect", "cos(4 * age)", "binomial", null="constant"
    ),
    "random slopes": Kind("(x || g) + vc(a, x)", "effect * x / 2", f"x * {WAVE}", "poisson"),
    "random effects, HC3": Kind(
        "(1 | g) + s(a) + s(age)", "effect / 2", "cos(4 * age)", options={"cov_type": "HC3"}
    ),
    "random effects, groups": Kind(
        "(1 | g) + s(a) + s(age)", "effect / 2", "cos(4 * age)", options={"groups": "g"}
    ),
    "groups": Kind("s(a) + s(b)", f"{WAVE} + effect", OTHER, options={"groups": "g"}),
    "two indexes of groups": Kind(
        "s(height) + s(age)",
        "sin(6.283 * height) + effect",
        "cos(4 * age)",
        options={"groups": "g"},
    ),
    "HC0": Kind("s(a) + s(b)", WAVE, OTHER, "poisson", {"cov_type": "HC0"}),
    "HC3": Kind("s(a) + s(b)", WAVE, OTHER, "binomial", {"cov_type": "HC3"}),
    "weights": Kind("s(a) + s(b)", WAVE, OTHER, options={"weights": "w"}),
    "offset": Kind("s(a) + s(b) + offset(x)", f"{WAVE} + x", OTHER, "poisson"),
    "gamma": Kind("s(a) + s(b)", WAVE, OTHER, "gamma"),
    "negative binomial": Kind("s(a) + s(b)", WAVE, OTHER, "negative_binomial"),
    "Tweedie": Kind("s(a) + s(b)", WAVE, OTHER, "tweedie"),
    "5,000 rows": Kind("s(a) + s(near)", PEAK, "cos(4 * near) / 3", rows=5000),
}
# In these the last curve is a straight line, plus `size` times a bend.
BEND = "cos(6.283 * b)"
LINES = {
    "one curve": Kind("s(b)", "2 * b", BEND),
    "0/1": Kind("s(b)", "4 * b - 2", BEND, "binomial"),
    "0/1, steep": Kind("s(a) + s(b)", f"{WAVE} + 8 * b - 4", BEND, "binomial"),
    "counts": Kind("s(a) + s(b)", f"{WAVE} + b", BEND, "poisson"),
    "gamma": Kind("s(a) + s(b)", f"{WAVE} + b", BEND, "gamma"),
    "a skewed index": Kind("s(a) + s(skewed)", f"{WAVE} + skewed", "2 * log(skewed)"),
    "beside a related index": Kind("s(a) + s(near)", f"{WAVE} + 2 * near", "cos(6.283 * near)"),
    "a slope": Kind("vc(b, x)", f"{OTHER} + x * b", f"x * {BEND}"),
    "a plane": Kind("te(a, b)", "a - 2 * b", f"{WAVE} * {OTHER}"),
    "random intercepts": Kind("(1 | g) + s(b)", "effect + b", BEND),
    "HC3": Kind("s(a) + s(b)", f"{WAVE} + b", BEND, options={"cov_type": "HC3"}),
    "groups": Kind("s(b)", "effect + b", BEND, options={"groups": "g"}),
    "60 rows": Kind("s(b)", "2 * b", BEND, rows=60),
    "5,000 rows, skewed": Kind("s(skewed)", "5 * skewed", "log(skewed) / 3", rows=5000),
}


def simulate(kind: Kind, size: float, random: np.random.Generator) -> pd.DataFrame:
    """Draw a table in which the curve under test has this size."""
    a, b, blur, w = random.uniform(size=(4, kind.rows))
    g, two = np.arange(kind.rows) % GROUPS, random.integers(2, size=kind.rows)
    frame = pd.DataFrame({"a": a, "b": b, "near": (a + blur) / 2, "g": g, "two": two})
    frame["x"], frame["w"] = random.normal(size=kind.rows), np.ceil(5 * w)
    frame["age"], frame["effect"] = random.uniform(size=GROUPS)[g], random.normal(size=GROUPS)[g]
    frame["height"] = random.uniform(size=GROUPS)[g]
    # A main effect is a mean over the rows, so an interaction has none only if it is centred there.
    frame["swing"] = np.cos(np.pi * b) - np.cos(np.pi * b).mean()
    frame["skewed"] = 0.05 - np.log1p(-b)
    frame["f"] = np.array(["p", "q"])[two]
    frame["o"] = pd.Categorical(frame["f"], ordered=True)
    eta = frame.eval(f"{kind.rest} + {size} * {kind.curve}").to_numpy()
    y = DRAWS[kind.family](eta, random)
    return frame.assign(y=eta + (y - eta) / frame["w"] ** 0.5 if "weights" in kind.options else y)


def _pvalue(name: str, preset: str, size: float, number: int) -> float:
    kind = KINDS[name]
    frame = simulate(kind, size, np.random.default_rng([SEED, number, *name.encode()]))
    options = {**kind.options, "preset": preset, "control": bcv.Control(resamples=RESAMPLES)}
    tests = bcv.smooth_glm(f"y ~ {kind.terms}", frame, kind.family, **options).test_terms()
    return float(tests.loc[tests["null"] == kind.null, "pvalue"].iloc[-1])


def _tabulate(samples: int, preset: str, size: float, only: str) -> None:
    print_row("kind", "at 5%", "at 20%", header=True)
    every = []
    for name in only.split(";") if only else KINDS:
        every.append(pvalues := np.array(in_parallel(_pvalue, samples, name, preset, size)))
        print_row(name, percent(pvalues <= 0.05), percent(pvalues <= 0.2))
    print_row("all", percent(np.ravel(every) <= 0.05), percent(np.ravel(every) <= 0.2))


def level(samples: int = 400, preset: str = "accurate", only: str = "") -> None:
    """Measure how often a curve that is not there is found, in percent."""
    _tabulate(samples, preset, 0.0, only)


def power(samples: int = 100, preset: str = "accurate", only: str = "") -> None:
    """Measure how often a curve of amplitude 0.4 is found, in percent."""
    _tabulate(samples, preset, 0.4, only)


def _linear_pvalue(name: str, fitter: str, size: float, number: int) -> float:
    kind = LINES[name]
    frame = simulate(kind, size, np.random.default_rng([SEED, number, *name.encode()]))
    options = {**kind.options, "control": bcv.Control(resamples=RESAMPLES)}
    fit = getattr(bcv, fitter)(f"y ~ {kind.terms}", frame, kind.family, **options)
    return float(fit.test_terms("linear")["pvalue"].iloc[-1])


def linearity(samples: int = 400, only: str = "") -> None:
    """Measure how often a straight line is called curved at 5%, and a bend of 0.2 is found."""
    cases = [(fitter, size) for size in (0.0, 0.2) for fitter in ("gam", "smooth_glm")]
    print_row("kind", *(f"{'power' if size else 'size'}, {f}" for f, size in cases), header=True)
    every = []
    for name in only.split(";") if only else LINES:
        found = (
            in_parallel(_linear_pvalue, samples // 4 if size else samples, name, fitter, size)
            for fitter, size in cases
        )
        every.append([np.array(pvalues) <= 0.05 for pvalues in found])
        print_row(name, *map(percent, every[-1]))
    print_row("all", *(percent(np.concatenate(own)) for own in zip(*every, strict=True)))


if __name__ == "__main__":
    run_parts(level, power, linearity)
