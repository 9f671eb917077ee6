"""`gam` on a Dask frame."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..arrays import Floats
from ..assembly import Assembly, assemble
from ..assembly.joint import null_problem
from ..control import settings_of
from ..errors import BregmanCVError, one_of
from ..families import Loss, densities, resolve_family
from ..formula import Design, build_design
from ..formula.columns.calls import calls_in
from ..formula.columns.drift import depends_on_other_rows
from ..formula.columns.evaluation import Sample
from ..formula.columns.lags import remembers
from ..formula.text.parser import own_functions, parse, response_text
from ..local.auxiliary import local_linear
from ..model.glm import fit_glm
from ..model.joint import JointProblem
from ..model.problem import Problem
from ..model.settings import Settings
from ..partitions.fit import SummedFit, fit_partitions
from ..partitions.joint_fit import JointSource, JointSummedFit
from ..partitions.layout import Model
from ..partitions.likelihood import Source
from ..partitions.moments import learnt_from
from ..partitions.passes import Passes
from ..partitions.reading import Reader, across_rows
from ..partitions.result import SampledJointState, SampledState, result_of
from ..partitions.sample import Draw, draw_sample
from ..penalised.joint_fit import JointFit
from ..penalised.tune import tune
from ..results import SmoothGLMResult
from ..results.quality.diagnostics import diagnose
from ..results.quality.levels import biased_by_mode
from ..results.saving.rowless import withheld_problem
from ..results.state import RandomLabel, TermLabel
from ..results.summary.notes import CLEARLY, OVERDISPERSED
from ..selection.criteria import Scoring
from ..threads import one_blas_thread
from .distributions import assemble_jointly, is_distribution, read_family, read_formulas
from .options import LOCAL_OPTIONS, requests_of
from .stages import Call, check_family, state_of

IN_MEMORY = "Fit rows that one machine holds, as from data.sample(frac=0.01).compute()."
# With less information than this in a typical level, which is about so many events, the joint mode
# understates a variance by more than a few percent.
FEW_EVENTS = 10.0
# In standard errors, the correction of a scale that is worth a warning.
SCALE_BIAS = 1.0
# These learn knots, breaks, a basis or a curve, which a sample gives only nearly.
APPROXIMATE = {"bs", "ns", "cr", "cc", "cs", "cut", "poly", "decorrelate"}
APPROXIMATE |= {"center", "scale", "standardize"}


def fit_dask(
    call: Call, formula: Any, family: Any, link: Any, loss: Any, cov_type: Any, check: Any
) -> SmoothGLMResult:
    """Fit the model. `check` refuses what `gam` takes in no design."""
    first, further = read_formulas(formula) if isinstance(formula, list | tuple) else (formula, {})
    joint = is_distribution(formula, family)
    _refuse(call, first, family, loss, cov_type, joint)
    others = tuple(f"{response_text(first)} ~ {right}" for right in further.values())
    for other in others:
        _refuse(call, other, family, loss, cov_type, joint)
    if joint:
        name, link = read_family(family, link)
        densities.check_parameters(name, further)
    else:
        named = resolve_family("gaussian" if family is None else family, link)
    reading = call.context, call.weights, call.na_action, others
    reader = Reader.of(first, call.data._meta, *reading, joint and densities.has_levels(name))
    columns = [one for one in call.data.columns if str(one) in reader.columns]
    passes, cov_type = Passes(call.data[columns], call.control.progress), cov_type or "model"
    try:
        with one_blas_thread():
            draw, stands_for, unsampled = draw_sample(passes, reader, call.resampling.seed)
            check(designs := _designs(reader, draw))
            prior, shares = designs[0].weights, stands_for / stands_for.mean()
            if joint:
                # Here a weight counts rows, so uneven ones would pass the sample's noise for
                # detail. This leaves its scores no more varied than its information says.
                shares = shares * (prior @ shares) / np.sum((prior * shares) ** 2)
            designs = [replace(one, weights=prior * shares) for one in designs]
            if joint:
                design, assembly, warnings = assemble_jointly(
                    call, designs, first, further, name, link
                )
                scored: Loss = assembly.problem.family.loss
            else:
                model_family, scored = check_family(design := designs[0], named, loss, call.control)
                options = requests_of(
                    design.smooths, dict.fromkeys(LOCAL_OPTIONS), True, call.control
                )
                assembly = assemble(design, model_family, options, settings_of(call.control))
                warnings = list(assembly.warnings)
            source = _source(passes, reader, design, assembly, draw.used, float(prior @ stands_for))
            factor, kind = call.penalty_factor or 1.0, JointSummedFit if joint else SummedFit
            scoring = Scoring("alo", scored, factor, call.control.design, call.resampling, True)
            fit, choices = fit_partitions(kind, source, assembly.requests, scoring, cov_type, prior)
            fit.knowing(unsampled=unsampled)
            warnings += [*_diagnosed(fit, design, assembly), *_few(fit, assembly)]
            design = replace(design, notes=(*design.notes, *_notes(fit, cov_type, reader, draw)))
            scoring = replace(scoring, loss=fit.problem.family.loss)
            parts = design, assembly, fit, choices, scoring, cov_type, "accurate", tuple(warnings)
            state = state_of(*parts, SampledJointState if joint else SampledState)
            return result_of(cast(SampledState, state))
    finally:
        passes.close()


def _refuse(
    call: Call, formula: Any, family: Any, loss: str | Loss, cov_type: Any, several: bool
) -> None:
    """Refuse, before any pass, what sums over partitions cannot give."""
    if not isinstance(formula, str):
        kind = type(formula).__name__
        raise BregmanCVError(f"The formula must be text such as 'y ~ s(x)', not {kind}.")
    parsed = parse(formula, own_functions(call.context))
    robust = "Use a random effect such as (1 | id), or cov_type='HC3'."
    if len(parsed.response) == 2 and several:
        raise BregmanCVError(
            "cbind() has no further parameters. Give it one formula, and family='binomial'."
        )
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


def _designs(reader: Reader, draw: Draw) -> list[Design]:
    """Learn the formulas from the sample, and refuse what no partition could repeat."""
    designs = []
    for formula in (reader.formula, *reader.further):
        design = build_design(
            formula,
            draw.frame,
            weights=reader.weights,
            context=reader.context,
            smoother=local_linear,
            extended=True,
            levels=reader.levels,
            learnt=learnt_from(draw.moments),
        )
        if design.positions is not None:
            raise across_rows(formula)
        designs.append(design)
    rows = reader.rows(draw.frame)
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
    return [replace(one, rows_missing=draw.missing, rows_zero_weight=weightless) for one in designs]


def _source(
    passes: Passes, reader: Reader, design: Design, assembly: Assembly, count: int, weight: float
) -> Source:
    problem = assembly.problem
    settings = replace(problem.settings, threads=1, progress=False)
    joint = isinstance(problem, JointProblem)
    pseudo = (
        float(problem.pilot.pseudo[0]) * problem.count / count
        if not joint and problem.separated
        else 0.0
    )
    model = Model(
        reader=reader,
        recipe=design.recipe.without_rows(local_linear),
        problem=replace(withheld_problem(problem, count), settings=settings),
        randoms=tuple(
            RandomLabel(one.label, one.variable, (), one.name) for one in assembly.randoms
        ),
        sources=assembly.sources,
        positive_level=design.positive_level,
        units=None if joint else problem.units,
        pseudo=pseudo,
    )
    parts = passes, model, problem, count, _null_levels(problem)
    return JointSource(*parts, weight=weight) if joint else Source(*parts)


def _diagnosed(fit: SummedFit, design: Design, assembly: Assembly) -> list[str]:
    """List the warnings about a fit."""
    if not isinstance(fit, JointSummedFit):
        terms = tuple(TermLabel(one.label, one.variables, one.axes) for one in design.smooths)
        return list(diagnose(fit, assembly, terms))
    messages, weight = (
        fit.of_sample.cautions(fit.totals.held),
        cast(JointSource, fit.likelihood.source).weight,
    )
    # The log scale's bias is at most edf / 2n, and its standard error about 1 / sqrt(2n).
    if fit.of_sample.likelihood.scale_place is not None and fit.edf > SCALE_BIAS * np.sqrt(
        2 * weight
    ):
        messages.append(
            f"The fit spends {fit.edf:,.0f} degrees of freedom. On a Dask frame the scale is "
            "corrected for them evenly, so it may be too small in small levels, and variances "
            "may be off. Name a coarser factor, or fit in memory."
        )
    return messages


def _is_linear(problem: Problem) -> bool:
    return not isinstance(problem, JointProblem) and problem.family.form == "linear"


def _few(fit: SummedFit, assembly: Assembly) -> list[str]:
    """Warn where the joint mode of the random effects is a poor stand-in for their integral."""
    if not assembly.randoms or _is_linear(fit.problem):
        return []
    if isinstance(problem := fit.problem, JointProblem):
        cure, inverse = "Name a coarser factor, or fit in memory.", fit.expected.absorbed.inverse
        return biased_by_mode(inverse, assembly.randoms, cure) if problem.density.discrete else []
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
    if problem.randoms and not _is_linear(problem):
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
    clear &= not isinstance(problem, JointProblem)
    if clear and cov_type == "model" and problem.family.name in ("poisson", "binomial"):
        notes.append(
            f"The data show overdispersion: the scores vary {ratio:.2f} times as much as the model "
            f"expects, so the standard errors are too small. Use "
            f"family='quasi{problem.family.name}' or cov_type='HC3'."
        )
    return notes


def _null_levels(problem: Problem) -> Floats:
    """Return the sample's intercepts, beside the offsets alone."""
    if isinstance(problem, JointProblem):
        scoring = Scoring("alo", problem.family.loss)
        return tune(null_problem(problem), [], scoring, JointFit)[0].estimates.constants
    if problem.offset is None:
        return np.array([problem.units.level])
    arrays = np.ones((1, problem.count)), problem.response, problem.weights, problem.offset
    return fit_glm(*arrays, problem.family, problem.units, Settings()).coefficients[0]
