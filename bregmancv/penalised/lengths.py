"""Estimate the parameters of a product term's prior, by the marginal likelihood.

With the other terms integrated out, the term has an information G and a score b. Under the prior
variances v, let ``A = I + diag(v)^(1/2) G diag(v)^(1/2)``, ``H = I - A^-1`` and
``x = A^-1 diag(v)^(1/2) b``. Minus twice the log of the marginal likelihood is

    log det A - b' diag(v)^(1/2) x / phi,

with the gradient ``H_kk - x_k^2 / phi`` in log v_k, and the expected Hessian ``H_jk^2``. That plus
the parameters' own prior is minimised by Fisher scoring.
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

    def step(self) -> tuple[Floats, float]:
        """Return Fisher's step, and the fall in the criterion that it promises."""
        assert self._solved is not None
        (root, solution, explained), evidence, slopes = self._solved, self.evidence, self._logs[1]
        means, precisions = self.spectrum.hyperprior
        lower = np.eye(len(root)) - lapack.dpotri(root, lower=1)[0]
        noise = evidence.dispersion.scale(explained) * evidence.inflation
        in_logs = evidence.penalty_factor * lower.diagonal() - solution**2 / noise
        gradient = in_logs @ slopes + 2 * precisions * (self.parameters - means)
        half = slopes.T @ lower**2 @ slopes
        hessian = half + half.T - (slopes.T * lower.diagonal() ** 2) @ slopes
        step = -np.linalg.solve(
            evidence.penalty_factor * hessian + 2 * np.diag(precisions), gradient
        )
        return step / max(np.abs(step).max() / LONGEST_STEP, 1.0), float(-gradient @ step / 2)


def likeliest_lengths(
    priors: SpectralPriors, last: Floats | None, information: Floats, evidence: Evidence
) -> Floats:
    """Return the likeliest parameters, or the `last` ones themselves if those are about as good."""
    sizes = information.diagonal()
    unit = float(np.median(sizes[sizes > 1e-9 * sizes.max()])) if sizes.max() > 0 else 1.0
    evidence = replace(evidence, score=evidence.score / unit**0.5)
    start = priors.spectrum.hyperprior[0] if last is None else last
    first = now = _Trial(priors.spectrum, information / unit, evidence, start)
    for _ in range(STEPS if np.isfinite(now.value) else 0):
        step, promised = now.step()
        if promised < CONVERGED:
            break
        trials = (replace(now, parameters=now.parameters + step / 2**n) for n in range(HALVINGS))
        if (better := next((one for one in trials if one.value < now.value), None)) is None:
            break
        now = better
    return last if last is not None and now.value > first.value - WORTHWHILE else now.parameters
