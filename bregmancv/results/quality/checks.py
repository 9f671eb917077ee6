"""What must hold of any fit, whichever engine made it. Variances are checked as they are found."""

import numpy as np

from ...arrays import Floats
from ...errors import BregmanCVError
from ...model.fit import Fit
from ...model.problem import Problem
from ...selection.criteria import row_losses
from .likelihood import null_deviance

# A smoother is no projection, so on pure noise it may do a little worse than a constant.
WORSE = 1.1
# Of more rows than this, a sample is looked at first, and no leverage is computed.
MANY_ROWS = 5000
# With fewer residual degrees of freedom, the residuals say nothing of the noise.
FEWEST_RESIDUAL_DF = 0.5
ROUNDING = 1e-9


def check_fit(fit: Fit, priors: bool) -> list[str]:
    """Refuse a fit that is not finite. Word a warning if it is worse than none, or interpolates."""
    problem, predictor = fit.problem, fit.predictor
    cure = (
        "Simplify the model, or limit its curves with k=."
        if priors
        else "Fit it with gam(), or use a larger bandwidth."
    )
    if not np.isfinite(predictor.sum()):
        raise BregmanCVError(f"The fit broke down: some fitted values are not finite. {cure}")
    if not (problem.terms or problem.randoms) or _sample_looks_well(problem, predictor):
        return []
    deviance, null = _deviance(problem, predictor), null_deviance(problem)
    has_level = any(
        block.basis.intercept for block in (problem.constants, *(t.block for t in problem.terms))
    )
    # A response that is all but constant leaves nothing to explain.
    if np.ptp(problem.response) <= 1e-9 * np.abs(problem.response).max():
        return []
    if has_level and not problem.separated and not deviance <= WORSE * null:
        return [
            f"The fit is worse than a constant on its own rows: its deviance is {deviance:.4g}, "
            f"against {null:.4g}. Do not use it. {cure}"
        ]
    # Only a fit that leaves next to no deviance can have spent every degree of freedom.
    if (problem.count <= MANY_ROWS and deviance * problem.count < 4 * null) or "edf" in vars(fit):
        return _check_edf(fit, cure)
    return []


def check_likelihood_fit(fit: Fit, loss: float, null_loss: float, cure: str) -> list[str]:
    """Check likewise a fit that has no deviance, by minus its log-likelihood and that of none."""
    if not np.isfinite(loss):
        raise BregmanCVError(f"The fit broke down: its likelihood is not finite. {cure}")
    if loss > null_loss + 1.0:
        return [f"The fit is worse than constants on its own rows. Do not use it. {cure}"]
    return check_edf_range(fit, cure)


def check_edf_range(fit: Fit, cure: str, per_row: int = 1) -> list[str]:
    """Word a warning unless the degrees of freedom lie between 0 and the number of responses."""
    if (count := fit.problem.count) > MANY_ROWS and "edf" not in vars(fit):
        return []
    edf = fit.edf
    if -ROUNDING <= edf <= per_row * count * (1 + ROUNDING):
        return []
    return [f"The fit has {edf:.4g} degrees of freedom on {count} rows. Do not use it. {cure}"]


def _deviance(problem: Problem, predictor: Floats) -> float:
    family = problem.family
    return float(problem.weights @ row_losses(family, family.loss, problem.response, predictor))


def _sample_looks_well(problem: Problem, predictor: Floats) -> bool:
    """Compare with a constant on some of many rows. A fit that explodes does so at its extremes."""
    if problem.count <= 4 * MANY_ROWS:
        return False
    rows = np.random.default_rng(0).integers(problem.count, size=MANY_ROWS)
    rows = np.append(rows, [predictor.argmin(), predictor.argmax()])
    some = problem.take(rows)
    return _deviance(some, predictor[rows]) <= WORSE * null_deviance(some)


def _check_edf(fit: Fit, cure: str) -> list[str]:
    count, edf = fit.problem.count, fit.edf
    if outside := check_edf_range(fit, cure):
        return outside
    if count - edf >= FEWEST_RESIDUAL_DF or fit.problem.family.fixed_scale:
        return []
    return [
        f"The fit passes through its rows, with {edf:.1f} degrees of freedom for {count}. Nothing "
        f"is left to measure the noise, so its errors, bands and tests mean nothing. {cure}"
    ]
