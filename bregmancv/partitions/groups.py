"""Each group's own score s_g and information G_g, which add over any partitions that it spans.

Once the coefficients have moved by d, the score is ``s_g - G_g d``. From those scores come the
clustered errors, and the choice of smoothness. With C the inverse of the penalised information, one
Newton step toward the fit without the group moves the coefficients by ``-(I - C G_g)^-1 C s_g``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import bmat, csr_array, diags_array, vstack

from ..arrays import Floats, Ints
from ..errors import BregmanCVError
from ..families.base import Pairs
from ..model.deletion import SLACK
from ..model.problem import Problem
from ..nodes.design import Gram, NodeDesign
from ..penalised.posterior import Posterior

# The most groups, and the most entries in all their G_g together, which take about 12 bytes each.
MOST_GROUPS, MOST_ENTRIES = 10_000, 25_000_000
# More blocks than this add little to the errors' accuracy. It is prime, so it follows no pattern.
ENOUGH_BLOCKS = 499


def too_many_groups(cause: str, blocks: int = ENOUGH_BLOCKS) -> BregmanCVError:
    """Refuse groups whose sums cannot be held."""
    return BregmanCVError(
        f"{cause} Merge whole groups into blocks, which keeps the errors valid: for whole numbers "
        f"in 'id', data.assign(block=data['id'] % {blocks}) and groups='block'. For other labels, "
        "take data['id'].map_partitions(pd.util.hash_pandas_object, index=False) for the numbers."
    )


def as_gram(total: Any, fixed: int) -> Gram:
    """Split a sparse information, whose first `fixed` coefficients are no random effects."""
    dense, mixed = np.split(total[:, :fixed].toarray(), [fixed])
    return Gram(dense, mixed, total[fixed:, fixed:].tocsr() if len(mixed) else None)


@dataclass(frozen=True, eq=False)
class GroupSums:
    """Everything here has a row for each group. Random effects are among the coefficients."""

    counts: Floats
    # Those of `Problem.describe_groups`, by which groups are dealt into folds.
    keys: list[Floats]
    # Sparse: s_g, and G_g with its rows laid end to end.
    scores: Any
    information: Any

    def __post_init__(self) -> None:
        if np.diff(self.scores.indptr).max() ** 2 > MOST_ENTRIES:
            raise BregmanCVError(
                f"On a Dask frame, one group may meet at most {MOST_ENTRIES**0.5:,.0f} nodes, "
                "constants and levels of random effects. Use smaller groups, or leave out either "
                "groups= or the random effect."
            )
        if self.information.nnz > MOST_ENTRIES:
            fitting = max(int(MOST_ENTRIES // np.diff(self.information.indptr).max() // 2), 2)
            cause = (
                f"On a Dask frame the groups' information may have {MOST_ENTRIES:,} entries, and "
                f"{len(self.counts):,} groups have more in a model of this size."
            )
            raise too_many_groups(cause, min(fitting, len(self.counts) // 2, ENOUGH_BLOCKS))

    @cached_property
    def _stacked(self) -> tuple[Ints, Ints, Any]:
        """The rows of every G_g that are not zero: their groups, their places, and themselves."""
        size, flat = self.scores.shape[1], self.information
        flat.sort_indices()
        places, columns = np.divmod(flat.indices, size)
        starts = np.union1d(np.flatnonzero(np.diff(places)) + 1, flat.indptr)
        rows = csr_array((flat.data, columns, starts), (len(starts) - 1, size))
        return flat.indptr.searchsorted(starts[:-1], "right") - 1, places[starts[:-1]], rows

    def scores_after(self, step: Floats) -> Any:
        """Return ``s_g - G_g step``."""
        groups, places, rows = self._stacked
        return self.scores - csr_array((rows @ step, (groups, places)), self.scores.shape)

    def total_information(self, fixed: int) -> Gram:
        """Return the sum of the G_g. The first `fixed` coefficients are no random effects."""
        _, places, rows = self._stacked
        adding = np.ones(len(places)), (places, np.arange(len(places)))
        return as_gram(csr_array(adding, (rows.shape[1], len(places))) @ rows, fixed)

    @cached_property
    def roots(self) -> tuple[Any, Ints]:
        """Sparse rows A_g with ``A_g'A_g = G_g``, and their groups."""
        (groups, places, rows), blocks = self._stacked, []
        for ends in pairwise(groups.searchsorted(range(len(self.counts) + 1))):
            met = places[slice(*ends)]
            information = rows[slice(*ends)][:, met].toarray()
            units = np.sqrt(np.abs(information.diagonal()) + 1e-300)
            sizes, axes = np.linalg.eigh(information / units / units[:, None])
            root = (axes * np.sqrt(sizes.clip(0.0))).T[sizes > 1e-10] * units
            entries = root.ravel(), np.tile(met, len(root)), len(met) * np.arange(len(root) + 1)
            blocks.append(csr_array(entries, (len(root), rows.shape[1])))
        ranks = [block.shape[0] for block in blocks]
        return vstack(blocks, "csr"), np.arange(len(blocks)).repeat(ranks)

    def rise(self, moved: Floats, steps: Any) -> float:
        """Return ``sum d'G_g d / 2 - s_g'd``: about what each group's step d adds to its loss."""
        groups, places, rows = self._stacked
        of_rows = rows.multiply(steps[groups]).sum(axis=1)
        return float(
            steps[groups, places] @ of_rows / 2 - self.scores_after(moved).multiply(steps).sum()
        )

    def fold_information(self, curve: slice, folds: Ints) -> Any:
        """Sum one curve's information within each group's fold, into a block-diagonal matrix."""
        groups, places, rows = self._stacked
        of_curve = np.flatnonzero((curve.start <= places) & (places < curve.stop))
        block, nodes = rows[of_curve][:, curve].tocoo(), curve.stop - curve.start
        corner = nodes * folds[groups[of_curve][block.row]].astype(np.intp)
        at = corner + places[of_curve][block.row] - curve.start, corner + block.col
        return csr_array((block.data, at), (nodes * (int(folds.max()) + 1),) * 2)

    def steps(self, moved: Floats, posterior: Posterior) -> Any:
        """Return the step without each group, from coefficients that have `moved` since the pass.

        It is needed, and found, only in the coefficients that the group's own rows meet.
        """
        (groups, places, rows), scores = self._stacked, self.scores_after(moved)
        absorbed, operator, steps = posterior.absorbed, posterior.responsive, np.zeros(len(places))
        for group, ends in enumerate(pairwise(groups.searchsorted(range(len(self.counts) + 1)))):
            met = places[slice(*ends)]
            fixed, effects = met[met < len(operator)], met[met >= len(operator)] - len(operator)
            inverse = operator[np.ix_(fixed, fixed)]
            if len(effects):
                # The effects retreat as other coefficients rise, and have an error of their own.
                loading, picked = (
                    absorbed.loading[effects],
                    np.zeros((len(absorbed.loading), len(effects))),
                )
                picked[effects, np.arange(len(effects))] = 1.0
                passed = loading @ operator
                corner = passed @ loading.T + absorbed.inverse.solve(picked)[effects]
                inverse = np.block([[inverse, -passed[:, fixed].T], [-passed[:, fixed], corner]])
            information = rows[slice(*ends)][:, met].toarray()
            kept = (1 + SLACK) * np.eye(len(met)) - inverse @ information
            score = scores[[group]].toarray()[0, met]
            steps[slice(*ends)] = -np.linalg.solve(kept, inverse @ score)
        return csr_array((steps, (groups, places)), scores.shape)


class GroupDesign:
    """Some rows' design, with the predictors one below another, and each group's columns apart."""

    def __init__(
        self, problem: Problem, designs: list[tuple[NodeDesign, Ints]], count: int
    ) -> None:
        assert problem.groups is not None
        self.problem, self.groups = problem, problem.groups
        size = sum(len(places) for _, places in designs)
        shared = vstack([design.sparse_among(at, size) for design, at in designs], format="csr")
        self.shape, self.shared = (count, size), shared
        groups = np.tile(self.groups, len(designs)).repeat(np.diff(shared.indptr))
        columns, pairs = pd.factorize(groups.astype(np.int64) * size + shared.indices)
        self.apart = csr_array((shared.data, columns, shared.indptr), (shared.shape[0], len(pairs)))
        # Of each of its columns.
        self.group, self.place = np.divmod(pairs, size)

    def total(self, values: Floats) -> Floats:
        """Sum the rows' values within groups."""
        return np.bincount(self.groups, values, self.shape[0])

    def sums(self, scores: Sequence[Floats], information: Pairs) -> GroupSums:
        """Sum the rows' scores and information within groups."""
        problem, (count, size), numbers = self.problem, self.shape, range(len(scores))
        diagonals = {pair: diags_array(np.array(values)) for pair, values in information.items()}
        weights = bmat([[diagonals.get((min(a, b), max(a, b))) for b in numbers] for a in numbers])
        products = (self.apart.T.tocsr() @ (weights.tocsr() @ self.shared)).tocoo()
        entries = self.group[products.row], self.place[products.row] * size + products.col
        summed = self.apart.T @ np.concatenate(scores)
        return GroupSums(
            counts=self.total(np.ones(problem.count)),
            keys=[
                np.pad(key, (0, count - len(key))) for key in problem.describe_groups(self.groups)
            ],
            scores=csr_array((summed, (self.group, self.place)), self.shape),
            information=csr_array((products.data, entries), (count, size**2)),
        )

    def shifts(self, steps: Any) -> Floats:
        """Return how far each row's group's step moves its predictors, as (rows, predictors)."""
        return (self.apart @ steps[self.group, self.place]).reshape(-1, self.problem.count).T
