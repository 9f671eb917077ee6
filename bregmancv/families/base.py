"""What every family says of itself, whether it has one linear predictor or several.

Methods take a list with one linear predictor for each parameter. A predictor that is the same in
every row comes as an array of one value, so that special functions of it cost nothing.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from ..arrays import Flags, Floats
from .links import Link
from .losses import Loss, NamedLoss
from .ranges import Linked, Range

# For each pair of predictors (a, b) with a <= b, a value for each row. A pair left out is zero.
Pairs = dict[tuple[int, int], Floats]


class LogProbability(NamedTuple):
    """Logs of probabilities, with their slopes in each predictor, and minus their curvature."""

    logs: Floats
    scores: list[Floats]
    information: Pairs


class Distribution(Protocol):
    """One distribution for each row, with the methods of SciPy's frozen ones."""

    def cdf(self, values: Floats, /) -> Floats: ...
    def sf(self, values: Floats, /) -> Floats: ...
    def ppf(self, probabilities: Floats, /) -> Floats: ...
    def var(self) -> Floats: ...


@dataclass(frozen=True)
class Parameter:
    """One parameter, and its linear predictor."""

    name: str
    link: Link
    # If not, it is the same in every row.
    takes_terms: bool = True
    # Whether the predictor is in the units of the response.
    has_units: bool = False
    # The standard deviation of a weak prior about its start, if the likelihood can level off.
    prior_sd: float = np.inf
    # The warning if that prior is all that keeps it finite. Some edges are harmless.
    at_edge: str = ""

    def natural(self, predictor: Floats) -> Floats:
        """Apply the inverse link."""
        return self.link.mean(np.clip(predictor, *self.link.limits))


class ResponseFamily(ABC):
    """Named parameters with links, and how they describe a response. The first is the location."""

    name: str
    # What "deviance" names, and the link of the location.
    loss: Loss
    link: Link
    # Whether the dispersion is 1, and whether a shape outside the `parameters` is estimated.
    fixed_scale: bool
    estimated: bool
    # Whether the response is a count, an average of counts, or a level.
    discrete: bool = False
    # Those of a response that is coded 0, 1, ...
    levels: tuple[Any, ...] = ()
    # Whether the mean is the first parameter.
    located_at_mean: bool = True
    # Whether the location is the log of a multiple of every quantile of a time.
    has_time_ratios: bool = False
    # Whether the other parameters stand in for the location's intercept.
    has_thresholds: ClassVar[bool] = False
    # Whether the response is a censored time, whose hazard has a free baseline.
    has_baseline: ClassVar[bool] = False
    # Whether a response is a row ``(low, high, entry)`` of limits, and not one number.
    is_censored: ClassVar[bool] = False
    # Whether its parameters are quantiles, fitted by a loss that is no likelihood.
    is_quantile: ClassVar[bool] = False
    # Whether this is a GLM: the loss of a mean, over a dispersion that a row's weight divides.
    # Otherwise the loss is minus twice a log density, which the weight multiplies.
    is_glm: ClassVar[bool] = False
    parameters: tuple[Parameter, ...]

    @property
    def outputs(self) -> tuple[Any, ...]:
        """The labels of a row's predictions, if it has several."""
        return self.levels

    @property
    def output_name(self) -> str:
        """The column that tells those apart."""
        return "level"

    @property
    def has_times(self) -> bool:
        """Whether the response is a ``Surv``, and so has survival curves."""
        return self.has_baseline or self.is_censored

    @property
    def has_atom(self) -> bool:
        """Whether zero has a probability of its own."""
        return False

    @property
    def support(self) -> tuple[float, float]:
        """The ends of the range of a response."""
        return self.loss.means if isinstance(self.loss, NamedLoss) else self.link.means

    def is_inside(self, y: Floats) -> Flags:
        """Flag the values in that range. A continuous response never takes its ends."""
        low, high = self.support
        return (
            (low <= y) & (y <= high) & np.isfinite(y) if self.discrete else (low < y) & (y < high)
        )

    def typical(self, y: Floats) -> Floats:
        """Return one number for each response, to start from, or to sort or draw the rows by."""
        return y

    def count_one_sided(self, y: Floats) -> int:
        """Count the rows that are censored on the commoner side. One far location fits them all."""
        return 0

    @property
    def least_squares(self) -> bool:
        """Whether the loss is the square of the response less its one predictor."""
        return False

    @property
    def has_deviance(self) -> bool:
        """Whether the loss is 0 for a perfect fit, so that a model can explain a share of it."""
        return self.is_glm or bool(self.levels)

    @property
    def has_events(self) -> bool:
        """Whether the response is a count or a level, so that few events leave an effect vague."""
        return False

    @property
    def knows_noise(self) -> bool:
        """Whether one row shows its own noise, and so can be told from an effect of its own."""
        return (
            self.fixed_scale
            if self.is_glm or self.has_baseline
            else self.has_events and not self.levels
        )

    @property
    def fixes_variance(self) -> bool:
        """Whether the location alone sets the variance, so that data can be overdispersed."""
        return False

    @property
    def takes_serial_noise(self) -> bool:
        """Whether it takes ``ar1``. With several predictors, that needs a continuous response."""
        return self.is_glm or not (self.has_baseline or self.discrete)

    @property
    def modelled(self) -> list[int]:
        """The numbers of the parameters that can have terms."""
        return [number for number, one in enumerate(self.parameters) if one.takes_terms]

    @property
    def shapes(self) -> dict[str, float]:
        """Any parameter that has no linear predictor, by the name that R gives it."""
        return {}

    @property
    def label(self) -> str:
        """The family in a few words."""
        return self.name

    def prefix(self, number: int) -> str:
        """Return what comes before the names of a predictor's terms. The location has nothing."""
        is_location = number == 0 and (self.has_thresholds or not self.levels)
        return "" if is_location else f"{self.parameters[number].name}: "

    def place(self, name: str) -> int | None:
        """Return the number of a parameter, if the family has it."""
        return next((n for n, one in enumerate(self.parameters) if one.name == name), None)

    def range_of(self, number: int) -> Linked:
        """Return a parameter's possible values."""
        return Range.of(self.parameters[number].link)

    def link_of(self, number: int) -> Link:
        """Return the link on whose scale a predictor's coefficients are read."""
        return self.parameters[number].link

    def expectation(self, predictors: Sequence[Floats]) -> Floats:
        """Return the mean. For levels, it is their probabilities, along a first axis."""
        return self.parameters[0].natural(predictors[0])

    @abstractmethod
    def losses(self, loss: Loss, y: Floats, predictors: Sequence[Floats]) -> Floats:
        """Return each row's unweighted loss."""

    @abstractmethod
    def checked_loss(self, loss: Loss, name: str, y: Floats) -> Loss:
        """Refuse a loss that has no meaning for the response `name`."""

    @abstractmethod
    def variances(self, predictors: Sequence[Floats]) -> Floats:
        """Return the variance of a response of weight 1, less any dispersion."""

    @abstractmethod
    def standardised_scores(
        self, y: Floats, predictors: Sequence[Floats], number: int = 0
    ) -> tuple[Floats, Floats]:
        """Return a predictor's score over its standard deviation, and that deviation."""

    def working_residuals(
        self, y: Floats, predictors: Sequence[Floats], number: int
    ) -> tuple[Floats, Floats]:
        """Return the residuals on the scale of one predictor, and their relative precisions."""
        scores, roots = self.standardised_scores(y, predictors, number)
        return scores / roots, roots**2

    @abstractmethod
    def check_distribution(self) -> None:
        """Refuse, unless the family has a distribution function."""

    @abstractmethod
    def check_new(self, name: str, y: Floats, weights: Floats) -> None:
        """Refuse new responses that the distribution cannot produce."""

    @abstractmethod
    def distribution_at(
        self, predictors: Sequence[Floats], weights: Floats, dispersion: float
    ) -> Distribution:
        """Return each row's distribution."""

    def log_density_at(
        self, y: Floats, predictors: Sequence[Floats], weights: Floats, dispersion: float
    ) -> Floats:
        """Return the log density, or the log probability, of that distribution."""
        return -self.losses(self.loss, y, predictors) / 2
