"""`gam` on a Dask frame."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from ..arrays import Floats
from ..assembly.joint import null_problem
from ..dependence.search import telling_columns
from ..engines import penalised_parts
from ..errors import BregmanCVError, one_of
from ..families import resolve_family
from ..families.discrete import is_whole
from ..formula import Design, build_design
from ..formula.columns.calls import calls_in
from ..formula.columns.drift import depends_on_other_rows
from ..formula.columns.evaluation import Sample
from ..formula.columns.lags import remembers
from ..formula.text.parser import own_functions, parse
from ..inference.errors import COV_TYPES
from ..local.auxiliary import local_linear
from ..model.glm import fit_glm
from ..model.joint import JointProblem
from ..model.problem import Problem
from ..model.settings import Settings
from ..partitions import strata
from ..partitions.fit import fit_partitions
from ..partitions.glm import GlmSummands
from ..partitions.joint import JointSummands
from ..partitions.layout import Model
from ..partitions.likelihood import Source
from ..partitions.moments import learnt_from
from ..partitions.passes import Passes
from ..partitions.reading import Reader, across_rows
from ..partitions.sample import Draw, draw_sample
from ..partitions.sums import Summands
from ..penalised.tune import tune
from ..results import SmoothGLMResult
from ..selection.criteria import Scoring
from ..threads import one_blas_thread
from .call import Call
from .models import prepare
from .neighbours import leading_rows
from .prepared import Prepared
from .specification import Specification
from .stages import Partitioned, fit_prepared
from .weighting import kish_unit, with_meaning_of_weights

IN_MEMORY = "Fit rows that one machine holds, as from data.sample(frac=0.01).compute()."
WHOLE_SERIES = "Fit whole series that one machine holds, as from data.partitions[0].compute()."
# These learn knots, breaks, a basis or a curve, which a sample gives only nearly.
APPROXIMATE = {"bs", "ns", "cr", "cc", "cs", "cut", "poly", "decorrelate"}
APPROXIMATE |= {"center", "scale", "standardize"}


def fit_dask(call: Call, asked: Specification) -> SmoothGLMResult:
    """Prepare the model on a sample, and fit it to all partitions."""
    for formula in (asked.first, *asked.formulas[1:]):
        _refuse(call, formula, asked)
    if not asked.is_density:
        resolve_family("gaussian" if asked.family is None else asked.family, asked.link)
    (first, *others), empty = asked.formulas, call.data._meta
    reading = call.context, call.weights, call.na_action, tuple(others), asked.has_levels
    reader = Reader.of(first, empty, *reading, call.groups)
    # The first pass also reads the columns by which dependent rows would show.
    allowed_for = call.groups is not None or any(parsed.randoms for parsed in reader.every)
    wanted = {*reader.columns, *(() if allowed_for else telling_columns(empty))}
    passes = Passes(call.data[[key for key in empty if str(key) in wanted]], call.control.progress)
    try:
        with one_blas_thread():
            leading = 0 if allowed_for else strata.SAMPLE_ROWS
            draw, stands_for, unsampled = draw_sample(passes, reader, call.resampling.seed, leading)
            passes.narrow(reader.among(empty.columns))
            designs = _designs(reader, draw, call.context)
            prior, shares = designs[0].weights, stands_for / stands_for.mean()
            if asked.is_density:
                # Here a weight counts rows, so uneven ones would pass the sample's noise for
                # detail. This leaves its scores no more varied than its information says.
                shares = shares * (prior @ shares) / np.sum((prior * shares) ** 2)
                if (asked.cov_type or call.groups or "model") != "model":
                    shares *= kish_unit(prior, stands_for)
            prepared = prepare(call, asked, [replace(d, weights=prior * shares) for d in designs])
            prepared = with_meaning_of_weights(prepared, prior, stands_for)
            model, sample = _model(reader, draw, prepared), prepared.assembly.problem
            summands = _summands(reader, sample, prior, stands_for)
            source = Source(passes, model, sample, draw.used, summands, _null_intercepts(sample))
            partitioned = Partitioned(
                partial(fit_partitions, source, prior, prepared.cov_type),
                draw.frame,
                prior,
                unsampled,
                partial(leading_rows, model, designs[0], draw),
            )
            notes = *prepared.design.notes, *_notes(sample, reader, draw)
            prepared = replace(prepared, design=replace(prepared.design, notes=notes))
            return fit_prepared(call, prepared, partitioned=partitioned)
    finally:
        passes.close()


def _refuse(call: Call, formula: Any, asked: Specification) -> None:
    """Refuse, before any pass, what sums over partitions cannot give."""
    if not isinstance(formula, str):
        kind = type(formula).__name__
        raise BregmanCVError(f"The formula must be text such as 'y ~ s(x)', not {kind}.")
    parsed, cov_type = parse(formula, own_functions(call.context)), asked.cov_type

    if asked.is_censored:
        raise BregmanCVError(f"A Surv() response cannot be read from a Dask frame. {IN_MEMORY}")
    if len(parsed.response) == 2 and asked.is_density and not parsed.survival:
        raise BregmanCVError(
            "cbind() has no further parameters. Give it one formula, and family='binomial'."
        )
    for given, what, needs, cure in (
        (parsed.survival or parsed.strata or asked.is_cox, "Cox's model", "in order", IN_MEMORY),
        (asked.is_quantile, "Quantile", "in the order of their residuals", IN_MEMORY),
        (parsed.serial, "ar1()", "in order", WHOLE_SERIES),
        (asked.loss != "deviance", "Another loss=", "again for each trial", "Leave it out."),
    ):
        if given:
            raise BregmanCVError(f"{what} needs the rows {needs}, so not a Dask frame. {cure}")
    if parsed.cluster:
        raise BregmanCVError("With a Dask frame, pass a column's name as groups=, not cluster().")
    one_of("cov_type", "model" if cov_type is None else cov_type, COV_TYPES)
    for name, value in (("weights", call.weights), ("groups", call.groups)):
        if not isinstance(value, str | None):
            raise BregmanCVError(
                f"With a Dask frame, {name} must be the name of one of its columns."
            )


def _designs(reader: Reader, draw: Draw, context: Mapping[str, Any]) -> list[Design]:
    """Learn the formulas from the sample, and refuse what no partition could repeat."""
    designs = []
    for formula in (reader.formula, *reader.further):
        design = build_design(
            formula,
            draw.frame,
            weights=reader.weights,
            groups=reader.groups,
            context=context,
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
        if any(
            depends_on_other_rows(bound, rows, memory, len(order)) for rows in (sample, ordered)
        ):
            raise across_rows(expression.label)
    weightless = draw.given - draw.missing - draw.used
    return [replace(d, rows_missing=draw.missing, rows_zero_weight=weightless) for d in designs]


def _model(reader: Reader, draw: Draw, prepared: Prepared) -> Model:
    design, assembly, problem = prepared.design, prepared.assembly, prepared.assembly.problem
    separated = problem.family.is_glm and problem.separated
    settings = replace(problem.settings, threads=1, progress=False)
    return Model(
        reader=reader.settled(draw.frame),
        recipe=design.recipe.without_rows(local_linear),
        problem=replace(problem.without_rows(), settings=settings),
        randoms=tuple(term.label for term in assembly.randoms),
        sources=assembly.sources,
        positive_level=design.positive_level,
        units=problem.units if problem.family.is_glm else None,
        pseudo=float(problem.pilot.pseudo[0]) * problem.count / draw.used if separated else 0.0,
        group_labels=[] if reader.groups is None else reader.rows(draw.frame).groups().coded()[1],
    )


def _summands(reader: Reader, sample: Problem, prior: Floats, stands_for: Floats) -> Summands:
    """Say what rows add to a pass, given the sample's own `prior` weights."""
    if sample.family.is_glm:
        return GlmSummands(is_whole(prior) and is_whole(prior * sample.response))
    return JointSummands(reader.parsed.response[0].label, float(prior @ stands_for))


def _notes(problem: Problem, reader: Reader, draw: Draw) -> list[str]:
    notes = []
    if problem.randoms and not problem.family.least_squares:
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
    return notes


def _null_intercepts(problem: Problem) -> Floats:
    """Return the sample's intercepts, beside the offsets alone."""
    if not problem.family.is_glm:
        null = null_problem(cast(JointProblem, problem))
        scoring = Scoring("alo", null.family.loss)
        return tune(null, [], scoring, *penalised_parts(null))[0].estimates.constants
    if problem.offset is None:
        return np.array([problem.units.level])
    arrays = np.ones((1, problem.count)), problem.response, problem.weights, problem.offset
    return fit_glm(*arrays, problem.glm, problem.units, Settings()).coefficients[0]
