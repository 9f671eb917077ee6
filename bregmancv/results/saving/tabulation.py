"""Curves and their errors, tabulated on nodes that are not the values of single rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Floats
from ...inference.sampling import Inference
from ...kernels.grid import END_TERMS, Grid
from ...model.covariance import Covariance, grid_rows
from ...model.estimates import Curves, Prior
from ...terms.quantiles import wrap
from .matrices import factored

# A value of an index that fewer rows than this share is not kept as a node.
FEWEST_SHARING = 5
# In standard errors, how closely a table follows a curve: for its values, and for its errors.
CURVE_TOLERANCE, ERROR_TOLERANCE = 1e-3, 0.01
# The most nodes for a curve; and the most values in a covariance, whose size is their square.
MOST_NODES, MOST_VALUES, FEWEST_NODES = 2048, 1500, 32
MOST_HALVINGS = 30
# A surface has few nodes on a side, so they are only rounded: to this many steps of its range.
SIDE_STEPS = 256


def tabulate_curves(inference: Inference, number: int) -> Curves:
    """Return a term's curves or surfaces as a table."""
    fit, own = inference.fit, inference.fit.estimates.curves[number]
    own = own.read_from or own
    if not own.grid.movable:
        return own
    grid = _grid(inference, number, replace(own.grid, straight=False), CURVE_TOLERANCE, MOST_NODES)
    powers = [fit.curves_at(number, grid.points, deriv).T for deriv in range(own.taylor.shape[1])]
    return Curves(grid, np.stack(powers, axis=1), own.carried)


def tabulate_errors(inference: Inference, derivs: range) -> tuple[Covariance, ...]:
    """Return the covariances of some derivatives, each good at any points."""
    curves = sum(term.width for term in inference.problem.terms)
    most = max(MOST_VALUES // max(curves, 1), FEWEST_NODES)
    grids = tuple(
        _grid(inference, number, grid, ERROR_TOLERANCE, most)
        for number, grid in enumerate(inference.covariance().grids)
    )
    wanted = tuple(grid.points for grid in grids)
    moved = tuple(_moved(inference.covariance(wanted, deriv), grids) for deriv in derivs)
    # Priors need few nodes, and let terms overlap so far that their variances all but cancel.
    priors = any(isinstance(plan[0], Prior) for plan in inference.fit.estimates.plans)
    return moved if priors else tuple(map(factored, moved))


def _grid(inference: Inference, number: int, old: Grid, tolerance: float, most: int) -> Grid:
    """Keep the nodes that tell of no row, and add others until the curves are followed."""
    if not old.movable:
        return old
    term, sides = inference.problem.terms[number], []
    for index, period, nodes in zip(term.indexes, term.periods, old.nodes, strict=True):
        ordered = np.sort(wrap(index, period))
        sharing = ordered.searchsorted(nodes, "right") - ordered.searchsorted(nodes)
        telling = (sharing > 0) & (sharing < FEWEST_SHARING)
        telling[[0, -1]] = False
        if len(old.nodes) == 1:
            sides.append(_refined(inference, number, old, nodes[~telling], tolerance, most))
        else:
            step = np.ptp(nodes) / SIDE_STEPS
            rounded = nodes[0] + step * np.round((nodes - nodes[0]) / step).clip(1, SIDE_STEPS - 1)
            sides.append(np.unique(np.where(telling, rounded, nodes)))
    return replace(old, nodes=tuple(sides))


def _refined(
    inference: Inference, number: int, old: Grid, nodes: Floats, tolerance: float, most: int
) -> Floats:
    """Halve the intervals in which cubics stray from a curve, the worst first."""
    fit, covariance, period = inference.fit, inference.covariance(), old.periods[0]

    def closed(points: Floats) -> Floats:
        return points if period is None else np.append(points, points[0] + period)

    known = closed(old.nodes[0])
    checks = np.interp(np.arange(2 * len(known) - 1) / 2, np.arange(len(known)), known)
    checks = np.union1d(checks, np.linspace(known[0], known[-1], MOST_NODES))
    truth = fit.curves_at(number, (checks,))
    none = np.zeros(len(fit.estimates.constants))
    rows = (covariance.curve_rows(number, (checks,), mix, none) for mix in np.eye(len(truth)))
    errors = np.sqrt([one.forms(covariance.matrix).clip(0.0) for one in rows])
    allowed = tolerance * errors + 1e-12 * np.abs(truth).max() + 1e-300
    for _ in range(MOST_HALVINGS):
        table = Curves(Grid((nodes,), old.periods), fit.curves_at(number, (nodes,)).T[:, None], 0)
        strays = (np.abs(table.at((checks,)) - truth) / allowed).max(axis=0)
        edges = closed(nodes)
        worst = np.zeros(len(edges) - 1)
        np.maximum.at(worst, edges[1:-1].searchsorted(checks, "right"), strays)
        split = np.argsort(-worst)[: min(np.count_nonzero(worst > 1), max(most - len(nodes), 0))]
        if not len(split):
            break
        nodes = np.union1d(nodes, edges[split] + np.diff(edges)[split] / 2)
    return nodes


def reading_at(old: Covariance, grids: tuple[Grid, ...]) -> Any:
    """Return the sparse matrix that takes a covariance's vector to other grids with its ends."""
    from scipy.sparse import block_diag, eye_array, kron, vstack

    blocks = []
    for was, grid, dof in zip(old.grids, grids, old.dof, strict=True):
        read = eye_array(grid.extended_size)
        if grid.movable:
            read = grid_rows(was, grid.points, np.ones((1, grid.size))).matrix()
        if grid.movable and grid.is_open:
            read = vstack([read, eye_array(END_TERMS, was.extended_size, k=was.size)])
        blocks.append(kron(eye_array(dof.shape[1]), read))
    return block_diag([*blocks, np.eye(len(old.of_constants))], format="csr")


def _dof_at(old: Covariance, number: int, grid: Grid) -> Floats:
    if not grid.movable:
        return old.dof[number]
    at_nodes, beyond = old.dof_at(number, grid.points), old.dof[number][old.grids[number].size :]
    return np.vstack([at_nodes, beyond]) if grid.is_open else at_nodes


def _moved(old: Covariance, grids: tuple[Grid, ...]) -> Covariance:
    """Read a covariance at the nodes of other grids, which have the same ends."""
    from scipy.linalg import pinvh

    reading, dofs = reading_at(old, grids), [_dof_at(old, *pair) for pair in enumerate(grids)]
    shared = reading @ old.matrix
    matrix, random = reading @ shared.T, old.random
    if random is not None:
        # The effects' errors are regressed on those of the new values.
        scales = np.where(np.diag(matrix) > 0, np.diag(matrix), np.inf) ** -0.5
        inverse = pinvh(matrix * scales * scales[:, None], rtol=1e-12) * scales * scales[:, None]
        random = replace(random, loading=random.loading @ shared.T @ inverse)
    changes = tuple(reading @ (reading @ change).T for change in old.changes)
    clusters = old.clusters and replace(old.clusters, root=reading @ old.clusters.root)
    return Covariance(grids, tuple(dofs), matrix, random, changes=changes, clusters=clusters)
