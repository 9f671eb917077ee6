"""From a tree back to a fit. Every size is checked against the others on the way."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ...arrays import Ints
from ...control import available_threads
from ...engines import resume
from ...families import ModelFamily, resolve_loss
from ...families.base import ResponseFamily
from ...families.catalogue import restore_family
from ...formula import Recipe, decode_index
from ...formula.recipes.joint import JointRecipe
from ...inference.errors import COV_TYPES
from ...model.clusters import Strata
from ...model.problem import Problem
from ...model.settings import Settings
from ...model.totals import WholeData
from ...selection.choice import Request
from ...selection.criteria import CRITERIA, Scoring
from ...selection.resampling import Resampling
from ...survival.problem import COX
from ..record import Fitted, Rows
from ..user_code import FAMILY_LOSS, LOSS, supplied_loss
from . import distributions, survival
from .document import OPAQUE
from .estimates import read_choice, read_estimates, read_readout
from .parts import NoRows, Part
from .problems import read_label, read_problem, read_random_label
from .rowless_format import read_tables


def decode(saved: Part, functions: Mapping[str, Any], losses: Mapping[str, Any]) -> Fitted:
    """Rebuild a fit, with the user's own formula `functions` and `losses` where supplied."""
    joint, times, sample = map(saved.section, ("distribution", "survival", "sample"))
    has_tables, constants = saved["tables"].value is not None, saved["constants"]
    has_data, used = not has_tables or sample is not None, saved["rows"]["used"].whole(1, 2**48)
    data = saved.as_a("data", Part if has_data else NoRows)
    # The predictor is never one value repeated, so its bytes vouch for the number of rows.
    predictor = data["predictor"].floats(None if has_data else used)
    count = len(predictor) if sample else used
    saved["rows"].require(len(predictor) == count * has_data and (has_tables or not sample))
    family: ResponseFamily
    if joint:
        family = distributions.read_family(joint)
    else:
        family = COX if times else _family(saved["family"], losses)
    scoring = _scoring(saved["scoring"], len(saved["terms"].each()), family, losses)
    terms, randoms = saved["terms"].each(), saved["randoms"].each()
    labels, levels = tuple(map(read_label, terms)), tuple(map(read_random_label, randoms))
    problem = read_problem(
        saved, count, labels, levels, family, _settings(saved["settings"], scoring)
    )
    problem = distributions.read_joint_problem(joint, problem) if joint else problem
    problem = survival.read_survival_problem(times, problem) if times else problem
    unit, reduced, strata, copies = map(
        saved.section, ("weight_unit", "bias_reduced", "strata", "copies")
    )
    problem = replace(problem, weight_unit=unit.positive()) if unit else problem
    if counts := saved.section("weights_count"):
        problem = replace(problem, weights_count=counts.flag())
    estimates, size = read_estimates(saved, problem), len(problem.constants.names)
    trials = data["trials"].maybe(type(data).finite, count)
    known = {"predictor": predictor, "leverage": data["leverage"].floats(count)}
    rows = tables = None
    data["labels"].require(has_data or not data["labels"].value)
    if has_data:
        fit = replace(
            resume(problem, estimates),
            whole_data=_whole_data(sample["whole_data"]) if sample else None,
        )
        unsampled = sample["unsampled"].finite(count) if sample else None
        of_design = (
            _strata(strata, problem) if strata else None,
            _copies(copies, count) if copies else None,
        )
        rows = Rows(
            fit.knowing(**known),
            decode_index(*_foreign(data["labels"])),
            trials,
            unsampled,
            *of_design,
        )
        data["labels"].require(len(rows.labels) == count)
    if has_tables:
        tables = read_tables(saved["tables"], problem, estimates)
        tables = survival.with_baselines(times, problem, used, tables) if times else tables
    state = Fitted(
        formula=saved["formula"].text(),
        response_name=saved["response"]["name"].text(),
        positive_level=saved["response"]["positive_level"].maybe(Part.text),
        count=used,
        rows_missing=saved["rows"]["missing"].whole(),
        rows_zero_weight=saved["rows"]["zero_weight"].whole(),
        has_trials=trials is not None,
        recipe=(JointRecipe if joint else Recipe).from_state(*_foreign(saved["recipe"]), functions),
        terms=labels,
        randoms=levels,
        sources=tuple(one.whole(-1, len(terms) - 1) for one in constants["sources"].each(size)),
        constant_terms=constants["terms"].texts(size),
        model=problem.without_rows(),
        estimates=estimates,
        readout=read_readout(saved, problem),
        scoring=scoring,
        choices=tuple(
            read_choice(choice)
            for term, plan in zip(terms, estimates.plans, strict=True)
            for choice in term["choices"].each(len(plan))
        ),
        cov_type=saved["settings"]["cov_type"].text((*COV_TYPES, "survey")),
        preset=saved["settings"]["preset"].text(("classic", "accurate")),
        notes=saved["notes"].texts(),
        rows=rows,
        tables=tables,
        bias_reduced=reduced is not None and reduced.flag(),
    )
    saved["recipe"].require(state.recipe.sample.length == count * has_data)
    saved["recipe"].require(len(state.recipe.periods) == len(terms))
    saved.require((state.cov_type == "survey" and has_data) == (strata is not None))
    saved.require(
        not state.bias_reduced
        or (not times if state.cov_type == "cluster" else state.cov_type == "model" and bool(joint))
    )
    grouped = state.cov_type == "cluster" or scoring.criterion == "group"
    data["groups"].require(problem.groups is not None or not grouped)
    return state


def _whole_data(saved: Part) -> WholeData:
    read: dict[Any, Any] = {int: Part.whole, float: Part.number}
    return WholeData(**{one.name: read[one.type](saved[one.name]) for one in fields(WholeData)})


def _strata(saved: Part, problem: Problem) -> Strata:
    sizes, groups = saved["sizes"].array(("i8", "i4"), (None,)), problem.groups
    of_clusters = saved["of_clusters"].codes(0 if groups is None else groups.max() + 1, len(sizes))
    saved.require((sizes >= np.bincount(of_clusters).clip(2)).all())
    return Strata(of_clusters, sizes)


def _copies(saved: Part, count: int) -> Ints:
    copies = saved.array(("i8", "i4"), (None,))
    saved.require(copies.min() > 0 and copies.sum() == count)
    return copies


def _foreign(saved: Part) -> tuple[Any, dict[str, Any]]:
    arrays = {name: part.array() for name, part in saved["arrays"].named().items()}
    return saved[OPAQUE].value, arrays


def _family(saved: Part, losses: Mapping[str, Any]) -> ModelFamily:
    described, (low, high) = saved[OPAQUE].value, (end.number() for end in saved["means"].each(2))
    if described["loss"] != "custom":
        return restore_family(described, None)
    # Building a family evaluates its loss, which may not have been supplied.
    frame = restore_family({**described, "loss": "quadratic"}, None)
    return replace(frame, loss=supplied_loss(losses, FAMILY_LOSS), means=(low, high))


def _scoring(saved: Part, terms: int, family: ResponseFamily, losses: Mapping[str, Any]) -> Scoring:
    name, requests = saved["loss"].text(), None
    if "requests" in saved.value:
        requests = tuple(map(_request, saved["requests"].each(terms)))
    return Scoring(
        criterion=saved["criterion"].text(CRITERIA),
        loss=supplied_loss(losses, LOSS) if name == "custom" else resolve_loss(name, family),
        penalty_factor=saved["penalty_factor"].number(),
        design=saved["design"].text(("random", "fixed")),
        resampling=Resampling(
            seed=saved["seed"].whole(),
            count=saved["resamples"].maybe(Part.whole, 2),
            n_jobs=saved["n_jobs"].maybe(Part.whole, -np.inf),
        ),
        marginal=saved["marginal"].flag(),
        requests=requests,
        searches_again=requests is not None and saved["searches_again"].flag(),
    )


def _request(saved: Part) -> Request:
    def sizes(part: Part) -> tuple[float, ...]:
        return tuple(one.number() for one in part.each())

    request = Request(
        sizes=saved["sizes"].maybe(sizes),
        degrees=tuple(one.whole(0, 3) for one in saved["degrees"].each()),
        aspect=saved["aspect"].maybe(Part.positive),
        most_edf=saved["most_edf"].number(),
        **{name: saved[name].flag() for name in ("nearest", "averaged", "priors")},
    )
    saved.require(request.degrees and min(request.sizes or [1], default=0) > 0 < request.most_edf)
    return request


def _settings(saved: Part, scoring: Scoring) -> Settings:
    return Settings(
        solver=saved["solver"].text(("newton", "lower_bound", "one_step")),
        evaluation=saved["evaluation"].text(("auto", "exact", "mesh")),
        tol=saved["tol"].positive(),
        max_iter=saved["max_iter"].maybe(Part.whole, 1),
        threads=available_threads(scoring.resampling.n_jobs),
        progress=saved["progress"].maybe(Part.flag),
        tol_given=saved["tol_given"].flag(),
    )
