"""The stages that both fitting functions go through: from checked options to a result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..assembly import Assembly, assemble
from ..control import Control, settings_of
from ..dependence import dependence_warning, rows_of
from ..engines import tune
from ..errors import BregmanCVError, caller_namespace, one_of, warn
from ..families import Loss, ModelFamily, resolve_loss
from ..families.catalogue import as_bernoulli
from ..families.checks import check_loss, check_response, is_binary
from ..formula import Design, build_design
from ..inference.sampling import COV_TYPES
from ..kernels.kernels import Kernel
from ..local.auxiliary import local_linear
from ..model.fit import Fit
from ..model.problem import Problem
from ..results import SmoothGLMResult
from ..results.quality.diagnostics import diagnose
from ..results.state import FitState, RandomLabel, TermLabel
from ..selection.choice import Choice, Request
from ..selection.criteria import Scoring
from ..selection.resampling import Resampling
from ..selection.suitability import (
    announce_exact_work,
    check_criterion,
    check_groups,
    empirical_warnings,
)
from .options import check_penalty_factor, resolve_seed

# Cross-validation alone undersmooths too often for an average to be at its best.
ACCURATE_PENALTY_FACTOR = 1.4


@dataclass(frozen=True)
class Call:
    """The arguments that mean the same to both functions, checked."""

    data: Any
    weights: Any
    groups: Any
    na_action: str
    control: Control
    resampling: Resampling
    penalty_factor: float | None
    # The names that the caller's formula can see.
    context: Mapping[str, Any]

    def design(self, formula: str, extended: bool = False) -> Design:
        """Evaluate a formula on the data. `extended` allows the terms that only `gam` fits."""
        return build_design(
            formula,
            self.data,
            weights=self.weights,
            groups=self.groups,
            na_action=self.na_action,
            context=self.context,
            smoother=local_linear,
            extended=extended,
        )


def read_call(
    data: Any,
    weights: Any,
    groups: Any,
    na_action: str,
    seed: Any,
    control: Control | None,
    penalty_factor: Any,
) -> Call:
    """Check the arguments that need no data."""
    one_of("na_action", na_action, ("drop", "raise"))
    if not isinstance(control := Control() if control is None else control, Control):
        raise BregmanCVError(f"control={control!r} must be a Control, such as Control(tol=1e-6).")
    factor = None if penalty_factor is None else check_penalty_factor(penalty_factor)
    resampling = Resampling(resolve_seed(seed), control.resamples, control.n_jobs)
    return Call(data, weights, groups, na_action, control, resampling, factor, caller_namespace())


def fit_design(
    call: Call,
    design: Design,
    family: ModelFamily,
    options: list[tuple[Request, Kernel]],
    criterion: str | None,
    loss: Loss,
    cov_type: str | None,
    preset: str,
) -> SmoothGLMResult:
    """Assemble the problem, choose its smoothness, fit it, and check the fit."""
    assembly = assemble(design, family, options, settings_of(call.control))
    problem, cov_type = assembly.problem, _check_cov_type(cov_type, design)
    if cov_type != "model" and problem.count == len(problem.constants.names):
        raise BregmanCVError(
            f"cov_type={cov_type!r} reads errors from the residuals, and {design.formula!r} fits "
            "every row exactly. Use cov_type='model'."
        )
    if problem.serial:
        _check_serial(problem, cov_type, loss)
    accurate, penalty_factor = preset == "accurate", call.penalty_factor
    marginal = criterion is None and loss is family.loss and problem.groups is None
    marginal &= any(request.priors for request in assembly.requests)
    if criterion is None:
        criterion = _default_criterion(problem, accurate)
    criterion = check_criterion("criterion", criterion, problem)
    if criterion == "group" or cov_type == "cluster":
        check_groups(problem, assembly.constant_terms)
    if penalty_factor is None:
        penalty_factor = ACCURATE_PENALTY_FACTOR if accurate and not marginal else 1.0
    announce_exact_work(problem)
    scoring = Scoring(
        criterion, loss, penalty_factor, call.control.design, call.resampling, marginal
    )
    fit, choices, scoring = tune(problem, assembly.requests, scoring)
    return _result(design, call.data, assembly, fit, choices, scoring, cov_type, preset)


def check_family(
    design: Design, family: ModelFamily, loss: object, control: Control
) -> tuple[ModelFamily, Loss]:
    """Refuse a response that the family cannot have, and resolve the loss."""
    if design.trials is not None and family.means[1] != 1:
        raise BregmanCVError(
            f"{design.response_name} gives successes and failures, which the {family.name} family "
            "does not model. Use family='binomial'."
        )
    if control.solver == "lower_bound" and family.form != "logistic":
        raise BregmanCVError(
            "solver='lower_bound' needs the binomial family with the logit link, whose curvature "
            "is bounded. Use solver='newton'."
        )
    check_response(design.response_name, design.response, family)
    if family.is_bregman and family.means[1] == 1 and is_binary(design.response):
        family = as_bernoulli(family)
    return family, check_loss(
        resolve_loss(loss, family), design.response_name, design.response, family
    )


def _check_serial(problem: Problem, cov_type: str, loss: Loss) -> None:
    """Refuse the options that read independent noise from the residuals."""
    assert problem.serial is not None
    for given, argument in (
        (problem.groups is not None, "groups="),
        (cov_type != "model", f"cov_type={cov_type!r}"),
        (loss is not problem.family.loss, "another loss="),
        (problem.family.is_bregman, "a Bregman Family"),
    ):
        if given:
            raise BregmanCVError(
                f"{problem.serial.label} is a model of the noise, by which both the smoothness and "
                f"the errors are found, so it does not go with {argument}. Use one or the other."
            )


def _check_cov_type(cov_type: object, design: Design) -> str:
    if cov_type is None:
        return "model" if design.groups is None else "cluster"
    if cov_type == "cluster" and design.groups is None:
        raise BregmanCVError("cov_type='cluster' needs groups. Pass groups=, a column of labels.")
    return one_of("cov_type", cov_type, COV_TYPES)


def _default_criterion(problem: Problem, accurate: bool) -> str:
    if problem.groups is not None:
        return "group"
    if problem.serial is not None:
        return "alo"
    family = problem.family
    if problem.additive or accurate or not family.has_quasi:
        # For least squares the two are the same. Elsewhere (3.9) can fail, and alo cannot.
        return "acv" if family.form == "linear" else "alo"
    # The paper's own models keep its criteria.
    if family.form == "logistic" and is_binary(problem.response):
        return "hybrid"
    return "acv" if family.form == "poisson" else "alo"


def _result(
    design: Design,
    data: Any,
    assembly: Assembly,
    fit: Fit,
    choices: list[Choice],
    scoring: Scoring,
    cov_type: str,
    preset: str,
) -> SmoothGLMResult:
    terms = tuple(TermLabel(one.label, one.variables, one.axes) for one in design.smooths)
    warnings = (*assembly.warnings, *diagnose(fit, assembly, terms))
    warnings += tuple(message for choice in choices for message in choice.warnings)
    warnings += empirical_warnings(fit, scoring.criterion)
    # Groups and random effects say that the user has allowed for dependence already.
    allowed_for = design.groups is not None or design.randoms or design.serial
    if not allowed_for and (dependent := dependence_warning(rows_of(fit, design, data))):
        warnings += (dependent,)
    parts = design, assembly, fit, choices, scoring, cov_type, preset, warnings
    return SmoothGLMResult(state_of(*parts))


def state_of(
    design: Design,
    assembly: Assembly,
    fit: Fit,
    choices: list[Choice],
    scoring: Scoring,
    cov_type: str,
    preset: str,
    warnings: tuple[str, ...],
    kind: type[FitState] = FitState,
) -> FitState:
    """Give the warnings, and keep a fit with the names under which it is shown."""
    for message in warnings:
        warn(message)
    terms = tuple(TermLabel(one.label, one.variables, one.axes) for one in design.smooths)
    randoms = tuple(
        RandomLabel(one.label, one.variable, one.levels, one.name) for one in assembly.randoms
    )
    return kind(
        formula=design.formula,
        response_name=design.response_name,
        positive_level=design.positive_level,
        labels=design.labels,
        rows_missing=design.rows_missing,
        rows_zero_weight=design.rows_zero_weight,
        trials=design.trials,
        recipe=design.recipe,
        terms=terms,
        randoms=randoms,
        sources=assembly.sources,
        constant_terms=assembly.constant_terms,
        fit=fit,
        readout=assembly.readout,
        scoring=scoring,
        choices=tuple(choices),
        cov_type=cov_type,
        preset=preset,
        notes=(*design.notes, *assembly.notes, *warnings),
    )
