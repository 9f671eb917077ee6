"""Bregman losses: a user's own, the named ones, and each distribution's deviance."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import BregmanCVError
from .links import Function

REAL, POSITIVE, UNIT = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)


@dataclass(frozen=True)
class Loss:
    """The Bregman loss ``Q(y, m) = q(m) + q'(m) (y - m) - q(y)`` of a concave function.

    Call it as ``loss(y, m)`` for the loss of predicting the mean ``m`` when ``y`` is seen.

    Parameters
    ----------
    q : callable
        A concave function of the mean. It takes and returns NumPy arrays.
    dq : callable
        Its first derivative.
    d2q : callable, optional
        Its second derivative. Without it, the approximate criteria score each row at its
        one-step left-out prediction instead of by the quadratic formula.

    Examples
    --------
    >>> squared = Loss(lambda m: -(m**2), lambda m: -2 * m)
    >>> float(squared(3.0, 1.0))
    4.0
    """

    q: Function
    dq: Function
    d2q: Function | None = None

    def __post_init__(self) -> None:
        for name in ("q", "dq", "d2q"):
            given = getattr(self, name)
            if not callable(given) and not (name == "d2q" and given is None):
                raise BregmanCVError(
                    f"Loss needs a function of the mean for {name}, not {given!r}."
                )

    def __call__(self, y: ArrayLike, m: ArrayLike) -> Floats:
        """Return the loss of each prediction `m` of a response `y`."""
        return np.maximum(self._divergence(np.asarray(y, float), np.asarray(m, float)), 0.0)

    def _divergence(self, y: Floats, m: Floats) -> Floats:
        with np.errstate(all="ignore"):
            tangent = np.where(y == m, 0.0, self.dq(m) * (y - m))
        return limit_of(self.q, m) + tangent - limit_of(self.q, y)


def limit_of(function: Function, points: Floats) -> Floats:
    """Evaluate `function`, taking its limit at 0 and 1, where ``m log m`` is written as NaN."""
    with np.errstate(all="ignore"):
        values = function(points)
        if not np.isnan(values).any():
            return values
        inside = np.where(points == 0, 1e-300, np.where(points == 1, 1 - 2.0**-53, points))
        return np.where(np.isnan(values), function(inside), values)


@dataclass(frozen=True)
class NamedLoss(Loss):
    """A built-in loss, with a closed form that stays accurate where the general one cancels."""

    name: str = ""
    means: tuple[float, float] = REAL
    closed_form: Callable[[Floats, Floats], Floats] | None = field(default=None, repr=False)
    # A deviance's distribution: ("tweedie", power), ("negative_binomial", alpha) or ("binomial",).
    origin: tuple[Any, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        # By name, so that a worker process gets its own copy of the very same loss.
        return _built_in, self.origin or (self.name,)

    def _divergence(self, y: Floats, m: Floats) -> Floats:
        return self.closed_form(y, m) if self.closed_form else super()._divergence(y, m)


def loss_name(loss: Loss) -> str:
    """Name a loss for messages and summaries."""
    return loss.name if isinstance(loss, NamedLoss) else "custom"


def _log_ratio(y: Floats, m: Floats) -> Floats:
    """Return ``y log(y / m)``, which is 0 at ``y = 0``."""
    # The floor scales with both, so that the ratio can neither vanish nor overflow.
    floor = 1e-300 * (1 + y + m)
    return y * np.log((y + floor) / (m + floor))


def _entropy(m: Floats) -> Floats:
    return m * np.log(m + 1e-300)


def _exponential(y: Floats, m: Floats) -> Floats:
    gap = np.sqrt(y * (1 - m)) - np.sqrt((1 - y) * m)
    return gap**2 / np.sqrt(m * (1 - m) + 1e-300)


QUADRATIC = NamedLoss(
    lambda m: -(m**2),
    lambda m: -2 * m,
    lambda m: np.full_like(m, -2.0),
    "quadratic",
    REAL,
    lambda y, m: (y - m) ** 2,
)
EXPONENTIAL = NamedLoss(
    lambda m: 2 * np.sqrt(m * (1 - m)),
    lambda m: (1 - 2 * m) / np.sqrt(m * (1 - m)),
    lambda m: -0.5 * (m * (1 - m)) ** -1.5,
    "exponential",
    UNIT,
    _exponential,
)
# These two have q'' = 0, which would give no penalty, so they carry no second derivative.
MISCLASSIFICATION = NamedLoss(
    lambda m: np.minimum(m, 1 - m),
    lambda m: np.where(m > 0.5, -1.0, 1.0),
    None,
    "misclassification",
    UNIT,
)
# The paper prints the factor 0.5, but its hinge loss comes from the factor 2.
HINGE = NamedLoss(
    lambda m: 2 * np.minimum(m, 1 - m), lambda m: 2 * np.sign(0.5 - m), None, "hinge", UNIT
)
NAMED_LOSSES = {loss.name: loss for loss in (QUADRATIC, EXPONENTIAL, MISCLASSIFICATION, HINGE)}

GAUSSIAN_DEVIANCE = replace(QUADRATIC, name="deviance", origin=("tweedie", 0.0))
BINOMIAL_DEVIANCE = NamedLoss(
    lambda m: -2 * (_entropy(m) + _entropy(1 - m)),
    lambda m: -2 * (np.log(m) - np.log1p(-m)),
    lambda m: -2 / (m * (1 - m)),
    "deviance",
    UNIT,
    lambda y, m: 2 * (_log_ratio(y, m) + _log_ratio(1 - y, 1 - m)),
    ("binomial",),
)
POISSON_DEVIANCE = NamedLoss(
    lambda m: 2 * (m - _entropy(m)),
    lambda m: -2 * np.log(m),
    lambda m: -2 / m,
    "deviance",
    POSITIVE,
    lambda y, m: 2 * (_log_ratio(y, m) - (y - m)),
    ("tweedie", 1.0),
)
GAMMA_DEVIANCE = NamedLoss(
    lambda m: 2 * np.log(m),
    lambda m: 2 / m,
    lambda m: -2 / m**2,
    "deviance",
    POSITIVE,
    lambda y, m: 2 * ((y - m) / m - np.log(y / m)),
    ("tweedie", 2.0),
)
INVERSE_GAUSSIAN_DEVIANCE = NamedLoss(
    lambda m: -1 / m,
    lambda m: 1 / m**2,
    lambda m: -2 / m**3,
    "deviance",
    POSITIVE,
    lambda y, m: (y - m) ** 2 / (y * m**2),
    ("tweedie", 3.0),
)
_BY_POWER = {
    loss.origin[1]: loss
    for loss in (GAUSSIAN_DEVIANCE, POISSON_DEVIANCE, GAMMA_DEVIANCE, INVERSE_GAUSSIAN_DEVIANCE)
}


@lru_cache
def tweedie_deviance(power: float) -> NamedLoss:
    """Build the deviance whose variance function is ``m ** power``."""
    return _BY_POWER.get(power) or NamedLoss(
        lambda m: -2 * m ** (2 - power) / ((1 - power) * (2 - power)),
        lambda m: -2 * m ** (1 - power) / (1 - power),
        lambda m: -2 * m**-power,
        "deviance",
        POSITIVE,
        origin=("tweedie", power),
    )


@lru_cache
def negative_binomial_deviance(alpha: float) -> NamedLoss:
    """Build the deviance whose variance function is ``m + alpha * m ** 2``."""
    size = 1 / alpha

    def divergence(y: Floats, m: Floats) -> Floats:
        # Past this a huge mean would round the ratio to zero. Its loss is huge either way.
        excess = np.maximum((y - m) / (m + size), 1e-15 - 1)
        return 2 * (_log_ratio(y, m) - (y + size) * np.log1p(excess))

    return NamedLoss(
        lambda m: 2 * (_entropy(m + size) - _entropy(m)),
        lambda m: 2 * np.log1p(size / m),
        lambda m: -2 / (m + alpha * m**2),
        "deviance",
        POSITIVE,
        divergence,
        ("negative_binomial", alpha),
    )


def _built_in(name: str, shape: float = 0.0) -> NamedLoss:
    if name == "tweedie":
        return tweedie_deviance(shape)
    if name == "negative_binomial":
        return negative_binomial_deviance(shape)
    return BINOMIAL_DEVIANCE if name == "binomial" else NAMED_LOSSES[name]
