"""Points and masses that stand for a standard normal distribution, in any dimension."""

from functools import cache
from itertools import product

import numpy as np

from .arrays import Floats

# Gauss-Hermite points in all. A logistic mean is within 0.0004 up to a standard deviation of 5.
POINTS = 40
# Of those 40 points, the outer ones weigh less than this, and add only rounding error.
NEGLIGIBLE_MASS = 4e-14
# With their opposites, these give a multinomial's probability to about 0.002.
SOBOL_POINTS = 128


@cache
def gauss_hermite(*counts: int) -> tuple[Floats, Floats]:
    """Return the (points, dimensions) nodes and masses of a rule with `counts` on its sides."""
    rules = map(np.polynomial.hermite_e.hermegauss, counts)
    nodes, weights = (np.array(list(product(*sides))) for sides in zip(*rules, strict=True))
    masses = weights.prod(axis=1)
    return nodes, masses / masses.sum()


def pruned_gauss_hermite(dimensions: int, points: int = POINTS) -> tuple[Floats, Floats]:
    """Return a rule with equal sides and about so many `points`, less those of negligible mass."""
    nodes, masses = gauss_hermite(*[max(round(points ** (1 / dimensions)), 3)] * dimensions)
    kept = masses > NEGLIGIBLE_MASS
    return nodes[kept], masses[kept]


@cache
def sobol(dimensions: int) -> tuple[Floats, Floats]:
    """Return Sobol's points and their opposites, scaled to have the identity for covariance."""
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol

    count = max(SOBOL_POINTS, 2 ** int(np.ceil(np.log2(4 * dimensions))))
    half = ndtri(Sobol(dimensions, seed=0).random(count))
    sizes, axes = np.linalg.eigh(half.T @ half / count)
    half = half @ (axes / np.sqrt(sizes)) @ axes.T
    return np.vstack([half, -half]), np.full(2 * count, 0.5 / count)
