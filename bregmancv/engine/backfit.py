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
# Sweeps that move this many times more than an earlier one are not coming back.
RUNAWAY = 1e4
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
    for term, fit, part, share in zip(problem.terms, state.fits, parts, shares, strict=True):
        smoother = problem.smoother_of(term, predictor - part)
        smoother = smoother.with_settings(smoother.settings.iterated().loosened(tol))
        if not fit.exact:
            smoother = condensed(smoother, fit.smoothing)
        local = fit_local(smoother, fit.fits.windows.centres, fit.smoothing, fit.fits)
        fits.append(replace(fit, fits=local))
        values.append(_centre(fits[-1], share))
        change = contribution(term, fit, values[-1]) - part
        predictor, moved = predictor + change, moved + float(information @ change**2)
    score, information = problem.score_and_information(predictor)
    step = invert(weighted_gram(adjusted, information)) @ (adjusted @ score)
    change = step @ problem.constant_columns
    if problem.family.link.unitless:
        damping = 4 / max(float(np.abs(change).max()), 4.0)
        step, change = damping * step, damping * change
    moved += float(information @ change**2)
    after = _State(tuple(fits), tuple(values), state.constants + step)
    return after, predictor + change, float(np.sqrt(moved / problem.units.noise))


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
    best, moved, previous = None, 1.0, np.inf
    sweeps = range(problem.settings.max_iter or SWEEPS)
    for _ in track(sweeps, None, "Backfitting", problem.settings.progress):
        local_tol = min(max(tol, moved / 100), MESH_TOL)
        after, _, moved = swept = _sweep(problem, state, shares, adjusted, local_tol)
        if best is None or moved < best[2]:
            best = swept
        if not tol < moved < RUNAWAY * best[2]:
            break
        # Plain sweeps can diverge, so the memory is only cleared once it has had its chance.
        if moved > 2 * previous and len(inputs) > MEMORY // 2:
            inputs, outputs = [], []
        inputs = [*inputs[-MEMORY:], state.flat()]
        outputs = [*outputs[-MEMORY:], after.flat()]
        state, previous = after.at(_accelerate(inputs, outputs)), moved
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
