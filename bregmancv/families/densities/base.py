"""What a distribution with several parameters must say of itself.

That is its `parameters`, a `start`, the log density with its `derivatives` and `information`, and
its `distribution`. Fitting, quantiles, residuals, effects and the left-out error follow from those.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any, ClassVar, NoReturn, cast

import numpy as np

from ...arrays import Floats
from ...errors import BregmanCVError
from ..base import Distribution, LogProbability, Pairs, ResponseFamily
from ..links import Link
from ..losses import UNIT, Loss, NamedLoss, loss_name
from .intervals import by_differences

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
# The prior standard deviations of a predictor that data often leave vague, and of one that is
# infinite only under separation.
VAGUE, VERY_VAGUE = 5.0, 10.0
SEPARATED = (
    "Some rows are separated: the terms predict them perfectly, so the likelihood has no finite "
    "maximum. A weak penalty keeps the estimates finite; trust their signs, not their sizes. If "
    "that is a rare level, merge it with another."
)


def _not_of_the_mean(*_: Any) -> NoReturn:
    raise BregmanCVError("A density's deviance is minus twice its log, and no loss of the mean.")


@cache
def _deviance(kind: type) -> Loss:
    """Name minus twice the log density as a loss. Each kind of density has its own."""
    return NamedLoss(
        _not_of_the_mean, _not_of_the_mean, name="deviance", closed_form=_not_of_the_mean
    )


class Density(ResponseFamily):
    """A likelihood that adds over rows, with a linear predictor for each parameter."""

    fixed_scale, estimated = True, False

    # Whether the observed information is the expected, and so always positive.
    is_canonical: ClassVar[bool] = False

    @cached_property
    def loss(self) -> Loss:  # type: ignore[override]
        """Minus twice the log density."""
        return _deviance(type(self))

    @cached_property
    def link(self) -> Link:  # type: ignore[override]
        """That of the location."""
        return self.parameters[0].link

    @property
    def support(self) -> tuple[float, float]:
        """The ends of the range of a response."""
        return self.link.means

    @property
    def has_events(self) -> bool:
        """Whether the response is a count or a level."""
        return self.discrete

    @property
    def fixes_variance(self) -> bool:
        """Whether this is a count that has no scale, so that data can be overdispersed."""
        return self.discrete and not self.levels and self.place("scale") is None

    def check_values(self, name: str, y: Floats) -> None:
        """Refuse a response that the family cannot have produced."""

    def check(self, name: str, y: Floats) -> None:
        """Refuse that, or one that cannot be fitted."""
        self.check_values(name, y)
        if y.min() == y.max():
            raise BregmanCVError(
                f"The response {name!r} is constant: it is {y[0]:g} in every row used, so there "
                "is nothing to model. Check how it was coded and which rows were dropped."
            )

    def check_positive(
        self, name: str, y: Floats, cure: str = "Correct or drop such rows."
    ) -> None:
        """Refuse a response of zero or less."""
        if (y <= 0).any():
            self.refuse(name, y.min(), "positive values only", cure)

    def refuse(self, name: str, value: float, takes: str, cure: str) -> NoReturn:
        """Say that a response has an impossible value."""
        raise BregmanCVError(
            f"The response {name!r} has the value {value:g}, but the {self.name} family takes "
            f"{takes}. {cure}"
        )

    @abstractmethod
    def start(self, y: Floats, weights: Floats) -> list[float]:
        """Return a rough value for each predictor, were it constant."""

    def least_scale(self, y: Floats) -> float:
        """Return the scale below which it would be fitting ties or rounding, if there is one."""
        return 0.0

    def most_log_scale(self, start: float) -> float:
        """Return a log scale above which a fit would be running off, given where it starts."""
        return np.inf

    def log_sharpness(self, predictors: Sequence[Floats]) -> tuple[Floats, dict[int, Floats]]:
        """Return half the log of the location's information, as the other predictors change it.

        Return its slopes too. It need only be right up to a multiple and a constant.
        """
        scale = cast(int, self.place("scale"))
        return -predictors[scale], {scale: -np.ones(1)}

    def location_unit(self, starts: Sequence[float]) -> float:
        """Return a usual size for a change in the location's predictor, given each one's start."""
        return float(np.exp(starts[1])) if self.parameters[0].has_units else 1.0

    @abstractmethod
    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        """Return the log density, and its derivative in each predictor."""

    @abstractmethod
    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        """Return minus the second derivatives if `observed`; else a positive stand-in for them.

        That is their expectation, unless they are always positive themselves.
        """

    @abstractmethod
    def distribution(self, predictors: Sequence[Floats]) -> Distribution:
        """Return each row's distribution."""

    def natural(self, predictors: Sequence[Floats]) -> list[Floats]:
        """Return each parameter on its own scale, given its linear predictor."""
        return [one.natural(eta) for one, eta in zip(self.parameters, predictors, strict=True)]

    def between(
        self, low: Floats, high: Floats, predictors: Sequence[Floats], curvature: bool
    ) -> LogProbability:
        """Return ``log P(low < Y <= high)``, with its information if `curvature` is wanted."""
        pairs = self.information(np.ones(1), predictors, False)
        units = [
            1 / np.sqrt(np.maximum(pairs[n, n], 0.0 if one.has_units else 1.0))
            for n, one in enumerate(self.parameters)
        ]
        return by_differences(self, low, high, predictors, units, curvature)

    def draw(self, predictors: Sequence[Floats], generator: np.random.Generator) -> Floats:
        """Draw a response for each row."""
        shape = np.broadcast_shapes(*map(np.shape, predictors))
        return self.distribution(predictors).ppf(generator.uniform(1e-15, 1 - 1e-15, shape))

    def losses(self, loss: Loss, y: Floats, predictors: Sequence[Floats]) -> Floats:
        """Return each row's loss of the mean, or minus twice its log density."""
        if loss is self.loss:
            return -2 * self.derivatives(y, predictors)[0]
        return loss(y, self.expectation(predictors))

    def checked_loss(self, loss: Loss, name: str, y: Floats) -> Loss:
        """Refuse a loss of proportions, unless the mean is one."""
        if isinstance(loss, NamedLoss) and loss.means == UNIT != self.link.means:
            raise BregmanCVError(
                f"The {loss_name(loss)} loss is for levels or proportions, and the {self.name} "
                "family models neither. Use loss='deviance' or 'quadratic'."
            )
        return loss

    def variances(self, predictors: Sequence[Floats]) -> Floats:
        """Return the variance of each row's distribution."""
        return self.distribution(predictors).var()

    def standardised_scores(
        self, y: Floats, predictors: Sequence[Floats], number: int = 0
    ) -> tuple[Floats, Floats]:
        """Return a predictor's score over the root of its information, and that root."""
        root = np.sqrt(np.maximum(self.information(y, predictors, False)[number, number], 1e-300))
        return self.derivatives(y, predictors)[1][number] / root, np.broadcast_to(root, len(y))

    def check_distribution(self) -> None:
        """A density has a distribution function."""

    def check_new(self, name: str, y: Floats, weights: Floats) -> None:
        """Refuse new responses that the distribution cannot produce."""
        self.check_values(name, y)

    def distribution_at(
        self, predictors: Sequence[Floats], weights: Floats, dispersion: float
    ) -> Distribution:
        """Return each row's distribution, which no weight changes."""
        return self.distribution(predictors)
