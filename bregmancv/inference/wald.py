"""Wald's test that several linear functions of the constants are all zero."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import NO_VARIANCE, Floats
from .bands import MANY
from .errors import Errors


@dataclass(frozen=True)
class Test:
    """An F test or, if the denominator's `dof` are infinite, a chi-square test."""

    df: float
    statistic: float
    pvalue: float
    dof: float = np.inf

    @classmethod
    def of(cls, squares: float, df: float, dof: float = np.inf) -> "Test":
        """Test a sum of `df` squared normal scores, whose scale rests on `dof`."""
        from scipy.special import chdtrc, fdtrc

        squares = max(squares, 0.0)
        if dof >= 1e-3 * MANY:
            return cls(df, squares, float(chdtrc(df, squares)))
        return cls(df, squares / df, float(fdtrc(df, dof, squares / df)), dof)

    def having(self, pvalue: float) -> "Test":
        """Take a more exact p-value, and the statistic that has it, unless it is all but 0."""
        from scipy.special import betaincinv, chdtri

        if not 1e-100 < pvalue < 1:
            return replace(self, pvalue=pvalue)
        if np.isinf(self.dof):
            return replace(self, statistic=float(chdtri(self.df, pvalue)), pvalue=pvalue)
        share = betaincinv(self.dof / 2, self.df / 2, pvalue)
        return replace(self, statistic=float((1 / share - 1) * self.dof / self.df), pvalue=pvalue)

    @classmethod
    def impossible(cls, df: float) -> "Test":
        """Stand for a test that the data cannot give."""
        return cls(df, np.nan, np.nan)


def beside_the_rest(tested: Floats, containing: Floats, metric: Floats) -> Floats:
    """Return the hypothesis of a type II test: what is `tested`, were those `containing` it zero.

    Both take the constants to some functions of them, and `metric` is their covariance.
    """
    if not len(containing):
        return tested
    shared = tested @ metric @ containing.T
    return tested - shared @ np.linalg.solve(containing @ metric @ containing.T, containing)


def wald_test(errors: Errors, loads: Floats) -> Test:
    """Test that ``loads @ constants`` is zero.

    The functions are first turned into some that are uncorrelated, both under the fit and were the
    rows independent. Those do not depend on how the hypothesis was written.
    """
    count, loads = len(loads), np.linalg.qr(loads.T)[0].T
    variances, axes = np.linalg.eigh(loads @ errors.constants_covariance @ loads.T)
    if not variances[0] > NO_VARIANCE * variances[-1]:
        return Test.impossible(count)
    loads = axes.T @ loads
    squares = float(np.sum((loads @ errors.fit.estimates.constants) ** 2 / variances))
    dofs = errors.dof_of_constants(loads)
    if errors.bias_reduced and errors.robust:
        # The whole sandwich is estimated, so this is Hotelling's test (Tipton and Pustejovsky,
        # 2015).
        dof = count / np.sum(1 / dofs)
        left = dof - count + 1
        return Test.of(squares * left / dof, count, left) if left > 0 else Test.impossible(count)
    return Test.of(squares, count, _pooled(dofs))


def _pooled(dofs: Floats) -> float:
    """Give an F the mean of the squared t's that it averages (Fai and Cornelius, 1996)."""
    if dofs.min() == dofs.max() or dofs.min() <= 2:
        return float(dofs.min())
    return float(2 + 1 / np.mean(1 / (dofs - 2)))
