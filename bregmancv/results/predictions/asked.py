"""What `type` and `parameter` ask about, and what to call it."""

from dataclasses import dataclass
from typing import Any, cast

from ...errors import BregmanCVError, one_of
from ...families.densities.base import Density
from ...families.quantile import Quantiles
from ...inference import quantities
from ...inference.quantities import RowQuantity
from ..record import Fitted


@dataclass(frozen=True)
class Asked:
    """A quantity and its name. A response of levels has one for each `level`."""

    quantity: RowQuantity
    what: str
    level: Any = None
    is_mean: bool = False

    @property
    def link(self) -> str:
        """The name of the link on whose scale its limits are made."""
        return self.quantity.scale.link.name

    @property
    def label(self) -> str:
        """Its name, with its scale unless that is the natural one."""
        scaled = self.quantity.on_link and self.link != "identity"
        return f"{self.what} ({self.link} scale)" if scaled else self.what


def asked(state: Fitted, parameter: Any, on_link: bool) -> list[Asked]:
    """Return a parameter, or else the mean or each level's probability."""
    family, name = state.family, state.response_name
    if isinstance(family, Quantiles):
        return _quantiles(family, name, parameter)
    if parameter is not None:
        names = [family.parameters[number].name for number in family.modelled]
        number = names.index(one_of("parameter", parameter, names))
        of = quantities.linear_predictor if on_link else quantities.parameter
        is_mean = family.located_at_mean and not number
        return [Asked(of(family, number), f"{parameter} of {name}", is_mean=is_mean)]
    if family.has_baseline and family.outputs:
        of = quantities.linear_predictor if on_link else quantities.parameter
        return [Asked(of(family, n), "hazard", cause) for n, cause in enumerate(family.outputs)]
    if family.has_time_ratios and on_link:
        return [Asked(quantities.linear_predictor(family, 0), "time")]
    if not family.levels:
        return [Asked(quantities.mean(family, on_link), _mean_name(state), is_mean=True)]
    if not on_link:
        each = enumerate(family.levels)
        return [
            Asked(quantities.probability(cast(Density, family), n), "probability", level)
            for n, level in each
        ]
    if family.has_thresholds:
        return [Asked(quantities.linear_predictor(family, 0), f"location of {name}")]
    what, each = f"odds against {family.levels[0]}", enumerate(family.levels[1:])
    return [Asked(quantities.linear_predictor(family, n), what, level) for n, level in each]


def _quantiles(family: Quantiles, response: str, parameter: Any) -> list[Asked]:
    if parameter is not None:
        raise BregmanCVError(
            "A Quantile fit has no parameters but its quantiles. Leave out parameter=: with "
            "several, the column 'level' tells them apart."
        )
    if not family.outputs:
        what = f"{family.probabilities[0]} quantile of {response}"
        return [Asked(quantities.quantile(family, 0), what)]
    each = enumerate(family.outputs)
    return [Asked(quantities.quantile(family, n), f"quantile of {response}", p) for n, p in each]


def _mean_name(state: Fitted) -> str:
    if state.family.is_glm and state.model.glm.means[1] == 1:
        outcome = "" if state.positive_level is None else f" = {state.positive_level}"
        return f"probability of {state.response_name}{outcome}"
    return f"mean of {state.response_name}"
