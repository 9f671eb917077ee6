"""The inverse of ``Z'WZ + Q``, the random effects' information, which is too large to hold whole.

The effects of the grouping with most levels are independent from level to level, so they are
eliminated first. What is left falls into sets of levels that share rows: small ones where factors
are nested, and one where they cross.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product, takewhile
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, cholesky_inverse, dense
from .sparse import SparseRows, side_by_side
from .terms import RandomTerm

# Up to this many effects, one dense inverse is quicker than any use of their sparsity.
DENSE_LEVELS = 130


def level_rows(terms: Sequence[RandomTerm]) -> SparseRows:
    """Return the design that takes the effects of all levels to the rows."""
    return side_by_side(
        [SparseRows(t.codes.clip(0)[:, None], t.loads[:, None], t.levels) for t in terms]
    )


def level_precision(penalties: tuple[float, ...], correlations: Floats | None) -> Floats:
    """Return the dispersion times the inverse covariance of one level's effects."""
    if correlations is None:
        return np.diag(penalties)
    roots = np.sqrt(penalties)
    return np.linalg.inv(correlations) * roots * roots[:, None]


@dataclass(frozen=True)
class LevelInverse:
    """The inverse of a sparse `information` plus the effects' prior precision.

    `sizes` counts each term's levels. `precision` is among the terms, and the same at each level.
    """

    information: Any
    precision: Floats
    sizes: tuple[int, ...]

    @cached_property
    def places(self) -> list[slice]:
        """Where each term's effects lie."""
        stops = np.cumsum([0, *self.sizes]).tolist()
        return list(map(slice, stops[:-1], stops[1:]))

    @cached_property
    def ridge(self) -> Floats:
        """The diagonal of the prior precision."""
        return np.repeat(np.diag(self.precision), self.sizes)

    def penalise(self, effects: Floats) -> Floats:
        """Multiply a vector, or the columns of a matrix, by the prior precision."""
        if len(self.sizes) > 1 and len(set(self.sizes)) == 1 and effects.size:
            return (self.precision @ effects.reshape(len(self.sizes), -1)).reshape(effects.shape)
        found = np.zeros(effects.shape)
        for one, other in zip(*np.nonzero(self.precision), strict=True):
            found[self.places[one]] += self.precision[one, other] * effects[self.places[other]]
        return found

    @cached_property
    def _leading(self) -> range:
        """The terms that are eliminated first: the largest, and others with the same levels."""
        return self._within_levels[0]

    @cached_property
    def _within_levels(self) -> tuple[range, Floats]:
        """Those terms, and their information within each level."""
        if sum(self.sizes) > DENSE_LEVELS:
            first = int(np.argmax(self.sizes))
            alike = first + len(list(takewhile(self.sizes[first].__eq__, self.sizes[first:])))
            linked = np.arange(len(self.sizes)) == first
            for _ in self.sizes:
                linked = (self.precision[linked] != 0).any(axis=0)
            # Another factor may have as many levels. Serial noise across levels links them all.
            for stop in dict.fromkeys([alike, int(np.flatnonzero(linked)[-1]) + 1]):
                own = slice(self.places[first].start, self.places[stop - 1].stop)
                blocks = _level_blocks(self.information, own, self.sizes[first])
                if blocks is not None:
                    return range(first, stop), blocks
        return range(0), np.zeros((0, 0, 0))

    @cached_property
    def _split(self) -> tuple[slice, Ints]:
        """The leading terms' effects, and all the others."""
        terms, first = self._leading, slice(0, 0)
        if terms:
            first = slice(self.places[terms[0]].start, self.places[terms[-1]].stop)
        return first, np.delete(np.arange(sum(self.sizes)), first)

    @cached_property
    def _pivots(self) -> tuple[Floats, float]:
        """The inverse of each leading level's own block, and their log determinant."""
        terms, blocks = self._within_levels
        return _invert(blocks + self.precision[np.ix_(terms, terms)]) if terms else (blocks, 0.0)

    def _solve_leading(self, right: Floats) -> Floats:
        pivots = self._pivots[0]
        if pivots.shape[1] == 1:
            return (right.T * pivots[:, 0, 0]).T
        by_level = right.reshape(pivots.shape[1], len(pivots), right.size // len(right)).swapaxes(
            0, 1
        )
        return (pivots @ by_level).swapaxes(0, 1).reshape(right.shape)

    @cached_property
    def _rest(self) -> tuple[Any, Any, float]:
        """How the leading effects follow the others; those others' inverse and log determinant."""
        (first, rest), pivots = self._split, self._pivots[0]
        if not len(rest):
            return None, None, 0.0
        if not self._leading:
            whole = dense(self.information) + self.penalise(np.eye(len(rest)))
            return np.zeros((0, len(rest))), *_invert(whole)
        columns = self.information[:, rest]
        crossed = columns[first]
        places = np.arange(first.stop - first.start).reshape(pivots.shape[1], -1).T
        follow = _from_blocks([(places, pivots)], places.size) @ crossed
        left = columns[rest] + self._rest_precision() - crossed.T @ follow
        return follow, *_invert_by_sets(left.tocsr())

    def _rest_precision(self) -> Any:
        from scipy.sparse import csr_array

        terms = [term for term in range(len(self.sizes)) if term not in self._leading]
        rows, columns, values = [], [], []
        for one, other in product(terms, terms):
            if self.precision[one, other]:
                levels = np.arange(self.sizes[one])
                rows.append(self._among_rest(one) + levels)
                columns.append(self._among_rest(other) + levels)
                values.append(np.full(len(levels), self.precision[one, other]))
        return csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))))

    def _among_rest(self, term: int) -> int:
        """Return where a term starts, among the leading effects or among the others."""
        first, start = self._split[0], self.places[term].start
        if term in self._leading:
            return int(start - first.start)
        return int(start - (first.stop - first.start) * (start >= first.stop))

    @cached_property
    def log_determinant(self) -> float:
        """``log det(Z'WZ + Q) - log det Q``."""
        # Terms with different numbers of levels are independent.
        counts = np.array(self.sizes)
        prior = sum(
            size * np.linalg.slogdet(self.precision[np.ix_(counts == size, counts == size)])[1]
            for size in set(self.sizes)
        )
        return float(self._pivots[1] + self._rest[2] - prior)

    def is_positive(self) -> bool:
        """Tell whether the matrix is positive definite, as an observed information need not be."""
        from scipy.linalg.lapack import dpotrf
        from scipy.sparse.linalg import splu

        with np.errstate(all="ignore"):
            pivots, rest = self._pivots[0], self._rest[1]
        if not (np.isfinite(pivots).all() and (np.linalg.eigvalsh(pivots) > 0).all()):
            return False
        if rest is None or isinstance(rest, np.ndarray):
            return rest is None or not dpotrf(rest)[1]
        # With no exchange of rows, these are the squares of the pivots of Cholesky's factor.
        return bool((splu(rest.tocsc(), "NATURAL", diag_pivot_thresh=0).U.diagonal() > 0).all())

    def solve(self, right: Floats) -> Floats:
        """Multiply a vector, or the columns of a matrix, by the inverse."""
        first, rest = self._split
        solution = np.empty(right.shape)
        if self._leading:
            solution[first] = self._solve_leading(right[first])
        if len(rest):
            follow, inverse, _ = self._rest
            solution[rest] = inverse @ (right[rest] - follow.T @ right[first])
            solution[first] -= follow @ solution[rest]
        return solution

    def draws(self, normal: Floats) -> Floats:
        """Give the columns of a standard normal matrix the inverse for their covariance.

        With the matrix factored as ``L D L'``, that is its inverse times ``L sqrt(D)`` times them.
        """
        from scipy.sparse import bmat, csc_array, eye_array
        from scipy.sparse.linalg import splu

        blocks = [
            [entry * eye_array(size) if entry else None for entry in row]
            for row, size in zip(self.precision, self.sizes, strict=True)
        ]
        whole = csc_array(csc_array(self.information) + bmat(blocks))
        factors = splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        roots = np.sqrt(factors.U.diagonal().clip(0.0))
        return self.solve((factors.L @ (roots[:, None] * normal))[factors.perm_r])

    @cached_property
    def _crossed(self) -> Any:
        """Minus the inverse's entries between the leading effects and the others."""
        return self._rest[0] @ self._rest[1]

    @cached_property
    def _leading_blocks(self) -> Floats:
        """The inverse's entries within each leading level."""
        blocks = self._pivots[0].copy()
        if len(self._split[1]):
            count, width, _ = blocks.shape
            rows = [slice(term * count, (term + 1) * count) for term in range(width)]
            for a, b in product(range(width), repeat=2):
                products = self._rest[0][rows[a]].multiply(self._crossed[rows[b]])
                blocks[:, a, b] += np.asarray(products.sum(axis=1)).ravel()
        return blocks

    def entries(self, one: int, other: int, levels: Ints, other_levels: Ints) -> Floats:
        """Return the inverse's entries between two terms, at pairs of levels that share rows."""
        leading = self._leading
        if one in leading and other in leading:
            return self._leading_blocks[levels, one - leading[0], other - leading[0]]
        if other in leading:
            return self.entries(other, one, other_levels, levels)
        table, sign = (self._crossed, -1.0) if one in leading else (self._rest[1], 1.0)
        at = self._among_rest(one) + levels, self._among_rest(other) + other_levels
        return sign * np.asarray(table[at]).ravel()

    @cached_property
    def diagonal(self) -> Floats:
        """The diagonal of the inverse."""
        each = enumerate(map(np.arange, self.sizes))
        return np.concatenate([self.entries(term, term, at, at) for term, at in each])

    def summed_within_levels(self, terms: range) -> Floats:
        """Sum over the levels the inverse's entries among a block of correlated terms."""
        if terms[0] in self._leading:
            own = slice(terms.start - self._leading.start, terms.stop - self._leading.start)
            return self._leading_blocks[:, own, own].sum(axis=0)
        levels = np.arange(self.sizes[terms[0]])
        return np.array([[self.entries(a, b, levels, levels).sum() for b in terms] for a in terms])

    def edf(self, terms: range) -> float:
        """Return the degrees of freedom of a block of correlated terms, with all else known."""
        shrunk = np.vdot(self.precision[np.ix_(terms, terms)], self.summed_within_levels(terms))
        return float(len(terms) * self.sizes[terms[0]] - shrunk)

    def forms(self, rows: SparseRows) -> Floats:
        """Return ``row @ inverse @ row`` for each row of a design from `level_rows`."""
        forms = np.einsum("nk,nk->n", rows.values**2, self.diagonal[rows.places])
        levels = rows.places - [at.start for at in self.places]
        for one in range(len(self.sizes)):
            for other in range(one):
                entries = self.entries(one, other, levels[:, one], levels[:, other])
                forms += 2 * rows.values[:, one] * rows.values[:, other] * entries
        return forms


def _level_blocks(information: Any, own: slice, levels: int) -> Floats | None:
    """Return the (levels, terms, terms) entries among some effects, unless any link two levels."""
    from scipy.sparse import coo_array

    # A search tries many priors on one information, so the answer is kept with that.
    known = getattr(information, "__dict__", {}).setdefault("level_blocks", {})
    if (key := (own.start, own.stop, levels)) not in known:
        entries, count = coo_array(information[own, own]), (own.stop - own.start) // levels
        entries.eliminate_zeros()
        (one, level), (other, other_level) = (np.divmod(at, levels) for at in entries.coords)
        blocks = np.zeros((levels, count, count))
        blocks[level, one, other] = entries.data
        known[key] = blocks if np.array_equal(level, other_level) else None
    return known[key]


def _invert(matrices: Floats) -> tuple[Floats, float]:
    """Invert one positive matrix or a stack of them, and add up their log determinants."""
    if matrices.shape[-1] == 1:
        return 1 / matrices, float(np.log(matrices).sum())
    if matrices.ndim == 2 and (found := cholesky_inverse(matrices)):
        return found
    return np.linalg.inv(matrices), float(np.linalg.slogdet(matrices)[1].sum())


def _from_blocks(parts: list[tuple[Ints, Floats]], size: int) -> Any:
    """Make a sparse matrix of stacks of square blocks, each with its (blocks, width) places."""
    from scipy.sparse import csr_array

    rows = np.concatenate([at.repeat(at.shape[1], axis=1).ravel() for at, _ in parts])
    columns = np.concatenate([np.tile(at, at.shape[1]).ravel() for at, _ in parts])
    values = np.concatenate([blocks.ravel() for _, blocks in parts])
    return csr_array((values, (rows, columns)), (size, size))


def _invert_by_sets(matrix: Any) -> tuple[Any, float]:
    """Invert a sparse matrix, all of its connected sets of one size at once."""
    from scipy.sparse.csgraph import connected_components

    if matrix.shape[0] <= DENSE_LEVELS:
        return _invert(matrix.toarray())
    labels = connected_components(matrix, directed=False)[1]
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    if 2 * sizes.max() > len(labels):
        return _invert(matrix.toarray())
    starts, parts, log_determinant = np.cumsum(sizes) - sizes, [], 0.0
    for size in np.unique(sizes):
        members = order[starts[sizes == size, None] + np.arange(size)]
        rows, columns = members.repeat(size, axis=1).ravel(), np.tile(members, size).ravel()
        inverse, own = _invert(np.asarray(matrix[rows, columns]).reshape(-1, size, size))
        parts.append((members, inverse))
        log_determinant += own
    return _from_blocks(parts, len(labels)), log_determinant
