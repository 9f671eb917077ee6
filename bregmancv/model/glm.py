"""The ordinary GLM: one window that holds every row."""

import numpy as np

from ..arrays import CHUNK, Floats, Ints, chunks, invert
from ..families import ModelFamily
from .guarded import Batch, Maxima, maximise
from .guards import Units
from .settings import Settings
from .solvers import Sums
from .stack import Stack


def weighted_gram(left: Floats, weights: Floats, right: Floats | None = None) -> Floats:
    """Return ``left @ diag(weights) @ right.T`` without a temporary as large as `left`."""
    right = left if right is None else right
    total = np.zeros((len(left), len(right)))
    for rows in chunks(len(weights)):
        total += (left[:, rows] * weights[rows]) @ right[:, rows].T
    return total


def fit_glm(
    given: Floats | Stack,
    response: Floats,
    weights: Floats,
    offset: Floats | None,
    family: ModelFamily,
    units: Units,
    settings: Settings,
) -> Maxima:
    """Fit constant coefficients to whitened (columns, rows), with the guards of any window."""
    columns = given if isinstance(given, Stack) else Stack(given)
    length = CHUNK if columns.mix is None else len(response)
    parts = [(rows, columns[rows]) for rows in chunks(len(response), length)]

    def likelihood(point: Floats, _: Ints, pseudo: Floats | None, observed: bool) -> Sums:
        loss, score, information = 0.0, np.zeros(len(columns)), np.zeros((len(columns),) * 2)
        for rows, block in parts:
            seen = response[rows]
            predictor = block.combine(point[0]) + (0.0 if offset is None else offset[rows])
            if pseudo is not None:
                seen = family.toward_interior(seen, pseudo[0])
            half, residual, curvature = family.derivatives(seen, predictor, observed)
            loss += float((half * weights[rows]).sum())
            score += block.sums(residual * weights[rows])
            information += block.gram(curvature * weights[rows])
        return Sums(np.array([loss]), score[None], information[None])

    gram = np.sum([block.gram(weights[rows]) for rows, block in parts], axis=0)
    mass = float(weights.sum())
    start = _start(columns, weights, offset, gram, family, units)
    # A subset of the rows may lack a rare level.
    empty = np.linalg.eigvalsh(gram)[0] < 1e-10 * mass / len(response)
    ridge = 1e-6 * units.information * np.eye(len(gram))[None] if empty else None
    batch = Batch(likelihood, family, units, gram[None], np.array([mass]), ridge, lambda: start)
    # With one window there is no neighbour for a single step to start from.
    return maximise(batch, None, settings.iterated())


def _start(
    columns: Stack,
    weights: Floats,
    offset: Floats | None,
    gram: Floats,
    family: ModelFamily,
    units: Units,
) -> Floats:
    """Aim the linear predictor at the mean response, as far as the offset leaves possible."""
    inverse = invert(gram + 1e-12 * np.trace(gram) * np.eye(len(gram)))
    level = inverse @ columns.sums(weights)
    if offset is None:
        return units.level * level
    low, high = family.bounds
    if np.isinf(low) and np.isinf(high):
        if family.form == "poisson":
            return (units.level - np.log(family.mean(offset).mean())) * level
        return units.level * level - inverse @ columns.sums(weights * offset)
    if low < offset.min() and offset.max() < high:
        return 0.0 * level
    if np.isfinite(low) and np.isfinite(high):
        return ((low + high) - (offset.min() + offset.max())) / 2 * level
    return (units.level - (offset.min() if np.isfinite(low) else offset.max())) * level
