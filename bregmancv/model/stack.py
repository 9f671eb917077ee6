"""Columns side by side: dense, or sparse where they are mostly zeros, as a large factor's are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats

# Sparse products pay from this many columns, with at most this share of entries that are not zero.
MANY_COLUMNS, FEW_ENTRIES = 24, 0.12


@dataclass(frozen=True, eq=False)
class Stack:
    """The (columns, rows) matrix ``mix @ parts``. With no `mix`, it is `parts`."""

    parts: Any
    mix: Floats | None = None

    def __len__(self) -> int:
        return int((self.parts if self.mix is None else self.mix).shape[0])

    def __getitem__(self, rows: slice) -> "Stack":
        whole = rows.stop - rows.start == self.parts.shape[1]
        return self if whole else Stack(self.parts[:, rows], self.mix)

    def mixed(self, values: Floats) -> Floats:
        """Carry the first axis of `values` from the parts to the columns."""
        return values if self.mix is None else self.mix @ values

    def combine(self, coefficients: Floats) -> Floats:
        """Add up the columns, each times its coefficient."""
        return (coefficients if self.mix is None else coefficients @ self.mix) @ self.parts

    def sums(self, values: Floats) -> Floats:
        """Multiply each column by a vector over the rows."""
        return self.mixed(self.parts @ np.ascontiguousarray(values))

    def gram(self, weights: Floats) -> Floats:
        """Return the weighted cross-products of the columns."""
        products = (self.parts * weights) @ self.parts.T
        dense = products if isinstance(products, np.ndarray) else products.toarray()
        return self.mixed(self.mixed(dense).T)


def mostly_zero(column: Floats) -> bool:
    """Tell, from a sample, whether a column is as sparse as the indicator of a rare level."""
    some = column[:: len(column) // 500 + 1]
    return bool(np.count_nonzero(some) <= FEW_ENTRIES * len(some))


def sparse_stack(columns: Sequence[Floats], shifts: Floats, mix: Floats | None) -> Stack | None:
    """Return ``mix @ (columns - shifts)`` with sparse parts, unless that would not pay."""
    if len(columns) < MANY_COLUMNS:
        return None
    sparse = np.array([mostly_zero(column) for column in columns])
    if sparse.mean() < 1 - FEW_ENTRIES:
        return None
    from scipy.sparse import csr_array

    parts = [c if s else c - shift for c, s, shift in zip(columns, sparse, shifts, strict=True)]
    if mix is not None or shifts[sparse].any():
        # Shifting would fill a sparse column, so a last part of ones does that instead.
        parts.append(np.ones(len(columns[0])))
        mix = np.eye(len(columns)) if mix is None else mix
        mix = np.column_stack([mix, -mix @ (shifts * sparse)])
    places = [np.flatnonzero(part != 0) for part in parts]
    values = np.concatenate([part[at] for part, at in zip(parts, places, strict=True)])
    starts = np.cumsum([0, *map(len, places)])
    matrix = csr_array((values, np.concatenate(places), starts), (len(parts), len(parts[0])))
    return Stack(matrix.tocsc(), mix)
