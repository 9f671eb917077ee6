"""The functions of a model's linear predictors that a user can ask about."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import one_of
from ...families import ModelFamily
from ...families.densities import Density
from ...families.links import LINKS
from ...families.losses import QUADRATIC
from ...inference.joint import Quantity, average_of
from ..predictions.effects import Reading
from .state import JointState

# The step of the differences that give the slopes of a mean with no closed form.
STEP = 1e-5

Slopes = tuple[Floats, dict[int, Floats]]


@dataclass(frozen=True)
class Asked:
    """A quantity, the link on whose scale its limits are made, and any level that it is for."""

    quantity: Quantity
    link: str
    what: str
    level: Any = None
    is_mean: bool = False

    @property
    def family(self) -> ModelFamily:
        """A family that has the link."""
        return ModelFamily("", QUADRATIC, LINKS[self.link], LINKS[self.link].means)

    @property
    def reading(self) -> Reading:
        """How `effect` and `contrast` average it."""
        return Reading(self.family, partial(average_of, self.quantity), self.is_mean)


def _predictor(number: int, predictors: Sequence[Floats]) -> Slopes:
    return predictors[number], {number: np.ones(1)}


def _parameter(density: Density, number: int, predictors: Sequence[Floats]) -> Slopes:
    parameter, link = density.parameters[number], LINKS[density.parameters[number].link]
    slope = link.slope(predictors[number].clip(*link.limits))
    return parameter.natural(predictors[number]), {number: slope}


def _mean(density: Density, predictors: Sequence[Floats]) -> Slopes:
    def moved(number: int, step: float) -> Floats:
        return density.mean([one + step * (n == number) for n, one in enumerate(predictors)])

    slopes = {n: (moved(n, STEP) - moved(n, -STEP)) / (2 * STEP) for n in range(len(predictors))}
    return density.mean(predictors), slopes


def _log_mean(density: Density, predictors: Sequence[Floats]) -> Slopes:
    mean, slopes = _mean(density, predictors)
    return np.log(mean), {number: slope / mean for number, slope in slopes.items()}


def _chance(density: Density, code: int, predictors: Sequence[Floats]) -> Slopes:
    with np.errstate(over="ignore", invalid="ignore"):
        logs, scores = density.derivatives(np.full(len(predictors[0]), float(code)), predictors)
    chance = np.exp(logs)
    return chance, {number: np.nan_to_num(chance * score) for number, score in enumerate(scores)}


def asked(state: JointState, parameter: Any, on_link: bool) -> list[Asked]:
    """Return a parameter, or else the mean or each level's probability."""
    density, name = state.density, state.response_name
    modelled = [one.name for one in density.parameters if one.takes_terms]
    if parameter is not None:
        number = modelled.index(one_of("parameter", parameter, modelled))
        link, what = density.parameters[number].link, f"{parameter} of {name}"
        if on_link:
            link, is_mean = (
                "logit" if density.levels else link,
                density.located_at_mean and not number,
            )
            return [Asked(partial(_predictor, number), link, what, is_mean=is_mean)]
        return [Asked(partial(_parameter, density, number), link, what)]
    if density.levels and not on_link:
        each = enumerate(density.levels)
        return [Asked(partial(_chance, density, n), "logit", "probability", one) for n, one in each]
    if density.has_thresholds:
        return [Asked(partial(_predictor, 0), "logit", f"location of {name}")]
    if density.levels:
        what, each = f"odds against {density.levels[0]}", enumerate(density.levels[1:])
        return [Asked(partial(_predictor, n), "logit", what, one) for n, one in each]
    quantity: Quantity = partial(_log_mean if on_link else _mean, density)
    if density.located_at_mean:
        quantity = partial(_predictor, 0) if on_link else partial(_parameter, density, 0)
    return [Asked(quantity, density.parameters[0].link, f"mean of {name}", is_mean=True)]
