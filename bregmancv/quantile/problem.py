"""A problem whose predictors are quantiles, and how each one's loss is smoothed."""

from dataclasses import dataclass, replace
from typing import Self

from ..arrays import Floats, Ints
from ..families.quantile import Quantiles
from ..model.joint import JointProblem


@dataclass(frozen=True)
class SmoothedLoss:
    """One quantile's loss, in the symbols of `likelihood`."""

    # h, p and c.
    width: float
    level: float
    multiple: float
    # f and v.
    density: float
    variance: float
    # How many times its variance the quantile would have, were the loss not smoothed.
    gain: float
    # The degrees of freedom with which 1 / f^2 is known.
    dof: float


@dataclass(frozen=True, kw_only=True)
class QuantileProblem(JointProblem):
    """Weights multiply the loss, and their unit does not matter."""

    family: Quantiles
    # Both are found by the search: the spread of each row's noise, and each quantile's loss.
    spreads: Floats | None = None
    smoothed: tuple[SmoothedLoss, ...] = ()

    @property
    def is_linear(self) -> bool:
        """Whether it has only constants, and so is Koenker and Bassett's linear programme."""
        return not (self.terms or self.randoms)

    @property
    def noise_dof(self) -> float:
        """That of the least certain density."""
        return min(loss.dof for loss in self.smoothed)

    def take(self, rows: Ints) -> Self:
        """Return the same model on some of the rows."""
        spreads = None if self.spreads is None or not len(rows) else self.spreads[rows]
        return replace(super().take(rows), spreads=spreads)
