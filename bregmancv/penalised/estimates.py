"""Between the engine's coefficients and the `Estimates` that a result holds."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import lapack

from ..arrays import Floats, invert
from ..kernels.grid import Grid
from ..model.estimates import Curves, Estimates, Prior
from ..model.problem import Problem
from ..model.terms import Term
from .resolution import Part, carry
from .solve import State
from .system import banded_root

# A curve's level is among the constants if they leave less than this share of its column.
SPANNED = 1e-8


def level_of(gram: Floats, curve: slice, constants: slice) -> tuple[Floats, bool]:
    """Return the constants that raise a curve by 1, and whether they do so exactly."""
    crossed, total = gram[constants, curve].sum(axis=1), gram[curve, curve].sum()
    mix = invert(gram[constants, constants]) @ crossed
    return mix, bool(total - mix @ crossed < SPANNED * total)


def estimates_of(problem: Problem, parts: list[Part], state: State) -> Estimates:
    """Centre the curves that have banded priors, and put each term's on its finest grid."""
    state = replace(state, at=state.likelihood.exact(state.at))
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
    gathered = map(partial(_gathered, problem), problem.terms, by_term)
    plans, curves = zip(*gathered, strict=True) if by_term else ((), ())
    effects = tuple(state.at.coefficients[at] for at in design.places[len(design.fixed) :])
    variances = absorbed.penalties, absorbed.correlations
    return Estimates(
        plans, curves, constants, state.converged, effects, *variances, binding=state.binding
    )


def _gathered(
    problem: Problem, term: Term, columns: dict[int, tuple[Grid, Floats, Prior]]
) -> tuple[tuple[Prior, ...], Curves]:
    """Put a term's curves, each given as its grid, values and prior, on the finest of the grids."""
    curves = [columns[column] for column in sorted(columns)]
    grid = max(curves, key=lambda curve: (curve[2].bands is not None, curve[0].size))[0]
    values = np.column_stack([carry(values, old, grid) for old, values, _ in curves])
    # A surface goes on beyond its edges as a curve does, unless Cox's time is one of its indexes.
    if grid.movable and term.kind.directions == 2 and problem.time_axis(term) is None:
        grid = replace(grid, goes_on=True)
    taylor = term.kind.taylor(grid, values)
    priors = tuple(_on_grid(prior, old, grid) for old, _, prior in curves)
    return priors, Curves(grid, np.stack(taylor, axis=1), term.kind.degree_beyond(grid, taylor))


def _on_grid(prior: Prior, old: Grid, grid: Grid) -> Prior:
    if old.has_nodes_of(grid):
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
