"""The distribution of a response whose linear predictors are themselves uncertain.

    F(y) = sum_k m_k  int F(y | location_k + spread u, others_k) phi(u) du

The nodes k and masses m are a Gauss-Hermite rule, which suits what is small beside the noise. The
random effect of a new level can be far larger. The integrand is then nearly a step in u, so the
integral is taken over panels that narrow toward that step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..quadrature import gauss_hermite
from .base import Distribution, ResponseFamily
from .conditional import least_reaching
from .links import IDENTITY
from .tails import LEAST_TAIL, log_far_tail

# In standard deviations of u: the edges of the panels, and their further edges about the step.
EDGES = np.array([1.5, 3.0, 5.0, 8.0, 12.0, 18.0, 26.0, 40.0])
ABOUT_STEP = 3.0 ** -np.arange(7)
POINTS, BISECTIONS = 4, 16
# Beyond this many standard deviations lies too little to move a quantile.
NEGLIGIBLE = 5.0
# As a share of one count: less than this below a value, the distribution has not made its step.
BELOW = 1e-4


@dataclass(frozen=True)
class Mixture:
    """One for each of some rows. With one node and no spread, it is the family's own."""

    family: ResponseFamily
    # Each broadcasts to (nodes, rows).
    predictors: Sequence[Floats]
    masses: Floats
    spread: Floats | None
    # As in `distribution_at`. Counts are multiples of one over the weight.
    weights: Floats
    dispersion: float

    def simplified(self) -> "Mixture":
        """Add the spread to the noise, where both are normal."""
        family, (location, *others) = self.family, self.predictors
        if self.spread is None or family.name != "gaussian" or family.link is not IDENTITY:
            return self
        variance = self._given(np.zeros(1)).var() + self.spread**2
        if others:
            return replace(self, predictors=[location, np.log(variance) / 2], spread=None)
        return replace(self, weights=1 / variance, dispersion=1.0, spread=None)

    def _moved(self, u: Floats) -> list[Floats]:
        location, *others = self.predictors
        return [location + u * (0.0 if self.spread is None else self.spread), *others]

    def _given(self, u: Floats) -> Distribution:
        return self.family.distribution_at(self._moved(u), self.weights, self.dispersion)

    def _rule(self, y: Floats, reach: float) -> tuple[Floats, Floats]:
        """Return values of u and the logs of their masses, as (points, nodes, rows)."""
        log_masses = np.log(self.masses)[:, None]
        if self.spread is None:
            return np.zeros((1, 1, 1)), log_masses[None]
        edges = EDGES[: EDGES.searchsorted(reach) + 1]
        step = np.zeros((len(self.masses), len(y)))
        first, last = (self._given(step + end).cdf(y) for end in (-edges[-1], edges[-1]))
        for width in edges[-1] / 2 ** np.arange(1, BISECTIONS + 1):
            step -= width * np.sign(
                (self._given(step).cdf(y) - (first + last) / 2) * (last - first)
            )
        fixed = np.r_[-edges, 0.0, edges][:, None, None] + 0 * step
        moving = np.r_[-ABOUT_STEP, ABOUT_STEP][:, None, None] + step
        ends = np.sort(np.concatenate([fixed, moving]), axis=0)
        halves = np.diff(ends, axis=0) / 2 + 1e-300
        places, shares = np.array(np.polynomial.legendre.leggauss(POINTS))[..., None, None, None]
        u = (ends[:-1] + halves * (1 + places)).reshape(-1, *step.shape)
        logs = np.log(halves * shares).reshape(u.shape) - u**2 / 2
        return u, log_masses + logs - np.log(np.exp(logs).sum(axis=0))

    def quantile(self, probability: float) -> Floats:
        """Return the least values at which the distribution function is so high."""
        from scipy.special import ndtri

        def cdf(y: Floats) -> Floats:
            u, log_masses = self._rule(y, reach)
            return (np.exp(log_masses) * self._given(u).cdf(y)).sum(axis=(0, 1))

        reach = NEGLIGIBLE + abs(ndtri(probability))
        if self.spread is None:
            low = high = self._given(np.zeros((1, 1, 1))).ppf(np.array(probability))
            if len(self.masses) == 1:
                return low[0, 0]
        else:
            # With a chance of p, both u and the noise are below their quantiles at the root of p.
            down, up = 1 - np.sqrt(1 - probability), np.sqrt(probability)
            low, high = (
                self._given(ndtri([[[p]], [[1 - p]]])).ppf(np.array(p)) for p in (down, up)
            )
        step = 1 / self.weights if self.family.discrete else None
        return least_reaching(cdf, probability, low.min((0, 1)), high.max((0, 1)), step)

    def variance(self) -> Floats:
        """Return that of the response."""
        u, shares = gauss_hermite(1 if self.spread is None else 20)
        u, masses = u[..., None], np.outer(shares, self.masses)[..., None]
        means = self.family.expectation(self._moved(u))
        squares = (means - (masses * means).sum(axis=(0, 1))) ** 2
        return (masses * (self._given(u).var() + squares)).sum(axis=(0, 1))

    def normal_scores(self, y: Floats, uniform: Floats) -> Floats:
        """Return Dunn and Smyth's residuals: `uniform` says where in its step a count is taken."""
        from scipy.special import logsumexp, ndtri_exp

        u, log_masses = self._rule(y, EDGES[-1])
        given = self._given(u)
        tails = np.array([given.cdf(y), given.sf(y)])
        # Otherwise the only step there can be is Tweedie's, at zero.
        before = y - (BELOW / self.weights if self.family.discrete else 1e-300 * (y == 0))
        if (before != y).any():
            tails += (1 - uniform) * (np.array([given.cdf(before), given.sf(before)]) - tails)
        logs = np.log(np.maximum(tails, LEAST_TAIL))
        for side, outward in enumerate((uniform, 1 - uniform)):
            if (far := tails[side] < LEAST_TAIL).any():
                arrays = (y, outward, self.weights, *self._moved(u))
                at, share, weights, *predictors = (
                    np.broadcast_to(a, far.shape)[far] for a in arrays
                )
                logs[side, far] = log_far_tail(
                    self.family, side, at, share, weights, predictors, self.dispersion
                )
        lower, upper = logsumexp(logs + log_masses, axis=(1, 2))
        return np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper))

    def censored_scores(self, limits: Floats, uniform: Floats) -> Floats:
        """Return the same for rows ``(low, high, entry)``, each taken as `uniform` within its own.

        A row that enters late has the distribution of those that last so long.
        """
        from scipy.special import log_ndtr, ndtri_exp
        from scipy.stats import truncnorm

        family, typical = self.family, self.family.typical(limits)

        def at_limit(ends: Floats) -> Floats:
            inside = family.is_inside(ends) | ((ends == 0) & family.has_atom)
            found = self.normal_scores(np.where(inside, ends, typical), np.ones(len(ends)))
            return np.where(inside, found, np.where(ends > typical, np.inf, -np.inf))

        low, high, entry = map(at_limit, limits.T)
        scores, wide = self.normal_scores(typical, uniform), low < high
        scores[wide] = truncnorm.ppf(uniform[wide], low[wide], high[wide])
        given_entry = -ndtri_exp((log_ndtr(-scores) - log_ndtr(-entry)).clip(max=-1e-300))
        return np.where(np.isfinite(entry), given_entry, scores)
