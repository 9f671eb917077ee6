"""Simulated tables that break a family's assumptions as real data do. x has no effect in any."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bregmancv as bcv

SEED, ROWS = 20271, 400
CURVE, SCALE = "~ s(x)", "scale ~ s(x)"
# Name: its formulas and its family.
MODELS: dict[str, tuple[list[str], str | bcv.Quantile]] = {
    "shape, gaussian": (['real ~ s(x, shape="increasing")'], "gaussian"),
    "shape, Poisson": (['count ~ s(x, shape="convex")'], "poisson"),
    "quantile 0.5": ([f"real {CURVE}"], bcv.Quantile(0.5)),
    "quantile 0.9": ([f"real {CURVE}"], bcv.Quantile(0.9)),
    "gaussian": ([f"real {CURVE}"], "gaussian"),
    "gaussian, scale": ([f"real {CURVE}", SCALE], "gaussian"),
    "t, scale": ([f"real {CURVE}", SCALE], "student_t"),
    "gamma": ([f"size {CURVE}"], "gamma"),
    "gamma, scale": ([f"size {CURVE}", SCALE], "gamma"),
    "inverse Gaussian": ([f"size {CURVE}"], "inverse_gaussian"),
    "Box-Cox, scale, skew": ([f"size {CURVE}", SCALE, "skew ~ s(x)"], "box_cox"),
    "Tweedie": ([f"amount {CURVE}"], "tweedie"),
    "beta, scale": ([f"share {CURVE}", SCALE], "beta"),
    "quasibinomial": ([f"share {CURVE}"], "quasibinomial"),
    "binomial": ([f"event {CURVE}"], "binomial"),
    "Poisson": ([f"count {CURVE}"], "poisson"),
    "quasi-Poisson": ([f"count {CURVE}"], "quasipoisson"),
    "negative binomial": ([f"count {CURVE}"], "negative_binomial"),
    "negative binomial, scale": ([f"count {CURVE}", SCALE], "negative_binomial"),
    "Poisson, zero": ([f"zeros {CURVE}", "zero ~ s(x)"], "poisson"),
    "ordinal": ([f"grade {CURVE}"], "ordinal"),
    "multinomial": ([f"grade {CURVE}"], "multinomial"),
    "Cox": ([f"Surv(time, seen) {CURVE}"], "cox"),
    "competing risks": ([f"Surv(time, factor(cause)) {CURVE}"], "cox"),
    "censored, Weibull": ([f"Surv(time, seen) {CURVE}"], "weibull"),
    "censored, lognormal, scale": ([f"Surv(time, seen) {CURVE}", SCALE], "lognormal"),
    "censored, normal": ([f"Surv(pmax(real, -0.5), real > -0.5, type='left') {CURVE}"], "gaussian"),
    "hurdle, Poisson": ([f"zeros {CURVE}", "hurdle ~ s(x)"], "poisson"),
    "hurdle, gamma": ([f"amount {CURVE}", "hurdle ~ s(x)"], "gamma"),
    "BCT, scale": ([f"size {CURVE}", SCALE], "box_cox_t"),
}

Noise = Callable[[np.random.Generator, np.ndarray], np.ndarray]
# Each gives noise of about unit size, from which every response is made.
NOISES: dict[str, Noise] = {
    "exponential": lambda random, x: random.exponential(size=len(x)) - 1,
    "lognormal": lambda random, x: (random.lognormal(size=len(x)) - 1) / 1.5,
    "t3": lambda random, x: random.standard_t(3, len(x)) / 1.2,
    "outliers": lambda random, x: random.normal(0, 1 + 7 * (random.random(len(x)) < 0.02)),
    "overdispersion": lambda random, x: random.normal(0, 2, len(x)),
    "unequal variance": lambda random, x: random.normal(0, np.exp(2 * x - 1.2)),
}
SIZES = {"15 rows": 15, "30 rows": 30, "50 rows": 50}
FLAWS = (*NOISES, "whole weights", "uneven weights", "8 clusters", *SIZES)


def simulate(flaw: str, draw: int, number: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a table, and the further arguments with which a user would fit it."""
    random = np.random.default_rng([SEED, draw, FLAWS.index(flaw), number])
    rows, options = SIZES.get(flaw, ROWS), {}
    x, cluster = random.random(rows), np.arange(rows) % 8
    usual = NOISES["exponential"] if flaw in SIZES else lambda random, x: random.normal(size=rows)
    noise = NOISES.get(flaw, usual)(random, x)
    if flaw == "8 clusters":
        x, noise = (x + cluster) / 8, 0.8 * noise + 0.6 * random.normal(size=8)[cluster]
        options = {"groups": cluster}
    elif flaw == "whole weights":
        options = {"weights": random.integers(1, 4, rows)}
    elif flaw == "uneven weights":
        options = {"weights": random.lognormal(size=rows)}
    # The bound keeps a count or a size within what a real column could hold.
    size = np.exp(0.6 * noise.clip(-8, 8))
    count, latent = random.poisson(3 * size), noise + random.logistic(size=rows)
    columns = {
        "x": x,
        "real": noise,
        "size": size,
        "share": size / (1 + size),
        "amount": random.gamma(2 * random.poisson(size), 1.0),
        "event": (random.random(rows) < expit(noise)).astype(int),
        "count": count,
        "zeros": count * (random.random(rows) < 0.7),
        "grade": np.digitize(latent, np.quantile(latent, [0.3, 0.7])),
        "time": random.exponential(size),
        "seen": random.random(rows) < 0.8,
    }
    columns["cause"] = columns["seen"] * random.integers(1, 3, rows)
    return pd.DataFrame(columns), options


def small_counts(draw: int, number: int) -> pd.DataFrame:
    """Return 20 to 60 overdispersed counts y, with three noisy measures of their own mean."""
    random = np.random.default_rng([SEED, draw, len(FLAWS), number])
    rows = (20, 30, 40, 60)[number % 4]
    means = random.lognormal(1.3, 1, rows)
    return pd.DataFrame(
        {name: random.poisson(means * random.gamma(5, 0.2, rows)) for name in "yabc"}
    )
