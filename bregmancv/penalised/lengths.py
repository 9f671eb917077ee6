"""Estimate the parameters of a product term's prior, by the marginal likelihood.

With the other terms integrated out, the term has an information G and a score b. Under the prior
variances v, let ``A = I + diag(v)^(1/2) G diag(v)^(1/2)``, ``H = I - A^-1`` and
``x = A^-1 diag(v)^(1/2) b``. Minus twice the log of the marginal likelihood is

    log det A - b' diag(v)^(1/2) x / phi,

with the gradient ``H_kk - x_k^2 / phi`` in log v_k, and the expected Hessian ``H_jk^2``. That plus
the parameters' own prior is minimised by Fisher scoring. The posterior of the parameters is then
integrated over, one axis of that Hessian at a time, by Gauss and Hermite's rule of three points.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..arrays import Floats
from ..terms.spectra import SpectralPriors, Spectrum
from .averaging import AMPLITUDES, Evidence

STEPS, HALVINGS, LONGEST_STEP = 30, 6, 3.0
# The search ends when a step would lower the criterion by less than this.
CONVERGED = 0.1
# Earlier parameters are kept unless new ones lower it by this much.
WORTHWHILE = 0.7


@dataclass(frozen=True, eq=False)
class _Trial:
    """The criterion at some parameters. A typical product has an information of 1."""

    spectrum: Spectrum
    information: Floats
    evidence: Evidence
    parameters: Floats

    @cached_property
    def _logs(self) -> tuple[Floats, Floats]:
        logs, slopes = self.spectrum.log_variances(self.parameters)
        most = np.log(AMPLITUDES[-1])
        return logs.clip(-60.0, most), slopes * (logs < most)[:, None]

    @cached_property
    def _solved(self) -> tuple[Floats, Floats, float] | None:
        """The Cholesky factor of A, x, and the sum of squares that is explained."""
        spreads = np.exp(self._logs[0] / 2)
        matrix = self.information * spreads * spreads[:, None]
        matrix.flat[:: len(matrix) + 1] += 1.0
        root, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
        if failed:
            return None
        sums = spreads * self.evidence.score
        solution = lapack.dpotrs(root, sums, lower=1)[0]
        return root, solution, float(sums @ solution)

    @cached_property
    def value(self) -> float:
        """The criterion."""
        if self._solved is None:
            return np.inf
        (root, _, explained), evidence = self._solved, self.evidence
        means, precisions = self.spectrum.hyperprior
        complexity = 2 * np.log(root.diagonal()).sum() * evidence.penalty_factor
        gain = evidence.dispersion.gain(np.array(explained)) / evidence.inflation
        return float(complexity - gain + precisions @ (self.parameters - means) ** 2)

    @cached_property
    def derivatives(self) -> tuple[Floats, Floats]:
        """The criterion's gradient, and its expected Hessian."""
        assert self._solved is not None
        (root, solution, explained), evidence, slopes = self._solved, self.evidence, self._logs[1]
        means, precisions = self.spectrum.hyperprior
        lower = np.eye(len(root)) - lapack.dpotri(root, lower=1)[0]
        noise = evidence.dispersion.scale(explained) * evidence.inflation
        in_logs = evidence.penalty_factor * lower.diagonal() - solution**2 / noise
        half = slopes.T @ lower**2 @ slopes
        hessian = half + half.T - (slopes.T * lower.diagonal() ** 2) @ slopes
        gradient = in_logs @ slopes + 2 * precisions * (self.parameters - means)
        return gradient, evidence.penalty_factor * hessian + 2 * np.diag(precisions)

    def moved(self, step: Floats) -> "_Trial":
        """Take other parameters."""
        return replace(self, parameters=self.parameters + step)

    @property
    def fit(self) -> Floats:
        """The posterior mean of the coefficients."""
        assert self._solved is not None
        return np.exp(self._logs[0] / 2) * self._solved[1]

    @property
    def shrinkage(self) -> Floats:
        """The share of each product that would be kept, were the others known."""
        signal = np.exp(self._logs[0]) * (self.information.diagonal() + 1e-9)
        return np.array([signal, np.ones(len(signal))]) / (1 + signal)

    @property
    def scale(self) -> float:
        """The estimate of the dispersion."""
        assert self._solved is not None
        return self.evidence.dispersion.scale(self._solved[2])


def _minimised(now: _Trial) -> _Trial:
    for _ in range(STEPS):
        gradient, hessian = now.derivatives
        step = -np.linalg.solve(hessian, gradient)
        if -gradient @ step / 2 < CONVERGED:
            break
        step /= max(np.abs(step).max() / LONGEST_STEP, 1.0)
        trials = (now.moved(step / 2**n) for n in range(HALVINGS))
        if (better := next((one for one in trials if one.value < now.value), None)) is None:
            break
        now = better
    return now


def _averaged(priors: SpectralPriors, best: _Trial, unit: float) -> SpectralPriors:
    """Average over the parameters but the amplitude, which follows them and is averaged later."""
    covariance = 2 * np.linalg.inv(best.derivatives[1])
    sizes, axes = np.linalg.eigh(covariance[1:, 1:])
    ratios, deviations = [], []
    for step in (covariance[:, 1:] @ axes / np.sqrt(sizes)).T * 3**0.5:
        trials = [best, *(one for one in map(best.moved, (step, -step)) if np.isfinite(one.value))]
        # Under a normal posterior these are 1, 1/4 and 1/4.
        logs = np.array(
            [0.0, *(1.5 - np.log(4) + (best.value - one.value) / 2 for one in trials[1:])]
        )
        weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
        fits = np.array([one.fit for one in trials])
        deviations.append((fits - weights @ fits) * np.sqrt(weights)[:, None])
        kept, lost = np.tensordot(weights, [one.shrinkage for one in trials], 1)
        ratios.append(kept / lost / np.divide(*best.shrinkage))
    # Falls multiply and rises add, so that two axes never give a faint product more than both can.
    falls, rises = np.minimum(ratios, 1.0), np.maximum(ratios, 1.0) - 1
    shifts = np.log(falls).sum(axis=0) + np.log1p(rises.sum(axis=0))
    spread = np.vstack(deviations) / np.sqrt(unit * best.scale)
    return replace(priors, parameters=best.parameters, shifts=shifts, fit_deviations=spread)


def with_likeliest_lengths(
    priors: SpectralPriors, last: SpectralPriors | None, information: Floats, evidence: Evidence
) -> SpectralPriors:
    """Estimate the parameters. Return the `last` priors themselves, if those are about as good."""
    sizes = information.diagonal()
    unit = float(np.median(sizes[sizes > 1e-9 * sizes.max()])) if sizes.max() > 0 else 1.0
    evidence = replace(evidence, score=evidence.score / unit**0.5)
    start = (
        priors.spectrum.hyperprior[0]
        if last is None or last.parameters is None
        else last.parameters
    )
    first = _Trial(priors.spectrum, information / unit, evidence, start)
    is_same_grid = last is not None and last.grid is priors.grid
    if not np.isfinite(first.value):
        return last if last is not None and is_same_grid else replace(priors, parameters=start)
    best = _minimised(first)
    if last is not None and is_same_grid and best.value > first.value - WORTHWHILE:
        return last
    return _averaged(priors, best, unit)
