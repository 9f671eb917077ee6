"""What leaving out whole groups of rows costs a term's candidate smoothers, on the nodes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..model.problem import Problem
from .placement import Placement

# Groups are dealt into at most this many folds, which adds about 4% to a penalty's noise.
MOST_FOLDS = 128
# A fold that all but determines its own fit counts as having this much leverage.
FULL_LEVERAGE = 0.98

# From the `scores`, `smoothers`, `moves` and `shares` of `fold_penalties`, to its result.
FoldPenalties = Callable[[Floats, Floats, Floats, Floats], Floats]


def deal_folds(problem: Problem) -> Ints:
    """Return the fold of each row's group."""
    assert problem.groups is not None
    return deal_groups(problem.describe_groups(problem.groups))[problem.groups]


def deal_groups(keys: list[Floats]) -> Ints:
    """Deal groups into folds at random, in the order of some sums and so not of their labels."""
    folds = np.arange(count := len(keys[0]))
    if count <= MOST_FOLDS:
        return folds
    order = np.lexsort([key.astype(np.float32) for key in keys])
    folds[order] = np.random.default_rng(0).permutation(count) % MOST_FOLDS
    return folds.astype(np.uint8)


def fold_information(placement: Placement, columns: slice, weights: Floats, folds: Ints) -> Any:
    """Return the folds' own Gram matrices, as one sparse matrix by column, fold and node."""
    from scipy.sparse import bmat, csr_array

    rows, count = slice(0, len(weights)), int(folds.max()) + 1
    keys = placement.keys(rows) * count + folds
    held = np.bincount(keys, minlength=placement.count * count) > 0
    cell, fold = np.divmod(np.flatnonzero(held), count)
    pairs = Placement(len(keys), (held.cumsum() - 1)[keys], len(cell), None, placement.columns)
    by_cell = csr_array(placement.basis)[cell]
    places = by_cell.indices + (fold * placement.nodes).repeat(np.diff(by_cell.indptr))
    shape = len(cell), count * placement.nodes
    reading = csr_array((by_cell.data, places, by_cell.indptr), shape)
    tables = (
        pairs.tally(placement.times(column, weights, rows))[columns]
        for column in range(columns.start, columns.stop)
    )
    return bmat([[reading.T @ (reading * w[:, None]) for w in own] for own in tables], "csr")


def fold_penalties(
    information: Any, scores: Floats, smoothers: Floats, moves: Floats, shares: Floats, width: int
) -> Floats:
    """Return the loss that each candidate adds when folds are predicted without themselves.

    Without fold f, whose score is s and information G, a candidate S steps back by
    ``d = S s / (1 - h)``, where h is the fold's leverage in that direction. That adds
    ``2 s'd + d'G d``. `scores` are (folds, values) at the present fit, from which each candidate
    `moves`. Random effects leave each candidate a share of the folds' `information`.
    """

    def times_information(steps: Floats) -> Floats:
        each = np.broadcast_to(steps, (len(steps), len(scores), steps.shape[2]))
        by_column = each.reshape(*each.shape[:2], width, -1).transpose(2, 1, 3, 0)
        products = (information @ by_column.reshape(-1, len(steps))).reshape(by_column.shape)
        return shares[:, None, None] * products.transpose(3, 1, 0, 2).reshape(each.shape)

    own = scores - times_information(moves[:, None])
    steps = own @ smoothers.swapaxes(1, 2)
    pulls = times_information(steps)
    lengths = np.einsum("cfi,cfi->cf", pulls, steps).clip(1e-300)
    leverage = np.einsum("cfi,cfi->cf", pulls @ smoothers, pulls) / lengths
    growth = 1 / (1 - leverage.clip(0.0, FULL_LEVERAGE))
    return (2 * growth * np.einsum("cfi,cfi->cf", own, steps) + growth**2 * lengths).sum(axis=1)
