"""The smoothest patterns on a map of areas: the eigenvectors of its graph Laplacian."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Ints

# The most patterns that are kept. A larger map loses its finest detail.
MOST_PATTERNS = 1000
# Up to this many areas a dense decomposition is the quicker.
DENSE_AREAS = 1500
SPARE_PATTERNS, ITERATIONS = 60, 3
# An island's level has the variance of this many of the smoothest patterns.
ISLAND = 3.0


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Which of `count` areas touch. `links` is (pairs, 2), and has each pair once."""

    count: int
    links: Ints

    def __getstate__(self) -> dict[str, Any]:
        return {"count": self.count, "links": self.links}

    @cached_property
    def patterns(self) -> tuple[Floats, Floats]:
        """The (areas, patterns) and their squared frequencies, the smoothest first.

        Each part of the map that is cut off from the largest has a level of its own.
        """
        from scipy.sparse import coo_array, csgraph

        touching = coo_array((np.ones(len(self.links)), self.links.T), (self.count,) * 2).tocsr()
        laplacian = csgraph.laplacian(touching + touching.T).tocsc()
        parts, labels = csgraph.connected_components(touching, directed=False)
        islands = np.argsort(-np.bincount(labels), kind="stable")[1 : MOST_PATTERNS // 2]
        wanted = min(self.count - parts, MOST_PATTERNS - len(islands))
        values, vectors = _lowest(laplacian, labels, wanted)
        # Over an area of 1, pattern k would have about the squared frequency 4 pi k.
        unit = np.median(values / (4 * np.pi * np.arange(1, wanted + 1)))
        levels = (labels[:, None] == islands) * ISLAND**0.5
        squares = np.append(np.zeros(len(islands)), values / unit)
        return np.hstack([levels, vectors * self.count**0.5]), squares


def _lowest(laplacian: Any, labels: Ints, wanted: int) -> tuple[Floats, Floats]:
    """Return the lowest eigenvalues above zero, and their vectors.

    On a large map they come from inverse iteration on a subspace, with one sparse factorisation.
    """
    from scipy.linalg import eigh
    from scipy.sparse import csr_array, eye_array
    from scipy.sparse.linalg import splu

    count, sizes = len(labels), np.bincount(labels)
    if count <= DENSE_AREAS:
        values, vectors = eigh(laplacian.toarray(), driver="evd")
        kept = slice(len(sizes), len(sizes) + wanted)
        return values[kept], vectors[:, kept]
    members = csr_array((np.ones(count), (labels, np.arange(count))))
    factors = splu((laplacian + eye_array(count) * MOST_PATTERNS / count).tocsc())
    width = min(wanted + SPARE_PATTERNS, count - len(sizes))
    basis = np.random.default_rng(0).normal(size=(count, width))
    for _ in range(ITERATIONS):
        basis = factors.solve(factors.solve(basis))
        basis -= (members @ basis / sizes[:, None])[labels]
        values, mixes = eigh(basis.T @ (laplacian @ basis), basis.T @ basis)
        basis = basis @ mixes
    return values[:wanted], basis[:, :wanted]
