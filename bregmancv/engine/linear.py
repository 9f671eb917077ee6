"""An additive model to first order: a linear map from the rows' scores to values at nodes.

Every curve is held at nodes and read between them linearly. A local fit is then a small matrix,
backfitting is one linear system, and leverage and covariances cost one pass over the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, invert
from .fit import Blend, Blends, Plan
from .guards import SCANT_ROWS
from .problem import Problem, Term
from .sparse import SparseRows, dense_rows, hat_rows, side_by_side
from .sums import kernel_block
from .term import TermFit, mesh_nodes
from .windows import MARGIN, Smoothing, neighbour_distance, place_windows, with_scales

# Nodes per bandwidth, and the size of system at which to settle for the next.
DENSITIES = ((12, 700), (6, 1500), (3, 2500), (1.5, 4000))
# In rows or events: the ridge that keeps a blended curve finite where responses are all zero.
BLEND_RIDGE = 0.02


@dataclass(frozen=True)
class Grid:
    """A term's nodes, where their values lie in the system, and each node's share of the rows."""

    term: Term
    nodes: Floats
    places: Ints
    shares: Floats


def lay_grids(problem: Problem, nodes: Sequence[Floats]) -> tuple[list[Grid], SparseRows]:
    """Build the grids, and the design that takes all node values and constants to the rows."""
    grids, parts, start = [], [], 0
    for term, at in zip(problem.terms, nodes, strict=True):
        columns = term.block.basis.apply(term.block.columns, problem.count)
        parts.append(hat_rows(at, term.index, columns))
        places = start + np.arange(parts[-1].size).reshape(len(at), -1)
        grids.append(Grid(term, at, places, node_shares(term, at)))
        start += parts[-1].size
    return grids, side_by_side([*parts, dense_rows(problem.constant_columns)])


def node_shares(term: Term, nodes: Floats) -> Floats:
    """Return weights that average node values as the rows do."""
    layout = term.layout
    place = np.interp(layout.index, nodes, np.arange(len(nodes)))
    below = np.minimum(place.astype(np.intp), len(nodes) - 2)
    upper = layout.weights * (place - below)
    shares = np.bincount(below, layout.weights - upper, len(nodes))
    shares[1:] += np.bincount(below, upper, len(nodes) - 1)
    return shares / shares.sum()


def choose_nodes(problem: Problem, plans: Sequence[Plan]) -> list[Floats]:
    """Place as many nodes as the system can afford."""
    for density, limit in DENSITIES:
        nodes = []
        for term, plan in zip(problem.terms, plans, strict=True):
            values = term.layout.distinct
            if isinstance(plan, Blends):
                values = plan.nodes
            elif len(values) > 32:
                values = values[mesh_nodes(term.layout, values, plan, term.kernel, density)]
            nodes.append(values)
        sizes = [len(at) * len(t.block.columns) for at, t in zip(nodes, problem.terms, strict=True)]
        if sum(sizes) <= limit:
            break
    stride = -(-sum(sizes) // limit)
    return [np.union1d(at[::stride], at[-1:]) for at in nodes]


def local_operator(
    grid: Grid, gram: Floats, smoothing: Smoothing, ridge: Floats, power: int = 0
) -> tuple[Floats, Floats]:
    """Return the matrix from summed scores to one Taylor coefficient of the local fits.

    `gram` is that of the columns smoothed together. Also returns each node's (columns, columns)
    variance from the ridge, which stands for what the data there do not say.
    """
    nodes, kernel, terms = grid.nodes, grid.term.kernel, smoothing.degree + 1
    count = len(nodes)
    width = len(gram) // count
    if power >= terms:
        return np.zeros_like(gram), np.zeros((count, width, width))
    layout = replace(grid.term.layout, columns=grid.term.layout.columns[:width])
    windows = place_windows(layout, nodes, smoothing, kernel)
    least = neighbour_distance(nodes, nodes, terms) * (MARGIN / kernel.reach)
    windows = with_scales(nodes, nodes, np.maximum(windows.widths, least), windows.widened, kernel)
    distance, weight = kernel_block(nodes, windows, slice(None), kernel)
    powers = np.ones((count, terms, count))
    for degree in range(1, terms):
        np.multiply(powers[:, degree - 1], distance, out=powers[:, degree])
    weighted = powers * weight[:, None]
    information = _local_information(weighted, powers, gram.reshape(count, width, count, width))
    polynomial = (weighted * grid.shares) @ powers.transpose(0, 2, 1)
    polynomial = polynomial / polynomial[:, :1, :1] + 1e-6 * np.eye(terms)
    prior = (
        ridge[:, None, None, None, None] * polynomial[:, :, None, :, None] * np.eye(width)[:, None]
    )
    prior = prior.reshape(information.shape)
    rows = invert(information + prior)[:, power * width : (power + 1) * width]
    rows = rows / (windows.scales**power)[:, None, None]
    by_power = rows.reshape(count, width, terms, width).transpose(0, 1, 3, 2)
    operator = (by_power @ weighted[:, None]).transpose(0, 1, 3, 2).reshape(gram.shape)
    return operator, rows @ prior @ rows.transpose(0, 2, 1)


def _local_information(weighted: Floats, powers: Floats, gram: Floats) -> Floats:
    """Sum over a Gram matrix that, with linear interpolation, only joins neighbouring nodes."""
    count, terms, _ = powers.shape
    width, node = gram.shape[1], np.arange(count)
    own = gram[node, :, node].reshape(count, -1)
    beside = gram[node[:-1], :, node[1:]].reshape(count - 1, -1)
    spread = powers[..., None] * own
    spread[:, :, :-1] += powers[:, :, 1:, None] * beside
    spread[:, :, 1:] += powers[:, :, :-1, None] * beside
    sums = (weighted[:, None] @ spread).reshape(count, terms, terms, width, width)
    return sums.transpose(0, 2, 3, 1, 4).reshape(count, terms * width, terms * width)


def centred(grid: Grid, operator: Floats) -> Floats:
    """Make the curves that an operator gives average to zero over the rows."""
    by_node = operator.reshape(len(grid.nodes), -1)
    return (by_node - grid.shares @ by_node).reshape(operator.shape)


@dataclass(frozen=True)
class Piece:
    """Node values that are smoothed together, and the operator that smooths them."""

    places: Ints
    operator: Floats
    prior_variance: Floats


def blend_ridge(problem: Problem, grid: Grid) -> Floats:
    """Return the ridge of a blended curve at each node."""
    share = BLEND_RIDGE if problem.units.event and problem.family.link.unitless else 1e-9
    return np.full(len(grid.nodes), share * problem.units.information)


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
        for smoothing, weight in zip(blend.smoothings, blend.weights, strict=True):
            one, its_variance = local_operator(grid, own, smoothing, ridge, power)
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
