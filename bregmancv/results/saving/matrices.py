"""A large covariance on many close nodes, as a factor of low rank."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Floats
from ...model.covariance import Covariance

# A smaller matrix is kept whole.
FEWEST_ENTRIES = 100
# No variance loses more than this share, which is far less than its nodes resolve.
LOST = 1e-4


@dataclass(frozen=True)
class Factor:
    """``exact exact' + D rough rough' D``: the part that the constants explain, and the rest."""

    exact: Floats
    # The diagonal of D.
    scales: Floats
    # In half precision. Its rows have length 1.
    rough: Any

    def matrix(self) -> Floats:
        """Multiply it out."""
        whole = np.hstack([self.exact, self.scales[:, None] * self.rough])
        return whole @ whole.T


@dataclass(frozen=True, kw_only=True)
class FactoredCovariance(Covariance):
    """A covariance that remembers its factor, so that saving it again changes nothing."""

    factor: Factor


def factored(covariance: Covariance) -> Covariance:
    """Approximate a large covariance by a factor. That of the constants stays exact."""
    matrix, start = covariance.matrix, covariance.starts[-1]
    # Random effects are regressed on the matrix, which would magnify its errors.
    if (
        start < FEWEST_ENTRIES
        or covariance.random
        or covariance.changes
        or not np.isfinite(matrix).all()
    ):
        return covariance
    sizes, axes = np.linalg.eigh(covariance.of_constants)
    used = sizes > 1e-14 * sizes.max(initial=0.0)
    exact = matrix[:, start:] @ axes[:, used] / np.sqrt(sizes[used])
    rest = matrix - exact @ exact.T
    scales = np.sqrt(np.diag(rest).clip(0.0)) * (np.arange(len(matrix)) < start)
    units = np.divide(1.0, scales, out=np.zeros_like(scales), where=scales > 0)
    sizes, axes = np.linalg.eigh(rest * units * units[:, None])
    rough = axes * np.sqrt(sizes.clip(0.0))
    needed = np.cumsum(rough**2, axis=1).max(axis=0) > LOST
    factor = Factor(exact, scales, rough[:, needed].astype(np.float16))
    return FactoredCovariance(covariance.grids, covariance.dof, factor.matrix(), factor=factor)
