"""Checks of the arguments."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import BregmanCVError, is_number, is_whole, one_of
from ..kernels import kernels

Interval = tuple[float, float]


def check_kernel(name: str) -> kernels.Kernel:
    return kernels.KERNELS[one_of("kernel", name, kernels.KERNELS)]


def check_degree(degree: int) -> int:
    if not (is_whole(degree) and 0 <= degree <= 3):
        raise BregmanCVError(f"degree={degree!r} is not allowed. Pass 0, 1, 2 or 3.")
    return int(degree)


def check_count(name: str, value: int) -> int:
    if check_positive(name, value) % 1:
        raise BregmanCVError(f"{name}={value!r} is not a count. Pass a whole number.")
    return int(value)


def check_positive(name: str, value: Any) -> float:
    if not (is_number(value) and 0 < float(value) < math.inf):
        raise BregmanCVError(f"{name}={value!r} is not allowed. Pass a finite number above 0.")
    return float(value)


def check_numbers(name: str, values: ArrayLike) -> Floats:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise BregmanCVError(f"{name}={values!r} is not numeric. Pass numbers.") from error


def check_interval(support: Interval) -> Interval:
    ends = check_numbers("support", support)
    if ends.shape != (2,) or not -math.inf < ends[0] < ends[1] < math.inf:
        raise BregmanCVError(
            f"support={support!r} is not an interval. Pass two finite numbers, the lower first."
        )
    return float(ends[0]), float(ends[1])
