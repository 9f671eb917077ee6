"""The information of a design whose rows have serial noise: ``X' V^-1 X``."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import Floats, chunks, dense
from ..model.serial import SerialPrecision
from .absorbed import Absorbed
from .design import Gram, NodeDesign

# Entries of a dense (rows, columns) array that are held at once.
ENTRIES = 8_000_000
# Up to this many columns, a design is quicker to multiply dense.
NARROW = 120


def _columns(rows: int, count: int) -> Iterator[slice]:
    return chunks(count, max(ENTRIES // rows, 1))


def serial_gram(design: NodeDesign, precision: SerialPrecision) -> Gram:
    """Sum the cross-products of the rows, weighted by ``V^-1``."""
    if not precision.serial.correlation:
        return design.gram(1 / precision.variances)
    levels = design.level_rows.matrix() if design.random else None
    return serial_products(design.sparse, levels, precision)


def serial_products(fixed: Any, levels: Any, precision: SerialPrecision) -> Gram:
    """Sum those of a sparse design, given apart from any random effects' `levels`."""
    rows, size = fixed.shape
    is_narrow = size <= min(NARROW, ENTRIES // rows)
    steps = precision.differences @ (fixed.toarray() if is_narrow else fixed)
    lefts = [steps.T] if levels is None else [steps.T, (precision.differences @ levels).T]
    if precision.is_sparse:
        found = [dense(left @ steps) for left in lefts]
    else:
        found = [np.empty((left.shape[0], size)) for left in lefts]
        for some in _columns(rows, size):
            solved = precision.solve(dense(steps[:, some]))
            for products, left in zip(found, lefts, strict=True):
                products[:, some] = left @ solved
    symmetric = (found[0] + found[0].T) / 2
    if levels is None:
        return Gram(symmetric, np.zeros((0, size)), None)
    return Gram(symmetric, found[1], (levels.T @ weighted_levels(levels, precision)).tocsr())


def weighted_levels(levels: Any, precision: SerialPrecision) -> Any:
    """Return ``V^-1 Z`` as a sparse matrix, for the design Z of the random effects.

    Series are independent, so each one's own few levels are packed into the same few columns.
    """
    from scipy.sparse import csr_array

    if precision.is_sparse:
        return precision.differences.T @ (precision.differences @ levels)
    entries, (rows, size) = levels.tocoo(), levels.shape
    series = precision.serial.series
    series = np.zeros(rows, dtype=np.int64) if series is None else series.astype(np.int64)
    pairs, pair = np.unique(series[entries.row] * size + entries.col, return_inverse=True)
    firsts = pairs.searchsorted(np.arange(series.max() + 2) * size)
    counts = np.diff(firsts)
    packed = np.zeros((rows, counts.max()))
    packed[entries.row, pair - firsts[series[entries.row]]] = entries.data
    row, column = np.nonzero(np.arange(counts.max()) < counts[series, None])
    places = row, pairs[firsts[series[row]] + column] % size
    return csr_array((precision.times(packed)[row, column], places), levels.shape)


def serial_leverage(absorbed: Absorbed, operator: Floats, precision: SerialPrecision) -> Floats:
    """Return the diagonal of the hat matrix ``U C U' V^-1 + Z M Z' V^-1``.

    C is the `operator`, M the inverse of the effects' information, and U what they leave of X.
    """
    design = absorbed.design
    fixed, leverage = design.sparse, np.zeros(design.problem.count)
    levels = design.level_rows.matrix() if design.random else fixed[:, :0]
    for some in _columns(*fixed.shape):
        left = fixed[:, some].toarray() - levels @ absorbed.loading[:, some]
        response = fixed @ operator[:, some] - levels @ (absorbed.loading @ operator[:, some])
        leverage += np.einsum("nk,nk->n", response, precision.times(left))
    if not design.random:
        return leverage
    weighted, inverse = weighted_levels(levels, precision), absorbed.inverse
    for other, at in enumerate(inverse.places):
        entries = weighted[:, at].tocoo()
        for one, term in enumerate(design.problem.randoms):
            products = inverse.entries(one, other, term.codes[entries.row], entries.col)
            products *= term.loads[entries.row] * entries.data
            leverage += np.bincount(entries.row, products, len(leverage))
    return leverage
