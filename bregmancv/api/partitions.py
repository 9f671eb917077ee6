"""`gam` on a Dask frame."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..assembly import Assembly, assemble
from ..control import settings_of
from ..errors import BregmanCVError, one_of
from ..families import Loss, resolve_family
from ..formula import Design, build_design
from ..formula.columns.calls import calls_in
from ..formula.columns.drift import depends_on_other_rows
from ..formula.columns.evaluation import Sample
from ..formula.columns.lags import remembers
from ..formula.text.parser import own_functions, parse
from ..local.auxiliary import local_linear
from ..model.glm import fit_glm
from ..model.problem import Problem
from ..model.settings import Settings
from ..partitions.fit import SummedFit, fit_partitions
from ..partitions.layout import Model
from ..partitions.likelihood import Source
from ..partitions.moments import learnt_from
from ..partitions.passes import Passes
from ..partitions.reading import Reader, across_rows
from ..partitions.result import SampledState, result_of
from ..partitions.sample import Draw, draw_sample
from ..results import SmoothGLMResult
from ..results.quality.diagnostics import diagnose
from ..results.saving.rowless import withheld_problem
from ..results.state import RandomLabel, TermLabel
from ..results.summary.notes import CLEARLY, OVERDISPERSED
from ..selection.criteria import Scoring
from ..threads import one_blas_thread
from .distributions import is_distribution
from .options import LOCAL_OPTIONS, requests_of
from .stages import Call, check_family, state_of

IN_MEMORY = "Fit rows that one machine holds, as from data.sample(frac=0.01).compute()."
# With less information than this in a typical level, which is about so many events, the joint mode
# understates a variance by more than a few percent.
FEW_EVENTS = 10.0
# These learn knots, breaks, a basis or a curve, which a sample gives only nearly.
APPROXIMATE = {"bs", "ns", "cr", "cc", "cs", "cut", "poly", "decorrelate"}
APPROXIMATE |= {"center", "scale", "standardize"}


def fit_dask(
    call: Call, formula: Any, family: Any, link: Any, loss: Any, cov_type: Any, check: Any
) -> SmoothGLMResult:
    """Fit the model. `check` refuses what `gam` takes in no design."""
    formula = _refuse(call, formula, family, loss, cov_type)
    named = resolve_family("gaussian" if family is None else family, link)
    reader = Reader.of(formula, call.data._meta, call.context, call.weights, call.na_action)
    columns = [name for name in call.data.columns if str(name) in reader.columns]
    passes = Passes(call.data[columns], call.control.progress)
    try:
        with one_blas_thread():
            draw, stands_for, unsampled = draw_sample(passes, reader, call.resampling.seed)
            check([design := _design(reader, draw)])
            prior, shares = design.weights, stands_for / stands_for.mean()
            design = replace(design, weights=prior * shares)
            model_family, scored = check_family(design, named, loss, call.control)
            options = requests_of(design.smooths, dict.fromkeys(LOCAL_OPTIONS), True, call.control)
            assembly = assemble(design, model_family, options, settings_of(call.control))
            source = _source(passes, reader, design, assembly, draw.used)
            factor = call.penalty_factor or 1.0
            scoring = Scoring("alo", scored, factor, call.control.design, call.resampling, True)
            cov_type = cov_type or "model"
            fit, choices = fit_partitions(source, assembly.requests, scoring, cov_type, prior)
            fit.knowing(unsampled=unsampled)
            terms = tuple(TermLabel(one.label, one.variables, one.axes) for one in design.smooths)
            warnings = (*assembly.warnings, *diagnose(fit, assembly, terms), *_few(fit, assembly))
            design = replace(design, notes=(*design.notes, *_notes(fit, cov_type, reader, draw)))
            scoring = replace(scoring, loss=fit.problem.family.loss)
            parts = design, assembly, fit, choices, scoring, cov_type, "accurate", warnings
            state = cast(SampledState, state_of(*parts, SampledState))
            return result_of(state)
    finally:
        passes.close()


def _refuse(call: Call, formula: Any, family: Any, loss: str | Loss, cov_type: Any) -> str:
    """Refuse, before any pass, what sums over partitions cannot give. Return the one formula."""
    if is_distribution(formula, family):
        what = f"family={family!r}" if isinstance(formula, str) else "A list of formulas"
        raise BregmanCVError(
            f"{what} has several linear predictors, and a Dask frame takes one. {IN_MEMORY}"
        )
    formula = formula[0] if isinstance(formula, list | tuple) else formula
    if not isinstance(formula, str):
        kind = type(formula).__name__
        raise BregmanCVError(f"The formula must be text such as 'y ~ s(x)', not {kind}.")
    parsed = parse(formula, own_functions(call.context))
    robust = "Use a random effect such as (1 | id), or cov_type='HC3'."
    for given, what, needs, cure in (
        (parsed.survival or parsed.strata or family == "cox", "Cox's model", "in order", IN_MEMORY),
        (parsed.serial, "ar1()", "in order", IN_MEMORY),
        (call.groups is not None, "groups=", "of each group together", robust),
        (parsed.cluster, "cluster()", "of each group together", robust),
        (cov_type == "cluster", "cov_type='cluster'", "of each group together", robust),
        (loss != "deviance", "Another loss=", "again for each trial", "Leave it out."),
    ):
        if given:
            raise BregmanCVError(f"{what} needs the rows {needs}, so not a Dask frame. {cure}")
    one_of("cov_type", "model" if cov_type is None else cov_type, ("model", "HC0", "HC3"))
    if not isinstance(call.weights, str | None):
        raise BregmanCVError("With a Dask frame, weights must be the name of one of its columns.")
    return formula


def _design(reader: Reader, draw: Draw) -> Design:
    """Learn the formula from the sample, and refuse what no partition could repeat."""
    learnt = learnt_from(draw.moments)
    design = build_design(
        reader.formula,
        draw.frame,
        weights=reader.weights,
        context=reader.context,
        smoother=local_linear,
        extended=True,
        learnt=learnt,
    )
    rows = reader.rows(draw.frame)
    if design.positions is not None:
        raise across_rows(reader.formula)
    for expression, bound in rows.side.bound.items():
        if bound.code is None or not bound.inputs:
            continue
        sample, memory = rows.sample([bound]), learnt_from(draw.moments)
        # In sorted order, the two halves that are compared have unlike means and ranges.
        order = np.argsort(next(iter(sample.variables.values())).values, kind="stable")
        ordered = Sample(len(order), {use: v.take(order) for use, v in sample.variables.items()})
        if any(depends_on_other_rows(bound, one, memory, len(order)) for one in (sample, ordered)):
            raise across_rows(expression.label)
    weightless = draw.given - draw.missing - draw.used
    return replace(design, rows_missing=draw.missing, rows_zero_weight=weightless)


def _source(
    passes: Passes, reader: Reader, design: Design, assembly: Assembly, count: int
) -> Source:
    problem = assembly.problem
    settings = replace(problem.settings, threads=1, progress=False)
    pseudo = float(problem.pilot.pseudo[0]) * problem.count / count if problem.separated else 0.0
    model = Model(
        reader=reader,
        recipe=design.recipe.without_rows(local_linear),
        problem=replace(withheld_problem(problem, count), settings=settings),
        randoms=tuple(
            RandomLabel(one.label, one.variable, (), one.name) for one in assembly.randoms
        ),
        sources=assembly.sources,
        positive_level=design.positive_level,
        units=problem.units,
        pseudo=pseudo,
    )
    return Source(passes, model, problem, count, _null_level(problem))


def _few(fit: SummedFit, assembly: Assembly) -> list[str]:
    """Warn where the joint mode of the random effects is a poor stand-in for their integral."""
    if not assembly.randoms or fit.problem.family.form == "linear":
        return []
    inverse, family = fit.expected.absorbed.inverse, fit.problem.family
    information = inverse.information.diagonal() / fit.scale
    return [
        f"The levels of {one.variable!r} have few rows or events. On a Dask frame, random effects "
        f"are taken at their joint mode, which then understates the variance of {one.label} and "
        "biases the intercept. Name a coarser factor, or fit in memory."
        for one, at in zip(assembly.randoms, inverse.places, strict=True)
        if one.column is None and family.link.unitless and np.median(information[at]) < FEW_EVENTS
    ]


def _notes(fit: SummedFit, cov_type: str, reader: Reader, draw: Draw) -> list[str]:
    notes, problem = [], fit.problem
    if problem.randoms and problem.family.form != "linear":
        notes.append("Random effects are at their joint mode, without Laplace's correction.")
    learnt = {
        call.text
        for bound in reader.bind().values()
        for call in (calls_in(bound.tree, bound) if bound.tree and remembers(bound) else ())
        if call.text.partition("(")[0] in APPROXIMATE and call.text not in draw.moments
    }
    if learnt and problem.count < draw.used:
        notes.append(
            f"Whatever {', '.join(sorted(learnt))} learnt from the data, such as knots, came from "
            f"a sample of {problem.count:,} rows."
        )
    ratio = float(np.divide(*fit.likelihood.anchor.sums.squares))
    clear = ratio > max(OVERDISPERSED, 1 + CLEARLY * np.sqrt(2 / draw.used))
    if clear and cov_type == "model" and problem.family.name in ("poisson", "binomial"):
        notes.append(
            f"The data show overdispersion: the scores vary {ratio:.2f} times as much as the model "
            f"expects, so the standard errors are too small. Use "
            f"family='quasi{problem.family.name}' or cov_type='HC3'."
        )
    return notes


def _null_level(problem: Problem) -> float:
    """Return the sample's intercept, beside the offset alone."""
    if problem.offset is None:
        return float(problem.units.level)
    arrays = np.ones((1, problem.count)), problem.response, problem.weights, problem.offset
    return float(fit_glm(*arrays, problem.family, problem.units, Settings()).coefficients[0, 0])
