"""The LMS method: ``z = ((y / location)^skew - 1) / (skew scale)`` is standard normal.

The location is the median M, the scale about the coefficient of variation S, and the skew the
power L. As in gamlss's BCCG, z is truncated to where y is positive.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ...arrays import Floats
from ...quadrature import gauss_hermite
from ..base import LogProbability, Pairs, Parameter
from ..links import IDENTITY, LOG
from .base import LOG_ROOT_TWO_PI, VAGUE, Density
from .numerics import moments, resolution

# A truncation this many standard deviations out cuts off nothing.
FAR = 1e6
# Moments are Gauss-Hermite sums, whose outermost nodes are 4.5 standard deviations out. With a
# negative power the exact ones can be infinite, because of a tail that no sample reaches.
NODES = 9
# Under a t that tail is nearer, so the outermost nodes are at a chance of 1 in 10,000.
T_NODES = 7
# With a truncation nearer than this, the information is summed over those nodes.
NEAR = 2.0
UNLIMITED = (
    "The response is too skewed for the Box-Cox family: its scale grows without limit, so the "
    "location, scale and skew mean nothing apart. Model the log of the response, or use "
    "family='gamma'."
)


def _relative_growth(t: Floats, order: int) -> list[Floats]:
    """Return ``expm1(t) / t`` and its derivatives up to `order`, which near 0 need their series."""
    near, grown = np.abs(t) < 1e-3, np.exp(t)
    small, safe, found = t[near], np.where(near, 1.0, t), [np.ones(1)]
    for n in range(order + 1):
        found.append((grown - max(n, 1) * found[-1]) / safe)
        found[-1][near] = 1 / (n + 1) + small / (n + 2) + small**2 / (2 * n + 6)
    return found[1:]


def _truncation_point(scale: Floats, power: Floats) -> tuple[Floats, Floats]:
    """Return the size of z at which it is cut, and 1 / L."""
    cut = 1 / np.maximum(scale * np.abs(power), 1 / FAR)
    return cut, np.sign(power) * scale * cut


def _by_chain_rule(information: Pairs, slopes: list[Floats]) -> Pairs:
    """Return ``J' A J``, where A is an information in one argument, and in any shape.

    J holds that argument's `slopes` in the first three predictors. The shape is the fourth.
    """
    pairs = combinations_with_replacement(range(3), 2)
    found = {(a, b): information[0, 0] * slopes[a] * slopes[b] for a, b in pairs}
    if (1, 1) in information:
        found |= {(a, 3): information[0, 1] * slopes[a] for a in range(3)}
        found[3, 3] = information[1, 1]
    return found


@dataclass(frozen=True)
class BoxCoxDistribution:
    """``z = ((y / M)^L - 1) / (L S)`` is a truncated normal, or given `df` a truncated t."""

    median: Floats
    scale: Floats
    power: Floats
    df: Floats | None = None

    def _below(self, z: Floats) -> Floats:
        from scipy.special import ndtr, stdtr

        return ndtr(z) if self.df is None else stdtr(self.df, z)

    @cached_property
    def _cut_off(self) -> Floats:
        return self._below(-_truncation_point(self.scale, self.power)[0])

    def _tail(self, values: Floats, side: float) -> Floats:
        from scipy.special import exprel

        logs = np.log(np.maximum(values / self.median, 1e-300))
        z, lost = logs * exprel(self.power * logs) / self.scale, self._cut_off
        return ((self._below(side * z) - lost * (side * self.power > 0)) / (1 - lost)).clip(
            0.0, 1.0
        )

    def cdf(self, values: Floats) -> Floats:
        return self._tail(values, 1.0)

    def sf(self, values: Floats) -> Floats:
        return self._tail(values, -1.0)

    def ppf(self, probabilities: Floats) -> Floats:
        from scipy.special import ndtri, stdtrit

        below = probabilities * (1 - self._cut_off) + self._cut_off * (self.power > 0)
        z = ndtri(below) if self.df is None else stdtrit(self.df, below)
        power = np.where(self.power == 0, 1e-100, self.power)
        logs = np.log1p(np.maximum(power * self.scale * z, 1e-16 - 1)) / power
        return self.median * np.exp(np.minimum(logs, 300.0))

    def moment(self, order: int) -> Floats:
        from scipy.special import ndtr

        nodes, masses = gauss_hermite(NODES if self.df is None else T_NODES)
        each = zip(ndtr(nodes[:, 0]), masses, strict=True)
        return np.sum([mass * self.ppf(chance) ** order for chance, mass in each], axis=0)

    def var(self) -> Floats:
        return self.moment(2) - self.moment(1) ** 2


class BoxCox(Density):
    name = "box_cox"
    located_at_mean = False
    parameters: tuple[Parameter, ...] = (
        Parameter("location", LOG),
        Parameter("scale", LOG, at_edge=UNLIMITED),
        Parameter("skew", IDENTITY, prior_sd=VAGUE),
    )

    def check_values(self, name: str, y: Floats) -> None:
        cure = "Correct or drop such rows, or use family='gaussian' or 'student_t'."
        self.check_positive(name, y, cure)

    def start(self, y: Floats, weights: Floats) -> list[float]:
        mean, sd = moments(np.log(y), weights)
        return [mean, np.log(sd), 0.0]

    def least_scale(self, y: Floats) -> float:
        return resolution(np.log(y))

    def most_log_scale(self, start: float) -> float:
        """Under truncation, the median and the scale can rise together for ever."""
        return max(start + 1.0, 0.0)

    def log_sharpness(self, predictors: Sequence[Floats]) -> tuple[Floats, dict[int, Floats]]:
        """That information is about ``1 / S^2 + 2 L^2``, so skew can stand in for a small scale."""
        log_scale, power = predictors[1:3]
        twice = 2 * np.exp(2 * log_scale)
        raised = 1 + twice * power**2
        return np.log(raised) / 2 - log_scale, {1: -1 / raised, 2: twice * power / raised}

    def log_density_of_z(
        self, z: Floats, shapes: Sequence[Floats], curvature: bool
    ) -> LogProbability:
        """Return ``log f(z)``. Its scores are ``psi = -f'(z) / f(z)``, and any `shapes`' own."""
        return LogProbability(-z * z / 2 - LOG_ROOT_TWO_PI, [z], {(0, 0): np.ones(1)})

    def log_mass_below(self, cut: Floats, shapes: Sequence[Floats]) -> LogProbability:
        """Return ``log F(cut)``. Its scores are in the log of the cut, and in any `shapes`."""
        from scipy.special import ndtr

        mass = ndtr(cut)
        slope = cut * np.exp(-np.minimum(cut**2, 1400.0) / 2 - LOG_ROOT_TWO_PI) / mass
        return LogProbability(np.log(mass), [slope], {(0, 0): slope * (cut**2 + slope - 1)})

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        log_median, log_scale, power, *shapes = predictors
        scale, logs = np.exp(log_scale), np.log(y)
        u = logs - log_median
        growth, rate = _relative_growth(power * u, 1)
        z, (cut, root) = u * growth / scale, _truncation_point(scale, power)
        of_z, mass = self.log_density_of_z(z, shapes, False), self.log_mass_below(cut, shapes)
        psi, slope = of_z.scores[0], mass.scores[0]
        return of_z.logs + power * u - logs - log_scale - mass.logs, [
            psi * (1 / scale + power * z) - power,
            psi * z - 1 + slope,
            u - psi * u * u * rate / scale + slope * root,
            *map(np.subtract, of_z.scores[1:], mass.scores[1:]),
        ]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        """Apply the chain rule through z, and through the log of the cut."""
        if not observed:
            return self._expected_information(predictors)
        log_median, log_scale, power, *shapes = predictors
        scale, u = np.exp(log_scale), np.log(y) - log_median
        growth, rate, bend = _relative_growth(power * u, 2)
        # z, and its slopes in the log of the response and in the power.
        z, in_u, in_power = u * growth / scale, np.exp(power * u) / scale, u * u * rate / scale
        cut, root = _truncation_point(scale, power)
        of_z, mass = self.log_density_of_z(z, shapes, True), self.log_mass_below(cut, shapes)
        through_z = _by_chain_rule(of_z.information, [in_u, z, -in_power])
        through_cut = _by_chain_rule(mass.information, [np.zeros(1), -np.ones(1), -root])
        pairs = {pair: values - through_cut[pair] for pair, values in through_z.items()}
        bends = power * in_u, in_u, -u * in_u, z, -in_power, u**3 * bend / scale
        for pair, of_pair in zip(combinations_with_replacement(range(3), 2), bends, strict=True):
            pairs[pair] = pairs[pair] + of_z.scores[0] * of_pair
        pairs[0, 2] += 1.0
        pairs[2, 2] += mass.scores[0] * root**2
        return pairs

    def _expected_information(self, given: Sequence[Floats]) -> Pairs:
        """Return gamlss's approximation, but where the truncation makes that far too large."""
        from scipy.special import ndtr

        pairs = self._approximate_information(given)
        if not (np.exp(given[1]) * np.abs(given[2]) > 1 / NEAR).any():
            return pairs
        every = np.array(np.broadcast_arrays(*given))
        truncated = np.exp(every[1]) * np.abs(every[2]) > 1 / NEAR
        predictors = list(every[:, truncated])
        # The sum takes over by degrees, since an iteration could cycle across a jump.
        shares = (2 * (NEAR * np.exp(predictors[1]) * np.abs(predictors[2]) - 1)).clip(max=1.0)
        nodes, masses = gauss_hermite(NODES)
        responses = map(self.distribution(predictors).ppf, ndtr(nodes[:, 0]))
        scores = np.array([self.derivatives(y, predictors)[1] for y in responses])
        for a, b in pairs:
            pairs[a, b] = pairs[a, b] * np.ones(len(truncated))
            summed = masses @ (scores[:, a] * scores[:, b])
            pairs[a, b][truncated] += shares * (summed - pairs[a, b][truncated])
        return pairs

    def _approximate_information(self, predictors: Sequence[Floats]) -> Pairs:
        """Expand each score in Hermite polynomials of z, to second order in the scale."""
        scale, power = np.exp(predictors[1]), predictors[2]
        skewed = power * scale**2
        scores: list[tuple[Any, ...]] = [
            (1 / scale, power),
            (0.0, np.ones(1)),
            (-scale / 2, skewed / 2, -scale / 2, skewed / 6),
        ]
        return {
            (a, b): np.asarray(
                sum(v * p * q for v, p, q in zip((1, 2, 6, 24), scores[a], scores[b], strict=False))
            )
            for a, b in combinations_with_replacement(range(3), 2)
        }

    def expectation(self, predictors: Sequence[Floats]) -> Floats:
        return self.distribution(predictors).moment(1)

    def distribution(self, predictors: Sequence[Floats]) -> BoxCoxDistribution:
        return BoxCoxDistribution(*self.natural(predictors))
