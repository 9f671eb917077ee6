"""Simulated designs with a known truth: the paper's ten, and harder ones of our own."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import bregmancv as bcv
from bregmancv.arrays import Floats
from bregmancv.datasets._designs import DESIGNS
from bregmancv.families import resolve_family

Curve = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Design:
    """A model, and a way to draw a frame with its true linear predictor in ``eta``."""

    formula: str
    family: str
    draw: Callable[[int, np.random.Generator], pd.DataFrame]
    curves: tuple[Curve, ...] = ()
    # mgcv's basis size for each curve.
    basis: int = 20

    @property
    def mgcv_formula(self) -> str:
        """The same model as mgcv writes it."""
        if self.formula == "y ~ s(u) + s(v)":
            return f"y ~ s(u, k={self.basis}) + s(v, k={self.basis})"
        slopes = [f" + s(u, by=x{j}, k={self.basis})" for j in range(1, len(self.curves))]
        return f"y ~ s(u, k={self.basis})" + "".join(slopes)


def respond(frame: pd.DataFrame, family: str, generator: np.random.Generator) -> pd.DataFrame:
    """Add a response to a frame that has ``eta``."""
    eta = frame["eta"].to_numpy()
    if family == "poisson":
        return frame.assign(y=generator.poisson(np.exp(eta)))
    if family == "binomial":
        return frame.assign(y=generator.binomial(1, expit(eta)))
    return frame.assign(y=generator.normal(eta))


def varying(
    family: str, *curves: Curve, beta: tuple[float, float] = (1, 1), basis: int = 20
) -> Design:
    """Make a design whose index has a beta distribution and whose covariates are normal."""

    def draw(rows: int, generator: np.random.Generator) -> pd.DataFrame:
        u = generator.beta(*beta, rows)
        slopes = {f"x{j}": generator.normal(size=rows) for j in range(1, len(curves))}
        eta = sum(curve(u) * x for curve, x in zip(curves, [1, *slopes.values()], strict=True))
        return respond(pd.DataFrame({"u": u, **slopes, "eta": eta}), family, generator)

    columns = " + ".join(f"x{j}" for j in range(1, len(curves)))
    return Design(f"y ~ vc(u, {columns})" if columns else "y ~ s(u)", family, draw, curves, basis)


def additive(family: str, first: Curve, second: Curve, correlation: float = 0.4) -> Design:
    """Make a design with two curves along correlated uniform indexes."""

    def draw(rows: int, generator: np.random.Generator) -> pd.DataFrame:
        covariance = [[1, correlation], [correlation, 1]]
        u, v = ndtr(generator.multivariate_normal([0, 0], covariance, rows).T)
        frame = pd.DataFrame({"u": u, "v": v, "eta": first(u) + second(v)})
        return respond(frame, family, generator)

    return Design("y ~ s(u) + s(v)", family, draw, (first, second))


def _paper(name: str) -> Design:
    design = DESIGNS[name]

    def draw(rows: int, generator: np.random.Generator) -> pd.DataFrame:
        return bcv.datasets.simulate(name, rows, generator)

    return Design(design.formula, design.family, draw, design.coefficients)


PAPER = {name: _paper(name) for name in DESIGNS}
OWN = {
    "peak": varying("gaussian", lambda u: 2 * u + 4 * np.exp(-(((u - 0.6) / 0.05) ** 2)), basis=40),
    "plateau": varying("poisson", lambda u: 2 * expit(20 * (u - 0.35))),
    "skewed index": varying("gaussian", lambda u: 2 * np.sin(7 * np.sqrt(u)), beta=(1.2, 4)),
    "constant slope": varying("poisson", lambda u: 1 + 0.7 * np.sin(13 * u), lambda u: 0.4 + 0 * u),
    "mixed smoothness": varying(
        "gaussian", lambda u: np.exp(u), lambda u: np.sin(12 * u), lambda u: np.tanh(4 * u - 2)
    ),
    "logistic plateau": varying(
        "binomial", lambda u: 3 * expit(12 * (u - 0.5)) - 1.5, lambda u: np.exp(-3 * u) + 0.3
    ),
    "additive": additive("gaussian", lambda u: 1.5 * np.sin(8 * u), lambda v: 2 * np.exp(-4 * v)),
    "additive counts": additive(
        "poisson", lambda u: np.exp(-(((u - 0.4) / 0.15) ** 2)), lambda v: np.log1p(3 * v)
    ),
}


def _unequal(rows: int, generator: np.random.Generator) -> pd.DataFrame:
    frame = _GAUSSIAN.draw(rows, generator)
    spread = (0.3 + frame["u"]) * np.sqrt(0.3 + 0.7 * frame["x1"] ** 2)
    return frame.assign(y=frame["eta"] + spread * (frame["y"] - frame["eta"]))


def _clustered(rows: int, generator: np.random.Generator) -> pd.DataFrame:
    """Follow 50 subjects, whose errors have a correlation of 0.5, and whose covariate has too."""
    subject = np.arange(rows) % 50
    x1, noise = (
        generator.normal(size=(2, 50))[:, subject] + generator.normal(size=(2, rows))
    ) / 2**0.5
    u = generator.uniform(size=rows)
    eta = _GAUSSIAN.curves[0](u) + _GAUSSIAN.curves[1](u) * x1
    return pd.DataFrame({"u": u, "x1": x1, "subject": subject, "eta": eta, "y": eta + noise})


_GAUSSIAN = varying("gaussian", lambda u: np.sin(2 * np.pi * u), lambda u: np.exp(-2 * u))
UNEQUAL = replace(_GAUSSIAN, draw=_unequal)
CLUSTERED = replace(_GAUSSIAN, draw=_clustered)


def excess_deviance(family: str, truth: Floats, estimate: Floats) -> float:
    """Return the deviance of fitted from true means, given both on the scale of the link."""
    model = resolve_family(family, None)
    return float(model.loss(model.mean(np.asarray(truth)), model.mean(np.asarray(estimate))).sum())


def sample(design: Design, seed: int, number: int, rows: int = 400) -> pd.DataFrame:
    """Draw one numbered sample."""
    return design.draw(rows, np.random.default_rng([seed, number]))
