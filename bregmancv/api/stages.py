"""The stages that every fit goes through: from a prepared model to a result."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import pandas as pd

from ..arrays import Floats
from ..assembly.labels import random_labels, term_labels
from ..checks.checklist import run_checks
from ..checks.subject import LeadingRows, Subject
from ..engines import tune
from ..errors import BregmanCVError, warn
from ..families.checks import is_binary
from ..families.losses import Loss
from ..model.blas import blas_threads
from ..model.fit import Fit
from ..model.problem import Problem
from ..results.record import Fitted, Rows
from ..results.result import SmoothGLMResult
from ..results.saving.rowless import with_sample
from ..selection.choice import Choice, Request
from ..selection.criteria import Scoring
from ..selection.suitability import announce_exact_work, check_criterion, check_groups
from .call import Call
from .prepared import Prepared
from .weighting import with_meaning_of_weights, with_measured_unit

# Cross-validation alone undersmooths too often for an average to be at its best.
ACCURATE_PENALTY_FACTOR = 1.4


Tuner = Callable[[Problem, list[Request], Scoring], tuple[Fit, list[Choice], Scoring]]


@dataclass(frozen=True, eq=False)
class Partitioned:
    """What differs where the prepared rows are only a sample of a Dask frame."""

    tune: Tuner
    table: pd.DataFrame
    # Each row's own weight, and its finite population correction.
    prior: Floats
    unsampled: Floats
    leading_rows: LeadingRows


def fit_prepared(
    call: Call,
    prepared: Prepared,
    preset: str = "accurate",
    criterion: str | None = None,
    partitioned: Partitioned | None = None,
) -> SmoothGLMResult:
    """Choose the smoothness, fit, check the fit, and record it."""
    if not partitioned:
        prepared = with_meaning_of_weights(prepared, prepared.assembly.problem.weights)
    design, assembly = prepared.design, prepared.assembly
    scoring = _scoring(call, prepared, preset == "accurate", criterion, partitioned is not None)
    tuner, table = (partitioned.tune, partitioned.table) if partitioned else (tune, call.data)
    fit, choices, scoring = tuner(assembly.problem, assembly.requests, scoring)
    strata = call.survey.strata_of(design.positions) if call.survey else None
    repeats = call.repeats
    copies = repeats.copies_among(design.positions) if repeats else None
    rows = Rows(
        with_measured_unit(fit, prepared), design.labels, design.trials, None, strata, copies
    )
    leading = partitioned.leading_rows if partitioned else None
    weighting = prepared.cov_type, prepared.bias_reduced, strata, repeats is not None
    subject = Subject(
        fit, design, assembly, prepared.formulas, table, choices, scoring, leading, *weighting
    )
    with blas_threads(fit.problem):
        warnings = run_checks(subject)
    for message in warnings:
        warn(message)
    fitted = Fitted(
        formula=design.formula,
        response_name=design.response_name,
        positive_level=design.positive_level,
        count=fit.count,
        rows_missing=design.rows_missing + (repeats.rows_missing if repeats else 0),
        rows_zero_weight=design.rows_zero_weight + (repeats.rows_zero if repeats else 0),
        has_trials=design.trials is not None,
        recipe=design.recipe,
        terms=term_labels(design),
        randoms=random_labels(assembly.randoms),
        sources=assembly.sources,
        constant_terms=assembly.constant_terms,
        model=rows.fit.problem.without_rows(),
        estimates=fit.estimates,
        readout=assembly.readout,
        scoring=scoring,
        choices=tuple(choices),
        cov_type=prepared.cov_type,
        preset=preset,
        notes=(*design.notes, *assembly.notes, *warnings),
        rows=rows,
        bias_reduced=prepared.bias_reduced
        or (prepared.cov_type == "model" and fit.has_few_rows_for_scale()),
    )
    if partitioned:
        fitted = with_sample(fitted, partitioned.unsampled, partitioned.prior)
    return SmoothGLMResult(fitted)


def _scoring(
    call: Call, prepared: Prepared, accurate: bool, criterion: str | None, partitioned: bool
) -> Scoring:
    """Refuse the options that do not go together, and say what will decide the smoothness."""
    assembly, problem, cov_type = prepared.assembly, prepared.assembly.problem, prepared.cov_type
    if cov_type != "model" and problem.count == len(problem.constants.names):
        raise BregmanCVError(
            f"cov_type={cov_type!r} reads errors from the residuals, and "
            f"{prepared.design.formula!r} fits every row exactly. Use cov_type='model'."
        )
    if problem.serial:
        _check_serial(problem, cov_type, prepared.loss)
    marginal = criterion is None and prepared.loss is problem.family.loss and problem.groups is None
    marginal &= any(request.priors for request in assembly.requests)
    by_rows = partitioned and problem.groups is None
    marginal |= by_rows or (problem.family.has_baseline and not problem.terms)
    if criterion is None:
        criterion = "alo" if by_rows else _default_criterion(problem, accurate)
    criterion = check_criterion("criterion", criterion, problem)
    if (criterion == "group" and not marginal) or cov_type in ("cluster", "survey"):
        for part in prepared.formulas:
            check_groups(part.assembly.problem, part.assembly.constant_terms)
    announce_exact_work(problem)
    factor = call.penalty_factor or (ACCURATE_PENALTY_FACTOR if accurate and not marginal else 1.0)
    scoring = Scoring(
        criterion, prepared.loss, factor, call.control.design, call.resampling, marginal
    )
    by_priors = accurate and all(request.priors for request in assembly.requests)
    return replace(scoring, requests=tuple(assembly.requests), searches_again=by_priors)


def _check_serial(problem: Problem, cov_type: str, loss: Loss) -> None:
    """Refuse the options that read independent noise from the residuals."""
    assert problem.serial is not None
    for given, argument in (
        (problem.groups is not None, "groups="),
        (cov_type != "model", f"cov_type={cov_type!r}"),
        (loss is not problem.family.loss, "another loss="),
        (problem.family.is_glm and problem.glm.is_bregman, "a Bregman Family"),
    ):
        if given:
            raise BregmanCVError(
                f"{problem.serial.label} is a model of the noise, by which both the smoothness and "
                f"the errors are found, so it does not go with {argument}. Use one or the other."
            )


def _default_criterion(problem: Problem, accurate: bool) -> str:
    if problem.groups is not None:
        return "group"
    if problem.serial is not None or not problem.family.is_glm:
        return "alo"
    family = problem.glm
    if problem.additive or accurate or not family.has_quasi:
        # For least squares the two are the same. Elsewhere (3.9) can fail, and alo cannot.
        return "acv" if family.form == "linear" else "alo"
    # The paper's own models keep its criteria.
    if family.form == "logistic" and is_binary(problem.response):
        return "hybrid"
    return "acv" if family.form == "poisson" else "alo"
