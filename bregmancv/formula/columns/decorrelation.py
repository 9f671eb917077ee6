"""`decorrelate(x)`: a covariate less its local linear fit on the index."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import BregmanCVError
from ..records import Smoother
from ..tables.axis import Axis
from ..tables.variables import read_variable

# A remainder this small, beside the covariate's own range, is rounding error.
_NOTHING_LEFT = 1e-9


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
