"""Maximise a batch of likelihoods, penalising only those that have no usable maximum."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Flags, Floats, Ints, invert
from ..families import ModelFamily
from . import guards, solvers
from .guards import Units
from .settings import Settings
from .solvers import Solution, Stopping, Sums

# Takes coefficients, which problems they belong to, their pseudo-events, and whether the
# information wanted is the observed one.
Likelihood = Callable[[Floats, Ints, Floats | None, bool], Sums]


@dataclass(frozen=True)
class Batch:
    """Likelihoods to maximise, with what the guards need to know of each one's design."""

    likelihood: Likelihood
    family: ModelFamily
    units: Units
    gram: Floats
    mass: Floats
    ridge: Floats | None
    # The fit with constant coefficients: a cold start, and what a ridge pulls toward.
    centre: Callable[[], Floats]


@dataclass(frozen=True)
class Maxima:
    """The maxima of a batch. `inverse` is that of the expected information plus any ridge."""

    coefficients: Floats
    inverse: Floats
    ridge: Floats | None
    pseudo: Floats
    separated: Flags
    converged: Flags
    variance: Floats


def penalised_sums(
    batch: Batch, coefficients: Floats, chosen: Ints, pseudo: Floats | None, observed: bool
) -> Sums:
    """Evaluate some likelihoods of the batch, with their ridge."""
    sums = batch.likelihood(coefficients, chosen, pseudo, observed)
    if batch.ridge is None:
        return sums
    ridge, away = batch.ridge[chosen], coefficients - batch.centre()
    pull = np.einsum("mij,mj->mi", ridge, away)
    loss = sums.loss + 0.5 * np.einsum("mi,mi->m", pull, away)
    return Sums(loss, sums.score - pull, sums.information + ridge)


def _objective(batch: Batch, chosen: Ints, pseudo: Floats | None = None) -> solvers.Objective:
    def objective(coefficients: Floats, active: Ints) -> Sums:
        share = None if pseudo is None else pseudo[active]
        sums = penalised_sums(batch, coefficients, chosen[active], share, True)
        if batch.family.form == "general":
            # Away from the maximum the observed information can be indefinite.
            bad = np.flatnonzero(np.linalg.eigvalsh(sums.information)[:, 0] <= 0)
            if len(bad):
                share = None if share is None else share[bad]
                expected = penalised_sums(
                    batch, coefficients[bad], chosen[active[bad]], share, False
                )
                sums.information[bad] = expected.information
        return sums

    return objective


def _stopping(batch: Batch, settings: Settings, chosen: Ints, abandon: bool = False) -> Stopping:
    noise, spread = batch.units.noise, None
    if batch.family.link.unitless:
        spread = batch.gram[chosen] * (noise / batch.mass[chosen])[:, None, None]
    limit = None if settings.solver == "lower_bound" else settings.max_iter
    return Stopping(settings.tol, limit, noise, spread, abandon and batch.units.event > 0)


def _cold(batch: Batch, count: int) -> Floats:
    return np.tile(batch.centre(), (count, 1))


def _overwrite(solution: Solution, chosen: Ints, part: Solution) -> None:
    for name, values in vars(part).items():
        getattr(solution, name)[chosen] = values


def maximise(batch: Batch, start: Floats | None, settings: Settings) -> Maxima:
    """Fit every likelihood. Rows of `start` that are NaN, or all if it is None, start cold."""
    count, size, _ = batch.gram.shape
    everything = np.arange(count)
    if start is None:
        start = np.full((count, size), np.nan)
    cold = np.isnan(start[:, 0])
    if cold.any():
        start = np.where(cold[:, None], batch.centre(), start)
    pseudo, separated = np.zeros(count), np.zeros(count, dtype=bool)
    if batch.family.form == "linear":
        fit = solvers.least_squares(_objective(batch, everything), start)
        return Maxima(
            fit.coefficients, fit.inverse, batch.ridge, pseudo, separated, fit.converged, 0 * pseudo
        )
    stopping = _stopping(batch, settings, everything, abandon=True)
    fit = _plain(batch, start, cold, settings, stopping)
    variance = stopping.variance(fit.inverse, everything)
    if batch.units.event:
        strength = np.where(fit.failed | _at_bound(batch, fit), 1.0, guards.separation(variance))
        separated = strength > 0
        pseudo = guards.pseudo_share(strength, batch.mass, batch.units, size)
        _refit(batch, fit, np.flatnonzero(separated), pseudo, settings)
    if fit.failed.any():
        # The last resort, for a likelihood that is not concave: one row's pull to the centre.
        separated = separated | fit.failed
        pull = batch.gram * (fit.failed * batch.units.information / batch.mass)[:, None, None]
        batch = replace(batch, ridge=pull if batch.ridge is None else batch.ridge + pull)
        _refit(batch, fit, np.flatnonzero(fit.failed), pseudo, settings)
    if settings.solver == "lower_bound":
        _rerun_with_bound(batch, fit, np.flatnonzero(~separated), settings)
    inverse = fit.inverse
    if batch.family.form == "general" or settings.solver == "one_step":
        inverse = invert(
            penalised_sums(batch, fit.coefficients, everything, pseudo, False).information
        )
    return Maxima(
        fit.coefficients, inverse, batch.ridge, pseudo, separated, fit.converged, variance
    )


def _plain(
    batch: Batch, start: Floats, cold: Flags, settings: Settings, stopping: Stopping
) -> Solution:
    everything = np.arange(len(start))
    if settings.solver == "one_step":
        fit = solvers.one_step(_objective(batch, everything), start, stopping)
        shaky = stopping.variance(fit.inverse, everything) > 0.1 * guards.SEPARATED[0]
        again = np.flatnonzero(fit.failed | cold | shaky)
    else:
        fit = solvers.newton(_objective(batch, everything), start, stopping)
        # A borrowed start may have been impossible here, or have led astray.
        again = np.flatnonzero(fit.failed & ~cold)
    if len(again):
        stopping = _stopping(batch, settings, again, abandon=True)
        _overwrite(
            fit, again, solvers.newton(_objective(batch, again), _cold(batch, len(again)), stopping)
        )
    return fit


def _at_bound(batch: Batch, fit: Solution) -> Flags:
    """Find fits that ended with a mean on the edge of its range, and so infinite information."""
    if np.isinf(batch.family.bounds).all():
        return np.zeros(len(fit.inverse), dtype=bool)
    sums = penalised_sums(batch, fit.coefficients, np.arange(len(fit.inverse)), None, False)
    per_row = sums.information[:, 0, 0] / np.maximum(batch.gram[:, 0, 0], 1e-300)
    return (per_row * batch.units.noise > 1e5 * batch.units.information) | (sums.loss > 1e100)


def _refit(batch: Batch, fit: Solution, chosen: Ints, pseudo: Floats, settings: Settings) -> None:
    if len(chosen):
        objective = _objective(batch, chosen, pseudo[chosen])
        stopping = _stopping(batch, settings, chosen)
        _overwrite(fit, chosen, solvers.newton(objective, _cold(batch, len(chosen)), stopping))


def _rerun_with_bound(batch: Batch, fit: Solution, chosen: Ints, settings: Settings) -> None:
    """Refit healthy windows by (4.2). It cannot itself tell a slow window from a separated one."""
    if len(chosen):
        bound = batch.gram[chosen] / 4 + (0.0 if batch.ridge is None else batch.ridge[chosen])
        stopping = Stopping(settings.tol, settings.max_iter, batch.units.noise)
        cold = _cold(batch, len(chosen))
        _overwrite(
            fit, chosen, solvers.lower_bound(_objective(batch, chosen), cold, bound, stopping)
        )
