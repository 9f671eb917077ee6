"""The section of a saved fit that only a model with several linear predictors has."""

from dataclasses import fields
from typing import cast

import numpy as np

from ...families.densities import Density, find_density
from ...families.densities.censored import Censored
from ...families.links import resolve_link
from ...formula import decode_value, encode_value
from ...model.basis import Basis
from ...model.censored import CensoredProblem
from ...model.joint import JointProblem
from ...model.problem import Predictor, Problem
from ...quantile.problem import QuantileProblem
from ...survival.competing import Causes
from ..record import Fitted
from .censoring import describe_censoring, read_censored_problem
from .document import OPAQUE, Tree
from .parts import Part
from .quantiles import describe_quantiles, read_quantile_family, read_quantile_problem


def describe_distribution(state: Fitted) -> Tree:
    """Describe the density, and how the terms are shared among its parameters."""
    problem = cast(JointProblem, state.model if state.rows is None else state.rows.fit.problem)
    has_rows = state.rows is not None
    return {
        "family": state.family.name,
        "link": state.family.link_of(0).origin or state.family.link_of(0).name,
        "levels": {OPAQUE: list(map(encode_value, state.family.levels))},
        "predictors": [
            {
                "parameter": parameter.name,
                "counts": [len(one.terms), len(one.constants), len(one.randoms)],
                "intercept": one.basis.intercept,
                "shift": one.basis.shift,
                "whitening": one.basis.matrix,
                "start": one.start,
            }
            for parameter, one in zip(state.family.parameters, problem.predictors, strict=True)
        ],
        "least_scale": problem.least_scale,
        "shrunk": problem.shrunk,
        "has_offsets": problem.offset is not None,
        "offsets": problem.offset if has_rows else None,
        "spent": problem.location_leverage if has_rows else None,
    } | _own_section(problem)


def _own_section(problem: JointProblem) -> Tree:
    if isinstance(problem, QuantileProblem):
        return {"quantiles": describe_quantiles(problem)}
    if isinstance(problem, CensoredProblem):
        return {"censoring": describe_censoring(problem)}
    if isinstance(problem.family, Causes):
        return {"events": {OPAQUE: list(map(encode_value, problem.family.events))}}
    return {}


def read_family(saved: Part) -> Density:
    """Find the density."""
    names = [one["parameter"].text() for one in saved["predictors"].each()]
    levels = tuple(map(decode_value, saved["levels"][OPAQUE].value))
    try:
        # Format 3 has none: each family then had one link.
        section = saved.section("link")
        link = None if section is None else resolve_link(section.value)
        if quantiles := saved.section("quantiles"):
            density: Density = read_quantile_family(quantiles)
            saved["family"].text([density.name])
        elif events := saved.section("events"):
            density = Causes(list(map(decode_value, events[OPAQUE].value)))
            saved["family"].text([density.name])
        else:
            density = find_density(saved["family"].text(), names, levels, link)
    except StopIteration:
        raise ValueError(f"{saved.where} names no known family") from None
    saved["predictors"].require([one.name for one in density.parameters] == names)
    return Censored(density) if saved.section("censoring") else density


def read_joint_problem(saved: Part, problem: Problem) -> JointProblem:
    """Divide a problem's terms among its predictors."""
    predictors, stops = [], [0, 0, 0]
    for one in saved["predictors"].each():
        counts = [count.whole() for count in one["counts"].each(3)]
        terms, constants, randoms = runs = [
            range(a, a + n) for a, n in zip(stops, counts, strict=True)
        ]
        stops = [run.stop for run in runs]
        size = len(constants)
        basis = Basis(
            one["shift"].finite(size), one["whitening"].finite(size, size), one["intercept"].flag()
        )
        predictors.append(Predictor(terms, constants, randoms, basis, one["start"].number()))
    sizes = [len(problem.terms), len(problem.constants.names), len(problem.randoms)]
    saved["predictors"].require(stops == sizes)
    given = {field.name: getattr(problem, field.name) for field in fields(problem)}
    given["offset"] = saved["offsets"].maybe(Part.finite, problem.count, len(predictors))
    if saved["has_offsets"].flag() and given["offset"] is None:
        saved["offsets"].require(not problem.count)
        given["offset"] = np.zeros((0, len(predictors)))
    joint = JointProblem(
        **given,
        layout=tuple(predictors),
        least_scale=saved["least_scale"].number(),
        shrunk=saved["shrunk"].flag(),
        location_leverage=saved["spent"].maybe(Part.finite, problem.count),
    )
    if censoring := saved.section("censoring"):
        return read_censored_problem(censoring, joint)
    quantiles = saved.section("quantiles")
    return read_quantile_problem(quantiles, joint) if quantiles else joint
