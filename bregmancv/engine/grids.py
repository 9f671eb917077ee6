"""The nodes at which an additive model's curves are held."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from .fit import Blends, Plan
from .problem import Problem, Term
from .sparse import SparseRows, dense_rows, hat_rows, side_by_side
from .term import mesh_nodes

# Nodes per bandwidth, and the size of system at which to settle for the next.
DENSITIES = ((12, 700), (6, 1500), (3, 2500), (1.5, 4000))
ROUGH_DENSITIES = ((12, 300), (6, 500), (3, 700), (1.5, 4000))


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


def choose_nodes(problem: Problem, plans: Sequence[Plan], final: bool = True) -> list[Floats]:
    """Place as many nodes as the system can afford, which is fewer unless the fit is `final`."""
    for density, limit in DENSITIES if final else ROUGH_DENSITIES:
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
