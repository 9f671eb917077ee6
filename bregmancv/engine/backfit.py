"""Several smooth terms, by local-likelihood backfitting."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, invert
from ..progress import track
from .fit import Curves, ModelFit
from .glm import weighted_gram
from .grids import choose_nodes, lay_grids, node_shares
from .linear import linearise
from .local import fit_local
from .problem import Problem, Term
from .term import DENSITY, MESH_TOL, TermFit, condensed, fit_term, row_sums, with_tolerance
from .windows import Smoothing

SWEEPS = 60
# Earlier sweeps that Anderson's acceleration combines.
MEMORY = 6
# Give up on moves this many times the best so far, or after this many sweeps with no better.
RUNAWAY, PATIENCE = 1e4, 12
# In standard errors. Far below anything that matters, and each digit costs sweeps.
FINEST_TOL = 1e-6


@dataclass(frozen=True)
class _State:
    fits: tuple[TermFit, ...]
    # Each term's centred (nodes, columns) values.
    values: tuple[Floats, ...]
    constants: Floats

    def flat(self) -> Floats:
        return np.concatenate([*(values.ravel() for values in self.values), self.constants])

    def at(self, flat: Floats) -> "_State":
        *parts, constants = np.split(flat, np.cumsum([values.size for values in self.values]))
        shaped = (part.reshape(old.shape) for part, old in zip(parts, self.values, strict=True))
        return _State(self.fits, tuple(shaped), constants)


def contribution(term: Term, fit: TermFit, values: Floats) -> Floats:
    """Return what (nodes, columns) values add to the linear predictor of each row."""
    return term.layout.unsort(row_sums(term.layout, fit, values[:, :, None])[0])


def fixed_part(problem: Problem, constants: Floats) -> Floats:
    """Return the offset plus the constant terms."""
    part = constants @ problem.constant_columns
    return part if problem.offset is None else part + problem.offset


def within_walls(problem: Problem, before: Floats, change: Floats) -> float:
    """Return the share of a change that takes no mean most of the way out of its range."""
    low, high = problem.family.walls
    if np.isinf(low) and np.isinf(high):
        return 1.0
    room = np.where(change < 0, before - low, high - before)
    return float(np.min(0.9 * room / (np.abs(change) + 1e-100), where=room > 0, initial=1.0))


def damped(problem: Problem, before: Floats, after: Floats) -> float:
    """Return how much of a step between two linear predictors is safe to take."""
    family, share = problem.family, within_walls(problem, before, after - before)
    if family.link.unitless:
        reach = float(np.abs(family.clip(after) - family.clip(before)).max())
        share = min(share, 3 / max(reach, 3.0))
    return share


def _centre(fit: TermFit, shares: Floats) -> Floats:
    values = fit.fits.coefficients[:, 0]
    return values - shares @ values


def _first_sweep(
    problem: Problem, smoothings: Sequence[Smoothing], start: ModelFit | None, final: bool
) -> tuple[_State, list[Floats], Floats]:
    """Fit each term once, which also settles its nodes."""
    constants = problem.pilot.coefficients[0]
    predictor = fixed_part(problem, constants)
    fits, values, shares, density = [], [], [], None if final else DENSITY
    for number, (term, smoothing) in enumerate(zip(problem.terms, smoothings, strict=True)):
        smoother = with_tolerance(problem.smoother_of(term, predictor), MESH_TOL)
        fits.append(fit_term(smoother, smoothing, start.terms[number] if start else None, density))
        shares.append(node_shares(term, fits[-1].fits.windows.centres))
        values.append(_centre(fits[-1], shares[-1]))
        predictor = predictor + contribution(term, fits[-1], fits[-1].fits.coefficients[:, 0])
    # The levels that centring took from the curves go to the constants.
    columns = problem.constant_columns
    levels = (
        predictor
        - sum(map(contribution, problem.terms, fits, values))
        - fixed_part(problem, constants)
    )
    moved = invert(weighted_gram(columns, problem.weights)) @ (columns @ (problem.weights * levels))
    return _State(tuple(fits), tuple(values), constants + moved), shares, predictor


def _sweep(
    problem: Problem, state: _State, shares: list[Floats], adjusted: Floats, tol: float
) -> tuple[_State, Floats, float]:
    """Refit each term and then the constants. Also return the predictor, and how far it moved."""
    parts = list(map(contribution, problem.terms, state.fits, state.values))
    predictor = fixed_part(problem, state.constants) + sum(parts)
    information, moved = problem.information(predictor), 0.0
    fits, values = [], []
    by_term = zip(problem.terms, state.fits, state.values, parts, shares, strict=True)
    for term, fit, old, part, share in by_term:
        smoother = problem.smoother_of(term, predictor - part)
        smoother = smoother.with_settings(smoother.settings.iterated().loosened(tol))
        if not fit.exact:
            smoother = condensed(smoother, fit.smoothing)
        local = fit_local(smoother, fit.fits.windows.centres, fit.smoothing, fit.fits)
        fits.append(replace(fit, fits=local))
        step = _centre(fits[-1], share) - old
        change = contribution(term, fit, step)
        safe = within_walls(problem, predictor, change)
        values.append(old + safe * step)
        predictor, moved = predictor + safe * change, moved + float(information @ change**2)
    score, information = problem.score_and_information(predictor)
    step = invert(weighted_gram(adjusted, information)) @ (adjusted @ score)
    change = step @ problem.constant_columns
    safe = damped(problem, predictor, predictor + change)
    moved += float(information @ change**2)
    after = _State(tuple(fits), tuple(values), state.constants + safe * step)
    return after, predictor + safe * change, float(np.sqrt(moved / problem.units.noise))


def _linear_part(problem: Problem, state: _State) -> Floats:
    parts = map(contribution, problem.terms, state.fits, state.values)
    return state.constants @ problem.constant_columns + sum(parts)


def _accelerate(inputs: list[Floats], outputs: list[Floats]) -> Floats:
    """Combine recent sweeps so as to cancel their changes, which dependent indexes make slow."""
    changes = np.array(outputs) - np.array(inputs)
    weights = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1], rcond=1e-8)[0]
    return outputs[-1] - weights @ np.diff(outputs, axis=0)


def _iterate(
    problem: Problem, state: _State, shares: list[Floats], adjusted: Floats, tol: float
) -> tuple[_State, Floats, float]:
    """Sweep until the move is under `tol`. Return the sweep that moved least."""
    inputs: list[Floats] = []
    outputs: list[Floats] = []
    best, improved, moved, previous = None, 0, 1.0, np.inf
    sweeps = range(problem.settings.max_iter or SWEEPS)
    for sweep in track(sweeps, None, "Backfitting", problem.settings.progress):
        local_tol = min(max(tol, moved / 100), MESH_TOL)
        after, predictor, moved = swept = _sweep(problem, state, shares, adjusted, local_tol)
        if best is None or moved < best[2]:
            best, improved = swept, sweep
        if not tol < moved < RUNAWAY * best[2] or sweep > improved + PATIENCE:
            break
        # Plain sweeps can diverge, so the memory is only cleared once it has had its chance.
        if moved > 2 * previous and len(inputs) > MEMORY // 2:
            inputs, outputs = [], []
        inputs = [*inputs[-MEMORY:], state.flat()]
        outputs = [*outputs[-MEMORY:], after.flat()]
        leap, previous = _accelerate(inputs, outputs) - outputs[-1], moved
        if np.isfinite(problem.family.walls).any():
            leap *= within_walls(problem, predictor, _linear_part(problem, after.at(leap)))
        state = after.at(outputs[-1] + leap)
    assert best is not None
    return best


def backfit(
    problem: Problem, smoothings: Sequence[Smoothing], start: ModelFit | None, final: bool
) -> ModelFit:
    """Fit each term to what the others leave, in turn, until nothing moves."""
    state, shares, predictor = _first_sweep(problem, smoothings, start, final)
    laid = lay_grids(problem, choose_nodes(problem, smoothings, final))
    system = linearise(problem, smoothings, state.fits, problem.information(predictor), laid)
    adjusted = (system.design.matrix() @ system.adjust).T
    exact = all(fit.exact for fit in state.fits)
    tol = max(problem.settings.tol, FINEST_TOL if exact else MESH_TOL)
    after, predictor, moved = _iterate(problem, state, shares, adjusted, tol)
    information = problem.information(predictor)
    if problem.family.form != "linear":
        system = linearise(problem, smoothings, after.fits, information, laid)
    leverage = information * system.design.forms(system.operator)
    curves = tuple(map(_curves, after.fits, after.values))
    # Where a guard fades in and out between sweeps, the last digits never settle.
    settled = moved <= max(tol, MESH_TOL * (problem.settings.max_iter is None))
    converged = settled and all(bool(fit.fits.converged.all()) for fit in after.fits)
    return ModelFit(
        tuple(smoothings), after.constants, after.fits, curves, predictor, leverage, converged
    )


def _curves(fit: TermFit, values: Floats) -> Curves:
    taylor = fit.fits.taylor()
    taylor[:, 0] = values
    return Curves(fit.fits.windows.centres, taylor)
