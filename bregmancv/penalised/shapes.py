"""Make a finished fit keep its curves' shapes.

The priors, the variances and any family parameter stay as the free fit chose them. The coefficients
move to the least of the same objective among those with ``A theta >= 0``. With H the penalised
information and g minus the gradient, each Newton step is ``H^-1 (g + A'm)``, where Lagrange's
multipliers m solve one problem of non-negative least squares.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from ..arrays import Floats
from ..model.constraints import constraint_rows, multipliers
from ..nodes.design import NodeDesign
from .newton import Iterate, Penalised, evaluate, minimise
from .solve import State, judged, tolerance

# The data plainly contradict a shape if its test has a p-value under this.
PLAINLY = 1e-3


def constraints_of(design: NodeDesign) -> tuple[Floats, list[tuple[int, int]]]:
    """Return A over a design's node values and constants, and each row's block and column."""
    terms, grids = [b.term for b in design.blocks], [b.grid for b in design.blocks]
    return constraint_rows(terms, grids, [grid.size for grid in grids], design.constants.stop)


@dataclass(frozen=True, eq=False)
class Constrained(Penalised):
    """Steps that end where every shape holds."""

    # A, in the coordinates x.
    rows: Floats = field(kw_only=True)
    # The gradient at the free fit, which Laplace's determinant balances there. It is taken to do
    # the same nearby, so that a fit which all but has its shapes hardly moves.
    balanced: Floats = field(kw_only=True)

    @cached_property
    def normals(self) -> Floats:
        """A, in coordinates where H is the identity."""
        return self.cholesky.forward(self.rows.T).T

    def slack(self, point: Floats) -> Floats:
        """Return ``A theta``."""
        return self.rows @ point[: self.coordinates.rank]

    def penalty(self, point: Floats) -> float:
        """Return what the objective adds to the loss."""
        return super().penalty(point) + float(self.balanced @ point)

    def gradient(self, point: Floats, score: Floats) -> Floats:
        """Return minus that of the objective."""
        return super().gradient(point, score) - self.balanced

    def pulls(self, point: Floats, gradient: Floats) -> Floats:
        """Return m."""
        return multipliers(self.normals, self.slack(point + self.solve(gradient)))

    def step(self, point: Floats, gradient: Floats) -> Floats:
        """Return the step to the least of the quadratic model, among curves of the right shapes."""
        pulled = gradient.copy()
        pulled[: self.coordinates.rank] += self.pulls(point, gradient) @ self.rows
        return self.solve(pulled)


def _constrained(state: State, matrix: Floats) -> tuple[Constrained, Floats]:
    """Return the constrained model, and the free fit's point in it."""
    state = state if state.iterate else state.minimised(np.inf)
    free, point = state.model, cast(Iterate, state.iterate).point
    model = Constrained(
        free.absorbed,
        free.priors,
        free.origin,
        rows=free.coordinates.project(matrix.T).T,
        balanced=free.gradient(point, state.at.score),
    )
    return model, point


def with_shapes(state: State) -> State:
    """Move a finished state to the best one whose curves have their shapes."""
    likelihood, matrix = state.likelihood, constraints_of(state.likelihood.design)[0]
    if (matrix @ state.at.coefficients[: matrix.shape[1]] >= 0).all():
        return state
    model, free = _constrained(state, matrix)
    now = evaluate(likelihood, model, free + model.step(free, np.zeros(len(free))))
    if likelihood.reach(state.at, now.at) > 1 or not np.isfinite(now.objective):
        # The quadratic model does not hold so far. Flat curves have every shape.
        flat = model.with_constants(np.zeros(len(free)), likelihood.start())
        now = min(now, evaluate(likelihood, model, flat), key=lambda one: one.objective)
    reached, now = minimise(likelihood, model, now, tolerance(likelihood))
    model = cast(Constrained, reached)
    pulls = model.pulls(now.point, model.gradient(now.point, now.at.score))
    binding = tuple(np.flatnonzero(pulls).tolist())
    return judged(replace(state, model=model, at=now.at, iterate=now, binding=binding), True)


def contradicted(free: State, edfs: Floats) -> list[int]:
    """List the curves of a free fit that are plainly not of their shape.

    The statistic is the squared distance from a curve to the nearest with that shape, in standard
    errors. It is at most that to a flat curve, which is about a chi-square on the curve's edf.
    """
    from scipy.special import chdtrc

    design, likelihood = free.likelihood.design, free.likelihood
    matrix, owners = constraints_of(design)
    slack = matrix @ free.at.coefficients[: matrix.shape[1]]
    if (slack >= 0).all():
        return []
    normals, found = _constrained(free, matrix)[0].normals, []
    scale = likelihood.dispersion(free.at)
    curves = [(n, c) for n, block in enumerate(design.blocks) for c in range(block.term.width)]
    for number, curve in enumerate(curves):
        own = np.array([owner == curve for owner in owners])
        move = multipliers(normals[own], slack[own]) @ normals[own]
        noise = scale * max(free.model.priors[number].inflation, 1.0)
        if chdtrc(edfs[number] + 1, move @ move / noise) < PLAINLY:
            found.append(number)
    return found
