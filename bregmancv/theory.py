"""Large-sample results of Fan and Zhang: optimal bandwidths, equivalent kernels, empirical df."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike

from .arrays import Floats
from .engine import empirical, kernels
from .errors import BregmanCVError, one_of
from .families import Loss, ModelFamily, resolve_family, resolve_loss
from .families.catalogue import as_bernoulli
from .families.losses import UNIT, NamedLoss, loss_name

__all__ = [
    "KernelConstants",
    "empirical_df",
    "equivalent_kernel",
    "kernel_constants",
    "optimal_bandwidth",
]

_Curve = Callable[[Any], Any]
_Interval = tuple[float, float]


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
    shape, distance = _kernel(kernel), _numbers("t", t)
    # The weight is zero out there, but the polynomial that multiplies it could overflow.
    near = np.atleast_1d(distance).clip(-2 * shape.support, 2 * shape.support)
    return kernels.equivalent_kernel(shape, _degree(degree), near).reshape(distance.shape)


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
    shape, degree = _kernel(kernel), _degree(degree)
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
    widths, (low, high) = _numbers("bandwidth", bandwidth), _interval(support)
    if not (widths > 0).all():
        raise BregmanCVError(f"bandwidth={widths.min():g} is not allowed. Pass one above 0.")
    rows, coefficients = _count("n", n), _count("coefficients", coefficients)
    if rows <= coefficients:
        raise BregmanCVError(f"n={n} is too few rows. Pass more than coefficients={coefficients}.")
    design = one_of("design", design, empirical.CONSTANTS)
    settings = (rows, coefficients, _degree(degree), _kernel(kernel), design, binary)
    values = [empirical.empirical_df((high - low) / width, *settings) for width in widths.flat]
    return np.reshape(values, widths.shape) if widths.ndim else float(values[0])


def optimal_bandwidth(
    theta: Callable[[Any], Any],
    family: Any,
    n: float,
    *,
    link: str | None = None,
    target: str = "mpec",
    loss: str | Loss = "deviance",
    degree: int = 1,
    kernel: str = "epanechnikov",
    density: Callable[[Any], Any] | None = None,
    support: tuple[float, float] = (0, 1),
    scale: float = 1.0,
) -> float:
    """Return the asymptotically best bandwidth for a known curve, by (3.11) to (3.13).

    Parameters
    ----------
    theta : callable
        The true curve on the link scale, as a smooth function of the index. It need not take
        arrays, and is called only inside `support`.
    family, link
        As for `smooth_glm`. A `Family` whose means lie between 0 and 1 is taken to fit 0/1 data.
    n : float
        The number of rows.
    target : {"mpec", "mise"}
        What to minimise: the mean prediction error under `loss`, which cross-validation aims
        at, or the mean integrated squared error of the curve on the link scale.
    loss : str or Loss
        As for `smooth_glm`. It must have curvature, and matters only for ``"mpec"``.
    degree : {1, 3}
        The degree of the local polynomial.
    kernel : str
        As for `smooth_glm`.
    density : callable, optional
        The density of the index, up to a constant factor. The default is uniform.
    support : (float, float)
        The range of the index.
    scale : float
        The dispersion: for Gaussian data, the variance.

    Returns
    -------
    float
        The bandwidth. It is ``inf`` if `theta` is a polynomial of at most `degree`, which is
        fitted without bias.

    Notes
    -----
    The paper's formulas are for canonical links. For other links, and for a `Family`, its
    ``1 / b''`` becomes the variance of a row's score over its squared information.

    Examples
    --------
    >>> round(optimal_bandwidth(lambda u: 2 - (4 * u - 2) ** 2, "binomial", 400), 4)
    0.1844
    """
    model, support = _model(family, link), _interval(support)
    scored = resolve_loss(loss, model)
    target = one_of("target", target, ("mpec", "mise"))
    constant, noise = _bandwidth_constant(degree, kernel), _positive("scale", scale)
    noise /= _positive("n", n)

    points, widths = _quadrature(support)
    predictor = _true_predictor(theta, points, model)
    share = _shares(density, points, widths)
    weight = _loss_weight(scored, model, predictor) if target == "mpec" else 1.0
    # The density cancels from the variance, except that there is none where no rows fall.
    variance = (widths * (share > 0)) @ (weight * _row_variance(model, predictor))
    bias = share @ (weight * _derivative(theta, degree + 1, support)(points) ** 2)
    if bias == 0:
        return math.inf
    return constant * float(noise * variance / bias) ** (1 / (2 * degree + 3))


# The parts of the two integrals.


def _model(family: Any, link: str | None) -> ModelFamily:
    model = resolve_family(family, link)
    return as_bernoulli(model) if model.name == "bregman" and model.means == UNIT else model


def _bandwidth_constant(degree: int, kernel: str) -> float:
    constant = kernel_constants(degree, kernel).bandwidth_constant
    if constant is None:
        raise BregmanCVError(
            f"degree={degree} is even, so its bias also depends on the slope of the density, "
            "and these formulas do not hold. Use degree 1 or 3."
        )
    return constant


def _true_predictor(theta: _Curve, points: Floats, model: ModelFamily) -> Floats:
    predictor = _evaluate("theta", theta, points)
    impossible = model.clip(predictor) != predictor
    if impossible.any():
        first = np.argmax(impossible)
        raise BregmanCVError(
            f"theta is {predictor[first]:g} at {points[first]:g}, which gives no usable mean "
            f"for the {model.name} family with the {model.link.name} link. Give theta on the "
            "link scale, and check support."
        )
    return predictor


def _shares(density: _Curve | None, points: Floats, widths: Floats) -> Floats:
    """Return the share of the rows that each point of the quadrature stands for."""
    heights = np.ones_like(points) if density is None else _evaluate("density", density, points)
    if heights.min() < 0 or heights.max() == 0:
        raise BregmanCVError(
            f"density is {heights.min():g} at {points[heights.argmin()]:g}. It must never be "
            "negative, and must be positive somewhere inside support."
        )
    return widths * heights / (widths @ heights)


def _row_variance(model: ModelFamily, predictor: Floats) -> Floats:
    """Return one row's worth of variance on the link scale: ``1 / b''`` for a canonical link."""
    return model.variance(model.mean(predictor)) / model.slope(predictor) ** 2


def _loss_weight(loss: Loss, model: ModelFamily, predictor: Floats) -> Floats:
    """Return what a unit of squared error on the link scale costs under `loss`."""
    mean, name = model.mean(predictor), loss_name(loss)
    with np.errstate(all="ignore"):
        curvature = replace(model, loss=loss).precision(mean)
    unsuited = ~(np.isfinite(curvature) & (curvature >= 0))
    if unsuited.any():
        raise BregmanCVError(
            f"The {name} loss has no concave q at the mean {mean[unsuited][0]:g}, which theta "
            "gives. Use a loss that suits the family, such as 'deviance'."
        )
    # A numerical second derivative spikes at a kink, so a few curved points do not count.
    if (isinstance(loss, NamedLoss) and loss.d2q is None) or np.mean(curvature > 0) < 0.01:
        raise BregmanCVError(
            f"The {name} loss has no curvature (q'' = 0), and the formula weighs errors by q''. "
            "Use loss='deviance', 'quadratic' or 'exponential'."
        )
    return curvature * model.slope(predictor) ** 2


# Calculus on a user's function.


def _quadrature(support: _Interval, panels: int = 500) -> tuple[Floats, Floats]:
    """Return Gauss points and weights, in many panels so that a density may have jumps."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    starts, step = np.linspace(*support, panels, endpoint=False, retstep=True)
    return (starts[:, None] + step * (nodes + 1) / 2).ravel(), np.tile(weights * step / 2, panels)


def _derivative(theta: _Curve, order: int, support: _Interval) -> Chebyshev:
    """Differentiate through Chebyshev series, which are exact to rounding for a smooth curve."""
    derivatives = []
    for size in (128, 256, 512, 1024):
        series = _interpolate(theta, size, support)
        derivatives.append(series.deriv(order))
        if len(series) < 0.75 * size:
            return derivatives[-1]
    # The series of a spline never ends, but a derivative that exists settles down all the same.
    points = _quadrature(support)[0]
    coarse, fine = (derivative(points) for derivative in derivatives[-2:])
    if np.linalg.norm(fine - coarse) > 0.1 * np.linalg.norm(fine):
        raise BregmanCVError(
            f"theta has no stable derivative of order {order} on {support}: it has a jump, a "
            "kink, a pole or noise. Pass a smoother function, or a narrower support."
        )
    return derivatives[-1]


def _interpolate(theta: _Curve, size: int, support: _Interval) -> Chebyshev:
    """Fit a Chebyshev series, less the terms that are only rounding, which derivatives inflate."""
    from scipy.fft import dct

    low, high = support
    nodes = np.cos(np.pi * (np.arange(size) + 0.5) / size)
    values = _evaluate("theta", theta, (low + (high - low) * (nodes + 1) / 2).clip(low, high))
    terms = dct(values) / size
    terms[0] /= 2
    # Both the values and the points are rounded.
    magnitude = np.abs(values).max() + np.ptp(values) * max(-low, high) / (high - low)
    return Chebyshev(terms, domain=support).trim(1e-14 * magnitude)


def _evaluate(name: str, function: _Curve, points: Floats) -> Floats:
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


def _call(function: _Curve, points: Floats) -> Floats:
    try:
        return np.asarray(function(points.copy()), dtype=float).reshape(points.shape)
    except (TypeError, ValueError, AttributeError):
        return np.array([float(function(point)) for point in points.tolist()])


# Checks of the arguments.


def _kernel(name: str) -> kernels.Kernel:
    return kernels.KERNELS[one_of("kernel", name, kernels.KERNELS)]


def _degree(degree: int) -> int:
    if isinstance(degree, bool) or not isinstance(degree, Integral) or not 0 <= degree <= 3:
        raise BregmanCVError(f"degree={degree!r} is not allowed. Pass 0, 1, 2 or 3.")
    return int(degree)


def _count(name: str, value: int) -> int:
    if _positive(name, value) % 1:
        raise BregmanCVError(f"{name}={value!r} is not a count. Pass a whole number.")
    return int(value)


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise BregmanCVError(f"{name}={value!r} is not allowed. Pass a finite number above 0.")
    return float(value)


def _numbers(name: str, values: ArrayLike) -> Floats:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise BregmanCVError(f"{name}={values!r} is not numeric. Pass numbers.") from error


def _interval(support: _Interval) -> _Interval:
    ends = _numbers("support", support)
    if ends.shape != (2,) or not -math.inf < ends[0] < ends[1] < math.inf:
        raise BregmanCVError(
            f"support={support!r} is not an interval. Pass two finite numbers, the lower first."
        )
    return float(ends[0]), float(ends[1])
