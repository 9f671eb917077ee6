"""Any density, with another link for its location.

The density is written in its own predictor, ``t = g0(mean)``. With the link g, the linear predictor
is ``eta = g(mean)``. By the chain rule, the score in eta is ``t' score``, and the information is
``t'^2 information - t'' score``, whose last term has no expectation.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...errors import BregmanCVError
from ..base import Pairs
from ..family import check_link, overlap
from ..links import Link
from ..losses import POSITIVE
from ..ranges import Range
from .base import VERY_VAGUE, Density
from .wrapped import Wrapped

AT_EDGE = (
    "In some rows the location is at the edge of what its link can give, so a weak penalty is what "
    "keeps the estimates finite. Trust their signs, not their sizes, or use another link."
)


class Relinked(Wrapped):
    def __init__(self, density: Density, link: Link) -> None:
        super().__init__(density)
        location, *others = density.parameters
        check_link(density.name, location.link.means, link)
        # The inverse link has a pole, through which no fitted mean may pass.
        means = POSITIVE if link.name == "inverse" else link.means
        self.range = Range(link, overlap(location.link.means, means))
        location = replace(
            location,
            link=link,
            has_units=not link.unitless,
            prior_sd=VERY_VAGUE if link.unitless else np.inf,
            at_edge=location.at_edge or AT_EDGE,
        )
        self.parameters = (location, *others)

    def own(self, predictors: Sequence[Floats], strict: bool = False) -> list[Floats]:
        """Return the density's own predictors. If `strict`, an impossible location is NaN."""
        location = self.density.link.forward(self.range.mean(predictors[0]))
        if strict:
            low, high = self.range.bounds
            location = np.where((low < predictors[0]) & (predictors[0] < high), location, np.nan)
        return [location, *predictors[1:]]

    def _slope(self, predictor: Floats, own: Floats) -> Floats:
        return self.range.slope(predictor) / self.density.link.slope(own)

    def range_of(self, number: int) -> Range:
        return self.range if number == 0 else Range.of(self.parameters[number].link)

    def start(self, y: Floats, weights: Floats) -> list[float]:
        location, *others = self.density.start(y, weights)
        mean, (low, high) = self.density.link.mean(np.full(1, location)), self.range.means
        if not low < mean[0] < high:
            raise BregmanCVError(
                f"The response is typically {mean[0]:g}, and the {self.link.name} link gives "
                f"values between {low:g} and {high:g} alone. Use another link."
            )
        return [float(self.link.forward(mean)[0]), *others]

    def location_unit(self, starts: Sequence[float]) -> float:
        predictors = [np.full(1, start) for start in starts]
        slope = self._slope(predictors[0], self.own(predictors)[0])
        return self.density.location_unit(starts) / abs(float(slope[0]))

    def derivatives(self, y: Floats, predictors: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        own = self.own(predictors, strict=True)
        density, (score, *others) = self.density.derivatives(y, own)
        return density, [score * self._slope(predictors[0], own[0]), *others]

    def information(self, y: Floats, predictors: Sequence[Floats], observed: bool) -> Pairs:
        own, own_link = self.own(predictors), self.density.link
        slope = self._slope(predictors[0], own[0])
        pairs = self.density.information(y, own, observed)
        pairs = {pair: values * slope ** pair.count(0) for pair, values in pairs.items()}
        if observed:
            bend = self.link.bend(self.range.clip(predictors[0])) - own_link.bend(own[0]) * slope**2
            score = self.density.derivatives(y, own)[1][0]
            pairs[0, 0] = pairs[0, 0] - score * bend / own_link.slope(own[0])
        return pairs
