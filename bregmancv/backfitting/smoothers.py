"""Smoother blocks: node values that are smoothed together, and the matrix that smooths them.

Block ``j`` takes the summed scores that the other terms leave to its node values, by
``theta_j = S_j (b_j - sum over k != j of G_jk theta_k)``.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import groupby, product
from math import factorial
from operator import matmul

import numpy as np

from ..arrays import Flags, Floats
from ..model.estimates import Blend, Plan, Prior
from ..nodes.blocks import NodeBlock
from ..nodes.design import NodeDesign
from .polynomials import Polynomials, fit_polynomials
from .windows import Geometry, geometry_of, usable_mass

Nodes = list[int] | slice

# An unstable window is widened by this factor, at most so many times.
STEADYING, MOST_STEADYING = 1.15, 16


@dataclass(frozen=True, eq=False)
class Component:
    """The columns of a term that share a smoother, with their diagonal block of the Gram matrix."""

    # The term's place in the model.
    number: int
    block: NodeBlock
    columns: slice
    # Where the node values lie among all coefficients.
    places: slice
    gram: Floats
    # The information in one row or event.
    unit: float
    # The dispersion, if the linear predictor has no units.
    scale: float | None
    # The number of smooth terms in the model.
    terms: int
    # Whether its smoothers get a `trend_correction`.
    exact_trend: bool

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self.columns.stop - self.columns.start)

    @property
    def place_in_plan(self) -> int:
        """Which of its term's smoothers this has."""
        return int(self.columns.start // self.width)

    def polynomials(self, degree: int) -> Floats:
        """Return the node values of the centred polynomials, orthonormal over the rows."""
        grid = self.block.grid
        axes = [
            (points - points.mean()) / np.ptp(points)
            for points, period in zip(grid.points, grid.periods, strict=True)
            if period is None
        ]
        every = product(range(degree + 1), repeat=len(axes))
        exponents = [powers for powers in every if 0 < sum(powers) <= degree]
        if not exponents:
            return np.zeros((len(self.gram), 0))
        monomials = np.prod(np.transpose(axes)[:, None] ** np.array(exponents), axis=2)
        return self._orthonormal(monomials)

    def _orthonormal(self, functions: Floats) -> Floats:
        centred = self.block.centred(np.kron(np.eye(self.width), functions), self.columns)
        sizes, directions = np.linalg.eigh(centred.T @ self.gram @ centred)
        seen = sizes > 1e-10 * np.trace(self.gram)
        return centred @ directions[:, seen] / np.sqrt(sizes[seen])

    @cached_property
    def trends(self) -> Floats:
        """``P``: a line along each index, or a cycle's first harmonic, like `polynomials`."""
        grid, functions = self.block.grid, []
        for points, period in zip(grid.points, grid.periods, strict=True):
            if period is None:
                functions.append((points - points.mean()) / np.ptp(points))
            else:
                functions += [wave(2 * np.pi * points / period) for wave in (np.sin, np.cos)]
        return self._orthonormal(np.transpose(functions))

    def trend_correction(self, operators: Floats) -> Floats:
        """Return ``P P'(I - G S)``, which added to ``S`` leaves no trend in the residuals.

        A local line leaves a little. Random effects that can hold the trend would take that up
        and hand it back, over and over. This is Buja, Hastie and Tibshirani's modified backfitting.
        """
        return self.trends @ (self.trends.T - self.trends.T @ self.gram @ operators)

    def widened(self, geometry: Geometry, asked: Floats) -> Floats:
        """Return (sets, nodes) widths, raised wherever a window would be too thin or unstable."""
        mass = usable_mass(self.block, self.gram, self.columns, self.scale, self.terms)
        widths = np.maximum(asked, geometry.least(asked.min(axis=0), mass))
        # Along a curve, nodes are graded so that no rim can pass close by a cluster unseen.
        suspects = np.arange(widths.shape[1] if len(self.block.grid.nodes) > 1 else 0)
        for _ in range(MOST_STEADYING):
            if not len(suspects):
                break
            own = widths[:, suspects]
            fits = fit_polynomials(geometry, self.gram, own, self.unit, self.scale, None, suspects)
            unstable = fits.unstable(self.gram)
            widths[:, suspects] = np.where(unstable, STEADYING * own, own)
            suspects = suspects[unstable.any(axis=0)]
        return widths


@dataclass(frozen=True, eq=False)
class SmootherBlock:
    """A component's smoother. `operator` is ``S``, which gives centred node values."""

    component: Component
    # What a fit keeps, and builds this from again.
    spec: Blend | Prior
    operator: Floats
    # The local polynomials that are averaged, with their (sets, nodes) weights.
    parts: tuple[tuple[Polynomials, Floats], ...] = ()
    # The part of `operator` that is a `Component.trend_correction`, if any.
    trend: Floats | None = None

    @property
    def spread(self) -> Floats | None:
        """The covariance of the averaged candidates' node values, over the dispersion."""
        return self.spec.spread

    @property
    def carried(self) -> int:
        """The degree of the polynomial that goes on beyond a curve's ends."""
        return self.spec.degree

    def taylor(self, power: int, centres: Nodes = slice(None)) -> Floats:
        """Return the matrix that takes summed scores to one Taylor coefficient at some nodes."""
        grid, width = self.component.block.grid, self.component.width
        local = _averaged(self.parts, width, power, centres)
        if self.trend is None or not power:
            return local
        derivative = reduce(matmul, [grid.slopes] * power)[centres] / factorial(power)
        return local + np.vstack([derivative @ column for column in np.split(self.trend, width)])

    def ridge_variance(self, power: int) -> Floats:
        """Return the (nodes, columns, columns) variance of what a ridge stands in for."""
        width = self.component.width
        total = np.zeros((self.component.block.grid.size, width, width))
        for part, weights in self.parts:
            total += np.einsum("sn,nsij->nij", weights, part.ridge_variance(power))
        return total

    @property
    def scant(self) -> Flags:
        """The nodes at which a ridge acts."""
        return np.any([part.scant.any(axis=1) for part, _ in self.parts], axis=0)


class _SavedPrior(SmootherBlock):
    """A posterior mean. Only files of format 2 hold one beside local polynomials."""

    carried = 1

    @classmethod
    def of(cls, component: Component, prior: Prior) -> "_SavedPrior":
        factor = prior.factor
        assert factor is not None
        precision = np.eye(factor.shape[1]) + factor.T @ component.gram @ factor
        return cls(component, prior, factor @ np.linalg.solve(precision, factor.T))

    @property
    def spread(self) -> Floats | None:
        prior = self.spec
        assert isinstance(prior, Prior) and prior.factor is not None
        return None if prior.spread is None else prior.factor @ prior.spread @ prior.factor.T

    def taylor(self, power: int, centres: Nodes = slice(None)) -> Floats:
        derivative = self.operator
        for _ in range(power):
            derivative = self.component.block.grid.slopes @ derivative
        return derivative[centres] / factorial(power)


def _averaged(
    parts: tuple[tuple[Polynomials, Floats], ...], width: int, power: int, centres: Nodes
) -> Floats:
    total = np.zeros(1)
    for part, weights in parts:
        by_row = np.tile(weights[:, centres], width)
        total = total + np.einsum("sr,src->rc", by_row, part.operators(power, centres))
    return total


def components(
    design: NodeDesign, plans: tuple[Plan, ...], gram: Floats, scale: float
) -> list[Component]:
    """List a component for each smoother of the plans."""
    problem, found = design.problem, []
    unit = problem.units.information
    dispersion = scale if problem.glm.link.unitless else None
    for number, (block, plan) in enumerate(zip(design.blocks, plans, strict=True)):
        width, size = block.term.width // len(plan), block.grid.size
        for column, spec in zip(range(0, block.term.width, width), plan, strict=True):
            start = design.places[number].start + column * size
            places, columns = slice(start, start + width * size), slice(column, column + width)
            own, exact = gram[places, places], isinstance(spec, Blend) and spec.exact_trend
            found.append(
                Component(number, block, columns, places, own, unit, dispersion, len(plans), exact)
            )
    return found


def make_smoother(component: Component, blend: Blend | Prior, widen: bool) -> SmootherBlock:
    """Build a smoother's matrix. Unless asked to `widen` thin windows, a blend keeps its own."""
    if isinstance(blend, Prior):
        return _SavedPrior.of(component, blend)
    block, smoothings = component.block, blend.smoothings
    weights = np.broadcast_to(blend.weights, (len(smoothings), block.grid.size))
    parts, widths = [], np.empty(weights.shape)
    # Polynomials that differ only in their bandwidth are solved together.
    kinds = [(smoothing.degree, smoothing.aspect) for smoothing in smoothings]
    for kind in sorted(set(kinds)):
        chosen = [number for number, own in enumerate(kinds) if own == kind]
        geometry = geometry_of(block, *kind)
        if blend.widths is None:
            asked = np.array([geometry.asked(smoothings[number]) for number in chosen])
        else:
            asked = blend.widths[chosen]
        if widen:
            asked = component.widened(geometry, asked)
        widths[chosen] = asked
        fitted = fit_polynomials(
            geometry, component.gram, asked, component.unit, component.scale, blend.ridges
        )
        parts.append((fitted, weights[chosen]))
    operator = _averaged(tuple(parts), component.width, 0, slice(None))
    operator, trend = block.centred(operator, component.columns), None
    if component.exact_trend:
        trend = component.trend_correction(operator)
        operator = operator + trend
    return SmootherBlock(component, replace(blend, widths=widths), operator, tuple(parts), trend)


def make_smoothers(
    design: NodeDesign, plans: tuple[Plan, ...], gram: Floats, scale: float, widen: bool
) -> list[SmootherBlock]:
    """Build every smoother's matrix."""
    each = components(design, plans, gram, scale)
    specs = [spec for plan in plans for spec in plan]
    return [make_smoother(*pair, widen) for pair in zip(each, specs, strict=True)]


def plans_of(smoothers: list[SmootherBlock]) -> tuple[Plan, ...]:
    """Gather the smoothers' specifications by term."""
    by_term = groupby(smoothers, lambda smoother: smoother.component.number)
    return tuple(tuple(smoother.spec for smoother in own) for _, own in by_term)
