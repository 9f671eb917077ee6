"""What a fit means, whichever engine made it. A saved file holds these, and no engine's records."""

from dataclasses import dataclass, replace
from math import comb
from typing import ClassVar

import numpy as np

from ..arrays import Floats
from ..kernels.grid import Grid


@dataclass(frozen=True)
class Smoothing:
    """A local polynomial. `size` is a bandwidth, or a fraction of the rows if `nearest`."""

    size: float
    degree: int
    nearest: bool = False
    # On a surface, the second index's bandwidth over the first's.
    aspect: float = 1.0


@dataclass(frozen=True)
class Blend:
    """A weighted average of local polynomials. The classic preset's has one."""

    smoothings: tuple[Smoothing, ...]
    # One row for each smoothing, with one weight for all nodes or a weight for each.
    weights: Floats
    # As (smoothings, nodes), once thin windows are widened. None leaves them to the data.
    widths: Floats | None = None
    # The covariance of the candidates' curves, over the dispersion, if data chose the weights.
    spread: Floats | None = None
    # In rows, at each node, as an old file had them. None leaves them to the data.
    ridges: Floats | None = None
    # Whether the trend is fitted by least squares, as it must be if random effects can hold it.
    exact_trend: bool = False
    inflation: ClassVar[float] = 1.0

    @classmethod
    def of(cls, smoothing: Smoothing) -> "Blend":
        """Take one local polynomial alone."""
        return cls((smoothing,), np.ones((1, 1)))

    @property
    def degree(self) -> int:
        """The highest derivative that the smoother gives."""
        return max(smoothing.degree for smoothing in self.smoothings)


@dataclass(frozen=True)
class Prior:
    """A smoother that shrinks: the posterior mean under a Gaussian prior on the node values."""

    # The prior covariance is the dispersion times ``factor @ factor.T``. A curve with hundreds of
    # degrees of freedom has no factor, but the lower `bands` of its prior precision.
    factor: Floats | None
    # The covariance of the averaged candidates' fits with the other terms held, over the
    # dispersion, in the coefficients of the factor's columns.
    spread: Floats | None = None
    # The weights of the constant, of the straight line, and of all curved candidates.
    shares: tuple[float, float, float] = (0.0, 0.0, 1.0)
    # How many times the dispersion the noise was taken to be, as it is with dependent rows.
    inflation: float = 1.0
    bands: Floats | None = None

    @property
    def degree(self) -> int:
        """The highest derivative that the smoother gives."""
        return 3

    def times(self, multiple: float) -> "Prior":
        """Multiply the prior covariance, and keep the spread of the node values."""
        return replace(
            self,
            factor=None if self.factor is None else self.factor * multiple**0.5,
            spread=None if self.spread is None else self.spread / multiple,
            bands=None if self.bands is None else self.bands / multiple,
        )

    def with_weights_held(self) -> "Prior":
        """Return the same prior, as if the data had no say in the weights of its candidates."""
        return replace(self, spread=None if self.spread is None else 0 * self.spread)


# One term's smoother: one for all of its columns together, or one for each column.
Plan = tuple[Blend | Prior, ...]


@dataclass(frozen=True)
class Curves:
    """One term's whitened curves or surfaces, as (nodes, powers, columns) Taylor coefficients."""

    grid: Grid
    taylor: Floats
    # The degree of the polynomial that goes on beyond the ends.
    carried: int
    # The same curves on other nodes, if an old file held them so. Then these are what is read.
    read_from: "Curves | None" = None

    def extended(self, deriv: int) -> Floats:
        """Return one Taylor coefficient in the grid's entries, as (entries, columns)."""
        if not self.grid.is_open:
            return self.taylor[:, deriv]
        beyond = np.zeros((2, 3, self.taylor.shape[2]))
        for power in range(deriv + 1, min(self.carried, deriv + 3) + 1):
            beyond[:, power - deriv - 1] = comb(power, deriv) * self.taylor[[0, -1], power]
        return np.vstack([self.taylor[:, deriv], *beyond])

    def at(self, points: tuple[Floats, ...], deriv: int = 0) -> Floats:
        """Return one Taylor coefficient at any points, as (columns, points)."""
        curves = self.read_from or self
        grid = replace(curves.grid, straight=False) if curves.grid.straight else curves.grid
        return grid.read_power(curves.extended, points, deriv)


@dataclass(frozen=True)
class Estimates:
    """A fitted model, in the whitened coordinates of its problem."""

    plans: tuple[Plan, ...]
    curves: tuple[Curves, ...]
    constants: Floats
    converged: bool
    # For each random term: the effect of each level, and the dispersion over its variance.
    effects: tuple[Floats, ...] = ()
    penalties: tuple[float, ...] = ()
    # Among the random terms, unless they are all independent.
    correlations: Floats | None = None
    # Whether an earlier release took the effects at their joint mode. Its errors go with that.
    at_mode: bool = False
    # The numbers of the shapes' constraints that hold the estimates back.
    binding: tuple[int, ...] = ()

    @property
    def level_covariance(self) -> Floats:
        """The covariance of one level's effects among the random terms, over the dispersion."""
        spreads = np.array(self.penalties) ** -0.5
        correlations = np.eye(len(spreads)) if self.correlations is None else self.correlations
        return correlations * spreads * spreads[:, None]
