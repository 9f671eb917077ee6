"""What clustered errors rest on: a survey's strata, and how the clusters share the information."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, chunks

# A cluster with this much leverage in some direction is fitted by itself there, and shows no noise.
FULL_LEVERAGE = 1 - 1e-7
ENTRIES_AT_ONCE = 500_000


@dataclass(frozen=True)
class Strata:
    """The strata of a survey, within which clusters were drawn with replacement."""

    # The stratum of each cluster that has rows in the fit.
    of_clusters: Ints
    # The clusters that were drawn in each stratum, counting those whose rows were all left out.
    sizes: Ints

    @property
    def dof(self) -> int:
        """The degrees of freedom of the design: clusters less strata."""
        return len(self.of_clusters) - len(self.sizes)

    def covariance(self, totals: Floats) -> Floats:
        """Return ``sum_h n_h / (n_h - 1) sum_g (t_g - mean_h)(t_g - mean_h)'`` of clusters' totals.

        A cluster that has no rows has a total of zero.
        """
        sizes, strata = self.sizes[:, None], self.of_clusters
        means = np.zeros((len(sizes), totals.shape[1]))
        np.add.at(means, strata, totals / sizes[strata])
        factors, empty = sizes / (sizes - 1), sizes - np.bincount(strata)[:, None]
        centred = totals - means[strata]
        return centred.T @ (factors[strata] * centred) + means.T @ (factors * empty * means)


def inflations(leverages: Floats) -> Floats:
    """Return ``(1 - leverage)^(-1/2)``, or 0 for a full leverage, as a pseudo-inverse would."""
    return (leverages < FULL_LEVERAGE) / np.sqrt(1 - leverages.clip(max=FULL_LEVERAGE))


@dataclass(frozen=True)
class ClusterShares:
    """Each cluster's share M_g of the information, from which degrees of freedom follow.

    The model's covariance is ``root root'``, and a quantity c has the coordinates ``l = root'c``.
    With ``b_g = M_g (I - M_g)^(-1/2) l``, Bell and McCaffrey give its bias-reduced variance

        (l'l)^2 / (sum_g (l'M_g l)^2 + sum_{g != h} (b_g'b_h)^2)

    degrees of freedom. Many clusters are added in pools, with random signs, which leaves both sums
    about as they were.
    """

    root: Floats
    # As (pools, coordinates, coordinates).
    shares: Floats

    @cached_property
    def _inflated(self) -> Floats:
        """``M_g (I - M_g)^(-1/2)``."""
        leverages, axes = np.linalg.eigh(self.shares)
        return axes * (leverages * inflations(np.abs(leverages)))[:, None] @ axes.swapaxes(1, 2)

    @cached_property
    def _forms(self) -> Floats:
        """What takes the products of pairs of coordinates to the ``l'M_g l``, rotated."""
        first, second = np.triu_indices(self.root.shape[1])
        return np.linalg.qr(self.shares[:, first, second] * (1 + (first != second)))[1]

    def dof(self, loads: Any, exact_below: float = np.inf) -> Floats:
        """Return those of the quantity in each row of a matrix, which may be sparse.

        The second sum is the smaller and the slower. It is left out from `exact_below` up.
        """
        (pools, rank, _), totals = self.shares.shape, np.empty(loads.shape[0])
        first, second = np.triu_indices(rank)
        for rows in chunks(len(totals), ENTRIES_AT_ONCE // max(rank**2, 1)):
            along = loads[rows] @ self.root
            along /= np.linalg.norm(along, axis=1, keepdims=True) + 1e-300
            along = np.ascontiguousarray(along.T)
            total = ((self._forms @ (along[first] * along[second])) ** 2).sum(axis=0)
            few = np.flatnonzero(total > 1 / exact_below)
            for some in (
                few[part] for part in chunks(len(few), ENTRIES_AT_ONCE // (pools * rank + 1))
            ):
                total[some] += self._between_clusters(along[:, some])
            totals[rows] = total
        return 1 / totals.clip(1e-12, 1.0)

    def _between_clusters(self, along: Floats) -> Floats:
        """Return the second sum, for the coordinates in each column."""
        pools, rank, _ = self.shares.shape
        inflated = (along.T @ self._inflated.reshape(-1, rank).T).reshape(-1, pools, rank)
        narrow = inflated if pools > rank else inflated.swapaxes(1, 2)
        products, lengths = narrow.swapaxes(1, 2) @ narrow, (inflated**2).sum(axis=2)
        return np.einsum("nab,nab->n", products, products) - (lengths**2).sum(axis=1)
