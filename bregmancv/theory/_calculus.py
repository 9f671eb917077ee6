"""Integrals and derivatives of a user's function."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev

from ..arrays import Floats
from ..errors import BregmanCVError
from ._checks import Interval

Curve = Callable[[Any], Any]


def quadrature(support: Interval, panels: int = 500) -> tuple[Floats, Floats]:
    """Return Gauss points and weights, in many panels so that a density may have jumps."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    starts, step = np.linspace(*support, panels, endpoint=False, retstep=True)
    return (starts[:, None] + step * (nodes + 1) / 2).ravel(), np.tile(weights * step / 2, panels)


def differentiate(theta: Curve, order: int, support: Interval) -> Chebyshev:
    """Differentiate through Chebyshev series, which are exact to rounding for a smooth curve."""
    derivatives = []
    for size in (128, 256, 512, 1024):
        series = _interpolate(theta, size, support)
        derivatives.append(series.deriv(order))
        if len(series) < 0.75 * size:
            return derivatives[-1]
    # The series of a spline never ends, but a derivative that exists settles down all the same.
    points = quadrature(support)[0]
    coarse, fine = (derivative(points) for derivative in derivatives[-2:])
    if np.linalg.norm(fine - coarse) > 0.1 * np.linalg.norm(fine):
        raise BregmanCVError(
            f"theta has no stable derivative of order {order} on {support}: it has a jump, a "
            "kink, a pole or noise. Pass a smoother function, or a narrower support."
        )
    return derivatives[-1]


def _interpolate(theta: Curve, size: int, support: Interval) -> Chebyshev:
    """Fit a Chebyshev series, less the terms that are only rounding, which derivatives inflate."""
    from scipy.fft import dct

    low, high = support
    nodes = np.cos(np.pi * (np.arange(size) + 0.5) / size)
    values = evaluate("theta", theta, (low + (high - low) * (nodes + 1) / 2).clip(low, high))
    terms = dct(values) / size
    terms[0] /= 2
    # Both the values and the points are rounded.
    magnitude = np.abs(values).max() + np.ptp(values) * max(-low, high) / (high - low)
    return Chebyshev(terms, domain=support).trim(1e-14 * magnitude)


def evaluate(name: str, function: Curve, points: Floats) -> Floats:
    try:
        with np.errstate(all="ignore"):
            values = _call(function, points)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise BregmanCVError(
            f"{name} must be a function that gives one number at each point of support, but "
            f"calling it failed: {error}"
        ) from error
    if not np.isfinite(values).all():
        where = points[np.argmin(np.isfinite(values))]
        raise BregmanCVError(f"{name} is not finite at {where:g}. Correct it, or narrow support.")
    return values


def _call(function: Curve, points: Floats) -> Floats:
    try:
        return np.asarray(function(points.copy()), dtype=float).reshape(points.shape)
    except (TypeError, ValueError, AttributeError):
        return np.array([float(function(point)) for point in points.tolist()])
