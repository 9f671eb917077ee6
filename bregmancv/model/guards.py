"""Penalties for windows that have no usable maximum. A healthy window gets none.

Both fade in gradually, so that curves stay continuous where they start to act.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, invert
from ..families import ModelFamily

# A direction that the window's design holds with less than this much of one row gets a ridge.
SCANT_ROWS = 0.01
# Pseudo-events fade in between these variances of the linear predictor, summed over directions.
SEPARATED = (150.0, 600.0)


@dataclass(frozen=True)
class Units:
    """What counts as a little information for this response. All of it scales with the weights."""

    # The dispersion against which steps are measured.
    noise: float
    # The information in one row, or for counts and proportions in one event.
    information: float
    # The weight of the smallest event, or 0 if no response lies on the edge of its range.
    event: float
    # The link of the mean response.
    level: float


def measure_units(response: Floats, weights: Floats, family: ModelFamily) -> Units:
    """Find the natural units of a response."""
    weight = float(weights.mean())
    average = np.array([np.einsum("i,i->", response, weights) / (weight * len(response))])
    low, high = family.means
    average = np.where((average > low) & (average < high), average, 0.5)
    level = family.clip(family.link.forward(average))
    information = weight * float(family.derivatives(average, level)[2][0])
    on_edge = not family.constant_variance and bool(response.min() == low or response.max() == high)
    if not (on_edge or family.fixed_scale):
        spread = float(response.var()) + 1e-20 * float(average[0]) ** 2
        noise = weight * (spread or 1.0) * float(family.precision(average)[0])
        return Units(noise, information, 0.0, float(level[0]))
    # Only where the family fixes the dispersion is 1 a natural unit of the response.
    whole = 1.0 if family.fixed_scale or high == 1 else float(response.max()) or 1.0
    smallest = float(np.where(response > 0, response, whole).min(initial=whole))
    if high == 1:
        smallest = min(smallest, 1 - float(np.where(response < 1, response, 0.0).max()))
    near = np.array([smallest / 4])
    noise = 4 * weight * float(near[0] ** 2 * family.precision(near)[0])
    information = noise if family.link.unitless else information
    return Units(noise, information, weight * smallest * on_edge, float(level[0]))


def reference_metric(polynomial: Floats, rows: Floats, width: int) -> Floats:
    """Return the mean Gram matrix that each window would have if its columns were typical."""
    count, terms, _ = polynomial.shape
    mean = polynomial / polynomial[:, :1, :1] + 1e-11 * rows[:, None, None] * np.eye(terms)
    metric = mean[:, :, None, :, None] * np.eye(width)[:, None, :]
    return metric.reshape(count, terms * width, terms * width)


def scantness(gram: Floats, metric: Floats, row_weight: Floats) -> tuple[Floats, Floats]:
    """Say from 0 to 1 how nearly singular each window's design is, and invert its Gram matrix."""
    inverse = invert(gram + 1e-9 * row_weight[:, None, None] * metric)
    weakest = 1 / np.abs(np.einsum("mij,mji->m", inverse, metric)) / row_weight
    scant = np.clip(1 - weakest / SCANT_ROWS, 0.0, 1.0)
    if scant.any():
        some = scant > 0
        ridge = (SCANT_ROWS * scant * row_weight)[some, None, None] * metric[some]
        inverse[some] = invert(gram[some] + ridge)
    return scant, inverse


def ridge_matrices(
    scant: Floats, metric: Floats, units: Units, width: int, intercept: bool
) -> Floats:
    """Build the weak ridge for scant windows. It spares the intercept, which they do determine."""
    ridge = (SCANT_ROWS * units.information * scant)[:, None, None] * metric
    if intercept:
        # Deep in a gap the rows look like one point, and without a floor rounding sets the slope.
        own = ridge[:, ::width, ::width]
        own[:] = 1e-7 * own + 1e-9 * own[:, :1, :1] * np.eye(own.shape[1])
    return ridge


def separation(variance: Floats) -> Floats:
    """Say from 0 to 1 how nearly separated each window is."""
    low, high = SEPARATED
    return np.clip((variance - low) / (high - low), 0.0, 1.0)


def pseudo_share(strength: Floats, mass: Floats, units: Units, size: int) -> Floats:
    """Spread a quarter of an event per coefficient over a window's rows."""
    return strength * np.minimum(0.25 * size * units.event / mass, 0.2)
