"""`decorrelate(x)`: a covariate less its local linear fit on the index."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import BregmanCVError, warn
from ..records import Smoother
from ..tables.axis import Axis
from ..tables.variables import read_variable

# A remainder this small, beside the covariate's own range, is rounding error.
_NOTHING_LEFT = 1e-9
# A table of the fit is refined until it errs by this share of the fit's range at its midpoints.
_TABLE_ERROR = 5e-5
# The first table is finer than most windows, and the last still takes only a megabyte.
_FEWEST_CELLS, _MOST_CELLS = 2**8, 2**17


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A fit on an even grid from `low` to `high`, and straight beyond them."""

    low: float
    high: float
    values: Floats

    def __call__(self, at: Floats) -> Floats:
        values, last = self.values, len(self.values) - 1
        position = (at - self.low) / (self.high - self.low) * last
        cell = np.clip(position, 0, last - 1).astype(np.intp)
        return values[cell] + (position - cell) * (values[cell + 1] - values[cell])


def tabulate(call: str, fit: Callable[[Floats], Floats], low: float, high: float) -> Tabulated:
    """Replace a fit that holds its rows, which lie from `low` to `high`, by a table."""
    # The ends lie past the data, where the fit is straight, and are round: nobody's value.
    step = 2.0 ** np.floor(np.log2((high - low) / 16))
    ends = float((np.floor(low / step) - 1) * step), float((np.ceil(high / step) + 1) * step)
    values = fit(np.linspace(*ends, _FEWEST_CELLS + 1))
    while True:
        middles = fit(np.linspace(*ends, 2 * len(values) - 1)[1::2])
        error = np.abs(middles - (values[1:] + values[:-1]) / 2).max()
        values = np.insert(values, np.arange(1, len(values)), middles)
        if error <= _TABLE_ERROR * np.ptp(values) + _NOTHING_LEFT * np.abs(values).max():
            break
        if len(values) > _MOST_CELLS:
            warn(
                f"The fit behind {call} is too rough to tabulate closely: without the rows, that "
                f"column may be off by {error:.2g}. Give decorrelate() a wider bandwidth."
            )
            break
    return Tabulated(*ends, values)


def decorrelator(
    index: Floats, axis: Axis, weights: Floats, smoother: Smoother
) -> Callable[..., Floats]:
    """Make the `decorrelate` of one smooth term. Its state holds the bandwidth and the fit."""

    def decorrelate(covariate: Any, bandwidth: Any = None, *, _state: dict[str, Any]) -> Floats:
        values, at = _numbers(covariate, len(index)), axis.wrap(index)
        if "fit" in _state:
            return values - _state["fit"](at)
        width = _state["bandwidth"] if "bandwidth" in _state else _width(bandwidth, axis)
        if np.ptp(values) > 0:
            _state["bandwidth"], _state["fit"] = smoother(at, values, weights, width)
            _state["range"] = float(at.min()), float(at.max())
            remainder = values - _state["fit"](at)
            if not np.ptp(remainder) <= _NOTHING_LEFT * np.ptp(values):
                return remainder
        raise BregmanCVError(
            "decorrelate() leaves nothing of a covariate that is constant or a function of the "
            "index alone. Remove that term."
        )

    return decorrelate


def _numbers(covariate: Any, length: int) -> Floats:
    variable = read_variable(getattr(covariate, "__wrapped__", covariate), "decorrelate()")
    values = variable.values
    if not variable.is_numeric or len(values) != length or not np.isfinite(values).all():
        raise ValueError("decorrelate() takes one column of finite numbers")
    return np.array(values)


def _width(bandwidth: Any, axis: Axis) -> float | None:
    width = None if bandwidth is None else axis.length(bandwidth)
    if width is not None and not width > 0:
        raise BregmanCVError(f"The bandwidth of decorrelate() must be positive, not {bandwidth!r}.")
    return width
