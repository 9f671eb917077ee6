"""The information that is left once the random effects are integrated out: a Schur complement."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..model.levels import LevelInverse, level_precision
from .design import Gram, NodeDesign


@dataclass(frozen=True, eq=False)
class Absorbed:
    """A Gram matrix with the random effects integrated out: ``G - G_u'(G_uu + Q)^-1 G_u``."""

    design: NodeDesign
    whole: Gram
    # For each random term, the dispersion over its variance; and the terms' correlations.
    penalties: tuple[float, ...]
    correlations: Floats | None = None

    @cached_property
    def inverse(self) -> LevelInverse:
        """The inverse of the effects' information."""
        sizes = tuple(part.size for part in self.design.random)
        return LevelInverse(
            self.whole.levels, level_precision(self.penalties, self.correlations), sizes
        )

    @cached_property
    def loading(self) -> Floats:
        """How far each effect retreats when each other coefficient rises."""
        return self.inverse.solve(self.whole.mixed) if self.penalties else self.whole.mixed

    @cached_property
    def gram(self) -> Floats:
        """What is left of the other coefficients' information."""
        dense = self.whole.dense
        return dense - self.whole.mixed.T @ self.loading if self.penalties else dense

    def reduce(self, sums: Floats) -> Floats:
        """Return what is left of the other coefficients' sums."""
        fixed, effects = np.split(sums, [len(self.gram)])
        return fixed - effects @ self.loading

    def complete(self, fixed: Floats, sums: Floats) -> Floats:
        """Append the effects that go with the other coefficients."""
        if not self.penalties:
            return fixed
        effects = self.inverse.solve(sums[len(fixed) :]) - self.loading @ fixed
        return np.concatenate([fixed, effects])
