"""Whitening of design columns, so that no fit depends on their units or origins."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import CHUNK, Floats, Ints, chunks, is_uniform, take
from .stack import Stack, mostly_zero, sparse_stack

# A column with less than this share of its variance left over is a mix of the earlier ones.
COLLINEAR = 1e-11
# Rows further out than this many typical deviations do not get to set a column's scale.
OUTLYING = 20.0
# That is, unless the quartiles of those deviations are in this ratio.
QUARTILE_RATIO = 1e3


@dataclass(frozen=True)
class Basis:
    """The map ``matrix @ (column - shift)``. An intercept comes first and stays 1."""

    shift: Floats
    matrix: Floats
    intercept: bool

    def apply(self, columns: Sequence[Floats], count: int, order: Ints | None = None) -> Floats:
        """Whiten raw columns into an array of (columns, rows), gathered in `order` if given."""
        white = np.empty((len(columns), count))
        for target, column, shift in zip(white, columns, self.shift, strict=True):
            np.subtract(column if order is None else take(column, order), shift, out=target)
        if len(columns) > self.intercept:
            for rows in chunks(count):
                white[:, rows] = self.matrix @ white[:, rows]
        return white

    def unrotated(self) -> "Basis":
        """Return the basis that centres and scales each column, but does not mix them."""
        spread = np.linalg.norm(np.linalg.inv(self.matrix), axis=1)
        return Basis(self.shift, np.diag(1 / spread), self.intercept)

    def to_raw(self) -> Floats:
        """Return the matrix that takes coefficients of whitened columns to those of raw ones."""
        back = self.matrix.T.copy()
        if self.intercept:
            back[0] -= self.shift @ back
        return back


def whiten(
    columns: Sequence[Floats], weights: Floats, intercept: bool, centre: bool = False
) -> tuple[Basis, list[int]]:
    """Find the columns that add something to those before them, and a basis for these.

    Columns are centred if one is the intercept, or if `centre` says another term holds it.
    """
    free = columns[1:] if intercept else columns
    shift, gram = moments(free, weights, intercept or centre)
    kept, factor = independent(gram, np.diag(gram), COLLINEAR)
    matrix = np.eye(len(kept) + intercept)
    if kept:
        matrix[int(intercept) :, int(intercept) :] = factor
    lead = [0] * intercept
    basis = Basis(np.concatenate([lead, shift[kept]]), matrix, intercept)
    return basis, lead + [position + intercept for position in kept]


def _middle_and_limit(column: Floats, centre: bool) -> tuple[float, float]:
    """Return where a column is measured from, and how far from there a row is outlying."""
    sample = column[:: len(column) // 20000 + 1]
    middle = float(np.median(sample)) if centre and not mostly_zero(sample) else 0.0
    away = np.abs(sample[sample != middle] - middle)
    if not len(away):
        return middle, np.inf
    low, typical, high = np.quantile(away, [0.25, 0.5, 0.75])
    # A spline or a kernel that dies away has no typical size, and its peak is no outlier.
    return middle, OUTLYING * float(typical) if high < QUARTILE_RATIO * low else np.inf


def moments(columns: Sequence[Floats], weights: Floats, centre: bool) -> tuple[Floats, Floats]:
    """Return means and the mean cross-products, with outlying rows weighted down."""
    if not columns:
        return np.zeros(0), np.zeros((0, 0))
    middle, limits = np.transpose([_middle_and_limit(column, centre) for column in columns])
    total, first, second = 0.0, np.zeros(len(columns)), np.zeros((len(columns),) * 2)
    for rows in chunks(len(weights), 4 * CHUNK):
        own, share = [column[rows] for column in columns], np.ones(rows.stop - rows.start)
        for column, at, limit in zip(own, middle, limits, strict=True):
            if column.max() - at > limit or at - column.min() > limit:
                np.maximum(share, np.abs(column - at) / limit, out=share)
        share = (1.0 if is_uniform(weights) else weights[rows]) / share**2
        block = sparse_stack(own, middle, None) or Stack(np.array(own) - middle[:, None])
        total += share.sum()
        first += block.sums(share)
        second += block.gram(share)
    mean = first / total * centre
    gram = second / total - np.outer(mean, mean)
    # What varies only in its last few bits is a constant.
    constant = np.diag(gram) <= (4 * np.spacing(np.abs(middle))) ** 2
    gram[constant] = gram[:, constant] = 0.0
    return middle + mean, gram


def independent(gram: Floats, sizes: Floats, share: float) -> tuple[list[int], Floats]:
    """Orthonormalise columns in order, skipping any left with under `share` of its size.

    Returns those kept, and the lower triangular matrix that orthonormalises them.
    """
    spread = np.sqrt(sizes)
    spread[spread == 0] = 1.0
    rest = gram / np.outer(spread, spread)
    kept, factor = [], np.zeros_like(gram)
    for position in range(len(gram)):
        column = rest[position:, position] - factor[position:] @ factor[position]
        if column[0] > share:
            factor[position:, position] = column / np.sqrt(column[0])
            kept.append(position)
    return kept, np.tril(np.linalg.inv(factor[np.ix_(kept, kept)])) / spread[kept]
