"""Equivalent kernels, their constants, and the degrees of freedom that they predict."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import BregmanCVError, one_of
from ..kernels import empirical, kernels
from ._checks import (
    check_count,
    check_degree,
    check_interval,
    check_kernel,
    check_numbers,
)


@dataclass(frozen=True)
class KernelConstants:
    """The constants of an equivalent kernel, from `kernel_constants`.

    Attributes
    ----------
    at_zero : float
        Its value at zero: the degrees of freedom spent per bandwidth of the index's range.
    roughness : float
        The integral of its square, which sets the variance.
    bias_moment : float
        Its first moment that does not vanish, which sets the bias. The order is ``degree + 1``
        for an odd degree and ``degree + 2`` for an even one.
    bandwidth_constant : float or None
        ``C_p(K)`` in (3.11) to (3.13). It is None for an even degree, where they do not hold.
    """

    at_zero: float
    roughness: float
    bias_moment: float
    bandwidth_constant: float | None


def equivalent_kernel(t: ArrayLike, degree: int = 1, kernel: str = "epanechnikov") -> Floats:
    """Return the weight that a local polynomial gives, in large samples, to a row at `t`.

    Parameters
    ----------
    t : array_like
        Signed distances from the point of the fit, in bandwidths.
    degree, kernel
        As for `smooth_glm`.

    Returns
    -------
    numpy.ndarray
        Weights in the shape of `t`. They integrate to 1.
    """
    shape, distance = check_kernel(kernel), check_numbers("t", t)
    # The weight is zero out there, but the polynomial that multiplies it could overflow.
    near = np.atleast_1d(distance).clip(-2 * shape.support, 2 * shape.support)
    return kernels.equivalent_kernel(shape, check_degree(degree), near).reshape(distance.shape)


def kernel_constants(degree: int = 1, kernel: str = "epanechnikov") -> KernelConstants:
    """Return the constants of the equivalent kernel.

    Parameters
    ----------
    degree, kernel
        As for `smooth_glm`.

    Returns
    -------
    KernelConstants

    Examples
    --------
    >>> round(kernel_constants().bandwidth_constant, 3)
    1.719
    """
    shape, degree = check_kernel(kernel), check_degree(degree)
    points, weights = kernels.quadrature(shape)
    values = kernels.equivalent_kernel(shape, degree, points)
    order = degree + 2 - degree % 2
    roughness, moment = float(weights @ values**2), float(weights @ (points**order * values))
    balance = math.factorial(order) ** 2 * roughness / (2 * order * moment**2)
    constant = balance ** (1 / (2 * order + 1)) if degree % 2 else None
    return KernelConstants(kernels.central_weight(shape, degree), roughness, moment, constant)


def empirical_df(
    bandwidth: ArrayLike,
    n: int,
    *,
    coefficients: int = 1,
    degree: int = 1,
    kernel: str = "epanechnikov",
    support: tuple[float, float] = (0, 1),
    design: str = "random",
    binary: bool = False,
) -> Any:
    """Approximate a fit's degrees of freedom without fitting it, by (3.14) and (5.4).

    Parameters
    ----------
    bandwidth : float or array_like
        In the units of the index. It may be infinite.
    n : int
        The number of rows.
    coefficients : int
        How many coefficients vary, the intercept included: 1 for ``s(u)``.
    degree, kernel
        As for `smooth_glm`. The two constants of the paper's Table 2 were tuned for the
        Epanechnikov kernel. Other kernels get the same two, with their own value at zero.
    support : (float, float)
        The range of the index.
    design : {"random", "fixed"}
        Whether the index is drawn at random or set in advance. It picks the half of Table 2.
    binary : bool
        Use the multiplier for 0/1 data, 1.09. The paper gives it for degree 1 and a random
        design, so it changes nothing elsewhere.

    Returns
    -------
    float or numpy.ndarray
        The approximate sum of the leverages, for each bandwidth.

    Examples
    --------
    >>> round(empirical_df(0.1, 400), 2)
    9.04
    """
    widths, (low, high) = check_numbers("bandwidth", bandwidth), check_interval(support)
    if not (widths > 0).all():
        raise BregmanCVError(f"bandwidth={widths.min():g} is not allowed. Pass one above 0.")
    rows, coefficients = check_count("n", n), check_count("coefficients", coefficients)
    if rows <= coefficients:
        raise BregmanCVError(f"n={n} is too few rows. Pass more than coefficients={coefficients}.")
    design = one_of("design", design, empirical.CONSTANTS)
    settings = (rows, coefficients, check_degree(degree), check_kernel(kernel), design, binary)
    values = [empirical.empirical_df((high - low) / width, *settings) for width in widths.flat]
    return np.reshape(values, widths.shape) if widths.ndim else float(values[0])
