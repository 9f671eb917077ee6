"""Move a finished fit to the nearest one whose curves have their shapes: ``A theta >= 0``.

Nearness is in the loss itself. With l the loss, and theta0 the free fit, the coefficients minimise

    l(theta) - l'(theta0) (theta - theta0)  +  (theta - theta0)' P (theta - theta0) / 2.

P is the precision of the other terms' priors, so those respond as usual. For a curve with a shape
it is all but zero. Under its own smooth prior a curve could not lose a ripple without being bent
elsewhere, as beside a sharp corner. This way, no true curve of the right shape is further from the
result than from the free fit (Mammen, Marron, Turlach and Wand, 2001).

With H the information plus P, and g minus the gradient, each Newton step is ``H^-1 (g + A'm)``,
where Lagrange's multipliers m solve one problem of non-negative least squares. The variances and
any family parameter stay as the free fit has them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from ..arrays import Floats, Ints
from ..model.constraints import least_move, multipliers
from ..model.estimates import Prior
from ..nodes.absorbed import Absorbed
from ..nodes.blocks import NodeBlock
from ..nodes.design import NodeDesign
from .newton import Iterate, Penalised, curve_places, evaluate, minimise
from .solve import State, judged, tolerance

# The data plainly contradict a shape if its test has a p-value under this.
PLAINLY = 1e-3
# P is that of a random walk, which only bridges gaps in the rows: even in its roughest direction,
# the rows hold about this many times its information.
LOOSE = 10.0


def constraints_of(design: NodeDesign) -> tuple[Floats, Ints]:
    """Return A over a design's node values and constants, and the number of each row's curve."""
    size = design.constants.stop
    blocks, owners, first = [np.zeros((0, size))], [np.zeros(0, dtype=np.intp)], 0
    for block, at in zip(design.blocks, design.places, strict=False):
        term = block.term
        if len(own := term.kind.constraints(block.grid)):
            # A shape is that of a curve as it is reported, and not as it is whitened.
            rows = np.kron(term.block.basis.to_raw(), own)
            blocks.append(np.pad(rows, [(0, 0), (at.start, size - at.stop)]))
            owners.append(first + np.arange(term.width).repeat(len(own)))
        first += term.width
    return np.vstack(blocks), np.concatenate(owners)


def loosened(absorbed: Absorbed, priors: Sequence[Prior]) -> list[Prior]:
    """Put a loose random walk in place of the prior of each curve that has a shape."""
    design, found = absorbed.design, list(priors)
    for number, ((block, column), at) in enumerate(
        zip(_curves(design), curve_places(design), strict=True)
    ):
        if block.term.kind.shape:
            size = block.grid.size
            walk = block.centred(np.tri(size, size - 1, -1), slice(column, column + 1))
            information = np.vdot(walk, absorbed.whole.dense[at, at] @ walk)
            found[number] = Prior(walk * size * np.sqrt(LOOSE / (information + 1e-300)))
    return found


def _steps(values: Floats, walk: Prior) -> Floats:
    """Return the coordinates in which a random walk has these centred values."""
    return np.diff(values) / np.diff(cast(Floats, walk.factor)[:2, 0])


def _curves(design: NodeDesign) -> list[tuple[NodeBlock, int]]:
    return [(block, column) for block in design.blocks for column in range(block.term.width)]


@dataclass(frozen=True, eq=False)
class Constrained(Penalised):
    """Steps that end where every shape holds."""

    # A, in the coordinates x.
    rows: Floats = field(kw_only=True)
    # Minus the gradient of the penalised loss at the free fit. Taking it off makes that the least.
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
    free, old = state.model, cast(Iterate, state.iterate).point
    loose = replace(free, priors=loosened(free.absorbed, free.priors))
    pieces = []
    for was, now, at in zip(
        free.coordinates.components,
        loose.coordinates.components,
        free.coordinates.places,
        strict=True,
    ):
        if now.prior is None or now.prior is was.prior:
            pieces.append(old[at])
        else:
            pieces.append(_steps(state.at.coefficients[now.places], now.prior))
    point = np.concatenate([*pieces, old[free.coordinates.rank :]])
    model = Constrained(
        loose.absorbed,
        loose.priors,
        loose.origin,
        rows=loose.coordinates.project(matrix.T).T,
        balanced=loose.gradient(point, state.at.score),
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
    converged = judged(replace(state, iterate=now), True).converged
    # In H's metric, close knots leave violations that are far above rounding.
    coefficients, size = now.at.coefficients.copy(), matrix.shape[1]
    coefficients[:size] += least_move(matrix, coefficients[:size])
    at = replace(now.at, coefficients=coefficients)
    return replace(state, at=at, iterate=None, converged=converged, binding=binding)


def contradicted(free: State, shaped: State, edfs: Floats) -> list[int]:
    """List the curves of a free fit that are plainly not of their shape.

    The statistic is twice the rise in the loss, and in the other terms' penalties, when one curve
    is given its shape. If that shape is true, it is at most about a chi-square on the curve's edf.
    """
    from scipy.special import chdtrc

    if not shaped.binding:
        return []
    design, before, found = free.likelihood.design, free.at, []
    (matrix, owners), places = constraints_of(design), curve_places(design)
    model, point = _constrained(free, matrix)
    # Beside separated rows, the loss rises far more than its quadratic model says.
    step = shaped.at.coefficients - before.coefficients
    rise = 2 * (shaped.at.loss - before.loss + before.score @ step)
    forecast = step @ free.model.absorbed.whole.times(step) + free.likelihood.scale(before)
    for number in np.unique(owners).tolist():
        alone = replace(model, rows=model.rows[owners == number])
        at, still = places[number], np.zeros(len(point))
        change = model.coefficients(alone.step(point, still))[at]
        pulled, walk = (
            alone.pulls(point, still) @ alone.normals,
            _steps(change, model.priors[number]),
        )
        squares = (pulled @ pulled - walk @ walk) * max(rise / forecast, 1.0)
        squares -= 2 * before.score[at] @ change
        squares -= _unresolved(shaped, _curves(design)[number][0], at)
        noise = free.likelihood.dispersion(before) * max(free.model.priors[number].inflation, 1.0)
        if chdtrc(edfs[number] + 1, max(squares, 0.0) / noise) < PLAINLY:
            found.append(number)
    return found


def _unresolved(state: State, block: NodeBlock, at: slice) -> float:
    """Return about what a spline adds to the squares by rounding off its own steps and corners."""
    nodes, values = block.grid.nodes[0], state.at.coefficients[at]
    shares = (nodes[1:-1] - nodes[:-2]) / (nodes[2:] - nodes[:-2])
    bends = values[1:-1] - values[:-2] - shares * (values[2:] - values[:-2])
    return float(bends**2 @ state.model.absorbed.whole.dense[at, at].diagonal()[1:-1])
