"""Do joint tests keep their level, and do the limits of pairs and of a validation cover?

All data are simulated. The term under test adds `size` times a fixed shape to the truth.
"""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

import bregmancv as bcv

from .common import covers, in_parallel, percent, print_row, run_parts
from .distribution_designs import values_of
from .peers import Job, fit_r

SEED, GROUPS = 20281, 25
RESPONSES = {
    "gaussian": lambda eta, random: random.normal(eta),
    "skewed": lambda eta, random: eta + random.exponential(size=len(eta)),
    "uneven": lambda eta, random: random.normal(eta, np.linspace(0.3, 1.7, len(eta))),
    "student_t": lambda eta, random: eta + random.standard_t(4, len(eta)),
    "binomial": lambda eta, random: random.binomial(1, expit(2 * eta)),
    "poisson": lambda eta, random: random.poisson(np.exp(eta)),
    "gamma": lambda eta, random: random.gamma(2.0, np.exp(eta) / 2),
    "negative_binomial": lambda eta, random: random.poisson(random.gamma(2, np.exp(eta + 1) / 2)),
    "tweedie": lambda eta, random: random.gamma(
        2 * random.poisson(np.exp(eta / 2)), np.exp(eta / 2)
    ),
    "quasipoisson": lambda eta, random: 2 * random.poisson(np.exp(eta)),
    "beta": lambda eta, random: random.beta(8 * expit(eta), 8 * expit(-eta)),
    "ordinal": lambda eta, random: np.digitize(random.logistic(2 * eta), [-1, 1]),
    "multinomial": lambda eta, random: np.digitize(random.logistic(2 * eta), [-1, 1]),
    "cox": lambda eta, random: random.exponential(np.exp(-eta)),
}
FAMILIES = {"skewed": "gaussian", "uneven": "gaussian"}


@dataclass(frozen=True)
class Design:
    """A model whose last term is tested, or else which is tested against a `smaller` one."""

    terms: str
    rest: str
    shape: str
    response: str = "gaussian"
    rows: int = 200
    smaller: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    # The terms in mgcv, where it has the same test.
    in_mgcv: str = ""


WAVE, BEND, STEP = "sin(6.283 * a)", "cos(4 * b)", "(f == 'q') * 2"
CURVES, MIXED = "s(a) + s(b)", "s(a) + (1 | g)"
DESIGNS = {
    "a factor": Design("s(a) + f", WAVE, STEP, in_mgcv="s(a) + f"),
    "a factor, 0/1": Design("s(a) + f", WAVE, STEP, "binomial", 300, in_mgcv="s(a) + f"),
    "a factor, ordinal": Design("s(a) + f", WAVE, STEP, "ordinal"),
    "a factor, between 25 subjects": Design(
        f"{MIXED} + arm", f"{WAVE} + level", "(arm == 'q') * 5"
    ),
    "a factor, between 25 clusters": Design(
        "s(a) + arm", f"{WAVE} + level", "(arm == 'q') * 5", options={"groups": "g"}
    ),
    "a curve": Design(CURVES, WAVE, BEND, in_mgcv=CURVES),
    "a curve, 30 rows": Design(CURVES, WAVE, f"2.5 * {BEND}", rows=30, in_mgcv=CURVES),
    "a curve, skewed noise": Design(CURVES, WAVE, BEND, "skewed", in_mgcv=CURVES),
    "a curve, uneven noise, HC3": Design(CURVES, WAVE, BEND, "uneven", options={"cov_type": "HC3"}),
    "a curve, 0/1": Design(CURVES, WAVE, BEND, "binomial", 300, in_mgcv=CURVES),
    "a curve, counts": Design(CURVES, WAVE, BEND, "poisson", in_mgcv=CURVES),
    "a curve, gamma": Design(CURVES, WAVE, BEND, "gamma", 100, in_mgcv=CURVES),
    "a curve, t": Design(CURVES, WAVE, BEND, "student_t"),
    "a curve, multinomial": Design(CURVES, WAVE, BEND, "multinomial"),
    "a curve, Cox": Design(CURVES, WAVE, BEND, "cox"),
    "a curve, 25 clusters": Design(CURVES, f"{WAVE} + level", BEND, options={"groups": "g"}),
    "a curve, between 25 subjects": Design(
        f"{MIXED} + s(c)", f"{WAVE} + level", "2.5 * cos(4 * c)"
    ),
    "a trend, ar1": Design("ar1(t) + s(t)", "serial", "2.5 * cos(4 * t)", "gaussian"),
    "a rough curve": Design(CURVES, WAVE, "2.5 * sin(50 * b)", rows=400, in_mgcv=CURVES),
    "curves by a factor": Design("f + s(b) + s(a, by=f)", BEND, f"{STEP} * {WAVE}", rows=300),
    "a varying coefficient": Design("s(b) + vc(a, x)", BEND, f"x * {WAVE}"),
    "a surface": Design("te(a, b)", "0 * a", f"2 * {WAVE} * {BEND}", in_mgcv="te(a, b)"),
    "a line, in a curve": Design(
        CURVES, f"{WAVE} + b", f"2 * {BEND}", smaller="s(a) + b", in_mgcv=CURVES
    ),
    "a line, in a curve, 0/1": Design(
        CURVES, f"{WAVE} + b", f"2 * {BEND}", "binomial", 300, "s(a) + b", in_mgcv=CURVES
    ),
    "two curves, in a surface": Design(
        "te(a, b)", f"{WAVE} + {BEND}", f"2 * {WAVE} * {BEND}", smaller=CURVES, in_mgcv="te(a, b)"
    ),
    "one curve, in one for each level": Design(
        "f + s(a, by=f)",
        WAVE,
        f"1.5 * {STEP} * {WAVE}",
        "poisson",
        300,
        "f + s(a)",
        in_mgcv="f + s(a, by=f)",
    ),
    "a constant, in a varying coefficient": Design(
        "vc(a, x)", f"{WAVE} + x", f"x * {WAVE}", smaller="s(a) + x"
    ),
    "proportional hazards": Design("vc(y, x)", "x / 2", "0 * x", "cox", smaller="x"),
    "random intercepts": Design(MIXED, WAVE, "2 * level", in_mgcv="s(a) + s(g, bs='re')"),
    "random intercepts, 0/1": Design(
        MIXED, WAVE, "2 * level", "binomial", 400, in_mgcv="s(a) + s(g, bs='re')"
    ),
    "random intercepts, counts": Design(MIXED, WAVE, "2 * level", "negative_binomial"),
    "random intercepts, Cox": Design(MIXED, WAVE, "2 * level", "cox"),
    "intercepts and slopes": Design("x + (1 + x | g)", "x", "2 * level * x"),
    "slopes, beside intercepts": Design(
        "s(a) + x + (1 + x | g)", f"{WAVE} + level", "2 * slope * x", smaller=f"x + {MIXED}"
    ),
    **{
        f"random intercepts, {response}": Design(MIXED, WAVE, "2 * level", response)
        for response in ("gamma", "tweedie", "quasipoisson", "beta", "ordinal", "student_t")
    },
    "random intercepts, ar1": Design("ar1(t) + (1 | g)", "serial", "1.5 * level"),
}
IN_R = {"skewed": "gaussian", "gamma": "Gamma(link='log')"}


def simulate(truth: str, response: str, rows: int, *keys: int) -> pd.DataFrame:
    """Draw a table. Its subjects g have unequal numbers of rows, and its indexes are correlated."""
    random = np.random.default_rng([SEED, *keys])
    g = np.append(np.arange(GROUPS), random.integers(GROUPS, size=max(rows - GROUPS, 0)))[:rows]
    a, (level, slope) = random.random(rows), random.normal(0, 0.6, (2, GROUPS))
    frame = pd.DataFrame({"a": a, "b": (a + 2 * random.random(rows)) / 3}).assign(
        x=random.normal(size=rows),
        f=random.choice(list("pqrs"), rows, p=[0.4, 0.3, 0.2, 0.1]),
        g=pd.Categorical(g),
        arm=np.array(list("pqr"))[g % 3],
        c=random.random(GROUPS)[g],
        level=level[g],
        slope=slope[g],
        t=np.linspace(0, 1, rows),
        serial=lfilter([0.8], [1, -0.6], random.normal(size=rows)),
    )
    eta = frame.eval(truth).to_numpy(float)
    frame["y"] = eta if "serial" in truth else RESPONSES[response](eta, random)
    if response == "cox":
        lost = random.exponential(3.0, rows)
        frame["y"], frame["event"] = np.minimum(frame["y"], lost), 1 * (frame["y"] < lost)
    return frame


def _fit(terms: str, frame: pd.DataFrame, response: str, **options: Any) -> bcv.SmoothGLMResult:
    left = "Surv(y, event)" if response == "cox" else "y"
    return bcv.gam(f"{left} ~ {terms}", frame, FAMILIES.get(response, response), **options)


def _frame(name: str, size: float, draw: int, number: int) -> pd.DataFrame:
    design = DESIGNS[name]
    truth = f"{design.rest} + {size} * ({design.shape})"
    return simulate(truth, design.response, design.rows, draw, list(DESIGNS).index(name), number)


def _pvalue(name: str, size: float, draw: int, number: int) -> float:
    design, frame = DESIGNS[name], _frame(name, size, draw, number)
    fit = _fit(design.terms, frame, design.response, **design.options)
    if design.smaller:
        return bcv.anova(_fit(design.smaller, frame, design.response), fit)["pvalue"].item()
    return fit.anova().set_index("term")["pvalue"][_last_term(design.terms)]


def _last_term(terms: str) -> str:
    return re.findall(r"\w*\([^()]*\)|\w+", terms)[-1]


def _mgcv_pvalues(name: str, size: float, draw: int, samples: int) -> list[float]:
    design = DESIGNS[name]
    family = IN_R.get(design.response, design.response)
    fit = f"gam(y ~ {{}}, {family}, rows, method='REML')".format
    if design.smaller:
        test = "Chisq" if design.response in ("binomial", "poisson") else "F"
        code = f"a <- anova({fit(design.smaller)}, {fit(design.in_mgcv)}, test='{test}')"
        # A curve that REML makes straight differs by next to no df, and R's p-value is then near 0.
        code += "; p <- a[2, ncol(a)]; if (is.na(p) || abs(a$Df[2]) < 0.1) 1 else p"
    else:
        table = "pTerms.table" if design.terms.endswith(" f") else "s.table"
        code = f"a <- anova({fit(design.in_mgcv)})${table}; a[nrow(a), ncol(a)]"
    jobs = [Job(values_of(code), _frame(name, size, draw, n)) for n in range(samples)]
    return [peer["eta"].item() for peer in fit_r(jobs) if len(peer["eta"])]


def sizes(
    samples: int = 1000, fewer: int = 200, size: float = 0.25, draw: int = 0, only: str = ""
) -> None:
    """Give the percent rejected at 5%: of `samples` with no effect, and of `fewer` with one."""
    print_row("test of", "size", "power", "mgcv's size", "mgcv's power", header=True)
    for name, design in DESIGNS.items():
        if only not in name:
            continue
        runs = [in_parallel(_pvalue, samples, name, 0.0, draw)]
        has_power = fewer and not design.shape.startswith("0 *")
        runs += [in_parallel(_pvalue, fewer, name, size, draw) if has_power else []]
        for effect in (0.0, size):
            runs += [_mgcv_pvalues(name, effect, draw, fewer) if design.in_mgcv and fewer else []]
        print_row(name, *(percent(np.less(pvalues, 0.05)) for pvalues in runs))


PAIRS = {
    "gaussian, 40 rows": ("s(a) + f", "gaussian", 40, {}),
    "gaussian, skewed noise": ("s(a) + f", "skewed", 200, {}),
    "0/1": ("s(a) + f", "binomial", 300, {}),
    "counts": ("s(a) + f", "negative_binomial", 200, {}),
    "Cox": ("s(a) + f", "cox", 200, {}),
    "between 25 subjects": (f"{MIXED} + arm", "gaussian", 200, {}),
    "between 25 clusters": ("s(a) + arm", "gaussian", 200, {"groups": "g"}),
}


def _pairs_covered(name: str, draw: int, number: int) -> bool:
    terms, response, rows, options = PAIRS[name]
    column = _last_term(terms)
    truth = f"{WAVE} / 2 + ({column} == 'q') / 2" + " + level" * (column == "arm")
    fit = _fit(terms, simulate(truth, response, rows, draw, 100, number), response, **options)
    table = fit.pairwise(column)
    is_q = 1.0 * (table[["change", "reference"]] == "q")
    step = 1.0 if response == "binomial" else 0.5
    return bool(covers(table, step * (is_q["change"] - is_q["reference"])).all())


def pairs(samples: int = 1000, draw: int = 0) -> None:
    """Give the percent of samples in which Tukey's limits hold every pair."""
    print_row("model", "covered", header=True)
    for name in PAIRS:
        print_row(name, percent(in_parallel(_pairs_covered, samples, name, draw)))


VALIDATED = ("gaussian", "skewed", "poisson", "binomial", "ordinal", "multinomial", "cox")
# A model that is a little wrong is fitted to so few rows. The truth is its measure on so many.
FITTED_ROWS, POPULATION = 150, 300_000
TRUTH = f"{WAVE} / 2 + x / 2 + x * b / 2"


def _validated(fit: bcv.SmoothGLMResult, response: str, rows: int, *keys: int) -> pd.DataFrame:
    options = {"times": [0.3, 1.5]} if response == "cox" else {}
    return fit.validate(simulate(TRUTH, response, rows, *keys), **options)


def validation(samples: int = 1000, rows: int = 200, draw: int = 0) -> None:
    """Give the percent of new samples of `rows` rows whose limits hold a fixed model's measure."""
    print_row("response", "covered", header=True)
    for response in VALIDATED:
        fit = _fit("s(a) + x", simulate(TRUTH, response, FITTED_ROWS, draw, 101), response)
        truth = _validated(fit, response, POPULATION, draw, 102)
        tables = in_parallel(_validated, samples, fit, response, rows, draw, 103)
        rates = 100 * np.mean([covers(table, truth["estimate"]) for table in tables], axis=0)
        print_row(response, ", ".join(map("{} {:.1f}".format, truth["measure"], rates)))


if __name__ == "__main__":
    run_parts(sizes, pairs, validation)
