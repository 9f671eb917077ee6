"""The negative binomial's alpha and the Tweedie power, by one Newton step in each pass.

A pass sums the log-likelihood at a few points round the present value, and differences give its
slope and curvature. A Tweedie power goes with the logarithm of its likeliest dispersion.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..arrays import Floats
from ..families import ModelFamily
from ..families.catalogue import with_shape
from ..families.distributions import log_density
from ..families.shapes import LARGEST_ALPHA, LEAST_EXCESS, POWERS
from ..model.problem import Problem

# The step of the differences, and the longest Newton step, in units of a parameter's usual size.
STEP, LONGEST = 2e-3, 0.5


@dataclass(frozen=True)
class Shape:
    """A family's parameter and, for a Tweedie family, the log of its dispersion."""

    family: ModelFamily
    values: Floats
    # A typical mean, beside which a small alpha adds little variance.
    typical: float
    # The length of the Newton step that led here, in standard errors.
    last_step: float = 0.0

    @property
    def dispersion(self) -> float:
        """That of a Tweedie family."""
        return float(np.exp(self.values[1]))

    @classmethod
    def of(cls, sample: Problem, predictor: Floats, prior: Floats) -> "Shape | None":
        """Start from a weighted sample, whose own weights are `prior`."""
        family = sample.glm
        if not family.estimated:
            return None
        means = family.mean(predictor)
        typical = max(float(np.average(means, weights=sample.weights)), 1.0)
        if family.fixed_scale:
            return cls(family, np.array([family.shape]), typical)

        from scipy.optimize import minimize_scalar

        def loss(at: float) -> float:
            rows = log_density(family, sample.response, means, prior, np.exp(at))
            return -float(np.average(rows, weights=sample.weights / prior))  # type: ignore[arg-type]

        guess = np.log(np.mean(sample.weights * family.loss(sample.response, means)))
        best = minimize_scalar(loss, bounds=(guess - 6, guess + 6), options={"xatol": 1e-3})
        return cls(family, np.array([family.shape, best.x]), typical)

    @property
    def _units(self) -> Floats:
        if self.family.fixed_scale:
            # However small alpha is, a step down leaves it positive.
            return self.values + LEAST_EXCESS / self.typical / (2 * STEP)
        return np.array([0.25, 1.0])

    @property
    def _bounds(self) -> Floats:
        if self.family.fixed_scale:
            return np.array([[LEAST_EXCESS / self.typical], [LARGEST_ALPHA]])
        return np.array([[POWERS[0], -np.inf], [POWERS[1], np.inf]])

    @property
    def _steps(self) -> Floats:
        axes = list(np.eye(len(self.values)))
        axes += [first + second for first, second in combinations(axes, 2)]
        return np.array([0 * axes[0], *axes, *(-axis for axis in axes)])

    def log_likelihoods(self, problem: Problem, predictor: Floats) -> Floats:
        """Sum some rows' log-likelihoods at each point of the differences."""
        means, sums = problem.glm.mean(predictor), []
        for shape, *log_scale in self.values + STEP * self._units * self._steps:
            family, scale = with_shape(self.family, float(shape)), float(np.exp(sum(log_scale)))
            rows = log_density(family, problem.response, means, problem.weights, scale)
            sums.append(np.nan if rows is None else rows.sum())
        return np.array(sums)

    def stepped(self, sums: Floats) -> "Shape":
        """Take Newton's step."""
        size, (up, down) = len(self.values), np.split(sums[1:] - sums[0], 2)
        slope, bends = (up - down)[:size] / (2 * STEP), -(up + down) / STEP**2
        information = np.diag(bends[:size])
        if size > 1:
            information[0, 1] = information[1, 0] = (bends[2] - bends[:2].sum()) / 2
        (low, high), units = self._bounds, self._units
        free = ~(((self.values <= low) & (slope < 0)) | ((self.values >= high) & (slope > 0)))
        sizes, axes = np.linalg.eigh(information[np.ix_(free, free)])
        along, step = slope[free] @ axes, np.zeros(size)
        step[free] = axes @ (along / np.maximum(sizes, np.abs(along) / LONGEST + 1e-300))
        values = (self.values + step * units).clip(low, high)
        length = float(np.sqrt(max(slope @ ((values - self.values) / units), 0.0)))
        return Shape(with_shape(self.family, float(values[0])), values, self.typical, length)
