"""Random designs for each distribution, and the calls that fit them in R."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bregmancv.families.densities import Density, find_density

SEED = 90210
LEVELS = {"ordinal": 5, "multinomial": 3}
LOCATION = "s(a) + s(b) + s(c) + x"


@dataclass(frozen=True)
class Model:
    """A family, the curves of its further parameters, and the peers that fit that."""

    name: str
    family: str
    # For each predictor, its level and the standard deviation of each of its curves.
    sizes: tuple[tuple[float, float], ...]
    further: dict[str, str]
    mgcv: str | None = None
    gamlss: str | None = None

    @property
    def formulas(self) -> list[str]:
        return [f"y ~ {LOCATION}", *(f"{name} ~ {terms}" for name, terms in self.further.items())]

    @property
    def density(self) -> Density:
        return find_density(self.family, self.further, range(LEVELS.get(self.family, 0)))


SCALE, DF = {"scale": "s(a) + s(b)"}, (np.log(4.0), 0.0)
CUTS = tuple((cut, 0.0) for cut in (-2.0, -0.7, 0.5, 2.0))
MODELS = (
    Model("gaussian", "gaussian", ((0, 0.7), (0, 0.3)), SCALE, "gaulss", "NO"),
    Model("gamma", "gamma", ((1, 0.4), (-0.7, 0.25)), SCALE, "gammals", "GA"),
    Model("t", "student_t", ((0, 0.7), (0, 0), DF), {}, "scat"),
    Model("t, scale", "student_t", ((0, 0.7), (0, 0.3), DF), SCALE, gamlss="TF"),
    Model("beta", "beta", ((0, 0.45), (-1.3, 0)), {}, "betar"),
    Model("beta, scale", "beta", ((0, 0.4), (-1.6, 0.2)), SCALE, gamlss="BE"),
    Model(
        "box_cox",
        "box_cox",
        ((3, 0.1), (-2, 0.2), (0, 0.6)),
        {**SCALE, "skew": "s(a)"},
        gamlss="BCCGo",
    ),
    Model(
        "poisson, zero", "poisson", ((1.3, 0.35), (-1, 0.7)), {"zero": "s(a) + s(b)"}, None, "ZIP"
    ),
    Model("neg. binomial, scale", "negative_binomial", ((2, 0.4), (-1, 0.5)), SCALE, None, "NBI"),
    Model(
        "neg. binomial, zero",
        "negative_binomial",
        ((2, 0.4), (-1.2, 0), (-1, 0.7)),
        {"zero": "s(a) + s(b)"},
        gamlss="ZINBI",
    ),
    Model("ordinal", "ordinal", ((0, 0.9), *CUTS), {}, "ocat"),
    Model("multinomial", "multinomial", ((0, 0.7), (0, 0.7)), {}, "multinom"),
)


def random_curve(u: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Draw a wave, a bump, a step, a bend, a line or nothing, with a variance near 1."""
    kind, centre = random.integers(7), random.uniform(0.2, 0.8)
    if kind == 6:
        return 0 * u
    curve = (
        np.sin(random.uniform(3, 7) * u + 6 * centre),
        np.sin(random.uniform(7, 14) * u + 6 * centre),
        np.exp(-(((u - centre) / random.uniform(0.08, 0.25)) ** 2)),
        np.tanh((u - centre) / random.uniform(0.05, 0.2)),
        np.exp(-random.uniform(2, 8) * u),
        u,
    )[kind]
    return random.choice([-1, 1]) * random.uniform(0.5, 1.3) * (curve - curve.mean()) / curve.std()


def simulate(model: Model, rows: int, number: int) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """Return a sample, and its true linear predictors. The indexes are correlated."""
    random = np.random.default_rng([SEED, MODELS.index(model), number])
    shared = random.normal(size=(4, rows))
    frame = pd.DataFrame(ndtr(0.9165 * shared[:3] + 0.4 * shared[3]).T, columns=list("abc"))
    frame["x"] = random.normal(size=rows)
    density, truth = model.density, []
    for place, (parameter, (level, size)) in enumerate(
        zip(density.parameters, model.sizes, strict=True)
    ):
        whole = place == 0 or model.family == "multinomial"
        terms = LOCATION if whole else model.further.get(parameter.name, "")
        curves = [random_curve(frame[u].to_numpy(), random) for u in "abc" if f"s({u})" in terms]
        truth.append(level + size * sum(curves, whole * 0.4 * frame["x"].to_numpy()))
    # A beta draw can round to its edge.
    edges = (1e-12, 1 - 1e-12) if model.family == "beta" else (None, np.inf)
    return frame.assign(y=density.draw(truth, random).clip(*edges)), truth


def divergence(density: Density, truth: list[np.ndarray], fitted: list[np.ndarray]) -> float:
    """Return twice the Kullback-Leibler divergence of the fitted rows from the true, summed."""
    true, rows = density.distribution(truth), len(truth[0])
    if density.discrete:
        values = np.arange(true.ppf(np.full(rows, 1 - 1e-7)).max() + 1)
        points = [(np.full(rows, value), None) for value in values]
    else:
        nodes, masses = np.polynomial.hermite_e.hermegauss(9)
        points = [
            (true.ppf(np.full(rows, ndtr(node))), mass / masses.sum())
            for node, mass in zip(nodes, masses, strict=True)
        ]
    total = 0.0
    for y, mass in points:
        with np.errstate(all="ignore"):
            ours, theirs = (density.derivatives(y, each)[0] for each in (truth, fitted))
        possible = np.isfinite(ours)
        total += np.sum(((np.exp(ours) if mass is None else mass) * (ours - theirs))[possible])
    return 2 * float(total)


def values_of(call: str) -> str:
    """Wrap R code that gives numbers, so that peers.R hands them back as ``eta``."""
    kept = f"structure(list(values=as.numeric({{{call}}})), class='plain')"
    return f"{{predict.plain <- function(fit) fit$values; try({kept}, silent=TRUE)}}"


# What turns each peer's `fit` into our linear predictors, end to end.
_MGCV_PREDICTORS = {
    "gaulss": "c(fitted(fit)[, 1], -log(fitted(fit)[, 2]))",
    "gammals": "c(log(fitted(fit)[, 1]), fitted(fit)[, 2] / 2)",
    "scat": "c(fit$linear.predictors, rep(log(rev(fit$family$getTheta(TRUE))), each=nrow(rows)))",
    "betar": "c(fit$linear.predictors, rep(-log(fit$family$getTheta(TRUE)) / 2, nrow(rows)))",
    "ocat": "c(fit$linear.predictors, rep(fit$family$getTheta(TRUE), each=nrow(rows)))",
    "multinom": "fit$linear.predictors",
}
_BETA_SCALE = "c(fit$mu.lp, log(fit$sigma.fv / sqrt(1 - fit$sigma.fv^2)))"


def mgcv_calls(model: Model, quickest: bool = False) -> dict[str, str]:
    """Return mgcv's calls by name: that of REML and, for a race, any that may be quicker."""
    if model.mgcv is None:
        return {}
    first = f"{'I(y + 1)' if model.mgcv == 'ocat' else 'y'} ~ {LOCATION}"
    others = [LOCATION] if model.mgcv == "multinom" else list(model.further.values())
    formula = f"list({first}, ~ {', ~ '.join(others)})" if others else first
    sizes = {"ocat": f"R={LEVELS['ordinal']}", "multinom": "K=2"}
    given = f"{formula}, family={model.mgcv}({sizes.get(model.mgcv, '')}), data=rows"
    calls = {model.mgcv: f"gam({given}, method='REML')"}
    if quickest and others:
        calls[f"{model.mgcv}, efs"] = f"gam({given}, optimizer='efs')"
    elif quickest:
        calls[f"{model.mgcv}, bam"] = f"bam({given}, discrete=TRUE, nthreads=threads)"
    return {name: f"fit <- {call}; {_MGCV_PREDICTORS[model.mgcv]}" for name, call in calls.items()}


def gamlss_calls(model: Model) -> dict[str, str]:
    """Return gamlss's call, with its P-splines, by name."""
    if model.gamlss is None:
        return {}
    own = zip(("sigma", "nu"), model.density.parameters[1:], strict=False)
    further = ", ".join(f"{name}.formula=~{model.further.get(p.name, '1')}" for name, p in own)
    given = f"y ~ {LOCATION}, {further}".replace("s(", "pb(")
    call = f"gamlss({given}, family={model.gamlss}, data=rows, trace=FALSE)"
    values = _BETA_SCALE if model.gamlss == "BE" else "c(fit$mu.lp, fit$sigma.lp, fit$nu.lp)"
    return {f"gamlss {model.gamlss}": f"suppressMessages(library(gamlss)); fit <- {call}; {values}"}
