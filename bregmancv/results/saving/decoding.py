"""From a tree back to a fit. Every size is checked against the others on the way."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...assembly.labels import RandomLabel, TermLabel
from ...control import available_threads
from ...engines import resume
from ...families import ModelFamily, resolve_loss
from ...families.base import ResponseFamily
from ...families.catalogue import restore_family
from ...formula import Axis, Recipe, decode_index, decode_value
from ...formula.recipes.joint import JointRecipe
from ...formula.records import LevelCurve
from ...formula.text.smooths import MOST_INDEXES
from ...inference.errors import COV_TYPES
from ...kernels.kernels import KERNELS
from ...model.basis import Basis
from ...model.clusters import Strata
from ...model.estimates import Blend, Curves, Estimates, Plan, Prior, Smoothing
from ...model.problem import Problem
from ...model.readout import Readout
from ...model.serial import Serial
from ...model.settings import Settings
from ...model.terms import ColumnBlock, RandomTerm, Term
from ...model.totals import WholeData
from ...selection.choice import Choice, Request
from ...selection.criteria import CRITERIA, Scoring
from ...selection.resampling import Resampling
from ...survival.problem import COX
from ..record import Fitted, Rows
from ..user_code import FAMILY_LOSS, LOSS, supplied_loss
from . import distributions, survival
from .curves import read_binding, read_curves, read_kind
from .document import OPAQUE
from .parts import NoRows, Part
from .rowless_format import read_tables

HIGHEST_DEGREE = 3
# Size, edf, apparent error, penalty, and whether the size could win.
SCORE_COLUMNS = 5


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
    labels, levels = tuple(map(_label, terms)), tuple(map(_random_label, randoms))
    problem = _problem(saved, count, labels, levels, family, _settings(saved["settings"], scoring))
    problem = distributions.read_problem(joint, problem) if joint else problem
    problem = survival.read_problem(times, problem) if times else problem
    unit, reduced, strata, copies = map(
        saved.section, ("weight_unit", "bias_reduced", "strata", "copies")
    )
    problem = replace(problem, weight_unit=unit.positive()) if unit else problem
    if counts := saved.section("weights_count"):
        problem = replace(problem, weights_count=counts.flag())
    estimates, size = _estimates(saved, problem), len(problem.constants.names)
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
        readout=_readout(saved, problem),
        scoring=scoring,
        choices=tuple(
            _choice(choice)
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


def _label(term: Part) -> TermLabel:
    indexes = term["indexes"].each()
    term["indexes"].require(1 <= len(indexes) <= MOST_INDEXES)
    variables = tuple(index["variable"].text() for index in indexes)
    return TermLabel(term["label"].text(), variables, tuple(map(_axis, indexes)))


def _axis(saved: Part) -> Axis:
    return Axis(
        kind=saved["kind"].text(("number", "datetime", "timedelta")),
        origin=saved["origin"].whole(-(2**63), 2**63 - 1),
        tz=saved["zone"].maybe(Part.text),
        unit=saved["unit"].text(("s", "ms", "us", "ns")),
        period=saved["period"].maybe(Part.positive),
        cycle=saved["cycle"].maybe(Part.text),
        levels=tuple(saved["levels"][OPAQUE].value) if saved.section("levels") else (),
    )


def _random_label(term: Part) -> RandomLabel:
    levels, curve = tuple(map(decode_value, term["levels"][OPAQUE].value)), term.section("curve")
    names = term["label"].text(), term["variable"].text()
    return RandomLabel(
        *names, levels, term["column"].text(), _level_curve(curve) if curve else None
    )


def _level_curve(saved: Part) -> LevelCurve:
    variable, points = saved["variable"].text(), saved["points"].nodes()
    return LevelCurve(variable, saved["dated"].flag(), points, saved["values"].finite(len(points)))


def _term(saved: Part, rows: Part, label: TermLabel, weights: Floats, count: int) -> Term:
    kind = read_kind(saved, tuple(axis.period for axis in label.axes))
    multiplier = saved["multiplier"].text() if kind.directions < len(kind.periods) else None
    shape = (count, None) if kind.summed else (count,)
    return Term(
        variables=(*label.variables, *filter(None, [multiplier])),
        indexes=tuple(index.finite(*shape) for index in rows["indexes"].each(len(kind.periods))),
        kind=kind,
        block=_block(saved["columns"], rows["columns"], count),
        kernel=KERNELS[saved["kernel"].text(KERNELS)],
        weights=weights,
        by_level=saved["by_level"].flag(),
    )


def _block(saved: Part, columns: Part, count: int) -> ColumnBlock:
    width = len(names := saved["names"].texts())
    shift, matrix = saved["shift"].finite(width), saved["whitening"].finite(width, width)
    values = tuple(column.finite(count) for column in columns.each(width))
    return ColumnBlock(names, values, Basis(shift, matrix, saved["intercept"].flag()))


def _problem(
    saved: Part,
    count: int,
    labels: tuple[TermLabel, ...],
    randoms: tuple[RandomLabel, ...],
    family: ResponseFamily,
    settings: Settings,
) -> Problem:
    data = saved["data"]
    weights = data["weights"].finite(count)
    terms = tuple(
        _term(term, rows, label, weights, count)
        for label, term, rows in zip(
            labels, saved["terms"].each(), data["terms"].each(), strict=True
        )
    )
    effects = tuple(
        RandomTerm(
            codes=rows["codes"].codes(count, len(label.levels)),
            levels=len(label.levels),
            column=rows["column"].maybe(type(data).finite, count),
            joined=term["correlated_with_last"].flag(),
            shifts=tuple(term["shifts"].finite(None).tolist()) if term.section("shifts") else (),
            frequency=term["curve"]["frequency"].number() if label.curve else 0.0,
        )
        for label, term, rows in zip(
            randoms, saved["randoms"].each(), data["randoms"].each(), strict=True
        )
    )
    for before, term in zip((None, *effects), effects, strict=False):
        saved["randoms"].require(not term.joined or (before and before.levels == term.levels))
    return Problem(
        response=data["response"].finite(count),
        weights=weights,
        offset=data["offset"].maybe(type(data).finite, count),
        groups=data["groups"].maybe(type(data).codes, count, count),
        family=family,
        terms=terms,
        constants=_block(saved["constants"]["columns"], data["constants"], count),
        settings=settings,
        additive=saved["curves_centred"].flag(),
        randoms=effects,
        serial=_serial(saved["serial"], data, count),
    )


def _serial(saved: Part, data: Part, count: int) -> Serial | None:
    times = data["times"].maybe(type(data).finite, count)
    series = data["series"].maybe(type(data).codes, count, count)
    saved.require((saved.value is None) == (times is None))
    if times is None:
        return None
    correlation, share = saved["correlation"].number(), saved["share"].maybe(Part.positive)
    saved.require(abs(correlation) < 1 and (share or 0.0) < 1, "is not a correlation")
    serial = Serial(
        saved["label"].text(), times, series, saved["step"].positive(), correlation, share
    )
    if len(times):
        saved.require(
            serial.sequence.gaps.min() > 0 and (correlation >= 0 or serial.may_be_negative)
        )
    return serial


def _estimates(saved: Part, problem: Problem) -> Estimates:
    terms, randoms = saved["terms"].each(), saved["randoms"].each()
    pairs = zip(terms, problem.terms, strict=True)
    curves = tuple(read_curves(part["curves"], term) for part, term in pairs)
    effects = zip(randoms, problem.randoms, strict=True)
    return Estimates(
        plans=tuple(
            _plan(*pair, saved["tables"].value is None) for pair in zip(terms, curves, strict=True)
        ),
        curves=curves,
        constants=saved["constants"]["values"].floats(len(problem.constants.names)),
        converged=saved["converged"].flag(),
        effects=tuple(part["effects"].floats(term.levels) for part, term in effects),
        penalties=tuple(part["penalty"].positive() for part in randoms),
        correlations=saved["random_correlations"].maybe(_correlations, len(randoms)),
        at_mode=saved["effects_at_mode"].flag(),
        binding=read_binding(saved, problem.terms, curves),
    )


def _correlations(saved: Part, count: int) -> Floats:
    matrix = saved.finite(count, count)
    saved.require(count and np.linalg.eigvalsh(matrix)[0] > 0, "is not a correlation matrix")
    return matrix


def _plan(term: Part, curves: Curves, on_nodes: bool) -> Plan:
    smoothers, width = term["smoothers"].each(), curves.taylor.shape[2]
    term["smoothers"].require(width and len(smoothers) in (1, width))
    return tuple(
        _smoother(one, curves.grid.size * on_nodes, width // len(smoothers)) for one in smoothers
    )


def _smoother(saved: Part, nodes: int, width: int) -> Blend | Prior:
    kind = saved["kind"].text(("prior", "local polynomials", "local polynomials and trend"))
    if kind == "prior":
        saved.require(width == 1)
        return _prior(saved, nodes)
    spread = saved["spread"].maybe(Part.floats, nodes * width, nodes * width)
    smoothings = tuple(map(_polynomial, saved["polynomials"].each()))
    weights = saved["weights"].finite(len(smoothings), None)
    saved["weights"].require(smoothings and weights.shape[1] in (1, nodes))
    widths = saved["widths"].maybe(Part.floats, len(smoothings), nodes)
    ridges = saved["ridges"].maybe(Part.finite, nodes)
    return Blend(smoothings, weights, widths, spread, ridges, kind.endswith("trend"))


def _prior(saved: Part, nodes: int) -> Prior:
    factor = saved["factor"].maybe(Part.finite, nodes, None)
    bands = saved["precision_bands"].maybe(Part.finite, None, nodes)
    saved.require((factor is None) != (bands is None))
    saved.require(bands is None or 0 < len(bands) <= nodes)
    rank = 0 if factor is None else factor.shape[1]
    flat, straight, curved = (share.number() for share in saved["shares"].each(3))
    spread, inflation = (
        saved["spread"].maybe(Part.finite, rank, rank),
        saved["inflation"].positive(),
    )
    return Prior(factor, spread, (flat, straight, curved), inflation, bands)


def _polynomial(saved: Part) -> Smoothing:
    size, degree = saved["size"].positive(), saved["degree"].whole(0, HIGHEST_DEGREE)
    return Smoothing(size, degree, saved["span"].flag(), saved["aspect"].positive())


def _choice(saved: Part) -> Choice:
    return Choice(
        smoothing=_polynomial(saved["polynomial"]),
        table=saved["scores"].floats(None, SCORE_COLUMNS),
        method=saved["method"].text(),
        end=saved["end"].maybe(Part.text, ("largest", "smallest")),
        relative=saved["relative"].flag(),
    )


def _readout(saved: Part, problem: Problem) -> Readout:
    constants, size = saved["constants"], len(problem.constants.names)
    names = constants["reported_names"].texts()
    terms = list(zip(saved["terms"].each(), problem.terms, strict=True))
    return Readout(
        names=names,
        constants=constants["to_reported"].finite(len(names), size),
        levels=tuple(part["levels"].finite(term.width, size) for part, term in terms),
        centred=tuple(
            tuple(one.flag() for one in part["centred"].each(term.width)) for part, term in terms
        ),
    )
