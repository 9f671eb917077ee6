"""The clusters of a Dask frame, from each group's sums in the last pass."""

from dataclasses import dataclass
from typing import Any, cast

from scipy.sparse import block_diag, eye_array

from ..arrays import Floats, Ints
from ..penalised.clusters import Clusters
from ..penalised.posterior import Posterior
from .groups import GroupSums, as_gram
from .likelihood import Summed


@dataclass(frozen=True, eq=False)
class SummedClusters(Clusters):
    """The influence's own rows are a sample, which has some of every group."""

    @property
    def summed(self) -> Summed:
        """The quadratic model of the last pass."""
        return cast(Summed, self.influence.likelihood)

    def keys(self) -> list[Floats]:
        """Return numbers that tell clusters apart, whatever their labels."""
        return self.summed.groups.keys

    def levels_met(self) -> Any:
        """Return a sparse (clusters, effects) matrix that is positive where the two share rows."""
        return abs(self.summed.groups.scores[:, self.influence.design.constants.stop :])

    def information(self) -> tuple[Any, Ints, Posterior]:
        """Return the rows of every A_g, their clusters, and the posterior under their sum."""
        (rows, groups), size = (
            cast(GroupSums, self.summed.source.expected_groups).roots,
            self.influence.design.constants.stop,
        )
        if (basis := self.summed.to_group_basis) is not None:
            rows = rows @ block_diag([basis, eye_array(rows.shape[1] - size)], "csr")
        return rows.tocsr(), groups, self.influence.under(as_gram(rows.T @ rows, size))
