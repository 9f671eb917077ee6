"""Errors for additive models, from their linearisation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, ones
from ..engine.linear import Linearised, Piece, linearise, taylor_map
from ..engine.problem import Problem
from ..engine.sparse import SparseRows, dense_rows, hat_rows, side_by_side
from .base import CurveErrors, Inference


def unit_scores(design: SparseRows, noise: Floats, clusters: Ints | None) -> Any:
    """Return the sparse matrix of what each independent unit adds to the summed scores."""
    from scipy.sparse import csc_array

    rows = design.matrix(noise)
    if clusters is None:
        return rows
    count = len(clusters)
    return csc_array((np.ones(count), clusters, np.arange(count + 1))).tocsr() @ rows


def _add_prior(covariance: Floats, pieces: list[Piece], start: int, scale: float) -> None:
    """Add the vagueness of each node's ridge, which stands in for data that are not there."""
    for piece in pieces:
        places = piece.places.reshape(len(piece.prior_variance), -1) - start
        covariance[places[:, :, None], places[:, None, :]] += scale * piece.prior_variance


@dataclass(frozen=True)
class AdditiveInference(Inference):
    """Inference for centred curves beside constants."""

    @cached_property
    def _system(self) -> Linearised:
        return linearise(self.problem, self.fit.plans, self.fit.terms, np.abs(self.information))

    @cached_property
    def _score_covariance(self) -> Floats:
        units = unit_scores(self._system.design, self.score_noise, self.clusters)
        return (units.T @ units).toarray()

    @cached_property
    def _covariance(self) -> Floats:
        operator = self._system.operator
        covariance = operator @ self._score_covariance @ operator.T
        _add_prior(covariance, self._system.pieces, 0, self.scale)
        return covariance

    def variance_df(self) -> float:
        """Return the trace of the smoother times its transpose."""
        system = self._system
        return float(
            np.einsum("ij,ij->", system.gram @ system.operator, system.operator @ system.gram)
        )

    def curve_edf(self, number: int) -> float:
        """Return the degrees of freedom of a term's roughest curve, its level included."""
        by_value = np.einsum("ij,ji->i", self._system.operator, self._system.gram)
        return float(by_value[self._system.grids[number].places].sum(axis=0).max()) + 1

    def constants_covariance(self) -> Floats:
        """Return the covariance of the fitted, whitened constants."""
        first = len(self._covariance) - len(self.fit.constants)
        return self._covariance[first:, first:]

    def band_points(self, number: int) -> Floats:
        """Return points close enough together to trace how a curve's error turns."""
        return self._system.grids[number].nodes

    def curve_errors(self, number: int, points: Floats, deriv: int) -> CurveErrors:
        """Return the errors of one term's raw Taylor coefficients at sorted, distinct points."""
        system, term = self._system, self.problem.terms[number]
        grid, plan = system.grids[number], self.fit.plans[number]
        local = self.fit.terms[number] if self.fit.terms else None
        rows, pieces = taylor_map(self.problem, system, number, plan, local, deriv)
        rows = np.vstack([rows, system.operator[len(system.operator) - len(self.fit.constants) :]])
        covariance = rows @ self._score_covariance @ rows.T
        _add_prior(covariance, pieces, grid.places[0, 0], self.scale)
        variance, with_next, spread = [], [], ones(len(points))
        for mix, level in zip(term.block.basis.to_raw(), self.readout.levels[number], strict=True):
            parts = [hat_rows(grid.nodes, points, np.outer(mix, spread))]
            design = side_by_side([*parts, dense_rows(np.outer(level * (deriv == 0), spread))])
            variance.append(design.forms(covariance))
            with_next.append(design.forms(covariance, lag=1))
        return CurveErrors(
            np.transpose(variance), self._local_dof(number, len(points)), np.transpose(with_next)
        )

    def _local_dof(self, number: int, points: int) -> Floats:
        """Give a robust variance as many degrees of freedom as an average window has rows."""
        dof, width = self.dof, len(self.problem.terms[number].block.columns)
        if self.robust:
            dof = min(dof, max(self.problem.count / (width * self.curve_edf(number)), 2.0))
        return np.full((points, width), dof)

    def predictor_variance(self, new: Problem) -> Floats:
        """Return the variance of the linear predictor at the rows of `new`."""
        parts = [
            hat_rows(grid.nodes, term.index, term.block.basis.apply(term.block.columns, new.count))
            for grid, term in zip(self._system.grids, new.terms, strict=True)
        ]
        return side_by_side([*parts, dense_rows(new.constant_columns)]).forms(self._covariance)
