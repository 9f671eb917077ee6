"""Newton's method on the penalised loss, with the priors held.

The objective is ``loss(T x, u) + (x'Px + u'Qu) / 2``, over the coordinates x of the curves and
constants and the random effects u. No step is taken that raises it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..arrays import Floats
from ..model.estimates import Prior
from ..nodes.absorbed import Absorbed
from ..nodes.design import NodeDesign
from .likelihood import Expansion, Likelihood
from .system import Cholesky, Component, Coordinates, factorise

ITERATIONS, HALVINGS = 100, 40
# On a scale with no units. A mean that overshoots by more costs little, and is slow to come back.
LONGEST_STEP = 5.0
# The change in the information that calls for summing it again.
STALE = 0.1
# The relative error of a loss that is summed over many rows.
ROUNDING = 1e-13


def curve_places(design: NodeDesign) -> list[slice]:
    """List where each curve's node values lie: term after term, and column after column."""
    return [
        slice(start, start + block.grid.size)
        for block, at in zip(design.blocks, design.places, strict=False)
        for start in range(at.start, at.stop, block.grid.size)
    ]


@dataclass(frozen=True, eq=False)
class Penalised:
    """The priors of a model, and an information by which to step."""

    absorbed: Absorbed
    # One for each curve.
    priors: Sequence[Prior]
    # Where the information was summed.
    origin: Expansion | None = None

    @cached_property
    def components(self) -> list[Component]:
        """Each curve, and then the constants."""
        design = self.absorbed.design
        return [*map(Component, curve_places(design), self.priors), Component(design.constants)]

    @cached_property
    def coordinates(self) -> Coordinates:
        """Those of the curves and the constants."""
        return Coordinates(self.components, len(self.absorbed.whole.dense))

    @cached_property
    def cholesky(self) -> Cholesky:
        """The factor of the penalised information, with the random effects integrated out."""
        return factorise(self.absorbed.gram, self.coordinates)

    @property
    def operator(self) -> Floats:
        """``T (T'GT + P)^-1 T'``."""
        half = self.cholesky.forward(self.coordinates.project(np.eye(self.coordinates.size)))
        return half.T @ half

    def coefficients(self, point: Floats) -> Floats:
        """Return ``(T x, u)`` for the point ``(x, u)``."""
        rank = self.coordinates.rank
        return np.concatenate([self.coordinates.coefficients(point[:rank]), point[rank:]])

    def project(self, sums: Floats) -> Floats:
        """Carry a score from the coefficients to the point."""
        return np.concatenate([self.coordinates.project(sums), sums[self.coordinates.size :]])

    def penalise(self, point: Floats) -> Floats:
        """Return ``(P x, Q u)``."""
        x, effects = point[: self.coordinates.rank], point[self.coordinates.rank :]
        shrunk = self.absorbed.inverse.penalise(effects) if len(effects) else effects
        return np.concatenate([self.coordinates.penalise(x), shrunk])

    def solve(self, gradient: Floats) -> Floats:
        """Multiply by the inverse of the whole penalised information."""
        coordinates, absorbed = self.coordinates, self.absorbed
        own, of_effects = gradient[: coordinates.rank], gradient[coordinates.rank :]
        if not len(of_effects):
            return self.cholesky.solve(own)
        x = self.cholesky.solve(own - coordinates.project(absorbed.loading.T @ of_effects))
        followed = absorbed.loading @ coordinates.coefficients(x)
        return np.concatenate([x, absorbed.inverse.solve(of_effects) - followed])

    def penalty(self, point: Floats) -> float:
        """Return what the objective adds to the loss."""
        return float(point @ self.penalise(point)) / 2

    def gradient(self, point: Floats, score: Floats) -> Floats:
        """Return minus that of the objective."""
        return self.project(score) - self.penalise(point)

    def step(self, point: Floats, gradient: Floats) -> Floats:
        """Return the step to the least of the objective's quadratic model."""
        return self.solve(gradient)

    def with_constants(self, point: Floats, constants: Floats) -> Floats:
        """Add to the constants of a point."""
        point = point.copy()
        point[self.coordinates.places[-1]] += constants
        return point

    def updated(self, likelihood: Likelihood, at: Expansion, stale: float = STALE) -> Self:
        """Sum the information again, if it has moved by more than `stale`."""
        if self.origin is not None and likelihood.drift(self.origin, at) <= stale:
            return self
        absorbed = replace(self.absorbed, whole=likelihood.information(at))
        return replace(self, absorbed=absorbed, origin=at)


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point, the likelihood there, and the objective."""

    point: Floats
    at: Expansion
    objective: float
    # The length in standard errors of the step that Newton's method would take next.
    remaining: float = np.inf
    # How far the last step moved any row.
    reach: float = np.inf


def evaluate(likelihood: Likelihood, model: Penalised, point: Floats) -> Iterate:
    """Make one pass over the rows."""
    at = likelihood.expand(model.coefficients(point))
    objective = at.loss + model.penalty(point)
    return Iterate(point, at, objective if np.isfinite(objective) else np.inf)


def without_constants(design: NodeDesign, coefficients: Floats) -> Floats:
    """Set the constants to zero. They have no prior, and a large one would cost digits."""
    shape = coefficients.copy()
    shape[design.constants] = 0.0
    return shape


def restart(likelihood: Likelihood, model: Penalised, last: Expansion) -> Iterate:
    """Find a point under new priors, near the `last` fit and no worse than the constants alone.

    That is the maximum of the quadratic model, if the likelihood bears it out. If not, it is the
    best of that, the last fit smoothed by the new priors, and the constants alone.
    """
    design, gram = likelihood.design, model.absorbed.whole
    held = gram.times(without_constants(design, last.coefficients))

    def smoothed(sums: Floats) -> Iterate:
        point = model.solve(model.project(sums))
        point = model.with_constants(point, last.coefficients[design.constants])
        found = evaluate(likelihood, model, point)
        return replace(found, reach=likelihood.reach(last, found.at))

    best = smoothed(held + last.score)
    step = best.at.coefficients - last.coefficients
    curved = float(step @ gram.times(step))
    forecast = last.loss - float(step @ last.score) + curved / 2
    if best.at.loss <= forecast + curved / 4 + likelihood.scale(last) and best.reach < LONGEST_STEP:
        return best
    null = model.with_constants(np.zeros(len(best.point)), likelihood.start())
    # These take no step toward the maximum, so how little they move shows nothing.
    tried = [replace(smoothed(held), reach=np.inf), evaluate(likelihood, model, null)]
    return min(tried + [best] * (best.reach < LONGEST_STEP), key=lambda one: one.objective)


def descend(
    likelihood: Likelihood, model: Penalised, now: Iterate
) -> Iterator[tuple[Penalised, Iterate]]:
    """Yield the start and each further iterate, until no step lowers the objective."""
    before = np.inf
    while True:
        model = model.updated(likelihood, now.at)
        gradient = model.gradient(now.point, now.at.score)
        step, scale = model.step(now.point, gradient), likelihood.scale(now.at)
        gain = max(float(gradient @ step), 0.0)
        yield model, replace(now, remaining=float(np.sqrt(gain / scale)))
        found = _line_search(likelihood, model, now, step, gain)
        lost_in_rounding = gain < ROUNDING * _size(likelihood, now) and gain > before / 2
        if found is None or lost_in_rounding:
            return
        if gain > before / 10:
            # Slow progress may come from an information that is only a little out of date.
            model = model.updated(likelihood, found.at, STALE / 100)
        now, before = found, gain


def _size(likelihood: Likelihood, now: Iterate) -> float:
    """Return the size of the numbers that add up to the objective."""
    return abs(now.objective) + likelihood.traits.count * likelihood.scale(now.at)


def _line_search(
    likelihood: Likelihood, model: Penalised, now: Iterate, step: Floats, gain: float
) -> Iterate | None:
    """Shorten a step until it lowers the objective by a tenth of what its slope promises."""
    share, slack = 1.0, ROUNDING * _size(likelihood, now)
    for _ in range(HALVINGS):
        trial = evaluate(likelihood, model, now.point + share * step)
        reach = likelihood.reach(now.at, trial.at)
        fall = now.objective - trial.objective
        if reach <= LONGEST_STEP and fall >= 0.1 * share * gain - slack:
            return replace(trial, reach=reach)
        if reach <= LONGEST_STEP and share * gain < slack and np.isfinite(fall):
            # A shorter step could pass only by an accident of rounding.
            return None
        share *= min(0.5, LONGEST_STEP / reach) if reach > 0 else 0.5
    return None


def minimise(
    likelihood: Likelihood, model: Penalised, now: Iterate, tol: float, reach: float = np.inf
) -> tuple[Penalised, Iterate]:
    """Descend until the next step is under `tol`, and the last moved no row more than `reach`."""
    limit = likelihood.problem.settings.max_iter or ITERATIONS
    for number, found in enumerate(descend(likelihood, model, now)):
        if (found[1].remaining <= tol and found[1].reach <= reach) or number >= limit:
            break
    return found
