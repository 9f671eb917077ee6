"""From what `gam` was asked, and its data, to a model that is ready to be fitted."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import ones
from ..errors import BregmanCVError
from ..families.catalogue import resolve_family
from ..formula.design import Design
from .call import Call
from .distributions import prepare_density
from .options import by_priors
from .prepared import Prepared, check_family, prepare_glm
from .specification import Specification, refuse_settings
from .survival import prepare_cox


def prepare(call: Call, asked: Specification, designs: list[Design]) -> Prepared:
    """Check and assemble a model of any family."""
    refuse_settings(asked.first, call.penalty_factor, designs)
    prepared = _by_family(call, asked, designs)
    if call.survey is not None:
        return replace(prepared, cov_type="survey")
    # Cox's model keeps the robust errors of coxph.
    is_cox = prepared.assembly.problem.family.has_baseline
    return replace(prepared, bias_reduced=prepared.cov_type == "cluster" and not is_cox)


def _by_family(call: Call, asked: Specification, designs: list[Design]) -> Prepared:
    if asked.is_density:
        return prepare_density(call, asked, designs)
    (design,) = designs
    if design.survival is not None or asked.is_cox:
        return prepare_cox(call, asked, design)
    named = resolve_family("gaussian" if asked.family is None else asked.family, asked.link)
    family, loss = check_family(design, named, asked.loss, call.control)
    return prepare_glm(call, design, family, loss, by_priors(design, call.control), asked.cov_type)


def designs_of(call: Call, asked: Specification) -> list[Design]:
    """Evaluate every formula, on the rows that all can use."""
    reading = True, asked.has_levels, asked.is_density
    designs = [call.design(formula, *reading) for formula in (asked.first, *asked.formulas[1:])]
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
    return [replace(again.design(one, *reading), **same) for one in asked.formulas]
