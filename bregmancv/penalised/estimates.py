"""Between the engine's coefficients and the `Estimates` that a result holds."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from ..arrays import Floats, invert
from ..kernels.grid import Grid
from ..model.estimates import Curves, Estimates, Prior
from ..model.problem import Problem
from .resolution import Part, carry
from .solve import State
from .system import banded_root

# A curve's level is among the constants if they leave less than this share of its column.
SPANNED = 1e-8
# A slope at an end that is this many times the curve's height over its length is a passing wiggle.
STEEPEST = 15.0


def level_of(gram: Floats, curve: slice, constants: slice) -> tuple[Floats, bool]:
    """Return the constants that raise a curve by 1, and whether they do so exactly."""
    crossed, own = gram[constants, curve].sum(axis=1), gram[curve, curve].sum()
    mix = invert(gram[constants, constants]) @ crossed
    return mix, bool(own - mix @ crossed < SPANNED * own)


def estimates_of(problem: Problem, parts: list[Part], state: State) -> Estimates:
    """Centre the curves that have banded priors, and put each term's on its finest grid."""
    design, absorbed = state.likelihood.design, state.model.absorbed
    constants, components = state.at.coefficients[design.constants], iter(state.model.components)
    by_term: list[dict[int, tuple[Grid, Floats, Prior]]] = [{} for _ in problem.terms]
    for part, block in zip(parts, design.blocks, strict=True):
        for place, column in enumerate(part.columns):
            component = next(components)
            values, prior = state.at.coefficients[component.places], component.prior
            assert prior is not None
            if prior.bands is not None:
                mean = block.shares[place] @ values
                mix = level_of(absorbed.whole.dense, component.places, design.constants)[0]
                values, constants = values - mean, constants + mean * mix
            by_term[part.number][column] = part.grid, values, prior
    plans, curves = zip(*map(_gathered, by_term), strict=True) if by_term else ((), ())
    effects = tuple(state.at.coefficients[at] for at in design.places[len(design.fixed) :])
    variances = absorbed.penalties, absorbed.correlations
    return Estimates(plans, curves, constants, state.converged, effects, *variances)


def _gathered(columns: dict[int, tuple[Grid, Floats, Prior]]) -> tuple[tuple[Prior, ...], Curves]:
    own = [columns[column] for column in sorted(columns)]
    grid = max(own, key=lambda one: (one[2].bands is not None, one[0].size))[0]
    powers = [np.column_stack([carry(values, old, grid) for old, values, _ in own])]
    for power in range(1, 4) if len(grid.nodes) == 1 else ():
        powers.append(grid.slopes @ powers[-1] / power)
    priors = tuple(_on_grid(prior, old, grid) for old, _, prior in own)
    return priors, Curves(grid, np.stack(powers, axis=1), int(_goes_on(grid, powers)))


def _goes_on(grid: Grid, powers: list[Floats]) -> bool:
    """Tell whether curves go on straight beyond their ends. If not, they are held there."""
    if len(powers) == 1:
        return False
    rises = np.abs(powers[1][[0, -1]]).max(axis=0) * np.ptp(grid.nodes[0])
    return not grid.is_open or bool((rises <= STEEPEST * np.ptp(powers[0], axis=0)).all())


def _on_grid(prior: Prior, old: Grid, grid: Grid) -> Prior:
    if old is grid:
        return prior
    return replace(prior, factor=carry(dense_factor(prior), old, grid), bands=None)


def dense_factor(prior: Prior) -> Floats:
    """Return a prior's factor, or for a banded one the inverse of its precision's."""
    if prior.factor is not None:
        return prior.factor
    assert prior.bands is not None
    identity = np.eye(prior.bands.shape[1], order="F")
    return lapack.dtbtrs(banded_root(prior.bands), identity, uplo="L", trans="T", overwrite_b=1)[0]


def coefficients_of(estimates: Estimates) -> Floats:
    """Put estimates in the order of a design."""
    values = (curves.taylor[:, 0].T.ravel() for curves in estimates.curves)
    return np.concatenate([*values, estimates.constants, *estimates.effects])
