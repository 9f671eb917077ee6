"""`gam` for a whole distribution: a formula for each parameter, or a family that has several."""

from dataclasses import replace
from typing import Any

from ..assembly import assemble
from ..assembly.joint import join
from ..checks.subject import FormulaPart
from ..control import settings_of
from ..errors import BregmanCVError
from ..families import densities as catalogue
from ..families import resolve_loss
from ..families.densities import Density
from ..families.densities.censored import Censored
from ..families.links import resolve_link
from ..formula import Design
from ..formula.tables.coercion import listing
from ..quantile.problem import QuantileProblem
from .call import Call
from .censoring import censored_design, with_times
from .options import by_priors
from .prepared import Prepared, check_cov_type, joint_design
from .quantiles import quantile_family
from .specification import Specification

# A row's left-out step is cubic in the number of predictors.
MOST_LEVELS = 50


def prepare_density(call: Call, asked: Specification, designs: list[Design]) -> Prepared:
    """Assemble each formula, and join them."""
    first, further = designs[0], asked.further
    cov_type = check_cov_type(asked.cov_type, first)
    if asked.is_quantile:
        density: Density = quantile_family(asked.family, first)
    else:
        _check_design(first, asked.is_censored)
        density = _density(asked.family, further, first, asked.link)
    if isinstance(density, Censored):
        designs = [censored_design(design, density) for design in designs]
    _check_serial(density, designs)
    # Each level's log odds, and each quantile, have the terms of the one formula.
    places = {name: number for number, name in enumerate(further, start=1)}
    uses = [
        places.get(
            parameter.name, 0 if parameter.takes_terms and (density.outputs or not number) else None
        )
        for number, parameter in enumerate(density.parameters)
    ]
    settings = settings_of(call.control)
    parts = [
        assemble(design, density, by_priors(design, call.control), settings) for design in designs
    ]
    assembly = join(density, designs[0], [None if use is None else parts[use] for use in uses])
    if asked.is_quantile:
        assembly = replace(assembly, problem=assembly.problem.as_a(QuantileProblem))
    elif density.is_censored:
        assembly = replace(assembly, problem=with_times(assembly.problem, first))
    formula = "; ".join([asked.first, *(f"{name} ~ {right}" for name, right in further.items())])
    whole = joint_design(formula, density, designs, uses, parts, _unused(first))
    loss = density.checked_loss(
        resolve_loss(asked.loss, density), first.response_name, first.response
    )
    formulas = tuple(
        map(FormulaPart, designs, parts, ["", *map("In the formula for {}: ".format, further)])
    )
    return Prepared(whole, assembly, formulas, loss, cov_type)


def _check_design(design: Design, is_censored: bool) -> None:
    if (design.survival is not None and not is_censored) or design.trials is not None:
        cure = "Give it one formula for Cox's model, or name a family, as in family='weibull'."
        cure = cure if design.trials is None else "Give it one formula, and family='binomial'."
        raise BregmanCVError(f"{design.response_name} has no further parameters. {cure}")


def _check_serial(density: Density, designs: list[Design]) -> None:
    """Refuse serial noise in a further formula, for a discrete response, or with weights."""
    for design in designs[1:]:
        if design.serial is not None:
            raise BregmanCVError(
                f"{design.serial.label} is about the noise of the response, and not about one "
                "parameter. Write it in the first formula alone."
            )
    if (serial := designs[0].serial) is None:
        return
    if not density.takes_serial_noise:
        cure = "Allow" if density.levels or density.has_atom else "Give it one formula. Or allow"
        raise BregmanCVError(
            f"With several parameters, {serial.label} needs a continuous response, which the "
            f"{density.name} family{' with a hurdle' * density.has_atom} does not have. {cure} for "
            "dependent rows with groups=, or with a random effect such as (1 | id)."
        )
    if (designs[0].weights != 1).any():
        raise BregmanCVError(
            f"With several parameters a weight counts as copies of its row, and {serial.label} "
            "has one row at each time. If a weight w divides the variance, leave out weights= and "
            "add offset(-log(w) / 2) to a formula for 'scale'."
        )


def _density(name: str, further: dict[str, str], design: Design, link: Any) -> Density:
    """Find the density, and refuse a response that it cannot have."""
    levels, response = design.levels, design.response_name
    link = None if link is None else resolve_link(link)
    if design.survival is not None:
        return Censored(catalogue.find_density(name, further, (), link))
    if levels is not None and not 2 <= len(levels.values) <= MOST_LEVELS:
        cure = "Two or more must occur." if len(levels.values) < 2 else "Merge some, or cut() it."
        raise BregmanCVError(
            f"The response {response!r} has {len(levels.values):,} different values "
            f"({listing([*levels.values])}), and the {name} family takes 2 to {MOST_LEVELS}. {cure}"
        )
    density = catalogue.find_density(name, further, () if levels is None else levels.values, link)
    if levels is not None and density.has_thresholds and not levels.ordered:
        raise BregmanCVError(
            f"The levels of {response!r} ({listing([*levels.values])}) have no stated order. Make "
            "it an ordered Categorical, or list them from the lowest: ordered(y, levels=[...]). "
            "For levels that have none, use family='multinomial'."
        )
    density.check(response, design.response)
    return density


def _unused(design: Design) -> list[str]:
    if design.levels is None or not design.levels.unused:
        return []
    listed = listing([*design.levels.unused])
    return [f"No row used has {design.response_name} = {listed}, so the model has no such level."]
