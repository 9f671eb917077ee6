"""Local scoring row by row, with a dense smoother matrix for each term, to check the package.

It has no nodes, shares no code with the package, and backfits by plain sweeps.
"""

from dataclasses import dataclass

import numpy as np

from .dense import FAMILIES, KERNELS


@dataclass(frozen=True)
class Term:
    """Local polynomials in one or two `indexes`, for the coefficients of some `columns`."""

    indexes: tuple
    bandwidth: float
    columns: tuple = (1.0,)
    degree: int = 1
    kernel: str = "epanechnikov"
    period: float | None = None


@dataclass(frozen=True)
class Scored:
    """A fit at the rows. `se` is the linear predictor's, without the dispersion."""

    linear_predictor: np.ndarray
    leverage: np.ndarray
    se: np.ndarray


def _smoother(term, weights, prior):
    """Return the matrix from a working response to the term's centred part of the predictor."""
    indexes = np.column_stack(term.indexes)
    columns = np.column_stack(np.broadcast_arrays(*term.columns, weights)[:-1])
    curves = []
    for centre in indexes:
        away = indexes - centre
        distance = np.linalg.norm(away, axis=1)
        if term.period:
            radius = term.period / (2 * np.pi)
            distance = 2 * radius * np.sin(away[:, 0] / (2 * radius))
            away = np.sin(away / radius)
        powers = [columns] + [
            columns * axis[:, None] ** power
            for power in range(1, term.degree + 1)
            for axis in away.T
        ]
        design = np.hstack(powers)
        tests = design.T * weights * KERNELS[term.kernel](distance / term.bandwidth)
        curves.append(np.linalg.solve(tests @ design, tests)[: columns.shape[1]])
    curves = np.array(curves)
    return np.einsum("ic,icj->ij", columns, curves - np.average(curves, 0, prior))


def _backfit(smoothers):
    """Return the matrix from a response to the sum of the terms."""
    parts = [np.zeros_like(smoother) for smoother in smoothers]
    for _ in range(500):
        before = sum(parts)
        for place, smoother in enumerate(smoothers):
            parts[place] = smoother @ (np.eye(len(smoother)) - sum(parts) + parts[place])
        if np.abs(sum(parts) - before).max() < 1e-10:
            return sum(parts)
    raise AssertionError("Backfitting did not settle.")


def local_scoring(y, terms, constants, family, prior):
    """Fit centred `terms` beside profiled `constants`, which must hold the terms' own columns."""
    family, y, prior = FAMILIES[family], np.asarray(y, float), np.asarray(prior, float)
    predictor = np.full(len(y), family.link(y.mean()))
    for _ in range(50):
        mean = family.link.inverse(predictor)
        weights = prior * family.weights(mean)
        smooth = _backfit([_smoother(term, weights, prior) for term in terms])
        left = np.eye(len(y)) - smooth
        adjusted = left @ constants
        tests = adjusted.T * weights
        hat = smooth + adjusted @ np.linalg.solve(tests @ adjusted, tests @ left)
        before, predictor = predictor, hat @ (predictor + (y - mean) * family.link.deriv(mean))
        if np.abs(predictor - before).max() < 1e-8:
            return Scored(predictor, np.diag(hat), np.sqrt(hat**2 @ (1 / weights)))
    raise AssertionError("Local scoring did not settle.")
