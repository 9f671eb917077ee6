"""A density that is another, but for what a subclass changes."""

from collections.abc import Sequence

from ...arrays import Floats
from ..base import Distribution
from .base import Density


class Wrapped(Density):
    def __init__(self, density: Density) -> None:
        self.density, self.name, self.parameters = density, density.name, density.parameters
        self.discrete, self.located_at_mean = density.discrete, density.located_at_mean

    def own(self, predictors: Sequence[Floats]) -> Sequence[Floats]:
        """Return the predictors in which the other density is written."""
        return predictors

    @property
    def has_atom(self) -> bool:
        return self.density.has_atom

    @property
    def takes_serial_noise(self) -> bool:
        return self.density.takes_serial_noise

    @property
    def support(self) -> tuple[float, float]:
        return self.density.support

    def check_values(self, name: str, y: Floats) -> None:
        self.density.check_values(name, y)

    def start(self, y: Floats, weights: Floats) -> list[float]:
        return self.density.start(y, weights)

    def least_scale(self, y: Floats) -> float:
        return self.density.least_scale(y)

    def most_log_scale(self, start: float) -> float:
        return self.density.most_log_scale(start)

    def log_sharpness(self, predictors: Sequence[Floats]) -> tuple[Floats, dict[int, Floats]]:
        return self.density.log_sharpness(self.own(predictors))

    def location_unit(self, starts: Sequence[float]) -> float:
        return self.density.location_unit(starts)

    def expectation(self, predictors: Sequence[Floats]) -> Floats:
        return self.density.expectation(self.own(predictors))

    def distribution(self, predictors: Sequence[Floats]) -> Distribution:
        return self.density.distribution(self.own(predictors))
