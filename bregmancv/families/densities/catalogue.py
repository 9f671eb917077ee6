"""From a family's name, and the parameters that have formulas, to its density."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NoReturn

from ...errors import BregmanCVError, suggestion
from ..family import ModelFamily
from ..links import LINKS
from ..losses import NamedLoss
from .base import Density
from .beta import Beta
from .box_cox import BoxCox
from .gamma import Gamma
from .gaussian import Gaussian
from .levels import Levels
from .multinomial import Multinomial
from .negative_binomial import NegativeBinomial
from .ordinal import Ordinal
from .student_t import StudentT
from .zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

# Of those with one name, the first that has all the parameters asked for is taken.
NUMBERS: tuple[Density, ...] = (
    Gaussian(),
    StudentT(),
    Gamma(),
    Beta(),
    BoxCox(),
    ZeroInflatedPoisson(),
    NegativeBinomial(),
    ZeroInflatedNegativeBinomial(),
)
LEVELS: dict[str, type[Levels]] = {kind.name: kind for kind in (Ordinal, Multinomial)}
# These have no counterpart with one linear predictor.
ONLY_DENSITIES = (StudentT.name, Beta.name, BoxCox.name, *LEVELS)


def _several(*_: Any, **__: Any) -> NoReturn:
    raise BregmanCVError(
        "This is for a model with one linear predictor, and this one has several. See predict(), "
        "effect() and contrast()."
    )


@dataclass(frozen=True, kw_only=True)
class DensityFamily(ModelFamily):
    """A density where a family is expected. Whatever assumes one predictor is refused."""

    density: Density

    mean = slope = precision = variance = derivatives = score_and_information = _several


@cache
def _deviance(kind: type[Density]) -> NamedLoss:
    """Stand for minus twice the log-likelihood, which is not a function of the mean."""
    return NamedLoss(_several, _several, name="deviance", closed_form=_several)


def family_of(density: Density) -> DensityFamily:
    """Wrap a density. The link is that of its first parameter."""
    link, loss = LINKS[density.parameters[0].link], _deviance(type(density))
    return DensityFamily(density.name, loss, link, link.means, True, density=density)


def needs_density(family: object) -> bool:
    """Tell whether a family has several parameters, even with one formula."""
    return isinstance(family, str) and family in ONLY_DENSITIES


def has_levels(family: str) -> bool:
    """Tell whether a family's response is a set of levels."""
    return family in LEVELS


def check_parameters(family: str, asked: Collection[str]) -> None:
    """Refuse a formula for a parameter that the family lacks."""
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


def find_density(family: str, asked: Collection[str], levels: Sequence[Any] = ()) -> Density:
    """Return the smallest density of a family that has the parameters asked for."""
    if family in LEVELS:
        return LEVELS[family](levels)
    named = [one for one in NUMBERS if one.name == family]
    return next(one for one in named if all(one.place(name) is not None for name in asked))
