"""First-order serial noise, for any times: rows a time d apart have the correlation ``r ** d``.

With R those correlations and W the rows' information, the working residuals have a covariance of
the dispersion times

    V = W^-1/2 R W^-1/2                  for least squares, which is exact, and
    V = (1 - c) W^-1 + c R / mean(W)     otherwise.

The second is Zeger's (1988): a share c of the noise is a serial process on the scale of the link,
and the family's own noise is independent. ``R^-1 = A'A``, where A takes from each row what the one
before predicts. So ``V^-1 = A' T^-1 A`` with T tridiagonal, and all work is linear in the rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit, logit

from ..arrays import Floats, Ints

# No row's information counts as less than this share of the mean, which keeps T well conditioned.
LEAST_INFORMATION = 1e-8
# A standard error needs about this many independent blocks.
FEWEST_BLOCKS = 10
# On an even grid, gaps are within this many steps of a whole number, as calendar months are.
OFF_GRID = 0.1
# The step of differences in the parameters of the noise.
DIFFERENCE = 0.01


@dataclass(frozen=True, eq=False)
class Sequence:
    """The rows in order of series and time, and each one's time since the last, or infinity."""

    order: Ints
    gaps: Floats


def _on_grid(gaps: Floats, step: float) -> bool:
    return bool(np.abs(gaps / step - np.round(gaps / step).clip(1)).max() < OFF_GRID)


def usual_step(gaps: Floats) -> float:
    """Return the step of an even grid, even if half its times are missing, or the median gap."""
    short, median = np.quantile(gaps, [0.25, 0.5], method="lower").tolist()
    steps = [short]
    # Months differ in length. The mean of single ones can count those in a long gap.
    for some in (gaps[np.abs(gaps / short - 1) < 0.5], gaps):
        steps.append(float(some.sum() / np.round(some / steps[-1]).clip(1).sum()))
    return next((step for step in steps if median < 3.5 * step and _on_grid(gaps, step)), median)


@dataclass(frozen=True, eq=False)
class Serial:
    """The rows' times and series, and the parameters of their noise."""

    label: str
    times: Floats
    series: Ints | None
    # The typical time between rows, and the correlation of the serial noise at that distance.
    step: float = 1.0
    correlation: float = 0.0
    # The share c, or None for normal rows, whose likelihood is exact.
    share: float | None = None

    @cached_property
    def sequence(self) -> Sequence:
        """The rows in order."""
        series = np.zeros(len(self.times), dtype=np.intp) if self.series is None else self.series
        order = np.lexsort([self.times, series])
        gaps = np.diff(self.times[order], prepend=-np.inf)
        return Sequence(order, np.where(np.diff(series[order], prepend=-1) == 0, gaps, np.inf))

    @property
    def may_be_negative(self) -> bool:
        """Whether the times lie on an even grid, so that ``r ** d`` is always real."""
        return _on_grid(self.sequence.gaps[np.isfinite(self.sequence.gaps)], self.step)

    @property
    def reported(self) -> float:
        """The correlation at one unit of time. A negative one has a meaning only at whole steps."""
        return self.correlation if self.correlation < 0 else self.correlation ** (1 / self.step)

    @property
    def parameters(self) -> Floats:
        """The correlation and any share, on scales with no bounds."""
        share = [] if self.share is None else [logit(self.share)]
        return np.array([np.arctanh(self.correlation), *share])

    def at(self, parameters: Floats) -> "Serial":
        """Take other `parameters`."""
        share = float(expit(parameters[1])) if len(parameters) > 1 else None
        return self.having(correlation=float(np.tanh(parameters[0])), share=share)

    def effective_rows(self) -> float:
        """Return the number of independent rows that would tell as much of the mean."""
        plain = SerialPrecision(self, np.ones(len(self.times)))
        return float(plain.times(plain.information).sum())

    def blocks(self) -> Ints:
        """Number the series or, if they are few, runs of rows that are long beside the noise."""
        if self.series is not None and self.series.max() >= FEWEST_BLOCKS:
            return self.series
        count = len(self.times)
        length = min(max(count**0.5, 5 / (1 - self.correlation)), count / FEWEST_BLOCKS)
        return np.argsort(self.sequence.order) // max(int(length), 1)

    def having(self, **parameters: Any) -> "Serial":
        """Take other parameters."""
        found = replace(self, **parameters)
        vars(found)["sequence"] = self.sequence
        return found

    def take(self, rows: Ints) -> "Serial":
        """Keep some rows."""
        series = None if self.series is None else self.series[rows]
        return replace(self, times=self.times[rows], series=series)


@dataclass(frozen=True, eq=False)
class SerialPrecision:
    """``V^-1``, at some `information` of the rows."""

    serial: Serial
    information: Floats
    # If given, each row's residual is first multiplied by its own.
    multiples: Floats | None = None

    @cached_property
    def _steps(self) -> tuple[Floats, Floats]:
        """In order: each row's correlation with the last, and the variance that this leaves."""
        gaps = self.serial.sequence.gaps / self.serial.step
        first, gaps = np.isinf(gaps), np.round(gaps) if self.serial.correlation < 0 else gaps
        with_last = np.where(first, 0.0, self.serial.correlation ** np.where(first, 1.0, gaps))
        return with_last, np.maximum(1 - with_last**2, 1e-14)

    @cached_property
    def _weights(self) -> Floats:
        weights = self.information[self.serial.sequence.order]
        if self.serial.share is None:
            return weights
        return np.maximum(weights, LEAST_INFORMATION * weights.mean())

    @cached_property
    def differences(self) -> Any:
        """The sparse matrix A, from rows as they were given to rows in order."""
        from scipy.sparse import csr_array

        (with_last, left), order = self._steps, self.serial.sequence.order
        roots = np.sqrt(self._weights) if self.serial.share is None else np.ones(len(order))
        roots = roots if self.multiples is None else roots * self.multiples[order]
        values = np.column_stack([-with_last * np.roll(roots, 1), roots]) / np.sqrt(left)[:, None]
        places = np.column_stack([np.roll(order, 1), order])
        matrix = csr_array((values.ravel(), places.ravel(), 2 * np.arange(len(order) + 1)))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _transposed(self) -> Any:
        return self.differences.T

    @cached_property
    def _root(self) -> Floats | None:
        """The lower bands of the Cholesky factor of T, unless T is the identity."""
        if (share := self.serial.share) is None:
            return None
        (with_last, left), own = self._steps, (1 - share) / self._weights
        diagonal = (own + with_last**2 * np.roll(own, 1)) / left + share / self._weights.mean()
        below = -np.roll(with_last / np.sqrt(left), -1) * own / np.sqrt(left)
        return lapack.dpbtrf(np.array([diagonal, below]), lower=1)[0]

    @property
    def is_sparse(self) -> bool:
        """Whether ``V^-1 = A'A``."""
        return self._root is None

    def solve(self, differences: Floats) -> Floats:
        """Multiply a vector, or the columns of a matrix, by ``T^-1``."""
        if self._root is None or not differences.size:
            return differences
        diagonal, below = self._root
        found = lapack.dpttrs(diagonal**2, (below / diagonal)[:-1], differences)[0]
        return found.reshape(differences.shape)

    def innovations(self, residuals: Floats) -> Floats:
        """Return, in order, what each residual adds to those before it, in its own deviations."""
        differences = self.differences @ residuals
        if self._root is None or not differences.size:
            return differences
        return lapack.dtbtrs(self._root, differences, uplo="L")[0].reshape(differences.shape)

    def decorrelated(self, pearson: Floats) -> Floats:
        """Return the innovations of Pearson residuals, for the rows as they were given."""
        innovations = np.empty(len(pearson))
        working = pearson / np.sqrt(np.maximum(self.information, 1e-300))
        innovations[self.serial.sequence.order] = self.innovations(working)
        return innovations

    def times(self, values: Floats) -> Floats:
        """Multiply a vector, or the columns of a matrix, by ``V^-1``."""
        return self._transposed @ self.solve(self.differences @ values)

    @property
    def log_determinant(self) -> float:
        """That of V, but for any `multiples`."""
        return float(self.log_variances.sum())

    @cached_property
    def log_variances(self) -> Floats:
        """Those of the rows in order, each given those before it, but for any `multiples`."""
        own = -np.log(self._weights) if self._root is None else 2 * np.log(self._root[0])
        return own + np.log(self._steps[1])

    @cached_property
    def nearby(self) -> list["SerialPrecision"]:
        """The same with each parameter of the noise moved by `DIFFERENCE`."""
        parameters = self.serial.parameters
        moved = parameters + DIFFERENCE * np.eye(len(parameters))
        return [replace(self, serial=self.serial.at(each)) for each in moved]

    def parameter_covariance(self, residuals: Floats) -> Floats:
        """Return that of the log dispersion and the noise's parameters.

        With u the standardised innovations and f their variances, the information is
        ``du du' + dlog(f) dlog(f)' / 4``, summed over the rows (Harvey, 1989).
        """
        innovations = self.innovations(residuals)
        unit = np.sqrt(np.mean(innovations**2)) + 1e-300
        slopes = [np.append(-innovations / unit, np.ones(len(residuals))) / 2]
        for other in self.nearby:
            of_innovations = (other.innovations(residuals) - innovations) / unit
            of_variances = (other.log_variances - self.log_variances) / 2
            slopes.append(np.append(of_innovations, of_variances) / DIFFERENCE)
        # Where the information vanishes, a parameter is at a bound or has no effect.
        values, vectors = np.linalg.eigh(np.inner(slopes, slopes))
        return vectors / np.maximum(values, 1.0) @ vectors.T

    @property
    def variances(self) -> Floats:
        """The diagonal of V, for the rows as they were given."""
        share, weights = self.serial.share or 0.0, self.information
        return (1 - share) / np.maximum(weights, self._weights.min()) + share / weights.mean()
