"""One curve fitted at a given smoothing, as the record that everything downstream reads."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, chunks, invert
from ..model.covariance import Covariance, Noise, Wanted
from ..model.deletion import group_shifts
from ..model.estimates import Blend, Estimates, Plan, Smoothing
from ..model.fit import Fit, Guarded
from ..model.gaps import with_gaps
from ..model.problem import Problem
from ..model.sparse import dense_rows
from .deletion import window_shifts, without_own_row
from .errors import error_nodes, pooled_covariance, variance_trace, window_covariance
from .fits import Smoother, fit_local, sums_at
from .problem import LocalProblem, localised
from .profile import ConstantInfluence, constant_influence, fit_profile, with_constants
from .term import (
    DENSITY,
    MESH_TOL,
    TermFit,
    condensed,
    fit_points,
    fit_term,
    is_exact,
    needs_own_fit,
    row_predictor,
    row_quadratic,
    with_tolerance,
)
from .windows import asked_widths


@dataclass(frozen=True, eq=False)
class LocalFit(Fit):
    """A fit by local likelihood, and by profile likelihood if there are constants."""

    problem: LocalProblem

    @property
    def smoothing(self) -> Smoothing:
        """The one local polynomial."""
        return _smoothing(self.estimates.plans)

    @cached_property
    def smoother(self) -> Smoother:
        """The local likelihood at the fitted constants."""
        problem = self.problem
        if problem.plain:
            return problem.smoother
        return problem.smoother_with(problem.fixed_part(self.estimates.constants))

    @cached_property
    def term(self) -> TermFit:
        """The local fits behind the curves, with their information and guards."""
        curves, exact = self.estimates.curves[0], is_exact(self.smoother)
        smoother = self.smoother.with_settings(replace(self.smoother.settings, solver="newton"))
        if not exact:
            smoother = condensed(with_tolerance(smoother, MESH_TOL), self.smoothing)
        fits = fit_local(smoother, curves.grid.nodes[0], self.smoothing, curves)
        scales = fits.windows.scales[:, None, None] ** np.arange(fits.degree + 1)[:, None]
        return TermFit(self.smoothing, replace(fits, coefficients=curves.taylor * scales), exact)

    def influence(self, observed: bool) -> ConstantInfluence:
        """Return how the constants follow the sorted rows' scores."""
        problem, sort = self.problem, self.smoother.layout.sort
        information = sort(problem.information(self.predictor, observed))
        columns = sort(problem.constant_columns)
        return constant_influence(self.smoother, self.term, columns, information, observed)

    @property
    def deletes_quickly(self) -> bool:
        """Without constants, only a row's own window need be refitted."""
        return self.problem.plain

    def curves_at(self, number: int, points: tuple[Floats, ...], deriv: int = 0) -> Floats:
        """Read the curves, with a local fit of its own at any point that no mesh vouches for."""
        found, (index,) = super().curves_at(number, points, deriv), points
        fresh = needs_own_fit(self.smoother, self.term, index)
        if fresh.any():
            distinct, position = np.unique(index[fresh], return_inverse=True)
            found[:, fresh] = fit_points(self.smoother, self.term, distinct)[position, deriv].T
        return found

    def refit(
        self, problem: Problem, plans: tuple[Plan, ...] | None = None, rough: bool = False
    ) -> "LocalFit":
        """Fit other rows or responses. If `rough`, a mesh is only fine enough to score."""
        smoothing = _smoothing(plans or self.estimates.plans)
        return fit_curve(localised(problem), smoothing, self.term, self.estimates.constants, rough)

    def _own_sensitivity(self, observed: bool) -> Floats:
        fits, inverse = self.term.fits, self.term.fits.inverse
        if observed and self.problem.glm.form == "general":
            information = sums_at(self.smoother, fits, observed=True).information
            inverse = invert(information + (0.0 if fits.ridge is None else fits.ridge))
        return row_quadratic(self.smoother.layout, self.term, inverse)

    def sensitivity(self, observed: bool) -> Floats:
        """Add what a row moves the constants to what it moves its own window."""
        sensitivity = self._own_sensitivity(observed)
        if not self.problem.plain:
            linear = self.influence(observed)
            sensitivity += np.einsum("kn,kn->n", linear.adjusted, linear.influence)
        return self.smoother.layout.unsort(sensitivity)

    def least_squares_leverage(self) -> Floats:
        """Return the leverages that the same smoothing would give in a least-squares fit."""
        layout = self.smoother.layout
        leverage = layout.weights * row_quadratic(layout, self.term, self.term.fits.gram_inverse)
        if not self.problem.plain:
            # The constants add what they add to the likelihood's own leverage.
            information = layout.sort(self.problem.information(self.predictor))
            leverage += layout.sort(self.leverage) - information * self._own_sensitivity(False)
        return layout.unsort(leverage)

    def without_rows(self, rows: Ints) -> Floats:
        """Refit without each of `rows` in turn, and return that row's linear predictor."""
        if not self.problem.plain:
            return super().without_rows(rows)
        places = self.smoother.layout.unsort(np.arange(self.problem.count))[rows]
        found, order = np.empty(len(rows)), np.argsort(places)
        found[order] = without_own_row(self.smoother, self.term, places[order])
        return found

    def without_groups(self) -> Floats:
        """Step each row's window, and the constants, away from the row's group."""
        problem, layout, groups = self.problem, self.smoother.layout, self.problem.groups
        assert groups is not None
        shifts = layout.unsort(window_shifts(self.smoother, self.term, layout.sort(groups)))
        if not problem.plain:
            score, information = problem.score_and_information(self.predictor)
            design = dense_rows(layout.unsort(self.influence(observed=False).adjusted))
            operator = invert(design.gram(information))
            shifts += group_shifts(design, operator, score, information, groups)
        return self.predictor + shifts

    def covariance(self, noise: Noise, wanted: Wanted, deriv: int) -> Covariance:
        """Return the covariance, good at least at the `wanted` points."""
        return with_gaps(self._sandwich(noise, wanted, deriv), self, noise.scale, deriv)

    def _sandwich(self, noise: Noise, wanted: Wanted, deriv: int) -> Covariance:
        """Return the sandwich of the windows, with the profile's share."""
        smoother = self.smoother.with_settings(self.smoother.settings.iterated())
        smoother = smoother if self.term.exact else with_tolerance(smoother, MESH_TOL)
        nodes = error_nodes(smoother, self.term, wanted[0])
        if nodes is None:
            return pooled_covariance(self, self.term, noise, deriv)
        linear = None if self.problem.plain else self.influence(noise.robust)
        columns = smoother.layout.sort(self.problem.constant_columns)
        fits = fit_local(smoother, nodes, self.smoothing, self.term.fits)
        mix = self.problem.terms[0].block.basis.to_raw()
        return window_covariance(smoother, fits, noise, deriv, mix, columns, linear)

    def variance_df(self) -> float:
        """Return the trace of the smoother times its transpose."""
        information = self.smoother.layout.sort(self.problem.information(self.predictor))
        linear = None if self.problem.plain else self.influence(observed=False)
        return variance_trace(self.smoother, self.term, information, linear)

    def curve_edfs(self, number: int) -> Floats:
        """Share the degrees of freedom equally, as the curves have one bandwidth."""
        width = self.problem.terms[0].width
        return np.full(width, (self.edf - len(self.estimates.constants)) / width)

    def widths(self, number: int, points: Floats) -> Floats:
        """Return the half-width that the bandwidth or span asks for."""
        return asked_widths(self.smoother.layout, points, self.smoothing, self.smoother.kernel)

    def guarded(self, number: int) -> Guarded:
        """Say where the windows were guarded."""
        fits = self.term.fits
        return Guarded(fits.windows.centres, fits.windows.widened, fits.separated, fits.scant)

    def evaluation(self, number: int) -> str:
        """Say at which points the curve was fitted."""
        nodes = self.estimates.curves[0].grid.nodes[0]
        if is_exact(self.smoother):
            return f"exact, {len(nodes):,} local fits"
        if np.array_equal(nodes, self.smoother.layout.distinct):
            where = "one at each value of the index, and interpolation between them"
            return f"{len(nodes):,} local fits, {where}"
        return f"mesh, {len(nodes):,} local fits"


def _smoothing(plans: tuple[Plan, ...]) -> Smoothing:
    blend = plans[0][0]
    assert isinstance(blend, Blend)
    return blend.smoothings[0]


def _record(problem: LocalProblem, term: TermFit, constants: Floats, converged: bool) -> LocalFit:
    plans, converged = ((Blend.of(term.smoothing),),), converged and bool(term.fits.converged.all())
    estimates = Estimates(plans, (term.fits.curves(),), constants, converged)
    return LocalFit(problem, estimates).knowing(term=term)


def plain_fit(problem: LocalProblem, term: TermFit) -> LocalFit:
    """Read the local fits of a plain problem at its rows."""
    smoother, family = problem.smoother, problem.glm
    layout, predictor = smoother.layout, row_predictor(smoother.layout, term)
    if smoother.offset is not None:
        predictor += smoother.offset
    leverage = row_quadratic(layout, term, term.fits.inverse)
    for rows in chunks(len(leverage)):
        information = family.derivatives(smoother.response[rows], family.clip(predictor[rows]))[2]
        leverage[rows] *= information * layout.weights[rows]
    known = {"predictor": layout.unsort(predictor), "leverage": layout.unsort(leverage)}
    return _record(problem, term, np.zeros(0), True).knowing(**known)


def fit_curve(
    problem: LocalProblem,
    smoothing: Smoothing,
    start: TermFit | None = None,
    constants: Floats | None = None,
    rough: bool = False,
) -> LocalFit:
    """Fit at one smoothing, from a `start` and `constants` near the answer if there are any."""
    smoother = problem.smoother
    if problem.plain:
        return plain_fit(problem, fit_term(smoother, smoothing, start, DENSITY if rough else None))
    columns = smoother.layout.sort(problem.constant_columns)
    if constants is None:
        constants = problem.pilot.coefficients[0, -len(columns) :]
    found, converged = fit_profile(smoother, columns, constants, smoothing, start, not rough)
    return _record(problem, found.term, found.constants, converged).knowing(
        predictor=smoother.layout.unsort(found.predictor),
        smoother=with_constants(smoother, columns, found.constants),
    )
