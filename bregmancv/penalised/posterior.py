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
from .estimates import dense_factor
from .laplace import LaplaceErrors
from .newton import Penalised
from .shapes import loosened
from .system import bordered, root


def factored_priors(design: NodeDesign, estimates: Estimates) -> list[Prior]:
    """List every curve's prior, with a centred factor in place of any banded precision."""
    found = []
    for block, plan in zip(design.blocks, estimates.plans, strict=True):
        for column, prior in enumerate(plan):
            assert isinstance(prior, Prior)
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

    @cached_property
    def precision(self) -> Floats:
        """``T'GT + P``."""
        return bordered(self.absorbed.gram, self._model.coordinates).corner

    @cached_property
    def _response(self) -> Floats:
        """``T C``."""
        units = 1 / np.sqrt(np.abs(self.precision.diagonal()) + 1e-300)
        inverse = invert_symmetric(self.precision * units * units[:, None]) * units * units[:, None]
        return self._model.coordinates.coefficients(inverse)

    @cached_property
    def operator(self) -> Floats:
        """The matrix from summed scores to coefficients, with the weights of averages held."""
        return self._model.coordinates.coefficients(self._response.T)

    @property
    def root(self) -> Floats:
        """A matrix L with ``L L'`` the operator."""
        return self._model.coordinates.coefficients(np.linalg.inv(root(self.precision)).T)

    def _spread(self, shares: list[float]) -> Floats:
        """Return the covariance that the candidates' spread gives all coefficients."""
        weighted, model = np.zeros(self._response.shape), self._model
        for one, at, share in zip(model.components, model.coordinates.places, shares, strict=False):
            prior, own = one.prior, self.absorbed.whole.dense[one.places, one.places]
            if prior is not None and prior.factor is not None and prior.spread is not None:
                # The spread was found with all else held, which now responds.
                held = np.eye(one.rank) + prior.factor.T @ own @ prior.factor
                weighted[:, at] = self._response[:, at] @ (share * held @ prior.spread @ held)
        used = weighted.any(axis=0)
        return weighted[:, used] @ self._response[:, used].T

    @cached_property
    def _whole_spread(self) -> Floats:
        return self._spread([1.0] * len(self.priors))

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
        shares = [1 / max(one.inflation, 1.0) for one in self.priors]
        spread = self._whole_spread if min(shares) == 1 else self._spread(shares)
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
            total = coordinates.coefficients(coordinates.coefficients(of_scores(self._response)).T)
        shares = np.zeros(coordinates.rank)
        for prior, at in zip(self.priors, coordinates.places, strict=False):
            shares[at] = prior.inflation - noise.from_information
        biased = self._response[:, shares != 0]
        return total + scale * ((biased * shares[shares != 0]) @ biased.T + self._whole_spread)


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
