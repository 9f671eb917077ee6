"""The covariance of the summed scores, from their sums within clusters.

A survey centres those sums within strata. Otherwise they are bias-reduced (CR2; Bell and McCaffrey,
2002). With ``L L'`` the inverse of the penalised information, cluster g has the score s_g, the
information G_g, and the share ``M_g = L'G_g L``. Fitting shrinks the covariance of ``L's_g`` from
M_g to ``M_g (I - M_g)``, and ``(I - M_g)^(-1/2)`` undoes that. For any rows A_g with
``A_g'A_g = G_g``, and ``R = A_g L``, the score becomes

    s_g + A_g' h(R R') R L's_g,    where h(x) = ((1 - x)^(-1/2) - 1) / x.

A random effect whose rows lie in one cluster is part of that cluster's noise, and its prior is one
more row of A_g. Residuals do not show the effects that span clusters, so those keep the model's
variance.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..arrays import Floats, Ints, chunks
from ..families.base import Pairs
from ..model.clusters import ClusterShares, inflations
from ..model.covariance import Noise
from ..model.deletion import group_members
from ..nodes.absorbed import Absorbed
from ..nodes.joint_influence import stacked
from ..nodes.placement import DENSE_ENTRIES
from .influence import Influence
from .joint import JointLikelihood
from .posterior import Posterior

# A direction in which all rows together have less leverage than this needs no correction.
LEAST_LEVERAGE = 1e-3
# Under this leverage in all, four terms of the series for h leave an error of 1e-10.
LIGHT, SERIES = 0.01, (35 / 128, 5 / 16, 3 / 8, 1 / 2)
# Clusters go into this many pools, or into as many as hold between these numbers of entries.
POOLS, POOLED_ENTRIES = 64, (2**15, 2**22)
# Further pools each have this many rows on average, so that a file without rows tells of none.
ROWS_PER_POOL = 5


@dataclass(frozen=True)
class NullScores:
    """The sum of G independent clusters' scores, and that of their products about zero."""

    total: Floats
    products: Floats
    count: int

    def as_normal(self, scores: Floats, whitening: Floats, used: list[int]) -> Floats:
        """Return the normal scores of some that were whitened by these products.

        Their squares add up to at most G. Given those before it, the k-th has
        ``z_k sqrt((G - k) / (G - z_1^2 - ... - z_k^2))`` distributed as t on ``G - k``. Any part of
        the variance that is the model's adds to those degrees of freedom.
        """
        from scipy.special import ndtri, stdtr

        # With nearly as many directions as clusters, the last are all but fixed by the others.
        scores, whitening = scores[: self.count // 2], whitening[: self.count // 2]
        shares = np.einsum("ka,ab,kb->k", whitening, self.products[np.ix_(used, used)], whitening)
        counts = self.count / shares.clip(1e-6, 1.0)
        dof = counts - np.arange(1, len(scores) + 1)
        left = (1 - np.cumsum((whitening @ self.total[used]) ** 2) / self.count).clip(1e-12)
        return ndtri(stdtr(dof, -np.abs(scores) * np.sqrt(dof / counts / left)).clip(1e-300))


@dataclass(frozen=True, eq=False)
class Clusters:
    """The groups of a fit whose rows are in memory."""

    influence: Influence

    @property
    def groups(self) -> Ints:
        """Each row's cluster."""
        return cast(Ints, self.influence.problem.groups)

    @cached_property
    def count(self) -> int:
        """The number of clusters."""
        return int(self.groups.max()) + 1

    def keys(self) -> list[Floats]:
        """Return numbers that tell clusters apart, whatever their labels."""
        return self.influence.problem.describe_groups(self.groups)

    def levels_met(self) -> Any:
        """Return a sparse (clusters, effects) matrix that is positive where the two share rows."""
        return _summing(self.groups, self.count) @ abs(self.influence.design.level_rows.matrix())

    def information(self) -> tuple[Any, Ints, Posterior]:
        """Return the rows of every A_g, their clusters, and the posterior under their sum.

        It is the expected information, which is the covariance of a score.
        """
        from scipy.sparse import bmat, diags_array, vstack

        influence, problem = self.influence, self.influence.problem
        size = influence.design.places[-1].stop
        if problem.family.is_glm:
            design = influence.design.sparse_among(np.arange(size), size)
            roots = np.sqrt(influence.row_information).repeat(np.diff(design.indptr))
            # The entries are shared with the design's own.
            design.data = design.data * roots
            return design, self.groups, influence.posterior
        likelihood = cast(JointLikelihood, influence.likelihood)
        joint, pairs = likelihood.joint, likelihood.row_information(influence.at)
        roots = _roots(pairs, len(joint.parts), problem.count)
        mix = bmat([[diags_array(values) for values in row] for row in roots], "csr")
        designs = [
            part.sparse_among(at, size) for part, at in zip(joint.parts, joint.places, strict=True)
        ]
        rows = mix @ vstack(designs, "csr")
        return rows, np.tile(self.groups, len(roots)), influence.under(joint.gram(pairs))

    @cached_property
    def _owners(self) -> Ints:
        """The one cluster that meets each random effect and those correlated with it, or -1."""
        met = (self.levels_met() @ abs(self._prior_rows.T @ self._prior_rows)).tocsc()
        met.eliminate_zeros()
        return np.where(np.diff(met.indptr) == 1, met.indices[met.indptr[1:] - 1], -1)

    @cached_property
    def _prior_rows(self) -> Any:
        """A sparse root of the effects' prior precision."""
        from scipy.sparse import bmat, eye_array

        inverse = self.influence.posterior.absorbed.inverse
        root, sizes = np.linalg.cholesky(inverse.precision).T, inverse.sizes
        blocks = [
            [entry * eye_array(size) if entry else None for entry in row]
            for row, size in zip(root, sizes, strict=True)
        ]
        return bmat(blocks, "csr")

    def _spanning(self, absorbed: Absorbed) -> Absorbed:
        """Let only the effects that span clusters answer the scores."""
        if not absorbed.penalties:
            return absorbed
        spanning = replace(absorbed)
        vars(spanning).update(
            gram=absorbed.gram, loading=absorbed.loading * (self._owners < 0)[:, None]
        )
        return spanning

    def _scores(self, absorbed: Absorbed) -> Floats:
        """Return every s_g."""
        likelihood, at = self.influence.likelihood, self.influence.at
        return likelihood.group_scores(self._spanning(absorbed), at, self.groups, self.count)

    @cached_property
    def _factors(self) -> tuple[Any, Ints, Absorbed, Floats]:
        """The rows of A with those of the priors, their clusters, their sum, and L."""
        from scipy.sparse import csr_array, hstack, vstack

        rows, clusters, posterior = self.information()
        absorbed, root = posterior.absorbed, posterior.root
        if absorbed.penalties:
            nested = np.flatnonzero(self._owners >= 0)
            priors = hstack([csr_array((len(nested), len(root))), self._prior_rows[nested]])
            rows, clusters = (
                vstack([rows, priors], "csr"),
                np.append(clusters, self._owners[nested]),
            )
        leverages, axes = np.linalg.eigh(root.T @ absorbed.gram @ root)
        return rows, clusters, absorbed, root @ axes[:, leverages > LEAST_LEVERAGE]

    @cached_property
    def _corrections(self) -> tuple[Any, Floats]:
        """What is added to each cluster's score in all coefficients, and the trace of its M_g."""
        rows, clusters, absorbed, root = self._factors
        scores, whole = self._scores(absorbed) @ root, _with_effects(absorbed, root)
        shifts, traces = np.zeros(len(clusters)), np.zeros(self.count)
        for alike in group_members(clusters):
            for part in chunks(len(alike), DENSE_ENTRIES // (alike.shape[1] * (root.shape[1] + 1))):
                members, owners = alike[part], clusters[alike[part, 0]]
                factors = _times(rows[members.ravel()], whole).reshape(
                    *members.shape, root.shape[1]
                )
                shifts[members] = _shifts(factors, scores[owners, :, None])[..., 0]
                traces[owners] = np.einsum("gnk,gnk->g", factors, factors)
        return _summing(clusters, self.count, shifts) @ rows, traces

    def _totals(self, noise: Noise, absorbed: Absorbed, directions: Floats) -> Floats:
        """Return each cluster's score along some directions, bias-reduced if the noise is."""
        totals = self._scores(absorbed) @ directions
        if not noise.bias_reduced:
            return totals
        totals += self._corrections[0] @ _with_effects(absorbed, directions)
        if not absorbed.penalties:
            return totals
        # The effects that span clusters have taken about so many degrees of freedom from the rows.
        information, count = absorbed.whole.levels.diagonal(), self.influence.events
        priors = np.repeat(absorbed.penalties, absorbed.inverse.sizes)
        taken = (information / (information + priors))[self._owners < 0].sum()
        return totals * np.sqrt(count / max(count - taken, 1.0))

    def score_covariance(self, noise: Noise, absorbed: Absorbed, directions: Floats) -> Floats:
        """Return that of the summed scores along `directions`, once any effects have answered."""
        totals = self._totals(noise, absorbed, directions)
        seen = totals.T @ totals if noise.strata is None else noise.strata.covariance(totals)
        return seen + self.of_effects(noise, absorbed, directions)

    def of_effects(self, noise: Noise, absorbed: Absorbed, directions: Floats) -> Floats:
        """Return the part of it that is the model's: that of the effects which span clusters."""
        if not absorbed.penalties:
            return np.zeros(1)
        effects = self._spanning(absorbed).loading @ directions
        unit = noise.scale * noise.problem.weight_unit
        return unit * effects.T @ absorbed.inverse.penalise(effects)

    def under_null(
        self, noise: Noise, absorbed: Absorbed, directions: Floats, own: Floats
    ) -> NullScores:
        """Return the clusters' scores along some directions, as a test of a null model takes them.

        The rows may hold the scores of the fit that is tested. What the null's `own` score has
        beyond their sum is then shared out as the information is.
        """
        totals = self._totals(noise, absorbed, directions)
        score = self._spanning(absorbed).reduce(own) @ directions
        if noise.strata is not None:
            dof = noise.strata.dof
            products = (dof * noise.strata.covariance(totals) + np.outer(score, score)) / (dof + 1)
            return NullScores(score, products, dof + 1)
        rows, clusters, *_ = self._factors
        along = rows @ _with_effects(absorbed, directions)
        lacking = score - self._scores(absorbed).sum(axis=0) @ directions
        step = np.linalg.lstsq(along.T @ along, lacking, rcond=None)[0]
        totals += _summing(clusters, self.count, along @ step) @ along
        return NullScores(score, totals.T @ totals, self.count)

    @cached_property
    def shares(self) -> ClusterShares:
        """The M_g. They are dealt out by leverage, so that no pool has two of the greatest."""
        (rows, clusters, absorbed, root), traces = self._factors, self._corrections[1]
        rank, whole = root.shape[1], _with_effects(absorbed, root)
        fewest, most = (entries // max(rank, 1) ** 2 for entries in POOLED_ENTRIES)
        fewest = min(fewest, self.influence.events // ROWS_PER_POOL)
        shares = np.zeros((min(self.count, max(fewest, min(POOLS, most), 8)), rank, rank))
        keys = [key.astype(np.float32) for key in self.keys()]
        pools, signs = np.empty(self.count, dtype=np.intp), np.empty(self.count)
        pools[np.lexsort([*keys, traces.astype(np.float32)])] = np.arange(self.count) % len(shares)
        signs[np.lexsort(keys)] = np.random.default_rng(0).choice([-1.0, 1.0], self.count)
        for members in (one for alike in group_members(pools[clusters]) for one in alike):
            for part in chunks(len(members), DENSE_ENTRIES // (rank + 1)):
                factors, owners = _times(rows[members[part]], whole), clusters[members[part]]
                shares[pools[owners[0]]] += (factors.T * signs[owners]) @ factors
        return ClusterShares(root, shares)


def _summing(clusters: Ints, count: int, weights: Floats | None = None) -> Any:
    """Return the sparse matrix that sums rows within clusters."""
    from scipy.sparse import csr_array

    weights = np.ones(len(clusters)) if weights is None else weights
    return csr_array((weights, (clusters, np.arange(len(clusters)))), (count, len(clusters)))


def _times(rows: Any, matrix: Floats) -> Floats:
    """Multiply sparse rows by a matrix. Whitened constants fill them, and BLAS is then quicker."""
    return (rows.toarray() if 10 * rows.nnz > np.prod(rows.shape) else rows) @ matrix


def _with_effects(absorbed: Absorbed, directions: Floats) -> Floats:
    """Append to some directions the retreat of the random effects."""
    return np.vstack([directions, -absorbed.loading @ directions])


def _roots(information: Pairs, size: int, count: int) -> Floats:
    """Return for each row a root F of its information ``F'F``, as (size, size, rows)."""
    matrices = stacked(information, size, slice(0, count))
    # That of ordered levels is singular, since the location and the thresholds can move together.
    diagonal = np.einsum("nkk->nk", matrices)
    diagonal += 1e-9 * diagonal + 1e-300
    try:
        return np.linalg.cholesky(matrices).T
    except np.linalg.LinAlgError:
        sizes, axes = np.linalg.eigh(matrices)
        return (axes * np.sqrt(sizes.clip(0.0))[:, None]).T


def _shifts(factors: Floats, scores: Floats) -> Floats:
    """Return ``h(R R') R u``, or its equal ``R h(R'R) u`` if that is quicker, for each R and u."""
    if factors.shape[1] < factors.shape[2]:
        return _times_h(factors @ factors.swapaxes(1, 2), factors @ scores)
    return factors @ _times_h(factors.swapaxes(1, 2) @ factors, scores)


def _times_h(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each vector by h of its matrix."""
    products = np.zeros(vectors.shape)
    for coefficient in SERIES:
        products = matrices @ products + coefficient * vectors
    heavy = np.einsum("gkk->g", matrices) > LIGHT
    leverages, axes = np.linalg.eigh(matrices[heavy])
    leverages = leverages.clip(1e-8)[..., None]
    along = axes.swapaxes(1, 2) @ vectors[heavy]
    products[heavy] = axes @ (along * (inflations(leverages) - 1) / leverages)
    return products
