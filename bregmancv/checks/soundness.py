"""What must hold of any fit, whichever engine made it. Variances are checked as they are found."""

from typing import cast

import numpy as np

from ..arrays import Floats
from ..errors import BregmanCVError
from ..model.fit import Fit
from ..model.left_out import weighted_losses
from ..model.null import glm_null_deviance
from ..model.problem import Problem
from ..penalised.fit import PenalisedFit
from .subject import Subject

# A smoother is no projection, so on pure noise it may do a little worse than a constant.
WORSE = 1.1

# Of more rows than this, a sample is looked at first, and no leverage is computed.
MANY_ROWS = 5000

# With fewer residual degrees of freedom, the residuals say nothing of the noise.
FEWEST_RESIDUAL_DF = 0.5

ROUNDING = 1e-9


def breakdown(subject: Subject) -> list[str]:
    """Refuse a fit that is not finite. Warn if it is worse than none, or interpolates."""
    fit, cure = subject.fit, subject.cure
    if not all(np.isfinite(predictor.sum()) for predictor in fit.predictors):
        raise BregmanCVError(f"The fit broke down: some fitted values are not finite. {cure}")
    if fit.problem.family.is_glm:
        return _by_deviance(fit, cure)
    if not np.isfinite(excess := cast(PenalisedFit, fit).loss_over_start()) and not excess < 0:
        raise BregmanCVError(f"The fit broke down: its likelihood is not finite. {cure}")
    if excess > 1.0:
        return [f"The fit is worse than constants on its own rows. Do not use it. {cure}"]
    return _by_edf(fit, cure) if fit.problem.count <= MANY_ROWS else []


def _by_deviance(fit: Fit, cure: str) -> list[str]:
    problem = fit.problem
    if not (problem.terms or problem.randoms) or _sample_looks_well(problem, fit.predictor):
        return []
    # A response that is all but constant leaves nothing to explain.
    if np.ptp(problem.response) <= 1e-9 * np.abs(problem.response).max():
        return []
    deviance, null = _deviance(problem, fit.predictor), glm_null_deviance(problem)
    blocks = problem.constants, *(term.block for term in problem.terms)
    has_level = any(block.basis.intercept for block in blocks)
    if has_level and not problem.separated and not deviance <= WORSE * null:
        return [
            f"The fit is worse than a constant on its own rows: its deviance is {deviance:.4g}, "
            f"against {null:.4g}. Do not use it. {cure}"
        ]
    # Only a fit that leaves next to no deviance can have used every degree of freedom.
    return (
        _by_edf(fit, cure)
        if problem.count <= MANY_ROWS and deviance * problem.count < 4 * null
        else []
    )


def _deviance(problem: Problem, predictor: Floats) -> float:
    return float(weighted_losses(problem, problem.family.loss, [predictor]).sum())


def _sample_looks_well(problem: Problem, predictor: Floats) -> bool:
    """Compare with a constant on some of many rows. A fit that explodes does so at its extremes."""
    if problem.count <= 4 * MANY_ROWS:
        return False
    rows = np.random.default_rng(0).integers(problem.count, size=MANY_ROWS)
    rows = np.append(rows, [predictor.argmin(), predictor.argmax()])
    some = problem.take(rows)
    return _deviance(some, predictor[rows]) <= WORSE * glm_null_deviance(some)


def _by_edf(fit: Fit, cure: str) -> list[str]:
    count, edf, family = fit.count, fit.edf, fit.problem.family
    if not -ROUNDING <= edf <= len(family.parameters) * count * (1 + ROUNDING):
        return [f"The fit has {edf:.4g} degrees of freedom on {count} rows. Do not use it. {cure}"]
    censored = family.count_one_sided(fit.problem.response)
    # Events say how much they vary, whatever is fitted to them.
    if count - censored - edf >= FEWEST_RESIDUAL_DF or family.knows_noise or family.levels:
        return []
    rows = f"{count - censored}" + f", apart from {censored} that are censored" * bool(censored)
    return [
        f"The fit passes through its rows, with {edf:.1f} degrees of freedom for {rows}. Nothing "
        f"is left to measure the noise, so its errors, bands and tests mean nothing. {cure}"
    ]
