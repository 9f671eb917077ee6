"""Take the weak priors off a density that has nothing to smooth, if its maximum is finite."""

from dataclasses import replace
from typing import cast

import numpy as np

from ..arrays import Floats
from .fit import PenalisedFit
from .joint_influence import JointInfluence
from .solve import FINEST_TOL

# Without the priors, a variance this many times as large says that there is no finite maximum.
UNBOUNDED = 100.0
# That usually shows within this many steps, and those that would follow are slow.
FIRST_STEPS = 8

# In standard errors: with nothing to smooth, estimates should match other programs' to many digits.
EXACT_TOL = 1e-7


def without_weak_priors(fit: PenalisedFit) -> PenalisedFit:
    """Return the exact maximum of the likelihood, or `fit` if there is none."""
    problem, settings = fit.problem, fit.problem.settings
    if problem.terms or problem.randoms:
        return fit
    settings = settings if settings.tol_given else replace(settings, tol=EXACT_TOL, tol_given=True)
    with np.errstate(all="ignore"):
        brief = replace(settings, max_iter=min(settings.max_iter or FIRST_STEPS, FIRST_STEPS))
        exact = fit.refit(problem.derived(shrunk=False, settings=brief))
        if (_variances(exact) > UNBOUNDED * _variances(fit)).any():
            return fit
        exact = exact.refit(problem.derived(shrunk=False, settings=settings))
        influence = cast(JointInfluence, exact.influence)
        score, operator = influence.at.score, influence.posterior.operator
        is_maximum = influence.is_observed and score @ operator @ score < FINEST_TOL**2
        if is_maximum and (_variances(exact) <= UNBOUNDED * _variances(fit)).all():
            return exact
    return fit


def _variances(fit: PenalisedFit) -> Floats:
    """Return for each predictor the largest variance of a mix of its whitened constants."""
    operator = fit.influence.posterior.operator
    blocks = (
        operator[np.ix_(parts.constants, parts.constants)] for parts in fit.problem.predictors
    )
    return np.array([np.linalg.eigvalsh(block).max(initial=0.0) for block in blocks])
