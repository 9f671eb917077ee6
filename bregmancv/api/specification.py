"""What `gam` was asked to fit, as far as can be told without the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import BregmanCVError
from ..families import densities
from ..families.catalogue import resolve_family
from ..families.links import resolve_link
from ..families.quantile import Quantile
from ..formula.design import Design
from ..formula.text.parser import own_functions, parse, response_text
from .options import LOCAL_OPTIONS

EXAMPLE = "['y ~ s(x)', 'scale ~ s(x)']"
INSTEAD = "Limit a curve with k= or penalty_factor=, or use smooth_glm for local polynomials."


@dataclass(frozen=True, eq=False)
class Specification:
    """The formulas, and the arguments that say what they are formulas of."""

    first: Any
    # The right-hand side of each further parameter.
    further: dict[str, str]
    # Whether each parameter of a density has a linear predictor. The family is then its name, or
    # a `Quantile`.
    is_density: bool
    family: Any
    link: Any
    loss: Any
    cov_type: str | None
    # Whether that density is for a `Surv` response.
    is_censored: bool = False

    @property
    def formulas(self) -> list[Any]:
        """Every formula, each with the response."""
        others = (f"{response_text(self.first)} ~ {right}" for right in self.further.values())
        return [self.first, *others]

    @property
    def has_levels(self) -> bool:
        """Whether the response is a set of levels."""
        return self.is_density and not self.is_quantile and densities.has_levels(self.family)

    @property
    def is_quantile(self) -> bool:
        """Whether quantiles are to be fitted."""
        return isinstance(self.family, Quantile)

    @property
    def is_cox(self) -> bool:
        """Whether Cox's model was asked for by name."""
        return _names_cox(self.family)


def _names_cox(family: Any) -> bool:
    return isinstance(family, str) and family == "cox"


def specify(
    formula: Any,
    family: Any,
    link: Any,
    loss: Any,
    cov_type: str | None,
    context: Mapping[str, Any],
) -> Specification:
    """Read `gam`'s arguments."""
    is_list = isinstance(formula, list | tuple)
    if isinstance(family, Quantile):
        return _of_quantiles(formula if is_list else [formula], family, link, loss, cov_type)
    is_censored = _is_censored(formula[0] if is_list and formula else formula, family, context)
    if not ((is_list and len(formula) != 1) or densities.needs_density(family) or is_censored):
        return Specification(
            formula[0] if is_list else formula, {}, False, family, link, loss, cov_type
        )
    (first, further), (name, link) = _read_formulas(formula), _read_family(family, link)
    densities.check_parameters(name, further)
    return Specification(first, further, True, name, link, loss, cov_type, is_censored)


def _is_censored(formula: Any, family: Any, context: Mapping[str, Any]) -> bool:
    """Tell whether a `Surv` response is given another family than Cox's, and refuse a wrong one."""
    if family is None or _names_cox(family) or not isinstance(formula, str):
        return False
    if (surv := parse(formula, own_functions(context)).survival) is None:
        return False
    name = family if densities.needs_density(family) else resolve_family(family, None).name
    if name not in (known := densities.of_numbers()):
        raise BregmanCVError(
            f"family={name!r} does not go with a Surv() response, such as {surv.label}. Leave "
            f"family out for Cox's model, or use one of {', '.join(map(repr, known))}."
        )
    return True


def _of_quantiles(
    formulas: Any, family: Quantile, link: Any, loss: Any, cov_type: str | None
) -> Specification:
    if len(formulas) != 1:
        raise BregmanCVError(
            "Quantile takes one formula, which every quantile uses. The spread needs none: it is "
            "in the distance between quantiles."
        )
    if link is not None and resolve_link(link).name != "identity":
        raise BregmanCVError(
            f"Quantile has no link={link!r}. Transform the response, as in log(y) ~ s(x): the "
            "quantiles of log(y) are the logs of those of y."
        )
    return Specification(formulas[0], {}, True, family, None, loss, cov_type)


def _read_formulas(given: Any) -> tuple[str, dict[str, str]]:
    """Return the first formula, and the right-hand side of each further parameter."""
    formulas = list(given) if isinstance(given, list | tuple) else [given]
    if not formulas or not all(isinstance(one, str) for one in formulas):
        raise BregmanCVError(f"The formula must be text, or a list of it such as {EXAMPLE}.")
    further: dict[str, str] = {}
    for formula in formulas[1:]:
        name, tilde, right = (part.strip() for part in formula.partition("~"))
        if not (tilde and name and right):
            raise BregmanCVError(
                f"{formula!r} must name a parameter before '~', and give its terms after it, as in "
                f"{EXAMPLE}."
            )
        if name in further:
            raise BregmanCVError(f"{name!r} has two formulas. Put all its terms in one.")
        further[name] = right
    return formulas[0], further


def _read_family(family: Any, link: Any) -> tuple[str, Any]:
    """Return the family's name, and any link that was asked for."""
    if _names_cox(family):
        raise BregmanCVError(
            "family='cox' has no further parameters. Give it one formula for Cox's model, or name "
            "a family, as in family='weibull'."
        )
    if family is None or densities.needs_density(family):
        return family or "gaussian", link
    resolved = resolve_family(family, link)
    if resolved.shape is not None and not resolved.estimated:
        raise BregmanCVError(
            "This family object fixes its shape, and a list of formulas estimates every parameter. "
            f"Name the family, as in family={resolved.name!r}."
        )
    return resolved.name, link if isinstance(family, str) else family.link


def refuse_settings(formula: Any, penalty_factor: Any, designs: Sequence[Design]) -> None:
    smooths = [smooth for design in designs for smooth in design.smooths]
    if penalty_factor is not None and not smooths:
        raise BregmanCVError(
            f"penalty_factor={penalty_factor!r} has no effect, as {formula!r} has no smooth term. "
            "Leave it out."
        )
    for smooth in smooths:
        if local := [name for name in LOCAL_OPTIONS if name in smooth.settings]:
            raise BregmanCVError(f"{smooth.label} gives a {local[0]}, and gam has none. {INSTEAD}")
