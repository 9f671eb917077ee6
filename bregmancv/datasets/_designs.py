"""The ten simulation designs in section 7 of Fan and Zhang. The index is uniform on (0, 1)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats


@dataclass(frozen=True)
class SimulationDesign:
    """A true model, and the call that fits it."""

    family: str
    formula: str
    # Functions of the index on the link scale: the intercept, then the slopes of x1 and x2.
    coefficients: tuple[Callable[[Floats], Floats], ...]
    # Between x1 and x2, which are standard normal.
    correlation: float = 0.0


def _two_bumps(u: Floats) -> Floats:
    return np.exp(-((4 * u - 1) ** 2)) + np.exp(-((4 * u - 3) ** 2))


def _rise(u: Floats) -> Floats:
    return np.exp(2 * u - 1)


def _arch(u: Floats) -> Floats:
    return 8 * u * (1 - u)


_CURVE, _ONE_SLOPE, _TWO_SLOPES = "y ~ s(u)", "y ~ vc(u, x1)", "y ~ vc(u, x1 + x2)"
_COUNT_COEFFICIENTS = (
    lambda u: 5.5 + 0.1 * _rise(u),
    lambda u: 0.1 * _arch(u),
    lambda u: 0.2 * np.sin(2 * np.pi * u) ** 2,
)

DESIGNS: dict[str, SimulationDesign] = {
    "poisson1": SimulationDesign("poisson", _CURVE, (lambda u: 3.5 * _two_bumps(u) - 1.5,)),
    "poisson2": SimulationDesign("poisson", _CURVE, (lambda u: np.sin(2 * (4 * u - 2)) + 1,)),
    "poisson3": SimulationDesign("poisson", _CURVE, (lambda u: 2 - 0.5 * (4 * u - 2) ** 2,)),
    "logistic1": SimulationDesign("binomial", _CURVE, (lambda u: 7 * _two_bumps(u) - 5.5,)),
    "logistic2": SimulationDesign("binomial", _CURVE, (lambda u: 2.5 * np.sin(2 * np.pi * u),)),
    "logistic3": SimulationDesign("binomial", _CURVE, (lambda u: 2 - (4 * u - 2) ** 2,)),
    "varying_poisson1": SimulationDesign("poisson", _ONE_SLOPE, _COUNT_COEFFICIENTS[:2]),
    "varying_poisson2": SimulationDesign("poisson", _TWO_SLOPES, _COUNT_COEFFICIENTS, 0.5**0.5),
    "varying_logistic1": SimulationDesign(
        "binomial",
        _ONE_SLOPE,
        (lambda u: 1.3 * (_rise(u) - 1.5), lambda u: 1.2 * (_arch(u) - 1)),
    ),
    "varying_logistic2": SimulationDesign(
        "binomial",
        _TWO_SLOPES,
        (
            lambda u: _rise(u) - 1.5,
            lambda u: 0.8 * (_arch(u) - 1),
            lambda u: 0.9 * (2 * np.sin(np.pi * u) - 1),
        ),
    ),
}
