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
# The log prior weights of a constant and of each amplitude of a line. At each amplitude, all curves
# together have 0.
CONSTANT, STRAIGHT = 0.0, -2.0
# A curve with more degrees of freedom than this may be sharp in one place, and stretched shapes
# are tried. They are made from the data, and lose this much log weight for it.
BENT, STRETCHED = 4.0, 3.0
# Up to this many nodes every shape is tried. Past it, those uphill from the best so far.
EVERY_SHAPE = 70
# Directions that the data do not hold get this share of the mean information.
UNSEEN = 1e-7
NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class Evidence:
    """Shapes in whitened coordinates. First the line, then `keys`, then any stretched ones."""

    keys: list[Key]
    # Takes whitened values to node values.
    back: Floats
    # For each shape: its directions, their variances over the largest, and the data along them.
    directions: Floats
    variances: Floats
    data: Floats
    # The log prior weight of each amplitude of each shape.
    odds: Floats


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

    def likeliest(self, roughness: int | None = None) -> Key:
        """Return the likeliest curved shape that is not stretched, of any or one roughness."""
        keys = self.evidence.keys
        scores = dict(zip(keys, self.scores[1:].min(axis=1), strict=False))
        return min((key for key in keys if roughness in (None, key[0])), key=scores.__getitem__)


def weigh(evidence: Evidence, scale: float, penalty_factor: float, most_edf: float) -> Weighed:
    """Weigh every shape and amplitude, if the dispersion is `scale`."""
    signal = AMPLITUDES[:, None] * evidence.variances[:, None]
    kept = signal / (1 + signal)
    gain = (kept @ evidence.data[:, :, None] ** 2)[..., 0] / scale
    scores = penalty_factor * np.log1p(signal).sum(axis=2) - gain
    logs = evidence.odds[:, None] - scores / 2
    limit = most_edf
    while True:
        logs[kept.sum(axis=2) > limit] = -np.inf
        top = max(logs.max(), CONSTANT)
        weights = np.exp(logs - top)
        weights /= weights.sum() + np.exp(CONSTANT - top)
        weighed = Weighed(evidence, weights, kept, np.where(np.isinf(logs), np.inf, scores))
        # Choosing among candidates spends degrees of freedom too.
        if limit == np.inf or np.trace(weighed.hat() + weighed.spread() / scale) <= most_edf:
            return weighed
        limit -= 0.05 * most_edf


def gather_evidence(
    turn: Turn, scale: float, most_edf: float, start: Key | None, edf: float
) -> Evidence:
    """Decompose the shapes worth trying, near the `start` and `edf` of the last turn."""
    site = turn.site
    shapes = site.block.derive(site.columns.start, lambda own: Shapes(own, site.columns))
    sizes, axes = np.linalg.eigh(site.own - (turn.echo + turn.echo.T) / 2)
    sizes = np.sqrt(np.maximum(sizes, UNSEEN * np.trace(site.own) / len(sizes) + 1e-300))
    root, back = axes * sizes, axes / sizes

    def decompose(covariances: Floats) -> tuple[Floats, Floats, Floats]:
        variances, directions = np.linalg.eigh(root.T @ covariances @ root)
        variances /= np.maximum(variances[:, -1:], 1e-9 * sizes[-1] ** 2 / len(sizes))
        return directions, variances * (variances > 1e-14), turn.partial @ back @ directions

    def joined(keys: list[Key], covariances: Floats, odds: list[float]) -> Evidence:
        had = evidence.directions, evidence.variances, evidence.data, evidence.odds
        fresh = *decompose(covariances), np.array(odds)
        return Evidence(keys, back, *map(np.concatenate, zip(had, fresh, strict=True)))

    line = decompose(shapes.straight()[None])
    evidence = Evidence([], back, *line, np.array([STRAIGHT if line[1].any() else -np.inf]))
    every = len(sizes) <= EVERY_SHAPE
    stretches = edf > BENT and site.block.grid.is_open
    near = shapes.keys if every else _first_keys(shapes, start)
    while near:
        evidence = joined(evidence.keys + near, shapes.curved(near), [shapes.odds[k] for k in near])
        if every and not stretches:
            return evidence
        weighed = weigh(evidence, scale, 1.0, most_edf)
        best = weighed.likeliest()
        # Each roughness has its own best length, so a fresh search climbs both.
        peaks = [best] if start in shapes.keys else [weighed.likeliest(0), weighed.likeliest(1)]
        fresh = (key for key in shapes.keys if key not in evidence.keys)
        near = [key for key in fresh if any(_adjacent(key, peak) for peak in peaks)]
    if not stretches:
        return evidence
    # Stretching does part of the work of a short length.
    steps = sorted({max(best[2] + offset, 0) for offset in (-2, -1)})
    keys: list[Key] = [(roughness, 0, step) for roughness in (0, 1) for step in steps]
    stretched = shapes.stretched(turn.model.values[site.places], keys)
    return joined(evidence.keys, stretched, [-np.log(len(shapes.keys)) - STRETCHED] * len(keys))


def _first_keys(shapes: Shapes, start: Key | None) -> list[Key]:
    """Begin where the last turn ended, and at a short length, which no climb may reach."""
    short = (0, 0, *(max(count - 3, 0) for count in shapes.steps))
    if start not in shapes.keys:
        start = (1, 0, *[1] * len(shapes.steps))
    return list(dict.fromkeys([start, short]))


def _adjacent(one: Key, other: Key) -> bool:
    return sum(abs(a - b) for a, b in zip(one, other, strict=True)) == 1


def as_prior(back: Floats, hat: Floats, spread: Floats, shares: Floats, inflation: float) -> Prior:
    """Return the one prior that smooths as an average of them does."""
    kept, directions = np.linalg.eigh(hat)
    kept, directions = kept.clip(0.0, 1 - 1 / AMPLITUDES[-1]), back @ directions
    covariance = (directions * (kept / (1 - kept))) @ directions.T
    return Prior(covariance, back @ spread @ back.T, tuple(shares.tolist()), inflation)
