"""Draws of the response from a fitted model, for everything that resamples."""

import numpy as np

from ..arrays import Floats
from .conditional import CompoundPoisson, InverseGaussian
from .family import ModelFamily


def draw_response(
    family: ModelFamily,
    mean: Floats,
    dispersion: Floats,
    binary: bool,
    generator: np.random.Generator,
) -> Floats:
    """Draw responses with this mean, and a variance of `dispersion` times the variance function.

    `dispersion` is the scale over each row's weight. Where a family fixes no distribution, the
    draws come from a common one on the same range with the same two moments.
    """
    if binary:
        return (generator.random(mean.shape) < mean).astype(float)
    dispersion = np.maximum(dispersion, 1e-300)
    variance = dispersion * family.variance(mean)
    if family.name == "gaussian" or family.means[0] < 0:
        return generator.normal(mean, np.sqrt(variance))
    if family.means[1] == 1:
        return _proportions(mean, np.maximum(mean * (1 - mean) / variance, 1e-9), generator)
    if family.name in ("poisson", "quasipoisson") or (
        family.name == "tweedie" and family.shape == 1
    ):
        return _counts(mean, dispersion, generator)
    if family.name == "negative_binomial" and family.shape:
        size = 1 / (family.shape * dispersion)
        return _counts(generator.gamma(size, mean / size), dispersion, generator)
    if family.name == "tweedie" and family.shape and 1 < family.shape < 2:
        return CompoundPoisson(mean, dispersion, family.shape).draw(generator)
    if family.name == "inverse_gaussian":
        return np.maximum(InverseGaussian(mean, dispersion).draw(generator), 1e-12 * mean)
    return np.maximum(generator.gamma(mean**2 / variance, variance / mean), 1e-12 * mean)


def _counts(mean: Floats, dispersion: Floats, generator: np.random.Generator) -> Floats:
    # NumPy's sampler has a largest rate, at which the draw is its mean to nine digits.
    dispersion = np.maximum(dispersion, mean / 1e18)
    return generator.poisson(mean / dispersion) * dispersion


def _proportions(mean: Floats, trials: Floats, generator: np.random.Generator) -> Floats:
    whole = np.rint(trials)
    if whole.max() < 1e15 and np.allclose(trials, whole, rtol=1e-6, atol=0):
        return generator.binomial(whole.astype(np.int64), mean) / whole
    concentration = np.maximum(trials - 1, 1e-3)
    return generator.beta(mean * concentration, (1 - mean) * concentration)
