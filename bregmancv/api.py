"""`smooth_glm`: check the options, then run the stages in order."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .assembly import Assembly, assemble
from .control import Control, settings_of
from .dependence import dependence_warning, rows_of
from .engines import tune
from .errors import BregmanCVError, caller_namespace, one_of, warn
from .families import Loss, ModelFamily, resolve_family, resolve_loss
from .families.catalogue import as_bernoulli
from .families.checks import check_loss, check_response, is_binary
from .formula import Design, build_design
from .inference.sampling import COV_TYPES
from .local.auxiliary import local_linear
from .model.fit import Fit
from .model.problem import Problem
from .options import check_penalty_factor, refuse_unused, resolve_seed, term_options
from .results import SmoothGLMResult
from .results.quality.diagnostics import diagnose
from .results.state import FitState, RandomLabel, TermLabel
from .selection.choice import Choice
from .selection.criteria import Scoring
from .selection.resampling import Resampling
from .selection.suitability import announce_exact_work, check_criterion, check_groups

# Cross-validation alone undersmooths too often for an average to be at its best.
ACCURATE_PENALTY_FACTOR = 1.4


def smooth_glm(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    link: str | None = None,
    weights: Any = None,
    bandwidth: Any = None,
    span: float | Sequence[float] | str | None = None,
    degree: int | str | None = None,
    kernel: str = "epanechnikov",
    criterion: str | None = None,
    loss: str | Loss = "deviance",
    penalty_factor: float | None = None,
    preset: str = "classic",
    cov_type: str | None = None,
    groups: Any = None,
    na_action: str = "drop",
    seed: int | np.random.Generator | None = None,
    control: Control | None = None,
) -> SmoothGLMResult:
    """Fit a GLM whose coefficients vary smoothly, by local likelihood.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ s(x)"``, ``"y ~ vc(age, female) + z"`` or ``"y ~ s(a) + s(b)"``. A formula
        is Python code, and can call the caller's functions.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is never modified.
    family : str, statsmodels family or Family
        ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"gamma"``, ``"inverse_gaussian"``,
        ``"quasibinomial"``, ``"quasipoisson"``, ``"negative_binomial"`` or ``"tweedie"``. The last
        two estimate their shape: see `family_params` on the result.
    link : str, optional
        ``"identity"``, ``"log"``, ``"logit"``, ``"probit"``, ``"cloglog"``, ``"inverse"`` or
        ``"sqrt"``. The default is canonical, but log for gamma, inverse Gaussian, negative
        binomial and Tweedie.
    weights : str or array, optional
        Prior weights, as in R's ``glm``.
    bandwidth : float, duration or sequence, optional
        The kernel's half-width in the index's units (the standard deviation for the Gaussian
        kernel; days, ``"30D"`` or a Timedelta for dates), or candidates. By default it is searched.
    span : float, sequence or "auto", optional
        Nearest-neighbour windows that hold this fraction of the rows, in place of `bandwidth`.
    degree : {0, 1, 2, 3, "auto"}, optional
        Of the local polynomial. The default is 1, or ``"auto"`` in the accurate preset.
    kernel : str
        ``"epanechnikov"``, ``"biweight"``, ``"tricube"``, ``"triangular"``, ``"uniform"`` or
        ``"gaussian"``.
    criterion : str, optional
        ``"acv"``, ``"alo"``, ``"ecv"``, ``"lb"``, ``"hybrid"``, ``"hybrid_ecv"``, ``"loo"``,
        ``"bootstrap"``, ``"perturbation"`` or ``"group"``. The default is ``"group"`` with
        `groups`, and ``"acv"`` for least squares. Fan and Zhang's own models (at most one plain
        curve term, in the classic preset) keep ``"hybrid"`` for 0/1 data with the logit link and
        ``"acv"`` for Poisson counts with the log link. All else takes ``"alo"``, which steps
        toward the fit without each row, and is safe for skewed responses.
    loss : str or Loss
        What the criterion scores: ``"deviance"``, ``"quadratic"``, ``"exponential"``,
        ``"misclassification"``, ``"hinge"`` or your own.
    penalty_factor : float, optional
        Multiplies the criterion's penalty in the search. The default is 1, or 1.4 where a
        criterion weighs the accurate preset's average.
    preset : {"classic", "accurate"}
        ``"classic"`` is Fan and Zhang's method, which picks one local polynomial for each term.
        ``"accurate"`` averages Gaussian priors, weighed by their marginal likelihood. Given a
        `bandwidth`, `span`, `degree` or `kernel`, it averages local polynomials instead; given a
        `criterion`, `loss` or `groups`, the criterion sets the weights.
    cov_type : {"model", "HC0", "HC3", "cluster"}, optional
        The default is ``"cluster"`` with `groups`, and otherwise ``"model"``.
    groups : str or array, optional
        Subjects, clusters or blocks of time. Without these or a random effect, the residuals are
        checked for dependence, and a warning gives the `groups` to pass.
    na_action : {"drop", "raise"}
        What to do with rows that have a missing value. The summary counts those dropped.
    seed : int or Generator, optional
        For everything that resamples. Without one, draws are the same on every run.
    control : Control, optional
        Numerical options.

    Returns
    -------
    SmoothGLMResult

    Raises
    ------
    BregmanCVError
        For bad input, with the cause and the cure.

    Examples
    --------
    >>> import bregmancv as bcv
    >>> bank = bcv.datasets.simulate_bank()
    >>> fit = bcv.smooth_glm("jobgrade4 ~ vc(age, female)", bank, family="binomial")
    >>> list(fit.curves(at=40)["term"])
    ['Intercept', 'female']
    """
    accurate = one_of("preset", preset, ("classic", "accurate")) == "accurate"
    one_of("na_action", na_action, ("drop", "raise"))
    if not isinstance(control := Control() if control is None else control, Control):
        raise BregmanCVError(f"control={control!r} must be a Control, such as Control(tol=1e-6).")
    if penalty_factor is not None:
        penalty_factor = check_penalty_factor(penalty_factor)
    resampling = Resampling(resolve_seed(seed), control.resamples, control.n_jobs)
    model_family, context = resolve_family(family, link), caller_namespace()
    design = build_design(
        formula,
        data,
        weights=weights,
        groups=groups,
        na_action=na_action,
        context=context,
        smoother=local_linear,
    )
    model_family, scored = _check_family(design, model_family, loss, control)
    shared = {"bandwidth": bandwidth, "span": span, "degree": degree, "kernel": kernel}
    refuse_unused(design, shared)
    exact = control.evaluation == "exact"
    options = [term_options(smooth, shared, accurate, exact) for smooth in design.smooths]
    assembly = assemble(design, model_family, options, settings_of(control))
    problem, cov_type = assembly.problem, _check_cov_type(cov_type, design)
    marginal = criterion is None and scored is model_family.loss and problem.groups is None
    marginal &= any(request.priors for request in assembly.requests)
    if criterion is None:
        criterion = _default_criterion(problem, accurate)
    criterion = check_criterion("criterion", criterion, problem)
    if criterion == "group" or cov_type == "cluster":
        check_groups(problem, assembly.constant_terms)
    if penalty_factor is None:
        penalty_factor = ACCURATE_PENALTY_FACTOR if accurate and not marginal else 1.0
    announce_exact_work(problem)
    scoring = Scoring(criterion, scored, penalty_factor, control.design, resampling, marginal)
    fit, choices, scoring = tune(problem, assembly.requests, scoring)
    return _result(design, data, assembly, fit, choices, scoring, cov_type, preset)


def _check_family(
    design: Design, family: ModelFamily, loss: object, control: Control
) -> tuple[ModelFamily, Loss]:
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
    if family.name == "bregman" and family.means[1] == 1 and is_binary(design.response):
        family = as_bernoulli(family)
    return family, check_loss(
        resolve_loss(loss, family), design.response_name, design.response, family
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
    family = problem.family
    if problem.additive or accurate or family.name not in ("binomial", "poisson"):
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
    randoms = tuple(RandomLabel(one.label, one.variable, one.levels) for one in design.randoms)
    warnings = (*assembly.warnings, *diagnose(fit, assembly, terms))
    # Groups and random effects say that the user has allowed for dependence already.
    allowed_for = design.groups is not None or design.randoms
    if not allowed_for and (dependent := dependence_warning(rows_of(fit, design, data))):
        warnings += (dependent,)
    for message in warnings:
        warn(message)
    state = FitState(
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
    return SmoothGLMResult(state)
