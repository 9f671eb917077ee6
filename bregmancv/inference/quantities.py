"""Functions of a model's linear predictors: its mean, a parameter, or a level's probability."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Floats
from ..families.base import ResponseFamily
from ..families.densities.base import Density
from ..families.links import IDENTITY, LOGIT
from ..families.quantile import Quantiles
from ..families.ranges import Linked, Range
from ..model.covariance import Slopes
from .softmax import softmax_average

# The step of the differences that give the slopes of a mean with no closed form.
STEP = 1e-5
# Takes the linear predictors to a value in each row, and its slopes.
Function = Callable[[Sequence[Floats]], tuple[Floats, Slopes]]
# Takes them and some effects' standard deviations to an average, its slopes, and those in the
# effects' variances.
Average = Callable[[Sequence[Floats], Mapping[int, Floats]], tuple[Floats, Slopes, Slopes]]


@dataclass(frozen=True)
class RowQuantity:
    """A value in each row, with its gradient, and the scale on which its limits are made."""

    evaluate: Function
    scale: Linked
    # Whether the value is on the scale of that link already.
    on_link: bool = False
    # The linear predictor that alone gives the value, through that link, if there is one.
    predictor: int | None = None
    # A quicker way to its average over random effects than to evaluate it at each point.
    average: Average | None = None

    @property
    def is_linear(self) -> bool:
        """Whether the value is that predictor itself."""
        unbounded = self.scale.link is IDENTITY and np.isinf(self.scale.bounds).all()
        return self.predictor is not None and bool(self.on_link or unbounded)

    def limits(self, estimate: Floats, margin: Floats) -> Floats:
        """Return lower and upper limits. Made on the scale of the link, they stay in range."""
        scale = self.scale
        if self.on_link or self.is_linear:
            return estimate + np.array([-margin, margin])
        with np.errstate(divide="ignore"):
            centre = scale.clip(scale.link.forward(estimate.clip(*scale.link.means)))
        margin = margin / np.maximum(np.abs(scale.slope(centre)), 1e-300)
        return np.sort([scale.mean(centre - margin), scale.mean(centre + margin)], axis=0)


def linear_predictor(family: ResponseFamily, number: int) -> RowQuantity:
    """Return one parameter on the scale of its link."""

    def evaluate(predictors: Sequence[Floats]) -> tuple[Floats, Slopes]:
        return predictors[number], {number: np.ones(1)}

    return RowQuantity(evaluate, Range.of(family.link_of(number)), True, number)


def parameter(family: ResponseFamily, number: int) -> RowQuantity:
    """Return one parameter in its natural units."""
    scale = family.range_of(number)

    def evaluate(predictors: Sequence[Floats]) -> tuple[Floats, Slopes]:
        return scale.mean(predictors[number]), {number: scale.slope(predictors[number])}

    return RowQuantity(evaluate, scale, False, number)


def mean(family: ResponseFamily, on_link: bool) -> RowQuantity:
    """Return the mean of the response, or that on the scale of the location's link."""
    if family.located_at_mean:
        return linear_predictor(family, 0) if on_link else parameter(family, 0)
    link = family.link

    def evaluate(predictors: Sequence[Floats]) -> tuple[Floats, Slopes]:
        def moved(number: int, step: float) -> Floats:
            return family.expectation(
                [eta + step * (n == number) for n, eta in enumerate(predictors)]
            )

        value = family.expectation(predictors)
        slopes = {
            n: (moved(n, STEP) - moved(n, -STEP)) / (2 * STEP) for n in range(len(predictors))
        }
        if not on_link:
            return value, slopes
        value = link.forward(value)
        return value, {number: slope / link.slope(value) for number, slope in slopes.items()}

    return RowQuantity(evaluate, Range.of(link), on_link)


def probability(family: Density, code: int) -> RowQuantity:
    """Return the probability of one level."""

    def evaluate(predictors: Sequence[Floats]) -> tuple[Floats, Slopes]:
        with np.errstate(over="ignore", invalid="ignore"):
            logs, scores = family.derivatives(np.full(len(predictors[0]), float(code)), predictors)
        chance = np.exp(logs)
        return chance, {n: np.nan_to_num(chance * score) for n, score in enumerate(scores)}

    average = None if family.has_thresholds else partial(softmax_average, code)
    return RowQuantity(evaluate, Range.of(LOGIT), average=average)


def quantile(family: Quantiles, number: int) -> RowQuantity:
    """Return one of the fitted quantiles, once they have been put in order."""
    if len(family.parameters) == 1:
        return linear_predictor(family, 0)

    def evaluate(predictors: Sequence[Floats]) -> tuple[Floats, Slopes]:
        values = np.array(np.broadcast_arrays(*predictors))
        sources = family.sources(values)[number]
        slopes = {int(n): 1.0 * (sources == n) for n in np.unique(sources)}
        return np.take_along_axis(values, sources[None], 0)[0], slopes

    return RowQuantity(evaluate, Range.of(IDENTITY), True)
