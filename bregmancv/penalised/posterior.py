"""The covariance of a penalised fit, and how it answers the scores.

With ``C = (T'GT + P)^-1``, the coefficients are ``T C T'`` times the summed scores. Their error has
three parts: the noise in those scores, the bias that the priors expect, and the spread between the
candidates that each prior averages.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import comb, factorial
from typing import cast

import numpy as np

from ..arrays import Floats, invert_symmetric
from ..model.clusters import ClusterShares
from ..model.covariance import Covariance, Noise, RandomErrors
from ..model.estimates import Curves, Estimates, Prior
from ..nodes.absorbed import Absorbed
from ..nodes.design import NodeDesign
from .estimates import dense_factor, level_of
from .laplace import LaplaceErrors
from .newton import Penalised
from .shapes import loosened
from .system import bordered, root


def factored_priors(design: NodeDesign, estimates: Estimates, bands: bool = False) -> list[Prior]:
    """List every curve's prior with a centred factor, unless it may keep its `bands`."""
    found = []
    for block, plan in zip(design.blocks, estimates.plans, strict=True):
        for column, prior in enumerate(plan):
            assert isinstance(prior, Prior)
            if bands and prior.bands is not None:
                found.append(prior)
                continue
            factor = dense_factor(prior)
            if factor.shape[1] and prior.spread is None:
                factor = block.centred(factor, slice(column, column + 1))
            found.append(replace(prior, factor=factor, bands=None))
    return found


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior under one information, which need not be positive."""

    absorbed: Absorbed
    priors: list[Prior]
    # The rows A of the shapes' constraints that hold the estimates back. They limit how the fit
    # follows its rows, but errors are the free fit's: the truth need not lie on a constraint.
    binding: Floats | None = None

    @cached_property
    def _model(self) -> Penalised:
        return Penalised(self.absorbed, self.priors)

    @property
    def rank(self) -> int:
        """The number of coordinates."""
        return self._model.coordinates.rank

    @cached_property
    def precision(self) -> Floats:
        """``T'GT + P``, as a dense matrix."""
        coordinates = self._model.coordinates
        if not self._banded_curves:
            return bordered(self.absorbed.gram, coordinates).corner
        products = coordinates.project(coordinates.project(self.absorbed.gram).T)
        return products + coordinates.penalise(np.eye(self.rank))

    @cached_property
    def _banded_curves(self) -> list[tuple[slice, Floats, Floats]]:
        """For each banded curve: its places, what averages it, and the constants that raise it."""
        design, gram = self.absorbed.design, self.absorbed.whole.dense
        if all(prior.bands is None for prior in self.priors):
            return []
        shares = (own for block in design.blocks for own in block.shares)
        return [
            (one.places, own, level_of(gram, one.places, design.constants)[0])
            for one, own in zip(self._model.components, shares, strict=False)
            if one.bands is not None
        ]

    def _coefficients(self, x: Floats) -> Floats:
        """Return ``T x``. A banded prior is not centred, so its mean goes to the constants."""
        values = self._model.coordinates.coefficients(x)
        for places, shares, mix in self._banded_curves:
            means = shares @ values[places]
            values[places] -= means
            values[self.absorbed.design.constants] += np.outer(mix, means)
        return values

    @cached_property
    def _response(self) -> Floats:
        """``T C``."""
        if self._banded_curves:
            return self._model.cholesky.solve(self._coefficients(np.eye(self.rank)).T).T
        units = 1 / np.sqrt(np.abs(self.precision.diagonal()) + 1e-300)
        inverse = invert_symmetric(self.precision * units * units[:, None])
        return self._coefficients(inverse * units * units[:, None])

    @cached_property
    def operator(self) -> Floats:
        """The matrix from summed scores to coefficients, with the weights of averages held."""
        return self._coefficients(self._response.T)

    @property
    def root(self) -> Floats:
        """A matrix L with ``L L'`` the operator."""
        return self._coefficients(np.linalg.inv(root(self.precision)).T)

    def _spread(self, as_weighed: bool) -> Floats:
        """Return the covariance that the candidates' spread gives all coefficients."""
        weighted, coordinates = np.zeros(self._response.shape), self._model.coordinates
        for one, at in zip(coordinates.components, coordinates.places, strict=True):
            prior, own = one.prior, self.absorbed.whole.dense[one.places, one.places]
            if prior is not None and prior.factor is not None and prior.spread is not None:
                # The spread was found with all else held, which now responds.
                held = np.eye(one.rank) + prior.factor.T @ own @ prior.factor
                share = 1 / max(prior.inflation, 1.0) if as_weighed else 1.0
                weighted[:, at] = self._response[:, at] @ (share * held @ prior.spread @ held)
        used = weighted.any(axis=0)
        return weighted[:, used] @ self._response[:, used].T

    @cached_property
    def _whole_spread(self) -> Floats:
        return self._spread(as_weighed=False)

    @cached_property
    def _undoing(self) -> Floats:
        """``C A' (A C A')^-1``, with C the operator by which `shapes` moves a fit."""
        rows = cast(Floats, self.binding)
        answers = Posterior(self.absorbed, loosened(self.absorbed, self.priors)).operator @ rows.T
        units = 1 / np.sqrt(np.abs(np.einsum("ak,ka->a", rows, answers)) + 1e-300)
        scaled = rows @ answers * units * units[:, None]
        return (answers * units) @ np.linalg.pinv(scaled, 1e-12, hermitian=True) * units

    def _kept_in_shape(self, operator: Floats) -> Floats:
        """Undo any move off the constraints. The symmetric part has the same leverages."""
        if self.binding is None:
            return operator
        undone = self._undoing @ (self.binding @ operator)
        return operator - (undone + undone.T) / 2

    @cached_property
    def held(self) -> Floats:
        """The operator, as any binding constraints limit it."""
        return self._kept_in_shape(self.operator)

    @cached_property
    def responsive(self) -> Floats:
        """That, with what the scores add by moving the weights of averages.

        By Stein's lemma that is the candidates' covariance, over the noise that weighed them.
        """
        if all(prior.spread is None for prior in self.priors):
            return self.held
        inflated = any(prior.inflation > 1 for prior in self.priors)
        spread = self._spread(as_weighed=True) if inflated else self._whole_spread
        return self._kept_in_shape(self.operator + spread)

    def covariance(self, noise: Noise, of_scores: Callable[[Floats], Floats]) -> Floats:
        """Return the covariance of the errors of the node values and the constants.

        `of_scores` takes directions D to ``D' S D``, where S is the summed scores' covariance.
        """
        scale, coordinates = noise.scale * noise.problem.weight_unit, self._model.coordinates
        if noise.from_information:
            # The noise and the bias together are the posterior covariance.
            total = scale * self.operator
        else:
            total = self._coefficients(self._coefficients(of_scores(self._response)).T)
        shares = np.zeros(coordinates.rank)
        for one, at in zip(coordinates.components, coordinates.places, strict=True):
            shares[at] = one.prior.inflation - noise.from_information if one.prior else 0.0
        if len(biased := np.flatnonzero(shares)):
            pulled = coordinates.penalise(self._response.T)[biased]
            total += scale * (self._response[:, biased] * shares[biased]) @ pulled
        return total + scale * self._whole_spread


def extended_covariance(
    matrix: Floats,
    absorbed: Absorbed,
    curves: tuple[Curves, ...],
    dof: tuple[Floats, ...],
    scale: float,
    deriv: int,
    laplace: LaplaceErrors | None = None,
    clusters: ClusterShares | None = None,
) -> Covariance:
    """Carry a covariance from node values to one Taylor coefficient in every entry of the grids."""
    design = absorbed.design
    carried = partial(extended_rows, design, curves, deriv)
    matrix = matrix if laplace is None else matrix + laplace.correction
    matrix, random = np.ascontiguousarray(carried(carried(matrix).T)), None
    if absorbed.penalties and not deriv:
        is_node = [
            np.tile(np.arange(b.grid.extended_size) < b.grid.size, b.term.width)
            for b in design.blocks
        ]
        used = np.concatenate([*is_node, np.ones(len(design.problem.constants.names), dtype=bool)])
        loading = np.zeros((len(absorbed.loading), len(matrix)))
        loading[:, used] = absorbed.loading
        random = RandomErrors(loading, absorbed.inverse, scale)
        if laplace is not None:
            random = replace(random, changes=laplace.changes, shifts=carried(laplace.shifts))
    clusters = clusters and replace(clusters, root=carried(clusters.root))
    return Covariance(tuple(own.grid for own in curves), dof, matrix, random, clusters=clusters)


def extended_rows(
    design: NodeDesign, curves: tuple[Curves, ...], deriv: int, values: Floats
) -> Floats:
    """Carry the rows of `values` from node values and constants to a `Covariance`'s vector."""
    pairs = zip(curves, design.places, strict=False)
    parts = (_extended(own, deriv, values[at]) for own, at in pairs)
    return np.vstack([*parts, values[design.constants]])


def _extended(curves: Curves, deriv: int, values: Floats) -> Floats:
    """Carry the rows of `values` from a term's node values, column after column, to its entries."""
    grid, rows = curves.grid, []
    if curves.taylor.shape[1] == 1:
        # The term has no derivatives.
        return values
    for column in np.split(values, curves.taylor.shape[2]):
        taylor = [column]
        while len(taylor) <= max(deriv, 1):
            taylor.append(grid.slopes @ taylor[-1])
        rows.append(taylor[deriv] / factorial(deriv))
        for end in grid.end_nodes:
            for power in range(deriv + 1, deriv + 4):
                # Even where a curve is held beyond its ends, its band grows as the slope's would.
                used = power <= 1
                rows.append(
                    comb(power, deriv) / factorial(power) * taylor[power][end]
                    if used
                    else 0 * column[0]
                )
    return np.vstack(rows)
