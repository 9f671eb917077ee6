"""What a distribution with several parameters must say of itself.

Each method takes the responses and one linear predictor for each parameter. A predictor that is
the same in every row comes as an array of one value, so that special functions of it cost nothing.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn, Protocol

import numpy as np

from ...arrays import Floats
from ...errors import BregmanCVError
from ..links import LINKS

# For each pair of predictors (a, b) with a <= b, a value for each row. A pair left out is zero.
Pairs = dict[tuple[int, int], Floats]

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
# The prior standard deviations of a predictor that data often leave vague, and of one that is
# infinite only under separation.
VAGUE, VERY_VAGUE = 5.0, 10.0
SEPARATED = (
    "Some rows are separated: the terms predict them perfectly, so the likelihood has no finite "
    "maximum. A weak penalty keeps the estimates finite; trust their signs, not their sizes. If "
    "that is a rare level, merge it with another."
)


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
    link: str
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
        link = LINKS[self.link]
        return link.mean(np.clip(predictor, *link.limits))


class Density(ABC):
    """A likelihood that adds over rows. The first parameter is the location."""

    name: ClassVar[str]
    discrete: ClassVar[bool] = False
    # Whether the mean is the first parameter.
    located_at_mean: ClassVar[bool] = True
    # Whether the other parameters stand in for the location's intercept.
    has_thresholds: ClassVar[bool] = False
    parameters: tuple[Parameter, ...]
    # Those of a response that is coded 0, 1, ...
    levels: tuple[Any, ...] = ()

    def check_values(self, name: str, y: Floats) -> None:  # noqa: B027 (any number may do)
        """Refuse a response that the family cannot have produced."""

    def check(self, name: str, y: Floats) -> None:
        """Refuse that, or one that cannot be fitted."""
        self.check_values(name, y)
        if y.min() == y.max():
            raise BregmanCVError(
                f"The response {name!r} is constant: it is {y[0]:g} in every row used, so there "
                "is nothing to model. Check how it was coded and which rows were dropped."
            )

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

    def mean(self, predictors: Sequence[Floats]) -> Floats:
        """Return the mean. For levels, it is their probabilities, along a first axis."""
        return self.parameters[0].natural(predictors[0])

    def draw(self, predictors: Sequence[Floats], generator: np.random.Generator) -> Floats:
        """Draw a response for each row."""
        shape = np.broadcast_shapes(*map(np.shape, predictors))
        return self.distribution(predictors).ppf(generator.uniform(1e-15, 1 - 1e-15, shape))

    def prefix(self, number: int) -> str:
        """Return what comes before the names of a predictor's terms. The location has nothing."""
        is_location = number == 0 and (self.has_thresholds or not self.levels)
        return "" if is_location else f"{self.parameters[number].name}: "

    def place(self, name: str) -> int | None:
        """Return the number of a parameter, if the family has it."""
        return next((n for n, one in enumerate(self.parameters) if one.name == name), None)
