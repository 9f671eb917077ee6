"""Every family, and every feature that a model may have, on simulated data."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

import bregmancv as bcv

ROWS, IDS = 160, 20
# Name: its column in the manual's table, the response, the family, and any further formula.
FAMILIES = {
    "gaussian": ("GLM", "real", "gaussian"),
    "binomial": ("GLM", "event", "binomial"),
    "poisson": ("GLM", "visits", "poisson"),
    "gamma": ("GLM", "size", "gamma"),
    "inverse_gaussian": ("GLM", "wait", "inverse_gaussian"),
    "negative_binomial": ("GLM", "count", "negative_binomial"),
    "tweedie": ("GLM", "amount", "tweedie"),
    "quasipoisson": ("quasi", "count", "quasipoisson"),
    "quasibinomial": ("quasi", "share", "quasibinomial"),
    "cox": ("Cox", "Surv(time, seen)", "cox"),
    "competing": ("Cox", "Surv(time, cause)", "cox"),
    "weibull": ("censored", "Surv(pmin(wear, limit), wear < limit)", "weibull"),
    "lognormal, late entry": (
        "censored",
        "Surv(entry, pmin(life, limit), life < limit)",
        "lognormal",
        "scale ~ u",
    ),
    "tobit": ("censored", "Surv(pmax(real, -0.5), real > -0.5, type='left')", "gaussian"),
    "gamma, intervals": ("censored", "Surv(low, high, type='interval2')", "gamma"),
    "loglogistic": ("distribution", "size", "loglogistic"),
    "inverse_gaussian, scale": ("distribution", "wait", "inverse_gaussian", "scale ~ 1"),
    "box_cox_t": ("distribution", "heavy", "box_cox_t"),
    "poisson, hurdle": ("distribution", "zeros", "poisson", "hurdle ~ s(x)"),
    "gamma, hurdle": ("distribution", "amount", "gamma", "hurdle ~ x"),
    "gaussian, scale": ("distribution", "real", "gaussian", "scale ~ z + offset(log(t))"),
    "student_t": ("distribution", "real", "student_t"),
    "gamma, scale": ("distribution", "size", "gamma", "scale ~ z"),
    "beta": ("distribution", "share", "beta", "scale ~ s(x)"),
    "box_cox": ("distribution", "size", "box_cox", "skew ~ z"),
    "poisson, zero": ("distribution", "zeros", "poisson", "zero ~ z"),
    "negative_binomial, scale": ("distribution", "count", "negative_binomial", "scale ~ 1"),
    "negative_binomial, zero": (
        "distribution",
        "some",
        "negative_binomial",
        "zero ~ 1",
    ),
    "ordinal": ("ordinal", "grade", "ordinal"),
    "multinomial": ("multinomial", "grade", "multinomial"),
    "quantile": ("quantile", "real", bcv.Quantile(0.7)),
    "quantiles": ("quantile", "real", bcv.Quantile([0.3, 0.7])),
}
# Each differs from another family in its density alone, so a few features are enough to try.
VARIANTS = (
    "lognormal, late entry",
    "tobit",
    "gamma, intervals",
    "loglogistic",
    "inverse_gaussian, scale",
    "box_cox_t",
    "gamma, hurdle",
)


@dataclass(frozen=True)
class Feature:
    """Terms, what they add to the true predictor, and arguments of `gam`."""

    # Its rows in the manual's table, and any column that says what it does not go with.
    rows: tuple[str, ...]
    terms: str = "s(x) + z"
    truth: str = "0"
    options: dict = field(default_factory=dict)
    column: str | None = None
    # To save time, some are tried only with one family for each way of fitting.
    families: tuple[str, ...] = tuple(name for name in FAMILIES if name not in VARIANTS)


WAYS = ("poisson", "cox", "gaussian, scale", "quantile")
RING = {area: [(area - 1) % IDS, (area + 1) % IDS] for area in range(IDS)}
FEATURES = {
    "curve": Feature(("s(x)",), families=tuple(FAMILIES)),
    "cycle": Feature(("period=",), "s(x) + z + s(hour, period=24)", "daily"),
    "varying": Feature(("vc()", "by="), "s(x) + z + vc(t, u) + g + s(hour, by=g)", "u * (t - 1)"),
    "surface": Feature(("te()",), "te(x, t) + z", "2 * x * (t - 1.5)"),
    "product": Feature(
        ("te(a, b, c)",), "te(x, t, hour, period=(None, None, 24)) + z", "daily", families=WAYS
    ),
    "interaction": Feature(
        ("ti()", 'bs="sz"'),
        's(x) + s(t) + ti(x, t) + s(g, hour, bs="sz") + z',
        "6 * (x - 0.5) * (t - 1.5)",
        families=WAYS,
    ),
    "areas": Feature(
        ("neighbours=",),
        "s(x) + s(id, neighbours=RING) + z",
        "sin(id / 3)",
        families=(*WAYS[:2], WAYS[3]),
    ),
    "globe": Feature(('bs="sos"',), 's(x) + s(lat, lon, bs="sos") + z', "daily", families=WAYS[1:]),
    "lags": Feature(("lags()",), "s(x) + lags(X, 2) + z", "lagged", families=(*WAYS, "competing")),
    "matrices": Feature(
        ("s(X, by=L)",),
        "s(x) + s(X, by=L) + z",
        "summed",
        families=(*WAYS[::2], WAYS[3], "weibull"),
    ),
    "fixed": Feature(
        ("fx=TRUE", "pc="),
        "s(x) + s(t, k=4, fx=TRUE) + s(u, pc=0) + z",
        "u / 2",
        families=(*WAYS[:2], WAYS[3]),
    ),
    "shapes": Feature(
        ("shape=",),
        's(x) + z + s(t, shape="increasing") + s(u, shape="convex")',
        "2 * (t > 1.5) * (t - 1.5) + abs(u) / 2 - 0.6",
        families=(*WAYS[:3], "quantiles", "multinomial", "poisson, zero", "competing", "weibull"),
    ),
    "curves": Feature(("(s(t) | id)",), "s(x) + z + (s(t) | id)", "level * t", families=WAYS),
    "random": Feature(("(1 + u | id)",), "s(x) + z + (1 + u | id)", "level + slope * u"),
    "ar1": Feature(("ar1()",), "s(x) + z + ar1(day)", "serial", column="with ar1"),
    "weights": Feature(("weights=",), options={"weights": "w"}, families=tuple(FAMILIES)),
    "groups": Feature(("groups=",), truth="level / 2", options={"groups": "id"}),
    "frequencies": Feature(
        ("frequencies=",),
        options={"frequencies": "w"},
        families=("poisson", "cox", "competing", "weibull", "multinomial", "quantile"),
    ),
    "survey": Feature(
        ("survey=",),
        truth="level / 2",
        options={"survey": bcv.Survey("w", "id", np.arange(ROWS) % 2)},
        column="in a survey",
        families=("binomial", "cox", "competing", "tobit", "gaussian, scale", "quantiles"),
    ),
    "dask": Feature(("Dask",), column="on Dask", families=tuple(FAMILIES)),
}


@cache
def simulated(truth="0", rows=ROWS, levels=IDS):
    random, ids = np.random.default_rng(3), np.arange(rows) % levels
    data = pd.DataFrame({"x": random.random(rows), "z": random.normal(size=rows)}).assign(
        t=random.uniform(1, 2, rows),
        u=random.normal(size=rows),
        hour=random.uniform(0, 24, rows),
        g=random.choice(["a", "b"], rows),
        w=random.choice([1, 1, 1, 2], rows),
        day=np.arange(rows),
        id=ids,
        level=random.normal(0, 0.7, levels)[ids],
        slope=random.normal(0, 0.3, levels)[ids],
        serial=lfilter([0.45], [1, -0.85], random.normal(size=rows)),
        daily=lambda data: 0.8 * np.cos(np.pi * data["hour"] / 12),
    )
    # Drawn apart, so that they do not change the other columns.
    points, loads = np.random.default_rng(4).normal(size=(2, rows, 3))
    data = data.assign(
        lat=100 * data["t"] - 150,
        lon=15 * data["hour"],
        lagged=np.tanh(points) @ [0.6, 0.4, 0.2],
        X=list(points),
        L=list(loads),
        summed=(np.tanh(points) * loads).sum(axis=1) / 2,
    )
    signal = 1.5 * np.sin(5 * data["x"]) + data["z"] / 2 + data.eval(truth)
    mean, chance = np.exp(1 + signal), expit(signal)
    return data.assign(
        real=signal + random.standard_t(5, rows) / 2,
        size=random.gamma(8, mean / 8),
        share=random.beta(20 * chance, 20 - 20 * chance).clip(1e-4, 1 - 1e-4),
        event=random.binomial(1, expit(1.5 * signal)),
        count=random.poisson(random.gamma(4, mean / 4)),
        zeros=random.poisson(2 * mean) * random.binomial(1, 0.7, rows),
        amount=random.gamma(2 * random.poisson(mean / 2), 1.0),
        grade=np.digitize(2 * signal + random.logistic(size=rows), [0, 1.5]),
        visits=random.poisson(mean),
        time=random.exponential(1 / mean),
        seen=random.random(rows) < 0.8,
        wait=random.wald(mean, 100),
        some=lambda data: data["count"] * (random.random(rows) < 0.7),
        cause=lambda data: pd.Categorical.from_codes(
            data["seen"] * random.integers(1, 3, rows), ["censored", "relapse", "death"]
        ),
        life=mean * random.lognormal(0, 0.5, rows),
        entry=lambda data: np.minimum(0.3, data["life"] / 2),
        low=lambda data: np.where(data["seen"], data["size"], data["size"] // 2 * 2),
        high=lambda data: np.where(data["seen"], data["size"], data["low"] + 2),
        wear=mean * random.weibull(2, rows),
        limit=random.uniform(1, 25, rows),
        heavy=mean * np.exp(random.standard_t(6, rows) / 5),
    ).set_axis(np.arange(rows) + 100)


def fit_to(data, family, terms, **options):
    _, response, name, *further = FAMILIES[family]
    return bcv.gam([f"{response} ~ {terms}", *further], data, name, **options)
