"""Errors for at most one smooth term: the sandwich of each window, and the profile's share."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, chunks, invert
from ..engine.glm import weighted_gram
from ..engine.local import LocalFits, Smoother, fit_local, shift_matrices, sums_at
from ..engine.mesh import interpolate
from ..engine.model import fitted_smoother
from ..engine.problem import Problem
from ..engine.profile import ConstantInfluence, constant_influence
from ..engine.sums import kernel_block, local_predictor
from ..engine.term import DENSITY, MESH_TOL, mesh_nodes, row_quadratic, with_tolerance
from .base import CurveErrors, Inference, sum_by_group

# Entries of the influence that are held at once.
BLOCK_ENTRIES = 400_000
# With more (point, row) pairs than this, errors are computed on a mesh of the points.
DIRECT_PAIRS = 20_000_000


@dataclass(frozen=True)
class _Local:
    """Errors of some outputs of the local fits, as (points, outputs, ...) arrays."""

    covariance: Floats
    with_constants: Floats
    dof: Floats
    with_next: Floats


@dataclass(frozen=True)
class SingleInference(Inference):
    """Inference for a GLM, one smooth term, or one smooth term beside constants."""

    @cached_property
    def _smoother(self) -> Smoother:
        smoother = fitted_smoother(self.problem, self.fit)
        smoother = smoother.with_settings(smoother.settings.iterated())
        return smoother if self.fit.terms[0].exact else with_tolerance(smoother, MESH_TOL)

    def _sorted(self, values: Floats) -> Floats:
        return self.problem.terms[0].layout.sort(values) if self.problem.terms else values

    @cached_property
    def _constant_columns(self) -> Floats:
        return self._sorted(self.problem.constant_columns)

    def _influence(self, observed: bool) -> ConstantInfluence:
        columns = self._constant_columns
        information = self._sorted(self.problem.information(self.fit.predictor, observed))
        if self.problem.terms:
            return constant_influence(
                self._smoother, self.fit.terms[0], columns, information, observed
            )
        return ConstantInfluence(
            columns, invert(weighted_gram(columns, information)) @ columns, 0 * columns
        )

    @cached_property
    def _noise(self) -> Floats:
        return self._sorted(self.score_noise)

    @cached_property
    def _clusters(self) -> Ints | None:
        return None if self.clusters is None else self._sorted(self.clusters)

    @cached_property
    def _constant_shocks(self) -> Floats:
        """What each independent unit, a sorted row or a group, adds to the constants' error."""
        shocks = self._constant_columns
        if len(shocks):
            shocks = self._influence(self.robust).influence * self._noise
        if self._clusters is None:
            return shocks
        count = int(self.dof) + 1
        return sum_by_group(shocks, self._clusters, count) if len(shocks) else np.zeros((0, count))

    @cached_property
    def _constants_covariance(self) -> Floats:
        return self._constant_shocks @ self._constant_shocks.T

    def constants_covariance(self) -> Floats:
        """Return the covariance of the fitted, whitened constants."""
        return self._constants_covariance

    def curve_edf(self, number: int) -> float:
        """Return the degrees of freedom of each curve."""
        return (self.edf - len(self.fit.constants)) / len(self._smoother.layout.columns)

    def variance_df(self) -> float:
        """Return the trace of the smoother times its transpose."""
        if not self.problem.terms:
            return self.edf
        term, information = (
            self.fit.terms[0],
            self._sorted(self.problem.information(self.fit.predictor)),
        )
        rows = term.fits.inverse[:, : len(self._smoother.layout.columns)]
        middle = sums_at(self._smoother, term.fits, squared_kernel=True).information
        total = information @ row_quadratic(
            self._smoother.layout, term, rows @ middle @ rows.transpose(0, 2, 1)
        )
        if not self.problem.plain:
            linear = self._influence(observed=False)
            total += 2 * np.trace(weighted_gram(linear.influence, information, linear.echo))
            grams = (
                weighted_gram(side, information) for side in (linear.adjusted, linear.influence)
            )
            total += np.einsum("ij,ij->", *grams)
        return float(total)

    def band_points(self, number: int) -> Floats:
        """Return points close enough together to trace how a curve's error turns."""
        layout = self._smoother.layout
        return self._mesh_of(
            np.union1d(layout.distinct, np.linspace(layout.index[0], layout.index[-1], 200))
        )

    def _mesh_of(self, points: Floats) -> Floats:
        smoother, smoothing = self._smoother, self.fit.terms[0].smoothing
        return points[mesh_nodes(smoother.layout, points, smoothing, smoother.kernel, DENSITY)]

    def curve_errors(self, number: int, points: Floats, deriv: int) -> CurveErrors:
        """Return the errors of the raw Taylor coefficients at sorted, distinct points."""
        mix = self.problem.terms[0].block.basis.to_raw()
        found = self._at(points, deriv, mix, self.readout.levels[0] * (deriv == 0))
        return CurveErrors(np.einsum("pii->pi", found.covariance), found.dof, found.with_next)

    def predictor_variance(self, new: Problem) -> Floats:
        """Return the variance of the linear predictor at the rows of `new`."""
        constants = new.constant_columns
        variance = np.einsum("kn,kn->n", self._constants_covariance @ constants, constants)
        for term in new.terms:
            columns = term.block.basis.apply(term.block.columns, new.count)
            points, position = np.unique(term.index, return_inverse=True)
            found = self._at(
                points, 0, np.eye(len(columns)), np.zeros((len(columns), len(constants)))
            )
            for rows in chunks(
                new.count, 2**20 // (len(columns) * (len(columns) + len(constants)))
            ):
                own, at = columns[:, rows], position[rows]
                variance[rows] += np.einsum("an,nab,bn->n", own, found.covariance[at], own)
                variance[rows] += 2 * np.einsum(
                    "an,nak,kn->n", own, found.with_constants[at], constants[:, rows]
                )
        return variance

    def _at(self, points: Floats, deriv: int, mix: Floats, levels: Floats) -> _Local:
        """Find the errors of ``mix @ Taylor coefficient + levels @ constants`` at each point."""
        nodes = points
        if len(points) * self.problem.count > DIRECT_PAIRS and len(points) > 200:
            nodes = self._mesh_of(points)
        term, index = self.fit.terms[0], self._smoother.layout.index
        inside = nodes.clip(index[0], index[-1])
        fits = fit_local(self._smoother, inside, term.smoothing, term.fits)
        inverse = fits.inverse
        if self.robust and self.problem.family.form == "general":
            observed = sums_at(self._smoother, fits, observed=True).information
            inverse = invert(observed + (0.0 if fits.ridge is None else fits.ridge))
        powers = shift_matrices(nodes - inside, fits.degree)[:, deriv]
        powers = powers / fits.windows.scales[:, None] ** np.arange(fits.degree + 1)
        by_power = inverse.reshape(len(nodes), fits.degree + 1, len(mix), -1)
        outputs = mix @ np.einsum("pj,pjdq->pdq", powers, by_power)
        blocks = [
            self._block(fits, outputs, levels, *place) for place in self._batches(fits, len(mix))
        ]
        # Batches overlap by one point, so that every neighbouring pair is in one of them.
        whole = [
            np.concatenate([getattr(b, name)[bool(n) :] for n, b in enumerate(blocks)])
            for name in ("covariance", "with_constants", "dof")
        ]
        if len(nodes) < len(points):
            whole = [_read_between(nodes, values, points) for values in whole]
        return _Local(
            whole[0], whole[1], whole[2], np.concatenate([block.with_next for block in blocks])
        )

    def _batches(self, fits: LocalFits, outputs: int) -> Iterator[tuple[slice, slice]]:
        first, stop = fits.windows.bounds(self._smoother.layout.index, self._smoother.kernel)
        size = int(np.clip(BLOCK_ENTRIES / (outputs * 2 * (stop - first).mean()), 3, 128))
        for start in range(0, max(len(first) - 1, 1), size):
            met = slice(start, start + size + 1)
            yield met, slice(first[met].min(), stop[met].max())

    def _block(
        self, fits: LocalFits, outputs: Floats, levels: Floats, met: slice, rows: slice
    ) -> _Local:
        smoother, family, outputs = self._smoother, self.problem.family, outputs[met]
        layout, (count, width, _) = smoother.layout, outputs.shape
        columns, weights = layout.columns[:, rows], layout.weights[rows]
        distance, kernel = kernel_block(layout.index[rows], fits.windows, met, smoother.kernel)
        predictor = local_predictor(fits.coefficients[met], columns, distance)
        predictor = family.clip(
            predictor + (0.0 if smoother.offset is None else smoother.offset[rows])
        )
        expected = np.where(kernel > 0, weights * family.score_variance(predictor), 0.0)
        by_output = outputs.reshape(count, width, fits.degree + 1, -1).swapaxes(0, 1)
        influence = np.stack([local_predictor(one, columns, distance) for one in by_output], axis=1)
        influence *= kernel[:, None]
        loading = np.broadcast_to(levels, (count, *levels.shape))
        if levels.shape[1]:
            information = family.derivatives(smoother.response[rows], predictor, self.robust)[2]
            pull = influence * np.where(kernel > 0, weights * information, 0.0)[:, None]
            loading = loading - pull @ self._constant_columns[:, rows].T
        modelled = influence * np.sqrt(expected)[:, None]
        shocks, constant_shocks, dof = self._shocks(influence, modelled, rows)
        own = shocks @ constant_shocks.T
        with_constants = own + loading @ self._constants_covariance
        covariance = shocks @ shocks.swapaxes(1, 2) + own @ loading.swapaxes(1, 2)
        covariance += loading @ with_constants.swapaxes(1, 2)
        with_next = np.einsum("pan,pan->pa", shocks[:-1], shocks[1:])
        with_next += (own[:-1] * loading[1:] + loading[:-1] * with_constants[1:]).sum(axis=2)
        if fits.ridge is not None:
            # Where a ridge stands in for data, its own vagueness is part of the error.
            covariance += self.scale * outputs @ fits.ridge[met] @ outputs.swapaxes(1, 2)
        if self.robust:
            # Separated rows have no residual to speak of, yet say little about the curve.
            separated = fits.separated[met]
            covariance[separated] += (
                self.scale * modelled[separated] @ modelled[separated].swapaxes(1, 2)
            )
        return _Local(covariance, with_constants, dof, with_next)

    def _shocks(
        self, influence: Floats, modelled: Floats, rows: slice
    ) -> tuple[Floats, Floats, Floats]:
        """Return what each independent unit adds to the outputs and the constants, and the dof."""
        if not self.robust:
            dof = np.full(influence.shape[:2], self.dof)
            return modelled * np.sqrt(self.scale), self._constant_shocks[:, rows], dof
        shocks, shares = influence * self._noise[rows], modelled**2
        units: slice | Ints = rows
        if self._clusters is not None:
            units, position = np.unique(self._clusters[rows], return_inverse=True)
            shocks, shares = (
                sum_by_group(values, position, len(units)) for values in (shocks, shares)
            )
        # Satterthwaite: a variance made from a few residuals is itself uncertain.
        shares /= shares.sum(axis=2, keepdims=True) + 1e-300
        dof = 1 / np.maximum((shares**2).sum(axis=2), 1e-12)
        return shocks, self._constant_shocks[:, units], np.clip(dof, 2.0, max(self.dof, 2.0))


def _read_between(nodes: Floats, values: Floats, points: Floats) -> Floats:
    if not values.size or np.isinf(values).any():
        return np.broadcast_to(values[0], (len(points), *values.shape[1:]))
    return interpolate(nodes, values)(points).T.reshape(len(points), *values.shape[1:])
