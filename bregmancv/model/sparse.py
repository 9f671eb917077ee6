"""Designs with a few nonzero entries in each row, as local bases have."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import CHUNK, Floats, Ints, chunks

# Rows that fill over this share of a design are quicker to multiply dense.
WIDE = 0.12


@dataclass(frozen=True)
class SparseRows:
    """A design with the same few nonzero entries in every row: (rows, entries) arrays."""

    places: Ints
    values: Floats
    size: int

    def matrix(self, scale: Floats | None = None) -> Any:
        """Return the SciPy matrix, with its rows multiplied by `scale`."""
        from scipy.sparse import csr_array

        count, entries = self.places.shape
        values = self.values if scale is None else self.values * scale[:, None]
        starts = np.arange(count + 1, dtype=np.int32 if count * entries < 2**31 else np.int64)
        return csr_array(
            (values.ravel(), self.places.ravel(), starts * entries), (count, self.size)
        )

    def gram(self, weights: Floats) -> Floats:
        """Return the dense matrix of weighted cross-products."""
        total = np.zeros((self.size, self.size))
        for rows in chunks(len(weights), 8 * CHUNK):
            part = SparseRows(self.places[rows], self.values[rows], self.size)
            total += (part.matrix().T @ part.matrix(weights[rows])).toarray()
        return total

    def forms(self, matrix: Floats, lag: int = 0) -> Floats:
        """Return ``row @ matrix @ other`` for each row, where `other` is `lag` rows further on."""
        # `take` would copy a matrix in any other order, for every chunk.
        forms, matrix = np.empty(len(self.places) - lag), np.ascontiguousarray(matrix)
        if self.places.shape[1] > WIDE * self.size and not lag:
            for rows in chunks(len(forms), max(8 * CHUNK // self.size, 256)):
                part = (
                    SparseRows(self.places[rows], self.values[rows], self.size).matrix().toarray()
                )
                forms[rows] = np.einsum("nk,nk->n", part @ matrix, part)
            return forms
        for rows in chunks(len(forms), 8 * CHUNK // max(self.places.shape[1], 1) ** 2):
            others = slice(rows.start + lag, rows.stop + lag)
            flat = self.places[rows, :, None] * np.intp(self.size) + self.places[others, None, :]
            left = np.einsum("na,nab->nb", self.values[rows], matrix.take(flat))
            forms[rows] = np.einsum("nb,nb->n", left, self.values[others])
        return forms


def side_by_side(parts: Sequence[SparseRows]) -> SparseRows:
    """Join designs on the same rows."""
    starts = np.cumsum([0, *(part.size for part in parts)]).tolist()
    places = np.hstack([part.places + start for part, start in zip(parts, starts, strict=False)])
    return SparseRows(places.astype(np.int32), np.hstack([p.values for p in parts]), starts[-1])


def dense_rows(columns: Floats) -> SparseRows:
    """Wrap ordinary (columns, rows)."""
    places = np.broadcast_to(np.arange(len(columns), dtype=np.int32), columns.T.shape)
    return SparseRows(places, columns.T, len(columns))


def sum_by_group(values: Floats, groups: Ints, count: int) -> Floats:
    """Sum the last axis of `values` within each of `count` groups."""
    from scipy.sparse import csc_array

    rows = len(groups)
    indicator = csc_array((np.ones(rows), groups, np.arange(rows + 1)), shape=(count, rows))
    return (indicator @ values.reshape(-1, rows).T).T.reshape(*values.shape[:-1], count)
