"""From a family's name, and the parameters that have formulas, to its density."""

from collections.abc import Collection, Sequence
from typing import Any

from ...errors import BregmanCVError, suggestion
from ..links import Link
from .base import Density
from .beta import Beta
from .box_cox import BoxCox
from .box_cox_t import BoxCoxT
from .gamma import Gamma
from .gaussian import Gaussian
from .hurdle import Hurdle
from .inverse_gaussian import InverseGaussian
from .latent import LATENTS
from .levels import Levels
from .lifetimes import LogLogistic, LogNormal, Weibull
from .multinomial import Multinomial
from .negative_binomial import NegativeBinomial
from .ordinal import LinkedOrdinal, Ordinal
from .poisson import Poisson
from .relinked import Relinked
from .student_t import StudentT
from .zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

# Of those with one name, the first that has all the parameters asked for is taken.
NUMBERS: Sequence[Density] = (
    Gaussian(),
    StudentT(),
    Gamma(),
    InverseGaussian(),
    Beta(),
    BoxCox(),
    BoxCoxT(),
    Weibull(),
    LogNormal(),
    LogLogistic(),
    Poisson(),
    ZeroInflatedPoisson(),
    NegativeBinomial(),
    ZeroInflatedNegativeBinomial(),
    *map(Hurdle, (Poisson(), NegativeBinomial(), Gamma(), Beta())),
)
LEVELS: dict[str, type[Levels]] = {kind.name: kind for kind in (Ordinal, Multinomial)}
# With one formula, these are fitted as GLMs.
ALSO_GLMS = tuple(
    kind.name for kind in (Gaussian, Gamma, InverseGaussian, Poisson, NegativeBinomial)
)


def only_densities() -> list[str]:
    """Name the families that have no counterpart with one linear predictor."""
    return [*(name for name in of_numbers() if name not in ALSO_GLMS), *LEVELS]


def of_numbers() -> list[str]:
    """Name the families that have a density and a distribution function of numbers."""
    return list(dict.fromkeys(density.name for density in NUMBERS))


def needs_density(family: object) -> bool:
    """Tell whether a family has several parameters, even with one formula."""
    return isinstance(family, str) and family in only_densities()


def has_levels(family: str) -> bool:
    """Tell whether a family's response is a set of levels."""
    return family in LEVELS


def check_parameters(family: str, asked: Collection[str]) -> None:
    """Refuse a formula for a parameter that the family lacks."""
    if {"zero", "hurdle"} <= {*asked}:
        raise BregmanCVError(
            "'zero' adds zeros to the count's own, and 'hurdle' models all of them. Keep one."
        )
    for name in asked:
        if name in (own := _further(family)):
            continue
        has = f"Its further formulas are for {' and '.join(map(repr, own))}."
        has = has + suggestion(name, own) if own else "It takes one formula."
        names = dict.fromkeys(one.name for one in NUMBERS if name in _further(one.name))
        others = f" These have {name!r}: {', '.join(map(repr, names))}." if names else ""
        raise BregmanCVError(f"The {family} family has no formula for {name!r}. {has}{others}")


def _further(family: str) -> list[str]:
    every = (p for one in NUMBERS if one.name == family for p in one.parameters[1:])
    return list(dict.fromkeys(parameter.name for parameter in every if parameter.takes_terms))


def find_density(
    family: str, asked: Collection[str], levels: Sequence[Any] = (), link: Link | None = None
) -> Density:
    """Return the smallest density of a family that has the parameters asked for."""
    if family in LEVELS:
        density: Density = LEVELS[family](levels)
    else:
        named = [one for one in NUMBERS if one.name == family]
        density = next(one for one in named if all(one.place(name) is not None for name in asked))
    if link is None or link.name == density.link_of(0).name:
        return density
    if not density.levels:
        return Relinked(density, link)
    if density.has_thresholds and link.name in LATENTS:
        return LinkedOrdinal(levels, link)
    cure = (
        "Use 'logit', 'probit' or 'cloglog', or statsmodels' LogLog() or Cauchy()."
        if density.has_thresholds
        else "Its predictors are log odds, so leave the link out. Ordered levels take other links."
    )
    raise BregmanCVError(f"The {family} family cannot have the {link.name} link. {cure}")
