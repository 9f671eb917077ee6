"""The Cholesky factor of the penalised information, ``T'GT + P``.

A curve with a prior factor L has node values ``L x`` and the penalty ``x'x``, so the system is as
small as the factors, and positive even where terms cannot be told apart. A curve with a banded
prior precision keeps its node values. The first of those, with any on its nodes, is factored in its
band.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import bandwidth, lapack

from ..arrays import Floats, Ints
from ..model.estimates import Prior

# Rounding can leave an information a hair short of positive. Its diagonal is then raised by these.
JITTERS = (0.0, 1e-13, 1e-10, 1e-7, 1e-4, 1.0)
# Keeps a constant finite that no row informs, as a share of the constants' largest information.
CONSTANT_RIDGE = 1e-14


@dataclass(frozen=True)
class Component:
    """Some coefficients and their prior. The constants have none."""

    places: slice
    prior: Prior | None = None

    @property
    def factor(self) -> Floats | None:
        """What takes its coordinates to its coefficients, unless they are the same."""
        return None if self.prior is None else self.prior.factor

    @property
    def bands(self) -> Floats | None:
        """The lower bands of its prior precision, if it has those."""
        return None if self.prior is None else self.prior.bands

    @property
    def rank(self) -> int:
        """The number of its coordinates."""
        return self.places.stop - self.places.start if self.factor is None else self.factor.shape[1]


class Coordinates:
    """The coordinates x of some components, whose coefficients are ``T x``."""

    def __init__(self, components: Sequence[Component], size: int) -> None:
        self.components = sorted(components, key=lambda one: one.bands is None)
        self.size, self.places, self.rank = size, [], 0
        for component in self.components:
            self.places.append(slice(self.rank, self.rank + component.rank))
            self.rank = self.places[-1].stop

    def project(self, values: Floats, skip: int = 0) -> Floats:
        """Return ``T' values``, less the first `skip` components."""
        parts = [
            values[one.places] if one.factor is None else one.factor.T @ values[one.places]
            for one in self.components[skip:]
        ]
        return np.concatenate(parts) if parts else values[:0]

    def coefficients(self, x: Floats) -> Floats:
        """Return ``T x``."""
        found = np.zeros((self.size, *x.shape[1:]))
        for one, at in zip(self.components, self.places, strict=True):
            found[one.places] = x[at] if one.factor is None else one.factor @ x[at]
        return found

    def penalise(self, x: Floats) -> Floats:
        """Return ``P x``."""
        found = x.copy()
        for one, at in zip(self.components, self.places, strict=True):
            if one.factor is None:
                found[at] = 0.0 if one.bands is None else banded_product(one.bands, x[at])
        return found


@dataclass(frozen=True)
class Bordered:
    """The symmetric matrix ``[[A, B], [B', D]]``, where A is held as its lower bands.

    A is of several `curves` on the same nodes, which are interleaved so that its band is narrow.
    """

    bands: Floats
    border: Floats
    corner: Floats
    curves: int = 1

    def plus(self, bands: Floats, curve: int = 0) -> "Bordered":
        """Add other bands to the part of A that is one curve's."""
        step, size = self.curves, self.bands.shape[1]
        total = np.zeros((max(step * len(bands), len(self.bands)), size), order="F")
        total[: step * len(bands) : step, curve::step] = bands
        total[: len(self.bands)] += self.bands
        return replace(self, bands=total)


def _by_node(curves: int, size: int) -> Ints:
    """Order values that lie curve after curve so that they lie node after node."""
    return np.arange(size).reshape(curves, -1).T.ravel()


class Cholesky:
    """The lower factor C of a bordered matrix ``C C'``."""

    def __init__(self, matrix: Bordered) -> None:
        self.lead, corner = matrix.bands.shape[1], matrix.corner
        if self.lead:
            self.order = _by_node(matrix.curves, self.lead)
            self.bands = banded_root(matrix.bands)
            self.border = self._in_band(matrix.border, "N")
            corner = corner - self.border.T @ self.border
        self.corner = root(corner)

    def _in_band(self, values: Floats, trans: str) -> Floats:
        if not values.size:
            return values
        return lapack.dtbtrs(self.bands, values, uplo="L", trans=trans)[0].reshape(values.shape)

    def _in_corner(self, values: Floats, trans: int) -> Floats:
        return (
            lapack.dtrtrs(self.corner, values, lower=1, trans=trans)[0] if values.size else values
        )

    @cached_property
    def log_determinant(self) -> float:
        """That of the whole matrix."""
        lead = np.log(self.bands[0]).sum() if self.lead else 0.0
        return 2 * float(lead + np.log(self.corner.diagonal()).sum())

    def forward(self, values: Floats) -> Floats:
        """Return ``C^-1 values``."""
        if not self.lead:
            return self._in_corner(values, 0)
        top = self._in_band(values[self.order], "N")
        return np.concatenate([top, self._in_corner(values[self.lead :] - self.border.T @ top, 0)])

    def backward(self, values: Floats) -> Floats:
        """Return ``C^-T values``."""
        bottom = self._in_corner(values[self.lead :], 1)
        if not self.lead:
            return bottom
        top = self._in_band(values[: self.lead] - self.border @ bottom, "T")
        return np.concatenate([top[np.argsort(self.order)], bottom])

    def solve(self, values: Floats) -> Floats:
        """Multiply by the inverse of the whole matrix."""
        return self.backward(self.forward(values))


def bordered(gram: Floats, coordinates: Coordinates) -> Bordered:
    """Return ``T'GT + P``, but for the prior of a leading banded curve."""
    components = coordinates.components
    skip = _in_one_band(gram, components)
    half = coordinates.project(gram, skip)
    corner, start = coordinates.project(half.T, skip), 0
    for one in components[skip:]:
        own = corner[start : start + one.rank, start : start + one.rank]
        start += one.rank
        diagonal = np.einsum("ii->i", own)
        if one.bands is not None:
            own += unbanded(one.bands)
        elif one.prior is not None:
            diagonal += 1.0
        else:
            diagonal += CONSTANT_RIDGE * diagonal.max(initial=0.0) + 1e-300
    if not skip:
        return Bordered(np.zeros((1, 0)), np.zeros((0, len(corner))), corner)
    lead = np.r_[tuple(one.places for one in components[:skip])]
    lead = lead[_by_node(skip, len(lead))]
    pairs = product(components[:skip], repeat=2)
    reach = max(bandwidth(gram[one.places, other.places])[0] for one, other in pairs)
    bands = np.zeros((min(skip * (reach + 1), len(lead)), len(lead)), order="F")
    for below, band in enumerate(bands):
        band[: len(lead) - below] = gram[lead[below:], lead[: len(lead) - below]]
    found = Bordered(bands, np.asfortranarray(half[:, lead].T), corner, skip)
    for curve, one in enumerate(components[1:skip], 1):
        assert one.bands is not None
        found = found.plus(one.bands, curve)
    return found


def _in_one_band(gram: Floats, components: Sequence[Component]) -> int:
    """Count the leading curves that have banded priors and the same nodes as the first."""
    for count, one in enumerate(components):
        first = components[0]
        if one.bands is None or one.rank != first.rank:
            return count
        if count and bandwidth(gram[first.places, one.places])[0] > one.rank / 10:
            return count
    return len(components)


def factorise(gram: Floats, coordinates: Coordinates) -> Cholesky:
    """Factor ``T'GT + P``."""
    matrix = bordered(gram, coordinates)
    lead = coordinates.components[0].bands if coordinates.components else None
    return Cholesky(matrix if lead is None else matrix.plus(lead))


def root(matrix: Floats) -> Floats:
    """Return the lower Cholesky factor of a matrix that is positive but for rounding."""
    for jitter in JITTERS:
        raised = matrix + np.diag(jitter * np.abs(matrix.diagonal())) if jitter else matrix
        factor, failed = lapack.dpotrf(raised, lower=1)
        if not failed:
            return factor
    return np.diag(np.sqrt(np.abs(matrix.diagonal()) + 1e-300))


def banded_root(bands: Floats) -> Floats:
    """Return `root` of a matrix that is held as its lower bands, in that form."""
    for jitter in JITTERS:
        raised = np.vstack([bands[:1] * (1 + jitter), bands[1:]]) if jitter else bands
        factor, failed = lapack.dpbtrf(raised, lower=1)
        if not failed:
            return factor
    return np.sqrt(np.abs(bands[:1]) + 1e-300)


def unbanded(bands: Floats) -> Floats:
    """Return the symmetric matrix that has these lower bands."""
    return banded_product(bands, np.eye(bands.shape[1]))


def banded_product(bands: Floats, values: Floats) -> Floats:
    """Multiply a vector, or the columns of a matrix, by a symmetric banded matrix."""
    columns = values.reshape(len(values), -1)
    found = bands[0][:, None] * columns
    for below in range(1, len(bands)):
        band = bands[below, :-below, None]
        found[below:] += band * columns[:-below]
        found[:-below] += band * columns[below:]
    return found.reshape(values.shape)
