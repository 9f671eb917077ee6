"""`gam` for a `Surv` response: its checks, and its stages."""

import re
from typing import Any

import numpy as np

from ..arrays import Floats
from ..checks.subject import FormulaPart
from ..control import settings_of
from ..errors import BregmanCVError, one_of
from ..formula import Design
from ..formula.tables.coercion import listing
from ..formula.tables.sources import open_table
from ..survival.assembly import assemble_survival, follow_up_of
from ..survival.competing_assembly import assemble_causes
from ..survival.problem import COX
from .call import Call
from .options import by_priors
from .prepared import Prepared, joint_design
from .specification import Specification


def prepare_cox(call: Call, asked: Specification, design: Design) -> Prepared:
    """Check and assemble Cox's model."""
    _check_arguments(design, asked.link, asked.loss)
    _check_uses_of_time(design, call.data)
    _check_frailties(design)
    cov_type = _cov_type(asked.cov_type, design)
    options, settings = by_priors(design, call.control), settings_of(call.control)
    if design.levels is None:
        assembly = assemble_survival(design, options, settings, follow_up_of(design))
        return Prepared.of_one(design, assembly, COX.loss, cov_type)
    assembly, parts = assemble_causes(design, options, settings)
    family, unused = assembly.problem.family, design.levels.unused
    remarks = [f"No row used ends in {listing([*unused])}, so the model has no such cause."]
    whole = joint_design(
        design.formula, family, [design], [0] * len(parts), parts, remarks if unused else []
    )
    formulas = (
        FormulaPart(design, part, f"For the cause {one.name!r}: ")
        for part, one in zip(parts, family.parameters, strict=True)
    )
    return Prepared(whole, assembly, tuple(formulas), COX.loss, cov_type)


def _check_arguments(design: Design, link: Any, loss: Any) -> None:
    if design.survival is None:
        raise BregmanCVError(
            f"family='cox' needs a censored response. Write Surv({design.response_name}, event) ~ "
            "..., where event is 1 for a row that ends in an event and 0 for one that is censored."
        )
    if design.survival.ends is not None:
        raise BregmanCVError(
            f"Cox's model takes times that are censored on the right, and {design.response_name} "
            "is not. Name a family, such as family='weibull', 'lognormal' or 'gaussian'."
        )
    for name, value, own in (("link", link, "log"), ("loss", loss, "deviance")):
        if not (value is None or (isinstance(value, str) and value == own)):
            raise BregmanCVError(
                f"{name}={value!r} does not go with a Surv() response, which is fitted by Cox's "
                f"partial likelihood. Leave {name} out."
            )


def _check_uses_of_time(design: Design, data: Any) -> None:
    """Refuse a predictor that is made of the time at which its row ends: that is the outcome."""
    assert design.survival is not None
    time, known = design.survival.stop_name, open_table(data).keys
    used = design.recipe.columns_used()
    is_column = time in known or any(time in names for names in used.values())
    sources = {time} if is_column else {w for w in re.findall(r"[\w.]+", time) if w in known}
    smooths = {smooth.label: smooth for smooth in design.smooths}
    for label, names in used.items():
        smooth = smooths.get(label)
        if smooth is not None and is_column and time in smooth.variables:
            others = (*smooth.columns.terms, *(v for v in smooth.variables if v != time))
            if not any(re.search(rf"(?<![\w.]){re.escape(time)}(?!\w)", one) for one in others):
                continue
        elif smooth is not None and any(_same(one, design.survival.stop) for one in smooth.indexes):
            names |= sources
        if sources and sources <= names:
            raise _uses_time(label, time, is_column, sorted(used[label] - sources))


def _same(index: Floats, stop: Floats) -> bool:
    return bool(index.flat[0] == stop[0] and np.array_equal(index, stop))


def _uses_time(label: str, time: str, is_column: bool, others: list[str]) -> BregmanCVError:
    term = f"vc({time if is_column else 'time'}, {' + '.join(others) or 'x'})"
    first = "" if is_column else f"make {time} a column, time, use that in Surv(), and "
    return BregmanCVError(
        f"{label} reads the time at which each row ends, which is the outcome and was not known "
        f"while the row was at risk. For a hazard ratio that changes with time, {first}write "
        f"{term}: it finds its own shape."
    )


def _check_frailties(design: Design) -> None:
    """Refuse effects that are shared by all the rows of each stratum, whose baseline takes them."""
    assert design.survival is not None
    if (strata := design.survival.strata) is None:
        return
    example = np.unique(strata, return_index=True)[1][strata]
    for one in design.randoms:
        parts = (one.codes,) if one.column is None else (one.codes, one.column)
        if all(np.array_equal(part, part[example]) for part in parts):
            raise BregmanCVError(
                f"{one.label} is the same throughout each stratum, so the baselines absorb it. "
                "Remove it, or remove strata()."
            )


def _cov_type(cov_type: str | None, design: Design) -> str:
    if cov_type == "cluster" and design.groups is None:
        raise BregmanCVError("cov_type='cluster' needs groups. Add cluster(id) to the formula.")
    if cov_type is not None:
        return one_of("cov_type", cov_type, ("model", "HC0", "cluster"))
    if design.groups is not None:
        return "cluster"
    # As in R, weights that are not whole cannot be counts of rows.
    return "HC0" if (design.weights % 1).any() else "model"
