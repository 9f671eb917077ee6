"""The asymptotically best bandwidth for a known curve."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import BregmanCVError, one_of
from ..families import Loss, ModelFamily, resolve_family, resolve_loss
from ..families.catalogue import as_bernoulli
from ..families.losses import UNIT, NamedLoss, loss_name
from ._calculus import Curve, differentiate, evaluate, quadrature
from ._checks import (
    check_interval,
    check_positive,
)
from ._kernels import kernel_constants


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
    model, support = _model(family, link), check_interval(support)
    scored = resolve_loss(loss, model)
    target = one_of("target", target, ("mpec", "mise"))
    constant, noise = _bandwidth_constant(degree, kernel), check_positive("scale", scale)
    noise /= check_positive("n", n)

    points, widths = quadrature(support)
    predictor = _true_predictor(theta, points, model)
    share = _shares(density, points, widths)
    weight = _loss_weight(scored, model, predictor) if target == "mpec" else 1.0
    # The density cancels from the variance, except that there is none where no rows fall.
    variance = (widths * (share > 0)) @ (weight * _row_variance(model, predictor))
    bias = share @ (weight * differentiate(theta, degree + 1, support)(points) ** 2)
    if bias == 0:
        return math.inf
    return constant * float(noise * variance / bias) ** (1 / (2 * degree + 3))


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


def _true_predictor(theta: Curve, points: Floats, model: ModelFamily) -> Floats:
    predictor = evaluate("theta", theta, points)
    impossible = model.clip(predictor) != predictor
    if impossible.any():
        first = np.argmax(impossible)
        raise BregmanCVError(
            f"theta is {predictor[first]:g} at {points[first]:g}, which gives no usable mean "
            f"for the {model.name} family with the {model.link.name} link. Give theta on the "
            "link scale, and check support."
        )
    return predictor


def _shares(density: Curve | None, points: Floats, widths: Floats) -> Floats:
    """Return the share of the rows that each point of the quadrature stands for."""
    heights = np.ones_like(points) if density is None else evaluate("density", density, points)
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
