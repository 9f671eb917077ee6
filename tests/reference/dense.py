"""Local likelihood by brute force, one window at a time, to check the package against.

It shares no code with the package: links and variances are statsmodels'.
"""

from dataclasses import dataclass

import numpy as np
from statsmodels.genmod import families

KERNELS = {
    "epanechnikov": lambda t: np.maximum(1 - t**2, 0),
    "biweight": lambda t: np.maximum(1 - t**2, 0) ** 2,
    "tricube": lambda t: np.maximum(1 - np.abs(t) ** 3, 0) ** 3,
    "triangular": lambda t: np.maximum(1 - np.abs(t), 0),
    "uniform": lambda t: (np.abs(t) <= 1).astype(float),
    "gaussian": lambda t: np.exp(-(t**2) / 2),
}
FAMILIES = {
    "gaussian": families.Gaussian(),
    "binomial": families.Binomial(),
    "poisson": families.Poisson(),
    "gamma": families.Gamma(families.links.Log()),
    "inverse_gaussian": families.InverseGaussian(families.links.Log()),
}


@dataclass(frozen=True)
class LocalFit:
    """The fit in one window. Neither matrix includes the dispersion.

    Entry ``k * d + j`` multiplies ``x[:, j] * (u - at) ** k``, where `x` has ``d`` columns. So
    the first ``d`` coefficients are the curves at `at`, and the next ``d`` their slopes.
    """

    coefficients: np.ndarray
    covariance: np.ndarray
    inverse_information: np.ndarray


@dataclass(frozen=True)
class Smooth:
    """A local fit at every row. `se` is the linear predictor's, without the dispersion."""

    linear_predictor: np.ndarray
    mean: np.ndarray
    leverage: np.ndarray
    se: np.ndarray
    # The traces of the smoother matrix L and, in the metric of the information, of L'L.
    df1: float
    df2: float
    deviance: float
    pearson: float


def local_fit(
    u,
    x,
    y,
    at,
    bandwidth,
    degree=1,
    kernel="epanechnikov",
    family="gaussian",
    weights=None,
    offset=None,
    observed=False,
):
    """Maximise the kernel-weighted likelihood around the point `at`.

    `x` has a column for each varying coefficient, the intercept's included; None is an intercept
    alone. `family` is a name in FAMILIES or a statsmodels family. The two matrices use the
    expected information, or the observed one if `observed`.
    """
    u, x, y, family, weights, offset = _complete(u, x, y, family, weights, offset)
    nearness = KERNELS[kernel]((u - at) / bandwidth)
    inside = nearness * weights > 0
    design = np.hstack([x * (u - at)[:, None] ** power for power in range(degree + 1)])
    design, y, nearness, weights, offset = (
        values[inside] for values in (design, y, nearness, weights, offset)
    )
    coefficients = _irls(design, y, family, nearness * weights, offset)
    information = weights * _information(family, y, design @ coefficients + offset, observed)
    bread = np.linalg.inv(design.T @ (design * (nearness * information)[:, None]))
    meat = design.T @ (design * (nearness**2 * information)[:, None])
    return LocalFit(coefficients, bread @ meat @ bread, bread)


def smooth(
    u,
    x,
    y,
    bandwidth,
    degree=1,
    kernel="epanechnikov",
    family="gaussian",
    weights=None,
    offset=None,
    observed=False,
):
    """Run `local_fit` at every row. `bandwidth` is a number, or one for each row."""
    u, x, y, family, weights, offset = _complete(u, x, y, family, weights, offset)
    fits = [
        local_fit(u, x, y, at, width, degree, kernel, family, weights, offset, observed)
        for at, width in zip(u, np.broadcast_to(bandwidth, u.shape), strict=True)
    ]
    own = np.hstack([x, np.zeros((len(u), degree * x.shape[1]))])
    predictor = np.einsum("ij,ij->i", own, [fit.coefficients for fit in fits]) + offset
    variance = np.einsum("ij,ijk,ik->i", own, [fit.covariance for fit in fits], own)
    influence = np.einsum("ij,ijk,ik->i", own, [fit.inverse_information for fit in fits], own)
    information = weights * _information(family, y, predictor, observed)
    # Every kernel is 1 at its centre.
    leverage = influence * information
    mean = family.link.inverse(predictor)
    return Smooth(
        linear_predictor=predictor,
        mean=mean,
        leverage=leverage,
        se=np.sqrt(variance),
        df1=leverage.sum(),
        df2=variance @ information,
        deviance=family.deviance(y, mean, var_weights=weights),
        pearson=weights @ ((y - mean) ** 2 / family.variance(mean)),
    )


def neighbour_distances(u, neighbours):
    """Return the distance from each row to its `neighbours`-th nearest, itself being the first."""
    u = np.asarray(u, float)
    return np.sort(np.abs(u[:, None] - u), axis=1)[:, neighbours - 1]


def _complete(u, x, y, family, weights, offset):
    rows = len(u)
    return (
        np.asarray(u, float),
        np.ones((rows, 1)) if x is None else np.asarray(x, float).reshape(rows, -1),
        np.asarray(y, float),
        FAMILIES[family] if isinstance(family, str) else family,
        np.ones(rows) if weights is None else np.asarray(weights, float),
        np.zeros(rows) if offset is None else np.asarray(offset, float),
    )


def _irls(design, y, family, weights, offset):
    predictor = family.link(family.starting_mu(y))
    for _ in range(500):
        mean = family.link.inverse(predictor)
        working = predictor - offset + (y - mean) * family.link.deriv(mean)
        root = np.sqrt(weights * family.weights(mean))
        coefficients = np.linalg.lstsq(design * root[:, None], working * root, rcond=None)[0]
        previous, predictor = predictor, design @ coefficients + offset
        if np.abs(predictor - previous).max() <= 1e-11 * (1 + np.abs(predictor).max()):
            return coefficients
    raise ArithmeticError("This window has no maximum. Use a wider bandwidth.")


def _information(family, y, predictor, observed):
    link = family.link
    mean = link.inverse(predictor)
    expected = family.weights(mean)
    if not observed:
        return expected
    rate = family.variance.deriv(mean) / family.variance(mean) + link.deriv2(mean) / link.deriv(
        mean
    )
    return expected * (1 + (y - mean) * rate)
