"""An additive model to first order: a linear map from the rows' scores to values at nodes.

Every curve is held at nodes and read between them linearly. A local fit is then a small matrix,
backfitting is one linear system, and leverage and covariances cost one pass over the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, invert
from .fit import Blend, Blends, Plan
from .grids import Grid, choose_nodes, lay_grids
from .guards import SCANT_ROWS
from .operators import centred, local_operators
from .problem import Problem
from .sparse import SparseRows
from .term import TermFit
from .windows import neighbour_distance

# In rows or events: the ridge that keeps a blended curve finite where responses are all zero.
BLEND_RIDGE = 0.02


@dataclass(frozen=True)
class Piece:
    """Node values that are smoothed together, and the operator that smooths them."""

    places: Ints
    operator: Floats
    prior_variance: Floats


def blend_ridge(problem: Problem, grid: Grid) -> Floats:
    """Return the ridge of a blended curve at each node."""
    share = BLEND_RIDGE if problem.units.event and problem.family.link.unitless else 1e-9
    index, tenth = grid.term.layout.index, len(grid.term.index) // 10
    # Several curves that each ran through a far outlier could not be told apart there.
    alone = neighbour_distance(index, grid.nodes, 4) > np.ptp(index[[tenth, -1 - tenth]])
    return np.where(alone, BLEND_RIDGE, share) * problem.units.information


def term_pieces(
    problem: Problem, grid: Grid, gram: Floats, plan: Plan, fit: TermFit | None, power: int = 0
) -> list[Piece]:
    """Linearise one term: as a whole, or column by column if it is blended."""
    if isinstance(plan, Blends):
        ridge = blend_ridge(problem, grid)
        jobs = list(zip(grid.places.T, plan.columns, strict=True))
    else:
        ridge = np.full(len(grid.nodes), 1e-9)
        if fit is not None:
            flags = fit.fits.scant | fit.fits.separated
            ridge += SCANT_ROWS * np.interp(grid.nodes, fit.fits.windows.centres, flags)
        ridge *= problem.units.information
        jobs = [(grid.places.ravel(), Blend((plan,), (1.0,)))]
    pieces = []
    for places, blend in jobs:
        own = gram[np.ix_(places, places)]
        operator, variance = np.zeros_like(own), np.zeros(1)
        parts = local_operators(grid, own, blend.smoothings, ridge, blend.adaptation, power)
        for (one, its_variance), weight in zip(parts, blend.weights, strict=True):
            operator += weight * one
            variance = variance + weight * its_variance
        pieces.append(Piece(places, operator if power else centred(grid, operator), variance))
    return pieces


def solve_system(gram: Floats, pieces: Sequence[Piece], constants: int) -> tuple[Floats, Floats]:
    """Return the map from summed scores to node values and constants, where backfitting ends.

    Constants are profiled. Also returns what to multiply the design by for their adjusted columns.
    Node values that are in no piece stay zero.
    """
    size = len(gram) - constants
    used = np.concatenate([np.zeros(0, dtype=np.intp), *(piece.places for piece in pieces)])
    smooth, coupling = np.zeros((len(used),) * 2), np.eye(len(used))
    start = 0
    for piece in pieces:
        own = slice(start, start := start + len(piece.places))
        smooth[own, own] = piece.operator
        # A hair under one, so that terms which cannot be told apart get huge errors, not a failure.
        coupling[own] = piece.operator @ gram[np.ix_(piece.places, used)] * (1 - 1e-10)
        coupling[own, own] = np.eye(len(piece.places))
    total = np.zeros_like(gram)
    total[np.ix_(used, used)] = np.linalg.solve(coupling, smooth) if len(pieces) > 1 else smooth
    adjust = -total @ gram[:, size:]
    adjust[size:] = np.eye(constants)
    loaded = adjust.T @ gram
    total += adjust @ invert(loaded @ adjust) @ (adjust.T - loaded @ total)
    return total, adjust


@dataclass(frozen=True)
class Linearised:
    """The system at one set of row weights. Node values are ``operator @ design' @ scores``."""

    grids: list[Grid]
    design: SparseRows
    gram: Floats
    pieces: list[Piece]
    operator: Floats
    adjust: Floats


def linearise(
    problem: Problem,
    plans: Sequence[Plan],
    fits: Sequence[TermFit],
    information: Floats,
    laid: tuple[list[Grid], SparseRows] | None = None,
) -> Linearised:
    """Linearise an additive model whose rows have this `information`."""
    grids, design = laid or lay_grids(problem, choose_nodes(problem, plans))
    gram = design.gram(information)
    pieces = []
    for number, (grid, plan) in enumerate(zip(grids, plans, strict=True)):
        pieces += term_pieces(problem, grid, gram, plan, fits[number] if fits else None)
    operator, adjust = solve_system(gram, pieces, len(problem.constants.columns))
    return Linearised(grids, design, gram, pieces, operator, adjust)


def taylor_map(
    problem: Problem, system: Linearised, number: int, plan: Plan, fit: TermFit | None, power: int
) -> tuple[Floats, list[Piece]]:
    """Return the map from summed scores to a term's Taylor coefficients of one power."""
    grid = system.grids[number]
    pieces = term_pieces(problem, grid, system.gram, plan, fit, power)
    rows = np.zeros((grid.places.size, len(system.gram)))
    for piece in pieces:
        others = system.gram[piece.places].copy()
        others[:, piece.places] = 0.0
        partial = -others @ system.operator
        partial[np.arange(len(partial)), piece.places] += 1.0
        rows[piece.places - grid.places[0, 0]] = piece.operator @ partial
    return rows, pieces
