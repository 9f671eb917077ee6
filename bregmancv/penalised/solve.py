"""Finish a fit once the curves' priors are chosen: coefficients, variances, a family parameter."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..model.estimates import Prior
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram
from .laplace import Laplace, LaplaceErrors, is_restricted, laplace_errors, maximise_laplace
from .level_covariances import Covariances, first_covariances
from .likelihood import Expansion, Likelihood
from .newton import Iterate, Penalised, minimise, restart
from .updates import working_sums
from .variances import Restricted, likeliest_covariances

# In standard errors. Where rows are read from cells, further digits would be lost in that.
FINEST_TOL, BINNED_TOL = 1e-4, 3e-2
# A fit whose next step is shorter than this has converged, if only rounding stops it.
CLOSE_ENOUGH = 0.1
# In units of deviance, for the variances: while curves are chosen, and at the end.
ROUGH_VARIANCES, FINE_VARIANCES = 0.05, 1e-7
# A family parameter has settled when it changes a typical row's variance by less than this share.
PARAMETER_TOL = 2e-3
# A change that is not worth another cycle: in standard errors, or in a log standard deviation.
SETTLED = 0.05
MOST_CYCLES = 40


@dataclass(frozen=True, eq=False)
class State:
    """A likelihood, its priors, and where the coefficients stand."""

    likelihood: Likelihood
    model: Penalised
    covariances: Covariances | None
    at: Expansion
    # The same, as a point of `model`, if it is one.
    iterate: Iterate | None = None
    # The criterion of the variances, when they were last estimated.
    restricted: Restricted | None = None
    converged: bool = True
    # The numbers of the shapes' constraints that hold the coefficients back.
    binding: tuple[int, ...] = ()

    def with_priors(self, priors: list[Prior]) -> "State":
        """Give the curves other priors."""
        return replace(self, model=replace(self.model, priors=priors), iterate=None)

    def with_variances(self, tol: float) -> "State":
        """Estimate the covariances of any random effects, in the working model."""
        if self.covariances is None:
            return self
        found, converged = likeliest_covariances(_restricted(self), tol)
        return State(
            self.likelihood, found.model, found.covariances, self.at, None, found, converged
        )

    def minimised(self, tol: float, reach: float = np.inf) -> "State":
        """Run Newton's method, with all priors held."""
        start = self.iterate or restart(self.likelihood, self.model, self.at)
        model, found = minimise(self.likelihood, self.model, start, tol, reach)
        return replace(self, model=model, at=found.at, iterate=found)

    def reestimated(self, edf: float) -> tuple["State", float]:
        """Estimate any family parameter, and say how far it moved."""
        likelihood, moved = self.likelihood.reestimated(self.at, edf, self.model)
        if moved < PARAMETER_TOL:
            return self, moved
        at = likelihood.expand(self.at.coefficients)
        # Priors are relative to the dispersion, whose very unit depends on a Tweedie power.
        ratio = 1.0
        if not likelihood.traits.known_scale:
            ratio = self.likelihood.scale(self.at) / likelihood.scale(at)
        covariances = self.covariances and self.covariances.times(ratio)
        priors = [prior.times(ratio) for prior in self.model.priors]
        return begin(likelihood, at, priors, covariances), moved


def begin(
    likelihood: Likelihood,
    at: Expansion,
    priors: list[Prior],
    covariances: Covariances | None,
    gram: Gram | None = None,
) -> State:
    """Sum the information, if it is not given. Random effects with no covariances get some."""
    design, gram = likelihood.design, gram or likelihood.information(at)
    if design.random and covariances is None:
        covariances = first_covariances(design, gram)
    absorbed = (
        Absorbed(design, gram, ()) if covariances is None else covariances.absorb(design, gram)
    )
    return State(likelihood, Penalised(absorbed, priors, at), covariances, at)


def tolerance(likelihood: Likelihood) -> float:
    """Return the length of step at which to stop."""
    settings = likelihood.problem.settings
    if settings.tol_given:
        return settings.tol
    return max(settings.tol, BINNED_TOL if likelihood.design.is_binned else FINEST_TOL)


def finish(state: State, curve_edf: float | None) -> State:
    """Iterate to the end. Given the curves' edf, variances and a family parameter are estimated."""
    tol = tolerance(state.likelihood)
    laplace = state.covariances is not None and state.likelihood.traits.by_laplace
    if laplace and state.likelihood.traits.has_scale_predictor:
        return _finish_beside_scale(state, curve_edf, max(tol, FINEST_TOL**2))
    settled = False
    for cycle in range(MOST_CYCLES):
        before, scale = state.covariances, state.likelihood.scale(state.at)
        if curve_edf is not None and not (laplace and cycle):
            state = state.with_variances(ROUGH_VARIANCES if laplace else FINE_VARIANCES)
        state = state.minimised(1.0 if laplace else tol)
        settled = True
        if laplace:
            state = _with_laplace(state, curve_edf, max(tol, FINEST_TOL**2))[0]
        elif before is not None and state.covariances is not None:
            # Least squares is its own working model, unless its residuals are lost in rounding.
            exact = (
                state.likelihood.traits.quadratic
                and state.likelihood.scale(state.at) > 1e-6 * scale
            )
            settled = exact or before.distance(state.covariances) <= 1e-3
        if curve_edf is not None:
            state, moved = _reestimated(state, curve_edf)
            settled &= moved < PARAMETER_TOL
        if settled:
            break
    return judged(state, settled)


def _reestimated(state: State, curve_edf: float) -> tuple[State, float]:
    edf = curve_edf + (state.restricted.edf if state.restricted else 0.0)
    changed, moved = state.reestimated(edf + len(state.likelihood.problem.constants.names))
    return replace(changed, restricted=state.restricted, converged=state.converged), moved


def judged(state: State, settled: bool) -> State:
    """Record whether the iterations have converged."""
    tol, settings = tolerance(state.likelihood), state.likelihood.problem.settings
    enough = tol if settings.max_iter else max(tol, CLOSE_ENOUGH)
    close = state.iterate is not None and state.iterate.remaining <= enough
    return replace(state, converged=state.converged and settled and close)


def _finish_beside_scale(state: State, curve_edf: float | None, tol: float) -> State:
    """Maximise Laplace's approximation, whose restriction holds an information that a scale moves.

    So it is maximised again under the information at the last maximum, until that stays put.
    """
    if curve_edf is not None:
        state = _reestimated(state.with_variances(ROUGH_VARIANCES), curve_edf)[0]
    state = state.minimised(1.0)
    for _ in range(MOST_CYCLES):
        state, moved = _with_laplace(state, curve_edf, tol)
        iterate = state.iterate
        state = replace(state, model=state.model.updated(state.likelihood, state.at, 0.0))
        if curve_edf is not None:
            state = replace(state, restricted=_restricted(state))
            state = replace(_reestimated(state, curve_edf)[0], iterate=iterate)
        if moved < SETTLED or not is_restricted(state.likelihood.problem):
            return judged(state, True)
    return judged(state, False)


def _restricted(state: State) -> Restricted:
    """Return the working model's criterion of the variances."""
    assert state.covariances is not None
    sums, dispersion = working_sums(state.likelihood, state.model, state.at)
    dispersion = replace(dispersion, known=state.likelihood.traits.known_scale)
    return Restricted(state.covariances, state.model, sums, dispersion)


def _with_laplace(state: State, curve_edf: float | None, tol: float) -> tuple[State, float]:
    """Maximise Laplace's approximation, over the covariances too if the curves' edf is given.

    Also say how far that moved a coefficient, in standard errors, or a covariance's parameter.
    """
    assert state.covariances is not None and state.iterate is not None
    likelihood, restricted = state.likelihood, state.restricted
    hessian: Floats | None = None
    covariances, scale = state.covariances, 1.0
    if curve_edf is not None and restricted is not None:
        hessian, covariances = restricted.derivatives[1], covariances.nudged()
    if not likelihood.traits.known_scale:
        penalty = state.iterate.point @ state.model.penalise(state.iterate.point)
        dispersion = working_sums(likelihood, state.model, state.at)[1]
        scale = max((state.at.squares + penalty) / dispersion.df, dispersion.least)
    integrand = likelihood.for_laplace(state.at, state.model)
    objective = Laplace(integrand, state.model, covariances, scale, state.at)
    covariances, found, moved = maximise_laplace(objective, state.iterate, hessian, tol)
    absorbed = covariances.absorb(likelihood.design, state.model.absorbed.whole)
    model = replace(state.model, absorbed=absorbed)
    moved = max(moved, covariances.distance(state.covariances))
    at = found.at if integrand is likelihood else likelihood.expand(found.at.coefficients)
    return replace(state, model=model, covariances=covariances, at=at, iterate=found), moved


def errors_by_laplace(state: State, scale: float) -> LaplaceErrors | None:
    """Return the errors of a finished state, whose priors must all have factors."""
    assert state.covariances is not None
    likelihood, model, values = state.likelihood, state.model, state.at.coefficients
    x = np.concatenate(
        [
            values[one.places]
            if one.factor is None
            else np.linalg.lstsq(one.factor, values[one.places], rcond=None)[0]
            for one in model.coordinates.components
        ]
    )
    integrand = likelihood.for_laplace(state.at, model)
    objective = Laplace(integrand, model, state.covariances, scale, state.at)
    return laplace_errors(objective, x, _restricted(state).derivatives[1])
