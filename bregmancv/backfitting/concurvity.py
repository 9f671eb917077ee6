"""How terms are coupled, and how a polynomial that several of them can make is shared out.

Local polynomials reproduce polynomials. Where two terms hold the same one, as ``s(a)`` and
``s(a, by=g)`` do, backfitting has no unique solution (Buja, Hastie and Tibshirani, 1989).
"""

from itertools import product

import numpy as np

from ..arrays import Floats
from .smoothers import SmootherBlock

# Terms are coupled by a hair under their products. Any that still cannot be told apart then get
# huge errors, and not a failure.
COUPLING = 1 - 1e-9
# Polynomials cancel if their sum keeps less than this share of their information. Much nearer to
# zero, rounding would swamp the variance of a prediction.
ALIASED = 1e-6


def _polynomials(smoother: SmootherBlock) -> Floats:
    """Return the node values of what a smoother reproduces, orthonormal over the rows."""
    component, degree = smoother.component, smoother.spec.degree
    grid = component.block.grid
    axes = [
        (points - points.mean()) / np.ptp(points)
        for points, period in zip(grid.points, grid.periods, strict=True)
        if period is None
    ]
    every = product(range(degree + 1), repeat=len(axes))
    exponents = [powers for powers in every if 0 < sum(powers) <= degree]
    if not exponents:
        return np.zeros((len(component.gram), 0))
    monomials = np.prod(np.transpose(axes)[:, None] ** np.array(exponents), axis=2)
    by_column = np.kron(np.eye(component.width), monomials)
    centred = component.block.centred(by_column, component.columns)
    sizes, directions = np.linalg.eigh(centred.T @ component.gram @ centred)
    seen = sizes > 1e-10 * np.trace(component.gram)
    return centred @ directions[:, seen] / np.sqrt(sizes[seen])


def aliased_directions(gram: Floats, smoothers: list[SmootherBlock]) -> Floats:
    """Return ``N``, whose columns are polynomials of several terms that add up to no curve.

    `gram` is of the node values and constants. Each polynomial is multiplied by its own term's
    block of it, so that ``N N'`` is as large as the information that it stands in for.
    """
    from scipy.linalg import block_diag

    size = sum(len(smoother.operator) for smoother in smoothers)
    if len({smoother.component.number for smoother in smoothers}) < 2:
        return np.zeros((size, 0))
    each = [_polynomials(smoother) for smoother in smoothers]
    polynomials = block_diag(*each)
    with_constants = gram[size:, :size] @ polynomials
    explained = with_constants.T @ np.linalg.pinv(gram[size:, size:]) @ with_constants
    sizes, directions = np.linalg.eigh(polynomials.T @ gram[:size, :size] @ polynomials - explained)
    loaded = [one.component.gram @ own for one, own in zip(smoothers, each, strict=True)]
    return block_diag(*loaded) @ directions[:, np.abs(sizes) < ALIASED]


def coupling(gram: Floats, smoothers: list[SmootherBlock], aliased: Floats) -> Floats:
    """Return ``C = G - diag(G_jj) + N N'``: what node values take from the blocks' scores.

    The last term penalises only mixes of polynomials that change no prediction.
    """
    others = gram.copy()
    for component in (smoother.component for smoother in smoothers):
        others[component.places, component.places] -= component.gram
    if aliased.size:
        others[: len(aliased), : len(aliased)] += aliased @ aliased.T
    return others * COUPLING
