"""Weigh priors by their marginal likelihood, and average them into one smoother.

In coordinates where the piece's information is the identity, one eigendecomposition of a shape
gives its likelihood and its fit at every amplitude.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..model.estimates import Prior
from .shapes import Key, Shapes
from .turns import Turn

# Amplitudes, as the prior variance of a shape's strongest direction over its noise.
AMPLITUDES = np.exp(np.arange(0.0, 26.0, 0.8))
# The log prior weights of a constant, and of each amplitude of a line and of all curves together.
CONSTANT, STRAIGHT, CURVED = 0.0, -2.5, -1.5
# Up to this many nodes every shape is tried. Past it, those uphill from the best so far.
EVERY_SHAPE = 70
# Directions that the data do not hold get this share of the mean information.
UNSEEN = 1e-7
NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class Evidence:
    """Shapes in whitened coordinates. The first is the straight line."""

    keys: list[Key]
    # Takes whitened values to node values.
    back: Floats
    # For each shape: its directions, their variances over the largest, and the data along them.
    directions: Floats
    variances: Floats
    data: Floats
    # The number of curved shapes, tried or not.
    shapes: int


@dataclass(frozen=True)
class Weighed:
    """The weight of each (shape, amplitude). What is left of 1 is the constant's."""

    evidence: Evidence
    weights: Floats
    # By how much each direction's data are shrunk, as (shapes, amplitudes, directions).
    kept: Floats
    # Minus twice the log marginal likelihood, less the constant's.
    scores: Floats

    def hat(self) -> Floats:
        """Return the averaged smoother, in whitened coordinates."""
        used = self.weights.sum(axis=1) > NEGLIGIBLE**2
        directions = self.evidence.directions[used]
        kept = np.einsum("sa,sai->si", self.weights[used], self.kept[used])
        return ((directions * kept[:, None]) @ directions.swapaxes(1, 2)).sum(axis=0)

    def spread(self) -> Floats:
        """Return the covariance of the candidates' fits, in whitened coordinates."""
        evidence, used = self.evidence, self.weights.sum(axis=1) > NEGLIGIBLE**2
        fits = (self.kept[used] * evidence.data[used, None]) @ evidence.directions[used].swapaxes(
            1, 2
        )
        fits, weights = fits.reshape(-1, fits.shape[-1]), self.weights[used].ravel()
        mean = weights @ fits
        fits = (fits - mean) * np.sqrt(weights)[:, None]
        return fits.T @ fits + max(1 - weights.sum(), 0.0) * np.outer(mean, mean)

    @property
    def shares(self) -> Floats:
        """The weights of the constant, of the line, and of all curves."""
        return np.array(
            [1 - self.weights.sum(), self.weights[0].sum(), self.weights[1:].sum()]
        ).clip(0)

    @property
    def best(self) -> Key:
        """The likeliest curved shape."""
        return self.evidence.keys[int(np.argmin(self.scores[1:].min(axis=1)))]


def weigh(evidence: Evidence, scale: float, penalty_factor: float, most_edf: float) -> Weighed:
    """Weigh every shape and amplitude, if the dispersion is `scale`."""
    signal = AMPLITUDES[:, None] * evidence.variances[:, None]
    kept = signal / (1 + signal)
    gain = (kept @ evidence.data[:, :, None] ** 2)[..., 0] / scale
    scores = penalty_factor * np.log1p(signal).sum(axis=2) - gain
    logs = CURVED - np.log(evidence.shapes) - scores / 2
    logs[0] = STRAIGHT - scores[0] / 2 if evidence.variances[0].any() else -np.inf
    logs[kept.sum(axis=2) > most_edf] = -np.inf
    top = max(logs.max(), CONSTANT)
    weights = np.exp(logs - top)
    weights /= weights.sum() + np.exp(CONSTANT - top)
    return Weighed(evidence, weights, kept, np.where(np.isinf(logs), np.inf, scores))


def gather_evidence(turn: Turn, scale: float, most_edf: float, start: Key | None) -> Evidence:
    """Decompose the shapes worth trying, beginning near `start`."""
    site = turn.site
    shapes = site.block.derived.setdefault(site.columns.start, Shapes(site.block, site.columns))
    sizes, axes = np.linalg.eigh(site.own - (turn.echo + turn.echo.T) / 2)
    sizes = np.sqrt(np.maximum(sizes, UNSEEN * np.trace(site.own) / len(sizes) + 1e-300))
    root, back = axes * sizes, axes / sizes

    def decompose(covariances: Floats) -> list[Floats]:
        variances, directions = np.linalg.eigh(root.T @ covariances @ root)
        variances /= np.maximum(variances[:, -1:], 1e-9 * sizes[-1] ** 2 / len(sizes))
        return [directions, variances * (variances > 1e-14), turn.partial @ back @ directions]

    keys = shapes.keys if len(sizes) <= EVERY_SHAPE else _first_keys(shapes, start)
    parts = decompose(np.concatenate([shapes.straight()[None], shapes.curved(keys)]))
    while True:
        evidence = Evidence(keys, back, *parts, shapes=len(shapes.keys))
        if len(keys) == len(shapes.keys):
            return evidence
        best = weigh(evidence, scale, 1.0, most_edf).best
        if not (near := [key for key in shapes.keys if key not in keys and _adjacent(key, best)]):
            return evidence
        keys = keys + near
        parts = list(map(np.concatenate, zip(parts, decompose(shapes.curved(near)), strict=True)))


def _first_keys(shapes: Shapes, start: Key | None) -> list[Key]:
    """Begin where the last turn ended, and at a short length, which no climb may reach."""
    short = (0, 0, *(max(count - 3, 0) for count in shapes.steps))
    return list(
        dict.fromkeys([start if start in shapes.keys else (0, 0, *[1] * len(short[2:])), short])
    )


def _adjacent(one: Key, other: Key) -> bool:
    return sum(abs(a - b) for a, b in zip(one, other, strict=True)) == 1


def as_prior(back: Floats, hat: Floats, spread: Floats, shares: Floats, inflation: float) -> Prior:
    """Return the one prior that smooths as an average of them does."""
    kept, directions = np.linalg.eigh(hat)
    kept, directions = kept.clip(0.0, 1 - 1 / AMPLITUDES[-1]), back @ directions
    covariance = (directions * (kept / (1 - kept))) @ directions.T
    return Prior(covariance, back @ spread @ back.T, tuple(shares.tolist()), inflation)
