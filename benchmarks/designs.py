"""Simulated designs with a known truth: the paper's ten, and the parts to build others from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import bregmancv as bcv
from bregmancv.datasets._designs import DESIGNS

from .noises import NOISES, Noise

Curve = Callable[[np.ndarray], np.ndarray]
Columns = Callable[[int, np.random.Generator], pd.DataFrame]


@dataclass(frozen=True)
class Effect:
    """A true curve along an index. With `by`, it is the slope of that column."""

    index: str
    curve: Curve
    by: str | None = None

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """Return its share of each row's linear predictor."""
        values = self.curve(frame[self.index].to_numpy())
        return values * frame[self.by].to_numpy() if self.by else values


@dataclass(frozen=True)
class Design:
    """A true model. `columns` draws its covariates, and may draw ``eta`` and ``y`` too."""

    effects: Sequence[Effect]
    noise: Noise
    columns: Columns
    level: float = 0.0

    @property
    def family(self) -> str:
        """The family that is fitted."""
        return self.noise.family

    @property
    def formula(self) -> str:
        """The model, with one term for each index."""
        terms = []
        for index in dict.fromkeys(effect.index for effect in self.effects):
            slopes = [effect.by for effect in self.effects if effect.index == index and effect.by]
            terms.append(f"vc({index}, {' + '.join(slopes)})" if slopes else f"s({index})")
        return "y ~ " + " + ".join(terms)

    def in_mgcv(self, options: str | Sequence[str] = "k=10") -> str:
        """Write the model for mgcv, with these options in all its smooths or in each."""
        each = [options] * len(self.effects) if isinstance(options, str) else options
        pairs = zip(self.effects, each, strict=True)
        return "y ~ " + " + ".join(f"s({e.index}, by={e.by or 'NA'}, {more})" for e, more in pairs)

    def sample(self, rows: int, *seed: int) -> pd.DataFrame:
        """Draw a frame, with its true linear predictor in ``eta``."""
        random = np.random.default_rng(seed)
        frame = self.columns(rows, random)
        if "y" in frame:
            return frame
        eta = self.level + sum(effect(frame) for effect in self.effects)
        return respond(frame.assign(eta=eta), self.noise, random)

    def fit(self, frame: pd.DataFrame, **options: object) -> bcv.SmoothGLMResult:
        """Fit the model."""
        return bcv.smooth_glm(self.formula, frame, self.family, **options)

    def excess(self, frame: pd.DataFrame, estimate: object) -> float:
        """Return the excess deviance of a linear predictor at the rows of a sample."""
        return self.noise.excess(frame["eta"], estimate)


def respond(frame: pd.DataFrame, noise: Noise, random: np.random.Generator) -> pd.DataFrame:
    """Add a response to a frame that has ``eta``."""
    return frame.assign(y=noise.draw(noise.mean(frame["eta"]), random))


def indexes(effects: Sequence[Effect], margin: Curve = ndtr, correlation: float = 0.0) -> Columns:
    """Draw each index as `margin` of equally correlated normals, and the rest as normals."""

    def draw(rows: int, random: np.random.Generator) -> pd.DataFrame:
        shared, columns = correlation**0.5 * random.normal(size=rows), {}
        for index in dict.fromkeys(effect.index for effect in effects):
            columns[index] = margin(shared + (1 - correlation) ** 0.5 * random.normal(size=rows))
        columns |= {effect.by: random.normal(size=rows) for effect in effects if effect.by}
        return pd.DataFrame(columns)

    return draw


# Curves on (0, 1) that average about zero, with a standard deviation near 0.5.
CURVES = (
    lambda u: 0.7 * np.sin(2 * np.pi * u),
    lambda u: 2 * np.exp(-4 * u) - 0.5,
    lambda u: 1.4 * np.exp(-(((u - 0.4) / 0.15) ** 2)) - 0.37,
    lambda u: 1.2 * expit(12 * (u - 0.5)) - 0.6,
    lambda u: 0.7 * np.cos(9 * u),
    lambda u: 1.3 * np.log1p(3 * u) - 1.1,
    lambda u: 6 * u * (1 - u) - 1,
    lambda u: 1.6 * u - 0.8,
)


def additive(terms: int, noise: Noise, correlation: float = 0.0, level: float = 0.0) -> Design:
    """Make a design with the first few of `CURVES`, along uniform indexes."""
    effects = [Effect(f"u{place + 1}", curve) for place, curve in enumerate(CURVES[:terms])]
    return Design(effects, noise, indexes(effects, correlation=correlation), level)


def _paper(name: str) -> Design:
    # The true curves are the one thing here that the public API does not give.
    curves = DESIGNS[name].coefficients
    effects = [Effect("u", curve, f"x{j}" if j else None) for j, curve in enumerate(curves)]
    noise = NOISES[DESIGNS[name].family]
    return Design(effects, noise, lambda rows, random: bcv.datasets.simulate(name, rows, random))


PAPER = {name: _paper(name) for name in DESIGNS}
