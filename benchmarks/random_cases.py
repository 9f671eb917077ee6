"""Designs drawn at random: their curves, indexes, families and sizes. See random_designs.py."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from .designs import Curve, Design, Effect, indexes
from .noises import BINOMIAL, GAUSSIAN, POISSON, gamma

SEED = 20266
FAMILIES = ("gaussian", "poisson", "binomial", "gamma")
SHAPES = ("smooth", "sharp", "flat", "idle")
INDEXES = ("even", "skewed", "dependent")
TERMS = ("1 term", "2 or 3 terms", "4 to 8 terms")
SIZES = ("under 500 rows", "500 to 2,000 rows", "over 2,000 rows")
SMALL_SIZES = ("15 to 24 rows", "25 to 35 rows", "36 to 50 rows")
KINDS = (*TERMS, "with vc", *SHAPES, *INDEXES, *FAMILIES, *SMALL_SIZES, *SIZES, "all")
NEW_ROWS = 1000


@dataclass(frozen=True)
class Case:
    """A design, its kinds, the shape of each of its curves, a sample and some new rows."""

    design: Design
    kinds: tuple[str, ...]
    shapes: tuple[str, ...]
    rows: pd.DataFrame
    new: pd.DataFrame


def _shape(kind: str, random: np.random.Generator) -> Curve:
    """Draw a curve on (0, 1). "flat" is straight or nearly so."""
    a, b, c = random.uniform(size=3)
    centre = 0.2 + 0.6 * a
    choices = {
        "smooth": [
            lambda t: np.sin(2 * np.pi * ((0.5 + 1.5 * b) * t + a)),
            lambda t: np.exp(-(((t - centre) / (0.12 + 0.18 * b)) ** 2)) + (c - 0.5) * t,
            lambda t: expit((6 + 10 * b) * (t - centre)),
            lambda t: np.exp(-(2 + 4 * b) * (t if c < 0.5 else 1 - t)),
            lambda t: np.exp(-3 * c * t) * np.cos((4 + 7 * b) * t + 6 * a),
        ],
        "sharp": [
            lambda t: np.exp(-(((t - centre) / (0.03 + 0.04 * b)) ** 2)) + (c - 0.5) * t,
            lambda t: expit((40 + 60 * b) * (t - centre)) + 0.3 * np.sin(6 * c * t),
            lambda t: np.exp(-np.abs(t - centre) / (0.05 + 0.1 * b)),
            lambda t: np.sin((2 + 2 * b) * np.pi * 0.6 / (t + 0.25 + 0.15 * a)),
        ],
        "flat": [lambda t: t, lambda t: t + 0.6 * (b - 0.5) * t**2],
    }[kind]
    return choices[random.integers(len(choices))]


def _curve(
    kind: str, size: float, place: Curve, margin: Curve, random: np.random.Generator
) -> Curve:
    """Draw a curve of an index with this margin, centred and with standard deviation `size`."""
    if kind == "idle":
        return np.zeros_like
    shape = _shape(kind, random)
    typical = shape(place(margin(ndtri(np.linspace(0.001, 0.999, 999)))))
    # The cap keeps a narrow peak from reaching many standard deviations.
    scale = random.choice([-1, 1]) * size / max(typical.std(), np.ptp(typical) / 5)
    return lambda u: scale * (shape(place(u)) - typical.mean())


def _margin(kind: str, random: np.random.Generator) -> tuple[Curve, Curve]:
    """Return an index as a function of a normal, and the map from it to about (0, 1)."""
    if kind != "skewed":
        return ndtr, np.positive
    spread, bend = random.uniform(0.5, 1.0), random.uniform(1, 6)
    top = np.exp(2.33 * spread)
    return lambda z: np.exp(spread * z), lambda u: u / (u + bend) * (top + bend) / top


def _shapes(kind: str, count: int, random: np.random.Generator) -> list[str]:
    """Give about half the curves the design's own shape. An idle design keeps one that is not."""
    shapes = [kind if random.random() < 0.4 else "smooth" for _ in range(count)]
    shapes[-1] = kind
    if kind == "idle":
        shapes[0] = "smooth"
    return [kind] * count if kind == "flat" else shapes


def draw_case(draw: int, number: int) -> Case:
    """Draw a design. Every 48 in a row cross the families, shapes and indexes."""
    random = np.random.default_rng([SEED, draw, number])
    family, shape, index = FAMILIES[number % 4], SHAPES[number // 4 % 4], INDEXES[number % 3]
    terms = random.choice(np.arange(1, 9), p=np.array([6, 4, 3, 2, 2, 1, 1, 1]) / 20)
    terms = max(terms, 2 if index == "dependent" else 1)
    slopes = int(random.random() < 0.3 or (shape, terms) == ("idle", 1))
    names = [(f"u{j + 1}", None) for j in range(terms)] + [("u1", "x")] * slopes
    rows = max(int(200 * 100 ** random.random() ** 2.5), 60 * len(names))
    margin, place = _margin(index, random)
    # A 0/1 response carries less, and the log link turns a large sum into huge means.
    total = random.uniform(0.5, 1.2) * {"binomial": 1.6, "poisson": 0.7}.get(family, 1.0)
    shapes, effects = _shapes(shape, len(names), random), []
    for (name, by), kind in zip(names, shapes, strict=True):
        size = total * random.uniform(0.6, 1.4) / len(names) ** 0.4 * (0.6 if by else 1)
        effects.append(Effect(name, _curve(kind, size, place, margin, random), by))
    noises = (GAUSSIAN, POISSON, BINOMIAL, gamma(np.exp(random.uniform(0, 1.6))))
    correlation = random.uniform(0.4, 0.8) * (index == "dependent")
    level = random.uniform(0, 2) if family == "poisson" else random.uniform(-1, 0.5)
    design = Design(effects, noises[number % 4], indexes(effects, margin, correlation), level)
    kinds = TERMS[np.digitize(terms, [2, 4])], SIZES[np.digitize(rows, [500, 2001])]
    kinds += (family, shape, index, "all", *["with vc"] * slopes)
    frames = (
        design.sample(size, SEED, draw, number, k + 1) for k, size in enumerate((rows, NEW_ROWS))
    )
    return Case(design, kinds, tuple(shapes), *frames)


def draw_small_case(draw: int, number: int) -> Case:
    """Draw two or three curves on 15 to 50 rows. So few rows show only strong curves."""
    seed = SEED + 1, draw, number
    random = np.random.default_rng(seed)
    family, shape, index = FAMILIES[number % 4], SHAPES[number // 4 % 4], INDEXES[number % 3]
    rows, shapes = random.integers(15, 51), _shapes(shape, random.integers(2, 4), random)
    margin, place = _margin(index, random)
    size = random.uniform(0.4, 1.0) * {"gaussian": 2.5, "binomial": 1.5}.get(family, 1.0)
    effects = [
        Effect(f"u{j + 1}", _curve(kind, size * random.uniform(0.6, 1.4), place, margin, random))
        for j, kind in enumerate(shapes)
    ]
    noise = (GAUSSIAN, POISSON, BINOMIAL, gamma(random.uniform(2, 10)))[number % 4]
    correlation = random.uniform(0.4, 0.8) * (index == "dependent")
    level = random.uniform(1, 2.5) if family == "poisson" else 0.0
    design = Design(effects, noise, indexes(effects, margin, correlation), level)
    kinds = SMALL_SIZES[np.digitize(rows, [25, 36])], family, shape, index, "all"
    frames = design.sample(rows, *seed, 1), design.sample(NEW_ROWS, *seed, 2)
    return Case(design, kinds, tuple(shapes), *frames)
