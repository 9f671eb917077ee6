"""Draws of the errors in all coefficients, from the covariance that gives the bands.

A band is that of a t distribution, whose degrees of freedom may differ from row to row. So each
draw has one uniform number, which gives every row a draw of its own estimated scale.

Where curves must keep a shape, all rows share one scale, and each drawn curve is then moved to the
nearest that has its shape.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, root_of
from ..model.constraints import least_move
from ..model.covariance import Covariance, Wanted, predictor_rows
from ..model.estimates import Curves
from ..model.levels import level_rows
from ..model.problem import Problem
from ..model.terms import Term
from .bands import MANY
from .errors import Errors

# The scales are found at this many degrees of freedom, and interpolated between them.
DOF_POINTS = 17


@dataclass(frozen=True, eq=False)
class CoefficientDraws:
    """Each array has a column for each draw."""

    covariance: Covariance
    fixed: Floats
    effects: Floats
    chances: Floats
    # Whether the errors hold their scales already, and keep the curves' shapes.
    in_shape: bool = False

    @classmethod
    def of(
        cls, errors: Errors, wanted: Wanted, count: int, generator: np.random.Generator
    ) -> "CoefficientDraws":
        """Draw from a covariance that is good at the `wanted` points."""
        covariance = errors.covariance(wanted)
        chances, root = generator.uniform(1e-12, 1 - 1e-12, count), root_of(covariance.matrix)
        fixed, scales = root @ generator.standard_normal((root.shape[1], count)), np.ones(count)
        shaped = [n for n, term in enumerate(errors.problem.terms) if term.kind.shape]
        if shaped:
            least = min(np.median(covariance.dof[number]) for number in shaped)
            dof = least if errors.by_satterthwaite else errors.dof
            scales = _scales(chances, np.array([dof]))[0]
            fixed *= scales
        effects = np.zeros((0, count))
        if (random := covariance.random) is not None:
            own = random.inverse.draws(generator.standard_normal((len(random.loading), count)))
            effects = np.sqrt(random.scale) * own * scales - random.loading @ fixed
        for number in shaped:
            at = slice(*covariance.starts[number : number + 2])
            fixed[at] = _in_shape(
                errors.problem.terms[number], errors.fit.estimates.curves[number], fixed[at]
            )
        return cls(covariance, fixed, effects, chances, bool(shaped))

    def scales(self, dof: Floats) -> Floats:
        """Return the (rows, draws) true scale over the estimated one, at each row's `dof`."""
        return _scales(self.chances, dof)

    def errors(self, new: Problem, number: int) -> Floats:
        """Return the (rows, draws) normal errors of one linear predictor."""
        rows = predictor_rows(self.covariance.grids, new, slice(0, new.count), {number: np.ones(1)})
        errors = rows.matrix() @ self.fixed
        if own := new.predictors[number].randoms:
            first = sum(term.levels for term in new.randoms[: own[0]])
            design = level_rows([new.randoms[n] for n in own]).matrix()
            errors += design @ self.effects[first : first + design.shape[1]]
        return errors


def _scales(chances: Floats, dof: Floats) -> Floats:
    from scipy.special import chdtri

    inverse = 1 / np.minimum(dof, MANY)
    points = np.linspace(inverse.min(), inverse.max(), DOF_POINTS if np.ptp(inverse) else 1)
    logs = -np.log(chdtri(1 / points[:, None], chances) * points[:, None]) / 2
    places = np.interp(inverse, points, np.arange(len(points)))
    below = places.astype(np.intp)
    above, share = np.minimum(below + 1, len(points) - 1), (places - below)[:, None]
    return np.exp((1 - share) * logs[below] + share * logs[above])


def _in_shape(term: Term, curves: Curves, errors: Floats) -> Floats:
    """Change a term's (entries, draws) errors until the curves that they give have their shape."""
    grid, mix = curves.grid, term.block.basis.to_raw()
    matrix, estimates = term.kind.constraints(grid), mix @ curves.taylor[:, 0].T
    raw = np.einsum("ab,bkd->adk", mix, errors.reshape(term.width, grid.extended_size, -1))
    raw = raw[..., : grid.size]
    for estimate, drawn in zip(estimates, raw, strict=True):
        drawn += [least_move(matrix, estimate + one) for one in drawn]
    # The lines that go on beyond the ends follow from the node values.
    taylor = np.stack(term.kind.taylor(grid, np.eye(grid.size)), axis=1)
    extension = replace(curves, taylor=taylor).extended(0)
    return np.einsum("ab,bdk->akd", np.linalg.inv(mix), raw @ extension.T).reshape(errors.shape)
