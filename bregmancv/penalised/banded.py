"""The prior of a curve with hundreds of degrees of freedom: a banded precision.

On evenly spaced nodes the precision is ``a (D'D + r I)``, where D takes differences of some order:
a P-spline's penalty with a ridge. So many degrees of freedom fix a, r and the order well, so the
likeliest are taken, and each trial costs one banded Cholesky factor.
"""

from dataclasses import dataclass
from math import comb

import numpy as np

from ..arrays import Floats
from ..model.estimates import Prior
from .dispersion import Dispersion
from .system import Bordered, Cholesky, banded_root

# Low orders suit a rough curve, and high ones a curve with no detail beyond some frequency.
ORDERS = (2, 3, 6)
# The limits of log r. Below the first, the precision is too ill-conditioned to factor.
RIDGES = (-20.0, 5.0)
# The limits of log a, in units of one node's information, and the values that are tried first.
STRENGTHS, FIRST_STRENGTHS = (-25.0, 20.0), (-6.0, -2.0, 2.0, 6.0, 10.0)


@dataclass(frozen=True)
class Banded:
    """A banded prior, with its parameters: the order, log a and log r."""

    prior: Prior
    order: int
    logs: Floats
    edf: float


def _differences(size: int, order: int) -> Floats:
    """Return the lower bands of D'D."""
    row = np.array([(-1) ** k * comb(order, k) for k in range(order + 1)], dtype=float)
    bands = np.zeros((order + 1, size), order="F")
    for below in range(order + 1):
        products = row[below:] * row[: order + 1 - below]
        bands[below, : size - below] = np.convolve(np.ones(size - order), products)
    return bands


def likeliest_banded(
    matrix: Bordered,
    sums: Floats,
    dispersion: Dispersion,
    penalty_factor: float,
    last: Banded | None,
) -> Banded:
    """Maximise the marginal likelihood over the prior of the curve that leads `matrix`."""
    from scipy.optimize import minimize

    size = matrix.bands.shape[1] // matrix.curves
    unit = float(matrix.bands[0, :: matrix.curves].mean())
    penalties = {order: _differences(size, order) for order in ORDERS}

    def precision(logs: Floats, order: int) -> Floats:
        bands = penalties[order].copy(order="F")
        bands[0] += np.exp(logs[1])
        return bands * (unit * np.exp(logs[0]))

    def parts(logs: Floats, order: int) -> tuple[float, float]:
        bands = precision(logs, order)
        cholesky = Cholesky(matrix.plus(bands))
        complexity = cholesky.log_determinant - 2 * np.log(banded_root(bands)[0]).sum()
        explained = np.sum(cholesky.forward(sums) ** 2)
        return float(complexity), float(dispersion.gain(explained))

    def score(logs: Floats, order: int) -> float:
        complexity, gain = parts(logs, order)
        return penalty_factor * complexity - gain

    def climb(order: int, start: Floats) -> tuple[float, int, Floats]:
        first = score(start, order)
        options = {"eps": 1e-3, "gtol": 0.5, "maxiter": 30}
        optimum = minimize(
            lambda logs: score(logs, order) - first,
            start,
            method="L-BFGS-B",
            bounds=[STRENGTHS, RIDGES],
            tol=1e-3,
            options=options,
        )
        return first + optimum.fun, order, optimum.x

    def first_start(order: int) -> Floats:
        starts = (np.array([log, np.clip(-3 - log, *RIDGES)]) for log in FIRST_STRENGTHS)
        return min(starts, key=lambda logs: score(logs, order))

    if last is None:
        _, order, logs = min((climb(n, first_start(n)) for n in ORDERS), key=lambda peak: peak[0])
    else:
        _, order, logs = climb(last.order, last.logs)
    # The degrees of freedom are minus the slope of the log determinants in log a.
    step = np.array([0.05, 0.0])
    edf = (parts(logs - step, order)[0] - parts(logs + step, order)[0]) / (2 * step[0])
    return Banded(Prior(None, bands=precision(logs, order)), order, logs, float(edf))
