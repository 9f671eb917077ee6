"""Kernels, and the equivalent kernel of a local polynomial."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..arrays import Floats

# A row exactly one bandwidth away is inside a uniform window, in whatever units it is measured.
EDGE = 1 + 1e-9


@dataclass(frozen=True)
class Kernel:
    """A kernel scaled to 1 at its centre. Lengths are in bandwidths."""

    name: str
    # Beyond this the weight is zero, or below rounding.
    support: float = 1.0
    # Rows within this count toward the least that a window must hold.
    reach: float = 1.0
    # The half-width of the Epanechnikov window that smooths about as much.
    breadth: float = 1.0

    def __call__(self, distance: Floats) -> Floats:
        """Weigh each signed distance."""
        if self.name == "uniform":
            return (np.abs(distance) <= EDGE).astype(float)
        if self.name == "gaussian":
            square = distance * distance
            return np.exp(-0.5 * np.minimum(square, 100.0)) * (square <= self.support**2)
        if self.name == "triangular":
            return np.maximum(1 - np.abs(distance), 0.0)
        weight = distance * distance
        if self.name == "tricube":
            weight *= np.abs(distance)
        weight = np.subtract(1, weight, out=weight).clip(0.0, 1.0, out=weight)
        if self.name == "epanechnikov":
            return weight
        return weight * weight if self.name == "biweight" else weight * weight * weight


KERNELS = {
    kernel.name: kernel
    for kernel in (
        Kernel("epanechnikov"),
        Kernel("biweight", breadth=0.85),
        Kernel("tricube", breadth=0.85),
        Kernel("triangular", breadth=0.9),
        Kernel("uniform", breadth=1.25),
        Kernel("gaussian", support=8.0, reach=3.0, breadth=2.2),
    )
}


@cache
def quadrature(kernel: Kernel) -> tuple[Floats, Floats]:
    """Return Gauss points and weights on the support, split at the kink at zero."""
    points, weights = np.polynomial.legendre.leggauss(48)
    half = kernel.support * (points + 1) / 2
    return np.concatenate([-half[::-1], half]), np.tile(weights * kernel.support / 2, 2)


def equivalent_kernel(kernel: Kernel, degree: int, distance: Floats) -> Floats:
    """Return the weights that a local polynomial gives, in the limit, at each distance."""
    points, weights = quadrature(kernel)
    powers = np.vander(points, degree + 1, increasing=True)
    moments = powers.T @ (powers * (weights * kernel(points))[:, None])
    leading = np.linalg.solve(moments, np.eye(degree + 1)[0])
    return np.polynomial.polynomial.polyval(distance, leading) * kernel(distance)


@cache
def central_weight(kernel: Kernel, degree: int) -> float:
    """Return the equivalent kernel at zero: the degrees of freedom spent per bandwidth."""
    return float(equivalent_kernel(kernel, degree, np.zeros(1))[0])
