"""The prior of a product term. It is diagonal, and is Matern's spectral density.

A product whose functions have the squared frequencies w_g, summed within each group g of indexes
that share a length l_g, has the variance v given by

    log v = a + sum of b_g over the margins along which it varies - p log(1 + sum l_g^2 w_g / p).

So b_g can switch a margin off, or weaken its interactions, and a large power p makes the term very
smooth. The parameters are a, the b_g, the log l_g^2 and log p, and each has a normal prior. Areas
have independent effects too, as in Besag, York and Mollie's model, whose variance is one more.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Flags, Floats, Ints
from .margins import AREAS, FACTORS, LINE, Margin
from .priors import Key, Priors
from .product_grid import ProductGrid

# The mean and standard deviation of a, of each b, and of each log squared length.
AMPLITUDE, MARGIN, LENGTH = (5.0, 8.0), (-0.5, 1.2), (-2.5, 2.0)
# p is about Matern's smoothness plus half the dimension. Its log has this standard deviation.
SMOOTHNESS, POWER_SPREAD = 2.0, 0.3
# The mean and standard deviation of log p over areas. At p = 1 the prior is Leroux's.
AREA_POWER = (np.log(1.5), 0.6)
# And those of the log of the variance of areas' independent effects, over the smoothest pattern's.
INDEPENDENT = (-5.5, 2.0)
# And likewise of the functions at each end of an exposure.
END = (-3.0, 3.0)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The variances of some products, as a function of the parameters."""

    # As (products, groups): the squared frequencies, and the margins along which each varies.
    squares: Floats
    varies: Floats
    # The number of indexes, of which areas count as two; and the group of any areas.
    dimension: int
    areas: int | None
    # If a margin has functions at its ends: (products, 2) flags of those at the low and the high.
    ends: Floats | None = None

    @classmethod
    def of(cls, margins: tuple[Margin, ...], groups: tuple[int, ...], picks: Ints) -> "Spectrum":
        """Describe the `picks` of some margins, each of which is in one of the `groups`."""
        squares = np.column_stack([m.squares[own] for m, own in zip(margins, picks.T, strict=True)])
        members, roles = 1.0 * np.equal.outer(groups, np.unique(groups)), [m.role for m in margins]
        dimension = sum(len(margin.nodes) for margin in margins if margin.role not in FACTORS)
        areas = int(members[roles.index(AREAS)].argmax()) if AREAS in roles else None
        ends = None
        for number, margin in ((n, one) for n, one in enumerate(margins) if one.at_ends):
            # They have a variance of their own, which no length lowers.
            side = (len(margin.squares) - 1 - picks[:, number]) // margin.at_ends
            ends = 1.0 * np.equal.outer(side, [1, 0])
            squares[:, number] *= side > 1
        dimension += 2 * (AREAS in roles)
        return cls(squares @ members, (picks > 0) @ members, dimension, areas, ends)

    @cached_property
    def hyperprior(self) -> tuple[Floats, Floats]:
        """The means of the parameters, and their precisions."""
        power, count = np.log(SMOOTHNESS + self.dimension / 2), self.squares.shape[1]
        each = [AMPLITUDE, *[MARGIN] * count, *[LENGTH] * count, (power, POWER_SPREAD)]
        if self.areas is not None:
            each[-1:] = [AREA_POWER, INDEPENDENT]
        means, spreads = np.array(each + [END] * 2 * (self.ends is not None)).T
        return means, spreads**-2.0

    def log_variances(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return them, and their (products, parameters) derivatives."""
        if self.ends is not None:
            logs, slopes = self._matern(self.squares, parameters[:-2])
            return logs + self.ends @ parameters[-2:], np.hstack([slopes, self.ends])
        if self.areas is None:
            return self._matern(self.squares, parameters)
        smooth, slopes = self._matern(self.squares, parameters[:-1])
        others = np.arange(self.squares.shape[1]) != self.areas
        rough, rough_slopes = self._matern(self.squares * others, parameters[:-1])
        rough = np.where(self.varies[:, self.areas], rough + parameters[-1], -np.inf)
        logs = np.logaddexp(smooth, rough)
        share = np.exp(rough - logs)[:, None]
        return logs, np.hstack([slopes + share * (rough_slopes - slopes), share])

    def _matern(self, squares: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        steps, logs = parameters[1:-1].reshape(2, -1)
        power = np.exp(parameters[-1].clip(-3.0, 5.0))
        scaled = squares * np.exp(logs) / power
        total = 1 + scaled.sum(axis=1)
        fall = power * np.log(total)
        in_lengths, in_power = -power * scaled / total[:, None], power * (1 - 1 / total) - fall
        slopes = np.column_stack([np.ones(len(total)), self.varies, in_lengths, in_power])
        return parameters[0] + self.varies @ steps - fall, slopes


@dataclass(frozen=True, eq=False, kw_only=True)
class SpectralPriors(Priors):
    """One kernel, whose `parameters` the engine estimates, and a plane."""

    grid: ProductGrid
    groups: tuple[int, ...]
    # None until they are estimated. The variances are then over the noise of a typical product.
    parameters: Floats | None = None
    # What averaging over them adds to each log variance.
    shifts: Floats | float = 0.0

    @cached_property
    def spectrum(self) -> Spectrum:
        """That of the grid's products."""
        return Spectrum.of(self.grid.margins, self.groups, self.grid.picks)

    @property
    def odds(self) -> dict[Key, float]:
        """The one kernel has all the weight."""
        return {(0,): 0.0}

    def curved(self, keys: list[Key]) -> Floats:
        """Return the kernel, with a largest variance of 1."""
        parameters = self.spectrum.hyperprior[0] if self.parameters is None else self.parameters
        logs = np.where(
            self.grid.constant, -np.inf, self.spectrum.log_variances(parameters)[0] + self.shifts
        )
        return np.diag(np.exp(logs - logs.max()))[None]

    def straight(self) -> Floats:
        """Return the covariance of a plane in the open indexes."""
        return np.diag(straight_products(self.grid).astype(float))


def straight_products(grid: ProductGrid) -> Flags:
    """Flag the products that are straight lines along one open index, if the term has a level."""
    is_open = np.array([margin.role == LINE and margin.period is None for margin in grid.margins])
    return grid.centres & (grid.picks.sum(axis=1) == 1) & (grid.picks @ is_open == 1)
