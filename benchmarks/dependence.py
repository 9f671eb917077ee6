"""How often a fit warns that its rows are dependent, on simulated data."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import norm, poisson

import bregmancv as bcv

from .common import print_row, run_parts

Sample = tuple[str, pd.DataFrame, str]
Design = Callable[[np.random.Generator], Sample]
CURVES = {
    "smooth": lambda t: np.sin(2 * np.pi * t),
    "wiggly": lambda t: 2 * np.sin(30 * np.pi * t),
    "spike": lambda t: 8 * np.exp(-(((t - 0.5) / 0.01) ** 2)),
    "steps": lambda t: 4 * (np.floor(8 * t) % 2),
    "doppler": lambda t: 8 * np.sqrt(t * (1 - t)) * np.sin(2.1 * np.pi / (t + 0.05)),
}
FAMILIES = {"counts": "poisson", "rare counts": "poisson", "0/1": "binomial", "skewed": "gamma"}


def autoregressive(rng: np.random.Generator, n: int, rho: float) -> np.ndarray:
    """Draw AR(1) noise of unit variance."""
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=n + 100))[100:]


def respond(rng: np.random.Generator, eta: np.ndarray, t: np.ndarray, noise: str) -> np.ndarray:
    """Draw independent responses."""
    n = len(eta)
    draws = {
        "normal": lambda: eta + rng.normal(size=n),
        "slight": lambda: eta + rng.normal(0, 0.05, n),
        "none": lambda: eta,
        "heavy": lambda: eta + rng.standard_t(2, n),
        "unequal": lambda: eta + rng.normal(size=n) * np.exp(4 * t - 3),
        "skewed": lambda: rng.gamma(0.4, np.exp(eta)),
        "counts": lambda: rng.poisson(np.exp(1 + eta)),
        "rare counts": lambda: rng.poisson(np.exp(eta - 3)),
        "0/1": lambda: 1 * (rng.logistic(size=n) < eta),
    }
    return draws[noise]()


def design(
    formula: str = "y ~ s(t)",
    *,
    n: int = 300,
    curve: str = "smooth",
    index: str = "uneven",
    noise: str = "normal",
    rho: float = 0.0,
    subjects: bool = False,
    order: str = "t",
) -> Design:
    """Describe tables with a time `t`, covariates `x`, `u` and `g`, and a response `y`.

    Only `t` has an effect, unless the formula or the order names another. `rho` is the correlation
    of neighbours in time, or within `subjects` of five rows who keep their covariates. A formula
    without `t` makes the curve flat. `order` lists the columns to sort by; "" shuffles.
    """

    def draw(rng: np.random.Generator) -> Sample:
        t = np.linspace(0, 1, n) if index == "even" else np.sort(rng.random(n))
        t = np.round(t * 40) / 40 if index == "tied" else t
        table = pd.DataFrame({"t": t, "x": rng.normal(size=n), "u": rng.random(n)})
        table = table.assign(g=rng.integers(n // 15, size=n), slow=autoregressive(rng, n, 0.9))
        table[["a", "b", "c"]] = rng.integers(5, size=(n, 3))
        shared = autoregressive(rng, n, rho)
        if subjects:
            table = table.iloc[np.arange(n) // 5 * 5].reset_index(drop=True)
            own = rng.normal(size=n) * np.sqrt(1 - rho)
            shared = own + rng.normal(size=n)[np.arange(n) // 5] * np.sqrt(rho)
        named = set(f"{formula} {order}".translate(str.maketrans("(),", "   ")).split())
        effects = {
            "x": 0.7 * table["x"],
            "u": np.cos(5 * table["u"]),
            "slow": table["slow"] * (0.5 + 0.5 * table["t"] * ("vc" in named)),
            "a": 0.5 * (table["a"] - 2) * (table["b"] - 2),
        }
        eta = CURVES[curve](table["t"].to_numpy()) * ("(t" in formula)
        eta = eta + sum(effects[name].to_numpy() for name in effects if name in named)
        if not rho:
            table["y"] = respond(rng, eta, t, noise)
        elif noise == "counts":
            table["y"] = poisson_like(shared, np.exp(1.5 + eta))
        else:
            table["y"] = eta + shared
        if index == "long-tailed":
            table["t"] = 1 / (1.001 - t)
        table = table.iloc[rng.permutation(n)]
        if order:
            keys = order.removeprefix("falling ").split()
            table = table.sort_values(keys, ascending="falling" not in order)
        return formula, table.reset_index(drop=True), FAMILIES.get(noise, "gaussian")

    return draw


def poisson_like(normal: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Turn standard normal noise into Poisson counts with the same ranks."""
    return poisson.ppf(norm.cdf(normal), means)


INDEPENDENT = {
    **{f"{curve} curve": design(curve=curve, index="even") for curve in CURVES},
    **{f"{curve} curve, slight noise": design(curve=curve, noise="slight") for curve in CURVES},
    **{f"{curve} curve, no noise": design(curve=curve, noise="none") for curve in CURVES},
    **{f"{curve} curve, tied index": design(curve=curve, index="tied") for curve in CURVES},
    **{f"{noise} noise": design(noise=noise) for noise in ("heavy", "unequal", "skewed")},
    **{noise: design("y ~ s(t) + slow", noise=noise) for noise in ("counts", "rare counts", "0/1")},
    "long-tailed index": design(index="long-tailed"),
    "oversmoothed": design("y ~ s(t, bandwidth=0.5)", curve="doppler"),
    "oversmoothed, slight noise": design("y ~ s(t, bandwidth=0.5)", noise="slight"),
    "a slow covariate": design("y ~ vc(t, slow)"),
    "three smooths": design("y ~ s(t) + s(x) + s(u)"),
    "discrete covariates, misfit": design("y ~ s(a) + b + c", n=1000, order=""),
    "discrete covariates, misfit, sorted": design("y ~ s(a) + b + c", n=1000, order="a b c"),
    "sorted by an omitted covariate": design(order="x"),
    **{
        f"sorted by {order}, {noise}": design(noise=noise, index="tied", order=order, n=600)
        for order in ("y", "falling y", "g y", "y t", "t y")
        for noise in ("normal", "counts", "0/1")
    },
}
DEPENDENT = {
    "AR(1) 0.3": design(rho=0.3, index="even"),
    "AR(1) 0.5": design(rho=0.5, index="even"),
    "AR(1) 0.5, uneven": design(rho=0.5),
    "AR(1) 0.5, uneven, shuffled": design(rho=0.5, order=""),
    "AR(1) 0.9, shuffled": design(rho=0.9, order=""),
    "AR(1) 0.99": design(rho=0.99, index="even"),
    "AR(1) 0.5, in row order only": design("y ~ s(u)", rho=0.5),
    "AR(1) 0.5, counts, shuffled": design(rho=0.5, noise="counts", order=""),
    "AR(1) 0.5, counts, beside a constant": design("y ~ s(t) + x", rho=0.5, noise="counts"),
    "AR(1) 0.5, varying coefficient": design("y ~ vc(t, x)", rho=0.5, order=""),
    "AR(1) 0.5, beside a smooth": design("y ~ s(t) + s(u)", rho=0.5, order=""),
    "subjects, 0.5": design("y ~ s(t) + x", rho=0.5, subjects=True),
    "subjects, 0.5, shuffled": design("y ~ s(t) + x", rho=0.5, subjects=True, order=""),
}


def warns(formula: str, table: pd.DataFrame, family: str) -> bool:
    """Fit, and tell whether the rows were called dependent."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bcv.smooth_glm(formula, table, family)
    return any("dependent" in str(warning.message) for warning in caught)


def tabulate(designs: dict[str, Design], samples: int) -> None:
    """Print each design's share of fits that warn."""
    print_row("design", f"warnings in {samples} fits", "share", header=True)
    total = 0
    for number, (name, draw) in enumerate(designs.items()):
        count = sum(warns(*draw(np.random.default_rng([number, k]))) for k in range(samples))
        total += count
        print_row(name, count, f"{count / samples:.1%}")
    print_row("all", total, f"{total / samples / len(designs):.2%}")


def independent(samples: int = 50) -> None:
    """False alarms on independent rows."""
    tabulate(INDEPENDENT, samples)


def dependent(samples: int = 50) -> None:
    """Warnings on 300 dependent rows."""
    tabulate(DEPENDENT, samples)


if __name__ == "__main__":
    run_parts(independent, dependent)
