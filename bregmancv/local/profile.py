"""Constant terms beside one smooth term, by profile likelihood. Rows are sorted throughout."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, chunks, invert
from ..model.estimates import Smoothing
from ..model.glm import weighted_gram
from ..model.solvers import NEWTON_ITERATIONS
from .fits import Smoother, fit_local, sums_at
from .sums import kernel_block, tiles
from .term import MESH_TOL, TermFit, fit_term, row_predictor, row_sums, with_tolerance


@dataclass(frozen=True)
class Profile:
    """The profile likelihood at one value of the constants."""

    constants: Floats
    term: TermFit
    predictor: Floats
    loss: float
    step: Floats
    # The squared length of the Newton step, in standard errors.
    gain: float
    # How each local coefficient moves with each constant.
    rates: Floats


def with_constants(smoother: Smoother, columns: Floats, constants: Floats) -> Smoother:
    """Add constant terms to a smoother's offset."""
    part = constants @ columns
    return replace(smoother, offset=part if smoother.offset is None else part + smoother.offset)


def local_inverse_and_rates(
    smoother: Smoother, term: TermFit, columns: Floats, observed: bool
) -> tuple[Floats, Floats]:
    """Return the inverse local information, and how the local fits move with the constants."""
    fits = term.fits
    sums = sums_at(smoother, fits, columns, observed=observed)
    inverse = invert(sums.information + (0.0 if fits.ridge is None else fits.ridge))
    assert sums.cross is not None
    return inverse, -inverse @ sums.cross


def adjusted_columns(smoother: Smoother, term: TermFit, columns: Floats, rates: Floats) -> Floats:
    """Return what is left of the constant columns once the curves have taken their part."""
    return columns + row_sums(smoother.layout, term, rates[:, : len(smoother.layout.columns)])


def _evaluate(smoother: Smoother, columns: Floats, constants: Floats, term: TermFit) -> Profile:
    weights = smoother.layout.weights
    _, rates = local_inverse_and_rates(smoother, term, columns, observed=True)
    adjusted = adjusted_columns(smoother, term, columns, rates)
    predictor = row_predictor(smoother.layout, term) + smoother.offset
    family = smoother.family
    half, score, information = family.derivatives(smoother.response, family.clip(predictor), True)
    curvature = weighted_gram(adjusted, weights * np.abs(information))
    curvature += 1e-9 * smoother.units.information * np.eye(len(columns))
    gradient = adjusted @ (weights * score)
    step = invert(curvature) @ gradient
    gain = float(step @ gradient) / smoother.units.noise
    return Profile(constants, term, predictor, float((weights * half).sum()), step, gain, rates)


def fit_profile(
    smoother: Smoother,
    columns: Floats,
    constants: Floats,
    smoothing: Smoothing,
    start: TermFit | None = None,
    final: bool = True,
) -> tuple[Profile, bool]:
    """Maximise the profile likelihood from `constants`. Also say whether that converged.

    With ``Z~`` the constant columns less what the local fits take up of them, each Newton step is
    ``(Z~' W Z~)^-1 Z~' s``, for the rows' information ``W`` and scores ``s``.
    """
    shifted = with_constants(smoother, columns, constants)
    term = fit_term(shifted, smoothing, start, None if final else 2)
    if not term.exact:
        smoother = with_tolerance(smoother, MESH_TOL)
    tol = smoother.settings.tol if term.exact else smoother.settings.tol / 10
    # A single step would land somewhere new on each round, so these rounds iterate fully.
    smoother = smoother.with_settings(smoother.settings.iterated())
    best, fraction = _evaluate(shifted, columns, constants, term), 1.0
    for _ in range(smoother.settings.max_iter or NEWTON_ITERATIONS):
        if best.gain <= tol**2 or fraction < 1e-3:
            break
        step, fits = fraction * best.step, best.term.fits
        moved = fits.coefficients + (best.rates @ step).reshape(fits.coefficients.shape)
        shifted = with_constants(smoother, columns, best.constants + step)
        fits = fit_local(
            shifted, fits.windows.centres, smoothing, replace(fits, coefficients=moved)
        )
        trial = _evaluate(shifted, columns, best.constants + step, replace(term, fits=fits))
        # Near the end, rounding and penalised windows blur the loss more than the gradient.
        if trial.loss < best.loss or (best.gain < 1 and trial.gain < best.gain):
            closing_in = trial.gain < 0.5 * best.gain
            best, fraction = trial, min(1.0, 2 * fraction) if closing_in else 0.7
        else:
            fraction /= 2
    return best, best.gain <= max(tol**2, 1e-6 if fraction < 1e-3 else 0.0)


@dataclass(frozen=True)
class ConstantInfluence:
    """To first order, the constants move by ``influence @ score`` when the rows' scores change."""

    adjusted: Floats
    influence: Floats
    # The smoother's transpose applied to the weighted `adjusted` columns.
    smoothed_back: Floats


def constant_influence(
    smoother: Smoother, term: TermFit, columns: Floats, information: Floats, observed: bool
) -> ConstantInfluence:
    """Linearise the profile estimate. `smoother` holds the fitted constants in its offset."""
    inverse, rates = local_inverse_and_rates(smoother, term, columns, observed)
    adjusted = adjusted_columns(smoother, term, columns, rates)
    curvature = weighted_gram(adjusted, information)
    curvature += 1e-12 * smoother.units.information * np.eye(len(columns))
    smoothed_back = _smooth_transposed(smoother, term, inverse, adjusted * information)
    return ConstantInfluence(
        adjusted, invert(curvature) @ (adjusted - smoothed_back), smoothed_back
    )


def _smooth_transposed(
    smoother: Smoother, term: TermFit, inverse: Floats, values: Floats
) -> Floats:
    """Apply the transpose of the map from the rows' scores to their linear predictors."""
    layout, windows = smoother.layout, term.fits.windows
    width, terms = len(layout.columns), term.fits.degree + 1
    loads = _gather_at_nodes(smoother, term, values)
    pulls = (inverse[:, :, :width] @ loads).reshape(len(windows), terms, -1)
    spread = np.zeros((len(windows), pulls.shape[2]))
    for met, part in tiles(*windows.bounds(windows.centres, smoother.kernel)):
        distance, weight = kernel_block(windows.centres[part], windows, met, smoother.kernel)
        for power in range(terms):
            spread[part] += weight.T @ pulls[met, power]
            weight *= distance
    return row_sums(layout, term, spread.reshape(len(windows), width, -1))


def _gather_at_nodes(smoother: Smoother, term: TermFit, values: Floats) -> Floats:
    """Sum ``x * values`` onto the nodes, sharing each row between the two beside it."""
    layout, nodes = smoother.layout, term.fits.windows.centres
    loads = np.zeros((len(nodes) + 1, len(layout.columns), len(values)))
    for rows in chunks(len(layout.index)):
        place = np.interp(layout.index[rows], nodes, np.arange(len(nodes)))
        below = place.astype(np.intp)
        starts = np.flatnonzero(np.diff(below, prepend=-1))
        products = layout.columns[:, None, rows] * values[:, rows]
        upper = np.add.reduceat(products * (place - below), starts, axis=2).transpose(2, 0, 1)
        loads[below[starts]] += np.add.reduceat(products, starts, axis=2).transpose(2, 0, 1) - upper
        loads[below[starts] + 1] += upper
    return loads[:-1]


def difference_estimate(smoother: Smoother, columns: Floats, fallback: Floats) -> Floats:
    """Estimate the constants of a Gaussian model by differencing the curves away, as in (6.4).

    Each run of neighbouring index values gets its own coefficients. For ``s(u)`` without ties
    the runs are pairs, which gives first differences. Ties stay together, so row order is moot.
    A constant that differencing removes too keeps its `fallback` value.
    """
    layout, rows = smoother.layout, smoother.unpooled
    width, distinct = len(layout.columns), len(layout.distinct)
    run = int(np.ceil(2 * width * distinct / len(layout.index)))
    # Overlapping runs only save variance, which large data can spare.
    shifts = range(run if distinct <= 20000 else 1)
    run *= distinct // 20000 + 1
    table = np.vstack([columns, rows.response])
    table -= layout.intercept * table.mean(axis=1, keepdims=True)
    firsts = layout.index.searchsorted(layout.distinct)
    total = len(shifts) * weighted_gram(table, rows.weights)
    for shift in shifts:
        starts = np.union1d([0], firsts[shift::run])
        weighted = layout.columns * rows.weights
        own = np.array([np.add.reduceat(layout.columns * x, starts, axis=1) for x in weighted])
        cross = np.array([np.add.reduceat(table * x, starts, axis=1) for x in weighted])
        own, cross = own.transpose(2, 0, 1), cross.transpose(2, 0, 1)
        explained = np.linalg.pinv(own, 1e-10, hermitian=True) @ cross
        total -= np.einsum("rdk,rdl->kl", cross, explained)
    floor = 1e-9 * rows.weights.sum() * np.eye(len(columns))
    return invert(total[:-1, :-1] + floor) @ (total[:-1, -1] + floor @ fallback)
