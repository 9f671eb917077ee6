"""Draws of the errors in all coefficients, from the covariance that gives the bands.

A band is that of a t distribution, whose degrees of freedom may differ from row to row. So each
draw has one uniform number, which gives every row a draw of its own estimated scale.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, root_of
from ..model.covariance import Covariance, predictor_rows
from ..model.levels import level_rows
from ..model.problem import Problem
from .bands import MANY

# The scales are found at this many degrees of freedom, and interpolated between them.
DOF_POINTS = 17


@dataclass(frozen=True, eq=False)
class CoefficientDraws:
    """Each array has a column for each draw."""

    covariance: Covariance
    fixed: Floats
    effects: Floats
    chances: Floats

    @classmethod
    def of(
        cls, covariance: Covariance, count: int, generator: np.random.Generator
    ) -> "CoefficientDraws":
        """Draw from a covariance."""
        chances, root = generator.uniform(1e-12, 1 - 1e-12, count), root_of(covariance.matrix)
        fixed, effects = (
            root @ generator.standard_normal((root.shape[1], count)),
            np.zeros((0, count)),
        )
        if (random := covariance.random) is not None:
            own = random.inverse.draws(generator.standard_normal((len(random.loading), count)))
            effects = np.sqrt(random.scale) * own - random.loading @ fixed
        return cls(covariance, fixed, effects, chances)

    def scales(self, dof: Floats) -> Floats:
        """Return the (rows, draws) true scale over the estimated one, at each row's `dof`."""
        from scipy.special import chdtri

        inverse = 1 / np.minimum(dof, MANY)
        points = np.linspace(inverse.min(), inverse.max(), DOF_POINTS if np.ptp(inverse) else 1)
        logs = -np.log(chdtri(1 / points[:, None], self.chances) * points[:, None]) / 2
        places = np.interp(inverse, points, np.arange(len(points)))
        below = places.astype(np.intp)
        above, share = np.minimum(below + 1, len(points) - 1), (places - below)[:, None]
        return np.exp((1 - share) * logs[below] + share * logs[above])

    def errors(self, new: Problem, number: int) -> Floats:
        """Return the (rows, draws) normal errors of one linear predictor."""
        rows = predictor_rows(self.covariance.grids, new, slice(0, new.count), {number: np.ones(1)})
        errors = rows.matrix() @ self.fixed
        if own := new.predictors[number].randoms:
            first = sum(term.levels for term in new.randoms[: own[0]])
            design = level_rows([new.randoms[n] for n in own]).matrix()
            errors += design @ self.effects[first : first + design.shape[1]]
        return errors
