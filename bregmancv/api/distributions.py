"""`gam` for a whole distribution: a formula for each parameter, or a family that has several."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..arrays import ones
from ..assembly import Assembly, assemble
from ..assembly.joint import join
from ..control import settings_of
from ..errors import BregmanCVError
from ..families import Loss, resolve_family, resolve_loss
from ..families import densities as catalogue
from ..families.densities import Density, DensityFamily
from ..families.densities.scoring import check_scoring_loss
from ..families.links import resolve_link
from ..formula import Design, build_design
from ..formula.recipes.joint import JointRecipe
from ..formula.tables.coercion import listing
from ..formula.text.parser import response_text
from ..local.auxiliary import local_linear
from ..model.joint import JointProblem
from ..results import SmoothGLMResult
from ..results.distributions.state import JointState
from ..results.quality.checks import check_edf_range
from ..results.quality.concurvity import overlaps
from ..results.quality.levels import biased_by_mode
from ..results.state import TermLabel
from ..results.storage import result_of
from ..selection.criteria import Scoring
from ..selection.suitability import check_groups
from .options import LOCAL_OPTIONS, requests_of
from .stages import ACCURATE_PENALTY_FACTOR, Call, _check_cov_type, state_of

# A row's left-out step is cubic in the number of predictors.
MOST_LEVELS = 50
EXAMPLE = "['y ~ s(x)', 'scale ~ s(x)']"


def is_distribution(formula: Any, family: Any) -> bool:
    """Tell whether a model has more than one linear predictor."""
    return (isinstance(formula, list | tuple) and len(formula) != 1) or catalogue.needs_density(
        family
    )


def fit_distribution(
    call: Call,
    formula: Any,
    family: Any,
    link: Any,
    loss: Any,
    cov_type: str | None,
    check: Callable[[Sequence[Design]], None],
) -> SmoothGLMResult:
    """Fit the model. `check` refuses what `gam` takes in no design."""
    from ..penalised.joint_fit import tune_jointly

    first, further = read_formulas(formula)
    name, link = read_family(family, link)
    catalogue.check_parameters(name, further)
    designs = _designs(call, first, further, catalogue.has_levels(name))
    check(designs)
    cov_type = _check_cov_type(cov_type, designs[0])
    whole, assembly, about_terms = assemble_jointly(call, designs, first, further, name, link)
    model_family = cast(JointProblem, assembly.problem).family
    density = model_family.density
    scoring = _scoring(call, model_family, loss, designs[0], bool(assembly.requests))
    fit, choices = tune_jointly(cast(JointProblem, assembly.problem), assembly.requests, scoring)

    spent = check_edf_range(fit, "Give the parameters fewer terms.", len(density.parameters))
    warnings = (*about_terms, *fit.diagnose(), *spent)
    if assembly.randoms and density.discrete and not fit.by_laplace:
        cure = "Use groups= in place of the term, or a family with one linear predictor."
        warnings += tuple(biased_by_mode(fit.expected.absorbed.inverse, assembly.randoms, cure))
    return result_of(
        state_of(whole, assembly, fit, choices, scoring, cov_type, "accurate", warnings, JointState)
    )


def assemble_jointly(
    call: Call, designs: list[Design], first: str, further: dict[str, str], name: str, link: Any
) -> tuple[Design, Assembly, list[str]]:
    """Join the formulas' designs and their problems, and list the warnings about their terms."""
    density = _density(name, further, designs[0], link)
    model_family = catalogue.family_of(density)
    # Each level's log odds have the terms of the one formula.
    places = {own: number for number, own in enumerate(further, start=1)}
    uses = [
        places.get(one.name, 0 if one.takes_terms and (density.levels or not number) else None)
        for number, one in enumerate(density.parameters)
    ]
    parts = [_assembled(call, design, model_family) for design in designs]
    assembly = join(model_family, designs[0], [None if use is None else parts[use] for use in uses])
    prefixes = list(map(density.prefix, range(len(uses))))
    named = [(p, designs[use]) for p, use in zip(prefixes, uses, strict=True) if use is not None]
    notes = [note for one in designs for note in one.notes] + _unused(designs[0])
    notes += [note for one in parts for note in one.notes]
    whole = replace(
        designs[0],
        formula="; ".join([first, *(f"{own} ~ {right}" for own, right in further.items())]),
        smooths=tuple(replace(s, label=p + s.label) for p, one in named for s in one.smooths),
        notes=tuple(dict.fromkeys(notes)),
        recipe=JointRecipe.joining([design.recipe for design in designs], prefixes, uses),
    )
    return whole, assembly, _about_terms(designs, parts, list(further))


def read_formulas(given: Any) -> tuple[str, dict[str, str]]:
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


def read_family(family: Any, link: Any) -> tuple[str, Any]:
    """Return the family's name, and any link that was asked for."""
    if family is None or catalogue.needs_density(family):
        return family or "gaussian", link
    resolved = resolve_family(family, link)
    if resolved.shape is not None and not resolved.estimated:
        raise BregmanCVError(
            "This family object fixes its shape, and a list of formulas estimates every parameter. "
            f"Name the family, as in family={resolved.name!r}."
        )
    return resolved.name, link if isinstance(family, str) else family.link


def _designs(call: Call, first: str, further: dict[str, str], levels: bool) -> list[Design]:
    """Evaluate every formula, on the rows that all can use."""
    designs = [_design(call, first, levels)]
    formulas = [f"{response_text(first)} ~ {right}" for right in further.values()]
    designs += [_design(call, formula, levels) for formula in formulas]
    if all(one.positions is None for one in designs) or len(designs) == 1:
        return designs
    rows, main = np.arange(designs[0].rows_given), designs[0]
    places = [rows if one.positions is None else one.positions for one in designs]
    shared = np.bincount(np.concatenate(places), minlength=len(rows)) == len(designs)
    if all(len(own) == shared.sum() for own in places):
        return designs
    if not shared.any():
        raise BregmanCVError(
            "There are no rows left: each lacks a value that one of the formulas reads. Fill them "
            "in, or leave out the column with most gaps."
        )
    # A weight of zero leaves a row out.
    weights = np.zeros(len(rows))
    weights[places[0]] = main.weights
    again = replace(call, weights=weights * shared)
    same: dict[str, Any] = {
        "rows_missing": len(rows) - int(shared.sum()) - main.rows_zero_weight,
        "rows_zero_weight": main.rows_zero_weight,
        "weights": weights[shared] if call.weights is not None else ones(int(shared.sum())),
    }
    return [replace(_design(again, one, levels), **same) for one in (first, *formulas)]


def _design(call: Call, formula: str, levels: bool) -> Design:
    rows = {"weights": call.weights, "groups": call.groups, "na_action": call.na_action}
    design = build_design(
        formula,
        call.data,
        **rows,
        context=call.context,
        smoother=local_linear,
        extended=True,
        levels=levels,
    )
    if design.survival is not None or design.trials is not None:
        cure = "Give it one formula, and leave out family=."
        cure = cure if design.trials is None else "Give it one formula, and family='binomial'."
        raise BregmanCVError(f"{design.response_name} has no further parameters. {cure}")
    if design.serial is not None:
        raise BregmanCVError(
            f"{design.serial.label} is for a model with one linear predictor. Here, allow for "
            "dependent rows with groups=, or with a random effect such as (1 | id)."
        )
    return design


def _density(name: str, further: dict[str, str], design: Design, link: Any) -> Density:
    """Find the density, and refuse a response or a link that it cannot have."""
    levels, response = design.levels, design.response_name
    if levels is not None and not 2 <= len(levels.values) <= MOST_LEVELS:
        cure = "Two or more must occur." if len(levels.values) < 2 else "Merge some, or cut() it."
        raise BregmanCVError(
            f"The response {response!r} has {len(levels.values):,} different values "
            f"({listing([*levels.values])}), and the {name} family takes 2 to {MOST_LEVELS}. {cure}"
        )
    density = catalogue.find_density(name, further, () if levels is None else levels.values)
    if levels is not None and density.has_thresholds and not levels.ordered:
        raise BregmanCVError(
            f"The levels of {response!r} ({listing([*levels.values])}) have no stated order. Make "
            "it an ordered Categorical, or list them from the lowest: ordered(y, levels=[...]). "
            "For levels that have none, use family='multinomial'."
        )
    density.check(response, design.response)
    own = "logit" if density.levels else density.parameters[0].link
    if link is not None and (asked := resolve_link(link).name) != own:
        raise BregmanCVError(
            f"With several parameters, the {name} family has the {own} link alone, and not the "
            f"{asked} link. Leave the link out."
        )
    return density


def _assembled(call: Call, design: Design, family: DensityFamily) -> Assembly:
    options = requests_of(design.smooths, dict.fromkeys(LOCAL_OPTIONS), True, call.control)
    # Only counts can tell an effect for every row from their own noise.
    own = replace(family, fixed_scale=family.density.discrete and not family.density.levels)
    assembly = assemble(design, own, options, settings_of(call.control))
    if design.groups is not None:
        check_groups(assembly.problem, assembly.constant_terms)
    return assembly


def _scoring(
    call: Call, family: DensityFamily, loss: str | Loss, design: Design, smooth: bool
) -> Scoring:
    if (scored := resolve_loss(loss, family)) is not family.loss:
        check_scoring_loss(family.density, scored, design.response_name)
    marginal = smooth and scored is family.loss and design.groups is None
    factor = call.penalty_factor or (1.0 if marginal else ACCURATE_PENALTY_FACTOR)
    criterion = "alo" if design.groups is None else "group"
    return Scoring(criterion, scored, factor, call.control.design, call.resampling, marginal)


def _about_terms(designs: list[Design], parts: list[Assembly], names: list[str]) -> list[str]:
    """List the warnings about each formula's own terms."""
    messages = []
    for design, part, name in zip(designs, parts, [None, *names], strict=True):
        labels = tuple(TermLabel(one.label, one.variables, one.axes) for one in design.smooths)
        own = [*part.warnings, *overlaps(part.problem, part, labels, True)]
        messages += [text if name is None else f"In the formula for {name}: {text}" for text in own]
    return messages


def _unused(design: Design) -> list[str]:
    if design.levels is None or not design.levels.unused:
        return []
    listed = listing([*design.levels.unused])
    return [f"No row used has {design.response_name} = {listed}, so the model has no such level."]
