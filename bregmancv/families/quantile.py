"""Quantile regression: a linear predictor for each probability, under the pinball loss."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NoReturn

import numpy as np

from ..arrays import Floats, Ints, thinned
from ..errors import BregmanCVError, is_number
from .base import Distribution, Pairs, Parameter
from .densities.base import Density
from .links import IDENTITY
from .losses import Loss, NamedLoss, loss_name

# The cost of a fit is cubic in their number.
MOST_QUANTILES = 25
# How several quantiles are put in order, in a row where their predictors cross. Each way keeps a
# rising or falling curve so. A running maximum keeps a convex one too, and a minimum a concave one.
ORDERINGS = ("sorted", "maximum", "minimum")


@dataclass(frozen=True)
class Quantile:
    """A family for `gam` that models quantiles of the response, and assumes no distribution.

    Parameters
    ----------
    probability : float or sequence of float
        Between 0 and 1. A sequence gives each quantile its own coefficients. Their predictions
        never cross, and have a column each, or a row each under ``level``.

    Examples
    --------
    >>> median, deciles = Quantile(0.5), Quantile([0.1, 0.5, 0.9])
    """

    probability: float | Sequence[float]

    def __post_init__(self) -> None:
        given: Any = self.probability
        values = np.atleast_1d(np.array(given, dtype=object)).tolist()
        if not values or not all(is_number(value) and 0 < value < 1 for value in values):
            raise BregmanCVError(
                f"Quantile({given!r}) needs numbers strictly between 0 and 1, as in Quantile(0.9) "
                "or Quantile([0.1, 0.5, 0.9])."
            )
        # So 0.30000000000000004 names its column 0.3.
        ordered = tuple(sorted({float(f"{value:.12g}") for value in values}))
        if len(ordered) < len(values) or len(ordered) > MOST_QUANTILES:
            raise BregmanCVError(
                f"Quantile takes up to {MOST_QUANTILES} probabilities, each once, and not "
                f"{given!r}. Leave some out."
            )
        object.__setattr__(self, "probability", ordered if np.ndim(given) else ordered[0])


def _no_distribution(*_: Any) -> NoReturn:
    raise BregmanCVError(
        "A Quantile fit does not describe the whole distribution of the response, which this "
        "needs. predict() gives the fitted quantiles, and Quantile([0.025, 0.975]) a range for new "
        "responses. For a distribution, fit a family such as 'student_t' or 'box_cox'."
    )


@cache
def _pinball(probabilities: tuple[float, ...]) -> Loss:
    """Name the loss. That of other probabilities is another."""
    return NamedLoss(_no_distribution, _no_distribution, name="pinball", origin=probabilities)


def pinball(residuals: Floats, probability: float) -> Floats:
    """Return the loss whose expectation is least at a quantile."""
    return residuals * (probability - (residuals < 0))


def typical_spread(values: Floats) -> float:
    """Return about a standard deviation that outliers do not move, and that ties leave positive."""
    some = values[thinned(len(values))]
    away = np.abs(some - np.median(some))
    return 1.5 * float(np.median(away[away > 0])) if away.any() else float(values.std())


class Quantiles(Density):
    """It has a loss and no density. The engine smooths that loss: see `quantile.likelihood`."""

    name, is_quantile, located_at_mean = "quantile", True, False

    def __init__(self, asked: Quantile, unit: float, ordering: str = "sorted") -> None:
        """`unit` is a usual size for a change in the response."""
        self.asked, self.unit, self.ordering = asked, unit, ordering
        self.probabilities: tuple[float, ...] = tuple(np.ravel(asked.probability).tolist())
        self.parameters = tuple(
            Parameter(str(p), IDENTITY, has_units=True) for p in self.probabilities
        )

    @property
    def loss(self) -> Loss:  # type: ignore[override]
        """The pinball loss. With several quantiles, it is the mean of theirs."""
        return _pinball(self.probabilities)

    @property
    def outputs(self) -> tuple[Any, ...]:
        """The probabilities, if they were given as a sequence."""
        return self.probabilities if np.ndim(self.asked.probability) else ()

    @property
    def has_deviance(self) -> bool:
        """The loss is 0 for a perfect fit."""
        return True

    @property
    def takes_serial_noise(self) -> bool:
        """It has no model of the noise."""
        return False

    @property
    def label(self) -> str:
        """The family with its probabilities."""
        return f"quantile {', '.join(map(str, self.probabilities))}"

    def prefix(self, number: int) -> str:
        """Each of several quantiles begins its terms' names."""
        return f"{self.parameters[number].name}: " if self.outputs else ""

    def start(self, y: Floats, weights: Floats) -> list[float]:
        return np.quantile(y, self.probabilities).tolist()

    def least_scale(self, y: Floats) -> float:
        """Return the least that the noise is taken to be: no less than rounding has made it."""
        distinct = np.unique(y[thinned(len(y))])
        is_rounded = 1 < len(distinct) < len(y[thinned(len(y))]) / 2
        return max(np.diff(distinct).min() / np.sqrt(12) if is_rounded else 0.0, 1e-5 * self.unit)

    def location_unit(self, starts: Sequence[float]) -> float:
        return self.unit

    def sources(self, predictors: Floats) -> Ints:
        """Say which of the (quantiles, rows) predictors each quantile takes, so that none cross."""
        if self.ordering == "sorted":
            return np.argsort(predictors, axis=0, kind="stable")
        places = np.arange(len(predictors))[:, None]
        if self.ordering == "maximum":
            leads = predictors == np.maximum.accumulate(predictors)
            return np.maximum.accumulate(np.where(leads, places, 0))
        leads = predictors == np.minimum.accumulate(predictors[::-1])[::-1]
        return np.minimum.accumulate(np.where(leads, places, places[-1])[::-1])[::-1]

    def in_order(self, predictors: Sequence[Floats]) -> Floats:
        """Return the (quantiles, rows)."""
        values = np.array(np.broadcast_arrays(*predictors))
        return values if len(values) == 1 else np.take_along_axis(values, self.sources(values), 0)

    def expectation(self, predictors: Sequence[Floats]) -> Floats:
        """Return the quantile, or several along a first axis."""
        return self.in_order(predictors) if self.outputs else predictors[0]

    def losses(self, loss: Loss, y: Floats, predictors: Sequence[Floats]) -> Floats:
        each = zip(self.in_order(predictors), self.probabilities, strict=True)
        return np.mean([pinball(y - quantile, p) for quantile, p in each], axis=0)

    def checked_loss(self, loss: Loss, name: str, y: Floats) -> Loss:
        if loss is not self.loss:
            raise BregmanCVError(
                f"The {loss_name(loss)} loss scores a mean, and a Quantile fit has the pinball "
                "loss alone. Leave out loss=, and compare only fits of the same quantiles."
            )
        return loss

    def standardised_scores(
        self, y: Floats, predictors: Sequence[Floats], number: int = 0
    ) -> tuple[Floats, Floats]:
        """Only the side of its quantile on which a row lies counts."""
        p = self.probabilities[number]
        return (p - (y < predictors[number])) / np.sqrt(p * (1 - p)), np.full(len(y), 1 / self.unit)

    def working_residuals(
        self, y: Floats, predictors: Sequence[Floats], number: int
    ) -> tuple[Floats, Floats]:
        return y - predictors[number], np.ones(len(y))

    def check_distribution(self) -> None:
        _no_distribution()

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        _no_distribution()

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        _no_distribution()

    def distribution(self, predictors: Sequence[Floats]) -> Distribution:
        _no_distribution()
