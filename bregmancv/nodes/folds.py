"""What leaving out whole groups of rows costs a term's candidate smoothers, on the nodes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, chunks, per_row
from ..model.problem import Problem
from .placement import DENSE_ENTRIES, Placement

# Groups are dealt into at most this many folds, which adds about 4% to a penalty's noise.
MOST_FOLDS = 128
# A fold that all but determines its own fit counts as having this much leverage.
FULL_LEVERAGE = 0.98
# A fold with over this share of some node's information has a stretch of the index to itself.
OWN_NODE = 0.5
# Folds are stretches of an index if over this share of its variance lies between them.
BETWEEN_FOLDS = 0.8
# One less a leverage is at least this, where it is found in every direction.
LEAST_ROOM = 1e-6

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


def are_stretches(folds: Ints, indexes: Sequence[Floats]) -> bool:
    """Tell whether folds are stretches of some indexes, as blocks of time are."""
    counts = np.bincount(folds).clip(1)
    for index in indexes:
        centred = per_row(index) - index.mean()
        if np.sum(np.bincount(folds, centred) ** 2 / counts) <= BETWEEN_FOLDS * (centred @ centred):
            return False
    return True


def fold_information(placement: Placement, columns: slice, weights: Floats, folds: Ints) -> Any:
    """Return the folds' own Gram matrices, as one sparse matrix by column, fold and node."""
    from scipy.sparse import bmat, csr_array

    rows, count = slice(0, len(weights)), int(folds.max()) + 1
    if not placement.has_cells:
        return _dense_fold_information(placement, columns, weights, folds)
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


def _dense_fold_information(
    placement: Placement, columns: slice, weights: Floats, folds: Ints
) -> Any:
    """Do so for one column of a placement that has no cells."""
    from scipy.sparse import bsr_array

    count, size = int(folds.max()) + 1, placement.nodes
    grams = np.zeros((count, size, size))
    for rows in chunks(len(folds), 8 * DENSE_ENTRIES // placement.size):
        design = placement.dense(rows)[:, columns.start * size : columns.stop * size]
        for fold in np.unique(folds[rows]):
            own = folds[rows] == fold
            grams[fold] += (design[own].T * weights[rows][own]) @ design[own]
    return bsr_array((grams, np.arange(count), np.arange(count + 1))).tocsr()


def fold_penalties(
    information: Any, scores: Floats, smoothers: Floats, moves: Floats, shares: Floats, width: int
) -> Floats:
    """Return the loss that each candidate adds when folds are predicted without themselves."""
    return _by_one_direction(information, scores, smoothers, moves, shares, width).sum(axis=1)


def _by_one_direction(
    information: Any, scores: Floats, smoothers: Floats, moves: Floats, shares: Floats, width: int
) -> Floats:
    """Return that loss by candidate and fold.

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
    return 2 * growth * np.einsum("cfi,cfi->cf", own, steps) + growth**2 * lengths


def curve_penalties(
    information: Any,
    level_scores: Callable[[], Floats],
    scores: Floats,
    smoothers: Floats,
    moves: Floats,
    shares: Floats,
) -> Floats:
    """Return `fold_penalties` for one centred curve, given the folds' scores for its level.

    A fold that has a stretch of the index to itself, as a block of time does, has much leverage in
    many directions. A rough curve leaves it no residual in those, so one direction would miss them.
    """
    penalties = _by_one_direction(information, scores, smoothers, moves, shares, 1)
    by_node = information.diagonal().reshape(scores.shape)
    alone = np.flatnonzero((by_node > OWN_NODE * by_node.sum(axis=0)).any(axis=1))
    of_level, total, size = level_scores() if len(alone) else (), information.sum(), scores.shape[1]
    for fold in alone:
        block = slice(fold * size, (fold + 1) * size)
        gram = information[block, block].toarray()
        at_present = scores[fold], of_level[fold]
        penalties[:, fold] = _by_all_directions(gram, total, *at_present, smoothers, moves, shares)
    return penalties.sum(axis=1)


def _by_all_directions(
    gram: Floats,
    total: float,
    score: Floats,
    level_score: float,
    smoothers: Floats,
    moves: Floats,
    shares: Floats,
) -> Floats:
    """Return one fold's loss under each candidate, less what the level alone would add.

    The level, which has the information `total`, must step back too, or the centring would pass the
    fold's mean back to it. So S gains ``1 1' / total``. With ``G = R R'``, let ``R'S R`` have the
    eigenvalues h, along which ``R'S s`` has the components v. The loss is then

        2 s'S s + sum v^2 (2 / (1 - h) + 1 / (1 - h)^2).
    """
    met = np.flatnonzero(gram.diagonal())
    sizes, axes = np.linalg.eigh(gram[np.ix_(met, met)])
    roots = np.sqrt(shares)[:, None, None] * (axes * np.sqrt(sizes.clip(0.0)))
    changes = shares[:, None] * (moves @ gram)
    scores, level_scores = score - changes, level_score - changes.sum(axis=1)
    steps = np.einsum("cij,cj->ci", smoothers, scores)
    level_steps, level_roots = level_scores / total, roots.sum(axis=1)

    def beyond_first_order(hats: Floats, along: Floats) -> Floats:
        leverages, directions = np.linalg.eigh(hats)
        growth = 1 / (1 - leverages).clip(LEAST_ROOM)
        squares = np.einsum("ci,cij->cj", along, directions) ** 2
        return (squares * (2 * growth + growth**2)).sum(axis=1)

    level_hats = level_roots[:, :, None] * level_roots[:, None] / total
    level_along = level_roots * level_steps[:, None]
    hats = roots.swapaxes(1, 2) @ smoothers[:, met][:, :, met] @ roots
    along = np.einsum("ci,cij->cj", steps[:, met], roots)
    both = beyond_first_order(hats + level_hats, along + level_along)
    return 2 * (scores * steps).sum(axis=1) + both - beyond_first_order(level_hats, level_along)
